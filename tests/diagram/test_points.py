"""Sweeps over scattered points."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from tests.helpers import SWEEP, without

POINTS = {"delta": [130, 150, 130], "threshold": [0.8, 2, 0.7]}


def sweep(points=POINTS, inhibition=jf.binary, field="A", **changes):
    return jf.sweep(field, inhibition, points=points, members=8, **changes)


def test_real_points_are_the_cells_of_a_grid_and_replay():
    grid = jf.sweep(**SWEEP)
    table = pd.DataFrame({"threshold": [5, 0.3, 5, 0.3], "delta": [140, 120, 120, 140]})
    points = jf.sweep(**without(SWEEP, "delta", "threshold"), points=table)
    assert points["late_entropy"].dims == ("point", "member")
    cells = grid.sel(delta=points["delta"], threshold=points["threshold"])
    assert_allclose(points["final_median_amplitude"], cells["final_median_amplitude"], rtol=1e-4)
    by_number, by_values = (
        jf.replay(points, member=3, **at) for at in ({"point": 2}, {"delta": 120, "threshold": 5})
    )
    xr.testing.assert_identical(by_number, by_values)
    assert by_number.attrs["matched"] and by_number["delta"] == 120


def test_points_may_change_the_field_and_the_bound_beside_other_axes(device):
    points = {"d2": [15, 19.1, 15], "bound": [-10, -20, -30]}
    result = sweep(points, field=["A", "D"], threshold=[0.5, 1])
    assert result["p_pattern"].dims == ("field", "point", "threshold")
    rates = [[jf.Field.ring(name).replace(d2=d2).growth_rate for d2 in points["d2"]] for name in "AD"]
    assert_allclose(result["growth_rate"], rates)
    assert_allclose(result["delta"], np.subtract(rates, points["bound"]))
    assert_allclose(
        result["late_inhibition_spent"].isel(threshold=0, member=0), 0.37 * result["delta"], rtol=1e-6
    )


def test_points_share_a_folder_with_a_grid_and_can_be_followed_up(device, tmp_path):
    jf.sweep("A", jf.binary, delta=[130, 150], threshold=[0.8, 2], members=8, out=tmp_path)
    device.tasks = []
    result = sweep(out=tmp_path)
    assert device.member_runs == 8
    with pytest.warns(jf.StorageWarning, match="2 more cells"):
        xr.testing.assert_equal(jf.load(tmp_path), result)
    assert_array_equal(jf.classify(result, events={"high": "threshold > 1"})["p_high"], [0, 1, 0])
    assert_array_equal(jf.compare(result, result)["p_pattern"], 0)
    assert_array_equal(jf.plots.probability(result).collections[0].get_offsets().T, list(POINTS.values()))


def test_a_gates_own_parameter_called_points_goes_to_the_gate(device):
    def gate(amplitude, threshold, points):
        return points * (amplitude > threshold)

    assert sweep([0.5, 1], gate, delta=140, threshold=1)["p_pattern"].dims == ("points",)
    assert sweep(0.5, gate, points_=POINTS)["p_pattern"].dims == ("point",)
    assert sweep(POINTS | {"points": [1, 2, 3]}, gate)["points"].dims == ("point",)


@pytest.mark.parametrize(
    ("points", "changes", "words"),
    [
        ([(130, 1)], {"delta": 1, "threshold": 1}, "dict or a DataFrame"),
        ({}, {}, "dict or a DataFrame"),
        (POINTS | {"delta": [1, 2]}, {}, "delta has 2, threshold has 3"),
        (POINTS | {"delta": 140}, {}, "keyword of its own"),
        (POINTS | {"threshold": [1, 2, 1]}, {}, r"\(130, 1\) 2 times"),
        (POINTS | {"seed": [1, 2, 3]}, {}, "seed can't differ"),
        (POINTS | {"widht": [1, 2, 3]}, {}, "Unknown argument 'widht'"),
        (POINTS, {"delta": 140}, "Give it once"),
    ],
)
def test_bad_points_are_refused(points, changes, words):
    with pytest.raises(jf.InputError, match=words):
        sweep(points, **changes)


def test_a_comparison_pairs_points_by_their_values(device):
    one = sweep({"delta": [130, 150, 170], "threshold": [0.5, 0.8, 2]})
    other = sweep({"threshold": [2, 0.6, 0.5], "delta": [170, 150, 130]})
    difference = jf.compare(one, other)
    assert_array_equal(difference["delta"], [130, 170])
    assert_array_equal(difference["p_pattern"], 0)
    with pytest.raises(jf.InputError, match="in common"):
        jf.compare(one, sweep({"delta": [131, 151], "threshold": [0.5, 0.8]}))
    grid = jf.sweep("A", jf.binary, delta=[130, 150, 170], threshold=[0.5, 0.8, 2], members=8)
    with pytest.raises(jf.InputError, match="among the points"):
        jf.compare(one, grid)
    at_the_points = grid.sel(delta=one["delta"], threshold=one["threshold"])
    assert_array_equal(jf.compare(one, at_the_points)["p_pattern"], 0)


def test_no_point_is_stored_as_a_fixed_parameter(device):
    assert not {"delta", "threshold"} & sweep().attrs.keys()
