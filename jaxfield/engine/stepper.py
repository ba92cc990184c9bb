"""Taking one `BatchTask` through time on one device.

`compute` is where a worker comes in. Behind it is `Stepper`, the host's side of `program`, which pads the
task to the compiled shape, puts it on the device, and calls `program.advance` many times. Each call is short,
so that a job can be stopped and can report its progress.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import singledispatch

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxfield.engine import program
from jaxfield.engine.batching import MOST_SEGMENTS_PER_CALL, step_work
from jaxfield.engine.compiling import call
from jaxfield.engine.layouts import BatchConstants, InModes, InQuarters, SitesLast
from jaxfield.engine.machine import is_out_of_memory
from jaxfield.engine.states import restore_state, save_state
from jaxfield.engine.step_inputs import inputs_from, rows_of_inputs
from jaxfield.engine.summaries import measured_steps, summarize
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed, Task
from jaxfield.errors import InputError
from jaxfield.measures.signals import VOLTAGES, add_samples, empty_sums
from jaxfield.model.field import additions_of, is_lattice
from jaxfield.precision import computing_in
from jaxfield.problem.time_grid import Segment
from jaxfield.schemes.base import Scheme
from jaxfield.schemes.operators import MOST_SITES_FOR_A_MATRIX

# One call to the device should last under a second, so that Ctrl-C and the progress bar are prompt.
_SITE_STEPS_PER_CALL = {"cpu": 4e7, "gpu": 4e9}


@dataclass
class Control:
    """The link between the tasks of one job and the thread that waits for them.

    Attributes:
        report: Is called with each piece of work that is done, counted in whole runs of one member.
        stop: When it is set, every task ends before its next call to the device.
        shapes_too_large: The batch shapes, each with its number of sites, that have run out of memory.
    """

    report: Callable[[float], None] = lambda member_runs: None
    stop: threading.Event = field(default_factory=threading.Event)
    shapes_too_large: set[tuple[BatchShape, int]] = field(default_factory=set)


@singledispatch
def compute(task: Task, device: jax.Device, control: Control) -> Computed:
    """Compute a task's results on this device. Each kind of task registers how that is done."""
    raise NotImplementedError(type(task))


@compute.register
def _compute_batch(task: BatchTask, device: jax.Device, control: Control) -> Computed:
    """Compute a batch of members, halving it until it fits the device."""
    sites = task.fields[0].sites
    if (task.shape, sites) not in control.shapes_too_large:
        try:
            with computing_in(task.config.dtype), jax.default_device(device):
                return _compute_in_one_batch(task, device, control)
        except (RuntimeError, MemoryError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            if task.shape.cells == task.shape.members == 1:
                raise MemoryError(
                    f"Not even one member of {sites:,} sites fits on {device}. "
                    "Free the device's memory, or use fewer sites."
                ) from error
            control.shapes_too_large.add((task.shape, sites))
    axis = int(task.shape.members >= task.shape.cells)
    parts = [compute(half, device, control) for half in _halves(task, axis)]
    kept = [part.trajectories for part in parts if part.trajectories]
    return Computed(
        _concatenate([part.arrays for part in parts], axis),
        _concatenate(kept, axis=0) if kept else {},
        frozenset(shape for part in parts for shape in part.shapes),
    )


def _halves(task: BatchTask, axis: int) -> Iterator[BatchTask]:
    """Split the task along its cells (axis 0) or its members (axis 1), into batches of half the size."""
    half, everything = -(-task.shape[axis] // 2), slice(None)
    for first in range(0, task.size[axis], half):
        span = slice(first, first + half)
        if axis:
            yield task.part(everything, span, task.shape._replace(members=half))
        else:
            yield task.part(span, everything, task.shape._replace(cells=half))


def _concatenate(parts: list[Arrays], axis: int) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def _compute_in_one_batch(task: BatchTask, device: jax.Device, control: Control) -> Computed:
    """Step the task to its end, summarise its records, and drop the padding."""
    stepper, records, frames = Stepper(task, device, control), [], []
    # Trajectories are read between calls, so that a run's program is the very one of a sweep.
    frame_steps = set(task.time_grid.recorded_steps().tolist()) if task.keeps_trajectory.any() else set()
    for step, recorded in stepper.calls(frame_steps):
        records.append(recorded)
        if step in frame_steps:
            frames.append(_frame(task, stepper.arrays()))
    series = {name: np.moveaxis(values, 0, -1) for name, values in _concatenate(records, axis=0).items()}
    results = summarize(task, series, stepper.batch)
    if task.keeps_records:
        results |= {f"final_{name}": values for name, values in stepper.arrays().items()}
    arrays = {name: values[: task.size[0], : task.size[1]] for name, values in results.items()}
    kept = [_concatenate(parts, axis=1) for parts in (frames, stepper.voltages) if parts]
    return Computed(arrays, {name: x for each in kept for name, x in each.items()}, frozenset([task.shape]))


def _frame(task: BatchTask, state: Arrays) -> Arrays:
    """Return the state of the members that keep their trajectories, as (member, 1 time, …)."""
    kept = np.nonzero(task.keeps_trajectory)
    return {
        name: values[kept][:, None]
        for name, values in state.items()
        if name not in ("scheme_state", "history")
    }


def _pad(values: ArrayLike, length: int, dtype: DTypeLike) -> NDArray:
    """Return `values` with the last one repeated, up to `length` along the first axis."""
    array = np.asarray(values, dtype)
    return array[np.minimum(np.arange(length), len(array) - 1)]


def _build_scheme(task: BatchTask) -> Scheme:
    """Build one scheme for all the cells or, if their fields differ, stack theirs along a first axis."""
    if not task.shape.has_several_fields:
        return task.build_scheme(task.fields[0])
    built = {field: task.build_scheme(field) for field in set(task.fields)}
    schemes = [built[field] for field in task.fields]
    return jax.tree.map(lambda *leaves: _pad(leaves, task.shape.cells, leaves[0].dtype), *schemes)


def _begin(task: BatchTask, device: jax.Device) -> tuple[BatchConstants, program.BatchState]:
    """Put the task's constants on the device, padded to the batch's shape, and make its first state."""
    (cells, members, _), dtype = task.shape, task.config.dtype
    params = {name: _pad(values, cells, dtype) for name, values in task.params.items()}
    scheme, params = jax.device_put((_build_scheme(task), params), device)
    start = task.start.of_members(np.arange(members))
    keys, batch = call(
        device,
        program.begin,
        scheme,
        params,
        _pad(task.cell_keys, cells if len(task.cell_keys) > 1 else 1, np.uint32),
        _pad(task.member_numbers, members, np.uint32),
        _pad(task.start_amplitude, cells, dtype),
        {name: rows.astype(dtype) for name, rows in start.arrays.items()},
        np.zeros(members, bool) if start.escape_time is None else ~np.isnan(start.escape_time),
        monitors_gate=task.monitors_gate,
    )
    if start.saved_dtype:
        batch = batch._replace(state=restore_state(batch.state, start, device))
    if sampling := task.time_grid.sampling:
        shape = (cells, members, task.fields[0].sites)
        batch = batch._replace(sums=empty_sums(task.config.signals, shape, sampling, dtype))
    return BatchConstants(scheme, keys, params), batch


def plan_for(task: BatchTask, platform: str) -> program.Plan:
    """Return the choices that are compiled into the task's program on this platform."""
    measures = tuple(measured_steps(task))
    return program.Plan(
        _layout(task, platform),
        program.steps_per_loop(platform, task.time_grid.steps_between_checks),
        task.config.entropy_options,
        measures,
        takes_samples=bool(task.time_grid.sampling),
    )


def _layout(task: BatchTask, platform: str) -> SitesLast:
    """Choose the fastest layout that the task's field, gate and scheme allow."""
    field = task.fields[0]
    if task.is_exact:
        return InModes()
    is_ring = is_lattice(field) and len(field.shape) == 1
    has_quarters = is_ring and field.sites <= MOST_SITES_FOR_A_MATRIX and field.sites % 4 == 0
    is_pointwise = task.inhibition.is_pointwise and task.method.is_pointwise
    is_pointwise &= not task.stimulus and not additions_of(field).in_use
    # A GPU is limited by its memory's traffic, not by the arithmetic.
    if platform == "cpu" and has_quarters and is_pointwise:
        return InQuarters.for_batch(*task.shape)
    return SitesLast()


class Stepper:
    """One task on its way through time.

    Attributes:
        batch: The members' state on the device. It may be replaced between calls, as resampling does.
        voltages: E and I of the members that keep their trajectories, in a part for each call so far.
    """

    def __init__(self, task: BatchTask, device: jax.Device, control: Control) -> None:
        self.task, self._device, self._control = task, device, control
        self._cells, self.batch = _begin(task, device)
        self.voltages: list[Arrays] = []

    def calls(self, ends: set[int]) -> Iterator[tuple[int, Arrays]]:
        """Run the task to its end, and yield the last step and the records of each call to the device.

        The records are the measures by name, as (record, cell, member), padding included. A call always stops
        at a step that is in `ends`, so the caller can read or replace the state there.
        """
        task, time_grid = self.task, self.task.time_grid
        plan, measured = plan_for(task, self._device.platform), measured_steps(task)
        columns = {measure.name: column for column, measures in enumerate(measured) for measure in measures}
        due = [*measured.values(), sampled_steps(task)]
        ends = ends | set(time_grid.sampling.last_steps.tolist() if time_grid.sampling else ())
        for group in _group_segments(task, self._device.platform, due, ends):
            if self._control.stop.is_set():
                raise CancelledError
            segments = _segment_arrays(
                group, time_grid.first_step, due, inputs_from(task, group[0].first, group[-1].last)
            )
            # The sums stay out of the program, which would only copy them.
            batch, sums = self.batch._replace(sums=None), self.batch.sums
            batch, recorded = call(self._device, program.advance, self._cells, batch, segments, plan=plan)
            self.batch = batch._replace(sums=sums)
            _raise_if_failed(task, np.asarray(self.batch.failed_at))
            if (samples := recorded.pop(program.SAMPLES, None)) is not None:
                self._add_samples(samples, segments.last - time_grid.first_step, segments.record[:, -1])
            self._control.report(
                task.size[0] * task.size[1] * (group[-1].last - group[0].first) / time_grid.steps
            )
            records = {name: np.asarray(x)[segments.record[:, columns[name]]] for name, x in recorded.items()}
            yield group[-1].last, records

    def _add_samples(self, samples: jax.Array, steps: NDArray, is_sampled: NDArray) -> None:
        """Add one call's samples to the signals' sums, and keep the voltages that are wanted.

        `samples` is u + iv as (segment, cell, member, site). The segments end at `steps`, and `is_sampled`
        tells those that hold a sample.
        """
        task, dtype = self.task, self.task.config.dtype
        assert task.time_grid.sampling
        window = task.time_grid.sampling.window(steps, is_sampled, dtype)
        if window.counts.any() and self.batch.sums:
            bases = _pad([field.pair.basis for field in task.fields], task.shape.cells, dtype)
            sums = call(self._device, add_samples, self.batch.sums, samples, bases, window)
            self.batch = self.batch._replace(sums=sums)
        if VOLTAGES in task.config.signals and task.keeps_trajectory.any():
            self.voltages.append(_voltages(task, np.asarray(samples)[is_sampled]))

    def arrays(self) -> Arrays:
        """Fetch the members' present state from the device, as (cell, member, …)."""
        return save_state(self.batch.state, self._device, self.task.config.dtype)


def sampled_steps(task: BatchTask) -> NDArray[np.int64]:
    """Return the steps at which every site is read for the signals."""
    if not (sampling := task.time_grid.sampling):
        return np.empty(0, np.int64)
    return sampling.all_steps if VOLTAGES in task.config.signals else sampling.late_steps


def _voltages(task: BatchTask, samples: NDArray) -> Arrays:
    """Convert samples of u + iv to E and I, as (member, sample, site), for the members with trajectories."""
    cells, members = np.nonzero(task.keeps_trajectory)
    w = samples[:, cells, members].swapaxes(0, 1)
    both = np.einsum("ij,j...->i...", task.fields[0].pair.basis, [w.real, w.imag])
    return dict(zip("EI", both.astype(task.config.dtype), strict=True))


def _group_segments(
    task: BatchTask, platform: str, due: list[NDArray], ends: set[int]
) -> Iterator[list[Segment]]:
    """Cut the run into segments, and yield them in a group for each call to the device.

    `due` has the steps at which each group of measures is recorded, and last those of the samples. A group of
    segments always stops at a step that is in `ends`.
    """
    budget = _SITE_STEPS_PER_CALL["cpu" if platform == "cpu" else "gpu"]
    most_steps = budget / (task.shape.cells * task.shape.members * step_work(task.fields[0]))
    if rows := rows_of_inputs(task):
        most_steps = min(most_steps, rows - 1 - task.time_grid.steps_between_checks)
    group: list[Segment] = []
    for segment in task.time_grid.segments(np.unique(np.concatenate(due))):
        group.append(segment)
        is_full = len(group) == MOST_SEGMENTS_PER_CALL or segment.last - group[0].first >= most_steps
        if is_full or segment.last in ends or segment.last == task.time_grid.steps:
            yield group
            group = []


def _segment_arrays(
    group: list[Segment], first_step: int, due: list[NDArray], inputs: Arrays
) -> program.Segments:
    """Convert one call's segments to padded arrays, with steps counted on from any earlier run's."""
    rows = np.zeros((MOST_SEGMENTS_PER_CALL, len(Segment._fields)), np.int32)
    rows[: len(group)] = group
    first, last, check, record = rows.T
    is_due = np.stack([(record > 0) & np.isin(last, steps) for steps in due], axis=-1)
    offset = np.int32(first_step)
    return program.Segments(first + offset, last + offset, check > 0, is_due, np.int32(len(group)), inputs)


def _raise_if_failed(task: BatchTask, failed_at: NDArray) -> None:
    """Raise an error that names the first member that became NaN, if any did."""
    if (failed_at == program.RUNNING).all():
        return
    cell, member = np.minimum(np.argwhere(failed_at != program.RUNNING)[0], np.subtract(task.size, 1))
    time = task.time_grid.time(failed_at.max() - task.time_grid.first_step)
    values = ", ".join(f"{name}={values[cell]:g}" for name, values in task.params.items())
    where = f"for member {task.member_numbers[member]} by t = {time:.4g} s ({values})"
    if task.method.accurate_rate_times_step is None:
        raise InputError(
            f"The scheme {task.method.name!r} or the gate {task.inhibition.name!r} gave NaN or "
            f"overflowed, {where}. Give a shorter dt, and look for 0/0, logarithms and roots."
        )
    raise InputError(
        f"The gate {task.inhibition.name!r} gave NaN, or a value so large that the step overflowed, "
        f"{where}. Make it finite at every amplitude from 0 to 1e18: look for 0/0, inf/inf, logarithms and "
        "roots."
    )
