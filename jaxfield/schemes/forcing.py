"""What a stimulus adds to each site's w = u + iv in one step."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxfield.model.pair import EIPair

_GAUSS_POINTS = 6
_FEWEST_MIDPOINTS, _MOST_MIDPOINTS, _MIDPOINT_SPACING = 25, 400, 1e-5
_VALUES_AT_ONCE = 2**16


class Quadrature(NamedTuple):
    """Times within a step, and the complex weight of the stimulus at each."""

    times: NDArray[np.float64]
    weights: NDArray[np.complex128]

    @classmethod
    def of(cls, pair: EIPair, dt: float, *, has_edges: bool, parts: int = 1) -> "Quadrature":
        """For −∫ exp(iωs) P(t + s) ds / (ω τ_E), which is added before the step's rotation.

        Gauss's rule is far the better for a smooth stimulus, but can't place the edge of a pulse.
        """
        if has_edges:
            count = parts * int(np.clip(round(dt / _MIDPOINT_SPACING), _FEWEST_MIDPOINTS, _MOST_MIDPOINTS))
            places, shares = (np.arange(count) + 0.5) / count, np.full(count, 1 / count)
        else:
            nodes, sizes = np.polynomial.legendre.leggauss(parts * _GAUSS_POINTS)
            places, shares = (nodes + 1) / 2, sizes / 2
        omega = pair.angular_frequency
        return cls(places * dt, -shares * dt * np.exp(1j * omega * places * dt) / (omega * pair.tau_e))


def forcing(
    starts: Array, quadrature: Quadrature, values: Mapping[str, Any], *, stimulus: Callable[..., Any]
) -> Array:
    """For the steps that start at these times, with the axes (step, site), or (step, 1) if sites agree."""

    def at(time: Array) -> Array:
        return jnp.asarray(stimulus(time, **values), starts.dtype).ravel()

    def kick(start: Array) -> Array:
        inputs = jax.vmap(at)(start + quadrature.times)
        real, imaginary = (
            (part[:, None] * inputs).sum(0) for part in (quadrature.weights.real, quadrature.weights.imag)
        )
        return jax.lax.complex(real, imaginary)

    width = jax.eval_shape(at, starts[0]).size * len(quadrature.times)
    # A batch that divides the steps leaves no remainder to compile.
    return jax.lax.map(
        kick, starts, batch_size=math.gcd(len(starts), 1 << (_VALUES_AT_ONCE // width).bit_length())
    )
