"""This machine's devices and memory."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath

import jax
import jaxlib.version
import psutil

from jaxfield.errors import InputError
from jaxfield.measures.host import usable_cores
from jaxfield.version import __version__


def describe_devices() -> str:
    """Describe the local devices in a few words, such as "cpu (2 cores)" or "2 × Tesla T4"."""
    devices = jax.local_devices()
    name = devices[0].device_kind
    if len(devices) > 1:
        name = f"{len(devices)} × {name}"
    if devices[0].platform != "cpu":
        return name
    cores = usable_cores()
    return f"{name} (1 core)" if cores == 1 else f"{name} ({cores} cores)"


@cache
def _nvidia_gpus() -> list[str]:
    """Return the names of the GPUs that NVIDIA's driver knows, whether or not JAX can use them."""
    if (tool := shutil.which("nvidia-smi")) is None:
        return []
    try:
        command = [tool, "--query-gpu=name", "--format=csv,noheader"]
        return subprocess.run(
            command, capture_output=True, text=True, timeout=10, check=True
        ).stdout.splitlines()
    except (OSError, subprocess.SubprocessError):
        return []


def unused_gpu() -> str | None:
    """Return the cause and the remedy if this machine has an NVIDIA GPU but JAX is on the CPU."""
    if jax.default_backend() != "cpu" or not _nvidia_gpus():
        return None
    plugins = {
        package.name: package.version
        for package in metadata.distributions()
        if re.fullmatch(r"jax.cuda\d+.plugin", package.name or "")
    }
    version = jaxlib.version.__version__
    install = f'Run pip install "jax[cuda12]=={jax.__version__}" and restart Python.'
    if "cpu" in (os.environ.get("JAX_PLATFORMS"), os.environ.get("JAX_PLATFORM_NAME")):
        cause = "JAX_PLATFORMS or JAX_PLATFORM_NAME is set to cpu. Unset it to use the GPU."
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        cause = "CUDA_VISIBLE_DEVICES hides it. Unset that to use the GPU."
    elif not plugins:
        cause = f"JAX's CUDA plugin is not installed. {install}"
    elif version not in plugins.values():
        cause = f"jaxlib is {version} but the CUDA plugin is {', '.join(plugins.values())}. {install}"
    else:
        cause = "The CUDA plugin failed to start. Run JAX_PLATFORMS=cuda jaxfield devices to see why."
    return f"This machine has an NVIDIA GPU ({_nvidia_gpus()[0].strip()}) but JAX is on the CPU. {cause}"


def environment(device: str) -> dict[str, str]:
    """Return the attributes that say which versions and which device computed a result."""
    return {"jaxfield_version": __version__, "jax_version": jax.__version__, "device": device}


_SYSTEM_ROOT = Path("/")
# From XLA's allocator, and from cuFFT and cuBLAS, which ask for memory by themselves.
_OUT_OF_MEMORY = (
    "resource_exhausted",
    "out of memory",
    "out_of_memory",
    "alloc_failed",
    "failed to allocate",
    "cufft batched plan",
    "failed to create cublas handle",
    "failed to initialize blas support",
)


def host_memory() -> int:
    """Return the bytes of memory that this process may use, within any container's or batch job's limit."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's Linux control group and those around it.

    SLURM sets its limit several levels up. psutil reports only the whole machine's memory.
    """
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += (_SYSTEM_ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        hierarchy, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        innermost = PurePosixPath(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            with suppress(ValueError, OSError):
                yield int((_SYSTEM_ROOT / "sys/fs/cgroup" / hierarchy / folder / name).read_text())


def check_memory(needed: float, request: str, remedy: str) -> None:
    """Refuse results that would take over half of the memory, since saving copies them.

    `needed` is in bytes. `request` names what was asked for, and `remedy` is the message's last sentence.
    """
    limit = host_memory() / 2
    if needed > limit:
        raise InputError(
            f"{request} would take {needed / 1e9:,.1f} GB, and the limit is half of this machine's "
            f"memory, {limit / 1e9:,.1f} GB. {remedy}"
        )


def is_out_of_memory(error: Exception) -> bool:
    """Return whether this error says that memory ran out, so that a smaller batch might work."""
    text = "" if isinstance(error, InputError) else str(error).lower()
    return isinstance(error, MemoryError) or any(words in text for words in _OUT_OF_MEMORY)
