"""Keeping every core or device busy with tasks, and computing one task on one device."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import singledispatch
from itertools import cycle, islice
from typing import TypeVar

import jax
import numpy as np

from jaxfield.engine.machine import describe_devices, environment, is_out_of_memory
from jaxfield.engine.stepper import Control, Stepper
from jaxfield.engine.summaries import summarize
from jaxfield.engine.tasks import Arrays, BatchTask, Computed, Task
from jaxfield.measures.host import usable_cores
from jaxfield.precision import computing_in

Tag = TypeVar("Tag")
Report = Callable[[float], None]


@dataclass(frozen=True, kw_only=True)
class Workers:
    """Somewhere to compute tasks: this machine's threads, or a cluster.

    Attributes:
        submit: Starts a task.
        result_of: Returns a finished task's results, or raises its error.
        most_waiting: Returns how many tasks may be submitted and not yet finished.
        devices: How many devices the work should be cut for.
        platform: Their kind, such as "cpu" or "gpu".
        environment: The versions and devices, as a result records them.
    """

    submit: Callable[[Task], "Future[Computed]"]
    result_of: Callable[["Future[Computed]"], Computed] = Future.result
    most_waiting: Callable[[], int]
    devices: int
    platform: str
    environment: dict[str, str]

    def completed(self, tasks: Iterable[tuple[Tag, Task]]) -> Generator[tuple[Tag, Computed], None, None]:
        """Compute the tasks, and yield each one's tag and results as it finishes.

        A tag is whatever the caller knows the task by. `tasks` is read lazily, so only a few exist at a time.
        """
        waiting, running = iter(tasks), dict[Future[Computed], Tag]()
        try:
            while True:
                room = max(0, self.most_waiting() - len(running))
                running |= {self.submit(task): tag for tag, task in islice(waiting, room)}
                if not running:
                    return
                # The timeout lets Ctrl-C through on Windows and in notebooks.
                wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
                # What has succeeded is handed over before a failure ends the job.
                for future in sorted((each for each in running if each.done()), key=_has_failed):
                    yield running.pop(future), self.result_of(future)
        finally:
            for future in running:
                future.cancel()


def _has_failed(future: "Future[Computed]") -> bool:
    return future.cancelled() or future.exception() is not None


@contextmanager
def local_workers(report: Report) -> Iterator[Workers]:
    """Provide a thread for each GPU, or for each CPU core, and stop them all on leaving.

    XLA runs a loop of small steps on one core, so each core needs a task of its own. `report` is called with
    the work done, as in `Control`.
    """
    devices, control, this_thread = jax.local_devices(), Control(report), threading.local()
    count = max(len(devices), usable_cores() if devices[0].platform == "cpu" else 0)
    devices_in_turn = cycle(devices)

    def take_a_device() -> None:
        this_thread.device = next(devices_in_turn)

    threads = ThreadPoolExecutor(count, "jaxfield", initializer=take_a_device)
    try:
        yield Workers(
            submit=lambda task: threads.submit(lambda: compute(task, this_thread.device, control)),
            most_waiting=lambda: 2 * count + 1,
            devices=count,
            platform=devices[0].platform,
            environment=environment(describe_devices()),
        )
    finally:
        control.stop.set()
        threads.shutdown(cancel_futures=True)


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
