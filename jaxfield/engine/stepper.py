"""Taking one `BatchTask` through time on one device.

`compute` is where a worker comes in. Behind it is `Stepper`, the host's side of `program`, which pads the
task to the compiled shape, puts it on the device, and calls `program.advance` many times. Each call is short,
so that a job can be stopped and can report its progress. On a GPU the host stays one call ahead: it starts
the next call before it waits for the results of the last.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxfield.engine import program
from jaxfield.engine.batching import MOST_SEGMENTS_PER_CALL, step_work
from jaxfield.engine.compiling import call
from jaxfield.engine.layouts import BatchConstants, InModes, InQuarters, SitesLast
from jaxfield.engine.machine import is_out_of_memory
from jaxfield.engine.ring_buffer import InRingBuffer
from jaxfield.engine.states import frame_arrays, frame_of, restore_state, save_state
from jaxfield.engine.step_inputs import inputs_from, rows_of_inputs
from jaxfield.engine.summaries import kept_records, measured_steps, summarize
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed, Task
from jaxfield.engine.traffic import Occupancy, is_host, room_on, select, select_rows, start_fetching, turn_on
from jaxfield.errors import InputError
from jaxfield.measures.signals import VOLTAGES, add_samples, empty_sums
from jaxfield.model.field import additions_of, is_lattice
from jaxfield.model.gates import find_built_in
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
        is_short_of_memory: Whether a device has run out of memory, so that batches no longer share one.
        shapes_too_large: The batch shapes, each with its number of sites, that have run out of memory.
        occupancy: Counts the time for which the devices are busy, if that is being measured.
    """

    report: Callable[[float], None] = lambda member_runs: None
    stop: threading.Event = field(default_factory=threading.Event)
    is_short_of_memory: bool = False
    shapes_too_large: set[tuple[BatchShape, int]] = field(default_factory=set)
    occupancy: Occupancy | None = None


@singledispatch
def compute(task: Task, device: jax.Device, control: Control) -> Computed:
    """Compute a task's results on this device. Each kind of task registers how that is done."""
    raise NotImplementedError(type(task))


@compute.register
def _compute_batch(task: BatchTask, device: jax.Device, control: Control) -> Computed:
    """Compute a batch of members, halving it until it fits the device alone."""
    sites = task.fields[0].sites
    while (task.shape, sites) not in control.shapes_too_large:
        is_alone = control.is_short_of_memory
        try:
            with computing_in(task.config.dtype), jax.default_device(device):
                return _compute_in_one_batch(task, device, control)
        except (RuntimeError, MemoryError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            if not is_alone:
                control.is_short_of_memory = True
                continue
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
    # Trajectories are read between calls, so that a run's program is the very one of a sweep.
    frame_steps = set(task.time_grid.recorded_steps().tolist()) if task.keeps_trajectory.any() else set()
    with Stepper(task, device, control) as stepper:
        for step, _, _ in stepper.calls(frame_steps):
            if step in frame_steps:
                stepper.keep_frame()
        last_state = stepper.arrays() if task.keeps_records else {}
    series = stepper.series()
    results = summarize(task, series, stepper.batch)
    if task.keeps_records:
        results |= kept_records(task, series)
    results |= {f"final_{name}": values for name, values in last_state.items()}
    arrays = {name: values[: task.size[0], : task.size[1]] for name, values in results.items()}
    return Computed(arrays, stepper.trajectories(), frozenset([task.shape]))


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


def _begin(
    task: BatchTask, device: jax.Device, scheme: Scheme | None = None
) -> tuple[BatchConstants, program.BatchState]:
    """Put the task's constants on the device, padded to the batch's shape, and make its first state.

    Give the task's `scheme` if it has been built already.
    """
    (cells, members, _), dtype = task.shape, task.config.dtype
    params = {name: _pad(values, cells, dtype) for name, values in task.params.items()}
    scheme, params = jax.device_put((_build_scheme(task) if scheme is None else scheme, params), device)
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
    if additions_of(field).speed:
        return InRingBuffer(is_on_cpu=platform == "cpu")
    is_ring = is_lattice(field) and len(field.shape) == 1
    has_quarters = is_ring and field.sites <= MOST_SITES_FOR_A_MATRIX and field.sites % 4 == 0
    is_pointwise = task.inhibition.is_pointwise and task.method.is_pointwise
    is_pointwise &= not task.stimulus and not additions_of(field).in_use
    # A GPU is limited by its memory's traffic, not by the arithmetic.
    if platform == "cpu" and has_quarters and is_pointwise:
        return InQuarters.for_batch(*task.shape)
    return SitesLast()


class _CallUnderWay(NamedTuple):
    """A call that the device has been given, and that the host has yet to wait for.

    Attributes:
        failed_at: That of the batch after the call.
        last_failure: An array with the same maximum, which is all that is fetched unless a member has failed.
        work: What to report when it ends, in whole runs of one member.
        wanted: Arrays that are on their way to the host, each with the list that they then join.
    """

    failed_at: jax.Array
    last_failure: Any
    work: float
    wanted: list[tuple[list[Any], Any]]


class Stepper:
    """One task on its way through time.

    It is a context manager, within whose block the batch is on the device. Run `calls` within the block, and
    leave all other work outside it, such as reading `series` and `trajectories`.

    Attributes:
        batch: The members' state on the device. It may be replaced between calls, as resampling does. After
            the block it is on the host, and lacks the scheme's state.
    """

    def __init__(self, task: BatchTask, device: jax.Device, control: Control) -> None:
        self.task, self._device, self._control = task, device, control
        self._scheme, self._measured = _build_scheme(task), measured_steps(task)
        self._under_way: deque[_CallUnderWay] = deque()
        self._turn = ExitStack()
        self._last_seen_busy = 0.0
        # For each group of measures, an array (measure, cell, member) for each record so far.
        self._records: list[list[NDArray]] = [[] for _ in self._measured]
        self._frames: list[Any] = []
        self._samples: list[NDArray] = []

    def __enter__(self) -> "Stepper":
        # A run uses the device again after its last call, to read its state, so no batch may queue behind it.
        alone = self.task.keeps_records or self._control.is_short_of_memory
        with ExitStack() as stack:
            stack.enter_context(room_on(self._device, self._control.stop, alone=alone))
            self._cells, self.batch = _begin(self.task, self._device, self._scheme)
            self._room = stack.pop_all()
        return self

    def __exit__(self, error_type: type | None, *error: object) -> None:
        with self._room, self._turn:
            # The next batch may need the memory.
            outcome = self.batch._replace(state=None)  # type: ignore[arg-type]
            del self._cells, self.batch
            self._under_way.clear()
            if error_type is None:
                self.batch = jax.device_get(outcome)

    def calls(
        self, ends: set[int], length: int = MOST_SEGMENTS_PER_CALL
    ) -> Iterator[tuple[int, dict[str, jax.Array], int]]:
        """Run the task to its end, in calls to the device that have at most `length` segments each.

        A call always stops at a step that is in `ends`, so the caller can read or replace the state there.

        Yields:
            For each call, its last step, its measures on the device as (segment, cell, member), and the
            index of its last segment. The device may still be computing them.
        """
        task, time_grid, device = self.task, self.task.time_grid, self._device
        plan, due = plan_for(task, device.platform), [*self._measured.values(), sampled_steps(task)]
        ends = ends | set(time_grid.sampling.last_steps.tolist() if time_grid.sampling else ())
        for index, group in enumerate(_group_segments(task, device.platform, due, ends, length)):
            first, last = group[0].first, group[-1].last
            inputs = inputs_from(task, first, last, device)
            segments = _segment_arrays(group, time_grid.first_step, due, inputs, length)
            work = task.size[0] * task.size[1] * (last - first) / time_grid.steps
            if index == 0:
                self._turn.enter_context(turn_on(device, self._control.stop))
            if self._control.stop.is_set():
                raise CancelledError
            recorded = self._advance(segments, plan, work)
            self._wait_for_calls(leaving=0 if is_host(device) else 1)
            if (samples := recorded.pop(program.SAMPLES, None)) is not None:
                self._add_samples(samples, segments.last - time_grid.first_step, segments.record[:, -1])
            self._keep_records(recorded, np.asarray(segments.record))
            yield last, recorded, len(group) - 1
        # The next batch's first call can now queue behind this one's last.
        self._turn.close()
        self._wait_for_calls(leaving=0)

    def _advance(self, segments: program.Segments, plan: program.Plan, work: float) -> dict[str, jax.Array]:
        """Give the device one call, and return its records without waiting for them."""
        # The sums stay out of the program, which would only copy them.
        batch, sums = self.batch._replace(sums=None), self.batch.sums
        with self._device_is_busy():
            batch, recorded = call(self._device, program.advance, self._cells, batch, segments, plan=plan)
        self.batch, failed_at = batch._replace(sums=sums), batch.failed_at
        last_failure = failed_at if is_host(self._device) else call(self._device, jnp.max, failed_at)
        start_fetching(last_failure)
        self._under_way.append(_CallUnderWay(failed_at, last_failure, work, []))
        return recorded

    def _wait_for_calls(self, leaving: int) -> None:
        """Wait for all but the latest `leaving` calls. Check each, report it, and take in its arrays."""
        while len(self._under_way) > leaving:
            with self._device_is_busy():
                oldest = self._under_way.popleft()
                last_failure = np.asarray(oldest.last_failure)
            if last_failure.max() != program.RUNNING:
                raise _failure(self.task, np.asarray(oldest.failed_at))
            self._control.report(oldest.work)
            for destination, arrays in oldest.wanted:
                destination.append(jax.tree.map(np.asarray, arrays))

    @contextmanager
    def _device_is_busy(self) -> Iterator[None]:
        """Count the block's time as busy, and the time since the last one if a call has run throughout."""
        has_run_on = self._under_way and not self._under_way[-1].last_failure.is_ready()
        start = self._last_seen_busy if has_run_on else time.perf_counter()
        yield
        self._last_seen_busy = time.perf_counter()
        if self._control.occupancy:
            self._control.occupancy.add(self._device, start, self._last_seen_busy)

    def fetch(self, arrays: Any, destination: list[Any]) -> None:
        """Append a pytree of arrays to a list on the host, by the time that `calls` ends. It doesn't wait."""
        if self._under_way:
            start_fetching(arrays)
            self._under_way[-1].wanted.append((destination, arrays))
        else:
            destination.append(jax.tree.map(np.asarray, arrays))

    def _keep_records(self, recorded: dict[str, jax.Array], is_recorded: NDArray) -> None:
        """Fetch those rows of one call's measures that hold a record. `is_recorded` is (segment, group)."""
        for group, measures in enumerate(self._measured):
            if (rows := np.flatnonzero(is_recorded[:, group])).size:
                for record in select_rows(self._device, [recorded[each.name] for each in measures], rows):
                    self.fetch(record, self._records[group])

    def _add_samples(self, samples: jax.Array, steps: NDArray, is_sampled: NDArray) -> None:
        """Add one call's samples to the signals' sums, and fetch those of the members with trajectories.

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
        if VOLTAGES in task.config.signals and task.keeps_trajectory.any() and is_sampled.any():
            # Most calls take as many samples as the one before, and so need no new program.
            index = (np.flatnonzero(is_sampled)[:, None], *np.nonzero(task.keeps_trajectory))
            self.fetch(select(self._device, samples, index), self._samples)

    def keep_frame(self) -> None:
        """Add the present state to the trajectories of the members that keep theirs."""
        frame = frame_of(self.batch.state, self._device)
        self.fetch(select(self._device, frame, np.nonzero(self.task.keeps_trajectory)), self._frames)

    def arrays(self) -> Arrays:
        """Fetch the members' present state from the device, as (cell, member, …), and wait for it."""
        return save_state(self.batch.state, self._device, self.task.config.dtype)

    def series(self) -> Arrays:
        """Return each measure at its `measured_steps`, as (cell, member, time), padding included."""
        series: Arrays = {}
        for measures, records in zip(self._measured, self._records, strict=True):
            tables = np.moveaxis(np.stack(records, axis=1), 1, -1)
            series |= {measure.name: table for measure, table in zip(measures, tables, strict=True)}
        return series

    def trajectories(self) -> Arrays:
        """Return the frames that were kept, and any voltages, as (kept member, time, …)."""
        kept = frame_arrays(self._frames, self.task.config.dtype) if self._frames else {}
        if self._samples:
            kept |= _concatenate([_voltages(self.task, samples) for samples in self._samples], axis=1)
        return kept


def sampled_steps(task: BatchTask) -> NDArray[np.int64]:
    """Return the steps at which every site is read for the signals."""
    if not (sampling := task.time_grid.sampling):
        return np.empty(0, np.int64)
    return sampling.all_steps if VOLTAGES in task.config.signals else sampling.late_steps


def _voltages(task: BatchTask, samples: NDArray) -> Arrays:
    """Convert samples of u + iv, as (sample, member, site), to E and I, as (member, sample, site)."""
    w = samples.swapaxes(0, 1)
    both = np.einsum("ij,j...->i...", task.fields[0].pair.basis, [w.real, w.imag])
    return dict(zip("EI", both.astype(task.config.dtype), strict=True))


def _group_segments(
    task: BatchTask, platform: str, due: list[NDArray], ends: set[int], length: int = MOST_SEGMENTS_PER_CALL
) -> Iterator[list[Segment]]:
    """Cut the run into segments, and yield them in a group for each call to the device.

    `due` has the steps at which each group of measures is recorded, and last those of the samples. A group of
    segments always stops at a step that is in `ends`, and has at most `length` of them.
    """
    budget = _SITE_STEPS_PER_CALL["cpu" if platform == "cpu" else "gpu"]
    most_steps = budget / (task.shape.cells * task.shape.members * step_work(task.fields[0]))
    if rows := rows_of_inputs(task):
        most_steps = min(most_steps, rows - 1 - task.time_grid.steps_between_checks)
    group: list[Segment] = []
    for segment in task.time_grid.segments(np.unique(np.concatenate(due))):
        group.append(segment)
        is_full = len(group) == length or segment.last - group[0].first >= most_steps
        if is_full or segment.last in ends or segment.last == task.time_grid.steps:
            yield group
            group = []


def _segment_arrays(
    group: list[Segment],
    first_step: int,
    due: list[NDArray],
    inputs: dict[str, Any],
    length: int = MOST_SEGMENTS_PER_CALL,
) -> program.Segments:
    """Convert one call's segments to padded arrays, with steps counted on from any earlier run's."""
    rows = np.zeros((length, len(Segment._fields)), np.int32)
    rows[: len(group)] = group
    first, last, check, record = rows.T
    # The steps are sorted, so this is np.isin at a fiftieth of its cost.
    is_due = np.stack(
        [steps.searchsorted(last) < steps.searchsorted(last, "right") for steps in due], axis=-1
    )
    is_due &= record[:, None] > 0
    offset = np.int32(first_step)
    return program.Segments(first + offset, last + offset, check > 0, is_due, np.int32(len(group)), inputs)


def _failure(task: BatchTask, failed_at: NDArray) -> InputError:
    """Return an error that names the first member that became NaN."""
    cell, member = np.minimum(np.argwhere(failed_at != program.RUNNING)[0], np.subtract(task.size, 1))
    time = task.time_grid.time(failed_at.max() - task.time_grid.first_step)
    values = ", ".join(f"{name}={values[cell]:g}" for name, values in task.params.items())
    where = f"for member {task.member_numbers[member]} by t = {time:.4g} s ({values})"
    if task.method.accurate_rate_times_step is None:
        return InputError(
            f"The scheme {task.method.name!r} or the gate {task.inhibition.name!r} gave NaN or "
            f"overflowed, {where}. Give a shorter dt, and look for 0/0, logarithms and roots."
        )
    if (declared := find_built_in(task.inhibition.function)) and not declared.is_at_most_one:
        return InputError(
            f"The gate {declared.name!r} grew so strong that the step overflowed, {where}. Give a smaller "
            "delta or dt, or use the scheme 'cartesian'."
        )
    return InputError(
        f"The gate {task.inhibition.name!r} gave NaN, or a value so large that the step overflowed, "
        f"{where}. Make it finite at every amplitude from 0 to 1e18: look for 0/0, inf/inf, logarithms and "
        "roots."
    )
