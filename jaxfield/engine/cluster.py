"""Computing a sweep's blocks on Dask workers, which need the package but no shared disk."""

import math
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from itertools import count
from typing import Any

import jax

from jaxfield.engine.computing import compute
from jaxfield.engine.machine import describe_devices, environment, unused_gpu
from jaxfield.engine.stepper import Control
from jaxfield.engine.tasks import Computed, Task
from jaxfield.engine.workers import Report, Workers
from jaxfield.errors import (
    DeviceWarning,
    InputError,
    warn,
)
from jaxfield.validation import short_repr
from jaxfield.version import __version__

# Workers may join later, and a cluster that scales itself looks at the tasks that are waiting.
_DEVICES_PLANNED_FOR, _FEWEST_WAITING = 16, 128
_thread_numbers, _this_thread = count(), threading.local()


class ClusterError(OSError):
    """The cluster couldn't finish a block, through no fault in the call."""


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            'A cluster needs Dask. Install the extra: pip install ".[cluster]" in a copy of jaxfield.'
        ) from error
    return distributed


def check_client(client: Any) -> None:
    """Refuse what is neither a Dask client nor a scheduler's address."""
    if not isinstance(client, str | _distributed().Client):
        raise InputError(
            f"client must be a Dask Client or an address, got {short_repr(client)}. Give Client(cluster)."
        )


def _describe_worker() -> tuple[str, dict[str, str], str | None]:
    return jax.default_backend(), environment(describe_devices()), unused_gpu()


def _compute_on_worker(message: bytes) -> Computed:
    if not hasattr(_this_thread, "device"):
        devices = jax.local_devices()
        _this_thread.device = devices[next(_thread_numbers) % len(devices)]
    return compute(pickle.loads(message), _this_thread.device, Control())


def _result_of(future: Any) -> Any:
    """A task's result, or an error that names the cause."""
    try:
        return future.result()
    except ModuleNotFoundError as error:
        raise InputError(
            f"A worker can't import {error.name!r}, which this sweep needs. Install it there, or send your "
            f"own file with client.upload_file('{error.name}.py'), or put all your functions in one file."
        ) from error
    except CancelledError as error:
        raise ClusterError(
            "The cluster cancelled a task. It was restarted or shut down, or the connection to it was lost."
        ) from error
    except _distributed().KilledWorker as error:
        raise ClusterError(
            "Several workers died on the same task, most likely for lack of memory or at a time limit. "
            "See their logs, and give a smaller batch_size or larger workers."
        ) from error


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    if not isinstance(client, str):
        yield client
        return
    try:
        connection = _distributed().Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client!r}. Check the address, and start one."
        ) from error
    with connection:
        yield connection


def _threads_of(client: Any) -> int:
    try:
        return sum(client.nthreads().values())
    except (OSError, RuntimeError, AttributeError):
        # The connection is gone, which the tasks will report.
        return 0


@contextmanager
def cluster_workers(client: Any, report: Report) -> Iterator[Workers]:
    """The workers of a Dask client or scheduler. Dask computes a lost worker's blocks again."""
    import cloudpickle

    with _connected(client) as client:
        if not client.nthreads():
            warn("The cluster has no workers yet. The sweep starts when one joins.", DeviceWarning)
        platform, theirs, gpu_problem = _result_of(client.submit(_describe_worker, pure=False))
        if theirs["jaxfield_version"] != __version__:
            raise InputError(
                f"The workers have jaxfield {theirs['jaxfield_version']} and this is {__version__}. "
                "Install the same version on both."
            )
        if gpu_problem:
            warn(f"On a worker: {gpu_problem}", DeviceWarning)
        executor = client.get_executor(pure=False)

        def submit(task: Task) -> "Future[Computed]":
            try:
                # Sent as bytes, or Dask would search every block for tasks of its own.
                future = executor.submit(_compute_on_worker, cloudpickle.dumps(task))
            except (pickle.PicklingError, TypeError) as error:
                raise InputError(
                    f"Your functions can't be sent to the workers ({error}). Let them use only arrays and "
                    "numbers."
                ) from error
            except RuntimeError as error:
                raise ClusterError(f"The cluster takes no more tasks ({error}).") from error
            future.add_done_callback(lambda done: report(0 if done.cancelled() else math.prod(task.size)))
            return future

        try:
            yield Workers(
                submit=submit,
                result_of=_result_of,
                most_waiting=lambda: max(_FEWEST_WAITING, 4 * _threads_of(client)),
                devices=_DEVICES_PLANNED_FOR,
                platform=platform,
                environment=theirs | {"device": f"Dask workers with {theirs['device']}"},
            )
        finally:
            executor.shutdown(wait=False)
