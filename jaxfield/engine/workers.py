"""Keeping every core or device busy with tasks."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from typing import TypeVar

import jax

from jaxfield.engine.machine import describe_devices, environment
from jaxfield.engine.stepper import Control, compute
from jaxfield.engine.tasks import Computed, Task
from jaxfield.engine.traffic import BATCHES_ON_A_DEVICE, current_occupancy, is_host
from jaxfield.resources import usable_cores

Tag = TypeVar("Tag")
Report = Callable[[float], None]
# A GPU's batches are brief, so it needs many in hand to stay busy while the caller saves.
_TASKS_WAITING_FOR_A_GPU = 16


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
    """Provide two threads for each GPU, or one for each CPU core, and stop them all on leaving.

    XLA runs a loop of small steps on one core, so each core needs a task of its own. `report` is called with
    the work done, as in `Control`.
    """
    devices, this_thread = jax.local_devices(), threading.local()
    if is_host(devices[0]):
        count = thread_count = max(len(devices), usable_cores())
        most_waiting = 2 * count + 1
    else:
        count = len(devices)
        thread_count, most_waiting = BATCHES_ON_A_DEVICE * count, _TASKS_WAITING_FOR_A_GPU * count
    control = Control(report, occupancy=current_occupancy())
    if control.occupancy:
        control.occupancy.devices = count
    devices_in_turn = cycle(devices)

    def take_a_device() -> None:
        this_thread.device = next(devices_in_turn)

    threads = ThreadPoolExecutor(thread_count, "jaxfield", initializer=take_a_device)
    try:
        yield Workers(
            submit=lambda task: threads.submit(lambda: compute(task, this_thread.device, control)),
            most_waiting=lambda: most_waiting,
            devices=count,
            platform=devices[0].platform,
            environment=environment(describe_devices()),
        )
    finally:
        control.stop.set()
        threads.shutdown(cancel_futures=True)
