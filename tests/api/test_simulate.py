import gc
import json
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.engine import compiling, stepper
from tests.helpers import RUN, python, without


@pytest.fixture(scope="module")
def run():
    return jf.simulate(**RUN)


def test_labels(run):
    assert run["entropy"].dims == run["median_amplitude"].dims == ("member", "time")
    assert run["final_amplitude"].dims == run["final_phase"].dims == ("member", "site")
    assert run["patterned"].dims == run["bounded"].dims == run["escaped"].dims == ("member",)
    assert run["time"][-1] == RUN["duration"]
    assert all("units" in variable.attrs for variable in run.data_vars.values())
    assert "phase" not in run


def test_records_are_the_measures_of_the_state(run):
    assert_allclose(run["entropy"][:, -1], jf.sample_entropy(run["final_phase"].values), atol=3e-3)
    assert_allclose(run["median_amplitude"][:, -1], run["final_amplitude"].median("site"), rtol=1e-6)
    assert_allclose(run["order"][:, -1], jf.spatial_order(run["final_phase"].values).share, rtol=1e-4)
    assert_allclose(run["synchrony"][:, -1], jf.phase_synchrony(run["final_phase"].values), atol=1e-6)
    assert_allclose(run["late_entropy"], run["entropy"][:, 80:].mean("time"), rtol=1e-6)


def test_attributes_are_enough_to_repeat_it(run):
    names = [
        "inhibition",
        "delta",
        "threshold",
        "members",
        "duration",
        "scheme",
        "seed",
        "dt",
        "dtype",
        "records",
    ]
    arguments = {name: run.attrs[name] for name in names} | {
        "entropy_options": json.loads(run.attrs["entropy_options"])
    }
    xr.testing.assert_identical(jf.simulate(jf.Field.from_json(run.attrs["field"]), **arguments), run)


def test_members_and_seeds_differ(run):
    others = [jf.simulate(**RUN, seed=seed) for seed in (1, 2**32)]
    assert len(np.unique([each["final_amplitude"][:, 0] for each in (run, *others)])) == 24


@pytest.mark.slow
def test_a_members_noise_does_not_depend_on_the_batch(run):
    other = jf.simulate(**RUN | {"members": 5}, batch_size=2, trajectories=3)
    assert_allclose(other["final_amplitude"], run["final_amplitude"][:5], rtol=1e-3)
    assert_array_equal(other["amplitude"][:, -1], other["final_amplitude"][:3])


@pytest.mark.slow
def test_the_explicit_step_is_the_pure_layer_under_rollout():
    run = jf.simulate(**RUN, scheme="cartesian-explicit")
    scheme, key = jf.cartesian("A", jf.saturation), jax.random.fold_in(jax.random.key(0), 3)
    end, _ = jf.rollout(scheme.step, key, scheme.init(key), {"delta": 130.0, "threshold": 5.0}, 200)
    assert_allclose(end.amplitude, run["final_amplitude"][3], rtol=1e-3)


def test_float64_follows_the_same_path_and_leaves_jax_as_it_was(run):
    double = jf.simulate(**RUN, dtype="float64")
    assert double["final_amplitude"].dtype == np.float64
    assert_allclose(double["final_amplitude"], run["final_amplitude"], rtol=1e-3)
    assert jnp.ones(1).dtype == np.float32


def counter(amplitude, memory, dt, threshold):
    return jf.saturation(amplitude, threshold * (1 + 20 * memory["time"])), {
        "time": memory["time"] + dt,
        "n": memory["n"] + 1,
    }


@pytest.mark.parametrize("gate", [jf.saturation, jf.StatefulGate(lambda _: {"time": 0.0, "n": 0}, counter)])
def test_going_on_from_a_saved_run_is_one_longer_run(gate, tmp_path):
    arguments = RUN | {"inhibition": gate, "dt": 2.5e-4}
    jf.save(jf.simulate(**arguments), tmp_path / "first.nc")
    second = jf.simulate(**arguments, start=jf.load(tmp_path / "first.nc"))
    whole = jf.simulate(**arguments | {"duration": 0.1})
    assert_allclose(second["time"][[0, -1]], [0.05, 0.1])
    assert_allclose(second["final_amplitude"], whole["final_amplitude"], rtol=2e-3)
    if gate is not jf.saturation:
        assert_allclose(second["final_memory"][0], [800, 0.1], rtol=1e-4)


def test_a_chain_of_runs_lists_each_one_once(run):
    for seed in range(1, 4):
        run = jf.simulate(**RUN, start=run, seed=seed)
    assert [earlier["seed"] for earlier in json.loads(run.attrs["start"])] == [0, 1, 2]


@pytest.mark.slow
def test_a_row_of_the_matrix_receives_even_with_too_few_sites_for_entropy():
    field = jf.Field.from_matrix([[0, 0], [500, 0]])
    with pytest.warns(UserWarning, match="entropy of 8 members is undefined"):
        run = jf.simulate(field, members=8, duration=0.1, dt=1e-4, start_amplitude=100)
    assert (run["final_amplitude"][:, 1] > 40 * run["final_amplitude"][:, 0]).all()


@pytest.mark.slow
def test_a_sheets_entropy_is_taken_along_rows_and_columns():
    run = jf.simulate(**RUN | {"field": jf.Field.torus("B", shape=(24, 30)), "members": 2})
    sheet = run["final_phase"].values.reshape(2, 24, 30)
    assert_array_equal(run["row"][[0, 29, 30]], [0, 0, 1])
    assert_allclose(run["row_entropy"][:, -1], jf.sample_entropy(sheet).mean(-1), atol=1e-3)
    assert_allclose(run["column_entropy"][:, -1], jf.sample_entropy(sheet.swapaxes(1, 2)).mean(-1), atol=1e-3)
    assert_allclose(
        run["entropy"], (run["row_entropy"] + run["column_entropy"]) / 2, rtol=np.finfo("float32").eps * 2
    )


def test_fifty_new_values_compile_nothing(run, compilations):
    for value in range(1, 51):
        field = jf.Field.ring(b1=2 + value / 100, d2=19)
        jf.simulate(
            **RUN | {"field": field, "delta": value, "threshold": value, "duration": value / 2500}, seed=value
        )
    assert not compilations
    jax.jit(lambda x: x + 1)(1)
    assert compilations


@pytest.mark.slow
def test_fresh_lambdas_compile_once_and_are_let_go(compilations):
    gates = []
    for count in range(50):
        gate = lambda amplitude, threshold: jnp.tanh(amplitude / threshold)  # noqa: E731
        jf.simulate(**RUN | {"inhibition": gate, "duration": 0.005})
        gates.append(weakref.ref(gate))
        if count == 0:
            compilations.clear()
    gc.collect()
    assert not compilations
    assert sum(gate() is not None for gate in gates) < 10


@pytest.mark.slow
def test_a_gate_whose_closure_changes_is_compiled_again_and_old_programs_are_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    monkeypatch.setattr(compiling, "_PROGRAMS_KEPT", 3)
    level = [0.0]
    arguments = RUN | {"inhibition": lambda amplitude, threshold: jnp.full_like(amplitude, level[0])}
    free = jf.simulate(**arguments)
    level[0] = 1.0
    assert (jf.simulate(**arguments)["final_median_amplitude"] < free["final_median_amplitude"] / 10).all()
    assert len(compiling._programs) == 3


def test_the_batch_shrinks_when_the_device_is_out_of_memory(run, monkeypatch):
    whole = stepper._compute_in_one_batch

    def small_device(block, *others):
        if block.shape[0] * block.shape[1] > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return whole(block, *others)

    monkeypatch.setattr(stepper, "_compute_in_one_batch", small_device)
    assert_allclose(
        jf.simulate(**RUN, trajectories=3)["amplitude"][:, -1], run["final_amplitude"][:3], rtol=1e-3
    )


@pytest.mark.slow
def test_a_gate_that_gives_nan_is_reported():
    with pytest.raises(jf.InputError, match=r"gate '<lambda>' gave NaN.*member \d by t = "):
        jf.simulate(
            **RUN | {"inhibition": lambda amplitude, threshold: jnp.sqrt(threshold - amplitude) / 100}
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"delta": np.nan}, "delta must be finite"),
        ({"delta": -1}, "delta must be at least 0, got -1"),
        ({"delta": None}, "neither delta nor bound"),
        ({"bound": 0}, "both set"),
        ({"delta": None, "bound": 200}, "negative delta"),
        ({"delta": [1, 2]}, "Use sweep"),
        ({"threshold": None}, "needs threshold"),
        ({"threshold": "high"}, "threshold must be a number"),
        ({"members": 0}, "members must be"),
        ({"members": 10**9}, "GB, and the limit"),
        ({"duration": 0}, "duration must be above 0"),
        ({"duration": 1e9}, "the limit is"),
        ({"seed": -1}, "seed must be"),
        ({"dt": 0.025}, "unstable"),
        ({"dtype": "float16"}, "Unknown dtype"),
        ({"scheme": "publised"}, "Did you mean 'published'"),
        ({"inhibition": "saturaton"}, "Did you mean 'saturation'"),
        ({"durration": 1}, "Did you mean 'duration'"),
        ({"entropy_options": {"circlar": True}}, "Did you mean 'circular'"),
        ({"inhibition": lambda a, threshold: a.mean()}, r"shape \(100,\)"),
        ({"inhibition": lambda a, threshold: a if a[0] > threshold else -a}, "can't be traced"),
        ({"inhibition": lambda a, threshold: np.tanh(a)}, "jax.numpy"),
        ({"inhibition": jf.StatefulGate(jnp.zeros_like, lambda a, m, dt, threshold: a)}, r"\(g, memory\)"),
        ({"inhibition": jf.homeostatic, "time_constant": 0}, "time_constant must be above 0"),
        ({"start": "run.nc"}, "start must be a run"),
    ],
)
def test_bad_input_is_refused_before_any_computing(change, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.simulate(**RUN | change)
    assert not computed


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"threshold": 9000}, "near the ceiling"),
        ({"start_amplitude": 9000}, "near the ceiling"),
        ({"delta": 1000}, "delta·dt is 0.5"),
        ({"field": jf.Field.ring("A", strength=80)}, "‖C‖·dt"),
        ({"delta": 60}, "still clearly growing"),
    ],
)
def test_warnings(change, words):
    with pytest.warns(UserWarning, match=words):
        jf.simulate(**RUN | change)


def test_bound_sets_delta():
    assert jf.simulate(**without(RUN, "delta"), bound=-1e-3)["delta"] == pytest.approx(115.850545)


def test_importing_prints_nothing_and_changes_no_setting():
    script = (
        "import sys, jaxfield; assert 'jax' not in sys.modules; import jax, os; "
        "before = dict(jax.config.values), dict(os.environ); from jaxfield import *; "
        "assert all(jax.config.values[name] == value for name, value in before[0].items()); "
        "assert dict(os.environ) == before[1]"
    )
    assert python("-c", script) == ""
