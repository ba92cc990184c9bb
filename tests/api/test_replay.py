import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from tests.compatibility import release_0_1 as release
from tests.compatibility import second_format
from tests.helpers import RUN, SWEEP, no_warning

NUMBERS = ("late_entropy", "late_order", "final_median_amplitude")
CHAOTIC = {"field": "A", "inhibition": jf.binary, "scheme": "published", "duration": 0.1, "members": 21}


def assert_is_the_member(run, stored, rounding=0):
    assert run.attrs["matched"] == 1
    for name in NUMBERS:
        assert_allclose(run[name].item(), stored[name].item(), rtol=rounding)
    assert_allclose(np.median(run["amplitude"][0, -1]), stored["final_median_amplitude"], rtol=1e-6)


def test_a_member_comes_back_from_a_folder_with_its_trajectory(tmp_path):
    grid = jf.sweep(**SWEEP, out=tmp_path)
    run = jf.replay(tmp_path, member=5, delta=140, threshold=0.3, records=20)
    assert_is_the_member(run, grid.sel(member=5, delta=140, threshold=0.3))
    assert run["phase"].sizes == {"trajectory": 1, "time": 21, "site": 100}
    assert len(jf.plots.run(run).axes) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "axes",
    [
        {"delta": [120, 125, 130], "threshold": [100, 140, 200]},
        {"delta": 125, "threshold": [100, 140], "d2": [15, 17, 19.1]},
        {"delta": [120, 125], "threshold": [100, 140], "independent_cells": True},
        {"delta": [120, 125], "threshold": [100, 140], "ci_width": 0.3, "members": 90},
    ],
)
@pytest.mark.optimised
def test_every_bit_is_the_same_where_rounding_grows(axes):
    grid = jf.sweep(**CHAOTIC | axes)
    for place, member in ((0, 0), (1, 7), (-1, 14)):
        cell = grid.isel(dict.fromkeys(grid["members"].dims, place))
        assert_is_the_member(jf.replay(cell, member=member), cell.sel(member=member))


@pytest.mark.slow
def test_a_member_of_any_kind_of_sweep_comes_back():
    grid = jf.sweep(**second_format.SWEEP)
    for gate, name in ((second_format.mine, "mine"), ("binary", "binary")):
        run, stored = jf.replay(grid, gate, member=2, d2=15), grid.sel(member=2, d2=15, inhibition=name)
        assert_is_the_member(run, stored)
        assert_array_equal(run["formed_at"][0], stored["formed_at"])
    # Each frame takes an exact run from its modes to its sites and back. That rounding doesn't grow.
    exact = jf.sweep("A", jf.static, bound=[-5, 0], members=8, duration=0.05)
    assert_is_the_member(jf.replay(exact, member=3, bound=0, records=7), exact.sel(member=3, bound=0), 1e-5)
    run = jf.simulate(**RUN, start={"phase": np.arange(800.0).reshape(8, 100)})
    assert_is_the_member(jf.replay(run, member=6), run.sel(member=6))


def test_a_mismatch_is_told_with_its_likely_cause():
    grid = jf.sweep(**SWEEP)
    other = grid.assign(late_order=grid["late_order"] + 0.1).assign_attrs(device="Tesla T4")
    with pytest.warns(UserWarning, match="doesn't match.*device was Tesla T4"):
        assert jf.replay(other, member=1, delta=120, threshold=5).attrs["matched"] == 0


@pytest.mark.slow
def test_a_member_of_format_1_comes_back_under_its_own_rules():
    with no_warning("match"):
        assert jf.replay(release.STORED / "few-records", member=3, delta=120).sizes["time"] == 8
        assert jf.replay(release.STORED / "independent", member=3, delta=120, threshold=5).attrs["matched"]
    with pytest.warns(UserWarning, match="doesn't match.*too old"):
        jf.replay(
            release.STORED / "plastic", lambda z: jax.nn.sigmoid(z - 5), member=3, delta=120, threshold=5
        )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"inhibition": "binary"}, "several values of d2: 15, 19.1"),
        ({"inhibition": "binary", "d2": 16}, "no d2=16. Give one of 15, 19.1"),
        ({"inhibition": "binary", "d3": 15}, "no axis 'd3'"),
        ({"inhibition": "binary", "d2": 15, "member": 4}, "one of the 4 that this cell has"),
        ({"inhibition": "mine", "d2": 15}, "your gate 'mine', and can't hold it"),
        ({"inhibition": jf.saturation, "d2": 15}, "gates are called 'mine', 'binary'"),
    ],
)
def test_refusals(arguments, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.replay(second_format.STORED, **{"member": 0} | arguments)
    assert not computed
