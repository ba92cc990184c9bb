"""A result depends on nothing that shouldn't matter."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from tests.helpers import RUN, SWEEP, assert_same_mean, no_warning, without

NUMBERS = ["late_entropy", "late_order", "late_slope", "late_inhibition_spent", "final_median_amplitude"]
OTHERS = {"delta": [0, 60, 190], "threshold": [0.1, 50], "d2": [5, 12], "noise": [0, 3]}


def test_records_that_divide_a_hundred_change_no_member():
    for question, arguments in ((jf.sweep, SWEEP), (jf.simulate, RUN)):
        usual = question(**arguments)
        for records in (1, 10, 50):
            xr.testing.assert_equal(question(**arguments, records=records)[NUMBERS], usual[NUMBERS])


@pytest.mark.slow
@pytest.mark.optimised
def test_records_bias_nothing_where_they_set_the_exact_steps():
    arguments = {"field": "A", "inhibition": jf.static, "bound": -5, "members": 1024, "duration": 0.2}
    usual = jf.simulate(**arguments, seed=1)
    for records in (1, 7, 333):
        run = jf.simulate(**arguments, records=records)
        assert run.sizes["time"] == records + 1
        for name in NUMBERS:
            assert_same_mean(run[name], usual[name])


def test_an_earlier_call_with_static_does_not_change_a_gate_of_ones():
    arguments = {"field": "A", "dt": 2.5e-4, "delta": 110, "members": 8, "duration": 0.05}
    before = jf.simulate(inhibition=lambda z: jnp.ones_like(z), **arguments)
    exact = jf.simulate(inhibition=jf.static, **arguments)
    xr.testing.assert_identical(jf.simulate(inhibition=lambda z: jnp.ones_like(z), **arguments), before)
    assert not np.allclose(exact["final_amplitude"], before["final_amplitude"], rtol=1e-2)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_synchrony_is_no_pattern_in_any_precision(dtype):
    run = jf.simulate(jf.Field.from_matrix(1 - np.eye(50)), members=8, dtype=dtype)
    assert run["late_synchrony"].min() > 0.999
    assert run["p_pattern"] == 0


@pytest.mark.slow
@settings(max_examples=8)
@given(st.data())
def test_a_member_is_the_same_among_any_cells_in_any_batch_after_any_call(data):
    cell = {"delta": 130, "threshold": 5, "d2": 19.1, "noise": 1}
    alone = jf.simulate(**RUN, trajectories=data.draw(st.sampled_from([0, 1, 8])))
    axes = {
        name: data.draw(st.permutations([cell[name], *data.draw(st.sets(st.sampled_from(values)))]))
        for name, values in OTHERS.items()
    }
    gates = data.draw(st.sampled_from([[jf.saturation], [jf.static, jf.saturation]]))
    members, batch_size = data.draw(st.integers(8, 11)), data.draw(st.sampled_from([None, 4, 24]))
    grid = jf.sweep(**RUN | axes | {"inhibition": gates, "members": members}, batch_size=batch_size)
    among = grid.sel(cell | {"inhibition": "saturation", "member": range(8)})
    for name in NUMBERS:
        assert_allclose(among[name], alone[name], rtol=2e-3, atol=2e-3)


def test_trajectories_change_no_bit():
    xr.testing.assert_equal(jf.simulate(**RUN, trajectories=3)[NUMBERS], jf.simulate(**RUN)[NUMBERS])


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"seed": 5, "dt": 1e-4, "entropy_cutoff": 0.3},
        {"scheme": "published", "inhibition": jf.binary, "threshold": 100, "seed": 3},
        pytest.param({"inhibition": jf.homeostatic, "gain": 0.2, "dtype": "float64"}, marks=pytest.mark.slow),
        pytest.param({"inhibition": jf.static, "threshold": None, "records": 50}, marks=pytest.mark.slow),
    ],
)
def test_a_continued_run_inherits_its_settings_and_equals_the_unbroken_one(change, tmp_path):
    jf.save(jf.simulate(**RUN | change), tmp_path / "first.nc")
    later = jf.simulate(start=jf.load(tmp_path / "first.nc"), duration=0.05)
    # By default a longer run may take longer steps.
    step = {} if "scheme" in change else {"dt": later.attrs.get("dt", 0.05 / 100)}
    whole = jf.simulate(**RUN | change | step | {"duration": 0.1})
    # An exact run goes from its modes to its sites and back at the break, which rounds.
    assert_allclose(
        later["final_amplitude"], whole["final_amplitude"], rtol=0 if "dt" in later.attrs else 1e-5
    )
    for name in ("scheme", "seed", "dtype", "entropy_cutoff", "inhibition", "delta"):
        assert later.attrs[name] == whole.attrs[name]


def test_selected_members_keep_their_own_noise():
    first, whole = jf.simulate(**RUN), jf.simulate(**RUN | {"duration": 0.1}, dt=5e-4)
    later = jf.simulate(start=first.isel(member=[5, 2, 2, 0, 1, 3, 4, 6]), duration=0.05)
    assert later["member"].values.tolist() == [5, 2, 8, 0, 1, 3, 4, 6]
    assert_array_equal(later["final_amplitude"][:2], whole["final_amplitude"][[5, 2]])
    assert not np.allclose(later["final_amplitude"][1], later["final_amplitude"][2])


def test_an_edited_run_goes_on_from_the_edit():
    first = jf.simulate(**RUN)
    later = jf.simulate(start=first.assign(final_amplitude=3 * first["final_amplitude"]), duration=0.05)
    assert_allclose(later["median_amplitude"][:, 0], 3 * first["final_median_amplitude"], rtol=1e-5)


@pytest.mark.slow
def test_a_users_gate_is_not_dropped_without_a_word():
    def mine(amplitude, threshold):
        return jf.saturation(amplitude, threshold)

    first = jf.simulate(**RUN | {"inhibition": mine})
    with pytest.warns(UserWarning, match="your gate 'mine', and this run has no inhibition"):
        jf.simulate("A", start=first, duration=0.05)
    with no_warning("your gate"):
        later = jf.simulate(**without(RUN, "delta", "threshold") | {"inhibition": mine}, start=first)
    assert (later["delta"], later["threshold"]) == (130, 5)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:The entropy of")
def test_a_lone_member_of_a_tiny_field_is_the_same_as_among_others():
    """XLA compiles the loops over so few numbers in another way."""
    arguments = RUN | {"field": jf.Field.ring("A", sites=4), "trajectories": 0}
    alone, among = jf.simulate(**arguments | {"members": 1}), jf.simulate(**arguments)
    assert_allclose(alone["final_amplitude"][0], among["final_amplitude"][0], rtol=1e-4)
