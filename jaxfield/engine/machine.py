"""This machine's devices: what they are, why one lies unused, and when one has run out of memory."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata

import jax
import jaxlib.version

from jaxfield.errors import InputError
from jaxfield.resources import usable_cores
from jaxfield.version import __version__

# The least that CUDA 13 needs: the driver's version, and the GPU's compute capability.
_DRIVER_FOR_CUDA_13, _CAPABILITY_FOR_CUDA_13 = 580, 7.5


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


def device_model(description: str) -> str:
    """Return the model in a result's description of a device, such as "cpu" or "Tesla T4"."""
    return re.sub(r"^(Dask workers with )?(\d+ × )?| \(\d+ cores?\)$", "", description.strip())


@cache
def _ask_nvidia(question: str) -> list[str]:
    """Return what NVIDIA's driver says of each GPU, whether or not JAX can use it. See `nvidia-smi -h`."""
    if (tool := shutil.which("nvidia-smi")) is None:
        return []
    try:
        command = [tool, f"--query-gpu={question}", "--format=csv,noheader"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.strip() for line in answer.stdout.splitlines()]


def _cuda_plugins() -> dict[str, str]:
    """Return the version of each of JAX's CUDA plugins that is installed, by its extra, such as "cuda13"."""
    return {
        found[1]: package.version
        for package in metadata.distributions()
        if (found := re.fullmatch(r"jax.(cuda\d+).plugin", package.name or ""))
    }


def _suitable_cuda() -> str:
    """Return the extra of JAX to install. Two plugins clash, so one that is there already is kept."""
    if plugins := _cuda_plugins():
        return max(plugins)
    with suppress(ValueError, IndexError):
        driver, capability = _ask_nvidia("driver_version,compute_cap")[0].split(",")
        if int(driver.split(".")[0]) >= _DRIVER_FOR_CUDA_13 and float(capability) >= _CAPABILITY_FOR_CUDA_13:
            return "cuda13"
    return "cuda12"


def unused_gpu() -> str | None:
    """Return the cause and the remedy if this machine has an NVIDIA GPU but JAX is on the CPU."""
    if jax.default_backend() != "cpu" or not (names := _ask_nvidia("name")):
        return None
    plugins, version = _cuda_plugins(), jaxlib.version.__version__
    install = f'Run pip install "jax[{_suitable_cuda()}]=={jax.__version__}" and restart Python.'
    if sys.platform == "win32":
        cause = "JAX has no CUDA build for Windows itself. To use the GPU, install jaxfield under WSL 2."
    elif "cpu" in (os.environ.get("JAX_PLATFORMS"), os.environ.get("JAX_PLATFORM_NAME")):
        cause = "JAX_PLATFORMS or JAX_PLATFORM_NAME is set to cpu. Unset it to use the GPU."
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        cause = "CUDA_VISIBLE_DEVICES hides it. Unset that to use the GPU."
    elif not plugins:
        cause = f"JAX's CUDA plugin is not installed. {install}"
    elif version not in plugins.values():
        cause = f"jaxlib is {version} but the CUDA plugin is {', '.join(plugins.values())}. {install}"
    else:
        cause = "The CUDA plugin failed to start. Run JAX_PLATFORMS=cuda jaxfield devices to see why."
    return f"This machine has an NVIDIA GPU ({names[0]}) but JAX is on the CPU. {cause}"


def environment(device: str) -> dict[str, str]:
    """Return the attributes that say which versions and which device computed a result."""
    return {"jaxfield_version": __version__, "jax_version": jax.__version__, "device": device}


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


def is_out_of_memory(error: Exception) -> bool:
    """Return whether this error says that memory ran out, so that a smaller batch might work."""
    text = "" if isinstance(error, InputError) else str(error).lower()
    return isinstance(error, MemoryError) or any(words in text for words in _OUT_OF_MEMORY)
