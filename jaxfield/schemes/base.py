"""What every scheme offers: an `init` and a `step` for one member, and a `Method` that describes it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfield.errors import InputError
from jaxfield.measures.turns import cos_sin, radians
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate, checked_gate, first_memory, no_inhibition, respond
from jaxfield.precision import dtype_name
from jaxfield.schemes.noise import normals, start_draws
from jaxfield.validation import number, short_repr

# A pytree's leaf holds an array, but JAX also puts shapes, axes and None there.
Leaf: TypeAlias = Any
Params = Mapping[str, Any]
# A value for each site of one member, or of each member of a batch over which a step is broadcast.
Sites = Float[Array, "..."]
Normals = tuple[Sites, Sites]
# What `params` may hold for one step only, under keys that no keyword can have: the time at its start,
# for a gate that names `time`, and what a stimulus adds to u + iv.
TIME, FORCING = "the clock", "the kick"


class State(ABC):
    """One member at one time. It is a pytree, and its properties also work on a batch of members."""

    amplitude: Leaf
    turns: Leaf
    memory: Any
    history: Any = None

    @property
    def phase(self) -> Float[Array, "*batch site"]:
        """θ in [0, 2π)."""
        return radians(self.turns)

    @property
    def w(self) -> Array:
        """u + iv."""
        cos, sin = cos_sin(self.turns)
        return jax.lax.complex(self.amplitude * cos, self.amplitude * sin)

    @property
    def own(self) -> Any:
        """The state of a user's scheme, whose attributes measures can read."""
        return None


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A way to step one member of a field. It is a pytree, so it can be an argument under `jit`.

    `params` maps "delta" to δ and the gate's own keywords, such as "threshold", to their values.
    """

    gate: Gate = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})
    dtype: str = field(metadata={"static": True})
    dt: Leaf
    smoothing: Any = None  # the operator that makes neighbours share their noise

    @property
    def sites(self) -> int:
        """N. A state's arrays have this length, on a torus too."""
        return math.prod(self.shape)

    def init(self, key: ArrayLike, start_amplitude: ArrayLike = 0.0) -> State:
        """A state with Z uniform on (s, s + 1], s being `start_amplitude`, and θ uniform."""
        offset, turns = start_draws(key, self.sites, self.dtype)
        amplitude = jnp.asarray(start_amplitude, self.dtype) + offset
        return self._state(amplitude, turns, first_memory(self.gate, amplitude))

    def state(self, amplitude: ArrayLike, phase: ArrayLike) -> State:
        """The state with these amplitudes, and these phases in radians."""
        turns = jnp.asarray(phase, self.dtype) / (2 * jnp.pi)
        amplitude, turns = (jnp.broadcast_to(x, self.sites) for x in (amplitude, turns - jnp.round(turns)))
        amplitude = amplitude.astype(self.dtype)
        return self._state(amplitude, turns, first_memory(self.gate, amplitude))

    def for_stimulus(self, field: Field) -> "Scheme":
        """This scheme, with whatever else it needs to take a forcing on the field that it was built for."""
        return self

    def prepared(self, state: Any, params: Params) -> State:
        """A first state, with whatever else its steps need that depends on the parameters."""
        return state

    def step(self, key: ArrayLike, state: State, params: Params) -> State:
        """The state one `dt` later. Each step needs a new key."""
        return self.advance(normals(key, self.sites, self.dtype), state, params)

    @abstractmethod
    def advance(self, normals: Normals, state: Any, params: Params) -> State:
        """`step`, given its noise: (ΔW_E, ΔW_I) at each site, scaled to unit variance."""

    def inhibition(self, normals: Normals, state: Any, params: Params) -> Sites:
        """The δ g that `advance` applies to each site, averaged over the step, in 1/s."""
        return self._inhibit(state.amplitude, state.memory, self.dt, params)[0]

    def is_unresolved(self, state: Any, params: Params) -> Array:
        """The sites at which the step didn't find the g that it solves for."""
        return jnp.zeros(state.amplitude.shape, bool)

    @abstractmethod
    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State: ...

    def _smoothed(self, normals: Normals) -> Normals:
        return normals if self.smoothing is None else (self.smoothing(normals[0]), self.smoothing(normals[1]))

    def _inhibit(
        self, amplitude: Sites, memory: Any, dt: ArrayLike, params: Params, after: ArrayLike = 0.0
    ) -> tuple[Sites, Any]:
        """δ g for `dt` seconds, from `after` the step's start, and the gate's memory at their end."""
        keywords = gate_keywords(params)
        if TIME in params:
            keywords["time"] = params[TIME] + (after + dt / 2)
        level, memory = respond(self.gate, amplitude, memory, dt, keywords)
        return self._delta(params) * level, memory

    def _delta(self, params: Params) -> Float[Array, "..."]:
        if "delta" not in params and self.gate is not no_inhibition:
            raise InputError(f"params must hold 'delta', got {short_repr(list(params))}. Add δ, in 1/s.")
        return jnp.asarray(params.get("delta", 0.0), self.dtype)


def gate_keywords(params: Params) -> dict[str, Any]:
    """The gate's own parameters."""
    return {name: value for name, value in params.items() if name not in ("delta", TIME, FORCING)}


@dataclass(frozen=True, kw_only=True)
class Method:
    """What a scheme declares about itself, so that nothing else needs to know its name.

    Attributes:
        build: `build(field, gate, dt=..., dtype=...)` gives the scheme.
        default_step: In seconds. A step that is exact needs none.
        shortest_default_step: If set, a run is recorded at the times that steps of this length would
            give, and its default steps are shortened until they meet those.
        takes: Those of "stimulus", "detuning", "noise_width" and "delays" that it can step.
        build_exact: Like `build`, for a field and a gate that leave the model linear, with waves for modes.
        accurate_rate_times_step: The largest of δ, ‖C‖ and λ, times the step, that keeps the bias
            within 1 %. With None the step is not checked.
        probability_bias_per_second: Times the step, the most by which a probability is biased over 0.2 s.
        is_pointwise: Whether its step treats each site alike, but for its operators and the gate.
        decays_exactly: Whether a decay faster than 1/Δt is still stable.
        has_gradient: Whether gradients through many steps can be used.
        noise_factor: The size of its noise, relative to the equation's.
        explicit_form: What stands in for it where a gate has a memory or a clock, and under the first rules.
    """

    name: str
    build: Callable[..., Scheme]
    default_step: float
    shortest_default_step: float | None = None
    takes: tuple[str, ...] = ()
    build_exact: Callable[..., Scheme] | None = None
    accurate_rate_times_step: float | None = 0.05
    probability_bias_per_second: float = 0.0
    is_pointwise: bool = True
    decays_exactly: bool = False
    has_gradient: bool = False
    noise_factor: float = 1.0
    explicit_form: "Method | None" = None

    def check_takes(self, additions: Iterable[str]) -> None:
        """Refuse what this scheme would ignore."""
        for name in additions:
            if name not in self.takes:
                raise InputError(
                    f"The scheme {self.name!r} has no place for {name}. Give scheme='cartesian'."
                )


def checked_arguments(gate: object, dt: object, dtype: object) -> tuple[Gate, float, str]:
    """The arguments that every scheme takes, or an error."""
    dtype = dtype_name(dtype)
    if jax.dtypes.canonicalize_dtype(dtype).name != dtype:
        raise InputError(
            "A float64 scheme needs JAX's 64-bit mode, which is off. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )
    return checked_gate(gate), number("dt", dt, above=0), dtype
