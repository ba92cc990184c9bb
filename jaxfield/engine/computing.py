"""Computing one task on one device, in halves if it is too large for the device's memory."""

from collections.abc import Iterator
from functools import singledispatch

import jax
import numpy as np

from jaxfield.engine.machine import is_out_of_memory
from jaxfield.engine.stepper import Control, Stepper
from jaxfield.engine.summaries import summarize
from jaxfield.engine.tasks import Arrays, BatchTask, Computed, Task
from jaxfield.precision import computing_in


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
