"""Spatial order, which is how much of a phase pattern is one wave, and phase synchrony."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfield.errors import InputError
from jaxfield.measures.host import over_last_axis
from jaxfield.measures.turns import cos_sin, wrapped
from jaxfield.model.coupling import distances
from jaxfield.validation import short_repr, whole_number


class SpatialOrder(NamedTuple):
    """The strongest wave's share of the power, and its number of cycles across the field."""

    share: Any
    wavenumber: Any


def spatial_order(phase: Any, shape: tuple[int, ...] | None = None) -> SpatialOrder:
    """The share of the power of exp(iθ) in its strongest spatial frequency (±k together), and that |k|.

    `phase` is in radians, with the sites along the last axis and any batch shape. They form a ring, or
    a torus if `shape` gives its (rows, columns). The share is 1 for a pure wave or for synchrony
    (k = 0), and about 0.06 for noise on 100 sites. It doesn't depend on where the circle is cut, and
    it works under `jit`, `vmap` and `grad`.

    Returns:
        `share`, from 0 to 1, and `wavenumber`, in cycles across the field.

    Example:
        share, wavenumber = jf.spatial_order(2 * np.pi * 3 * np.arange(100) / 100)
    """
    if shape is not None:
        if not isinstance(shape, tuple | list):
            raise InputError(
                f"shape must be (rows, columns), got {short_repr(shape)}. Give the field's shape."
            )
        shape = tuple(whole_number("Each side of shape", side, at_least=1) for side in shape)
    return over_last_axis("phase", lambda radians: _order_of_radians(radians, shape), phase)


def phase_synchrony(phase: Any) -> Any:
    r"""Kuramoto's order parameter $|\langle e^{i\theta} \rangle|$, whatever the order of the sites.

    Args:
        phase: In radians, with the sites along the last axis.

    Returns:
        1 when all phases agree, and about 0.9 / √N for noise.

    Example:
        jf.phase_synchrony(np.array([0.0, 0.1, 6.2]))
    """
    return over_last_axis("phase", _synchrony_of_radians, phase)


def _to_turns(phase: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
    """Convert phases from radians to turns in [−1/2, 1/2], and refuse an empty array."""
    if phase.shape[-1] == 0:
        raise InputError("phase must hold at least one site, got none. Give a field's phases.")
    return wrapped(phase / (2 * jnp.pi))


def _order_of_radians(phase: Float[Array, "*batch site"], shape: tuple[int, ...] | None) -> SpatialOrder:
    return order_of_turns(_to_turns(phase), shape or phase.shape[-1:])


def _synchrony_of_radians(phase: Float[Array, "*batch site"]) -> Float[Array, "*batch"]:
    return synchrony_of_turns(_to_turns(phase))


@partial(jax.jit, static_argnames=("shape", "roundings"))
def order_of_turns(
    turns: Float[Array, "*batch site"], shape: tuple[int, ...], roundings: int = 0
) -> SpatialOrder:
    """Compute `spatial_order` on the device, from angles in turns in [−1/2, 1/2].

    A power within so many `roundings` of the strongest ties with it. Within a larger program XLA may compute
    the powers twice and round them apart, and then none would equal the strongest. The public function
    allows no roundings, because folders know users' measures by its operations.
    """
    batch, sites, axes = turns.shape[:-1], turns.shape[-1], tuple(range(-len(shape), 0))
    if math.prod(shape) != sites:
        raise InputError(f"shape must hold the {sites} sites of phase, got {shape}. Give the field's shape.")
    waves = [jnp.fft.rfftn(part.reshape(*batch, *shape), axes=axes) for part in cos_sin(turns)]
    half = (..., slice(shape[-1] // 2 + 1))
    is_own_opposite = np.all([2 * k % side == 0 for k, side in zip(np.indices(shape), shape, strict=True)], 0)
    power = np.where(is_own_opposite, 1, 2)[half] * sum(wave.real**2 + wave.imag**2 for wave in waves)
    tie = 1 - roundings * float(jnp.finfo(turns.dtype).eps)
    strongest = _largest(power, axes, tie) if roundings else power.max(axes, keepdims=True)
    is_strongest = power >= tie * strongest if roundings else power == strongest
    # argmax is several times slower on a CPU.
    wavenumber = jnp.where(is_strongest, distances(shape)[half].astype(turns.dtype), jnp.inf).min(axes)
    share = jnp.minimum(strongest.reshape(batch) / float(sites) ** 2, 1)
    return SpatialOrder(share, jnp.where(jnp.isnan(share), jnp.nan, wavenumber))


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _largest(values: Array, axes: tuple[int, ...], tie: float) -> Array:
    """Return the maximum over `axes`. Its derivative is the mean of those above `tie` times the maximum.

    JAX's own derivative averages over the values that equal the maximum, and is NaN if none does.
    """
    return values.max(axes, keepdims=True)


@_largest.defjvp
def _largest_derivative(
    axes: tuple[int, ...], tie: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    largest = primals[0].max(axes, keepdims=True)
    is_tied = (primals[0] >= tie * largest).astype(largest.dtype)
    return largest, (is_tied * tangents[0]).sum(axes, keepdims=True) / is_tied.sum(axes, keepdims=True)


@jax.jit
def synchrony_of_turns(turns: Float[Array, "*batch site"]) -> Float[Array, "*batch"]:
    """Compute `phase_synchrony` on the device, from angles in turns in [−1/2, 1/2]."""
    cos, sin = cos_sin(turns)
    return jnp.minimum(jnp.hypot(cos.mean(-1), sin.mean(-1)), 1)
