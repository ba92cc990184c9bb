"""Euler-Maruyama on amplitude and phase: the schemes `polar` and `published`."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxfield.measures.turns import cos_sin, wrapped
from jaxfield.model.field import Field, as_field
from jaxfield.model.gates import Gate, no_inhibition
from jaxfield.schemes.contract import Normals, Params, Scheme, State, checked_arguments
from jaxfield.schemes.operators import Operator, coupling_operator

PAPER_STEP = 5e-5


@register_dataclass
@dataclass(frozen=True)
class PolarState(State):
    """Z, and θ in turns, in [−1/2, 1/2]."""

    amplitude: Any
    turns: Any
    memory: Any = None


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Polar(Scheme):
    """With n = E ΔW, and (·)_r and (·)_t the parts of a vector along and across (cos θ, sin θ):

    ΔZ = [ (CY)_r − (λ + δg) Z + var_t / 2Z ] Δt + n_r
    Δθ = [ (CY)_t / Z − ω − cov_rt / Z² ] Δt + n_t / Z

    var_t = (a² + b²) sin²θ + c² cos²θ − bc sin 2θ
    −cov_rt = (a² + b² − c²) sin θ cos θ − bc cos 2θ
    """

    coupling: Operator
    damping: Any
    angular_frequency: Any
    noise_matrix: Any  # a, b, c, each times the standard deviation of ΔW
    variances: Any  # a² + b², c², bc
    anisotropy: Any  # a² + b² − c², or 0 for the drift as printed
    least_amplitude: Any

    def _state(self, amplitude: Float[Array, "site"], turns: Float[Array, "site"], memory: Any) -> State:
        return PolarState(amplitude, turns, memory)

    def advance(self, normals: Normals, state: PolarState, params: Params) -> PolarState:
        z, dt = state.amplitude, self.dt
        cos, sin = cos_sin(state.turns)
        a, b, c = self.noise_matrix
        var_u, var_v, cov_uv = self.variances
        push_u = dt * self.coupling(z * cos) + (a * normals[0] + b * normals[1])
        push_v = dt * self.coupling(z * sin) + c * normals[1]
        over_z = 1 / jnp.maximum(z, self.least_amplitude)

        var_t = var_u * sin**2 + var_v * cos**2 - 2 * cov_uv * sin * cos
        inhibition, memory = self._inhibit(z, state.memory, dt, params)
        drift = var_t / 2 * over_z - (self.damping + inhibition) * z
        new_z = z + drift * dt + (cos * push_u + sin * push_v)

        minus_cov_rt = self.anisotropy * sin * cos - cov_uv * (cos**2 - sin**2)
        turning = (minus_cov_rt * dt * over_z + (cos * push_v - sin * push_u)) * over_z
        new_turns = state.turns + (turning - self.angular_frequency * dt) * (1 / math.tau)

        # A site that crosses the origin comes out on the opposite side.
        return PolarState(jnp.abs(new_z), wrapped(jnp.where(new_z < 0, new_turns + 0.5, new_turns)), memory)


def polar(
    field: Field | str, inhibition: Gate = no_inhibition, *, dt: float = PAPER_STEP, dtype: Any = "float32"
) -> Scheme:
    """The model's equation by Euler-Maruyama on (Z, θ), with the complete Itô drift.

    This is how the paper says it solved the model. It agrees with `cartesian` in distribution and is
    slower. `dt` is in seconds.
    """
    return _polar(field, inhibition, dt, dtype, as_published=False)


def published(
    field: Field | str, inhibition: Gate = no_inhibition, *, dt: float = PAPER_STEP, dtype: Any = "float32"
) -> Scheme:
    """A recipe that gives the paper's reported results. It is inferred from that agreement alone.

    It is `polar` with the phase drift as printed, and with Wiener increments of variance dt / 5e-5 in
    place of dt: noise 141 times larger, with the Itô terms left as they were. `dt` is in seconds.
    """
    return _polar(field, inhibition, dt, dtype, as_published=True)


def _polar(field: Field | str, gate: Gate, dt: float, dtype: Any, *, as_published: bool) -> Polar:
    field, (gate, dt, dtype) = as_field(field), checked_arguments(gate, dt, dtype)
    pair, real = field.pair, np.dtype(dtype).type
    (a, b), (_, c) = pair.noise_matrix
    spread = math.sqrt(dt / PAPER_STEP if as_published else dt)
    return Polar(
        gate=gate,
        shape=field.shape,
        dtype=dtype,
        dt=real(dt),
        coupling=coupling_operator(field, dtype),
        damping=real(pair.damping),
        angular_frequency=real(pair.angular_frequency),
        noise_matrix=(real(a * spread), real(b * spread), real(c * spread)),
        variances=(real(a**2 + b**2), real(c**2), real(b * c)),
        anisotropy=real(0 if as_published else a**2 + b**2 - c**2),
        # Rounding can put Z on exactly 0. It then counts as the least sum that rounding can tell from 0.
        least_amplitude=real(max(np.finfo(dtype).eps * spread * math.hypot(a, b, c) / 4, 1e-15)),
    )
