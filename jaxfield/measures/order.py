"""Spatial order: how much of a ring's phase pattern is one wave."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfield.checks import InputError
from jaxfield.measures.host import over_last_axis
from jaxfield.measures.turns import cos_sin, wrapped


class SpatialOrder(NamedTuple):
    """The strongest wave's share of the power, and its number of cycles round the ring."""

    share: Any
    wavenumber: Any


def spatial_order(phase: Any) -> SpatialOrder:
    """The share of the power of exp(iθ) in its strongest spatial frequency (±k together), and that k.

    `phase` is in radians, with the ring along the last axis and any batch shape. The share is 1 for a
    pure wave or for synchrony (k = 0), and about 0.06 for noise on 100 sites. It doesn't depend on
    where the circle is cut, and it works under `jit`, `vmap` and `grad`.
    """
    return over_last_axis("phase", _order_of_radians, phase)


@jax.jit
def _order_of_radians(phase: Float[Array, "*batch site"]) -> SpatialOrder:
    if phase.shape[-1] == 0:
        raise InputError("phase must hold at least one site, got none. Give the phases round a ring.")
    return order_of_turns(wrapped(phase / (2 * jnp.pi)))


def order_of_turns(turns: Float[Array, "*batch site"]) -> SpatialOrder:
    """`spatial_order` of angles in turns, in [−1/2, 1/2]."""
    sites = turns.shape[-1]
    waves = [jnp.fft.rfft(part) for part in cos_sin(turns)]
    k = jnp.arange(sites // 2 + 1)
    both_ways = jnp.where((k == 0) | (2 * k == sites), 1, 2)
    power = both_ways * sum(wave.real**2 + wave.imag**2 for wave in waves)
    strongest = power.max(-1, keepdims=True)
    # argmax is several times slower on a CPU.
    wavenumber = jnp.where(power == strongest, k, sites).min(-1) % sites
    return SpatialOrder(jnp.minimum(strongest[..., 0] / float(sites) ** 2, 1), wavenumber)
