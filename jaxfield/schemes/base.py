"""What every scheme is: a class that declares its properties, and whose instances step one member.

A member is one realisation of the field, with its own noise. Its state is w = u + iv at each site, which has
the amplitude Z and the phase θ. Time is in seconds, and rates are in 1/s.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfield.errors import InputError
from jaxfield.measures.turns import cos_sin, radians
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate, call_gate, check_gate, initial_memory, no_inhibition
from jaxfield.precision import dtype_name
from jaxfield.schemes.noise import normals, start_draws
from jaxfield.validation import number, short_repr

# A pytree's leaf holds an array, but JAX also puts shapes, axes and None there.
Leaf: TypeAlias = Any
Params = Mapping[str, Any]
# A value for each site of one member, or of each member of a batch over which a step is broadcast.
Sites = Float[Array, "..."]
Normals = tuple[Sites, Sites]
# `params` may also hold values for one step only, under keys that no keyword can have. TIME is the time at
# the step's start, for a gate that names `time`. FORCING is a stimulus's impulses, (impulse, site).
TIME, FORCING = "the time", "the forcing"
# Marks an attribute of a pytree that is part of the compiled program, and not an argument to it.
STATIC = {"static": True}


class State(ABC):
    """One member at one time. It is a pytree, and its properties also work on a batch of members.

    Attributes:
        amplitude: Z at each site.
        turns: θ / 2π at each site, from −1/2 to 1/2.
        memory: That of a `StatefulGate`, or None.
        history: The earlier states that delayed coupling needs, or None.
    """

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
    """A way to step one member of a field.

    The class declares the scheme's properties, so that nothing else needs to know its name. An instance,
    which `build` makes, holds the numbers of one field and one step length. It is a pytree, so it can be an
    argument under `jit`.

    `params` maps "delta" to δ and the gate's own keywords, such as "threshold", to their values.
    """

    # What users give as `scheme=`.
    name: ClassVar[str]
    # The step, in seconds, when no `dt` is given.
    default_step: ClassVar[float]
    # If set, the default step is shortened, down to this, until it meets the judged and recorded times.
    shortest_default_step: ClassVar[float | None] = None
    # Those of "stimulus", "detuning", "noise_width" and "delays" that it can step.
    takes: ClassVar[tuple[str, ...]] = ()
    # Its orders of convergence without noise, and along a path of the noise.
    order: ClassVar[int] = 1
    strong_order: ClassVar[float] = 0.5
    # The largest of δ, ‖C‖ and λ, times the step, that keeps the bias within 1 %. None means no check.
    accurate_rate_times_step: ClassVar[float | None] = 0.05
    # Times the step, the most by which a probability is biased over 0.2 s.
    probability_bias_per_second: ClassVar[float] = 0.0
    # The largest δ · |dg / d ln Z| · Δt at which its gradients can be used. None means never.
    differentiable_stiffness_times_step: ClassVar[float | None] = None
    # Whether its step treats each site alike, apart from its operators and the gate.
    is_pointwise: ClassVar[bool] = True
    # Whether it may oscillate at frequencies that don't follow from the field.
    has_own_rhythm: ClassVar[bool] = False
    # Whether a decay that is faster than 1/Δt is still stable.
    decays_exactly: ClassVar[bool] = False
    # The size of its noise, relative to the equation's.
    noise_factor: ClassVar[float] = 1.0
    # If it solves for the gate, the scheme that stands in for it where a gate can't be solved for.
    explicit_form: ClassVar["type[Scheme] | None"] = None
    # If set, it is used in place of `build` for a linear model on a plain ring or torus.
    build_exact: ClassVar["Callable[..., Scheme] | None"] = None

    gate: Gate = field(metadata=STATIC)
    shape: tuple[int, ...] = field(metadata=STATIC)
    dtype: str = field(metadata=STATIC)
    dt: Leaf
    smoothing: Any = None  # the operator that makes neighbours share their noise

    @staticmethod
    @abstractmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> "Scheme":
        """Compute the scheme's numbers for this field and step, in float64, and round them to `dtype`."""

    @classmethod
    def variant(cls, **properties: Any) -> type["Scheme"]:
        """Return this scheme with some of its declared properties changed."""
        return type(cls.__name__, (cls,), properties)

    @classmethod
    def check_takes(cls, additions: Iterable[str]) -> None:
        """Refuse any of these additions to the model that the scheme would ignore."""
        for name in additions:
            if name not in cls.takes:
                raise InputError(f"The scheme {cls.name!r} has no place for {name}. Give scheme='cartesian'.")

    def for_stimulus(self, field: Field) -> "Scheme":
        """Return this scheme, ready to take a forcing. `field` is the one that it was built for."""
        return self

    def for_gradients(self) -> "Scheme":
        """Return this scheme, ready to be differentiated."""
        return self

    @property
    def sites(self) -> int:
        """N. A state's arrays have this length, on a torus too."""
        return math.prod(self.shape)

    def init(self, key: ArrayLike, start_amplitude: ArrayLike = 0.0) -> State:
        """A state with Z uniform on (s, s + 1], s being `start_amplitude`, and θ uniform."""
        offset, turns = start_draws(key, self.sites, self.dtype)
        amplitude = jnp.asarray(start_amplitude, self.dtype) + offset
        return self._state(amplitude, turns, initial_memory(self.gate, amplitude))

    def state(self, amplitude: ArrayLike, phase: ArrayLike) -> State:
        """The state with these amplitudes, and these phases in radians."""
        turns = jnp.asarray(phase, self.dtype) / (2 * jnp.pi)
        amplitude, turns = (jnp.broadcast_to(x, self.sites) for x in (amplitude, turns - jnp.round(turns)))
        amplitude = amplitude.astype(self.dtype)
        return self._state(amplitude, turns, initial_memory(self.gate, amplitude))

    def prepare(self, state: Any, params: Params) -> State:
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
    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State:
        """Make the scheme's own kind of state."""

    def _smoothed(self, normals: Normals) -> Normals:
        """Give the noise its correlation between sites, if it has any."""
        return normals if self.smoothing is None else (self.smoothing(normals[0]), self.smoothing(normals[1]))

    def _inhibit(
        self, amplitude: Sites, memory: Any, dt: ArrayLike, params: Params, after: ArrayLike = 0.0
    ) -> tuple[Sites, Any]:
        """Return δ g for the `dt` seconds that begin `after` the step's start, and the gate's next memory."""
        keywords = gate_keywords(params)
        if TIME in params:
            keywords["time"] = params[TIME] + (after + dt / 2)
        level, memory = call_gate(self.gate, amplitude, memory, dt, keywords)
        return self._delta(params) * level, memory

    def _delta(self, params: Params) -> Float[Array, "..."]:
        if "delta" not in params and self.gate is not no_inhibition:
            raise InputError(f"params must hold 'delta', got {short_repr(list(params))}. Add δ, in 1/s.")
        return jnp.asarray(params.get("delta", 0.0), self.dtype)


# A scheme's class, which is what the registry holds.
Method: TypeAlias = type[Scheme]


def gate_keywords(params: Params) -> dict[str, Any]:
    """Return those of `params` that go to the gate."""
    return {name: value for name, value in params.items() if name not in ("delta", TIME, FORCING)}


def check_scheme_arguments(gate: object, dt: object, dtype: object) -> tuple[Gate, float, str]:
    """Check the arguments that every public function that builds a scheme takes."""
    dtype = dtype_name(dtype)
    if jax.dtypes.canonicalize_dtype(dtype).name != dtype:
        raise InputError(
            "A float64 scheme needs JAX's 64-bit mode, which is off. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )
    return check_gate(gate), number("dt", dt, above=0), dtype
