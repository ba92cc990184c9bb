"""The share of the members to which something has happened by each time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.measures.quantities import TIMES, with_interval
from jaxfield.problem.grid import as_list
from jaxfield.problem.rules import FORMAT_VERSION
from jaxfield.problem.time_grid import JUDGED_TIMES
from jaxfield.resources import check_memory
from jaxfield.results.labels import add_descriptions
from jaxfield.results.manifest import Manifest, described_variable
from jaxfield.results.probabilities import Members, check_has_members
from jaxfield.stats.intervals import clopper_pearson
from jaxfield.validation import choice, number

_HAPPENINGS = {
    "escape_time": "that has escaped",
    "formed_at": "that has formed a pattern",
    "lost_at": "that has formed and lost a pattern",
}
# Stored times are rounded to float32.
_ROUNDING = 1e-6


def survival(
    result: xr.Dataset, variable: str = "formed_at", *, times: ArrayLike | None = None
) -> xr.Dataset:
    """The share of the members whose `variable` has come by each time, with a 95 % interval at each.

    Every member stays in the denominator. One that was frozen before its time came is censored, and so
    are all that are left once less than `dwell` of the run remains. `share` and `share_low` assume
    that a censored member has not had the event, and `share_high` allows that it has.

    Args:
        result: A run or a sweep. "formed_at" and "lost_at" need one made with `dwell`.
        variable: "formed_at", "lost_at" or "escape_time".
        times: In seconds. By default, each hundredth of the run for as long as anything could be seen.

    Returns:
        A Dataset over the cells and time, with `share`, `share_low`, `share_high` and `censored` (a
        count), and for each cell `members` and `median_time`, which is NaN if the share stays below half.

    Example:
        timed = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2, dwell=0.02)
        jf.survival(timed, "formed_at")["median_time"]
    """
    variable = choice("variable", variable, TIMES)
    members, manifest = Members.of(check_has_members("result", result)), Manifest.of(result)
    if variable not in members.vocabulary.variables:
        raise InputError(f"The result has no {variable}. Run it with a dwell, such as dwell=0.02.")
    first, duration = manifest.start_time or 0.0, manifest.config.duration
    dwell = 0.0 if variable == "escape_time" else manifest.config.dwell or 0.0
    # A change is seen only once it has lasted for the dwell, so nothing after this time can be.
    last_visible, slack = first + duration - dwell, _ROUNDING * (first + duration)
    happened_at = np.where(members.present, members.numbers[variable], np.nan)
    seen_until = np.fmin(members.numbers["escape_time"] - dwell, last_visible)
    censored_at = np.where(members.present & np.isnan(happened_at), seen_until, np.nan)
    time = _times(times, first, duration, last_visible, slack)
    check_memory(
        64.0 * time.size * members.present[..., 0].size, f"{time.size:,} times", "Give fewer times or cells."
    )

    trials = members.present.sum(-1)
    successes, censored = _counts_by(time + slack, happened_at), _counts_by(time - slack, censored_at)
    alpha = manifest.design.stopping_rule.alpha(trials)[..., None]
    columns = (
        successes / np.where(trials > 0, trials, np.nan)[..., None],
        clopper_pearson(successes, trials[..., None], alpha)[0],
        clopper_pearson(successes + censored, trials[..., None], alpha)[1],
    )
    if lost := int((censored_at < last_visible - slack).sum()):
        warn(
            f"{lost:,} members escaped before their {variable} was seen. They widen the interval upwards.",
            ResultWarning,
        )
    dims = members.dims[:-1]
    quantities = with_interval("share", f"share {_HAPPENINGS[variable]}")
    variables = {
        name: described_variable((*dims, "time"), values, *quantity)
        for (name, quantity), values in zip(quantities.items(), columns, strict=True)
    }
    variables["censored"] = described_variable((*dims, "time"), censored, "members no longer seen")
    variables["median_time"] = described_variable(dims, _median(happened_at, trials), "median time", "s")
    variables["members"] = xr.Variable(dims, trials)
    coordinates = {name: x.variable for name, x in result.coords.items() if set(x.dims) <= set(dims)}
    manifest = replace(manifest, kind="survival", format_version=FORMAT_VERSION, variable=variable)
    return add_descriptions(manifest.attach(xr.Dataset(variables, coordinates | {"time": time})))


def _times(times: object, first: float, duration: float, last: float, slack: float) -> NDArray:
    """The argument `times`, checked and sorted, or else each hundredth of the run up to `last`.

    A continued run that is shorter than its dwell sees nothing of its own time, and gets `last` alone.
    """
    if times is not None:
        return np.unique([number("times", time, at_least=0) for time in as_list("times", times)])
    time = first + duration * np.arange(JUDGED_TIMES + 1) / JUDGED_TIMES
    return time[time <= last + slack] if first <= last + slack else np.array([last])


def _counts_by(time: NDArray, moments: NDArray) -> NDArray:
    """How many of the moments along the last axis have come by each time. NaN never comes."""
    rows = np.sort(moments.reshape(-1, moments.shape[-1]), axis=-1)
    counts = [np.searchsorted(row, time, side="right") for row in rows]
    return np.reshape(counts, (*moments.shape[:-1], len(time)))


def _median(moments: NDArray, trials: NDArray) -> NDArray:
    """The time by which half of each cell's `trials` members have had their moment, or NaN."""
    middle = np.maximum((trials + 1) // 2 - 1, 0)
    return np.take_along_axis(np.sort(moments, axis=-1), middle[..., None], axis=-1)[..., 0]
