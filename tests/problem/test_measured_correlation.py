"""The fit to a measured functional connectivity, and the warnings about units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.cli.commands import app

SITES, LABELS = 6, list("uvwxyz")
_RANDOM = np.random.default_rng(5)
WEIGHTS = _RANDOM.uniform(size=(SITES, SITES))
MEASURED = np.corrcoef(_RANDOM.normal(size=(SITES, 20)))
BRAIN = jf.Field.hopf(WEIGHTS, bifurcation=-5, frequency=40, sigma=0.1, strength=3, labels=LABELS)
RUN = {"field": BRAIN, "inhibition": jf.cubic, "delta": 1, "members": 8, "duration": 1}
PAIRS = np.triu_indices(SITES, 1)


def fit(measured):
    return jf.simulate(**RUN, measured_correlation=measured)["correlation_fit"]


def test_the_fit_is_pearsons_correlation_over_the_pairs_and_its_mean_has_students_interval():
    run = jf.simulate(**RUN, measured_correlation=MEASURED)
    expected = [stats.pearsonr(each[PAIRS], MEASURED[PAIRS]).statistic for each in run["correlation"].values]
    assert_allclose(run["correlation_fit"], expected, atol=1e-5)
    cell = jf.sweep(**RUN, measured_correlation=MEASURED)
    ends = [cell[f"mean_correlation_fit{end}"] for end in ("_low", "", "_high")]
    low, high = stats.ttest_1samp(expected, 0).confidence_interval()
    assert_allclose(ends, [low, np.mean(expected), high], atol=1e-4)


def test_the_same_data_gives_the_same_fit_however_it_is_laid_out(tmp_path):
    order = [3, 0, 5, 1, 4, 2]
    shuffled = pd.DataFrame(MEASURED, LABELS, LABELS).iloc[order, order]
    shuffled.to_csv(tmp_path / "labelled.csv")
    blank = MEASURED + np.diag([np.nan] * SITES)
    np.savetxt(tmp_path / "lower.txt", np.tril(MEASURED))
    files = tmp_path / "labelled.csv", str(tmp_path / "lower.txt")
    for measured in (shuffled, blank, pd.DataFrame(blank, LABELS, LABELS), np.triu(MEASURED, 1), *files):
        assert_allclose(fit(measured), fit(MEASURED), atol=1e-5)


@pytest.mark.parametrize(
    ("measured", "words"),
    [
        (MEASURED[:5, :5], "has 5 sites"),
        (WEIGHTS, "must be symmetric"),
        (np.ones((SITES, SITES)), "same for every pair"),
        (np.where(np.eye(SITES, k=1), np.nan, MEASURED), "must be finite"),
        (MEASURED[0], "must be square"),
    ],
)
def test_what_is_no_matrix_of_correlations_is_refused(measured, words, computed):
    with pytest.raises(jf.InputError, match=words):
        fit(measured)
    assert not computed


def test_a_folder_refuses_other_data_in_a_short_message(tmp_path):
    jf.sweep(**RUN, measured_correlation=MEASURED, out=tmp_path)
    with pytest.raises(jf.InputError, match=r"measured_correlation is the matrix \w{16} there"):
        jf.sweep(**RUN, measured_correlation=MEASURED**3, out=tmp_path)


def test_one_command_maps_the_fit_as_the_function_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hertz = np.linspace(39, 41, SITES)
    for name, values in {"w.txt": WEIGHTS, "fc.txt": MEASURED, "hertz.txt": hertz}.items():
        np.savetxt(name, values)
    command = (
        "sweep --coupling w.txt --hopf --frequency hertz.txt --sigma 0.1 --strength 1,3 --bifurcation -5,-2 "
        "--inhibition cubic --delta 1 --members 8 --duration 1 --measured-correlation fc.txt --out map"
    )
    done = CliRunner().invoke(app, command.split())
    assert done.exit_code == 0, done.output
    assert "mean fit to the measured correlations" in done.output
    field = jf.Field.hopf("w.txt", frequency=hertz, sigma=0.1)
    axes = {"strength": [1, 3], "bifurcation": [-5, -2]}
    expected = jf.sweep(**RUN | {"field": field}, **axes, measured_correlation="fc.txt")
    table = pd.read_csv("map/table.csv").set_index(list(axes)).to_xarray()
    assert_allclose(table["mean_correlation_fit"] - expected["mean_correlation_fit"], 0, atol=1e-4)
    assert (tmp_path / "map" / "map.png").stat().st_size


class Checked(Exception):
    """Ends a call once its arguments have been checked."""


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"field": "A", "tau_e": 3, "tau_i": 6}, "tau_e=3 is in seconds.*0.003"),
        ({"frequency": 251.3}, "rad/s, give 40"),
        ({"frequency": 0.05}, "under one cycle"),
        ({"duration": 2000}, "milliseconds, give 2"),
        ({"strength": 1e5}, "streamline counts"),
        ({"field": BRAIN.replace(lengths=WEIGHTS / 10, speed=5)}, "in metres"),
        ({"field": BRAIN.replace(lengths=WEIGHTS * 100, speed=5000)}, "mm/s, give 5"),
        ({"field": BRAIN.replace(frequency=np.arange(40, 46)), "frequency": [40]}, "detuning_shift"),
    ],
)
def test_a_value_that_looks_mistaken_is_warned_of_before_any_computing(change, words, monkeypatch):
    def stop(*_):
        raise Checked

    monkeypatch.setattr("jaxfield.engine.workers.compute", stop)
    with pytest.warns(jf.InputWarning, match=words), pytest.raises(Checked):
        jf.sweep(**RUN | change)


@pytest.mark.parametrize("diagonal", [np.nan, np.inf])
def test_a_files_diagonal_need_not_be_finite_but_the_rest_must(diagonal, tmp_path):
    saved = MEASURED + np.diag([diagonal] * SITES)
    np.save(tmp_path / "numpy.npy", saved)
    np.savetxt(tmp_path / "plain.txt", saved)
    for blank in ("", "NA"):
        pd.DataFrame(saved, LABELS, LABELS).to_csv(tmp_path / f"labelled{blank}.csv", na_rep=blank)
    for path in list(tmp_path.iterdir()):
        assert_allclose(fit(path), fit(MEASURED), atol=1e-5)
    saved[1, 4] = diagonal
    np.savetxt(tmp_path / "plain.txt", saved)
    with pytest.raises(jf.InputError, match="row 2, column 5"):
        fit(tmp_path / "plain.txt")


def test_a_runs_own_matrix_is_put_in_order_by_its_labels_and_can_be_drawn():
    run, order = jf.simulate(**RUN, signals="correlation"), [3, 0, 5, 1, 4, 2]
    assert fit(run["correlation"][0].isel(site=order, other_site=order))[0] == pytest.approx(1, abs=1e-5)
    drawn = jf.plots.connectivity(run, "correlation").images[0].get_array()
    assert_allclose(drawn, run["correlation"].mean("member"))


def test_labels_that_name_no_site_are_warned_of():
    others = [f"ctx-{label}" for label in LABELS]
    with pytest.warns(jf.InputWarning, match="'ctx-u', and the sites have others"):
        fit(pd.DataFrame(MEASURED, others, others))


def test_a_triangle_may_be_nan_but_a_single_pair_may_not():
    upper = np.where(np.tri(SITES), np.nan, MEASURED)
    assert_allclose(fit(upper), fit(MEASURED), atol=1e-5)
    upper[1, 4] = np.nan
    with pytest.raises(jf.InputError, match="sites 2 and 5"):
        fit(upper)
