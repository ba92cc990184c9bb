"""Coupling that arrives late, from a history of each site's w = u + iv.

The carrier's turn over a delay is applied exactly. Only the slow envelope is interpolated, by the cubic
through the four nearest steps, and it is averaged over the step. All of that is linear in the history, so
it comes down to four complex weights for each connection.
"""

import math
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.field import Field, additions_of, connections_of
from jaxfield.schemes.base import STATIC, Leaf
from jaxfield.schemes.operators import lattice_modes

# A connection reads this many neighbouring steps of its source, which are called its taps.
TAPS = 4
_MOST_SLOTS, _MOST_NUMBERS = 8192, 2**24
# A delay under a step is extrapolated, which is stable up to this ‖C‖·Δt.
STABLE_RATE_TIMES_STEP = 0.3


class History(NamedTuple):
    """What one member remembers of its past.

    Attributes:
        values: w at the earlier steps, the latest first, with the axes (step, site) or (step, mode).
        arrived: The mean delayed input to each site over the last step.
    """

    values: Leaf
    arrived: Leaf

    def after_step(self, coupling: "EachConnection | EachWave", w: Array) -> "History":
        """Return the history at the end of the step that starts from `w`."""
        values = jnp.concatenate([coupling.to_history(w)[None], self.values])
        return History(values[:-1], coupling(values))


class SummedHistory(NamedTuple):
    """What stands in for a member's `History` while the engine keeps the values of a whole batch.

    Attributes:
        coming: The mean delayed input to each site over the next step, which the engine renews after each.
        arrived: The same over the last step.
    """

    coming: Leaf
    arrived: Leaf

    def after_step(self, coupling: object, w: Array) -> "SummedHistory":
        """Return the history once the coming input has arrived."""
        return self._replace(arrived=self.coming)


@register_dataclass
@dataclass(frozen=True)
class EachConnection:
    """A network's delayed coupling, which turns a history into each site's mean input over the coming step.

    Row k has the `weights` of site k's inputs, and their `indices` in the flattened history. Each
    connection takes `TAPS` neighbouring places in the row, the latest step first.
    """

    indices: Leaf
    weights: Leaf

    def to_history(self, w: Array) -> Array:
        """Return the sites' values in the form that the history keeps, which here is as they are."""
        return w

    def __call__(self, values: Array) -> Array:
        return (self.weights * values.ravel().at[self.indices].get(mode="promise_in_bounds")).sum(-1)


@register_dataclass
@dataclass(frozen=True)
class EachWave:
    """The same for a ring or torus, whose history is kept as its modes, since these don't act on each other.

    `weights` has the axes (steps ago, mode), and `modes` transforms between sites and modes.
    """

    modes: Any
    weights: Leaf

    def to_history(self, w: Array) -> Array:
        """Turn the sites' values into the modes', or back. The transform is its own inverse."""
        return lax.complex(self.modes(w.real), self.modes(w.imag))

    def __call__(self, values: Array) -> Array:
        return self.to_history((self.weights * values).sum(0))


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Delayed:
    """What delayed coupling adds to each site in one step.

    Attributes:
        coupling: An `EachConnection` or an `EachWave`, or the form that the engine has put it in.
        slots: The number of steps that the coupling reads, the present one included.
        decay: (λ + iΔ) Δt/2, where Δ is each site's detuning in rad/s.
        turn: exp(−iωΔt).
        angle: The ω_k Δt by which a free site turns in a step.
        span: Δt exp(−λΔt/2).
    """

    coupling: Any
    slots: int = attribute(metadata=STATIC)
    decay: Leaf
    turn: Leaf
    angle: Leaf
    span: Leaf

    def first_history(self, w: Array) -> History:
        """Return the history of sites that turned freely into the state `w`."""
        steps_ago = jnp.arange(1, self.slots + 1, dtype=w.real.dtype)[:, None]
        values = self.coupling.to_history(w * jnp.exp(1j * self.angle * steps_ago))
        return History(values[:-1], self.coupling(values))

    def __call__(
        self, w: Array, history: History | SummedHistory, factor: Array
    ) -> tuple[Array, History | SummedHistory]:
        """Return what the delayed input F adds in this step, and the next history.

        That is ∫ exp(2b (s/Δt − 1/2)) F(s) ds over the step, where b is half of the step's decay.
        `factor` is exp(−δ g Δt/2). Without the terms in b, every rate would be off by b²/6 of itself.
        """
        later = history.after_step(self.coupling, w)
        arriving = later.arrived
        b = self.decay - jnp.log(jnp.maximum(factor, 1e-3))
        rise = arriving - self.turn * history.arrived
        return self.span * (arriving + b * (b * arriving + rise) / 6), later


def history_slots(field: Field, dt: float) -> int:
    """The steps that a member keeps, or 0 without delays. It is rounded up so that fields share programs."""
    if not additions_of(field).speed:
        return 0
    longest = float(connections_of(field).delays.max())
    slots = _round_up_slots(math.floor(longest / dt) + TAPS)
    if slots > _MOST_SLOTS or slots * field.sites > _MOST_NUMBERS:
        raise InputError(
            f"Delays of up to {longest:.3g} s need a history of {slots:,} steps of {field.sites:,} sites. "
            f"The limits are {_MOST_SLOTS:,} steps and {_MOST_NUMBERS:,} values. Raise speed or dt."
        )
    return slots


def _round_up_slots(count: int) -> int:
    """Round up to one of 8, 12, 16, 24, 32, …"""
    power = 1 << max(3, (count - 1).bit_length())
    return 3 * power // 4 if 8 < count <= 3 * power // 4 else power


@lru_cache(maxsize=8)
def delayed_coupling(field: Field, dt: float, dtype: str) -> Delayed:
    """Build the coupling of a field that has delays, for steps of `dt` seconds."""
    pair, slots, connections = field.pair, history_slots(field, dt), connections_of(field)
    complex_type, detuning = np.result_type(dtype, np.complex64), math.tau * additions_of(field).hertz
    steps_ago, shares = _taps(connections.delays / dt)
    # Each value is turned on to the step's end.
    weights = (
        connections.weights[..., None] * shares * np.exp(-1j * pair.angular_frequency * dt * (steps_ago + 1))
    )
    coupling: EachConnection | EachWave
    if connections.is_lattice:
        coupling = EachWave(
            lattice_modes(field.shape, dtype), _by_wave(weights, steps_ago, slots).astype(complex_type)
        )
    else:
        indices, weights = _by_connection(weights, steps_ago)
        coupling = EachConnection(indices, weights.astype(complex_type))
    return Delayed(
        coupling=coupling,
        slots=slots,
        decay=np.asarray((pair.damping + 1j * detuning) * dt / 2, complex_type),
        turn=np.asarray(np.exp(-1j * pair.angular_frequency * dt), complex_type),
        angle=np.asarray((pair.angular_frequency + detuning) * dt, dtype),
        span=np.asarray(dt * math.exp(-pair.damping * dt / 2), dtype),
    )


def _taps(delay: NDArray) -> tuple[NDArray, NDArray]:
    """For each delay, in steps, give the four slots to read and their shares in the coming step's mean."""
    first = np.maximum(np.round(delay).astype(int) - 2, 0)
    nodes = np.arange(TAPS)
    shares = np.zeros((*delay.shape, TAPS))
    # Gauss's two points give a cubic's mean exactly.
    for within in (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12)):
        position = delay - within - first
        for node in nodes:
            shares[..., node] += (
                np.prod([(position - other) / (node - other) for other in nodes if other != node], 0) / 2
            )
    return first[..., None] + nodes, shares


def _by_wave(weights: NDArray, steps_ago: NDArray, slots: int) -> NDArray:
    """Turn the taps of a lattice's kernel into weights with the axes (steps ago, mode)."""
    shape = weights.shape[:-1]
    kernels = np.zeros((*shape, slots), complex)
    np.put_along_axis(kernels, steps_ago, weights, axis=-1)
    return np.fft.fftn(kernels, axes=range(len(shape))).reshape(-1, slots).T


def _by_connection(weights: NDArray, steps_ago: NDArray) -> tuple[NDArray, NDArray]:
    """Give the indices and weights of the connections that exist, with each row padded to the longest."""
    sites, is_absent = len(weights), ~weights.any(-1)
    sources = np.argsort(is_absent, axis=1, kind="stable")[:, : max(1, (~is_absent).sum(1).max())]
    targets = np.arange(sites)[:, None]
    indices = steps_ago[targets, sources] * sites + sources[..., None]
    return indices.reshape(sites, -1).astype(np.int32), weights[targets, sources].reshape(sites, -1)
