"""How steep a gate is, which decides whether it has a gradient and how short the step must be."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfield.errors import InputError
from jaxfield.model.gates import Gate, first_memory, respond
from jaxfield.schemes.cartesian_explicit import DEFAULT_STEP

_AMPLITUDES = (1e-3, 1e7)
_POINTS = (2049, 97, 97, 13)  # the last spacing is 2.7e-6 of the amplitude, which float32 resolves
_SITES_AT_ONCE = 2**20
# A jump is four times steeper on the last grid than on the one before. A smooth gate is no steeper.
_SHARPENING_OF_A_JUMP = 3
_LEAST_JUMP = 1e-3


def steepness_gauge(
    gate: Gate, name: str, sites: int, dtype: str, keywords: Callable[[Any], dict[str, Any]]
) -> Callable[[Any], float]:
    """A function of the free parameters that gives the largest |dg / d ln Z| on a uniform field.

    It zooms in on the steepest stretch, and refuses a gate that jumps there.
    """

    @jax.jit
    def levels(amplitudes: jax.Array, free: Any) -> jax.Array:
        def level(amplitude: jax.Array) -> jax.Array:
            uniform = jnp.full(sites, amplitude)
            return respond(gate, uniform, first_memory(gate, uniform), DEFAULT_STEP, keywords(free))[0].mean()

        return jax.lax.map(level, amplitudes, batch_size=max(1, _SITES_AT_ONCE // sites))

    def steepness(free: Any) -> float:
        span, slopes = _AMPLITUDES, []
        for points in _POINTS:
            amplitudes = np.geomspace(*span, points).astype(dtype)
            padded = np.resize(amplitudes, _POINTS[0])
            rises = np.nan_to_num(np.abs(np.diff(np.asarray(levels(padded, free))[:points])))
            steepest = int(rises.argmax())
            slopes.append(float(rises[steepest] / np.diff(np.log(amplitudes, dtype=float))[steepest]))
            # The steepest point may lie just over the edge of the steepest stretch.
            first = min(max(steepest - 1, 0), points - 4)
            span = float(amplitudes[first]), float(amplitudes[first + 3])
        if rises[steepest] > _LEAST_JUMP and slopes[-1] > _SHARPENING_OF_A_JUMP * slopes[-2]:
            raise InputError(
                f"The gate {name!r} jumps at amplitude {span[0]:.4g}, so it has no useful gradient. Fit a "
                "smooth stand-in, such as jf.saturation or a sigmoid, or use boundary, which needs none."
            )
        return max(slopes[-2:])

    return steepness
