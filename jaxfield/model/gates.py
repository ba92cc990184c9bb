"""The built-in inhibitions. A gate g turns one member's amplitudes into extra damping δ·g at each site."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Gate = Callable[..., Array]


def no_inhibition(amplitude: Float[Array, "site"], threshold: ArrayLike = 0.0) -> Float[Array, "site"]:
    """g = 0. The threshold plays no part."""
    return jnp.zeros_like(amplitude)


def static(amplitude: Float[Array, "site"], threshold: ArrayLike = 0.0) -> Float[Array, "site"]:
    """g = 1, which lowers every growth rate by δ. The threshold plays no part."""
    return jnp.ones_like(amplitude)


def binary(amplitude: Float[Array, "site"], threshold: ArrayLike) -> Float[Array, "site"]:
    """g = 1 where Z > z*, else 0. It has no useful gradient."""
    return jnp.greater(amplitude, threshold).astype(jnp.result_type(amplitude, float))


def saturation(amplitude: Float[Array, "site"], threshold: ArrayLike) -> Float[Array, "site"]:
    """g = 1 / (1 + max(0, z* − Z)), which climbs to 1 over the last few units below z*."""
    return 1 / (1 + jnp.maximum(0, threshold - amplitude))


GATES: dict[str, Gate] = {"none": no_inhibition, "static": static, "binary": binary, "saturation": saturation}


def constant_level(gate: Gate) -> float | None:
    """g, for the two gates that ignore the amplitude and so leave the model linear."""
    return 0.0 if gate is no_inhibition else 1.0 if gate is static else None
