import csv

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfield as jf
from jaxfield.engine import machine
from tests.helpers import RUN, SWEEP, without


@pytest.fixture(scope="module")
def grid():
    return jf.sweep(**SWEEP)


def test_each_cell_is_the_run_at_its_values(grid):
    cell = grid.sel(delta=140, threshold=0.3)
    run = jf.simulate(**RUN | {"delta": 140, "threshold": 0.3})
    assert grid["p_pattern"].dims == grid["members"].dims == ("delta", "threshold")
    assert_allclose(cell["final_median_amplitude"], run["final_median_amplitude"], rtol=1e-4)
    assert_allclose(cell["late_entropy"], run["late_entropy"], atol=1e-3)


def test_probabilities_count_the_members_and_cut_offs_can_be_changed(grid):
    cutoff, ceiling = (
        float(grid["late_entropy"].median()),
        float(grid["final_median_amplitude"].quantile(0.8)),
    )
    again = jf.classify(grid, entropy_cutoff=cutoff, ceiling=ceiling)
    successes = (
        ((grid["late_entropy"] < cutoff) & (grid["final_median_amplitude"] <= ceiling)).sum("member").values
    )
    assert 0 < successes.sum() < 32
    assert_array_equal(again["p_bounded_pattern"], successes / 8)
    intervals = np.array([stats.binomtest(count, 8).proportion_ci() for count in successes.ravel()])
    assert_allclose(again["p_bounded_pattern_low"].values.ravel(), intervals[:, 0], atol=1e-9)
    assert_allclose(again["p_bounded_pattern_high"].values.ravel(), intervals[:, 1], atol=1e-9)


@pytest.mark.slow
def test_every_kind_of_axis():
    def smooth(amplitude, threshold, width):
        return jax.nn.sigmoid((amplitude - threshold) / width)

    axes = {"field": ["A", "B"], "bound": (-5, 0), "width": np.array([1, 2]), "start_amplitude": range(2)}
    result = jf.sweep(**without(RUN, "delta") | axes | {"inhibition": smooth})
    assert result["p_pattern"].dims == tuple(axes)
    assert result["delta"].sel(field="B", bound=-5) == pytest.approx(142.825855)
    assert len(np.unique(result["final_median_amplitude"])) == 16 * 8


def test_cells_share_their_noise_unless_asked():
    twins = SWEEP | {"delta": [130, 130.0001], "threshold": [0.3, 0.30001]}
    shared, independent = (
        jf.sweep(**twins, independent_cells=each)["final_median_amplitude"] for each in (False, True)
    )
    assert_allclose(shared[0, 0], shared[1, 1], rtol=1e-3)
    assert np.abs(independent[0, 0] / independent[1, 1] - 1).mean() > 0.05


def test_early_stopping_spends_members_where_the_outcome_is_in_doubt(grid, computed):
    cutoff = float(grid["late_entropy"].sel(threshold=0.3).median())
    result = jf.sweep(**SWEEP | {"members": 1000}, ci_width=0.2, entropy_cutoff=cutoff)
    for name in ("p_pattern", "p_bounded", "p_bounded_pattern"):
        assert (result[f"{name}_high"] - result[f"{name}_low"] <= 0.2).all()
    assert result["members"].max() >= 2 * result["members"].min()
    assert sum(computed) == result["members"].sum() == result["late_entropy"].count()
    with pytest.warns(UserWarning, match="wider than ci_width"):
        jf.sweep(**SWEEP, ci_width=0.2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"delta": []}, "delta is an empty axis"),
        ({"delta": [1, np.nan]}, "delta must be finite"),
        ({"threshold": [3, 3.0]}, "threshold has 3 2 times"),
        ({"delta": range(2000), "threshold": range(2000)}, "4,000,000 cells"),
        ({"members": 10**9}, "GB, and the limit"),
        ({"ci_width": 5}, "ci_width must"),
        ({"client": 3}, "client must"),
        ({"out": __file__}, "is a file"),
        ({"out": f"{__file__}/below"}, "Can't"),
    ],
)
def test_bad_input_is_refused_before_any_computing(change, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(**SWEEP | change)
    assert not computed


def test_an_unused_gpu_is_pointed_out(monkeypatch):
    monkeypatch.setattr(machine, "_ask_nvidia", lambda question: ["Tesla T4"])
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    with pytest.warns(UserWarning, match=r"Tesla T4\) but JAX is on the CPU"):
        jf.sweep(**SWEEP)


@pytest.mark.parametrize(
    "make", [lambda: jf.simulate(**RUN), lambda: jf.sweep(**SWEEP | {"field": ["A", "B"]})]
)
def test_a_result_is_plain_netcdf_and_can_be_saved_over_itself(make, tmp_path):
    result, path = make(), tmp_path / "new" / "δ result.nc"
    jf.save(result, path)
    xr.testing.assert_equal(xr.load_dataset(path), result)
    loaded = jf.load(path)
    xr.testing.assert_identical(loaded, result)
    jf.save(jf.classify(loaded, ceiling=1), path)
    assert jf.load(path).attrs["ceiling"] == 1


def test_other_files_are_neither_overwritten_nor_misread(grid, tmp_path):
    path = tmp_path / "notes.nc"
    path.write_text("precious")
    with pytest.raises(jf.InputError, match="holds something else"):
        jf.save(grid, path)
    with pytest.raises(jf.InputError, match="not a netCDF-4 file"):
        jf.load(path)
    assert path.read_text() == "precious"


def test_users_text_stays_text_in_a_table(tmp_path):
    names = ['=1+1, "δ"', "plain"]
    result = jf.sweep(
        **without(SWEEP, "delta") | {"field": [jf.Field.ring("A", name=name) for name in names]},
        bound=[-1, -2],
    )
    jf.save(result, tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["field"], rows[0]["bound"], rows[0]["scheme"]) == ("'" + names[0], "-1.0", "cartesian")
    assert_allclose([float(row["p_pattern_low"]) for row in rows], result["p_pattern_low"].values.ravel())
