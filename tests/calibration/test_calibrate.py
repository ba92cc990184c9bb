import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxfield as jf
from jaxfield.calibration import calibrate as door
from jaxfield.calibration.objective import steepness_gauge
from jaxfield.schemes.registry import METHODS

SMALL = {"field": "A", "inhibition": jf.saturation, "duration": 0.1, "members": 4, "check_members": 8}
PLAIN = SMALL | {"fit": {"threshold": 3.0}, "delta": 140, "target_amplitude": 10}


def amplitude_at(gate, **arguments):
    run = jf.simulate("A", gate, members=256, duration=0.1, seed=9, **arguments)
    return float(np.exp(np.log(run["median_amplitude"][:, 80:]).mean()))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_known_threshold_is_recovered_from_far_away_and_kept(tmp_path):
    target = amplitude_at(jf.saturation, delta=140, threshold=20)
    fit = jf.calibrate(**PLAIN | {"fit": {"threshold": 0.7}, "target_amplitude": target})
    assert fit.params["threshold"] == pytest.approx(20, rel=0.05)
    assert fit.met
    assert fit.check.attrs["seed"] != fit.history.attrs["seed"]
    assert (
        fit.check["median_amplitude_low"] < fit.check["median_amplitude"] < fit.check["median_amplitude_high"]
    )
    jf.save(fit, tmp_path / "fit.nc")
    assert json.loads(jf.load(tmp_path / "fit.nc").attrs["params"]) == fit.params
    assert "aim met" in jf.plots.calibration(fit).get_suptitle()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["cartesian", "cartesian-explicit"])
@pytest.mark.optimised
def test_only_an_explicit_gate_needs_shorter_steps_as_it_stiffens(scheme):
    fit = jf.calibrate(
        jf.Field.ring("A"),
        jf.saturation,
        fit={"threshold": 100.0},
        delta=140,
        target_amplitude=250,
        duration=0.2,
        scheme=scheme,
    )
    assert fit.params["threshold"] == pytest.approx(250, rel=0.02)
    assert fit.met
    if scheme == "cartesian":
        assert (fit.history["dt"] == 1e-3).all()
    else:
        assert (140 * fit.history["threshold"] * fit.history["dt"] < 4).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_known_delta_is_recovered_by_lbfgs():
    arguments = {"inhibition": jf.static, "start_amplitude": 100, "members": 256, "check_members": 256}
    target = amplitude_at(jf.static, delta=110, start_amplitude=100)
    fit = jf.calibrate(
        **SMALL | arguments, fit={"delta": 20.0}, target_amplitude=target, optimizer=optax.lbfgs()
    )
    # ln Z falls by 0.09 for each unit of δ, and two means of 256 members have a standard error of 0.03.
    assert fit.params["delta"] == pytest.approx(110, abs=4 * 0.03 / 0.09)


def layered(amplitude, shape):
    return shape["squash"](shape["weights"][0] * jnp.log(amplitude) - shape["weights"][1])


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pytree_is_fitted_to_the_users_loss():
    def loss(late, params):
        return jnp.log(late["amplitude"].mean() / 6) ** 2

    shape = {"weights": jnp.array([3.0, 0.0]), "squash": jax.nn.sigmoid}
    fit = jf.calibrate(
        **SMALL | {"inhibition": layered}, fit={"shape": shape}, delta=200, loss=loss, fresh_noise=True
    )
    assert fit.met is None
    assert fit.check["loss"] < 0.05**2 < 1 < fit.history["loss"][0]
    assert fit.params["shape"]["squash"] is jax.nn.sigmoid


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aim was not met")
@pytest.mark.optimised
def test_order_is_raised():
    ordered = jf.calibrate(
        **SMALL | {"members": 16, "check_members": 256}, fit={"threshold": 0.3}, delta=200, target_order=0.6
    )
    assert ordered.history["order"][0] < 0.4 < 0.55 < ordered.check["order"]


@pytest.mark.slow
@pytest.mark.optimised
def test_thrift_finds_the_minimum_on_its_side_of_the_growth_rate():
    model = {"threshold": 3, "duration": 0.3, "dt": 1.25e-4}
    below, above = (
        jf.calibrate(**SMALL | model, fit={"delta": start}, least_inhibition=True) for start in (100.0, 200.0)
    )
    assert below.params["delta"] < 95
    assert below.check["median_amplitude"] < 1e4
    assert "still growing" in below.verdict
    scan = jf.sweep("A", jf.saturation, delta=np.arange(160, 401, 40), members=64, **model)
    cheapest = float(scan["late_inhibition_spent"].mean("member").idxmin())
    assert 200 < cheapest < 400
    assert above.params["delta"] == pytest.approx(cheapest, abs=40)


@pytest.mark.slow
def test_an_aim_out_of_reach_is_said_to_be_missed():
    with pytest.warns(UserWarning, match="aim was not met.*amplitude is"):
        fit = jf.calibrate(**PLAIN | {"target_amplitude": 0.01}, optimizer=optax.sgd(1.0), iterations=5)
    assert fit.met is False
    assert (fit.history["threshold"] > 0).all()


class CaughtError(Exception):
    pass


@pytest.mark.parametrize("gate", [jf.saturation, pytest.param(jf.homeostatic, marks=pytest.mark.slow)])
def test_gradients_match_finite_differences_where_the_gate_is_stiff(gate, monkeypatch, float64):
    def catch(objective, *others):
        raise CaughtError(objective)

    monkeypatch.setattr(door, "descend", catch)
    with pytest.raises(CaughtError) as caught:
        fit = {"threshold": 300.0, "delta": 130.0}
        jf.calibrate(
            **SMALL | {"inhibition": gate}, fit=fit, target_amplitude=100, target_order=1, dtype="float64"
        )
    (objective,) = caught.value.args
    free, keys = objective.parameters.free("float64"), objective.member_keys(0)
    steps = objective.steps_for(free)
    gradient = objective.evaluate(free, keys, steps).gradient
    for name in free:
        ahead, behind = (
            objective.evaluate(free | {name: free[name] + h}, keys, steps).loss for h in (1e-7, -1e-7)
        )
        assert_allclose(gradient[name], (ahead - behind) / 2e-7, rtol=1e-3)


def test_a_newly_registered_scheme_is_fitted_with_its_own_step(monkeypatch):
    def build(field, gate, *, dt, dtype):
        raise CaughtError(dt)

    new = METHODS["cartesian-explicit"].variant(name="new", default_step=4e-4, build=staticmethod(build))
    monkeypatch.setitem(METHODS, "new", new)
    with pytest.raises(CaughtError) as caught:
        jf.calibrate(**PLAIN | {"delta": 100}, scheme="new")
    assert caught.value.args == (pytest.approx(4e-4),)


def test_the_published_schemes_gradient_is_useless_which_is_why_it_is_refused(float64):
    scheme, key = jf.published("A", jf.saturation, dtype="float64"), jax.random.key(0)

    def size(threshold):
        end, _ = jf.rollout(
            scheme.step, key, scheme.init(key), {"delta": 130.0, "threshold": threshold}, 2000
        )
        return jnp.log(end.amplitude.mean())

    # The amplitude is about z*, so the true slope is about 1/100.
    assert not abs(jax.jvp(size, (100.0,), (1.0,))[1]) < 1e3


def test_steepness_is_that_of_the_formula():
    for threshold in (3.0, 300.0, 5000.0):
        gauge = steepness_gauge(jf.saturation, "saturation", 4, "float32", lambda free: free)
        assert gauge({"threshold": threshold}) == pytest.approx(threshold, rel=0.1)


@pytest.mark.slow
def test_a_loss_that_is_partly_entropy_is_caught():
    def loss(late, params):
        return jf.sample_entropy(late["phase"]).mean() + 1e-3 * jnp.log(params["threshold"])

    with pytest.warns(UserWarning, match="disagrees with a finite difference"):
        jf.calibrate(**SMALL | {"members": 32}, fit={"threshold": 0.8}, delta=200, loss=loss, iterations=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inhibition": jf.binary}, "jumps at amplitude 3.*jf.saturation"),
        ({"inhibition": lambda z, threshold: jnp.where(z > threshold, 1, z / 100)}, "jumps at amplitude 3"),
        ({"scheme": "published"}, "no usable gradient"),
        ({"loss": lambda late, params: late["entropy"].mean()}, "no gradient. Use 'order'"),
        ({"loss": lambda late, params: late["order"]}, "one number"),
        ({"target_amplitude": None}, "no aim"),
        ({"target_order": 2}, "at most 1"),
        ({"fit": {}}, "fit must map"),
        ({"fit": {"threshold": -1.0}}, "must start above 0"),
        ({"fit": {"threshold": np.nan}}, "finite numbers"),
        ({"fit": {"treshold": 3.0}}, "Did you mean 'threshold'"),
        ({"fit": {"threshold": 3.0, "delta": 3.0}}, "both in fit"),
        ({"fit": {"threshold": 3.0, "duration": 3.0}}, "can't be fitted"),
        ({"optimizer": "adam"}, "from optax"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(jf.InputError, match=words):
        jf.calibrate(**PLAIN | change)
