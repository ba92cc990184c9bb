"""A run that goes on from `start=` equals the unbroken one."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.api.continuation import continued_problem
from jaxfield.measures.outcomes import formation_times, time_on_one_side
from jaxfield.problem.call import Call
from tests.compatibility import release_0_2
from tests.helpers import RUN, no_warning, state_of

RING = RUN | {"duration": 0.1}
DELAYED = RING | {"field": release_0_2.DELAYED, "members": 2}


def field_of(run):
    return jf.Field.from_json(run.attrs["field"])


@pytest.mark.filterwarnings("error::jaxfield.InputWarning", "error::jaxfield.AccuracyWarning")
@pytest.mark.parametrize(
    "model",
    [
        RING,
        DELAYED,
        pytest.param(DELAYED | {"inhibition": jf.static, "threshold": None}, marks=pytest.mark.slow),
    ],
    ids=["ring", "delays", "static network"],
)
def test_the_step_is_kept_when_the_second_duration_differs(model):
    first = jf.simulate(**model)
    later = jf.simulate(start=jf.simulate(start=first, duration=0.05), duration=0.013)
    assert first.attrs["dt"] == later.attrs["dt"] == pytest.approx(1e-3)
    assert_allclose(state_of(later), state_of(jf.simulate(**model | {"duration": 0.163}, dt=1e-3)), atol=1e-4)


def test_a_duration_that_breaks_the_step_is_pointed_out_with_one_that_does_not():
    first = jf.simulate(**RING)
    with pytest.warns(jf.InputWarning, match="give duration=0.021"):
        assert jf.simulate(start=first, duration=0.0207)["time"][-1] == pytest.approx(0.1207)


def test_a_dt_that_every_run_repeats_keeps_the_first_runs_step():
    # This dt gives 100 steps of 1 ms in 0.1 s, but by itself only 199 in 0.2 s.
    run = jf.simulate(**RING, dt=1.009e-3)
    for _ in range(2):
        run = jf.simulate(start=run, duration=0.2, dt=1.009e-3)
    assert run.attrs["steps"] == 500


def test_a_factor_that_is_given_again_is_applied_once(tmp_path):
    jf.save(jf.simulate(**RUN, noise=0.5), tmp_path / "first.nc")
    first = jf.load(tmp_path / "first.nc")
    go_on = partial(jf.simulate, duration=0.05)
    assert field_of(go_on(start=first, noise=0.5)).pair.sigma_e == 6
    assert field_of(go_on(start=first, noise=0.25)).pair.sigma_i == 3
    inherited = go_on(start=first)
    assert field_of(inherited).pair.sigma_e == field_of(go_on(start=inherited, noise=0.5)).pair.sigma_e == 6
    assert field_of(go_on(start=first, sigma_e=10)).pair == jf.EIPair(sigma_e=10, sigma_i=6)


@pytest.mark.slow
def test_a_scale_and_a_shift_of_the_detuning_are_applied_once():
    detuned = jf.Field.ring("A").replace(detuning=np.linspace(-1, 1, 100))
    first = jf.simulate(**RUN | {"field": detuned}, detuning_scale=3, detuning_shift=2)
    for again in ({"detuning_scale": 3}, {"detuning_shift": 2}, {}):
        later = field_of(jf.simulate(start=first, duration=0.05, **again))
        assert later == detuned.replace(detuning_scale=3, detuning_shift=2, name=later.name)


def test_a_factor_on_a_run_of_format_2_is_pointed_out():
    with pytest.warns(jf.InputWarning, match="didn't record noise"):
        jf.simulate(start=jf.load(release_0_2.STORED / "delayed-run.nc"), duration=0.1, noise=0.5)


@pytest.mark.slow
def test_a_value_bound_by_partial_wins_over_the_earlier_runs():
    def level(amplitude, share):
        return jnp.full_like(amplitude, share)

    first = jf.simulate(**RUN | {"inhibition": level, "threshold": None}, share=0.2)
    later = jf.simulate(start=first, inhibition=partial(level, share=0.7), duration=0.05)
    assert_allclose(later["late_inhibition_spent"], 0.7 * RUN["delta"], rtol=1e-3)


@pytest.mark.parametrize("split", [0.02, 0.045, 0.1])
def test_formed_at_and_the_dwell_go_on(split):
    model = RUN | {"dt": 1e-3, "dwell": 0.015}
    whole = jf.simulate(**model | {"duration": 0.1})
    with no_warning("formed_at"):
        later = jf.simulate(start=jf.simulate(**model | {"duration": split}), duration=0.11 - split)
    assert whole["formed_at"].max() < 0.08
    assert_allclose(later["formed_at"], whole["formed_at"], atol=1e-6)


def test_the_times_of_a_series_do_not_depend_on_where_it_is_cut():
    time, entropy = np.arange(60) / 100, np.random.default_rng(0).random((400, 60)).cumsum(-1) / 3 % 1
    entropy[::7, 40:] = np.nan
    expected = formation_times(time, entropy, 0.4, 0.02)
    assert np.isfinite(expected[1]).sum() > 100
    for cut in (1, 5, 17, 45):
        head = time[: cut + 1], entropy[:, : cut + 1], 0.4
        columns = [*formation_times(*head, 0.02), entropy[:, cut], time_on_one_side(*head)[:, -1]]
        found = formation_times(time[cut:], entropy[:, cut:], 0.4, 0.02, np.stack(columns, -1))
        assert_allclose(found, expected, atol=1e-12)


def test_a_dwell_that_the_earlier_run_lacked_is_pointed_out():
    with pytest.warns(jf.InputWarning, match="counted from this run's own start"):
        jf.simulate(start=jf.simulate(**RUN), duration=0.05, dwell=0.01)


@pytest.mark.slow
def test_a_run_that_is_shorter_than_the_dwell_that_it_inherits():
    first = jf.simulate(**RING, dwell=0.06)
    shares = jf.survival(jf.simulate(start=first, duration=0.05))
    assert_allclose(shares["time"], [0.09])
    assert "formed_at" not in jf.simulate(start=first, duration=0.05, entropy_cutoff=0.3)


def test_a_value_bound_inside_a_wrapper_wins_too():
    def smooth(amplitude, width):
        return jax.nn.sigmoid(amplitude / width)

    first = jf.simulate(**RUN).assign_attrs(inhibition="smooth").rename(threshold="width")

    def inherited(gate):
        return continued_problem(Call.of(jf.simulate, {"inhibition": gate}), first).grid.values

    assert inherited(jax.jit(smooth))["width"] == (5,)
    assert "width" not in inherited(jax.jit(partial(smooth, width=7)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_times_keep_their_decimals_in_a_higher_precision():
    first = jf.simulate(**RUN, dwell=0.01)
    first["formed_at"][:] = 0.022
    start = continued_problem(Call.of(jf.simulate, {"dtype": "float64", "duration": 0.05}), first).start
    assert_array_equal(start.dwell_times[:, 0], 0.022)


@pytest.mark.slow
def test_integers_and_random_keys_in_a_gates_memory_go_on_exactly(tmp_path):
    def flicker(amplitude, memory, dt):
        key, used = jax.random.split(memory["key"])
        level = jax.random.uniform(used, amplitude.shape) * (memory["count"] % 3 > 0)
        return level, {"key": key, "count": memory["count"] + 1}

    gate = jf.StatefulGate(lambda _: {"key": jax.random.key(5), "count": jnp.int32(2**30 + 1)}, flicker)
    model = {"field": jf.Field.ring("A", sites=8), "inhibition": gate, "delta": 100, "members": 2}
    jf.save(jf.simulate(**model, duration=0.01, trajectories=1), tmp_path / "first.nc")
    later = jf.simulate(start=jf.load(tmp_path / "first.nc"), inhibition=gate, duration=0.01)
    assert_array_equal(later["final_memory"][:, 0], 2**30 + 1 + 2 * 80)
    assert_array_equal(state_of(later), state_of(jf.simulate(**model, duration=0.02)))


class Clocks(NamedTuple):
    amplitude: jax.Array
    phase: jax.Array
    age: jax.Array


@pytest.mark.slow
@pytest.mark.parametrize("dtypes", [("float32", "float64"), ("float64", "float32")])
def test_a_custom_scheme_keeps_its_variables_in_another_precision(dtypes):
    def tick(state, normals, model):
        return state._replace(phase=state.phase + 4000 * model.dt, age=state.age + model.dt)

    scheme = jf.CustomScheme(lambda z, phase: Clocks(z, phase, jnp.zeros_like(z)), tick, dt=1e-3)
    model = {"scheme": scheme, "measures": {"age": lambda state: state.age.mean()}, "duration": 0.1}
    first = jf.simulate(jf.Field.ring("A", sites=8), **model, members=2, dtype=dtypes[0])
    assert_allclose(jf.simulate(start=first, **model, dtype=dtypes[1])["final_age"], 0.2, rtol=1e-5)


def test_a_replay_goes_on_with_its_factors_applied_once_and_warns_of_noise_that_it_cannot_keep():
    grid = jf.sweep(**RING, noise=[0.5], independent_cells=True)
    call = Call.of(jf.simulate, {"duration": 0.1, "gate_parameters": {"noise": 0.5}})
    with pytest.warns(jf.InputWarning, match="other noise"):
        problem = continued_problem(call, jf.replay(grid, member=1))
    assert problem.grid.fields[0].pair.sigma_e == jf.EIPair().sigma_e / 2
