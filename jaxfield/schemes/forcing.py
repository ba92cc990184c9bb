"""The forcing: what a stimulus adds to each site's w = u + iv in one step.

Over a step of length Δt from the time t, a stimulus P adds

    ∫ exp(M (Δt − s)) exp(−iωΔt) F(s) ds,        F(s) = −exp(iωs) P(t + s) / (ω τ_E)

where M holds everything but the carrier: damping, inhibition, coupling and detuning. F can vary at any
rate, but exp(M (Δt − s)) is smooth, and the parabola through its values at the step's start, middle and end
is within |MΔt|³/120 of it. So the stimulus acts as three impulses, one at each of those times, which have
the same first three moments as F. A scheme adds each to the state, and carries it to the step's end just as
it carries the state. The impulses don't depend on M, so they are tabulated beforehand.

Their integrals are adaptive. A step is cut into panels, each with a rule of eight points, and a panel is
split for as long as its samples are rough or its landmarks say that it may hide a pulse.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxfield.model.pair import Oscillator, input_gain
from jaxfield.precision import computing_in
from jaxfield.schemes.base import Leaf
from jaxfield.schemes.landmarks import Landmarks, evaluate_with_landmarks, may_hide_a_change
from jaxfield.xla_options import repeatable_jit

# `function(time, values)` gives the stimulus: one number, or one for each site. `values` is any pytree.
StimulusFunction = Callable[[Array, Any], Any]
IMPULSES = 3

_POINTS, _PARTS_OF_A_SPLIT, _MOST_SPLITS = 8, 4, 14
# A panel is smooth if the two highest Legendre coefficients of its samples are under this share of them.
_SMOOTH = 1e-3
# An error under this share of its step's largest panel is left.
_NEGLIGIBLE = 2e-5
# The most panels that splitting may add to one step, for a stimulus with one value and with many.
_MOST_PANELS_IF_UNIFORM, _MOST_PANELS = 1024, 256
_LONGEST_TURN_OF_A_PANEL = 2.0  # radians of the carrier
_PANEL_AROUND_A_LOOP = 2e-5  # seconds
_MOST_PANELS_AT_ONCE, _VALUES_AT_ONCE = 256, 2**16


def _lobatto_rule() -> tuple[NDArray, NDArray, NDArray]:
    """The nodes and weights on [0, 1], and the matrix that gives the samples' two highest coefficients."""
    highest = legendre.Legendre.basis(_POINTS - 1)
    nodes = np.concatenate([[-1], highest.deriv().roots().real, [1]])
    weights = 1 / (_POINTS * (_POINTS - 1) * highest(nodes) ** 2)
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, _POINTS - 1))
    return (nodes + 1) / 2, weights, to_coefficients[-2:]


# This rule samples a panel's very ends, so nothing can hide between two panels.
_NODES, _WEIGHTS, _TO_HIGHEST_COEFFICIENTS = _lobatto_rule()


class Panels(NamedTuple):
    """Stretches of time, each within one step. Each attribute has a value for each panel.

    Attributes:
        step: The index of its step.
        offset: The time from its step's start to its own, in seconds.
        width: In seconds.
    """

    step: Leaf
    offset: Leaf
    width: Leaf

    def select(self, index: Any) -> "Panels":
        """Return some of the panels."""
        return Panels(*(values[index] for values in self))

    def split(self, parts: int) -> "Panels":
        """Cut each panel into equal parts."""
        width = self.width[:, None] / parts
        offsets = self.offset[:, None] + width * np.arange(parts)
        return Panels(np.repeat(self.step, parts), offsets.ravel(), np.repeat(width, parts))

    def pad(self, length: int) -> "Panels":
        """Fill up to `length` with panels of no width."""
        extra = (0, length - len(self.step))
        return Panels(
            np.pad(self.step, extra, "edge"), np.pad(self.offset, extra, "edge"), np.pad(self.width, extra)
        )


class Forcing(NamedTuple):
    """A stimulus, integrated over some steps.

    Attributes:
        impulses: With the axes (step, impulse, site), or (step, impulse, 1) if all sites agree. They are
            not yet turned by the carrier's exp(−iωΔt), and are NaN where the stimulus is not finite.
        error: For each step, an estimate of the error that was left when its panels ran out.
        panels: The panels that were used.
    """

    impulses: NDArray[np.complex128]
    error: NDArray[np.float64]
    panels: Panels


class _Examined(NamedTuple):
    """What the samples of a panel show.

    Attributes:
        impulses: Its part of its step's impulses, (impulse, site).
        size: The largest of those.
        error: An estimate of their error, at the worst site.
        is_rough: Whether a polynomial fails to fit the samples at some site.
        may_hide: Whether its landmarks say that something may lie between the samples.
    """

    impulses: Leaf
    size: Leaf
    error: Leaf
    is_rough: Leaf
    may_hide: Leaf


class _Carrier(NamedTuple):
    """The step Δt, the angular frequency ω, and the `input_gain` that turns a stimulus into a rate of w."""

    dt: Leaf
    angular_frequency: Leaf
    gain: Leaf

    @classmethod
    def of(cls, pair: Oscillator, dt: float) -> "_Carrier":
        return cls(dt, pair.angular_frequency, input_gain(pair))


class Integrator:
    """Integrates one stimulus, in float64. It holds a compiled program, so keep it for further calls.

    A step's result depends on that step alone, whichever others are integrated with it.

    Args:
        function: The stimulus.
        values: An example of its second argument.
    """

    def __init__(self, function: StimulusFunction, values: Any) -> None:
        self._function, values = function, _as_float64(values)
        with computing_in("float64"):
            value, landmarks = jax.eval_shape(partial(_sample, function), np.float64(0), values)
        widest = max(leaf.size for leaf in jax.tree.leaves((value, landmarks)))
        self._width, self._has_loops = value.size, bool(landmarks.loops)
        self._most_panels = _MOST_PANELS_IF_UNIFORM if value.size == 1 else _MOST_PANELS
        self._panels_at_once = int(np.clip(_VALUES_AT_ONCE // (_POINTS * widest), 1, _MOST_PANELS_AT_ONCE))
        # Only the compiled program is kept. While a trace lives, JAX holds the NumPy arrays in it to its
        # precision, and they could not be used in a float32 gate or calibration.
        examine = repeatable_jit(jax.vmap(partial(_examine_panel, function), (0, 0, None, None)))
        times = np.zeros(self._panels_at_once)
        with computing_in("float64"):
            examples = Panels(times.astype(int), times, times), times, _as_float64(_Carrier(0, 0, 0)), values
            self._examine = examine.lower(*examples).compile()

    def integrate(self, values: Any, pair: Oscillator, starts: NDArray, dt: float) -> Forcing:
        """Integrate over the steps of length `dt` that begin at the times `starts`."""
        steps, carrier = len(starts), _Carrier.of(pair, dt)
        impulses, error = np.zeros((steps, IMPULSES, self._width), complex), np.zeros(steps)
        panels = Panels(np.arange(steps), np.zeros(steps), np.full(steps, dt)).split(
            self._first_parts(pair, dt)
        )
        spent, largest_kept, used = np.zeros(steps, int), np.zeros(steps), []
        for splits in range(_MOST_SPLITS + 1):
            found = self._examine_all(panels, starts, carrier, values)
            # A panel that was split doesn't count, since one sample on a narrow pulse overstates it.
            largest = largest_kept.copy()
            np.fmax.at(largest, panels.step, found.size)
            is_unresolved = _is_unresolved(found, largest[panels.step], panels.width / dt)
            spent += _PARTS_OF_A_SPLIT * np.bincount(panels.step[is_unresolved], minlength=steps)
            can_be_split = (spent[panels.step] <= self._most_panels) & (splits < _MOST_SPLITS)
            # Late in a run, float64 can't tell the samples of a very short panel apart.
            can_be_split &= panels.width > 256 * np.spacing(starts[panels.step] + dt)
            is_kept = ~(is_unresolved & can_be_split)
            _add_to_steps(impulses, panels.step, found.impulses, is_kept)
            _add_to_steps(error, panels.step, found.error, is_kept & is_unresolved)
            np.fmax.at(largest_kept, panels.step[is_kept], found.size[is_kept])
            used.append(panels.select(is_kept))
            if is_kept.all():
                break
            panels = panels.select(~is_kept).split(_PARTS_OF_A_SPLIT)
        return Forcing(impulses, error, Panels(*map(np.concatenate, zip(*used, strict=True))))

    def impulses_on(self, panels: Panels, values: Any, pair: Oscillator, starts: Array, dt: float) -> Array:
        """The impulses from given panels, as a differentiable JAX function of `values`."""

        def of_panel(panel: Panels) -> Array:
            return _examine_panel(
                self._function, panel, starts[panel.step], _Carrier.of(pair, dt), values
            ).impulses

        # A batch that divides the panels leaves no remainder to compile.
        at_once = math.gcd(len(panels.step), 1 << self._panels_at_once.bit_length())
        parts = jax.lax.map(jax.checkpoint(of_panel), panels, batch_size=at_once)
        return jax.ops.segment_sum(parts, panels.step, len(starts))

    def _first_parts(self, pair: Oscillator, dt: float) -> int:
        """The panels that each step begins with. A loop hides its landmarks, so it is sampled densely."""
        longest = _LONGEST_TURN_OF_A_PANEL / pair.angular_frequency
        if self._has_loops:
            longest = min(longest, _PANEL_AROUND_A_LOOP)
        return math.ceil(dt / longest)

    def _examine_all(self, panels: Panels, starts: NDArray, carrier: _Carrier, values: Any) -> _Examined:
        """Apply `_examine_panel` in batches of one size, so that one program serves every call."""
        count, size = len(panels.step), self._panels_at_once
        padded = panels.pad(math.ceil(count / size) * size)
        batches, (carrier, values) = [], _as_float64((carrier, values))
        with computing_in("float64"):
            for first in range(0, count, size):
                batch = padded.select(slice(first, first + size))
                batches.append(self._examine(batch, starts[batch.step], carrier, values))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *jax.device_get(batches))


def _add_to_steps(totals: NDArray, steps: NDArray, parts: NDArray, is_added: NDArray) -> None:
    """Add the chosen panels' `parts` to the `totals` of their `steps`, in place."""
    (chosen,) = np.nonzero(is_added)
    indices, rows = np.unique(steps[chosen], return_inverse=True)
    # A sparse product is several times faster than NumPy's `reduceat` or `add.at` on such wide rows.
    summing = csr_array((np.ones(len(chosen)), (rows, chosen)), shape=(len(indices), len(steps)))
    sums = summing @ parts.reshape(len(steps), -1).view(float)
    totals[indices] += sums.view(totals.dtype).reshape(len(indices), *totals.shape[1:])


def _as_float64(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)


def _sample(function: StimulusFunction, time: Array, values: Any) -> tuple[Array, Landmarks]:
    return evaluate_with_landmarks(lambda time: jnp.asarray(function(time, values), time.dtype).ravel(), time)


def _examine_panel(
    function: StimulusFunction, panel: Panels, start: Array, carrier: _Carrier, values: Any
) -> _Examined:
    """Sample one panel of the step that begins at `start`."""
    within = panel.offset + panel.width * _NODES
    samples, landmarks = jax.vmap(partial(_sample, function), (0, None))(start + within, values)
    # A single point, such as the 0/0 at the centre of sin(x)/x, adds nothing to an integral.
    is_finite = jnp.isfinite(samples)
    is_lone = ((~is_finite).sum(0) == 1) | (panel.width == 0)
    samples = jnp.where(~is_finite & is_lone, 0, samples)

    x = within / carrier.dt
    parabolas = jnp.stack([(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)])
    weights = parabolas * (carrier.gain * panel.width * _WEIGHTS)
    turn = carrier.angular_frequency * within
    rows = jnp.concatenate([weights * jnp.cos(turn), weights * jnp.sin(turn), _TO_HIGHEST_COEFFICIENTS])
    sums = jnp.matmul(rows, samples, precision=jax.lax.Precision.HIGHEST)
    real, imaginary, highest = jnp.split(sums, [IMPULSES, 2 * IMPULSES])

    roughness, peak = jnp.abs(highest).sum(0), jnp.abs(samples).max(0)
    scale = jnp.abs(carrier.gain) * panel.width
    return _Examined(
        impulses=jax.lax.complex(real, imaginary),
        size=jnp.abs(sums[: 2 * IMPULSES]).max(),
        error=scale * roughness.max(),
        is_rough=(roughness > _SMOOTH * peak).any(),
        may_hide=may_hide_a_change(landmarks),
    )


def _is_unresolved(found: _Examined, largest: NDArray, share_of_step: NDArray) -> NDArray[np.bool_]:
    """Which panels need splitting. `largest` is the size of the largest panel in each one's step."""
    # The far tails of a pulse are rough too, and mustn't use up the panels that its peak needs.
    is_negligible = found.error <= _NEGLIGIBLE * largest
    # A landmark is explained by an edge that has been seen, and placed well enough.
    is_explained = found.is_rough & is_negligible & (share_of_step < _NEGLIGIBLE)
    return (found.is_rough & ~is_negligible) | (found.may_hide & ~is_explained)
