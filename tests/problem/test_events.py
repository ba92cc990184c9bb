"""Users' measures and events."""

import csv

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfield as jf
from jaxfield.problem.conditions import Condition, Truth
from jaxfield.problem.config import Config
from jaxfield.problem.events import EventSet, Vocabulary
from tests.helpers import RUN, SWEEP, without

MEASURES = {"peak": lambda state: state.amplitude.max(), "spent": lambda state: state.inhibition.mean()}
EVENTS = {"three": lambda m: m["final_wavenumber"] == 3, "tall": "final_peak > 2 and bounded"}
ASKED = SWEEP | {"measures": MEASURES, "events": EVENTS}


@pytest.fixture(scope="module")
def grid():
    return jf.sweep(**ASKED)


def test_a_measure_is_its_function_of_the_trajectory(grid):
    run = jf.simulate(**RUN | {"delta": 140}, measures=MEASURES, trajectories=8)
    peak = run["amplitude"].max("site").values
    assert_allclose(run["peak"], peak, rtol=1e-6)
    assert_allclose(run["spent"], run["inhibition_spent"], rtol=1e-6)
    cell = grid.sel(delta=140, threshold=5)
    assert_allclose(cell["late_peak"], peak[:, 80:].mean(-1), rtol=1e-3)
    assert_allclose(cell["final_peak"], peak[:, -1], rtol=1e-3)


def test_an_event_has_its_count_and_its_exact_interval(grid):
    for name, flags in (("three", grid["final_wavenumber"] == 3), ("tall", grid["final_peak"] > 2)):
        successes = flags.sum("member").values.ravel()
        assert 0 < successes.sum() < 32
        assert_array_equal(grid[f"is_{name}"], flags)
        assert_array_equal(grid[f"p_{name}"].values.ravel(), successes / 8)
        intervals = np.array([stats.binomtest(count, 8).proportion_ci() for count in successes])
        assert_allclose(grid[f"p_{name}_low"].values.ravel(), intervals[:, 0], atol=1e-9)
        assert_allclose(grid[f"p_{name}_high"].values.ravel(), intervals[:, 1], atol=1e-9)


def test_classify_adds_events_with_no_new_run(grid, computed):
    again = jf.classify(grid, events={"both": "three and tall", "over": "final_peak > threshold"})
    assert_array_equal(again["is_both"], grid["is_three"] & grid["is_tall"])
    assert_array_equal(again["is_over"], grid["final_peak"] > grid["threshold"])
    xr.testing.assert_identical(again["p_three"], grid["p_three"])
    assert not computed


def test_new_cut_offs_never_leave_stale_flags(grid):
    with pytest.warns(UserWarning, match="events three can't be judged again"):
        again = jf.classify(grid, ceiling=1e-3)
    assert "p_three" not in again
    assert (again["p_tall"] == 0).all()


def test_they_are_stored_resumed_and_tabled(tmp_path, grid, computed):
    jf.sweep(**ASKED, out=tmp_path)
    computed.clear()
    xr.testing.assert_identical(jf.load(tmp_path), grid)
    xr.testing.assert_identical(jf.sweep(**ASKED, out=tmp_path), grid)
    assert not computed
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))
    assert_allclose([float(row["p_three_high"]) for row in rows], grid["p_three_high"].values.ravel())
    (tmp_path / "result.nc").unlink()
    with pytest.warns(UserWarning, match="events three are left out"):
        xr.testing.assert_identical(jf.load(tmp_path)["p_tall"], grid["p_tall"])


@pytest.mark.slow
def test_early_stopping_and_the_boundary_follow_an_event(grid):
    event = {"even": f"late_order > {float(grid['late_order'].sel(threshold=5).median())}"}
    result = jf.sweep(**SWEEP | {"members": 400}, events=event, ci_width=0.25)
    assert (result["p_even_high"] - result["p_even_low"] <= 0.25).all()
    assert (result["members"].sel(threshold=5) > 48).all()
    search = {
        "search": {"threshold": (1, 9)},
        "resolution": 1,
        "members": 32,
        "delta": 200,
        "start_amplitude": 20,
    }
    held = {"held": "final_median_amplitude > 3"}
    found = jf.boundary(
        **without(RUN, "threshold") | search | {"duration": 0.1}, events=held, variable="p_held"
    )
    assert 3 <= found["boundary_low"] < found["boundary_high"] <= 7
    assert "P(held) = 0.5" in jf.plots.boundary(found).get_legend_handles_labels()[1][-1]


def test_escaped_members_and_nan_stay_in_the_denominator():
    events = {"up": "late_slope > 0", "not_up": "not late_slope > 0", "soon": "escape_time < 0.04"}
    with pytest.warns(UserWarning, match="For 16 members the event '.*up' depends on a value that is NaN"):
        grid = jf.sweep(**SWEEP | {"delta": [0, 140]}, start_amplitude=1e15, ceiling=1e17, events=events)
    escaped, held = grid.sel(delta=0, threshold=5), grid.sel(delta=140, threshold=5)
    assert (escaped["members"], escaped["p_up"], escaped["p_not_up"], escaped["p_soon"]) == (8, 0, 0, 1)
    assert (held["p_up"] + held["p_not_up"], held["p_soon"]) == (1, 0)


CONDITIONS = st.recursive(
    st.sampled_from(["f", "x < 1", "x >= y", "-1 < y <= 2", "x == 2", "y != -1.0"]),
    lambda parts: st.one_of(
        parts.map("not {}".format),
        st.tuples(parts, st.sampled_from(["and", "or"]), parts).map(
            lambda three: "({} {} {})".format(*three)
        ),
    ),
)


@given(CONDITIONS, st.integers(-2, 3), st.integers(-2, 3), st.booleans())
def test_text_means_what_python_would_make_of_it(text, x, y, f):
    condition = Condition.parse("It", text, ["x", "y"], ["f"])
    truth = condition.truth({"x": np.array(x), "y": np.array(y)}, {"f": Truth(np.array(f), np.array(not f))})
    assert truth.holds == eval(text, {"x": x, "y": y, "f": f}) != truth.fails


# Halves are exact in binary, so Python's own answer is the right one.
SUMS = st.recursive(
    st.sampled_from(["x", "y", "2", "-1.5"]),
    lambda parts: st.one_of(
        st.tuples(st.sampled_from(["abs({})", "-{}", "{} / 2", "({}) ** 2"]), parts).map(
            lambda two: two[0].format(two[1])
        ),
        st.tuples(parts, st.sampled_from("+-*"), parts).map(lambda three: "({} {} {})".format(*three)),
    ),
    max_leaves=4,
)


@given(SUMS, st.sampled_from(["< {}", "== {}", "in (1, {}, 3)", "not in [{}]", "in {{0, {}}}"]), SUMS)
def test_arithmetic_and_lists_mean_what_python_would_make_of_them(left, test, right):
    text = f"{left} {test.format(right)}"
    x, y = np.indices((5, 5)).reshape(2, -1) - 2
    truth = Condition.parse("It", text, ["x", "y"], []).truth({"x": x, "y": y}, {})
    expected = [eval(text, {"x": one, "y": other}) for one, other in zip(x.tolist(), y.tolist(), strict=True)]
    assert_array_equal(np.broadcast_to(truth.holds, 25), expected)
    assert_array_equal(truth.fails, ~truth.holds)


def verdicts(text, **numbers):
    """For each member, whether the event holds (T), fails (F) or is undecided (?)."""
    variables = [name for name in numbers if name != "threshold"]
    given = {"escape_time": np.nan, "late_entropy": 0.1, "final_median_amplitude": 1} | numbers
    values = {name: np.float32(each) if name != "threshold" else each for name, each in given.items()}
    vocabulary = Vocabulary.of(Config(), {*variables, *given} - {"threshold"}, given.keys() & {"threshold"})
    present = np.ones(np.broadcast(*values.values()).shape or 1, bool)
    holds, fails = EventSet.parse({"it": text}, vocabulary).truths(values, present)["it"]
    return "".join(np.where(holds, "T", np.where(fails, "F", "?")))


def test_arithmetic_on_times_and_parameters_allows_for_rounding_and_for_never():
    times = {"formed_at": [0.102, 0.104, 0.1, np.nan], "lost_at": [0.122, 0.122, np.nan, np.nan]}
    assert verdicts("lost_at - formed_at >= 0.02", **times) == "TFT?"
    assert verdicts("formed_at < 1 and abs(formed_at - lost_at) <= 0.02", **times) == "TTFF"
    assert verdicts("formed_at * threshold in {5.1, 5}", threshold=50, **times) == "TFTF"
    assert verdicts("formed_at not in {0.102, 0.1}", **times) == "FTFT"
    assert verdicts("3 * threshold == 0.3", threshold=0.1) == "T"


def test_undefined_arithmetic_is_undecided_and_large_powers_are_not():
    slopes = [np.nan, 0, 1]
    assert verdicts("not late_slope * threshold > 1", late_slope=slopes, threshold=2) == "?TF"
    assert verdicts("late_slope / late_slope not in (2, 3, 4)", late_slope=slopes) == "??T"
    assert verdicts("(late_slope - 1) ** 0.5 < 9 ** 9 ** 9", late_slope=slopes) == "??T"
    assert verdicts("final_median_amplitude ** 3 < 1e46", final_median_amplitude=[1e15, 1e16]) == "TF"


def test_arithmetic_is_stored_with_a_folder_and_judged_again(tmp_path, computed):
    events = {
        "high": "final_median_amplitude > 1.5 * threshold",
        "near": "abs(final_wavenumber - 3) in (0, 1)",
    }
    made = jf.sweep(**SWEEP, events=events, out=tmp_path)
    computed.clear()
    (tmp_path / "result.nc").unlink()
    stored = jf.classify(jf.load(tmp_path), ceiling=50, events={"one": "is_high + is_near == 1"})
    high, near = (
        made["final_median_amplitude"] > 1.5 * made["threshold"],
        made["final_wavenumber"].isin([2, 3, 4]),
    )
    assert 0 < (high & near).sum() < (high | near).sum()
    for name, flags in {"high": high, "near": near, "one": high ^ near}.items():
        assert_array_equal(stored[f"is_{name}"], flags)
    assert not computed


@given(st.text("xf<=>()andort -1.\"'_[]\0é*/,i", max_size=12))
def test_any_text_is_parsed_or_pointed_at(text):
    try:
        condition = Condition.parse("It", text, ["x"], ["f"])
    except jf.InputError as error:
        assert "^" in str(error) or not text.strip()
    else:
        assert condition.truth({"x": 1.0}, {"f": Truth(np.True_, np.False_)}).holds in (True, False)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"measures": {"all": lambda state: state.amplitude}}, r"one real number, got float32\[100\]"),
        ({"measures": {"peak": lambda state: max(state.amplitude)}}, "measure 'peak' can't be traced"),
        ({"measures": {"peak": lambda state: state.amplitudes.max()}}, "Did you mean 'amplitude'"),
        ({"measures": {"z": lambda state: jnp.exp(1j * state.phase).mean()}}, "one real number"),
        ({"measures": {"entropy": MEASURES["peak"]}}, "has that name already"),
        ({"measures": {"slope": MEASURES["peak"]}}, "'late_slope' to the result"),
        ({"measures": {"my peak": MEASURES["peak"]}}, "must be a word"),
        ({"measures": [MEASURES["peak"]]}, "dict of functions"),
        ({"events": {"a": "bounded and late_ordr > 1"}}, "Did you mean 'late_order'.*\n.*\n {16}\\^{9}$"),
        ({"events": {"a": "synchrony > 0.8"}}, "Did you mean 'late_synchrony'"),
        ({"events": {"a": "final_wavenumber = 3"}}, "Write == to compare"),
        ({"events": {"a": "late_order"}}, "as a flag"),
        ({"events": {"a": "open('made', 'w')"}}, "not allowed"),
        ({"events": {"a": "abs(open('made', 'w')) > 1"}}, "neither a name nor a number"),
        ({"events": {"a": "late_order ^ 2 > 0.5"}}, r"Write \*\* for a power"),
        ({"events": {"a": "2 * late_order"}}, "where true or false is needed"),
        ({"events": {"a": "2 * bounded > 1"}}, "the flag bounded"),
        ({"events": {"a": "final_wavenumber in range(3)"}}, "needs a list of values"),
        ({"events": {"a": "late_order in [0.2, 0.5]"}}, "Write 0.2 <= late_order <= 0.5 for the range"),
        ({"events": {"a": "1" + " + 1" * 60 + " > 1"}}, "nested over 50 deep"),
        ({"events": {"a": "formed_at < 1"}}, "unknown name 'formed_at'"),
        ({"events": {"pattern": "bounded"}}, "already in use"),
        ({"events": {"a": "bounded", "a_low": "bounded"}}, "'p_a_low' to the result"),
        ({"events": {"a": lambda m: m["late_ordr"] > 1}}, "Did you mean 'late_order'"),
        ({"events": {"a": lambda m: m["late_order"]}}, "true or false for each member"),
        (
            {"events": {"a": lambda m: m["late_order"] > m["late_order"].mean()}},
            "judges a member by the others",
        ),
        ({"events": "bounded"}, "events must be a dict"),
        ({"dwell": 1}, "below the duration"),
    ],
)
def test_bad_measures_and_events_are_refused_before_any_computing(change, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(**SWEEP | change)
    assert not computed


@pytest.mark.slow
def test_rare_reads_arithmetic_on_its_cells_parameters():
    model = without(RUN, "members") | {"duration": 0.01}
    events = {"high": "6 * final_median_amplitude > threshold"}
    tail = jf.rare(**model, events=events, variable="p_high", score="final_median_amplitude", members=64)
    amplitudes = jf.sweep(**model, members=1024)["final_median_amplitude"]
    assert 0.1 < tail["p_high_low"] < (amplitudes > 5 / 6).mean() < tail["p_high_high"] < 0.9
