"""The layout of a batch whose field has delays, in which the history stays where it is from step to step.

One member's own step shifts its whole history along. Here the batch's histories are in a ring buffer, which
is circular in time whatever the field's shape. It has a slot for each remembered step, and each step writes
over the oldest. The delayed input is then summed for all the members at once, and each member's step is
handed its own.

The buffer has the axes (block, row, slot, 2 · column), with the real parts before the imaginary ones. All the
columns are read at the same row and slot, so vector instructions can run along them.

    field      block               row        column
    network    8 members           a site     one of the block's members
    lattice    one member          only one   a mode

A lattice is a ring or a torus, whose history is kept as spatial Fourier modes. A delay falls between steps,
so a connection interpolates over a window of `TAPS` neighbouring slots in one row, its taps. So that no
window has to wrap round, the first few slots are repeated after the last.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from jaxfield.engine.layouts import FEWEST_LANES, BatchConstants, SitesLast, over_batch
from jaxfield.schemes.delayed import TAPS, EachConnection, EachWave, History, SummedHistory

_REPEATED_SLOTS = TAPS - 1
# A CPU sums up to this many windows in one loop. With twice as many, XLA no longer vectorises it.
_WINDOWS_IN_A_GROUP = 4
# It takes this many groups at a time, which bounds the memory of their sums and the time to compile.
_GROUPS_IN_A_PASS = 24


@register_dataclass
@dataclass(frozen=True)
class _Windows:
    """A delayed coupling, as the windows whose weighted sum is each row's input.

    A row's windows are spread over the axes (pass, group, window), and padded with weights of zero.

    Attributes:
        coupling: The coupling that these were made from.
        sources: The row that each window lies in, as (pass, group, row, window).
        steps_ago: The age of each window's first slot, likewise.
        weights: The real and imaginary parts, each as (pass, group, row, window, tap, 1 or column).
    """

    coupling: EachConnection | EachWave
    sources: Array
    steps_ago: Array
    weights: tuple[Array, Array]

    @classmethod
    def of(cls, coupling: EachConnection | EachWave) -> "_Windows":
        """Convert a coupling. On a lattice the windows cover the whole history, end to end."""
        if isinstance(coupling, EachWave):
            weights = coupling.weights.reshape(1, -1, TAPS, coupling.weights.shape[-1])
            steps_ago = TAPS * jnp.arange(weights.shape[1], dtype=jnp.int32)[None]
            sources = jnp.zeros_like(steps_ago)
        else:
            sites = len(coupling.weights)
            weights = coupling.weights.reshape(sites, -1, TAPS, 1)
            steps_ago, sources = jnp.divmod(coupling.indices[:, ::TAPS], sites)
        parts = _in_groups(weights.real), _in_groups(weights.imag)
        return cls(coupling, _in_groups(sources), _in_groups(steps_ago), parts)

    def to_blocks(self, values: Array) -> Array:
        """Rearrange (cell, member, slot, site or mode) as (block, row, slot, column)."""
        values = values.reshape(-1, *values.shape[2:])
        if isinstance(self.coupling, EachWave):
            return values[:, None]
        # A lone member would gain nothing from a block that is nearly all padding.
        columns = FEWEST_LANES if len(values) > 1 else 1
        padded = jnp.pad(values, [(0, -len(values) % columns), (0, 0), (0, 0)])
        return padded.reshape(-1, columns, *values.shape[1:]).swapaxes(1, 3)

    def from_blocks(self, blocks: Array, batch_shape: tuple[int, ...]) -> Array:
        """The reverse of `to_blocks`, for a batch of this many (cells, members)."""
        values = blocks if isinstance(self.coupling, EachWave) else blocks.swapaxes(1, 3)
        lanes = values.reshape(-1, *values.shape[2:])[: math.prod(batch_shape)]
        return lanes.reshape(*batch_shape, *values.shape[2:])

    def to_slots(self, values: Array) -> Array:
        """Turn complex (cell, member, slot, site or mode) into slots of the buffer."""
        return jnp.concatenate([self.to_blocks(values.real), self.to_blocks(values.imag)], axis=-1)


def _in_groups(values: Array) -> Array:
    """Rearrange (row, window, …) as (pass, group, row, window, …), with as little padding as will do."""
    rows, count, *rest = values.shape
    passes = math.ceil(count / (_GROUPS_IN_A_PASS * _WINDOWS_IN_A_GROUP))
    groups = math.ceil(count / (passes * _WINDOWS_IN_A_GROUP))
    windows = math.ceil(count / (passes * groups))
    padded = jnp.pad(values, [(0, 0), (0, passes * groups * windows - count), *[(0, 0)] * len(rest)])
    return jnp.moveaxis(padded.reshape(rows, passes, groups, windows, *rest), 0, 2)


class _BufferedState(NamedTuple):
    """A batch's state in this layout.

    Attributes:
        members: The members' states in the natural layout, each with a `SummedHistory`.
        buffer: The ring buffer. Its slots grow older from `newest` on, and round again.
        newest: The slot that holds the present state.
        newest_of_each: The same for each (cell, member), which stays behind when a member is frozen.
    """

    members: Any
    buffer: Array
    newest: Array
    newest_of_each: Array


@dataclass(frozen=True)
class InRingBuffer(SitesLast):
    """The natural layout, except that the histories are in a ring buffer. The cells must share one field."""

    is_on_cpu: bool

    def arrange_constants(self, cells: BatchConstants) -> BatchConstants:
        scheme: Any = cells.scheme
        delayed = replace(scheme.delayed, coupling=_Windows.of(scheme.delayed.coupling))
        return cells._replace(scheme=replace(scheme, delayed=delayed))

    def to_layout(self, cells: BatchConstants, state: Any) -> Any:
        windows = _windows_of(self.arrange_constants(cells))
        present, earlier = windows.coupling.to_history(state.w)[:, :, None], state.history.values
        # The slots from newest to oldest, and then the first few again.
        values = jnp.concatenate([present, earlier, present, earlier[:, :, : _REPEATED_SLOTS - 1]], axis=2)
        return self._with_coming_input(windows, state, windows.to_slots(values), jnp.zeros((), jnp.int32))

    def from_layout(self, cells: BatchConstants, state: Any) -> Any:
        if not isinstance(state, _BufferedState):
            return state
        windows, newest = _windows_of(self.arrange_constants(cells)), state.newest_of_each
        slots = state.buffer.shape[2] - _REPEATED_SLOTS
        values = windows.from_blocks(lax.complex(*jnp.split(state.buffer, 2, axis=-1)), newest.shape)
        by_age = (newest[..., None] + jnp.arange(1, slots, dtype=newest.dtype)) % slots
        earlier = over_batch(lambda values, by_age: values[by_age])(values, by_age)
        return replace(state.members, history=History(earlier, state.members.history.arrived))

    def apply(self, function: Callable[..., Any], cells: BatchConstants, noise: Array, state: Any) -> Any:
        result = super().apply(function, cells, noise, state.members)
        # Only a step adds to the history. Other functions just read the state.
        if function is not type(cells.scheme).advance:
            return result
        windows, buffer = _windows_of(cells), state.buffer
        present = windows.to_slots(windows.coupling.to_history(result.w)[:, :, None])
        slots = buffer.shape[2] - _REPEATED_SLOTS
        newest = jnp.where(state.newest > 0, state.newest, slots) - 1
        # A slot that isn't repeated is written twice, which costs less than a branch.
        for slot in (newest, jnp.where(newest < _REPEATED_SLOTS, newest + slots, newest)):
            buffer = lax.dynamic_update_slice_in_dim(buffer, present, slot, 2, allow_negative_indices=False)
        return self._with_coming_input(windows, result, buffer, newest)

    def where(self, members: Array, chosen: Any, other: Any) -> Any:
        blocks, columns = len(chosen.buffer), chosen.buffer.shape[-1] // 2
        in_blocks = members.reshape(-1, 1)
        if blocks < members.size:
            # In a network a block holds several members, one in each column.
            padded = jnp.pad(members.ravel(), (0, blocks * columns - members.size))
            in_blocks = jnp.tile(padded.reshape(blocks, columns), 2)
        return _BufferedState(
            super().where(members, chosen.members, other.members),
            jnp.where(in_blocks[:, None, None], chosen.buffer, other.buffer),
            chosen.newest,
            jnp.where(members, chosen.newest_of_each, other.newest_of_each),
        )

    def _with_coming_input(
        self, windows: _Windows, members: Any, buffer: Array, newest: Array
    ) -> _BufferedState:
        """Return the batch's state, with the delayed input of its next step summed from the buffer."""
        batch_shape, slots = members.u.shape[:2], buffer.shape[2] - _REPEATED_SLOTS
        firsts = windows.steps_ago + newest
        starts = jnp.stack([windows.sources, jnp.where(firsts < slots, firsts, firsts - slots)], axis=-1)
        total = (_sum_in_groups if self.is_on_cpu else _sum_at_once)(buffer, starts, windows.weights)
        # `to_history` is its own inverse, so here it takes a lattice's modes back to its sites.
        coming = windows.coupling.to_history(windows.from_blocks(total[:, :, None], batch_shape)[:, :, 0])
        members = replace(members, history=SummedHistory(coming, members.history.arrived))
        return _BufferedState(members, buffer, newest, jnp.full(batch_shape, newest))


def _windows_of(arranged: BatchConstants) -> _Windows:
    scheme: Any = arranged.scheme
    return scheme.delayed.coupling


def _weigh_windows(buffer: Array, starts: Array, weights: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the real and imaginary parts of each window's weighted sum, as (group, block, row, column).

    Args:
        starts: The row and first slot of one window for each (group, row).
        weights: Their real and imaginary parts, as (group, row, tap, 1 or column).
    """
    blocks, _, _, width = buffer.shape
    axes = lax.GatherDimensionNumbers(
        offset_dims=(1, 3, 4), collapsed_slice_dims=(1,), start_index_map=(1, 2)
    )
    values = lax.gather(buffer, starts, axes, (blocks, 1, TAPS, width), mode="promise_in_bounds")
    real: Any = 0
    imaginary: Any = 0
    for tap in range(TAPS):
        u, v = values[..., tap, : width // 2], values[..., tap, width // 2 :]
        a, b = (part[:, None, :, tap] for part in weights)
        real, imaginary = real + a * u - b * v, imaginary + a * v + b * u
    return real, imaginary


def _sum_in_groups(buffer: Array, starts: Array, weights: tuple[Array, Array]) -> Array:
    """Sum each row's windows as suits a CPU, and return complex (block, row, column).

    The sums are written out term by term, because XLA would store every product before a `sum`. The parts
    are joined in one complex array, so that one loop makes both from one reading of the buffer.
    """

    def one_pass(of_pass: tuple[Array, tuple[Array, Array]]) -> Array:
        starts, (a, b) = of_pass
        terms = [
            _weigh_windows(buffer, starts[:, :, window], (a[:, :, window], b[:, :, window]))
            for window in range(starts.shape[2])
        ]
        of_groups = lax.complex(*(reduce(jnp.add, part) for part in zip(*terms, strict=True)))
        return reduce(jnp.add, lax.optimization_barrier(of_groups))

    return lax.map(one_pass, (lax.optimization_barrier(starts), weights)).sum(0)


def _sum_at_once(buffer: Array, starts: Array, weights: tuple[Array, Array]) -> Array:
    """The same as suits a GPU, which gathers, multiplies and sums without storing the terms.

    XLA does that only if the gathered values have one reader, and are summed along their first axis.
    """

    def by_term(values: Array) -> Array:
        """Rearrange (pass, group, row, window, tap, last) as (term, row, last)."""
        return jnp.moveaxis(values, 2, 4).reshape(-1, values.shape[2], values.shape[-1])

    blocks, _, _, width = buffer.shape
    taps = jnp.arange(TAPS, dtype=starts.dtype)[:, None] * jnp.array([0, 1], starts.dtype)
    axes = lax.GatherDimensionNumbers(offset_dims=(2, 3), collapsed_slice_dims=(1, 2), start_index_map=(1, 2))
    places = by_term(starts[..., None, :] + taps)

    def weighted_sum(weights: Array, places: Array) -> Array:
        values = lax.gather(buffer, places, axes, (blocks, 1, 1, width), mode="promise_in_bounds")
        parts = values.reshape(*values.shape[:-1], 2, -1)
        return (by_term(weights)[:, :, None, None] * parts).sum(0).transpose(2, 1, 0, 3)

    # Each part of the weights gathers for itself, and the barrier keeps XLA from merging the two again.
    (au, av), (bu, bv) = map(weighted_sum, weights, (places, lax.optimization_barrier(places)))
    return lax.complex(au - bv, av + bu)
