"""From a batch's records to what is kept of each member."""

import jax
import numpy as np
from numpy.typing import NDArray

from jaxfield.engine.program import RUNNING, BatchState, GateError
from jaxfield.engine.signal_sums import signal_results
from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.measures.built_in import BUILT_IN, LateRecords, Measure
from jaxfield.measures.outcomes import formation_times

# A few sites may miss the tolerance without moving the mean.
_MOST_UNRESOLVED = 0.02


def measured_steps(task: BatchTask) -> dict[tuple[Measure, ...], NDArray[np.int64]]:
    """The measures that the block needs, in groups, and the steps at which it needs each group."""
    time_grid, settings = task.time_grid, task.settings
    is_sheet = len(task.fields[0].shape) == 2
    measures = tuple(each for each in (*BUILT_IN, *settings.measures) if is_sheet or not each.only_on_sheets)
    if settings.kept_records:
        judged = time_grid.judged_steps() if settings.dwell else time_grid.late_steps()
        return {measures: np.union1d(judged, time_grid.recorded_steps())}
    if not settings.dwell:
        return {measures: time_grid.late_steps()}
    throughout = tuple(each for each in measures if each.name.endswith("entropy") and each in BUILT_IN)
    return {
        throughout: time_grid.judged_steps(),
        tuple(each for each in measures if each not in throughout): time_grid.late_steps(),
    }


def outcomes(task: BatchTask, series: Arrays, batch: BatchState) -> Arrays:
    """The members' summaries and times, and for a run its records. `series` is at `measured_steps`."""
    time_grid, settings = task.time_grid, task.settings
    escaped_at, gate_error, sums = jax.device_get((batch.escaped_at, batch.gate_error, batch.sums))
    measured = {each.name: steps for measures, steps in measured_steps(task).items() for each in measures}

    def at(steps: NDArray, name: str) -> NDArray:
        # A contiguous copy, so that the order of summing doesn't depend on the batch's shape.
        return np.ascontiguousarray(series[name][..., np.searchsorted(measured[name], steps)])

    escaped, late = escaped_at != RUNNING, time_grid.late_steps()
    results = {
        summary.name: summary.of(LateRecords(time_grid.time(late), at(late, measure.name), escaped))
        for measure in (*BUILT_IN, *settings.measures)
        for summary in measure.summaries
    }
    results["escape_time"] = np.where(escaped, time_grid.time(escaped_at - time_grid.first_step), np.nan)
    if settings.dwell:
        time = time_grid.time(time_grid.judged_steps())
        # A frozen member shows nothing more.
        entropy = np.where(
            time > results["escape_time"][..., None], np.nan, at(time_grid.judged_steps(), "entropy")
        )
        times = formation_times(time, entropy, settings.dwell.cutoff, settings.dwell.seconds)
        results["formed_at"], results["lost_at"] = times
    results |= signal_results(task, sums, escaped)
    if gate_error is not None:
        results["dt_needed"] = _step_needed(task, gate_error)
    if settings.kept_records:
        results |= {name: at(time_grid.recorded_steps(), name) for name in series}
    return {name: values.astype(settings.dtype) for name, values in results.items()}


def _step_needed(task: BatchTask, gate_error: GateError) -> NDArray:
    """For each member whose gate the step didn't follow, a step to try. NaN for the others."""
    dt, accurate = (
        task.time_grid.dt,
        task.settings.method_for(task.inhibition).accurate_rate_times_step or np.inf,
    )
    largest, cells = gate_error.largest_inhibition, len(task.fields)
    # The step was checked beforehand for g up to 1.
    delta = task.params["delta"][np.minimum(np.arange(len(largest)), cells - 1), None]
    is_too_strong = (largest > 1.01 * delta) & (largest * dt > accurate)
    for_strength = np.where(is_too_strong, accurate / np.maximum(largest, 1e-30), np.nan)
    return np.fmin(
        for_strength, np.where(gate_error.unresolved > _MOST_UNRESOLVED * gate_error.checks, dt / 4, np.nan)
    )
