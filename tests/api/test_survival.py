import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfield as jf
from jaxfield.measures.outcomes import formation_times
from tests.helpers import RUN, SWEEP


@pytest.fixture(scope="module")
def timed():
    return jf.sweep(**SWEEP, dwell=0.005)


def by_the_definition(below, records):
    def first(wanted, after):
        starts = range(after, len(below) - records)
        return next((i for i in starts if all(each == wanted for each in below[i : i + records + 1])), np.nan)

    formed = first(True, 0)
    return formed, np.nan if np.isnan(formed) else first(False, formed + 1)


@given(st.lists(st.booleans(), min_size=5, max_size=30), st.integers(0, 3))
def test_a_change_counts_once_it_has_lasted(below, records):
    time = 0.1 + 0.003 * np.arange(len(below))
    found = formation_times(time, np.where(below, 0.2, 0.6), 0.4, 0.003 * records)
    assert_allclose(found, 0.1 + 0.003 * np.array(by_the_definition(below, records)))


def test_the_times_are_those_of_the_runs_entropy(timed):
    run = jf.simulate(**RUN | {"delta": 140}, dwell=0.005)
    expected = [5e-4 * by_the_definition((row < 0.4).tolist(), 10)[0] for row in run["entropy"].values]
    assert np.isfinite(expected).any()
    assert_allclose(run["formed_at"], expected, rtol=1e-6)
    assert_allclose(timed["formed_at"].sel(delta=140, threshold=5), expected, atol=6e-4)


def test_the_share_has_exact_intervals_and_ends_where_nothing_more_can_be_seen(timed, tmp_path):
    shares = jf.survival(timed, "formed_at")
    assert shares["time"][-1] == pytest.approx(0.045)
    cell, times = shares.sel(delta=140, threshold=5), timed["formed_at"].sel(delta=140, threshold=5).values
    successes = (times.round(6).astype(float) <= cell["time"].values[:, None] + 1e-7).sum(-1)
    assert_array_equal(cell["share"], successes / 8)
    assert_allclose(
        np.transpose([cell["share_low"], cell["share_high"]]),
        [stats.binomtest(k, 8).proportion_ci() for k in successes],
    )
    assert cell["median_time"] == np.sort(times)[3]
    beyond = jf.survival(timed, times=[1.0]).sel(delta=140, threshold=0.3)
    assert (beyond["censored"] + 8 * beyond["share"], beyond["share_high"]) == (8, 1)
    for name in ("a.nc", "a.csv"):
        jf.save(shares, tmp_path / name)
    xr.testing.assert_identical(jf.load(tmp_path / "a.nc"), shares)
    assert len((tmp_path / "a.csv").read_bytes().splitlines()) == 1 + shares["share"].size
    assert len(jf.plots.survival(shares).lines) == 4


def test_a_member_that_escapes_is_censored_and_stays_in_the_denominator():
    grid = jf.sweep(**SWEEP | {"delta": [0, 1]}, start_amplitude=9e15, ceiling=1e17, dwell=0.02)
    with pytest.warns(UserWarning, match="32 members escaped before their lost_at"):
        end = jf.survival(grid, "lost_at").isel(time=-1, delta=0, threshold=0)
    assert (end["members"], end["censored"], end["share"], end["share_high"]) == (8, 8, 0, 1)
    assert (jf.survival(grid, "escape_time")["share"].isel(time=[0, -1]) == [0, 1]).all()


def test_times_need_a_dwell_and_their_own_cut_off(timed):
    with pytest.raises(jf.InputError, match="Run it with a dwell"):
        jf.survival(jf.sweep(**SWEEP))
    with pytest.warns(UserWarning, match="formed_at and lost_at were found with another"):
        assert "formed_at" not in jf.classify(timed, entropy_cutoff=0.3)
