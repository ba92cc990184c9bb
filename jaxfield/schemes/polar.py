"""The scheme `polar`: Euler-Maruyama on amplitude and phase, as the paper says that it solved the model."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, DTypeLike

from jaxfield.measures.turns import angle, cos_sin, wrapped
from jaxfield.model.field import Field, additions_of, as_field
from jaxfield.model.gates import Gate, no_inhibition
from jaxfield.schemes.base import (
    FORCING,
    Leaf,
    Normals,
    Params,
    Scheme,
    Sites,
    State,
    check_scheme_arguments,
)
from jaxfield.schemes.operators import Operator, coupling_operator, smoothing_operator

PAPER_STEP = 5e-5
# Beyond this many pushes from the origin, Euler's step overstates the power of the noise by under 0.1 %.
_PUSHES_FROM_THE_ORIGIN = 16


@register_dataclass
@dataclass(frozen=True)
class PolarState(State):
    """A member's state as Z and θ at each site, with θ in turns."""

    amplitude: Leaf
    turns: Leaf
    memory: Any = None


class _Forces(NamedTuple):
    """What acts on each site in one step.

    The push is the change C Y Δt + n that coupling and noise make. `along` and `across` are its parts along
    and across the direction (`cos`, `sin`) of the site's state. `memory` is the gate's after the step.
    """

    cos: Array
    sin: Array
    along: Array
    across: Array
    coupled_square: Array  # |C Y Δt|²
    decay: Array  # λ + δg
    memory: Any


@dataclass(frozen=True, kw_only=True)
class PolarEuler(Scheme):
    """The plain Euler-Maruyama step on (Z, θ), which `polar` and `published` share.

    With n = E ΔW, and (·)_r and (·)_t the parts of a vector along and across (cos θ, sin θ):

    ΔZ = [ (CY)_r − (λ + δg) Z + var_t / 2Z ] Δt + n_r
    Δθ = [ (CY)_t / Z − ω − cov_rt / Z² ] Δt + n_t / Z

    var_t = (a² + b²) sin²θ + c² cos²θ − bc sin 2θ
    −cov_rt = (a² + b² − c²) sin θ cos θ − bc cos 2θ
    """

    default_step = PAPER_STEP

    coupling: Operator
    damping: Leaf
    rotation: Leaf  # ω_k Δt
    carrier_turn: Leaf  # ωΔt
    noise_matrix: Leaf  # a, b, c, each times the standard deviation of ΔW
    variances: Leaf  # a² + b², c², bc
    anisotropy: Leaf  # a² + b² − c², or 0 for the drift as printed
    least_amplitude: Leaf

    @staticmethod
    def numbers(
        field: Field, gate: Gate, dt: float, dtype: str, *, variance: float, anisotropy: float
    ) -> dict[str, Any]:
        """Compute the attributes of a `PolarEuler`, for a subclass's `build`. `variance` is that of ΔW."""
        pair, additions, real = field.pair, additions_of(field), np.dtype(dtype).type
        detuning = np.broadcast_to(math.tau * additions.hertz, field.sites) if additions.detuning else 0.0
        ((a, b), (_, c)), spread = pair.noise_matrix, math.sqrt(variance)
        return {
            "gate": gate,
            "shape": field.shape,
            "dtype": dtype,
            "dt": real(dt),
            "coupling": coupling_operator(field, dtype),
            "damping": real(pair.damping),
            "smoothing": smoothing_operator(field, dtype),
            "rotation": np.asarray(pair.angular_frequency + detuning, dtype) * real(dt),
            "carrier_turn": real(pair.angular_frequency * dt),
            "noise_matrix": (real(a * spread), real(b * spread), real(c * spread)),
            "variances": (real(a**2 + b**2), real(c**2), real(b * c)),
            "anisotropy": real(anisotropy),
            # Rounding can put Z on exactly 0. It then counts as the least sum that rounding can tell from 0.
            "least_amplitude": real(max(np.finfo(dtype).eps * spread * math.hypot(a, b, c) / 4, 1e-15)),
        }

    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State:
        return PolarState(amplitude, turns, memory)

    def advance(self, normals: Normals, state: PolarState, params: Params) -> PolarState:
        return self._move(state, self._forces(normals, state, params))

    def _forces(self, normals: Normals, state: PolarState, params: Params) -> _Forces:
        cos, sin = cos_sin(state.turns)
        (a, b, c), normals = self.noise_matrix, self._smoothed(normals)
        coupled_u = self.dt * self.coupling(state.amplitude * cos)
        coupled_v = self.dt * self.coupling(state.amplitude * sin)
        coupled_square = coupled_u**2 + coupled_v**2
        push_u = coupled_u + (a * normals[0] + b * normals[1])
        push_v = coupled_v + c * normals[1]
        inhibition, memory = self._inhibit(state.amplitude, state.memory, self.dt, params)
        return _Forces(
            cos=cos,
            sin=sin,
            along=cos * push_u + sin * push_v,
            across=cos * push_v - sin * push_u,
            coupled_square=coupled_square,
            decay=self.damping + inhibition,
            memory=memory,
        )

    def _move(self, state: PolarState, forces: _Forces) -> PolarState:
        z, dt, cos, sin = state.amplitude, self.dt, forces.cos, forces.sin
        var_u, var_v, cov_uv = self.variances
        over_z = 1 / jnp.maximum(z, self.least_amplitude)

        var_t = var_u * sin**2 + var_v * cos**2 - cov_uv * (2 * sin) * cos
        drift = var_t / 2 * over_z - forces.decay * z
        new_z = z + drift * dt + forces.along

        minus_cov_rt = self.anisotropy * sin * cos - cov_uv * (cos**2 - sin**2)
        turning = (minus_cov_rt * dt * over_z + forces.across) * over_z
        new_turns = state.turns + (turning - self.rotation) * (1 / math.tau)

        # A site that crosses the origin comes out on the opposite side.
        new_turns = jnp.where(new_z < 0, new_turns + 0.5, new_turns)
        return PolarState(jnp.abs(new_z), wrapped(new_turns), forces.memory)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Polar(PolarEuler):
    """`PolarEuler`, except within a few pushes of the origin, where its terms in 1/Z throw a site far out.

    There the same push is added as a vector, which needs no Itô term:

        Z' exp(i(Δθ + ωΔt)) = Z − (λ + δg) Z Δt + push_r + i push_t

    The choice doesn't look at the step's own noise, which would bias it.
    """

    name = "polar"
    takes = ("stimulus", "detuning", "noise_width")

    @staticmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> "Polar":
        (a, b), (_, c) = field.pair.noise_matrix
        return Polar(**PolarEuler.numbers(field, gate, dt, dtype, variance=dt, anisotropy=a**2 + b**2 - c**2))

    def advance(self, normals: Normals, state: PolarState, params: Params) -> PolarState:
        if FORCING not in params:
            return super().advance(normals, state, params)
        # Euler's step is linear in time, so half of the middle impulse goes to each end.
        first, middle, last = params[FORCING]
        end = super().advance(normals, _add_impulse(state, first + middle / 2), params)
        return _add_impulse(end, (last + middle / 2) * jnp.exp(-1j * self.carrier_turn))

    def _move(self, state: PolarState, forces: _Forces) -> PolarState:
        far = super()._move(state, forces)
        along = state.amplitude * (1 - forces.decay * self.dt) + forces.along
        near_z = jnp.sqrt(along**2 + forces.across**2)
        turn = angle(along, forces.across) - self.rotation * (1 / math.tau)
        push_square = sum(part**2 for part in self.noise_matrix) + forces.coupled_square
        is_near = state.amplitude**2 <= _PUSHES_FROM_THE_ORIGIN**2 * push_square
        return PolarState(
            jnp.where(is_near, near_z, far.amplitude),
            jnp.where(is_near, wrapped(state.turns + turn), far.turns),
            forces.memory,
        )


def _add_impulse(state: PolarState, impulse: Array) -> PolarState:
    w = state.w + impulse
    return PolarState(jnp.abs(w), angle(w.real, w.imag), state.memory)


def polar(
    field: Field | str,
    inhibition: Gate = no_inhibition,
    *,
    dt: float = PAPER_STEP,
    dtype: DTypeLike = "float32",
) -> Scheme:
    """The model's equation by Euler-Maruyama on (Z, θ), with the complete Itô drift.

    This is how the paper says it solved the model, but for sites near the origin, which are stepped
    in (u, v). It agrees with `cartesian` in distribution and is slower. Its arguments and
    what it returns are those of `cartesian`, and it takes no delays.

    Example:
        state = jf.polar("A", jf.binary).init(jax.random.key(0))
    """
    field, (gate, dt, dtype) = as_field(field), check_scheme_arguments(inhibition, dt, dtype)
    Polar.check_takes(additions_of(field).in_use)
    return Polar.build(field, gate, dt=dt, dtype=dtype)
