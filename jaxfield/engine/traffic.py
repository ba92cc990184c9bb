"""The traffic between the host and a device: whose turn it is, what is fetched, and how busy the device is.

A GPU computes while the host does something else, and its results must be copied to the host. So one batch
is set up or summarised while another has its turn on the device, and only the wanted parts of an array are
copied. A CPU is the host itself. It has nothing to hide or to copy, so it is spared the small programs here.
"""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxfield.engine.compiling import call

HOST_PLATFORM = "cpu"
# One batch is set up or summarised while the other is stepped.
BATCHES_ON_A_DEVICE = 2
_SECONDS_BETWEEN_LOOKS_AT_STOP = 0.1
_doors: dict[jax.Device, threading.Semaphore] = {}
_rooms: dict[jax.Device, threading.Semaphore] = {}
_turns: dict[jax.Device, threading.Semaphore] = {}


def is_host(device: jax.Device) -> bool:
    """Return whether this device computes on the host's own cores and in its memory."""
    return device.platform == HOST_PLATFORM


@contextmanager
def room_on(device: jax.Device, stop: threading.Event, *, alone: bool) -> Iterator[None]:
    """Wait until the device has room for another batch, and hold that room, unless it is the host.

    With `alone`, wait until it is empty, and keep all other batches off it.
    """
    places = _rooms.setdefault(device, threading.Semaphore(BATCHES_ON_A_DEVICE))
    with ExitStack() as held:
        # One enters at a time, since two that each held half of the room would wait for ever.
        with _holding(_doors.setdefault(device, threading.Semaphore()), device, stop):
            for _ in range(BATCHES_ON_A_DEVICE if alone else 1):
                held.enter_context(_holding(places, device, stop))
        yield


def turn_on(device: jax.Device, stop: threading.Event) -> AbstractContextManager[None]:
    """Wait until no other batch is stepped on this device, and keep others waiting, unless it is the host.

    Batches then end one after another and not all at once, so that one is always ready to follow.
    """
    return _holding(_turns.setdefault(device, threading.Semaphore()), device, stop)


@contextmanager
def _holding(places: threading.Semaphore, device: jax.Device, stop: threading.Event) -> Iterator[None]:
    """Hold one of a device's places through the block. The wait for it is cancelled if `stop` is set."""
    if is_host(device):
        yield
        return
    while not places.acquire(timeout=_SECONDS_BETWEEN_LOOKS_AT_STOP):
        if stop.is_set():
            raise CancelledError
    try:
        yield
    finally:
        places.release()


def select(device: jax.Device, arrays: Any, index: tuple[NDArray, ...]) -> Any:
    """Return `array[index]` for each array of a pytree. It is worked out on the device, and stays there."""
    if is_host(device):
        return _select(jax.tree.map(np.asarray, arrays), index)
    return call(device, _select, arrays, tuple(np.asarray(each, np.int32) for each in index))


def _select(arrays: Any, index: tuple[Any, ...]) -> Any:
    return jax.tree.map(lambda array: array[index], arrays)


def select_rows(device: jax.Device, tables: Sequence[jax.Array], rows: NDArray) -> list[Any]:
    """Return some rows of tables that have one shape, as an array (table, …) on the device for each row."""
    if is_host(device):
        return list(np.stack([np.asarray(table)[rows] for table in tables], axis=1))
    # One row at a time, so that one program serves any number of them.
    return [call(device, _select_row, tables, row) for row in rows.astype(np.int32)]


def _select_row(tables: Sequence[jax.Array], row: jax.Array) -> jax.Array:
    return jnp.stack([table[row] for table in tables])


def start_fetching(arrays: Any) -> None:
    """Have each array of a pytree copied to the host as soon as it has been computed, without waiting."""
    for array in jax.tree.leaves(arrays):
        if not isinstance(array, np.ndarray | np.generic):
            array.copy_to_host_async()


class Occupancy:
    """How long the devices have been busy, which means that a call of `program.advance` was under way.

    It is seen from the host, so a pause between two kernels of one call counts as busy. On a CPU each core
    counts as a device.

    Attributes:
        devices: How many devices there were.
        seconds: The wall time of the block that `measuring_occupancy` measured, once it has ended.
    """

    def __init__(self) -> None:
        self.devices, self.seconds = 1, 0.0
        self._spans: dict[object, list[tuple[float, float]]] = {}

    def add(self, device: jax.Device, start: float, end: float) -> None:
        """Note a span of time in which this thread saw the device busy."""
        self._spans.setdefault(threading.get_ident() if is_host(device) else device, []).append((start, end))

    @property
    def share(self) -> float:
        """The share of the wall time for which the average device was busy."""
        return sum(map(_time_covered, self._spans.values())) / (self.devices * self.seconds)


def _time_covered(spans: list[tuple[float, float]]) -> float:
    """Return the length of the union of these spans. They overlap where two batches wait for one device."""
    covered, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        covered += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return covered


_occupancy: ContextVar[Occupancy] = ContextVar("occupancy")


@contextmanager
def measuring_occupancy() -> Iterator[Occupancy]:
    """Measure how busy this machine's devices are with the jobs that the block starts.

    Compiling counts as busy, so measure a job whose programs have been compiled already.
    """
    occupancy, start = Occupancy(), time.perf_counter()
    token = _occupancy.set(occupancy)
    try:
        yield occupancy
    finally:
        _occupancy.reset(token)
        occupancy.seconds = time.perf_counter() - start


def current_occupancy() -> Occupancy | None:
    """Return the `Occupancy` that this thread is measuring, if any."""
    return _occupancy.get(None)
