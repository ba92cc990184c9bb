import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import stats

import jaxfield as jf
from tests.compatibility.release_0_1 import STORED
from tests.helpers import RUN, SWEEP, no_warning


@pytest.fixture(scope="module")
def run():
    return jf.simulate(**RUN, trajectories=2)


@pytest.fixture(scope="module")
def grid():
    return jf.sweep(**SWEEP | {"field": [jf.Field.ring("A", name=r"$\odd$"), "B"]}, entropy_cutoff=0.2)


def test_a_runs_panels_show_its_data_with_units_and_scheme(run):
    phase, amplitude, entropy = jf.plots.run(run, member=1).axes[:3]
    assert "cartesian" in phase.get_title()
    assert entropy.get_xlabel() == "time (s)"
    assert phase.collections[0].cmap.name == "twilight"
    assert_allclose(phase.collections[0].get_array(), run["phase"][1].T)
    assert_allclose(amplitude.collections[0].get_array(), run["amplitude"][1].T)
    assert_allclose(entropy.lines[0].get_ydata(), run["entropy"][1])


def test_bands_are_drawn_on_the_given_axes(run):
    _, ax = plt.subplots()
    assert jf.plots.bands(run, "order", ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), np.quantile(run["order"], 0.5, axis=0, method="nearest"))


def test_a_curve_a_map_and_panels(grid):
    p = grid["p_bounded_pattern"]
    assert_array_equal(jf.plots.probability(grid.isel(field=1, delta=0)).lines[0].get_ydata(), p[1, 0])
    ax = jf.plots.probability(grid.isel(field=1))
    assert_array_equal(ax.collections[0].get_array(), p[1].T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("inhibition strength δ (1/s)", "threshold z*")
    panels = jf.plots.probability(grid)
    assert_array_equal(panels[0].collections[0].get_array(), p[0].T)
    # This would fail if the field's name were read as mathematics.
    panels[0].figure.canvas.draw()


def test_each_kind_of_field_is_drawn():
    ring, sheet, network = jf.Field.ring("A"), jf.Field.torus("B", shape=(8, 9)), jf.Field.random(20)
    assert jf.plots.spectrum(ring).lines[-1].get_ydata().max() == ring.growth_rate
    assert jf.plots.spectrum(network).lines[-1].get_ydata().max() == network.growth_rate
    assert jf.plots.spectrum(sheet).collections[0].get_array().max() == sheet.growth_rate
    assert jf.plots.kernel(ring).lines[-1].get_xydata()[53].tolist() == [3, ring.matrix[0, 3]]
    assert jf.plots.kernel(sheet).collections[0].get_array()[4, 4] == 0
    assert_array_equal(jf.plots.kernel(network).collections[0].get_array(), network.matrix)


@pytest.mark.slow
def test_a_sheets_snapshot_and_film(tmp_path):
    run = jf.simulate(**RUN | {"field": jf.Field.torus("B", shape=(8, 9))}, trajectories=1, records=3)
    image = jf.plots.snapshot(run, "amplitude", time=0.017).images[0]
    assert_array_equal(image.get_array(), run["amplitude"][0, 1].values.reshape(8, 9))
    assert len(jf.plots.run(run).axes) == 5
    jf.plots.animation(run).save(tmp_path / "sheet.gif", writer="pillow")
    with Image.open(tmp_path / "sheet.gif") as film:
        assert film.n_frames == 4


def test_a_rings_film_shows_each_site_of_its_member(run, tmp_path):
    film = jf.plots.animation(run.isel(time=[0, 40]), "amplitude", member=1)
    film.save(tmp_path / "ring.gif", writer="pillow")
    with Image.open(tmp_path / "ring.gif") as saved:
        assert saved.n_frames == 2
    ax = plt.gcf().axes[0]
    assert_array_equal(ax.collections[0].get_array(), run["amplitude"][1, 40])
    assert ax.collections[0].get_paths()[25].contains_point((0.8, 0))
    assert "member 1" in " ".join(ax.get_title().split())


def test_a_figure_of_one_member_names_it(run):
    assert jf.plots.run(run, member=1).axes[0].get_title().endswith(", member 1")
    assert "member" not in jf.plots.bands(run).get_title()
    again = jf.replay(run, member=5)
    for ax in (jf.plots.run(again).axes[0], jf.plots.entropy(again), jf.plots.bands(again)):
        assert ax.get_title().endswith("replay of member 5")


def test_wavenumbers_are_drawn_as_shares_and_never_as_their_mean():
    grid = jf.sweep(**SWEEP)
    assert np.isin(grid["final_wavenumber"], range(51)).all()
    # Three members in eight have 2 cycles and the others 4, except in one cell, where all have 4.
    grid["final_wavenumber"][:] = np.where(np.arange(8) < 3, 2, 4)
    grid["final_wavenumber"][1, 1] = 4
    ax = jf.plots.probability(grid.isel(delta=1), "final_wavenumber")
    drawn = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert drawn == {"wavenumber 2": [3 / 8, 0], "wavenumber 4": [5 / 8, 1]}
    exact = stats.binomtest(3, 8).proportion_ci()
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:2, 1], [exact.high, exact.low])

    ax = jf.plots.probability(grid, "final_wavenumber")
    bars, key = ax.collections[0], [label.get_text() for label in ax.figure.axes[1].get_yticklabels()]
    widths = np.array([path.get_extents().width for path in bars.get_paths()])
    assert [key[index] for index in bars.get_array()] == list("2224444")
    assert_allclose(widths / widths.max(), [3 / 8] * 3 + [5 / 8] * 3 + [1])
    assert bars.get_paths()[-1].contains_point((140, 5))


def test_the_wrong_result_is_refused(run, grid):
    for draw, words in [
        (lambda: jf.plots.probability(run), "needs a sweep"),
        (lambda: jf.plots.run(grid), "needs a run"),
        (lambda: jf.plots.phase(run, 5), "kept no trajectory"),
        (lambda: jf.plots.snapshot(run), "torus"),
    ]:
        with pytest.raises(jf.InputError, match=words):
            draw()


def test_an_axis_of_long_names_is_drawn_without_overprinting():
    grid = jf.sweep(**SWEEP)
    names = [f"a condition with a long name, number {number}" for number in range(6)]
    several = xr.concat([grid] * 6, xr.DataArray(names, dims="condition"))
    for shown in (several.isel(delta=0), several.isel(delta=0, threshold=0)):
        ax = jf.plots.probability(shown)
        ax.figure.draw_without_rendering()
        labels = ax.get_xticklabels()
        assert len({label.get_text() for label in labels}) == 6
        gap = np.diff(ax.transData.transform([(0, 0), (1, 0)])[:, 0])[0]
        assert gap * np.sin(np.radians(labels[0].get_rotation())) > labels[0].get_size() * ax.figure.dpi / 72


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.geomspace(0.1, 100, 19), ["0.1", "1", "10", "100"]),
        (np.geomspace(1, 100, 5), ["1", "3.16", "10", "31.6", "100"]),
    ],
)
def test_a_log_axis_names_each_value_or_if_crowded_its_powers_of_ten(values, expected):
    cell = jf.sweep(**SWEEP).isel(delta=0, threshold=0, drop=True)
    ax = jf.plots.probability(cell.expand_dims(threshold=values))
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_xticklabels()] == expected


def test_means_and_several_variables_are_drawn():
    grid = jf.sweep(**SWEEP)
    mesh = jf.plots.probability(grid, "late_order").collections[0]
    np.testing.assert_allclose(mesh.get_array(), grid["late_order"].mean("member").T, rtol=1e-6)
    ax = jf.plots.probability(grid.sel(delta=140), ["p_pattern", "p_bounded"])
    assert ax.get_legend_handles_labels()[1][:2] == ["P(pattern)", "P(bounded)"]


def test_a_boundary_over_a_map_of_other_settings_is_pointed_out():
    found, grid = jf.load(STORED / "boundary/boundary.nc"), jf.load(STORED / "plastic").sel(delta=140)
    with pytest.warns(
        UserWarning, match="other settings.*variable is p_bounded_pattern.*delta is 200.0, not 140.0"
    ):
        jf.plots.probability(grid, "p_pattern", boundary=found)
    with no_warning("other settings"):
        jf.plots.probability(grid.assign_coords(delta=200.0), boundary=found)
