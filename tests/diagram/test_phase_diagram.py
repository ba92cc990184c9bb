"""`phase_diagram` and `contour` through the public interface, on invented members and then on real ones."""

import io
import re
import warnings
from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri
from typer.testing import CliRunner

import jaxfield as jf
from jaxfield.cli.commands import app
from tests.diagram.conftest import SPREAD, critical_threshold, probability_of_a_pattern
from tests.helpers import contents

pytestmark = pytest.mark.filterwarnings("error::jaxfield.JaxfieldWarning")
OVER = {"delta": (120, 180), "threshold": (0.2, 3.2)}
GROWTH_RATE = 115.849545


def small(**changes):
    return jf.phase_diagram(**{"field": "A", "inhibition": jf.binary, "over": OVER, "members": 48} | changes)


def test_with_no_ranges_it_finds_the_transition_and_shows_what_happened(device):
    diagram = jf.phase_diagram("A", jf.binary, members=128)
    delta, threshold = diagram["delta"], diagram["threshold"]
    assert diagram["p_bounded_pattern"].dims == ("delta", "threshold")
    assert diagram["p_bounded_pattern"].shape == (129, 129)
    # The transition lies at thresholds from 0.67 to 1.26, and the survey reaches from 0.07 to 2,500.
    assert 60 < delta[0].item() < 90 and delta[-1].item() > 130
    assert 0.67 / 8 < threshold[0].item() < 0.67 / 2 and 1.26 * 2 < threshold[-1].item() < 1.26 * 8

    runaway_below = GROWTH_RATE - np.log(1e4) / 0.5
    truth = probability_of_a_pattern(delta, threshold) * ndtr((delta - runaway_below) * 0.5 / 0.3)
    error = (diagram["p_bounded_pattern"] - truth).where((truth > 0.02) & (truth < 0.98))
    assert np.sqrt((error**2).mean()) < 2 * 0.5 / np.sqrt(128)

    assert_allclose(diagram["share"].sum("outcome"), 1)
    for outcome, at in {"runaway": (85, 1.5), "noise": (130, 0.4), "pattern": (130, 1.5)}.items():
        assert diagram["share"].sel(outcome=outcome).sel(delta=at[0], threshold=at[1], method="nearest") == 1
    wavenumber = diagram["wavenumber"].sel(delta=130, threshold=[0.4, 1.5], method="nearest")
    assert_array_equal(wavenumber, [np.nan, 3])
    growing = delta[diagram["still_growing"].isel(threshold=100)]
    assert_allclose(growing[[0, -1]], [runaway_below, GROWTH_RATE], atol=3)
    assert not diagram["still_growing"].sel(delta=slice(GROWTH_RATE, None)).any()
    assert not diagram["region_change"].any()

    # A longer run moves the edge of the runaway region, which is no news, and nothing else.
    longer = diagram.sel(line_check="twice the duration")
    at_the_edge = longer["probe_delta"] < runaway_below + 1
    assert_array_equal(longer["line_moves"], at_the_edge)
    assert_allclose(longer["moved_delta"][at_the_edge], GROWTH_RATE - np.log(1e4), atol=0.5)
    assert not diagram["line_moves"].sel(line_check="half the step").any()
    assert set(jf.contour(diagram)["moved_by"].values) == {"twice the duration", "entropy cut-off 0.35"}

    steps = [task.size[0] * task.size[1] * task.time_grid.steps for task in device.tasks]
    assert diagram.attrs["member_runs"] == sum(steps) / 500
    assert len({task.shape for task in device.tasks}) == 1


def test_the_simulated_points_are_those_of_a_sweep_and_are_kept_apart(device):
    diagram = small()
    for members in (32, 48):
        points = diagram.isel(point=diagram["simulated_members"].values == members)
        columns = {name: points[f"simulated_{name}"].values for name in OVER}
        direct = jf.sweep("A", jf.binary, points=columns, members=members)
        for name in ("p_pattern", "p_pattern_low", "p_pattern_high"):
            assert_allclose(points[f"simulated_{name}"], direct[name])
    for name, variable in diagram.data_vars.items():
        assert name.startswith("simulated_") == ("point" in variable.dims and name != "point_is_used")
    assert diagram["p_pattern"].attrs["long_name"] == "interpolated P(pattern)"
    assert not diagram["point_is_used"].all()


@pytest.mark.slow
def test_a_stopped_diagram_resumes_and_takes_more_members_later(device, tmp_path):
    whole, work = small(), device.member_runs
    device.tasks, device.stops_after = [], 70
    with pytest.raises(KeyboardInterrupt):
        small(out=tmp_path)
    with pytest.raises(jf.InputError, match="unfinished"):
        jf.load(tmp_path)
    device.stops_after = np.inf
    xr.testing.assert_identical(small(out=tmp_path), whole)
    # The batches that were under way may be lost.
    assert device.member_runs < 1.2 * work
    xr.testing.assert_identical(jf.load(tmp_path), whole)
    header, first, *rows = (tmp_path / "table.csv").read_text("utf-8-sig").splitlines()
    assert dict(zip(header.split(","), first.split(","), strict=True))["interpolated"] == "True"
    assert len(rows) == 129**2 - 1

    earlier, device.tasks = set(device.members_computed()), []
    small(out=tmp_path)
    assert not device.tasks and not list(tmp_path.glob("result-*"))
    device.stops_after = 3
    with pytest.raises(KeyboardInterrupt):
        small(out=tmp_path, members=160)
    with pytest.warns(jf.StorageWarning, match="unfinished, so this is the one before"):
        xr.testing.assert_identical(jf.load(tmp_path), whole)
    device.stops_after = np.inf
    more = small(out=tmp_path, members=160)
    assert earlier.isdisjoint(device.members_computed()) and more["simulated_members"].max() == 160
    assert more.sizes["point"] != whole.sizes["point"] and not list(tmp_path.glob("result-*"))
    with pytest.raises(jf.InputError, match="seed is 0 there and 1 here"):
        small(out=tmp_path, seed=1)
    xr.testing.assert_identical(jf.load(tmp_path), more)


@pytest.mark.slow
def test_a_diagram_that_answers_another_question_is_kept(device, tmp_path):
    calls = [
        {"members": 3, "events": {"mine": lambda m: m.late_order > 0.5}},
        {"members": 2, "events": {"mine": lambda m: m.late_order > 0.5}},
        {"members": 2, "events": {"mine": lambda m: m.late_order > 0.7}},
    ]
    for copies, call in enumerate(calls):
        small(out=tmp_path, **call)
        assert len(list(tmp_path.glob("result-*.nc"))) == copies


def test_a_diagram_and_a_sweep_never_take_each_others_folder(device, tmp_path):
    def sweep(out):
        return jf.sweep("A", jf.binary, delta=140, threshold=[0.5, 1], members=4, out=out)

    sweep(tmp_path / "sweep")
    small(out=tmp_path / "diagram", members=4)
    before = contents(tmp_path)
    with pytest.raises(jf.InputError, match="folder of a sweep"):
        small(out=tmp_path / "sweep")
    with pytest.raises(jf.InputError, match="another out"):
        sweep(tmp_path / "diagram")
    assert contents(tmp_path) == before


def test_classify_maps_other_cutoffs_and_events_with_no_new_run(device):
    diagram = small(events={"ordered": lambda m: m.late_order > 0.5})
    device.tasks = []
    same = jf.classify(diagram, events={"four": "final_wavenumber == 4 and threshold > 1"})
    xr.testing.assert_allclose(same["p_bounded_pattern_low"], diagram["p_bounded_pattern_low"])
    xr.testing.assert_identical(same["line_shift"], diagram["line_shift"])
    assert_allclose(same["p_ordered"], diagram["p_ordered"], atol=1e-6)
    assert_array_equal(
        same["p_four"].sel(delta=[130, 175], threshold=[0.5, 2], method="nearest"), [[0, 0], [0, 1]]
    )
    with pytest.warns(jf.ResultWarning, match="ordered can't be judged again"):
        strict = jf.classify(diagram, entropy_cutoff=0.3)
    assert not device.tasks and "line_shift" not in strict and strict.attrs["entropy_cutoff"] == 0.3
    line = jf.contour(strict)
    expected = critical_threshold(line["delta"]) * np.exp(np.arctanh(1 / 3) / 2)
    # This is three standard errors of the median of 32 members.
    assert_allclose(line["threshold"], expected, rtol=3 * 1.25 * SPREAD / np.sqrt(32))


def test_any_parameters_and_any_event_can_be_mapped(device):
    def gate(amplitude, threshold, over, variable):
        return over * variable * (amplitude > threshold)

    events = {"weak": lambda m: (m.delta < 140) & m.bounded}
    over = {"strength": (6, 10), "bound": (-40, -5)}
    keywords = {"over": 1.0, "variable": 1.0, "over_": over, "variable_": "p_weak"}
    diagram = jf.phase_diagram("A", gate, threshold=2, events=events, members=8, **keywords)
    assert diagram["p_weak"].dims == ("strength", "bound") and diagram["over"] == 1
    rates = (GROWTH_RATE + 25 / 3) * diagram["strength"] / 8 - 25 / 3
    assert_allclose(diagram["delta"], rates - diagram["bound"], rtol=1e-4)
    line = jf.contour(diagram)
    assert_allclose((GROWTH_RATE + 25 / 3) * line["strength"] / 8 - 25 / 3 - line["bound"], 140, atol=0.3)
    assert len({task.shape for task in device.tasks}) == 1
    jf.plots.phase_diagram(diagram).draw_without_rendering()


def test_it_says_when_there_is_no_transition(device):
    with pytest.warns(jf.ResultWarning, match="no transition.*p_bounded_pattern is 1.00 throughout"):
        diagram = small(over=OVER | {"threshold": (3, 9)})
    with pytest.warns(jf.ResultWarning, match="never crosses 0.5"):
        assert jf.contour(diagram).sizes["vertex"] == 0
    jf.plots.phase_diagram(diagram).draw_without_rendering()


def test_a_line_that_is_a_transient_is_warned_of(device):
    # The line sweeps over part of a region. A mark here would lose to the module's.
    warnings.filterwarnings("ignore", ".*within the regions")
    device.drift = 1.5
    with pytest.warns(jf.ResultWarning, match="moves by over 10 % .* with twice the duration\\."):
        longer = small().sel(line_check="twice the duration")
    expected = 1.5 * critical_threshold(longer["moved_delta"])
    assert_allclose(longer["moved_threshold"], expected, rtol=3 * 1.25 * SPREAD / np.sqrt(24))


def test_a_region_that_is_a_transient_is_warned_of_though_its_line_stays(device):
    device.fades_above = 1.6
    with pytest.warns(jf.ResultWarning, match="within the regions.* by as much as -0.50 .*transient"):
        diagram = small()
    assert not diagram["line_moves"].sel(line_check="twice the duration").any()
    fades = diagram["simulated_threshold"].sel(point=diagram["region_probe"]).values > 1.6
    assert_array_equal(diagram["region_change"], np.where(fades, -0.5, 0))
    assert_array_equal(diagram["region_overturns"], fades)
    assert "P changes with the duration" in legend_of(jf.plots.phase_diagram(diagram))


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_cutoff_that_the_event_does_not_use_is_not_reported_as_harmless(device):
    diagram = small(events={"mine": "late_entropy < 0.4 and bounded"}, variable="p_mine", members=8)
    assert (
        diagram["line_shift"].sel(line_check=["entropy cut-off 0.35", "entropy cut-off 0.45"]).isnull().all()
    )
    assert (diagram["line_shift"].sel(line_check="ceiling 100000") == 0).all()


@pytest.mark.slow
def test_a_rearranged_diagram_gives_the_same_answers_and_a_part_of_one_is_refused(device, tmp_path):
    diagram = small(members=8)
    strict, line = jf.classify(diagram, entropy_cutoff=0.3)["p_pattern"], jf.contour(diagram)
    for same in (diagram.transpose(), diagram.isel(threshold=slice(None, None, -1))):
        again = jf.classify(same, entropy_cutoff=0.3)["p_pattern"].transpose(*strict.dims)
        assert np.abs(again - strict).mean() < 1e-3
        assert sorted(jf.contour(same)["moved_by"].values) == sorted(line["moved_by"].values)
        jf.plots.phase_diagram(same)
    parts = [
        diagram.isel(delta=3),
        diagram.isel(delta=slice(20, 60)),
        diagram.isel(point=3),
        diagram[["p_pattern"]],
    ]
    for part in parts:
        for use in (jf.classify, jf.plots.phase_diagram):
            with pytest.raises(jf.InputError, match="whole diagram"):
                use(part)
    with pytest.raises(jf.InputError, match="whole diagram"):
        jf.classify(diagram.isel(point=slice(5, None)))
    with pytest.raises(jf.InputError, match="whole diagram"):
        jf.plots.phase_diagram(diagram.sel(outcome="noise"))
    with pytest.raises(jf.InputError, match=r"drawn by plots\.phase_diagram"):
        jf.plots.probability(diagram)


def test_replaying_an_interpolated_place_names_the_nearest_simulated_point(device):
    diagram = small(members=2)
    place = {"delta": 179.6, "threshold": 3.1}
    corner = (diagram["simulated_delta"] == 180) & (diagram["simulated_threshold"] == 3.2)
    words = f"interpolated.* delta=180, threshold=3.2. Give point={corner.values.argmax()}\\."
    with pytest.raises(jf.InputError, match=words):
        jf.replay(diagram, member=0, **place)
    with pytest.raises(jf.InputError, match=words):
        jf.replay(diagram.sel(place, method="nearest"), member=0)


def test_synchrony_is_set_apart_from_patterns(device):
    device.synchronous_above = 1.5
    with pytest.warns(jf.ResultWarning, match="are synchronised"):
        diagram = small()
    corner = diagram.isel(delta=-1, threshold=-1)
    assert_allclose(
        corner["share"].sel(outcome=["noise", "pattern", "synchrony", "runaway"]), [0, 0.75, 0.25, 0]
    )
    assert corner["p_bounded_pattern"] == 1 and corner["wavenumber"] == 4
    figure = jf.plots.phase_diagram(diagram)
    assert {"pattern and synchrony, mixed", "change of wavenumber k"} <= set(legend_of(figure))
    assert "noise and pattern, mixed" not in legend_of(figure)
    # The wavenumber changes at δ = 160, which only the scouts at 157.5 and 165 show.
    border = figure.axes[1].collections[-1].get_paths()[0].vertices[:, 0]
    assert border.min() > 157.5 and border.max() < 165


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"over": None, "inhibition": "static"}, "has no threshold"),
        ({"over": None, "delta": 140}, "delta can't have a value"),
        ({"over": {"delta": (1, 2)}}, "two parameters"),
        ({"over": OVER | {"delta": (1, 2, 3)}}, "its two ends"),
        ({"over": OVER | {"delta": (140, 140)}}, "too narrow"),
        ({"over": OVER | {"delta": (-5, 140)}}, "delta must be"),
        ({"over": {"d2": None, "threshold": None}, "delta": 140}, "Give that of d2"),
        ({"over": {"duration": (1, 2), "threshold": None}, "delta": 140}, "duration can't differ"),
        ({"over": {"sites": (32, 160), "threshold": (1, 2)}, "delta": 140}, "whole number"),
        ({"threshold": 1}, "Give it once"),
        ({"d2": [10, 12]}, "d2 has several values"),
        ({"variable": "p_patern"}, "p_pattern"),
        ({"members": 1}, "members"),
    ],
)
def test_bad_input_is_refused_before_any_computing(device, changes, words):
    with pytest.raises(jf.InputError, match=words):
        small(**changes)
    assert not device.tasks


def test_a_sweeps_contour_has_a_band_that_reaches_the_cells_that_are_sure(device):
    thresholds = np.geomspace(0.5, 1.4, 12)
    grid = jf.sweep("A", jf.binary, delta=[180, 120, 150], threshold=thresholds, members=256)
    device.tasks = []
    line = jf.contour(grid, variable="p_pattern", level=0.3)
    line = line.isel(vertex=np.isin(line["delta"], grid["delta"]))
    truth = critical_threshold(line["delta"]) * np.exp(SPREAD * ndtri(0.3))
    assert line.sizes["vertex"] == 3 and not device.tasks
    assert_allclose(line["threshold"], truth, rtol=0.02)
    assert ((line["threshold_low"] < truth) & (truth < line["threshold_high"])).all()
    for end in ("threshold_low", "threshold_high"):
        assert np.isclose(line[end].values[:, None], thresholds).any(axis=1).all()
    ax = jf.plots.probability(grid, "p_pattern", contour=0.3)
    assert {"P(pattern) = 0.3", "95 % band"} <= set(ax.get_legend_handles_labels()[1])
    with pytest.raises(jf.InputError, match="grid of two parameters"):
        jf.contour(grid.sel(delta=150))


def test_the_figure_names_its_settings_in_real_text_that_neither_overlaps_nor_is_clipped(device):
    figure = jf.plots.phase_diagram(small(over=OVER | {"delta": (70, 180)}))
    svg, pdf = io.StringIO(), io.BytesIO()
    figure.savefig(svg, format="svg")
    figure.savefig(pdf, format="pdf")
    for words in (
        "cartesian scheme",
        "0.5 s",
        "cut-off = 0.4",
        "λ* = 115.8",
        "still growing",
        "95 % band",
        "k = 3",
    ):
        assert words in svg.getvalue()
    assert b"Type3" not in pdf.getvalue()
    figure.draw_without_rendering()
    boxes = [each.get_tightbbox() for each in (*figure.axes, *figure.legends, *figure.texts)]
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.get_position().width > 0.38 for ax in figure.axes)


@pytest.mark.slow
def test_the_commands(device, tmp_path, monkeypatch):
    def command(line):
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == 0, (result.output, result.exception)
        return result.output

    monkeypatch.chdir(tmp_path)
    model = "--coupler A --inhibition binary --members 8"
    printed = command(f"diagram {model} --threshold 0.2:3.2 --out a")
    assert re.search(r"threshold +0.2 to 3.2, on a log scale", printed) and "twice the duration" in printed
    assert (tmp_path / "a" / "diagram.png").exists()
    refused = CliRunner().invoke(app, f"diagram {model} --seed 1 --out a --dry-run".split())
    assert refused.exit_code == 2 and "seed" in refused.output
    assert "cut-off = 0.3" in command("classify a --entropy-cutoff 0.3 --out strict.nc")
    assert "diagram-p_pattern.png" in command("plot a --variable p_pattern")
    assert re.search(
        r"strength +7 to 9\nthreshold", command(f"diagram {model} --delta 160 --over strength=7:9")
    )
    command(f"sweep {model} --delta 120:180:3 --threshold 0.5:1.4:4 --out grid")
    assert "map-contour=0.5.png" in command("plot grid --contour 0.5")
    jf.save(jf.contour("grid"), "line.nc")
    assert "line.png" in command("plot line.nc")


@pytest.mark.slow
@pytest.mark.optimised
def test_real_intervals_cover_direct_sweeps_with_other_seeds_and_a_point_replays():
    model = {"field": "A", "inhibition": jf.binary, "duration": 0.1}
    over = {"delta": (130, 180), "threshold": (0.4, 2)}
    generator, misses = np.random.default_rng(0), []
    for seed in (1, 2, 3):
        diagram = jf.phase_diagram(**model, over=over, members=64, seed=seed)
        nodes = np.argwhere(np.abs(diagram["p_pattern"].values - 0.5) < 0.48)
        indices = generator.choice(nodes, 8, replace=False).T
        at = diagram.isel({name: xr.Variable("node", each) for name, each in zip(over, indices, strict=True)})
        direct = jf.sweep(
            **model, points={name: at[name].values for name in over}, members=1024, seed=100 + seed
        )
        truth = direct["p_pattern"].values
        misses.append((truth < at["p_pattern_low"].values) | (truth > at["p_pattern_high"].values))
    # At worst a diagram's nodes are all missed together. Two such in three have a chance of 0.7 %.
    assert np.mean(misses) <= 1 / 3
    point = int(np.abs(diagram["simulated_p_pattern"] - 0.5).argmin("point"))
    run = jf.replay(diagram, point=point, member=5)
    assert run.attrs["matched"] and run["delta"] == diagram["simulated_delta"][point]


def test_a_users_parameters_keep_their_names(device, tmp_path):
    def gate(amplitude, threshold, share, shift):
        return share * jf.binary(amplitude, threshold + shift)

    diagram = small(inhibition=gate, share=0.5, shift=0.1, members=8)
    assert (diagram["share"], diagram["shift"]) == (0.5, 0.1)
    assert_allclose(diagram["share_"].sum("outcome"), 1)
    jf.plots.phase_diagram(diagram)
    jf.save(diagram.sel(outcome="pattern").isel(delta=0), tmp_path / "one.csv")
    assert "share_pattern" in (tmp_path / "one.csv").read_text("utf-8").split()[0]


def test_the_band_of_a_thinned_diagram_holds_the_true_line(device):
    line = jf.contour(small().isel(delta=slice(None, None, 16), threshold=slice(None, None, 16)))
    truth = critical_threshold(line["delta"])
    assert ((line["threshold_low"] <= truth) & (truth <= line["threshold_high"])).all()


def test_a_dry_run_writes_nothing_and_its_range_holds_the_work(device, tmp_path):
    line = ["diagram", "--coupler", "A", "--inhibition", "binary", "--out", str(tmp_path / "a"), "--dry-run"]
    output = CliRunner().invoke(app, line).output
    least, most = map(int, re.search(r"member-runs +(\d+) to (\d+)", output.replace(",", "")).groups())
    assert not list(tmp_path.iterdir())
    assert least <= jf.phase_diagram("A", jf.binary).attrs["member_runs"] <= most
