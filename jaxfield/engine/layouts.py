"""How a batch's arrays lie in memory while it is stepped. Outside the loop they are (cell, member, site)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfield.schemes.base import Leaf, Params, Scheme, State
from jaxfield.schemes.cartesian_explicit import Exact
from jaxfield.schemes.noise import fold_in, packed_normals
from jaxfield.schemes.operators import Dense, Halved, Quartered, orbits

_NATURAL = "cmpo"
# Below this the innermost axis doesn't fill a CPU's vector.
FEWEST_LANES = 8


class BatchConstants(NamedTuple):
    """What stays the same through a batch's run.

    Attributes:
        scheme: One for all cells, or else with an axis of cells on each of its arrays.
        keys: The members', with a single row when the cells share their noise.
        params: Each cell's own.
    """

    scheme: Scheme
    keys: Leaf
    params: Params


def over_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one member, mapped over cells and members."""
    return jax.vmap(jax.vmap(function))


def scheme_axis(scheme: Scheme) -> int | None:
    """The axis of cells on the scheme's arrays, if they have one."""
    return 0 if jnp.ndim(scheme.dt) else None


def _drawn(cells: BatchConstants, step: Array, sites: np.ndarray) -> Array:
    """One step's noise, with the axes (row of keys, member, *sites)."""
    return over_batch(lambda key: packed_normals(fold_in(key, step), sites, cells.scheme.dtype))(cells.keys)


@dataclass(frozen=True)
class SitesLast:
    """Any scheme and gate, as one member's functions under `vmap`."""

    def arranged(self, cells: BatchConstants) -> BatchConstants:
        """The cells' values, ready for `apply`."""
        return cells

    def folded(self, cells: BatchConstants, state: State) -> State:
        """A state in this layout."""
        return state

    def unfolded(self, cells: BatchConstants, state: Any) -> Any:
        """A state, or any arrays of sites, in the natural layout."""
        return state

    def noise(self, cells: BatchConstants, step: Array) -> Array:
        """One step's noise, ready for `apply`."""
        return _drawn(cells, step, np.arange(cells.scheme.sites))

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: State) -> Any:
        """`function(scheme, normals, state, params)` for the whole batch."""
        shape = (len(cells.params["delta"]), *noise.shape[1:])
        normals = tuple(jnp.broadcast_to(part, shape) for part in (noise.real, noise.imag))
        over_members = jax.vmap(function, (None, 0, 0, None))
        over_cells = jax.vmap(over_members, (scheme_axis(cells.scheme), 0, 0, 0))
        return over_cells(cells.scheme, normals, state, cells.params)

    def over_sites(self, reduce: Callable[..., Array], values: Array) -> Array:
        """A reduction to the axes (cell, member)."""
        return reduce(values, axis=-1)

    def peak(self, cells: BatchConstants, noise: Array, state: State, limit: float) -> Array:
        """Each member's largest amplitude, or inf for NaN. One that is below `limit` may be inexact."""
        amplitude = self.apply(lambda scheme, normals, state, params: state.amplitude, cells, noise, state)
        return self.over_sites(jnp.max, jnp.where(jnp.isnan(amplitude), jnp.inf, amplitude))

    def where(self, members: Array, chosen: State, other: State) -> State:
        """One state or the other, for each (cell, member)."""
        return jax.tree.map(lambda x, y: over_batch(jnp.where)(members, x, y), chosen, other)


@dataclass(frozen=True)
class InModes(SitesLast):
    """The exact step, with the state kept as the lattice's modes, which don't act on each other."""

    def folded(self, cells: BatchConstants, state: State) -> State:
        transformed: Callable[..., State] = Exact.transformed
        return jax.vmap(transformed, (scheme_axis(cells.scheme), 0))(cells.scheme, state)

    def unfolded(self, cells: BatchConstants, state: Any) -> Any:
        # The inhibition is the same at every site.
        return self.folded(cells, state) if isinstance(state, State) else state

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: State) -> Any:
        return super().apply(
            Exact.advance_modes if function is Exact.advance else function, cells, noise, state
        )

    def peak(self, cells: BatchConstants, noise: Array, state: State, limit: float) -> Array:
        # No site's amplitude is above the modes' norm.
        bound = math.sqrt(cells.scheme.sites) * SitesLast().peak(cells, noise, state, limit)
        return lax.cond(
            (bound > limit).any(),
            lambda: SitesLast().peak(cells, noise, self.unfolded(cells, state), limit),
            lambda: bound,
        )


@dataclass(frozen=True)
class InQuarters(SitesLast):
    """A ring with a pointwise gate, with the sites in the orbits of `Quartered` and the lanes innermost.

    `vmap` would move the lanes back to the front, so the same step is broadcast over them instead.
    """

    lanes_are_cells: bool

    @classmethod
    def for_batch(cls, cells: int, members: int, has_several_fields: bool) -> SitesLast:
        """The layout that suits a batch, which is the usual one if it has too few lanes."""
        lanes_are_cells = cells > members and not has_several_fields
        return (
            cls(lanes_are_cells) if (cells if lanes_are_cells else members) >= FEWEST_LANES else SitesLast()
        )

    @property
    def axes(self) -> str:
        """The order of c(ell), m(ember), p(lace in the orbit) and o(rbit)."""
        return "mpoc" if self.lanes_are_cells else "cpom"

    def _ordered(self, values: Array) -> Array:
        """From the leading axes of (cell, member, place, orbit)."""
        natural = values.reshape(values.shape + (1,) * (4 - values.ndim))
        return natural.transpose([_NATURAL.index(axis) for axis in self.axes])

    def arranged(self, cells: BatchConstants) -> BatchConstants:
        scheme, has_own_fields = cells.scheme, scheme_axis(cells.scheme) is not None
        groups = cells.keys.shape[1] if self.lanes_are_cells else len(cells.params["delta"])

        def arranged(part: Any) -> Any:
            if isinstance(part, Dense | Halved):
                return Quartered.of(part, scheme.sites, groups)
            return self._ordered(part) if has_own_fields else part

        return cells._replace(
            scheme=jax.tree.map(arranged, scheme, is_leaf=lambda part: isinstance(part, Dense | Halved)),
            params=jax.tree.map(self._ordered, cells.params),
        )

    def folded(self, cells: BatchConstants, state: State) -> State:
        return jax.tree.map(lambda x: self._ordered(x[..., orbits(x.shape[-1])]), state)

    def unfolded(self, cells: BatchConstants, state: Any) -> Any:
        def unfolded(x: Array) -> Array:
            natural = x.transpose([self.axes.index(axis) for axis in _NATURAL])
            in_orbits = natural.reshape(*natural.shape[:2], -1)
            return in_orbits[..., np.argsort(orbits(in_orbits.shape[-1]), axis=None)]

        return jax.tree.map(unfolded, state)

    def noise(self, cells: BatchConstants, step: Array) -> Array:
        noise = _drawn(cells, step, orbits(cells.scheme.sites).ravel())
        return noise if self._draws_along_sites(cells) else self._in_orbits(noise)

    def _draws_along_sites(self, cells: BatchConstants) -> bool:
        """With the cells innermost, their shared noise has no lanes to be vectorised over."""
        return self.lanes_are_cells and len(cells.keys) == 1

    def _in_orbits(self, noise: Array) -> Array:
        return self._ordered(noise.reshape(*noise.shape[:2], 4, -1))

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: State) -> Any:
        noise = self._in_orbits(noise) if self._draws_along_sites(cells) else noise
        return function(cells.scheme, (noise.real, noise.imag), state, cells.params)

    def over_sites(self, reduce: Callable[..., Array], values: Array) -> Array:
        reduced = reduce(values, axis=(1, 2))
        return reduced.T if self.lanes_are_cells else reduced

    def where(self, members: Array, chosen: State, other: State) -> State:
        return jax.tree.map(lambda x, y: jnp.where(self._ordered(members), x, y), chosen, other)
