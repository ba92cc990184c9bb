"""Users' measures, checked before any computing and known by what they compute."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxfield.errors import InputError
from jaxfield.measures.built_in import Measure, MemberState, users_measure
from jaxfield.model.gates import first_memory
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import KnownFunction, Shape, identity_of, scattered, tracing
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.user_scheme import UsersScheme
from jaxfield.schemes.custom import first_sites
from jaxfield.validation import identifier, short_repr


@dataclass(frozen=True, eq=False)
class UsersMeasure:
    """A user's function, with the gates and the scheme that decide what a state holds."""

    name: str
    function: Callable[[MemberState], Any]
    gates: Sequence[Inhibition]
    scheme: UsersScheme | None
    parameters: tuple[str, ...] = ()

    def traced(self, shapes: Sequence[Shape], dtype: str) -> Measure:
        """The measure, if JAX can trace it under each gate on fields of these shapes."""
        programs = (self._program(shape, dtype, gate) for shape in shapes for gate in self.gates)
        return users_measure(self.name, KnownFunction(self.function, identity_of(programs)))

    def program(self, shape: Shape, dtype: str) -> Fingerprint:
        return self._program(shape, dtype, self.gates[0])

    def _program(self, shape: Shape, dtype: str, gate: Inhibition) -> Fingerprint:
        def measured(
            amplitude: jax.Array, phase: jax.Array, inhibition: jax.Array, own: Any, memory: Any
        ) -> Any:
            return self._checked_value(
                MemberState(
                    amplitude=amplitude,
                    phase=phase,
                    inhibition=inhibition,
                    memory=memory,
                    shape=shape,
                    _own=own,
                )
            )

        sites = jax.ShapeDtypeStruct((math.prod(shape),), dtype)
        own = self.scheme and self.scheme.abstract_state(shape, dtype)
        with tracing(f"The measure {self.name!r}", dtype):
            memory = jax.eval_shape(lambda amplitude: first_memory(gate.gate, amplitude), sites)
            return fingerprint_of(measured, sites, sites, sites, own, memory)

    def answer(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        phase, level = (jnp.asarray(scattered(len(amplitude), math.sqrt(n)), amplitude.dtype) for n in (2, 3))
        state = MemberState(
            amplitude=amplitude,
            phase=math.tau * phase,
            inhibition=100 * level,
            memory=jax.tree.map(jnp.ones_like, first_memory(self.gates[0].gate, amplitude)),
            shape=shape,
            _own=self.scheme and first_sites(self.scheme.scheme.init, amplitude, math.tau * phase),
        )
        return self._checked_value(state)

    def _checked_value(self, state: MemberState) -> jax.Array:
        value = self.function(state)
        is_single = isinstance(value, int | float) or getattr(value, "shape", None) == ()
        if not is_single or jnp.iscomplexobj(value):
            got = f"{value.dtype}{list(value.shape)}" if hasattr(value, "shape") else short_repr(value)
            raise InputError(
                f"The measure {self.name!r} must return one real number, got {got}. Take a mean or a "
                "maximum, or give a measure for each number."
            )
        return jnp.asarray(value, state.amplitude.dtype)


def checked_measures(
    measures: object, gates: Sequence[Inhibition], scheme: UsersScheme | None
) -> tuple[UsersMeasure, ...]:
    """From a dict of functions, or None."""
    if measures is None:
        return ()
    if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
        raise InputError(
            f"measures must be a dict of functions, got {short_repr(measures)}. Give, say, "
            "{'peak': lambda state: state.amplitude.max()}."
        )
    return tuple(
        UsersMeasure(identifier("A measure's name", name), function, gates, scheme)
        for name, function in measures.items()
    )
