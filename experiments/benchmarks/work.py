"""A piece of work that every contender can do, and the timing of it."""

import inspect
import os
import platform
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

import jaxfield as jf

FIELD = jf.Field.ring("A")
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
ON_CPU = jax.default_backend() == "cpu"
# A GPU is full only with millions of sites.
MORE_ON_A_GPU = 1 if ON_CPU else 4
PAPER_STEP = float(inspect.signature(jf.published).parameters["dt"].default)
_LANES_IN_A_CACHE = 128

# Each returns the final amplitude and phase, with the axes (cell, member, site).
Final = tuple[NDArray, NDArray]


def own_saturation(amplitude: jax.Array, threshold: jax.Array) -> jax.Array:
    """The saturation gate as a user would write it, so that jaxfield has no closed form for it."""
    return 1 / (1 + jax.numpy.maximum(0, threshold - amplitude))


@dataclass(frozen=True)
class Work:
    """A sweep of coupler A in float32. All its cells share each member's noise, for every contender."""

    scheme: str
    gate: str
    deltas: tuple[float, ...]
    thresholds: tuple[float, ...]
    members: int
    duration: float
    start_amplitude: float = 0.0
    is_own_gate: bool = False

    @cached_property
    def cells(self) -> NDArray[np.float32]:
        """A row (δ, z*) for each cell."""
        return np.array([(delta, z) for delta in self.deltas for z in self.thresholds], np.float32)

    @cached_property
    def start(self) -> Final:
        """The amplitudes and phases from which jaxfield starts, with the axes (member, site)."""
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(self.members))
        states = jax.vmap(jf.polar(FIELD).init, (0, None))(keys, self.start_amplitude)
        return np.asarray(states.amplitude), np.asarray(states.phase)

    def by_jaxfield(self, **options: Any) -> NDArray:
        """The final median amplitudes, with the axes (cell, member)."""
        options |= {} if self.gate == "static" else {"threshold": self.thresholds}
        options.setdefault("scheme", self.scheme)
        result = jf.sweep(
            FIELD,
            own_saturation if self.is_own_gate else self.gate,
            delta=self.deltas,
            members=self.members,
            duration=self.duration,
            start_amplitude=self.start_amplitude,
            progress=False,
            **options,
        )
        return result["final_median_amplitude"].values.reshape(-1, self.members)

    def chunks(self, on_cpu: bool = ON_CPU) -> list[NDArray]:
        """The members, in groups that fit a core's cache. A GPU takes them all at once."""
        size = min(max(1, _LANES_IN_A_CACHE // len(self.cells)), max(1, self.members // CORES))
        return np.array_split(np.arange(self.members), self.members // size if on_cpu else 1)


def on_every_core(compute: Callable[[NDArray], Final], chunks: list[NDArray]) -> Final:
    """`compute` of each chunk of members, from a thread for each core."""
    with ThreadPoolExecutor(CORES) as threads:
        amplitudes, phases = zip(
            *threads.map(lambda chunk: jax.device_get(compute(chunk)), chunks), strict=True
        )
    return np.concatenate(amplitudes, 1), np.concatenate(phases, 1)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The wall time in seconds, and the result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


class Timing(NamedTuple):
    """The seconds that a piece of work takes once it is compiled, and those that compiling adds."""

    run: float
    compiling: float

    def __str__(self) -> str:
        return f"{self.run:.2f} + {self.compiling:.1f} s"


def timed_twice(function: Callable[[], Any]) -> tuple[Timing, Any]:
    """Time a function that compiles on its first call, and return its result too."""
    (first, result), (again, _) = timed(function), timed(function)
    return Timing(again, max(0.0, first - again)), result


TIMES_HEADER = ("peer: run + compile", "jaxfield: run + compile", "whole call", "without compiling")


def times_and_ratios(theirs: Timing, ours: Timing) -> list[str]:
    """The entries of a table under `TIMES_HEADER`. A ratio above 1 means that jaxfield is faster."""
    return [str(theirs), str(ours), f"{sum(theirs) / sum(ours):.3g}×", f"{theirs.run / ours.run:.3g}×"]


def machine() -> str:
    """What the timings were taken on."""
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device}, {CORES} cores ({platform.machine()}), {versions}"
