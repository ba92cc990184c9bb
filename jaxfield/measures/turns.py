"""Trigonometry of angles in turns, where one turn is 2π radians.

In float32 it uses polynomials, which CPUs can vectorise.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

# Minimax fits in powers of x²: sin(2πx)/x for |x| ≤ 1/4, and atan(x)/2πx for |x| ≤ 1.
_SINE = (6.283185274, -41.34167748, 81.60223099, -76.57498482, 39.71085219)
_ARCTANGENT = (
    *(0.1591549407, -0.05305123391, 0.03181924194, -0.02260580167, 0.01693557023),
    *(-0.01194345098, 0.006794560805, -0.002557398352, 0.0004535731777),
)


def wrapped(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the same angle in [−1/2, 1/2]. No digit is lost, as one would be in radians."""
    return turns - jnp.round(turns)


def cos_sin(turns: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Return cos 2πx and sin 2πx for |x| ≤ 1/2, accurate to the rounding of the dtype."""
    if turns.dtype != jnp.float32:
        return jnp.cos(math.tau * turns), jnp.sin(math.tau * turns)
    size = jnp.abs(turns)
    mirrored = jnp.where(size > 0.25, jnp.copysign(0.5, turns) - turns, turns)
    return _odd_polynomial(0.25 - size, _SINE), _odd_polynomial(mirrored, _SINE)


def angle(u: Float[Array, "*shape"], v: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return atan2(v, u) in turns, accurate to the rounding of the dtype."""
    if u.dtype != jnp.float32:
        return jnp.arctan2(v, u) / math.tau
    across, up = jnp.abs(u), jnp.abs(v)
    larger = jnp.maximum(across, up)
    eighth = _odd_polynomial(jnp.minimum(across, up) / jnp.where(larger == 0, 1, larger), _ARCTANGENT)
    quarter = jnp.where(up > across, 0.25 - eighth, eighth)
    half = jnp.where(u < 0, 0.5 - quarter, quarter)
    return jnp.where(v < 0, -half, half)


def _odd_polynomial(x: Float[Array, "*shape"], coefficients: tuple[float, ...]) -> Float[Array, "*shape"]:
    """Evaluate c₀ x + c₁ x³ + c₂ x⁵ + … by Horner's rule."""
    square = x * x
    total = coefficients[-1] * square
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * square
    return x * (total + coefficients[0])


def radians(turns: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Convert an angle in turns, in [−1/2, 1/2], to radians in [0, 2π)."""
    angle = math.tau * jnp.where(turns < 0, turns + 1, turns)
    # A tiny negative angle rounds up to 2π itself.
    return jnp.where(angle >= math.tau, 0, angle)
