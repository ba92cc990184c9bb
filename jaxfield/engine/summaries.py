"""From a batch's measures over time to the few numbers that are kept of each member."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxfield.engine.program import RUNNING, BatchState, GateError
from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.measures.built_in import LateRecords, Measure, built_in_measures
from jaxfield.measures.outcomes import formation_times, time_on_one_side
from jaxfield.measures.signals import signal_results

# The solve may miss its tolerance at this share of the sites without moving the mean.
_MOST_UNRESOLVED = 0.02
# The inhibition that was applied is read back from the state, and is good to about this factor.
_SLACK = 1.01


def _all_measures(task: BatchTask) -> tuple[Measure, ...]:
    return (*built_in_measures(task.users_names), *task.measures)


def measured_steps(task: BatchTask) -> dict[tuple[Measure, ...], NDArray[np.int64]]:
    """The measures that the task needs, in groups, and the steps at which it needs each group."""
    time_grid, has_dwell = task.time_grid, task.config.dwell is not None
    is_sheet = len(task.fields[0].shape) == 2
    measures = tuple(each for each in _all_measures(task) if is_sheet or not each.only_on_sheets)
    if task.keeps_records:
        judged = time_grid.judged_steps() if has_dwell else time_grid.late_steps()
        return {measures: np.union1d(judged, time_grid.recorded_steps())}
    if not has_dwell:
        return {measures: time_grid.late_steps()}
    entropies = tuple(each for each in measures if each.name in ("entropy", "row_entropy", "column_entropy"))
    others = tuple(each for each in measures if each not in entropies)
    return {entropies: time_grid.judged_steps(), others: time_grid.late_steps()}


def _reader_of(task: BatchTask, series: Arrays) -> Callable[[NDArray, str], NDArray]:
    """A function that returns the measure of some name at some of its `measured_steps`."""
    steps_of = {each.name: steps for measures, steps in measured_steps(task).items() for each in measures}

    def measure_at(steps: NDArray, name: str) -> NDArray:
        # A contiguous copy, so that the order of summing doesn't depend on the batch's shape.
        return np.ascontiguousarray(series[name][..., np.searchsorted(steps_of[name], steps)])

    return measure_at


def kept_records(task: BatchTask, series: Arrays) -> Arrays:
    """Each measure at the times that a run keeps, as (cell, member, time). `series` is as in `summarize`."""
    measure_at = _reader_of(task, series)
    return {name: measure_at(task.time_grid.recorded_steps(), name) for name in series}


def summarize(task: BatchTask, series: Arrays, batch: BatchState) -> Arrays:
    """Each member's summaries and times, as (cell, member, …) with the padding.

    Args:
        series: Each measure as (cell, member, time), at its `measured_steps`.
        batch: The state at the end, on the host.
    """
    time_grid, start = task.time_grid, task.start.of_members(np.arange(task.shape.members))
    escaped_at, gate_error, sums = np.asarray(batch.escaped_at), batch.gate_error, batch.sums
    measure_at = _reader_of(task, series)
    escaped, late = escaped_at != RUNNING, time_grid.late_steps()
    results = {
        summary.name: summary.of(LateRecords(time_grid.time(late), measure_at(late, measure.name), escaped))
        for measure in _all_measures(task)
        for summary in measure.summaries
    }
    escape_time = np.where(escaped, time_grid.time(escaped_at - time_grid.first_step), np.nan)
    if start.escape_time is not None:
        escape_time = np.where(np.isnan(start.escape_time), escape_time, start.escape_time)
    results["escape_time"] = escape_time
    lasted = None
    if task.config.dwell is not None:
        time, cutoff = time_grid.time(time_grid.judged_steps()), task.config.entropy_cutoff
        # A frozen member shows nothing more.
        entropy = np.where(
            time > escape_time[..., None], np.nan, measure_at(time_grid.judged_steps(), "entropy")
        )
        results["formed_at"], results["lost_at"] = formation_times(
            time, entropy, cutoff, task.config.dwell, start.dwell_times
        )
        lasted = (
            time_on_one_side(time, entropy, cutoff, start.dwell_times)[..., -1]
            if task.keeps_records
            else None
        )
    if time_grid.sampling:
        results |= signal_results(
            sums, task.config.signal_summaries, time_grid.sampling, escaped, keeps_signals=task.keeps_records
        )
    if gate_error is not None:
        results["dt_needed"] = _step_needed(task, gate_error)
    if lasted is not None:
        results["final_dwell"] = lasted
    return {name: values.astype(task.config.dtype) for name, values in results.items()}


def _step_needed(task: BatchTask, error: GateError) -> NDArray:
    """For each member whose gate the step didn't follow, a step to try, in seconds. NaN for the others."""
    dt, accurate = task.time_grid.dt, task.method.accurate_rate_times_step or np.inf
    is_too_strong = error.largest_inhibition * dt > _SLACK * accurate
    for_strength = np.where(is_too_strong, accurate / np.maximum(error.largest_inhibition, 1e-30), np.nan)
    for_steepness = np.where(error.unresolved > _MOST_UNRESOLVED * error.checks, dt / 4, np.nan)
    return np.fmin(for_strength, for_steepness)
