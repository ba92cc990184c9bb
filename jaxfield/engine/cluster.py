"""Computing batches on Dask workers, which need the package but no shared disk.

A function from one of the user's modules is sent by its name, and a worker then imports its own copy. So
each task travels with a claim about each of the user's functions in it, which the worker checks first.
"""

import hashlib
import io
import math
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxfield.engine.machine import describe_devices, environment, unused_gpu
from jaxfield.engine.stepper import Control, compute
from jaxfield.engine.tasks import Computed, Task
from jaxfield.engine.workers import Report, Workers
from jaxfield.errors import DeviceWarning, InputError, warn
from jaxfield.model.gates import StatefulGate
from jaxfield.problem.events import FunctionEvent
from jaxfield.problem.fingerprint import Fingerprint
from jaxfield.problem.functions import Identity, KnownFunction, name_of
from jaxfield.problem.inhibition import Inhibition
from jaxfield.validation import short_repr
from jaxfield.version import __version__

# Workers may join later, and a cluster that scales itself looks at the tasks that are waiting.
_DEVICES_PLANNED_FOR, _FEWEST_WAITING = 16, 128
_thread_numbers, _this_thread = count(), threading.local()


class ClusterError(OSError):
    """The cluster couldn't finish a task, through no fault in the call."""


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


def _workers_environment() -> dict[str, str]:
    return environment(f"Dask workers with {describe_devices()}")


def _describe_worker() -> tuple[str, dict[str, str], str | None]:
    return jax.default_backend(), _workers_environment(), unused_gpu()


_SEND_IT_AGAIN = (
    "Give every worker the same file, as client.upload_file does, and restart any worker that has imported "
    "an older one."
)


@dataclass(frozen=True)
class _Claim:
    """What the client knows of one of the user's functions. On a worker, `function` is the worker's copy.

    Attributes:
        fingerprints: The client's traces of it.
        code_checksum: That of its Python code, where a trace can't show what it does, and otherwise None.
        packages: The user's own modules and packages, into which that checksum follows it.
    """

    function: Callable[..., object]
    fingerprints: tuple[Fingerprint, ...]
    code_checksum: str | None
    packages: frozenset[str]

    @classmethod
    def about(
        cls, function: Callable[..., object], fingerprints: tuple[Fingerprint, ...], packages: frozenset[str]
    ) -> "_Claim":
        """Make the claim, on the client."""
        if fingerprints and not any(each.is_opaque for each in fingerprints):
            return cls(function, fingerprints, None, frozenset())
        # The function's own package may be installed like any library.
        packages |= {_package_of(function.func if isinstance(function, partial) else function)}
        return cls(function, fingerprints, _code_checksum(function, packages), packages)

    def holds(self) -> bool:
        """Whether this process's copy of the function is the client's."""
        try:
            if any(each.retrace().checksum != each.checksum for each in self.fingerprints):
                return False
        except Exception:
            # The client's copy could be traced.
            return False
        return self.code_checksum is None or self.code_checksum == _code_checksum(
            self.function, self.packages
        )


def _pack_task(task: Task, packages: frozenset[str]) -> bytes:
    """Pickle the client's versions, a task of any kind, and a claim for each user's function found in it."""
    import cloudpickle

    found: dict[tuple[int, int], tuple[Callable[..., object], tuple[Fingerprint, ...]]] = {}

    class WatchfulPickler(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            for function, fingerprints in _users_functions_in(value):
                found[id(function), id(fingerprints)] = function, fingerprints
            return super().reducer_override(value)

    message = io.BytesIO()
    pickler = WatchfulPickler(message)
    pickler.dump((__version__, jax.__version__))
    pickler.dump(task)
    pickler.dump(
        [_Claim.about(function, fingerprints, packages) for function, fingerprints in found.values()]
    )
    return message.getvalue()


def _users_functions_in(value: object) -> Iterator[tuple[Callable[..., object], tuple[Fingerprint, ...]]]:
    """The user's functions that this very object wraps, each with its fingerprints. An event has none."""
    if isinstance(value, FunctionEvent):
        yield value.function, ()
    if not isinstance(value, KnownFunction | Inhibition):
        return
    # A wrapper with no fingerprints is a built-in gate, or the stand-in through which another was traced.
    if isinstance(value.identity, Identity) and (fingerprints := value.identity.fingerprints):
        if isinstance(value.function, StatefulGate):
            yield value.function.init, fingerprints
            yield value.function.step, fingerprints
        else:
            yield value.function, fingerprints


def _unpack_task(message: bytes) -> Task:
    """The task that `_pack_task` was given, if this worker would compute with the client's functions."""
    unpickler = pickle.Unpickler(io.BytesIO(message))
    client_version, client_jax = unpickler.load()
    _check_version(__version__, client_version)
    try:
        task, claims = unpickler.load(), unpickler.load()
    except ModuleNotFoundError:
        raise
    except Exception as error:
        raise InputError(
            f"A worker can't load your functions ({type(error).__name__}: {error}). {_SEND_IT_AGAIN}"
        ) from error
    for claim in claims:
        if claim.holds():
            continue
        name = name_of(claim.function)
        if client_jax != jax.__version__:
            raise InputError(
                f"A worker can't show that its copy of {name!r} is yours, since it has JAX {jax.__version__} "
                f"and you have {client_jax}. Install the same version on both."
            )
        raise InputError(
            f"A worker's copy of {name!r}, or of something that it uses, differs from yours. "
            f"{_SEND_IT_AGAIN} A global that you set after importing a file doesn't reach the workers, so "
            "make it a parameter."
        )
    return task


def _check_version(on_worker: str, on_client: str) -> None:
    if on_worker != on_client:
        raise InputError(
            f"The workers have jaxfield {on_worker} and this is {on_client}. "
            "Install the same version on both."
        )


def _users_packages() -> frozenset[str]:
    """The imported modules and packages that are neither Python's own nor installed libraries."""
    libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    names = {"__main__"}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and not file.startswith(libraries):
            names.add(name.partition(".")[0])
    return frozenset(names - {"jaxfield", *sys.stdlib_module_names})


def _package_of(value: object) -> str:
    """The top-level package that defines a module, a function, a class, or an object's class."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]


def _code_checksum(function: object, packages: Collection[str]) -> str:
    """A checksum of a function's bytecode and of all that it refers to, as far as that lies in `packages`."""
    checksum, open_values = hashlib.sha256(), set[int]()

    def add(value: object, names: Collection[str]) -> None:
        if id(value) in open_values:
            return
        open_values.add(id(value))
        if isinstance(value, FunctionType):
            names = _names_in(value.__code__)
        text, parts = _take_apart(value, names, packages)
        checksum.update(f"{text} {len(parts)};".encode(errors="replace"))
        for part in parts:
            add(part, names)
        open_values.remove(id(value))

    add(function, ())
    return checksum.hexdigest()


def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that some code names, with those of the functions defined inside it."""
    inner = [name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each)]
    return sorted({*code.co_names, *inner})


def _take_apart(value: Any, names: Collection[str], packages: Collection[str]) -> tuple[str, list[object]]:
    """Text that describes a value, and the values within it. Of a module, only `names` are taken."""
    if isinstance(value, int | float | complex | str | bytes | range | None):
        return repr(value), []
    if hasattr(type(value), "__array__"):
        with suppress(TypeError):
            array = np.asarray(value)
            if array.dtype.hasobject:
                return f"objects {array.shape}", array.ravel().tolist()
            return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}", []
    if isinstance(value, tuple | list):
        return "sequence", list(value)
    if isinstance(value, set | frozenset):
        return "set", sorted(value, key=repr)
    if isinstance(value, dict):
        return "dict", list(value.items())
    if isinstance(value, partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return value.co_code.hex(), [value.co_consts, value.co_names]
    if isinstance(value, SimpleNamespace):
        return "namespace", [vars(value)]
    if _package_of(value) not in packages:
        return f"{_package_of(value)} {name_of(value)}", []
    if isinstance(value, ModuleType):
        return "module", _named_items(vars(value), names)
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        used = _named_items(value.__globals__, names)
        return "function", [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]
    if isinstance(value, type):
        public = sorted(name for name in vars(value) if name == "__call__" or not name.startswith("__"))
        return "class", [value.__bases__, _named_items(vars(value), public)]
    if hasattr(value, "__wrapped__"):
        return "wrapper", [value.__wrapped__]
    return "object", [type(value), getattr(value, "__dict__", None)]


def _named_items(namespace: Mapping[str, object], names: Collection[str]) -> list[object]:
    return [(name, namespace[name]) for name in names if name in namespace]


def _compute_on_worker(message: bytes) -> Computed:
    """Check and compute one task. Each of a worker's threads keeps to one device."""
    if not hasattr(_this_thread, "device"):
        devices = jax.local_devices()
        _this_thread.device = devices[next(_thread_numbers) % len(devices)]
    computed = compute(_unpack_task(message), _this_thread.device, Control())
    # A cluster's workers may differ from each other.
    return computed._replace(environment=_workers_environment())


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
    """The workers of a Dask client or scheduler. Dask computes a lost worker's tasks again."""
    packages = _users_packages()
    with _connected(client) as client:
        if not client.nthreads():
            warn("The cluster has no workers yet. The sweep starts when one joins.", DeviceWarning)
        platform, theirs, gpu_problem = _result_of(client.submit(_describe_worker, pure=False))
        _check_version(theirs["jaxfield_version"], __version__)
        if gpu_problem:
            warn(f"On a worker: {gpu_problem}", DeviceWarning)
        executor = client.get_executor(pure=False)

        def submit(task: Task) -> "Future[Computed]":
            try:
                # Sent as bytes, or Dask would search each one for tasks of its own.
                future = executor.submit(_compute_on_worker, _pack_task(task, packages))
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
                environment=theirs,
            )
        finally:
            executor.shutdown(wait=False)
