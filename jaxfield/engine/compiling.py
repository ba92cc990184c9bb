"""Compiling functions for a device, and keeping the programs.

`call` keeps the latest programs in memory. Behind it, `cached` keeps them on disk, so that a new process
needn't compile them again.
"""

import hashlib
import os
import platform
import threading
import time
import traceback
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxfield.resources import unmounted_drive
from jaxfield.xla_options import compiler_options

Compiled = TypeVar("Compiled")
VARIABLE = "JAXFIELD_CACHE"
MOST_BYTES = 256 * 2**20
_ENTRIES = "*-cache"
_failed_folders: set[Path] = set()


def cache_folder() -> Path | None:
    """Return the folder in which compiled programs are kept, or None if they aren't kept."""
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in ("off", "0", "false", "no", "none"):
        return None
    if chosen:
        return Path(os.path.expanduser(chosen))  # noqa: PTH111 - pathlib raises where there is no home
    # A container's user may have no home. Some versions of platformdirs then raise, and others leave "~".
    with suppress(RuntimeError):
        usual = platformdirs.user_cache_path("jaxfield", appauthor=False, opinion=False)
        if usual.is_absolute():
            return usual
    return None


@contextmanager
def without_disk_cache() -> Iterator[None]:
    """Keep no program on disk within this block."""
    earlier = os.environ.get(VARIABLE, "")
    os.environ[VARIABLE] = "off"
    try:
        yield
    finally:
        os.environ[VARIABLE] = earlier


@cache
def _processor_id() -> str:
    """Return a short hash of this CPU's instruction set.

    A cache folder may be shared by machines, and code for another processor can crash this one.
    """
    features = ""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(f"{platform.machine()} {features or platform.processor()}".encode()).hexdigest()[:8]


def cached(compile_it: Callable[[], Compiled]) -> Compiled:
    """Call `compile_it` with the disk cache switched on, and return what it compiled.

    A cache that is damaged, read-only or full costs only time. If the user has set up JAX's own persistent
    cache, or switched it off, that holds instead.
    """
    settings, root = jax.config.values, cache_folder()
    is_the_users = (
        settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]
    )
    if root is None or is_the_users or root in _failed_folders or unmounted_drive(root):
        return compile_it()
    folder = root / f"programs-{_processor_id()}"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with _caching_in(folder, may_write=os.access(folder, os.W_OK)):
            compiled = compile_it()
    except Exception as error:
        # If the fault isn't the cache's, it comes again here.
        compiled = compile_it()
        if isinstance(error, OSError) or not _remove_damaged_entry(folder, error):
            _failed_folders.add(root)
    _trim_cache(root)
    return compiled


def _remove_damaged_entry(folder: Path, error: Exception) -> bool:
    """Delete the entry that JAX failed to read, which it would never write over. Return whether that worked.

    The error doesn't name the entry, but the function that raised it has its key.
    """
    keys = {frame.f_locals.get("cache_key") for frame, _ in traceback.walk_tb(error.__traceback__)} - {None}
    try:
        for key in keys:
            (folder / f"{key}-cache").unlink(missing_ok=True)
    except OSError:
        return False
    return bool(keys)


@contextmanager
def _caching_in(folder: Path, *, may_write: bool) -> Iterator[None]:
    """Point JAX's persistent cache at `folder`, and restore the user's settings on leaving."""
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0 if may_write else float("inf"),
        "jax_persistent_cache_enable_xla_caches": "none",
        "jax_raise_persistent_cache_errors": True,
    }
    theirs = {name: jax.config.values[name] for name in ours}
    try:
        _configure_jax(ours)
        yield
    finally:
        _configure_jax(theirs)


def _configure_jax(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    # JAX reads these settings once.
    compilation_cache.reset_cache()


def _trim_cache(root: Path) -> None:
    """Delete the oldest programs until the rest fit in `MOST_BYTES`."""
    with suppress(OSError):
        entries = [(path.stat(), path) for path in root.glob(f"programs-*/{_ENTRIES}")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)


_PROGRAMS_KEPT = 24
_programs: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()
_compiling = threading.Lock()
_seconds_compiling = 0.0


def seconds_compiling() -> float:
    """Return the time that `call` has spent compiling in this process."""
    return _seconds_compiling


def call(device: jax.Device, function: Callable[..., Any], *arguments: Any, **static: Hashable) -> Any:
    """Call `function(*arguments, **static)` on `device`, compiling it first if need be.

    A program is used again for arguments of the same structure, shapes and dtypes, and equal `static` values.
    `jax.jit` would keep a program for every gate that it ever saw, and compile once in each thread.
    """
    global _seconds_compiling
    leaves, structure = jax.tree.flatten(arguments)
    key = (device, function, structure, *((leaf.shape, leaf.dtype) for leaf in leaves), *static.items())
    with _compiling:
        # Taking it out and putting it back keeps the programs in the order of their last use.
        if (program := _programs.pop(key, None)) is None:
            start = time.monotonic()
            lowered = jax.jit(partial(function, **static)).lower(*jax.device_put(arguments, device))
            program = cached(partial(lowered.compile, compiler_options(device.platform)))
            _seconds_compiling += time.monotonic() - start
        _programs[key] = program
        if len(_programs) > _PROGRAMS_KEPT:
            _programs.popitem(last=False)
    return program(*arguments)
