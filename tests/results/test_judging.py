"""Text and function events judge stored members alike, and what is concluded from them is true."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfield as jf
from tests.compatibility.release_0_2 import STORED
from tests.helpers import RUN, SWEEP, no_warning

NEVER = np.nan


def with_times(times, dtype):
    """A stored cell whose members formed their patterns at these times."""
    cell = jf.load(STORED / "early-stopping").isel(delta=0, threshold=0, member=slice(len(times)))
    return cell.assign(formed_at=("member", np.array(times, dtype)))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("text", "function", "expected"),
    [
        ("formed_at > 0.05", lambda m: m["formed_at"] > 0.05, [0, 0, 1, 1]),
        ("formed_at > 0.05", lambda m: np.greater(m.formed_at.values, 0.05), [0, 0, 1, 1]),
        ("formed_at > 0.05", lambda m: m["formed_at"] - 0.01 > 0.04, [0, 0, 1, 1]),
        ("not formed_at > 0.05", lambda m: ~(m["formed_at"] > 0.05), [1, 1, 0, 0]),
        ("late_order < formed_at", lambda m: m["late_order"] < m["formed_at"], [0, 0, 0, 1]),
        ("formed_at <= 0.022", lambda m: m["formed_at"] <= 0.022, [1, 1, 0, 0]),
        ("formed_at < 0.022", lambda m: m["formed_at"] < 0.022, [1, 0, 0, 0]),
        ("formed_at == 0.022", lambda m: m["formed_at"] == 0.022, [0, 1, 0, 0]),
        ("formed_at > 0.05", lambda m: np.log10(m["formed_at"]) > -1.3, [0, 0, 1, 1]),
        ("formed_at > 0.05", lambda m: abs(m["formed_at"].to_numpy()) > 0.05, [0, 0, 1, 1]),
        ("formed_at <= 0.022", lambda m: 1000 * m["formed_at"] <= 22, [1, 1, 0, 0]),
        ("formed_at == 0.051", lambda m: m["formed_at"] - 0.05 == 0.001, [0, 0, 1, 0]),
        ("formed_at == 0.022", lambda m: m["formed_at"].isin([0.022, 0.5]), [0, 1, 0, 0]),
        ("formed_at < 1e9", lambda m: m["formed_at"] - m["formed_at"] <= 0, [1, 1, 1, 0]),
        ("formed_at < 1e9", lambda m: (1000 * m["formed_at"]).notnull(), [1, 1, 1, 0]),
        ("formed_at > 1e9", lambda m: np.isnan(m["formed_at"] - 0.01), [0, 0, 0, 1]),
        ("formed_at > 1e9", lambda m: np.isnan(m["formed_at"]), [0, 0, 0, 1]),
        ("formed_at > 1e9", lambda m: m["formed_at"].isnull(), [0, 0, 0, 1]),
        ("formed_at < 1e9", lambda m: m["formed_at"].fillna(-1) > 0, [1, 1, 1, 0]),
    ],
)
def test_times_are_compared_alike_by_text_and_by_functions(text, function, expected, dtype):
    cell = with_times([0.01, np.nextafter(0.022, 1), 0.051, NEVER], dtype).assign(
        late_order=lambda m: m.late_order * 0 + 1
    )
    with no_warning("NaN"):
        judged = jf.classify(cell, events={"text": text, "function": function})
    assert_array_equal(judged["is_text"], expected)
    assert_array_equal(judged["is_function"], expected)


def test_a_time_that_is_copied_to_a_plain_array_is_warned_of_and_the_advice_mends_it():
    cell = with_times([0.01, 0.06, NEVER], "float32")
    with pytest.warns(jf.ResultWarning, match="copies a time that never came"):
        jf.classify(cell, events={"slow": lambda m: np.asarray(m["formed_at"]) > 0.05})
    with no_warning("never came"):
        judged = jf.classify(cell, events={"slow": lambda m: np.asarray(m.formed_at.fillna(np.inf)) > 0.05})
    assert_array_equal(judged["is_slow"], [0, 1, 1])


def test_an_event_that_reads_stored_flags_follows_their_new_definition():
    judged = jf.classify(with_times([0.01, 0.06], "float32"), events={"a": "formed_at < 0.05"})
    judged = jf.classify(judged, events={"text": "is_a == 1", "function": lambda m: m["is_a"] == 1})
    with pytest.warns(jf.ResultWarning, match="events function can't be judged again"):
        again = jf.classify(judged, events={"a": "formed_at > 0.05"})
    assert_array_equal(again["is_text"], [0, 1])


def test_a_member_that_is_selected_twice_is_refused_by_compare():
    cell = with_times([0.01, 0.06], "float32")
    with pytest.raises(jf.InputError, match="more than once"):
        jf.compare(cell.isel(member=[0, 0, 1]), cell)


def test_a_parameter_equals_the_decimal_that_it_stands_for():
    cell = with_times([0.1], "float32").assign_coords(threshold=0.1 * 3)
    events = {
        "text": "threshold <= 0.3",
        "function": lambda m: m["threshold"] == 0.3,
        "both": "formed_at < threshold",
    }
    assert jf.classify(cell, events=events)[["p_text", "p_function", "p_both"]].to_array().all()


def test_a_function_is_dropped_when_an_event_that_it_reads_changes(tmp_path):
    events = {
        "quick": "formed_at < 0.02",
        "again": "quick and bounded",
        "reader": lambda m: m["again"],
        "follower": "not reader",
        "apart": lambda m: m["late_order"] > 0.5,
    }
    jf.save(jf.classify(with_times([0.01, 0.03], "float32"), events=events), tmp_path / "cell.nc")
    cell = jf.load(tmp_path / "cell.nc")
    with no_warning("left out"):
        assert "p_reader" in jf.classify(cell, events={"quick": events["quick"], "new": "pattern"})
    with pytest.warns(jf.ResultWarning, match="events reader, follower can't be judged again"):
        later = jf.classify(cell, events={"quick": "formed_at < 0.04"})
    assert ("p_reader" in later, "p_apart" in later, later["p_again"]) == (False, True, 1)


@pytest.mark.slow
@pytest.mark.optimised
def test_synchrony_that_passes_for_a_pattern_is_warned_of_and_the_advice_removes_it():
    model = {"field": "C", "inhibition": jf.saturation, "bound": -25, "threshold": 16, "members": 96}
    with pytest.warns(jf.ResultWarning, match="are synchronised.*'pattern and late_synchrony <= 0.8'"):
        brief = jf.sweep(**model)
    waves = {"wave": "pattern and late_synchrony <= 0.8"}
    with no_warning("synchronised"):
        brief, long = jf.classify(brief, events=waves), jf.sweep(**model, duration=2, events=waves)
    assert brief["p_pattern_low"] > long["p_pattern_high"]
    assert long["p_wave_low"] < brief["p_wave"] < long["p_wave_high"]


def test_members_are_paired_only_where_the_steps_agree():
    first = jf.simulate(**RUN)
    assert jf.compare(first, jf.simulate(**RUN | {"delta": 150}))["paired"]
    assert jf.compare(first, jf.simulate(**RUN | {"duration": 0.1}, dt=first.attrs["dt"]))["paired"]
    assert not jf.compare(first, jf.simulate(**RUN, dt=1e-4))["paired"]
    assert not jf.compare(first, jf.simulate(**RUN | {"duration": 0.1}))["paired"]


@pytest.mark.slow
def test_gates_on_one_axis_are_paired_only_where_they_are_stepped_alike():
    gates = {"hard": jf.binary, "soft": jf.saturation, "slow": jf.homeostatic, "fixed": jf.static}
    grid = jf.sweep(**SWEEP | {"inhibition": gates})
    paired = jf.compare(grid, grid.sel(inhibition="hard"))["paired"].all(["delta", "threshold"])
    assert_array_equal(paired, [True, True, False, False])
