"""A request's stimulus, checked before any computing and known by what it computes."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxfield.errors import InputError
from jaxfield.measures.quantities import CLOSED_TO_GATES
from jaxfield.problem.call import RESERVED
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import (
    Keywords,
    KnownFunction,
    Shape,
    identity_of,
    name_of,
    probe_time,
    tracing,
)
from jaxfield.validation import short_repr

# A stimulus is always computed in float64, since float32 can't tell the time late in a long run.
STIMULUS_DTYPE = "float64"
_MAKING_EDGES = frozenset(["ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "select_n", "sign"])


def keywords_of_stimulus(stimulus: object) -> Keywords:
    """The parameters that a stimulus names, after the time."""
    return Keywords.of(stimulus, inputs=1) if callable(stimulus) else Keywords()


@dataclass(frozen=True)
class Stimulus:
    """A user's function, and those of the request's parameters that reach it.

    Attributes:
        has_edges: Whether it may jump, as a pulse does.
        is_uniform: Whether it gives one value for all the sites.
    """

    function: KnownFunction
    name: str
    parameters: tuple[str, ...]
    has_edges: bool = False
    is_uniform: bool = True

    @classmethod
    def checked(cls, function: object, given: Collection[str], shapes: Iterable[Shape]) -> "Stimulus":
        if not callable(function):
            raise InputError(
                f"stimulus must be a function of time, got {short_repr(function)}. Give, say, "
                "lambda time, size: size * jnp.cos(437.7 * time)."
            )
        name, keywords = name_of(function), keywords_of_stimulus(function)
        for parameter in keywords.names:
            if parameter in RESERVED or (parameter in CLOSED_TO_GATES and parameter in keywords.required):
                raise InputError(
                    f"The stimulus {name!r} has a parameter {parameter!r}, a name that the run or its result "
                    "uses. Rename it, as 'size' for an amplitude."
                )
            if parameter in keywords.required and parameter not in given:
                raise InputError(f"The stimulus {name!r} needs {parameter}, got none. Give it a value.")
        untraced = cls(KnownFunction(function, ""), name, tuple(sorted(given)))
        programs = [untraced.program(shape, STIMULUS_DTYPE) for shape in shapes]
        with tracing(name, STIMULUS_DTYPE):
            size = jax.eval_shape(untraced._value, *untraced._abstract_arguments()).size
        has_edges = any(_MAKING_EDGES.intersection(each.operations) for each in programs)
        return cls(
            KnownFunction(function, identity_of(programs)), name, untraced.parameters, has_edges, size == 1
        )

    def _abstract_arguments(self) -> tuple[Any, dict[str, Any]]:
        scalar = jax.ShapeDtypeStruct((), STIMULUS_DTYPE)
        return scalar, dict.fromkeys(self.parameters, scalar)

    def _value(self, time: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        return jnp.asarray(self.function(time, **values))

    def program(self, shape: Shape, dtype: str) -> Fingerprint:
        def checked_value(time: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
            value = self._value(time, values)
            if value.shape not in ((), (1,), shape, (math.prod(shape),)) or jnp.iscomplexobj(value):
                raise InputError(
                    f"The stimulus {self.name!r} must return one real number, or one for each of the "
                    f"{math.prod(shape):,} sites, got {value.dtype}{list(value.shape)}. Make it agree with "
                    "the field."
                )
            return value

        with tracing(f"The stimulus {self.name!r}", STIMULUS_DTYPE):
            return fingerprint_of(checked_value, *self._abstract_arguments())

    def answer(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        return self._value(probe_time(amplitude), values).astype(amplitude.dtype).ravel()
