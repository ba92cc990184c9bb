"""The model's equation in (u, v), with its linear part propagated exactly and an explicit gate."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import register_dataclass
from jaxtyping import Array, DTypeLike, Float

from jaxfield.measures.turns import angle, cos_sin
from jaxfield.model.field import Field, additions_of, as_field, is_lattice
from jaxfield.model.gates import Gate, constant_level, no_inhibition
from jaxfield.schemes.base import (
    FORCING,
    Leaf,
    Method,
    Normals,
    Params,
    Scheme,
    Sites,
    State,
    checked_arguments,
)
from jaxfield.schemes.delayed import Delayed, delayed
from jaxfield.schemes.operators import Operator, lattice_modes, propagator, smoothing_operator, wave_rates

DEFAULT_STEP = 2.5e-4


@register_dataclass
@dataclass(frozen=True)
class CartesianState(State):
    """Y = (u, v)."""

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
class _Cartesian(Scheme):
    rotation: Leaf  # cos ωΔt, sin ωΔt

    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State:
        cos, sin = cos_sin(turns)
        return CartesianState(amplitude * cos, amplitude * sin, memory)

    def _rotated(self, u: Array, v: Array) -> tuple[Array, Array]:
        return _turned(self.rotation, u, v)


def _turned(cos_and_sin: Leaf, u: Array, v: Array) -> tuple[Array, Array]:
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
class LinearStep(_Cartesian):
    """A step of the field without its inhibition."""

    propagator: Operator
    noise_matrix: Leaf  # R^½ E √Δt / 2, by rows
    detuning: Leaf = None  # cos and sin of each site's own turn in half a step
    delayed: Delayed | None = None
    half_step: HalfStep | None = None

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
        """D (P (R D f Y + n/2) + n/2 + the delayed input), where D is half of the detuning's turn.

        A forcing's first impulse is added to Y, and its second to the result. Its last is left to the
        caller, since it comes after the second half of the inhibition.
        """
        normals = self._smoothed(normals)
        halves = [first * normals[0] + second * normals[1] for first, second in self.noise_matrix]
        u, v = state.u, state.v
        if FORCING in params:
            u, v = u + params[FORCING][0].real, v + params[FORCING][0].imag
        parts = zip(self._rotated(*self._detuned(factor * u, factor * v)), halves, strict=True)
        u, v = (self.propagator(part + half) + half for part, half in parts)
        history = None
        if self.delayed is not None:
            late, history = self.delayed(state.w, state.history, factor)
            u, v = u + late.real, v + late.imag
        free = CartesianState(*self._detuned(u, v), history=history)
        if FORCING in params:
            assert self.half_step is not None
            free = self._add_impulse(free, self.half_step(params[FORCING][1]))
        return free

    def _add_impulse(self, state: AnyCartesianState, impulse: Array) -> AnyCartesianState:
        """Add an impulse of a forcing to a state that the carrier has already turned through the step."""
        u, v = self._rotated(impulse.real, impulse.imag)
        return replace(state, u=state.u + u, v=state.v + v)

    def _detuned(self, u: Array, v: Array) -> tuple[Array, Array]:
        return (u, v) if self.detuning is None else _turned(self.detuning, u, v)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Splitting(LinearStep):
    """Strang splitting: half a step of inhibition, a whole step of the linear field, and the other half.

        f  = exp(−δ g(|Y|) Δt/2)
        Y' = P (R f Y + n/2) + n/2           P = exp((C − λ) Δt), R = the rotation by ωΔt
        Y ← exp(−δ g(f |Y'|) Δt/2) Y'        n = R^½ E ΔW, the noise at the step's midpoint

    The second gate looks at f |Y'|, an estimate of where the step ends. Looking at |Y'|, which is
    too large by half a step's inhibition, would hold the amplitude that much too low.
    """

    def advance(self, normals: Normals, state: CartesianState, params: Params) -> CartesianState:
        return self._split_step(normals, state, params)[0]

    def inhibition(self, normals: Normals, state: CartesianState, params: Params) -> Sites:
        return self._split_step(normals, state, params)[1]

    def _split_step(
        self, normals: Normals, state: CartesianState, params: Params
    ) -> tuple[CartesianState, Sites]:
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


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Exact(_Cartesian):
    """The Ornstein-Uhlenbeck transition of a field whose gate is constant, exact for any Δt.

    Each mode w = u + iv of the lattice has its own rate μ, and moves to exp((μ − iω)Δt) w + η, with

        E|η|² = (a² + b² + c²) ∫ exp(2μs) ds        Eη² = (a² + (b + ic)²) ∫ exp(2(μ − iω)s) ds

    over the step. The modes are orthonormal, so white noise over the sites is white over the modes.
    """

    level: float = field(metadata={"static": True})
    modes: Operator
    rates: Leaf
    angular_frequency: Leaf
    noise_power: Leaf  # a² + b² + c²
    noise_square: Leaf  # a² + (b + ic)²

    def advance(self, normals: Normals, state: CartesianState, params: Params) -> CartesianState:
        return self.transformed(self.advance_modes(normals, self.transformed(state), params))

    def transformed(self, state: CartesianState) -> CartesianState:
        """The modes of the sites, or the sites of the modes."""
        return CartesianState(self.modes(state.u), self.modes(state.v))

    def advance_modes(self, normals: Normals, modes: CartesianState, params: Params) -> CartesianState:
        """`advance`, of a state that is `transformed`."""
        rate = jnp.asarray(self.rates) - (self.level * self._delta(params) if self.level else 0)
        gain = jnp.exp(rate * self.dt)
        uu, uv, vv = self._root_of_covariance(rate, gain)
        u, v = self._rotated(gain * modes.u, gain * modes.v)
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
    """Whether the model is linear, with waves for its modes."""
    return constant_level(gate) is not None and is_lattice(field) and not additions_of(field).in_use


def cartesian(
    field: Field | str,
    inhibition: Gate = no_inhibition,
    *,
    dt: float = DEFAULT_STEP,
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
    field, (gate, dt, dtype) = as_field(field), checked_arguments(inhibition, dt, dtype)
    return (exact if is_exact(field, gate) else splitting)(field, gate, dt=dt, dtype=dtype)


def _common(field: Field, gate: Gate, dt: float, dtype: str) -> dict[str, Any]:
    real, angle = np.dtype(dtype).type, field.pair.angular_frequency * dt
    rotation = real(math.cos(angle)), real(math.sin(angle))
    return {"gate": gate, "shape": field.shape, "dtype": dtype, "dt": real(dt), "rotation": rotation}


def splitting(field: Field, gate: Gate, *, dt: float, dtype: str) -> Splitting:
    """The explicit step."""
    additions, half_turn = additions_of(field), field.pair.angular_frequency * dt / 2
    cos, sin = math.cos(half_turn), math.sin(half_turn)
    noise = np.array([[cos, sin], [-sin, cos]]) @ field.pair.noise_matrix * math.sqrt(dt) / 2
    own_turn = np.broadcast_to(math.pi * additions.hertz * dt, field.sites)
    return Splitting(
        **_common(field, gate, dt, dtype),
        propagator=propagator(field, dt, dtype),
        noise_matrix=tuple(tuple(row) for row in noise.astype(dtype)),
        smoothing=smoothing_operator(field, dtype),
        detuning=(np.cos(own_turn).astype(dtype), np.sin(own_turn).astype(dtype))
        if additions.detuning
        else None,
        delayed=delayed(field, dt, dtype) if additions.speed else None,
    )


def exact(field: Field, gate: Gate, *, dt: float, dtype: str) -> Exact:
    """The exact step, where `is_exact`."""
    real, ((a, b), (_, c)) = np.dtype(dtype).type, field.pair.noise_matrix
    return Exact(
        **_common(field, gate, dt, dtype),
        level=constant_level(gate) or 0.0,
        modes=lattice_modes(field.shape, dtype),
        rates=wave_rates(field).ravel().astype(dtype),
        angular_frequency=real(field.pair.angular_frequency),
        noise_power=real(a**2 + b**2 + c**2),
        noise_square=np.result_type(dtype, np.complex64).type(a**2 + complex(b, c) ** 2),
    )


EXPLICIT = Method(
    name="cartesian-explicit",
    build=splitting,
    default_step=DEFAULT_STEP,
    takes=("stimulus", "detuning", "noise_width", "delays"),
    build_exact=exact,
    decays_exactly=True,
    has_gradient=True,
)
