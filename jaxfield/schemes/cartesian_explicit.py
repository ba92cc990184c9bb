"""The scheme `cartesian-explicit`: its linear part is propagated exactly, and its gate is explicit."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax.tree_util import register_dataclass
from jaxtyping import DTypeLike

from jaxfield.model.field import Field, as_field
from jaxfield.model.gates import Gate, no_inhibition
from jaxfield.schemes.base import FORCING, Normals, Params, Scheme, Sites, check_scheme_arguments
from jaxfield.schemes.linear import CartesianState, Exact, LinearStep, is_exact


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class CartesianExplicit(LinearStep):
    """Strang splitting: half a step of inhibition, a whole step of the linear field, and the other half.

        f  = exp(−δ g(|Y|) Δt/2)
        Y' = P (R f Y + n/2) + n/2           P = exp((C − λ) Δt), R = the rotation by ωΔt
        Y ← exp(−δ g(f |Y'|) Δt/2) Y'        n = R^½ E ΔW, the noise at the step's midpoint

    The second gate looks at f |Y'|, an estimate of where the step ends. Looking at |Y'|, which is
    too large by half a step's inhibition, would hold the amplitude that much too low.
    """

    name = "cartesian-explicit"
    default_step = 2.5e-4
    # Each half step's gate overshoots, and gradients explode, at 4.
    differentiable_stiffness_times_step = 3.0
    build_exact = staticmethod(Exact.build)

    @staticmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> "CartesianExplicit":
        return CartesianExplicit(**LinearStep.numbers(field, gate, dt, dtype))

    def advance(self, normals: Normals, state: CartesianState, params: Params) -> CartesianState:
        return self._split_step(normals, state, params)[0]

    def inhibition(self, normals: Normals, state: CartesianState, params: Params) -> Sites:
        return self._split_step(normals, state, params)[1]

    def _split_step(
        self, normals: Normals, state: CartesianState, params: Params
    ) -> tuple[CartesianState, Sites]:
        """Return the next state, and the mean δ g that was applied on the way."""
        early, memory = self._inhibit(state.amplitude, state.memory, self.dt / 2, params)
        before = jnp.exp(-self.dt / 2 * early)
        free = self._linear_step(normals, state, before, params)
        estimate = before * free.amplitude
        if FORCING in params:
            estimate = self._add_impulse(
                CartesianState(before * free.u, before * free.v), params[FORCING][2]
            ).amplitude
        late, memory = self._inhibit(estimate, memory, self.dt / 2, params, after=self.dt / 2)
        after = jnp.exp(-self.dt / 2 * late)
        end = CartesianState(after * free.u, after * free.v, memory, free.history)
        if FORCING in params:
            end = self._add_impulse(end, params[FORCING][2])
        return end, (early + late) / 2


def cartesian(
    field: Field | str,
    inhibition: Gate = no_inhibition,
    *,
    dt: float = CartesianExplicit.default_step,
    dtype: DTypeLike = "float32",
) -> Scheme:
    """The model's equation in (u, v), with the linear part propagated exactly.

    The gate is explicit, so this is the step of `scheme="cartesian-explicit"`.

    Args:
        field: A `Field`, or a coupler's letter.
        inhibition: A gate, whose parameters are given to each step.
        dt: In seconds. Keep δ·dt and ‖C‖·dt below 0.05. With `no_inhibition` or `static` on the paper's
            kind of ring or torus, any step is exact.
        dtype: "float64" needs JAX's 64-bit mode.

    Returns:
        A scheme, with `init(key)` and `step(key, state, params)` for one member.

    Example:
        scheme, key = jf.cartesian("A", jf.saturation), jax.random.key(0)
        state = scheme.step(key, scheme.init(key), {"delta": 130.0, "threshold": 5.0})
    """
    field, (gate, dt, dtype) = as_field(field), check_scheme_arguments(inhibition, dt, dtype)
    method = Exact if is_exact(field, gate) else CartesianExplicit
    return method.build(field, gate, dt=dt, dtype=dtype)
