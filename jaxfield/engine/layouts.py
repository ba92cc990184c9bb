"""How a batch's arrays lie in memory while it is stepped.

Outside the loop of steps they have the natural layout, (cell, member, site). Inside it another may be faster.
All layouts give the same members, up to rounding. `SitesLast` is the natural one and defines the methods, and
`InModes` and `InQuarters` are faster for some fields and gates. Delays have theirs in `ring_buffer`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfield.schemes.base import Leaf, Params, Scheme, State
from jaxfield.schemes.linear import Exact
from jaxfield.schemes.noise import fold_in, packed_normals
from jaxfield.schemes.operators import Dense, Halved, Quartered, orbits

# The natural order of the axes of `InQuarters`: cell, member, position in the orbit, orbit.
_NATURAL = "cmpo"
# Below this the innermost axis doesn't fill a CPU's vector.
FEWEST_LANES = 8


class BatchConstants(NamedTuple):
    """What stays the same through a batch's run.

    Attributes:
        scheme: One scheme for all the cells, or one with an axis of cells on each of its arrays.
        keys: The members' random keys, as (cell, member, 2). Cells that share their noise have one row.
        params: δ and the parameters of the gate and the scheme, each with a value for every cell.
    """

    scheme: Scheme
    keys: Leaf
    params: Params


def over_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of one member over the axes (cell, member)."""
    return jax.vmap(jax.vmap(function))


def scheme_axis(scheme: Scheme) -> int | None:
    """Return the axis of cells on the scheme's arrays, or None if all the cells share one scheme."""
    return 0 if jnp.ndim(scheme.dt) else None


def _draw_noise(cells: BatchConstants, step: Array, sites: np.ndarray) -> Array:
    """Draw one step's two normals as one complex number, with the axes (row of keys, member, site)."""
    return over_batch(lambda key: packed_normals(fold_in(key, step), sites, cells.scheme.dtype))(cells.keys)


@dataclass(frozen=True)
class SitesLast:
    """The natural layout, which suits any scheme and gate: one member's functions run under `vmap`."""

    def arrange_constants(self, cells: BatchConstants) -> BatchConstants:
        """Return the batch's constants in the form that `apply` takes."""
        return cells

    def to_layout(self, cells: BatchConstants, state: State) -> State:
        """Convert a state from the natural layout to this one."""
        return state

    def from_layout(self, cells: BatchConstants, state: Any) -> Any:
        """Convert a state, or any array with a value for each site, back to the natural layout."""
        return state

    def noise(self, cells: BatchConstants, step: Array) -> Array:
        """Draw one step's noise, in the form that `apply` takes."""
        return _draw_noise(cells, step, np.arange(cells.scheme.sites))

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: State) -> Any:
        """Apply one member's `function(scheme, normals, state, params)` to the whole batch."""
        shape = (len(cells.params["delta"]), *noise.shape[1:])
        normals = tuple(jnp.broadcast_to(part, shape) for part in (noise.real, noise.imag))
        over_members = jax.vmap(function, (None, 0, 0, None))
        over_cells = jax.vmap(over_members, (scheme_axis(cells.scheme), 0, 0, 0))
        return over_cells(cells.scheme, normals, state, cells.params)

    def over_sites(self, reduce: Callable[..., Array], values: Array) -> Array:
        """Reduce `values` over the sites, which leaves the axes (cell, member)."""
        return reduce(values, axis=-1)

    def peak(self, cells: BatchConstants, noise: Array, state: State, limit: float) -> Array:
        """Return each member's largest amplitude, or inf for NaN. Below `limit` it may be only a bound."""
        amplitude = self.apply(lambda scheme, normals, state, params: state.amplitude, cells, noise, state)
        return self.over_sites(jnp.max, jnp.where(jnp.isnan(amplitude), jnp.inf, amplitude))

    def where(self, members: Array, chosen: State, other: State) -> State:
        """Take the state `chosen` for each (cell, member) at which `members` is true, and else `other`."""
        return jax.tree.map(lambda x, y: over_batch(jnp.where)(members, x, y), chosen, other)


@dataclass(frozen=True)
class InModes(SitesLast):
    """The layout of the exact step, which keeps the state as the lattice's modes.

    The modes don't act on each other, so a step needs no coupling. The transform is its own inverse.
    """

    def to_layout(self, cells: BatchConstants, state: State) -> State:
        transformed: Callable[..., State] = Exact.transformed
        return jax.vmap(transformed, (scheme_axis(cells.scheme), 0))(cells.scheme, state)

    def from_layout(self, cells: BatchConstants, state: Any) -> Any:
        # The inhibition is the same at every site.
        return self.to_layout(cells, state) if isinstance(state, State) else state

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: State) -> Any:
        return super().apply(
            Exact.advance_modes if function is Exact.advance else function, cells, noise, state
        )

    def peak(self, cells: BatchConstants, noise: Array, state: State, limit: float) -> Array:
        # No site's amplitude is above the modes' norm.
        bound = math.sqrt(cells.scheme.sites) * SitesLast().peak(cells, noise, state, limit)
        return lax.cond(
            (bound > limit).any(),
            lambda: SitesLast().peak(cells, noise, self.from_layout(cells, state), limit),
            lambda: bound,
        )


@dataclass(frozen=True)
class InQuarters(SitesLast):
    """The layout for a ring with a pointwise gate on a CPU.

    The sites are grouped in the orbits of four that `Quartered` couples. The innermost axis, whose entries
    are called lanes, holds the cells or the members, so that the CPU's vector instructions run along it.
    `vmap` would move the lanes back to the front, so one member's step is broadcast over them instead.
    """

    lanes_are_cells: bool

    @classmethod
    def for_batch(cls, cells: int, members: int, has_several_fields: bool) -> SitesLast:
        """Return the layout for a batch of this shape, or the natural one if it has too few lanes."""
        lanes_are_cells = cells > members and not has_several_fields
        lanes = cells if lanes_are_cells else members
        return cls(lanes_are_cells) if lanes >= FEWEST_LANES else SitesLast()

    @property
    def axes(self) -> str:
        """The order of the axes c(ell), m(ember), p(osition in the orbit) and o(rbit)."""
        return "mpoc" if self.lanes_are_cells else "cpom"

    def _reorder_axes(self, values: Array) -> Array:
        """Put into this layout an array that has the first few of the natural axes."""
        natural = values.reshape(values.shape + (1,) * (4 - values.ndim))
        return natural.transpose([_NATURAL.index(axis) for axis in self.axes])

    def arrange_constants(self, cells: BatchConstants) -> BatchConstants:
        scheme, has_own_fields = cells.scheme, scheme_axis(cells.scheme) is not None
        groups = cells.keys.shape[1] if self.lanes_are_cells else len(cells.params["delta"])

        def arrange(part: Any) -> Any:
            if isinstance(part, Dense | Halved):
                return Quartered.of(part, scheme.sites, groups)
            return self._reorder_axes(part) if has_own_fields else part

        return cells._replace(
            scheme=jax.tree.map(arrange, scheme, is_leaf=lambda part: isinstance(part, Dense | Halved)),
            params=jax.tree.map(self._reorder_axes, cells.params),
        )

    def to_layout(self, cells: BatchConstants, state: State) -> State:
        return jax.tree.map(lambda x: self._reorder_axes(x[..., orbits(x.shape[-1])]), state)

    def from_layout(self, cells: BatchConstants, state: Any) -> Any:
        def to_natural(x: Array) -> Array:
            natural = x.transpose([self.axes.index(axis) for axis in _NATURAL])
            in_orbits = natural.reshape(*natural.shape[:2], -1)
            return in_orbits[..., np.argsort(orbits(in_orbits.shape[-1]), axis=None)]

        return jax.tree.map(to_natural, state)

    def noise(self, cells: BatchConstants, step: Array) -> Array:
        noise = _draw_noise(cells, step, orbits(cells.scheme.sites).ravel())
        return noise if self._draws_along_sites(cells) else self._in_orbits(noise)

    def _draws_along_sites(self, cells: BatchConstants) -> bool:
        """Return whether the noise is drawn in the natural layout, and reordered only when it is used.

        With the cells innermost, their shared noise has no lanes to be vectorised over.
        """
        return self.lanes_are_cells and len(cells.keys) == 1

    def _in_orbits(self, noise: Array) -> Array:
        """Split the noise's axis of sites into orbits, and put it into this layout."""
        return self._reorder_axes(noise.reshape(*noise.shape[:2], 4, -1))

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: State) -> Any:
        noise = self._in_orbits(noise) if self._draws_along_sites(cells) else noise
        return function(cells.scheme, (noise.real, noise.imag), state, cells.params)

    def over_sites(self, reduce: Callable[..., Array], values: Array) -> Array:
        reduced = reduce(values, axis=(1, 2))
        return reduced.T if self.lanes_are_cells else reduced

    def where(self, members: Array, chosen: State, other: State) -> State:
        return jax.tree.map(lambda x, y: jnp.where(self._reorder_axes(members), x, y), chosen, other)
