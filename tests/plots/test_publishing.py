"""Figures as a journal needs them, from stored results, so that nothing is simulated."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages

import jaxfield as jf
from tests.compatibility.release_0_2 import STORED
from tests.helpers import DATA


def stored(name):
    return jf.load(STORED / name)


def saved(figure, form):
    content = io.BytesIO()
    figure.savefig(content, format=form)
    return content.getvalue()


def tail_with_an_axis():
    tail = stored("tail/result.nc").drop_vars("delta")
    return xr.concat([tail, tail], xr.DataArray([100.0, 110.0], dims="delta"), data_vars="all")


def crowded_map():
    """A sweep whose map has λ*, cells that are still growing and uncertain ones, and a boundary for it."""
    sweep = stored("users-gate/result.nc").assign_coords(delta=[100.0, 140.0])
    sweep["still_growing"][0] = True
    edge = stored("boundary/boundary.nc").drop_vars("delta")
    edge = edge.assign(boundary=2.8, boundary_low=2.5, boundary_high=3.3)
    return sweep, xr.concat([edge, edge], sweep["delta"], data_vars="all")


OF_OUTCOMES = {
    "map": lambda: jf.plots.probability(stored("users-gate")),
    "panels": lambda: jf.plots.probability(stored("users-gate"), ["p_pattern", "p_bounded"])[0],
    "comparison": lambda: jf.plots.probability(stored("comparison.nc")),
    "boundary": lambda: jf.plots.boundary(stored("boundary/boundary.nc")),
    "survival": lambda: jf.plots.survival(stored("survival.nc")),
    "tail": lambda: jf.plots.tail(tail_with_an_axis()),
}
OTHERS = {
    "run": lambda: jf.plots.run(stored("remembering-run.nc")),
    "calibration": lambda: jf.plots.calibration(jf.load(DATA / "calibration-format-1.nc")),
    "kernel": lambda: jf.plots.kernel("A"),
}


@pytest.mark.parametrize("name", OF_OUTCOMES | OTHERS)
def test_an_svg_has_real_text_which_names_the_cut_off_and_ceiling(name):
    text = saved((OF_OUTCOMES | OTHERS)[name]().figure, "svg").decode()
    assert "</text>" in text
    if name in OF_OUTCOMES:
        assert "cut-off = 0.4" in text
        assert f"ceiling = {0.85 if name == 'tail' else 10000}<" in text


def test_a_pdf_has_truetype_fonts_and_the_users_settings_stay():
    before = dict(plt.rcParams)
    content = saved(pickle.loads(pickle.dumps(jf.plots.kernel("A").figure)), "pdf")
    assert b"/FontFile2" in content
    assert b"/Type3" not in content
    assert dict(plt.rcParams) == before


def test_a_page_of_a_users_pdf_is_encoded_for_the_fonts_that_the_file_embeds():
    content = io.BytesIO()
    with plt.rc_context({"pdf.compression": 0}), PdfPages(content) as pages:
        pages.savefig(jf.plots.kernel("A").figure)
    # Type 3 fonts have one byte for each character, and TrueType fonts two.
    assert b"/Type3" in content.getvalue()
    assert b"\x00s\x00i" not in content.getvalue()


@pytest.mark.filterwarnings("ignore:.*other settings")
def test_a_sweep_under_a_tail_gives_the_probability_that_its_event_does_not_happen():
    sweep = stored("users-gate").sel(threshold=5)
    sweep["p_bounded"][:] = [0.25, 0.5]
    assert jf.plots.tail(tail_with_an_axis(), sweep).lines[1].get_ydata().tolist() == [0.75, 0.5]


@pytest.mark.filterwarnings("ignore:.*other settings")
@pytest.mark.parametrize("size", [None, (3.5, 4.5)])
def test_a_crowded_legend_neither_shrinks_the_map_nor_is_clipped(size):
    def draw(sweep, **options):
        ax = None if size is None else plt.subplots(figsize=size, layout="constrained")[1]
        ax = jf.plots.probability(sweep, ax=ax, **options)
        ax.figure.draw_without_rendering()
        return ax

    sweep, edge = crowded_map()
    plain, crowded = draw(stored("users-gate")), draw(sweep, boundary=edge)
    assert len(crowded.get_legend().get_texts()) == 4
    assert crowded.bbox.width > 0.95 * plain.bbox.width
    assert size or crowded.bbox.height > 0.95 * plain.bbox.height
    legend = crowded.get_legend().get_window_extent()
    assert np.all(legend.min >= 0)
    assert legend.x1 <= crowded.figure.bbox.x1
    assert legend.y1 <= crowded.xaxis.label.get_window_extent().y0
