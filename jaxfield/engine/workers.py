"""Keeping every core or device busy with blocks."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, islice
from typing import TypeVar

import jax

from jaxfield.engine.computing import compute
from jaxfield.engine.machine import describe_devices, environment
from jaxfield.engine.stepper import Control
from jaxfield.engine.tasks import Computed, Task
from jaxfield.measures.host import usable_cores

Tag = TypeVar("Tag")
Report = Callable[[float], None]


@dataclass(frozen=True, kw_only=True)
class Workers:
    """Somewhere to compute blocks.

    Attributes:
        result_of: A finished block's results, or the error to raise for it.
        most_waiting: How many blocks may be submitted and not yet finished.
        devices: How many to cut the work for.
    """

    submit: Callable[[Task], "Future[Computed]"]
    result_of: Callable[["Future[Computed]"], Computed] = Future.result
    most_waiting: Callable[[], int]
    devices: int
    platform: str
    environment: dict[str, str]

    def completed(self, tasks: Iterable[tuple[Tag, Task]]) -> Generator[tuple[Tag, Computed], None, None]:
        """Each task's tag and results, as they finish. Only a few tasks exist at a time."""
        waiting, running = iter(tasks), dict[Future[Computed], Tag]()
        try:
            while True:
                room = max(0, self.most_waiting() - len(running))
                running |= {self.submit(block): tag for tag, block in islice(waiting, room)}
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
    """A thread for each GPU, or for each CPU core, since XLA gives a loop like this only one."""
    devices, control, mine = jax.local_devices(), Control(report), threading.local()
    count = max(len(devices), usable_cores() if devices[0].platform == "cpu" else 0)
    turns = cycle(devices)
    threads = ThreadPoolExecutor(count, "jaxfield", initializer=lambda: setattr(mine, "device", next(turns)))
    try:
        yield Workers(
            submit=lambda block: threads.submit(lambda: compute(block, mine.device, control)),
            most_waiting=lambda: 2 * count + 1,
            devices=count,
            platform=devices[0].platform,
            environment=environment(describe_devices()),
        )
    finally:
        control.stop.set()
        threads.shutdown(cancel_futures=True)
