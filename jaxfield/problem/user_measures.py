"""Users' measures, checked before any computing and known by what they compute."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfield.errors import InputError
from jaxfield.measures.built_in import Measure, MemberState, users_measure
from jaxfield.model.gates import initial_memory
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import KnownFunction, Shape, identity_of, perturb_leaves, scattered, tracing
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.user_scheme import UsersScheme
from jaxfield.schemes.custom import first_sites
from jaxfield.validation import identifier, short_repr


@dataclass(frozen=True, eq=False)
class UsersMeasure:
    """A user's function from one member's state to one number.

    Attributes:
        gates: The call's. A measure can read the gate's memory, so it may compute something else under
            each. `program` and `answer` are for the first gate, and `under` chooses another.
        scheme: The user's scheme, if there is one. A measure can read its state too.
    """

    name: str
    function: Callable[[MemberState], Any]
    gates: Sequence[Inhibition]
    scheme: UsersScheme | None
    parameters: tuple[str, ...] = ()

    def under(self, gate: Inhibition) -> "UsersMeasure":
        """The measure as it is computed in the cells that have this gate."""
        return replace(self, gates=[gate])

    def trace(self, shapes: Sequence[Shape], dtype: str) -> Measure:
        """Check that JAX can trace the measure under each gate on fields of these shapes, and wrap it."""
        # All the gates without a memory look the same to a measure.
        gates = [gate for gate in self.gates if gate.has_memory]
        gates += [gate for gate in self.gates if not gate.has_memory][:1]
        fingerprints = (self.under(gate).fingerprint(shape, dtype) for shape in shapes for gate in gates)
        return users_measure(self.name, KnownFunction(self.function, identity_of(fingerprints)))

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """Trace the measure on a field of this shape, with each part of the state an input of its own."""
        sites = jax.ShapeDtypeStruct((math.prod(shape),), dtype)
        own = self.scheme and self.scheme.abstract_state(shape, dtype)
        memory = self.gates[0].abstract_memory(sites.shape, dtype)
        with tracing(f"The measure {self.name!r}", dtype):
            measure = partial(self._measure, shape)
            return fingerprint_of(measure, sites, sites, sites, own, memory, context=shape)

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """Probe the measure, on a state in which no two arrays are alike."""
        return self.run_probe(shape, amplitude, lambda own, memory: perturb_leaves((own, memory)))

    def run_probe(
        self, shape: Shape, amplitude: jax.Array, alter: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
    ) -> jax.Array:
        """The measure at these amplitudes, with `alter` applied to the first state and the first memory."""
        turns, level = (jnp.asarray(scattered(len(amplitude), math.sqrt(n)), amplitude.dtype) for n in (2, 3))
        own = self.scheme and first_sites(self.scheme.scheme.init, amplitude, math.tau * turns)
        own, memory = alter(own, initial_memory(self.gates[0].gate, amplitude))
        return self._measure(shape, amplitude, math.tau * turns, 100 * level, own, memory)

    def _measure(
        self,
        shape: Shape,
        amplitude: jax.Array,
        phase: jax.Array,
        inhibition: jax.Array,
        own: PyTree,
        memory: PyTree,
    ) -> jax.Array:
        """Call the user's function, and check that it gives one real number."""
        state = MemberState(
            amplitude=amplitude, phase=phase, inhibition=inhibition, memory=memory, shape=shape, _own=own
        )
        value = self.function(state)
        is_single = isinstance(value, int | float) or getattr(value, "shape", None) == ()
        if not is_single or jnp.iscomplexobj(value):
            got = f"{value.dtype}{list(value.shape)}" if hasattr(value, "shape") else short_repr(value)
            raise InputError(
                f"The measure {self.name!r} must return one real number, got {got}. Take a mean or a "
                "maximum, or give a measure for each number."
            )
        return jnp.asarray(value, state.amplitude.dtype)


def check_measures(
    measures: object, gates: Sequence[Inhibition], scheme: UsersScheme | None
) -> tuple[UsersMeasure, ...]:
    """Check the argument `measures`, which is a dict of functions or None."""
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
