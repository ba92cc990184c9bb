"""The median of amplitudes, without the sort that would cost more than the rest of a record."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def median(amplitude: Float[Array, "*batch site"]) -> Float[Array, "*batch"]:
    """The exact median over the last axis, for values that are not negative.

    Such floats are ordered as their bit patterns are, so the middle one is found a bit at a time.
    """
    sites, width = amplitude.shape[-1], 8 * amplitude.dtype.itemsize
    bits = lax.bitcast_convert_type(amplitude, f"int{width}")

    def decide_bit(index: Array, found: Array) -> Array:
        trial = found | (1 << (width - 2 - index).astype(bits.dtype))
        below = (bits < trial[..., None]).sum(-1, dtype=jnp.int32)
        return jnp.where(below <= (sites - 1) // 2, trial, found)

    found = lax.fori_loop(jnp.int32(0), jnp.int32(width - 1), decide_bit, jnp.zeros_like(bits[..., 0]))
    lower = lax.bitcast_convert_type(found, amplitude.dtype)
    above = bits > found[..., None]
    next_value = jnp.where(above, amplitude, jnp.inf).min(-1)
    upper = jnp.where(2 * above.sum(-1) == sites, next_value, lower)
    return (lower + upper) / 2
