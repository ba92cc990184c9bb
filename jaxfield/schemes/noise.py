"""Random numbers that depend on a key and a site alone, whatever the batch, device or precision.

The generator is JAX's own, Threefry-2x32 with 20 rounds (Salmon et al., SC 2011). It is written out
here because a CPU vectorises it only when unrolled, and so that both output words are used. The first
counter word keeps the uses of one key apart: 0 derives keys, 1 draws noise, 2 draws a start.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, DTypeLike, Float, Shaped, UInt32

from jaxfield.errors import InputError
from jaxfield.fusion import stored_on_cpu
from jaxfield.measures.turns import cos_sin

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_DERIVE, _NOISE, _START = np.arange(3, dtype=np.uint32)


def threefry(key: Shaped[ArrayLike, "..."], first: ArrayLike, second: ArrayLike) -> tuple[Array, Array]:
    """Return the two random 32-bit words that this key gives for the counter (first, second)."""
    k0, k1 = _words(key)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = jnp.broadcast_arrays(k0 + first, k1 + second)
    # lax's own operations are traced several times as fast as the operators.
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = lax.add(x0, x1)
            left, right = (
                lax.shift_left(x1, np.uint32(bits)),
                lax.shift_right_logical(x1, np.uint32(32 - bits)),
            )
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(left, right))
        x0 = lax.add(x0, schedule[group % 3])
        x1 = lax.add(x1, lax.add(schedule[(group + 1) % 3], np.uint32(group)))
    return x0, x1


def _words(key: Shaped[ArrayLike, "..."]) -> UInt32[Array, "2"]:
    """Return the two words of a key, which may be typed or raw."""
    key = jnp.asarray(key)
    if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and "threefry2x32" in str(
        jax.random.key_impl(key)
    ):
        key = jax.random.key_data(key)
    if key.shape != (2,) or key.dtype != jnp.uint32:
        raise InputError(
            f"key must be one Threefry key, got {key.dtype}{list(key.shape)}. "
            "Make one with jax.random.key(seed), and use vmap for several."
        )
    return key


def seed_key(seed: int) -> UInt32[np.ndarray, "2"]:
    """The data of `jax.random.key(seed)`, with all 64 bits even when JAX is in 32-bit mode."""
    return np.array(divmod(seed, 2**32), np.uint32)


def fold_in(key: Shaped[ArrayLike, "..."], index: ArrayLike) -> UInt32[Array, "2"]:
    """The data of `jax.random.fold_in(key, index)`."""
    return jnp.stack(threefry(key, _DERIVE, jnp.asarray(index).astype(jnp.uint32)))


def _unit_interval(word: UInt32[Array, "site"], dtype: DTypeLike) -> Float[Array, "site"]:
    """Uniform on (0, 1]. Small values keep all 32 bits, so the normals' tail reaches 6.7."""
    return (word.astype(dtype) + 0.5) * 2.0**-32


def _angle_in_turns(word: UInt32[Array, "site"], dtype: DTypeLike) -> Float[Array, "site"]:
    """Turn a random word into an angle in turns, uniform on [−1/2, 1/2]."""
    return lax.bitcast_convert_type(word, jnp.int32).astype(dtype) * 2.0**-32


def normals(
    key: Shaped[ArrayLike, "..."], sites: int, dtype: DTypeLike
) -> tuple[Float[Array, "site"], Float[Array, "site"]]:
    """Two independent standard normals for each site."""
    packed = packed_normals(key, np.arange(sites), dtype)
    return packed.real, packed.imag


def packed_normals(
    key: Shaped[ArrayLike, "..."], numbers: np.ndarray, dtype: DTypeLike
) -> Complex[Array, "site"]:
    """The normals of the sites with these numbers, by the Box-Muller transform.

    They are the parts of one complex array, because a CPU would run the generator again for a second one.
    """
    is_in_order = np.array_equal(numbers, np.arange(len(numbers)))
    counters = jnp.arange(len(numbers), dtype=jnp.uint32) if is_in_order else numbers.astype(np.uint32)
    for_radius, for_angle = threefry(key, _NOISE, counters)
    radius = jnp.sqrt(-2 * jnp.log(_unit_interval(for_radius, dtype)))
    cos, sin = cos_sin(_angle_in_turns(for_angle, dtype))
    return lax.complex(radius * cos, radius * sin)


def start_draws(
    key: Shaped[ArrayLike, "..."], sites: int, dtype: DTypeLike
) -> tuple[Float[Array, "site"], Float[Array, "site"]]:
    """For each site, a uniform number on (0, 1] and a uniform angle in turns."""
    for_amplitude, for_angle = threefry(key, _START, jnp.arange(sites, dtype=jnp.uint32))
    # Stored as one array, so that a CPU compiles the generator once and not for each reader.
    both = stored_on_cpu(lax.complex(_unit_interval(for_amplitude, dtype), _angle_in_turns(for_angle, dtype)))
    return both.real, both.imag
