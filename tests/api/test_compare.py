import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfield as jf
from jaxfield.stats.intervals import StoppingRule, tango_interval
from tests.helpers import SWEEP

REPEATS = 4000


@pytest.fixture(scope="module")
def grid():
    return jf.sweep(**SWEEP)


def invented(grid, flags, **attributes):
    """A sweep whose cells are repeats of an experiment. NaN marks a member that wasn't computed."""
    names = [name for name in grid.data_vars if "member" in grid[name].dims]
    ones = np.where(np.isnan(flags), np.nan, 1.0)
    numbers = dict.fromkeys(names, ones) | {"late_entropy": 1 - flags, "escape_time": ones * np.nan}
    coordinates = {"delta": np.arange(len(flags)), "member": np.arange(flags.shape[1])}
    variables = {name: (("delta", "member"), values) for name, values in numbers.items()}
    return xr.Dataset(variables, coordinates, grid.attrs | {"members": flags.shape[1]} | attributes)


def stopped_early(flags, width):
    looks, flags = StoppingRule.for_width(width, flags.shape[1]), flags.astype(float)
    for look in looks.members:
        low, high = looks.interval(np.nansum(flags[:, :look], -1), look)
        flags[high - low <= width, look:] = np.nan
    flags[:, looks.members[-1] :] = np.nan
    return flags


def test_tango_is_the_score_interval_of_the_multinomial():
    def score(difference, only_a, only_b, pairs):
        def misfit(chance):
            chances = [chance + difference, chance, 1 - 2 * chance - difference]
            return -np.dot([only_a, only_b, pairs - only_a - only_b], np.log(chances))

        limits = (max(0, -difference) + 1e-12, (1 - difference) / 2 - 1e-12)
        chance = optimize.minimize_scalar(misfit, bounds=limits, options={"xatol": 1e-12}).x
        spread = np.sqrt(pairs * (2 * chance + difference * (1 - difference)))
        return (abs(only_a - only_b - pairs * difference) - 0.5) / spread

    for counts in [(12, 2, 50), (0, 1, 44), (0, 0, 30), (5, 9, 16)]:
        for end in tango_interval(*map(np.array, counts), np.array(0.05)):
            assert score(float(end), *counts) == pytest.approx(stats.norm.ppf(0.975), abs=1e-4)


@pytest.mark.filterwarnings("ignore:a and b differ")
@pytest.mark.parametrize("design", ["paired", "other seed", "fewer members", "early stopping"])
@pytest.mark.parametrize(
    ("p_a", "p_b", "shared"),
    [(0.5, 0.5, 0.9), (0.6, 0.45, 1), (0.01, 0.001, 1), (0.03, 0.03, 0.5), (0.999, 0.96, 1), (0.97, 0.02, 0)],
)
def test_coverage(grid, design, p_a, p_b, shared):
    """`shared` is the chance that a member's luck is the same in both."""
    members, random = 256 if design == "early stopping" else 64, np.random.default_rng(0)
    luck, own, is_shared = random.random(
        (3, REPEATS // 4 if design == "early stopping" else REPEATS, members)
    )
    a, b = luck < p_a, np.where((is_shared < shared) & (design != "other seed"), luck, own) < p_b
    if design == "early stopping":
        a, b = (invented(grid, stopped_early(each, 0.2), ci_width=0.2) for each in (a, b))
    else:
        b = b[:, :24] if design == "fewer members" else b
        a, b = invented(grid, a * 1.0), invented(grid, b * 1.0, seed=int(design == "other seed"))
    found = jf.compare(a, b)
    covered = (found["p_pattern_low"] <= p_a - p_b) & (p_a - p_b <= found["p_pattern_high"])
    assert covered.mean() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / covered.size)
    assert bool(found["paired"].all()) == (design != "other seed")


def test_pairing_narrows_the_interval_only_where_the_noise_is_shared(grid):
    luck = np.random.default_rng(0).random((1, 400))
    a, b = (invented(grid, 1.0 * (luck < p)) for p in (0.55, 0.5))
    assert jf.compare(a, b)["p_pattern_low"] > 0
    for other in (b.assign_attrs(seed=1), b.assign_attrs(independent_cells=1)):
        assert jf.compare(a, other)["p_pattern_low"] < 0


def test_means_have_students_paired_interval(grid):
    a, b = grid.sel(delta=120), grid.sel(delta=140)
    found = jf.compare(a, b)
    expected = stats.ttest_rel(a["late_order"].astype(float), b["late_order"].astype(float), axis=-1)
    assert_allclose(
        [found["late_order_low"], found["late_order_high"]], expected.confidence_interval(), rtol=1e-6
    )
    assert (found.attrs["a"], found.attrs["b"], found["p_pattern"].dims) == (
        "delta=120",
        "delta=140",
        ("threshold",),
    )


def test_slices_are_aligned_and_spread(grid):
    found = jf.compare(grid.isel(threshold=[1, 0]), grid.sel(delta=140, threshold=[5]))
    assert found["p_pattern"].sizes == {"delta": 2, "threshold": 1}
    expected = grid["late_order"].sel(threshold=5).mean("member")
    assert_allclose(found["late_order"][:, 0], expected - expected[1], atol=1e-6)


@pytest.mark.slow
def test_independent_cells_are_paired_only_with_themselves():
    grid = jf.sweep(**SWEEP, independent_cells=True)
    assert jf.compare(grid, grid.sel(delta=140))["paired"].values.tolist() == [[False, False], [True, True]]


def test_a_comparison_is_saved_and_drawn_about_zero(grid, tmp_path):
    found = jf.compare(grid, grid.sel(delta=140, threshold=0.3))
    for name in ("a.nc", "a.csv"):
        jf.save(found, tmp_path / name)
    xr.testing.assert_identical(jf.load(tmp_path / "a.nc"), found)
    low, high = jf.plots.probability(found, "late_order").collections[0].get_clim()
    assert low == -high < 0


def test_refusals_and_unlike_judging(grid):
    with pytest.raises(jf.InputError, match="no value of delta in common"):
        jf.compare(grid.sel(delta=[120]), grid.sel(delta=[140]))
    with pytest.raises(jf.InputError, match="b must be a run or a sweep"):
        jf.compare(grid, grid["p_pattern"])
    with pytest.warns(UserWarning, match="differ in ceiling"):
        jf.compare(grid, jf.classify(grid, ceiling=1))
