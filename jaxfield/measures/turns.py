"""Sine and cosine of an angle in turns. In float32 they are polynomials, which CPUs can vectorise."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

# A minimax fit of sin(2πx)/x in powers of x², for |x| ≤ 1/4.
_SINE = (6.283185274, -41.34167748, 81.60223099, -76.57498482, 39.71085219)


def wrapped(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same angle in [−1/2, 1/2]. No digit is lost, as it would be in radians."""
    return turns - jnp.round(turns)


def cos_sin(turns: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """cos 2πx and sin 2πx for |x| ≤ 1/2, good to the rounding of the dtype."""
    if turns.dtype != jnp.float32:
        return jnp.cos(math.tau * turns), jnp.sin(math.tau * turns)
    size = jnp.abs(turns)
    mirrored = jnp.where(size > 0.25, jnp.copysign(0.5, turns) - turns, turns)
    return _quarter_sine(0.25 - size), _quarter_sine(mirrored)


def _quarter_sine(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    square = x * x
    total = _SINE[-1] * square
    for coefficient in _SINE[-2:0:-1]:
        total = (total + coefficient) * square
    return x * (total + _SINE[0])


def radians(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The angle in [0, 2π), for |turns| ≤ 1/2."""
    angle = math.tau * jnp.where(turns < 0, turns + 1, turns)
    # A tiny negative angle rounds up to 2π itself.
    return jnp.where(angle >= math.tau, 0, angle)
