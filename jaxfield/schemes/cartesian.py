"""The scheme `cartesian`: its linear part is propagated exactly, and its gate is solved for in each step."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxfield.fusion import stored_on_cpu
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate, call_gate, constant_level, declaration_of
from jaxfield.schemes.base import FORCING, STATIC, Leaf, Normals, Params, Scheme, Sites, gate_keywords
from jaxfield.schemes.cartesian_explicit import CartesianExplicit
from jaxfield.schemes.linear import CartesianState, Exact, LinearStep

_HALVINGS, _HALVINGS_FOR_GRADIENTS = 3, 10
# The largest δ·g·Δt at which the step is accurate. The search goes no further.
_ACCURATE_LOSS = 0.25
# The g that was applied must be the gate's answer to an amplitude within this share of the true one.
_AMPLITUDE_TOLERANCE, _LEVEL_TOLERANCE = 0.01, 1e-3
_LEAST_FACTOR = 1e-3


@register_dataclass
@dataclass(frozen=True)
class ImplicitState(CartesianState):
    """Y = (u, v), halfway through its inhibition. `factor` is exp(−δ g Δt/2), the half that is still due."""

    factor: Leaf = None


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Cartesian(LinearStep):
    """Strang splitting, with one g for the two halves of inhibition that meet at each whole step.

        Y' = P (R f Y + n/2) + n/2           as in `CartesianExplicit`
        g  = gate(f |Y'|)                    f = exp(−δ g Δt/2), solved for
        Y ← f Y'

    An explicit gate makes a site chatter about z*, with a bias of first order. This one holds it there.
    """

    name = "cartesian"
    default_step, shortest_default_step = 1e-3, CartesianExplicit.default_step
    accurate_rate_times_step = _ACCURATE_LOSS
    probability_bias_per_second = 20.0
    # A gate's steep stretch must be much wider than what is left of the solve's bracket.
    differentiable_stiffness_times_step = 200.0
    explicit_form = CartesianExplicit
    build_exact = staticmethod(Exact.build)

    is_differentiated: bool = dataclasses.field(default=False, metadata=STATIC)

    @staticmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> "Cartesian":
        """The gate must depend on the amplitudes alone."""
        return Cartesian(**LinearStep.numbers(field, gate, dt, dtype))

    def for_gradients(self) -> Scheme:
        return replace(self, is_differentiated=True)

    def prepare(self, state: CartesianState, params: Params) -> ImplicitState:
        declared = declaration_of(self.gate)
        if declared and declared.solved and declared.is_solved_exactly:
            # Such a gate may have no upper limit, so that an explicit half step would wipe out a large start.
            factor = declared.solved(state.amplitude, self._delta(params) * self.dt / 4) ** 2
        else:
            factor = jnp.exp(-self.dt / 2 * self._inhibit(state.amplitude, None, self.dt, params)[0])
        return ImplicitState(state.u, state.v, history=state.history, factor=factor)

    def advance(self, normals: Normals, state: ImplicitState, params: Params) -> ImplicitState:
        free = self._linear_step(normals, state, state.factor, params)
        solved_for = free
        if FORCING in params:
            # The last impulse escapes the factor, which the last step's stands in for here.
            solved_for = self._add_impulse(
                free, params[FORCING][2] / jnp.maximum(state.factor, _LEAST_FACTOR)
            )
        factor = self._factor(stored_on_cpu(solved_for.amplitude), params)
        end = ImplicitState(factor * free.u, factor * free.v, history=free.history, factor=factor)
        return self._add_impulse(end, params[FORCING][2]) if FORCING in params else end

    def _factor(self, free: Sites, params: Params) -> Sites:
        """Solve for f, given the amplitudes |Y'| after the linear step."""
        half_loss = self._delta(params) * self.dt / 2
        keywords = gate_keywords(params)
        if (level := constant_level(self.gate)) is not None:
            return jnp.broadcast_to(jnp.exp(-half_loss * level), free.shape)
        if (declared := declaration_of(self.gate)) and declared.solved:
            return declared.solved(free, half_loss, **keywords)

        def level_at(amplitude: Sites) -> Sites:
            return call_gate(self.gate, amplitude, None, self.dt, keywords)[0]

        return jnp.exp(-half_loss * solved_level(level_at, free, half_loss, self.is_differentiated))

    def inhibition(self, normals: Normals, state: ImplicitState, params: Params) -> Sites:
        return jnp.log(jnp.maximum(state.factor, jnp.finfo(self.dtype).tiny)) * (-2 / self.dt) + 0.0

    def is_unresolved(self, state: ImplicitState, params: Params) -> Array:
        amplitude = stored_on_cpu(state.amplitude)
        shifts = np.array([1 - _AMPLITUDE_TOLERANCE, 1, 1 + _AMPLITUDE_TOLERANCE], self.dtype)
        answer = jax.vmap(lambda shift: self._inhibit(shift * amplitude, None, self.dt, params)[0])
        answers = list(stored_on_cpu(answer(shifts)))
        least, most = reduce(jnp.minimum, answers), reduce(jnp.maximum, answers)
        applied = self.inhibition((state.u, state.v), state, params)
        # The factor's rounding is a rate of eps / Δt.
        slack = _LEVEL_TOLERANCE * self._delta(params) + 4 * jnp.finfo(self.dtype).eps / self.dt
        return (applied < least - slack) | (applied > most + slack)


def solved_level(
    gate: Callable[[Sites], Sites], free: Sites, half_loss: Float[Array, "..."], for_gradients: bool
) -> Sites:
    """Solve g = gate(free · exp(−half_loss · g)) at each site. `half_loss` is δ Δt/2.

    With `for_gradients`, the search goes further. The derivative is then that of the equation, not of
    the search, and is exact for a gate that is pointwise.
    """

    def excess(level: Sites) -> Sites:
        x = half_loss * level
        # exp(−x) to within x³/6, in a quarter of the time
        return gate(free * (1 - x * (1 - x / 2))) - level

    def solve(excess: Callable[[Sites], Sites], explicit: Sites) -> Sites:
        largest = jnp.maximum(_ACCURATE_LOSS / 2 / half_loss, 1)
        span = stored_on_cpu(jnp.clip(explicit, -largest, largest))
        return _root(excess, explicit, span, _HALVINGS_FOR_GRADIENTS if for_gradients else _HALVINGS)

    if not for_gradients:
        # A gate that is only simulated needn't have a derivative.
        return solve(excess, stored_on_cpu(gate(free)))
    return lax.custom_root(excess, gate(free), solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def _root(excess: Callable[[Sites], Sites], at_zero: Sites, span: Sites, halvings: int) -> Sites:
    """Bisect from 0 to `span`, and end with a secant. A rising gate has its root below the explicit g.

    `at_zero` is `excess(0)`. The bracket starts at the share `near` of the span, and keeps the excess at its
    two ends, so that no point is tried twice.
    """
    near, width = jnp.zeros_like(span), 1.0
    at_near, at_far = at_zero, stored_on_cpu(excess(span))
    for _ in range(halvings):
        width /= 2
        at_middle = stored_on_cpu(excess((near + width) * span))
        is_beyond = at_middle * span > 0
        near += jnp.where(is_beyond, width, 0)
        at_near, at_far = jnp.where(is_beyond, at_middle, at_near), jnp.where(is_beyond, at_far, at_middle)
    # A rising gate makes the slope at least 1. A falling one mustn't send the secant far away.
    slope = jnp.maximum((at_near - at_far) / jnp.where(span == 0, 1, width * span), 0.5)
    return stored_on_cpu(near * span + at_near / slope)
