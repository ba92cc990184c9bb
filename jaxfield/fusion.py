"""Steering how XLA fuses operations into kernels, which are the loops over arrays that it compiles.

None of these functions changes what is computed.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Arrays = TypeVar("Arrays")
# On a line of up to this many sites, one kernel that compares every pair beats many passes over the line.
MOST_SITES_FOR_PAIRS = 256


def stored_on_cpu(values: Arrays) -> Arrays:
    """Return a pytree of arrays as it is, but on a CPU end the kernels that compute it here.

    A CPU's batch lies in its cache, so storing it costs little. Fused into its readers, it would be computed
    again for each, or in one long chain in which every instruction waits for the one before. A GPU is limited
    by its memory's traffic instead, so there XLA is left to fuse what it can.
    """
    return lax.optimization_barrier(values) if jax.default_backend() == "cpu" else values


def count_both(first: Array, second: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """Count the true values along `axes` in two boolean arrays of one shape.

    XLA fuses a reduction of two arrays with the comparisons that make them, so they are never stored. For
    two plain sums a CPU would store both.
    """
    return lax.reduce(
        (first.astype(jnp.int32), second.astype(jnp.int32)),
        (np.int32(0), np.int32(0)),
        lambda counts, more: (lax.add(counts[0], more[0]), lax.add(counts[1], more[1])),
        [axis % first.ndim for axis in axes],
    )


def count_matches(matches: Array, next_is_close: Array) -> tuple[Array, Array]:
    """Count, over the last two axes, the pairs that are true in both arrays, and those true in the first.

    A GPU would store `matches` if two counts read it. So there they are the two halves of one 32-bit sum,
    if they fit.
    """
    if jax.default_backend() == "cpu" or matches.shape[-2] * matches.shape[-1] > 0xFFFF:
        return count_both(matches & next_is_close, matches, axes=(-2, -1))
    ones = jnp.where(next_is_close, np.uint32(0x10001), np.uint32(1))
    both = jnp.where(matches, ones, np.uint32(0)).sum((-2, -1), dtype=jnp.uint32)
    return (both >> 16).astype(jnp.int32), (both & 0xFFFF).astype(jnp.int32)
