"""What the cartesian schemes share: the state (u, v), and steps of the field's linear part.

Throughout, Y = (u, v), R is the carrier's rotation by ωΔt, C the coupling, λ the damping, and E the matrix
[[a, b], [0, c]] by which the noise enters.
"""

import dataclasses
import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxfield.measures.turns import angle, cos_sin
from jaxfield.model.field import Field, additions_of, is_lattice
from jaxfield.model.gates import Gate, constant_level
from jaxfield.schemes.base import FORCING, STATIC, Leaf, Normals, Params, Scheme, Sites, State
from jaxfield.schemes.delayed import Delayed, delayed_coupling
from jaxfield.schemes.operators import Operator, lattice_modes, propagator, smoothing_operator, wave_rates


@register_dataclass
@dataclass(frozen=True)
class CartesianState(State):
    """A member's state as Y = (u, v) at each site."""

    u: Leaf
    v: Leaf
    memory: Any = None
    history: Any = None

    @property
    def amplitude(self) -> Float[Array, "*batch site"]:  # type: ignore[override]
        """Z = |Y|."""
        return jnp.sqrt(self.u**2 + self.v**2)

    @property
    def turns(self) -> Float[Array, "*batch site"]:  # type: ignore[override]
        """θ / 2π, in [−1/2, 1/2]."""
        return angle(self.u, self.v)

    @property
    def w(self) -> Array:
        return lax.complex(self.u, self.v)


AnyCartesianState = TypeVar("AnyCartesianState", bound=CartesianState)


@dataclass(frozen=True, kw_only=True)
class _RotatingScheme(Scheme):
    """A scheme on (u, v) that applies the carrier's rotation exactly."""

    rotation: Leaf  # cos ωΔt, sin ωΔt

    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State:
        cos, sin = cos_sin(turns)
        return CartesianState(amplitude * cos, amplitude * sin, memory)

    def _rotate(self, u: Array, v: Array) -> tuple[Array, Array]:
        return _turn(self.rotation, u, v)


def _turn(cos_and_sin: Leaf, u: Array, v: Array) -> tuple[Array, Array]:
    """Rotate (u, v) clockwise, as the model does."""
    cos, sin = cos_and_sin
    return cos * u + sin * v, cos * v - sin * u


@register_dataclass
@dataclass(frozen=True)
class HalfStep:
    """Damping, coupling and detuning over half a step, which is what a forcing's middle impulse meets."""

    propagator: Operator
    detuning: Leaf  # each site's own turn in a quarter of a step, as a complex factor

    def __call__(self, w: Array) -> Array:
        w = self.detuning * w
        return self.detuning * lax.complex(self.propagator(w.real), self.propagator(w.imag))


@dataclass(frozen=True, kw_only=True)
class LinearStep(_RotatingScheme):
    """A step of the field without its inhibition, which a subclass applies on each side of it.

    Attributes:
        propagator: P = exp((C − λ) Δt), without any coupling that is delayed.
        noise_matrix: R^½ E √Δt / 2, by rows.
        detuning: The cosine and sine of each site's own turn in half a step, or None.
        delayed: The coupling, if it is delayed.
        half_step: Set only where there is a stimulus.
    """

    takes = ("stimulus", "detuning", "noise_width", "delays")
    order, strong_order = 2, 1.0
    decays_exactly = True

    propagator: Operator
    noise_matrix: Leaf
    detuning: Leaf = None
    delayed: Delayed | None = None
    half_step: HalfStep | None = None

    @staticmethod
    def numbers(field: Field, gate: Gate, dt: float, dtype: str) -> dict[str, Any]:
        """Compute the attributes of a `LinearStep`, for a subclass's `build`."""
        additions, half_turn = additions_of(field), field.pair.angular_frequency * dt / 2
        cos, sin = math.cos(half_turn), math.sin(half_turn)
        noise = np.array([[cos, sin], [-sin, cos]]) @ field.pair.noise_matrix * math.sqrt(dt) / 2
        numbers = _carrier_numbers(field, gate, dt, dtype) | {
            "propagator": propagator(field, dt, dtype),
            "noise_matrix": tuple(tuple(row) for row in noise.astype(dtype)),
            "smoothing": smoothing_operator(field, dtype),
        }
        if additions.detuning:
            own_turn = np.broadcast_to(math.pi * additions.hertz * dt, field.sites)
            numbers["detuning"] = np.cos(own_turn).astype(dtype), np.sin(own_turn).astype(dtype)
        if additions.speed:
            numbers["delayed"] = delayed_coupling(field, dt, dtype)
        return numbers

    def for_stimulus(self, field: Field) -> Scheme:
        dt = float(self.dt)
        quarter_turn = np.broadcast_to(math.pi / 2 * additions_of(field).hertz * dt, field.sites)
        detuning = np.exp(-1j * quarter_turn).astype(np.result_type(self.dtype, np.complex64))
        return replace(self, half_step=HalfStep(propagator(field, dt / 2, self.dtype), detuning))

    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State:
        state: Any = super()._state(amplitude, turns, memory)
        if self.delayed is None:
            return state
        return replace(state, history=self.delayed.first_history(state.w))

    def _linear_step(
        self, normals: Normals, state: CartesianState, factor: Sites, params: Params
    ) -> CartesianState:
        """Return D (P (R D f Y + n/2) + n/2 + the delayed input).

        D is half of the detuning's turn, f is the `factor` of the first half of the inhibition, and n is
        the noise R^½ E ΔW.

        A forcing's first impulse is added to Y, and its second to the result. Its last is left to the
        caller, since it comes after the second half of the inhibition.
        """
        normals = self._smoothed(normals)
        halves = [first * normals[0] + second * normals[1] for first, second in self.noise_matrix]
        u, v = state.u, state.v
        if FORCING in params:
            u, v = u + params[FORCING][0].real, v + params[FORCING][0].imag
        parts = zip(self._rotate(*self._detune(factor * u, factor * v)), halves, strict=True)
        u, v = (self.propagator(part + half) + half for part, half in parts)
        history = None
        if self.delayed is not None:
            late, history = self.delayed(state.w, state.history, factor)
            u, v = u + late.real, v + late.imag
        free = CartesianState(*self._detune(u, v), history=history)
        if FORCING in params:
            assert self.half_step is not None
            free = self._add_impulse(free, self.half_step(params[FORCING][1]))
        return free

    def _add_impulse(self, state: AnyCartesianState, impulse: Array) -> AnyCartesianState:
        """Add an impulse of a forcing to a state that the carrier has already turned through the step."""
        u, v = self._rotate(impulse.real, impulse.imag)
        return replace(state, u=state.u + u, v=state.v + v)

    def _detune(self, u: Array, v: Array) -> tuple[Array, Array]:
        return (u, v) if self.detuning is None else _turn(self.detuning, u, v)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Exact(_RotatingScheme):
    """The Ornstein-Uhlenbeck transition of a field whose gate is constant, exact for any Δt.

    Each mode w = u + iv of the lattice has its own rate μ, and moves to exp((μ − iω)Δt) w + η, with

        E|η|² = (a² + b² + c²) ∫ exp(2μs) ds        Eη² = (a² + (b + ic)²) ∫ exp(2(μ − iω)s) ds

    over the step. The modes are orthonormal, so white noise over the sites is white over the modes.
    """

    level: float = dataclasses.field(metadata=STATIC)
    modes: Operator
    rates: Leaf
    angular_frequency: Leaf
    noise_power: Leaf  # a² + b² + c²
    noise_square: Leaf  # a² + (b + ic)²

    @staticmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> "Exact":
        """The field and the gate must pass `is_exact`."""
        real, ((a, b), (_, c)) = np.dtype(dtype).type, field.pair.noise_matrix
        return Exact(
            **_carrier_numbers(field, gate, dt, dtype),
            level=constant_level(gate) or 0.0,
            modes=lattice_modes(field.shape, dtype),
            rates=wave_rates(field).ravel().astype(dtype),
            angular_frequency=real(field.pair.angular_frequency),
            noise_power=real(a**2 + b**2 + c**2),
            noise_square=np.result_type(dtype, np.complex64).type(a**2 + complex(b, c) ** 2),
        )

    def advance(self, normals: Normals, state: CartesianState, params: Params) -> CartesianState:
        return self.transformed(self.advance_modes(normals, self.transformed(state), params))

    def transformed(self, state: CartesianState) -> CartesianState:
        """Turn the sites' values into the modes', or back. The transform is its own inverse."""
        return CartesianState(self.modes(state.u), self.modes(state.v))

    def advance_modes(self, normals: Normals, modes: CartesianState, params: Params) -> CartesianState:
        """Take one step of a state that holds the modes' values."""
        rate = jnp.asarray(self.rates) - (self.level * self._delta(params) if self.level else 0)
        gain = jnp.exp(rate * self.dt)
        uu, uv, vv = self._root_of_covariance(rate, gain)
        u, v = self._rotate(gain * modes.u, gain * modes.v)
        return CartesianState(u + uu * normals[0] + uv * normals[1], v + uv * normals[0] + vv * normals[1])

    def _root_of_covariance(self, rate: Array, gain: Array) -> tuple[Array, Array, Array]:
        """The symmetric square root of each mode's covariance of (Re η, Im η)."""
        x = 2 * rate * self.dt
        tiny = jnp.abs(x) < 1e-4
        safe = jnp.where(tiny, 1, x)
        power = self.noise_power * self.dt * jnp.where(tiny, 1 + x / 2 + x**2 / 6, jnp.expm1(safe) / safe)
        cos, sin = self.rotation
        # exp(2(μ − iω)Δt) − 1, in a form that keeps its digits when Δt is small
        change = jnp.expm1(x) - 2 * gain**2 * sin * (sin + 1j * cos)
        square = self.noise_square * change / (2 * (rate - 1j * self.angular_frequency))
        shape = square / jnp.where(power > 0, power, 1)
        roundness = jnp.sqrt(jnp.maximum(1 - shape.real**2 - shape.imag**2, 0))
        scale = jnp.sqrt(power / (1 + roundness)) / 2
        return scale * (1 + roundness + shape.real), scale * shape.imag, scale * (1 + roundness - shape.real)


def is_exact(field: Field, gate: Gate) -> bool:
    """Whether `Exact` applies: the model is linear, and its modes are the waves of a ring or torus."""
    return constant_level(gate) is not None and is_lattice(field) and not additions_of(field).in_use


def _carrier_numbers(field: Field, gate: Gate, dt: float, dtype: str) -> dict[str, Any]:
    """The attributes of a `_RotatingScheme`."""
    real, turn = np.dtype(dtype).type, field.pair.angular_frequency * dt
    rotation = real(math.cos(turn)), real(math.sin(turn))
    return {"gate": gate, "shape": field.shape, "dtype": dtype, "dt": real(dt), "rotation": rotation}
