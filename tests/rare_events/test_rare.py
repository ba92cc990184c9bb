"""Rare events, against closed forms, plain sampling and a separate implementation."""

from contextlib import contextmanager
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import jaxfield as jf
from jaxfield import running
from jaxfield.engine import workers
from jaxfield.rare_events import estimator
from tests.helpers import RUN, no_warning, without

SITES, DELTA = 16, 100
UNCOUPLED = jf.Field.ring("A", sites=SITES, strength=0)


def power(state):
    return (state.amplitude**2).mean()


def exact_tail(level, duration):
    """P(mean Z² > level) for uncoupled sites from rest, which is a sum of two χ² variables."""
    pair = UNCOUPLED.pair
    drift = np.array([[0, 1], [-1, 0]]) * pair.angular_frequency - (pair.damping + DELTA) * np.eye(2)
    settled = linalg.solve_continuous_lyapunov(drift, -pair.noise_matrix @ pair.noise_matrix.T)
    decay = linalg.expm(drift * duration)
    small, large = np.linalg.eigvalsh(settled - decay @ settled @ decay.T) / SITES

    def given(x):
        return stats.chi2.pdf(x, SITES) * stats.chi2.sf((level - small * x) / large, SITES)

    return integrate.quad(given, 0, 300, points=[16, 50], epsabs=0)[0]


def of_power(probability, duration=0.02):
    """The arguments for an event that has this probability."""
    level = optimize.brentq(lambda x: exact_tail(x, duration) - probability, 0.01, 9)
    model = {"field": UNCOUPLED, "inhibition": jf.static, "delta": DELTA, "start": {"amplitude": 0}}
    event = {"measures": {"power": power}, "events": {"high": f"final_power > {level}"}}
    return model | event | {"duration": duration, "variable": "p_high", "score": "final_power"}


def brief(probability):
    """The same in 20 steps of a gate that isn't known to be constant."""
    return of_power(probability, 0.005) | {"inhibition": lambda z, **_: jnp.ones_like(z), "members": 128}


def assert_agrees(tail, expected, its_error=0.0):
    estimate = tail[tail.attrs["rare_variable"]]
    assert tail["status"] in ("met", "budget spent")
    assert abs(estimate - expected) <= 4 * np.hypot(estimate * tail["relative_error"], its_error)


@pytest.mark.parametrize("probability", [1e-6, 1e-9])
@pytest.mark.slow
@pytest.mark.optimised
def test_a_linear_fields_closed_form_tail(probability):
    assert_agrees(jf.rare(**of_power(probability)), probability)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_interval_covers_in_100_repeats():
    tails = jf.rare(**brief(1e-4) | {"members": 256}, repeat=range(100), independent_cells=True)
    assert ((tails["p_high_low"] <= 1e-4) & (tails["p_high_high"] >= 1e-4)).mean() >= 0.9
    assert abs(tails["p_high"].mean() - 1e-4) <= 4 * tails["p_high"].std() / 10


@pytest.mark.slow
@pytest.mark.parametrize("probability", [1e-3, 1e-5, 1e-9])
@pytest.mark.parametrize("score", ["final_wavenumber", "-final_power"])
@pytest.mark.optimised
def test_a_useless_score_gives_a_right_answer_or_a_warning(score, probability, recwarn):
    tail = jf.rare(**brief(probability) | {"score": score}, populations=24)
    if tail["status"] in ("met", "budget spent"):
        assert abs(tail["p_high"] - probability) <= 4 * tail["p_high"] * tail["relative_error"]
    else:
        assert [
            each
            for each in recwarn
            if "can't be trusted" in str(each.message) or "out of reach" in str(each.message)
        ]
        assert tail["p_high"] != 0


@pytest.mark.slow
@pytest.mark.optimised
def test_a_pattern_is_as_rare_as_a_separate_implementation_found():
    tails = jf.rare("A", jf.binary, delta=140, threshold=[0.55, 0.6], duration=0.25)
    assert_agrees(tails.sel(threshold=0.6), 1.08e-4, 0.08e-4)
    assert_agrees(tails.sel(threshold=0.55), 2.5e-6, 0.2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["p_not_bounded", "p_bounded"])
@pytest.mark.optimised
def test_plain_sampling_agrees_near_one_in_a_thousand_and_in_ten_thousand(variable, recwarn):
    model = {
        "field": jf.Field.ring("A", sites=SITES),
        "inhibition": jf.static,
        "bound": -60,
        "duration": 0.05,
    }
    plain = np.sort(jf.sweep(**model, members=200_000, seed=1)["final_median_amplitude"].values)
    for successes in (200, 20):
        ceiling = plain[successes] if variable == "p_bounded" else plain[-successes]
        tail = jf.rare(**model, variable=variable, ceiling=ceiling, populations=54)
        # The median of 16 sites can be small while most of them aren't, which no measure foretells.
        if variable == "p_bounded" and tail["status"] == "untrusted":
            assert [each for each in recwarn if "can't be trusted" in str(each.message)]
        else:
            assert_agrees(tail, successes / len(plain), np.sqrt(successes) / len(plain))


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["p_pattern", "p_not_bounded_pattern"])
def test_an_event_that_is_not_rare_is_that_of_a_sweep(variable):
    model = without(RUN, "members") | {"duration": 0.01, "entropy_cutoff": 0.68, "ceiling": 0.85}
    tail, plain = jf.rare(**model, variable=variable, members=64), jf.sweep(**model, members=1024)
    assert (tail["populations"], tail["score_strength"]) == (16, 0)
    if variable == "p_pattern":
        assert tail["p_pattern_low"] < tail["p_pattern"] == plain["p_pattern"] < tail["p_pattern_high"]
    else:
        assert_agrees(tail, 1 - plain["p_bounded_pattern"], 0.5 / np.sqrt(1024))


@pytest.mark.slow
def test_it_is_saved_resumed_and_drawn(tmp_path, monkeypatch, computed):
    asked = brief(1e-4) | {"delta": [100, 120]}
    whole, tasks, compute = jf.rare(**asked), iter(range(12)), workers.compute

    def interrupted(*arguments):
        if next(tasks, None) is None:
            raise KeyboardInterrupt
        return compute(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "compute", interrupted)
        jf.rare(**asked, out=tmp_path)
    with pytest.warns(UserWarning, match="populations are missing"):
        assert 0 < jf.load(tmp_path)["populations"].sum() <= 10
    xr.testing.assert_identical(jf.rare(**asked, out=tmp_path), whole)
    computed.clear()
    xr.testing.assert_identical(jf.rare(**asked, out=tmp_path), jf.load(tmp_path))
    assert not computed
    assert "p_high_low" in (tmp_path / "table.csv").read_text("utf-8-sig")
    assert jf.plots.tail(whole).get_yscale() == "log"
    for change in ({"events": {"high": "final_power > 1"}}, {"members": 64}, {"ceiling": 5}):
        with pytest.raises(jf.InputError, match="other settings"):
            jf.rare(**asked | change, out=tmp_path)
    with pytest.raises(jf.InputError, match="the variable of rare"):
        jf.sweep(**without(asked, "variable", "score"), out=tmp_path)


@pytest.mark.slow
def test_several_populations_in_one_batch_as_on_a_gpu(monkeypatch, computed):
    @contextmanager
    def as_if_on_a_gpu(report):
        with workers.local_workers(report) as local:
            yield replace(local, platform="gpu")

    alone = jf.rare(**brief(1e-4))
    monkeypatch.setattr(running, "local_workers", as_if_on_a_gpu)
    together = jf.rare(**brief(1e-4))
    assert computed[-1] == 8 * 128
    assert_allclose(together["p_high"], alone["p_high"], rtol=1e-2)


@pytest.mark.slow
def test_trajectories_have_the_event_and_are_unbroken():
    asked = brief(1e-4)
    tail = jf.rare(**asked | {"score": power}, trajectories=3)
    level = float(asked["events"]["high"].split()[-1])
    assert ((tail["amplitude"][:, -1] ** 2).mean("site") > level).all()
    # Between records a site turns, decays and gets its noise, whose size is known.
    w = (tail["amplitude"] * np.exp(1j * tail["phase"])).values
    kicks = w[:, 1:] - w[:, :-1] * np.exp(
        -(DELTA + UNCOUPLED.pair.damping + 1j * UNCOUPLED.pair.angular_frequency) * 2.5e-4
    )
    assert_allclose(np.mean(np.abs(kicks) ** 2), (UNCOUPLED.pair.noise_matrix**2).sum() * 2.5e-4, rtol=0.4)
    assert jf.plots.amplitude(tail, 2).collections


@pytest.mark.slow
def test_a_gate_with_memory_on_a_cluster_gives_the_local_result():
    from distributed import Client

    model = {
        "field": UNCOUPLED,
        "inhibition": jf.homeostatic,
        "delta": DELTA,
        "threshold": 0.5,
        "duration": 0.005,
    }
    asked = model | {"variable": "p_not_bounded", "ceiling": 1.2, "members": 64, "relative_error": 0.5}
    with Client(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None) as client:
        remote = jf.rare(**asked, client=client)
    xr.testing.assert_equal(remote, jf.rare(**asked))
    assert remote["score_strength"] > 0


@pytest.mark.slow
def test_synchrony_that_passes_for_a_pattern_is_warned_of(tmp_path):
    model = {"field": "C", "duration": 0.06, "dt": 0.001, "ceiling": 1e9}
    asked = model | {"members": 32, "populations": 16}
    with pytest.warns(jf.JaxfieldWarning, match="% of p_pattern comes from members") as caught:
        both = jf.rare(**asked, out=tmp_path)
    with pytest.warns(jf.JaxfieldWarning, match="% of p_pattern comes from members"):
        jf.rare(**asked, out=tmp_path)
    wave = {"events": {"wave": "pattern and late_synchrony <= 0.8"}, "variable": "p_wave"}
    with no_warning("synchronised"):
        waves = jf.rare(**asked, **wave, score="-late_entropy")
    # Neither event is rare, so both are counted among the same members.
    share = 1 - float(waves["p_wave"] / both["p_pattern"])
    assert any(f"Up to {100 * share:.0f} %" in str(each.message) for each in caught)


def test_the_memory_needed_is_that_of_the_costliest_gate(monkeypatch):
    def refuse(size, *_):
        raise MemoryError(size)

    def needed(*gates):
        with pytest.raises(MemoryError) as refusal:
            jf.rare(UNCOUPLED, list(gates), delta=DELTA)
        return refusal.value.args[0]

    # A constant gate takes far fewer steps, so with this cost the two gates differ clearly.
    monkeypatch.setattr(estimator, "member_values", lambda field, time_grid, signals: time_grid.steps)
    monkeypatch.setattr(estimator, "check_memory", refuse)
    cheap, costly = jf.static, lambda z, **_: jnp.tanh(z)
    assert needed(cheap) < needed(costly) == needed(cheap, costly) == needed(costly, cheap)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"variable": "p_hihg"}, "Did you mean 'p_high'"),
        ({"score": None}, "needs a score"),
        ({"score": "power"}, "Unknown score 'power'"),
        ({"score": 3}, "function or a name"),
        ({"score": lambda state: state.amplitude}, "one real number"),
        ({"relative_error": 0}, "relative_error must be above 0"),
        ({"populations": 3}, "populations must be"),
        ({"members": 4}, "members must be"),
        ({"trajectories": 99}, "trajectories must be"),
        ({"start": {"amplitude": np.ones((5, SITES))}}, "must have the shape"),
        ({"ci_width": 0.1}, "ci_width"),
    ],
)
def test_bad_input_is_refused_before_any_computing(change, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.rare(**of_power(1e-6) | change)
    assert not computed
