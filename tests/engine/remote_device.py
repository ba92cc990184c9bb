"""Treating the CPU as a device apart from the host, as a GPU is, and watching the traffic between the two."""

import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import jax
import numpy as np

from jaxfield import running
from jaxfield.engine import compiling, program, states, stepper, traffic, workers
from jaxfield.rare_events import particles


@contextmanager
def apart_from_the_host():
    """Take turns on the device, run ahead of it and fetch from it, but keep a CPU's batches and programs."""
    with mock.patch.object(traffic, "HOST_PLATFORM", None):
        yield


@contextmanager
def with_a_gpus_batches():
    """Do that, with batches and calls of a GPU's size."""

    @contextmanager
    def local_workers(report):
        with workers.local_workers(report) as local:
            yield replace(local, platform="gpu")

    with (
        apart_from_the_host(),
        mock.patch.object(running, "local_workers", local_workers),
        mock.patch.dict(stepper._SITE_STEPS_PER_CALL, cpu=stepper._SITE_STEPS_PER_CALL["gpu"]),
    ):
        yield


class RemoteArray:
    """A program's output, which the host can read only in ways that `Traffic` sees."""

    def __init__(self, array, traffic):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.is_ready, self.traffic, self.is_fetched = array.is_ready, traffic, False
        self.calls_before = traffic.of_this_thread.calls

    def copy_to_host_async(self):
        if not self.is_fetched:
            self.traffic.fetched_bytes.append(self.array.nbytes)
        self.is_fetched = True

    def __array__(self, dtype=None, copy=None):
        self.copy_to_host_async()
        batch = self.traffic.of_this_thread
        if self.calls_before == batch.calls and not batch.has_had_its_last_call:
            self.traffic.stalls.append(self.shape)
        return np.asarray(self.array, dtype)


class _Batch(threading.local):
    calls, has_had_its_last_call = 0, False


class Traffic:
    """What has passed between the host and the device.

    Attributes:
        advances: The last step of each call of `program.advance`.
        fetched_bytes: The size of each array that went to the host.
        stalls: The shape of each array for which the host waited, when the device had no later call to go on
            with although its batch had more steps to take.
    """

    def __init__(self, steps):
        self.advances, self.fetched_bytes, self.stalls = [], [], []
        self.of_this_thread, self._steps = _Batch(), steps

    def call(self, device, function, *arguments, **static):
        if function is program.advance:
            self.advances.append(int(arguments[2].last.max()))
            self.of_this_thread.calls += 1
            self.of_this_thread.has_had_its_last_call = self.advances[-1] == self._steps
        arguments = jax.tree.map(lambda x: x.array if isinstance(x, RemoteArray) else x, arguments)
        outputs = compiling.call(device, function, *arguments, **static)
        return jax.tree.map(lambda array: RemoteArray(array, self), outputs)


@contextmanager
def watching_traffic(steps):
    """Yield the `Traffic` of runs that take so many steps."""
    watched = Traffic(steps)
    with apart_from_the_host(), ExitStack() as stack:
        for module in (stepper, states, traffic, particles):
            stack.enter_context(mock.patch.object(module, "call", watched.call))
        yield watched
