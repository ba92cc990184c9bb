"""What every scheme offers: an `init` and a `step` for one member."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfield.checks import InputError, number, shown
from jaxfield.measures.turns import radians
from jaxfield.model.gates import Gate, no_inhibition
from jaxfield.precision import dtype_name
from jaxfield.schemes.noise import normals, start_draws

Params = Mapping[str, Any]
Normals = tuple[Float[Array, "site"], Float[Array, "site"]]


class State(ABC):
    """One member at one time. It is a pytree, and its properties also work on a batch of members."""

    amplitude: Any
    turns: Any

    @property
    def phase(self) -> Float[Array, "*batch site"]:
        """θ in [0, 2π)."""
        return radians(self.turns)


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A way to step one member of a field. It is a pytree, so it can be an argument under `jit`.

    `params` maps "delta" to δ and the gate's own keywords, such as "threshold", to their values.
    """

    gate: Gate = field(metadata={"static": True})
    sites: int = field(metadata={"static": True})
    dtype: str = field(metadata={"static": True})
    dt: Any

    def init(self, key: Any, start_amplitude: ArrayLike = 0.0) -> State:
        """A state with Z uniform on (s, s + 1], s being `start_amplitude`, and θ uniform."""
        offset, turns = start_draws(key, self.sites, self.dtype)
        return self._state(jnp.asarray(start_amplitude, self.dtype) + offset, turns)

    def state(self, amplitude: ArrayLike, phase: ArrayLike) -> State:
        """The state with these amplitudes, and these phases in radians."""
        turns = jnp.asarray(phase, self.dtype) / (2 * jnp.pi)
        amplitude, turns = (jnp.broadcast_to(x, self.sites) for x in (amplitude, turns - jnp.round(turns)))
        return self._state(amplitude.astype(self.dtype), turns)

    def step(self, key: Any, state: State, params: Params) -> State:
        """The state one `dt` later. Each step needs a new key."""
        return self.advance(normals(key, self.sites, self.dtype), state, params)

    @abstractmethod
    def advance(self, normals: Normals, state: Any, params: Params) -> State:
        """`step`, given its noise: (ΔW_E, ΔW_I) at each site, scaled to unit variance."""

    @abstractmethod
    def _state(self, amplitude: Float[Array, "site"], turns: Float[Array, "site"]) -> State: ...

    def _inhibition(self, amplitude: Float[Array, "site"], params: Params) -> Float[Array, "site"]:
        """δ g(Z), in 1/s."""
        keywords = {name: value for name, value in params.items() if name != "delta"}
        gate = jnp.asarray(self.gate(amplitude, **keywords))
        if gate.shape != amplitude.shape:
            raise InputError(
                f"The gate must return one value for each site, shape {amplitude.shape}, got {gate.shape}. "
                "Use jnp.full_like(amplitude, g) for a value that all sites share."
            )
        return self._delta(params) * gate.astype(self.dtype)

    def _delta(self, params: Params) -> Float[Array, ""]:
        if "delta" not in params and self.gate is not no_inhibition:
            raise InputError(f"params must hold 'delta', got {shown(list(params))}. Add δ, in 1/s.")
        return jnp.asarray(params.get("delta", 0.0), self.dtype)


def checked_arguments(gate: Any, dt: Any, dtype: Any) -> tuple[Gate, float, str]:
    """The arguments that every scheme takes, or an error."""
    if not callable(gate):
        raise InputError(f"inhibition must be a function, got {shown(gate)}. Give one, such as jf.binary.")
    dtype = dtype_name(dtype)
    if jax.dtypes.canonicalize_dtype(dtype).name != dtype:
        raise InputError(
            "A float64 scheme needs JAX's 64-bit mode, which is off. "
            "Call jax.config.update('jax_enable_x64', True) first."
        )
    return gate, number("dt", dt, above=0), dtype
