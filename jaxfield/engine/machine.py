"""This machine's devices: what they are, why one lies unused, and when one has run out of memory."""

import math
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from importlib import metadata

import jax
import jaxlib.version

from jaxfield.errors import InputError
from jaxfield.resources import usable_cores
from jaxfield.version import __version__

# The least that each of JAX's CUDA builds needs: the driver's version, and the GPU's compute capability.
_CUDA_NEEDS = {"cuda12": (525, 5.2), "cuda13": (580, 7.5)}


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


def _nvidia_number(question: str) -> float:
    """Return the first number in the driver's answer for the first GPU, or NaN if it gives none."""
    found = re.match(r"\d+(\.\d+)?", "".join(_ask_nvidia(question)[:1]))
    return float(found[0]) if found else math.nan


def _plugin_advice() -> str:
    """Return what is wrong with JAX's CUDA plugin, and the commands that put it right."""
    driver, capability = _nvidia_number("driver_version"), _nvidia_number("compute_cap")
    plugins, version = _cuda_plugins(), jaxlib.version.__version__
    too_new = {extra for extra, least in _CUDA_NEEDS.items() if driver < least[0] or capability < least[1]}
    if too_new == _CUDA_NEEDS.keys():
        least = min(_CUDA_NEEDS.values())
        return f"JAX needs at least driver {least[0]} and compute capability {least[1]}, and one is too old."
    # A plugin that is there already is kept if it can be. The oldest build is the safest guess.
    suitable = _CUDA_NEEDS.keys() - too_new
    newest = min(suitable) if math.isnan(driver + capability) else max(suitable)
    installed = plugins.keys() & suitable
    wanted = max(installed, key=lambda extra: (plugins[extra] == version, extra), default=newest)
    if not plugins:
        cause = "JAX's CUDA plugin is not installed."
    elif len(plugins) > 1:
        cause = f"JAX has plugins for {' and '.join(sorted(plugins))}, which clash."
    elif wanted not in plugins:
        cause = f"JAX's {min(plugins)} plugin doesn't suit this driver, GPU or version of JAX."
    elif plugins[wanted] != version:
        cause = f"jaxlib is {version} but the CUDA plugin is {plugins[wanted]}."
    else:
        return "The CUDA plugin failed to start. Run JAX_PLATFORMS=cuda jaxfield devices to see why."
    others = " ".join(f"jax-{extra}-plugin jax-{extra}-pjrt" for extra in sorted(plugins.keys() - {wanted}))
    uninstall = f"pip uninstall {others}, then " if others else ""
    return f'{cause} Run {uninstall}pip install "jax[{wanted}]=={jax.__version__}" and restart Python.'


def unused_gpu() -> str | None:
    """Return the cause and the remedy if this machine has an NVIDIA GPU but JAX is on the CPU."""
    if jax.default_backend() != "cpu" or not (names := _ask_nvidia("name")):
        return None
    # The first platform that is listed is the one that JAX computes on.
    chosen = [jax.config.values.get(name) or "" for name in ("jax_platforms", "jax_platform_name")]
    if sys.platform == "win32":
        cause = "JAX has no CUDA build for Windows itself. To use the GPU, install jaxfield under WSL 2."
    elif any(platforms.startswith("cpu") for platforms in chosen):
        cause = "JAX_PLATFORMS, JAX_PLATFORM_NAME or jax.config asks for cpu. Unset that to use the GPU."
    elif os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        cause = "CUDA_VISIBLE_DEVICES hides it. Unset that to use the GPU."
    else:
        cause = _plugin_advice()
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
