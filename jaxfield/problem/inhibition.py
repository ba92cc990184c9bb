"""The gates of a request, checked before any computing and known by what they compute."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfield.errors import InputError
from jaxfield.model.gates import (
    GATES,
    Gate,
    StatefulGate,
    built_in,
    checked_gate,
    constant_level,
    declaration_of,
    first_memory,
    respond,
    rule_of,
)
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
from jaxfield.validation import choice, one_line

_PROBE_STEPS = np.geomspace(1e-5, 1e-1, 13)


@dataclass(frozen=True, eq=False)
class Inhibition:
    """A gate, and those of the request's parameters that reach it."""

    function: Gate
    name: str
    parameters: tuple[str, ...]
    threshold_by_position: bool
    takes_time: bool = False
    identity: str = ""
    is_pointwise: bool = False

    @classmethod
    def checked(cls, function: Gate, name: str, offered: Collection[str]) -> "Inhibition":
        """The gate with those of the offered parameters that it takes. It must need no others."""
        keywords = keywords_of(function)
        by_position = (
            "threshold" in offered
            and "threshold" not in keywords.names
            and keywords.first_by_position not in (None, *offered)
            and not (keywords.first_has_a_default and keywords.takes_any)
        )
        names = [name for name in keywords.names if not (by_position and name == keywords.first_by_position)]
        # A `time` that has a value of its own is an ordinary parameter.
        takes_time = "time" in names and "time" in keywords.required and "time" not in offered
        for parameter in names:
            if takes_time and parameter == "time":
                continue
            if parameter in RESERVED and parameter != "threshold":
                raise InputError(
                    f"The gate {name!r} has a parameter {parameter!r}, which is also an argument of the "
                    "run. Rename it in the gate."
                )
            if parameter in keywords.required and parameter not in offered:
                raise InputError(f"The gate {name!r} needs {parameter}, got none. Give it a value.")
        taken = {*keywords.names, *["threshold"] * by_position}
        parameters = tuple(sorted(each for each in offered if keywords.takes_any or each in taken))
        return cls(function, name, parameters, by_position, takes_time)

    def traced(self, shapes: Iterable[Shape], dtype: str) -> "Inhibition":
        """Check that JAX can trace the gate on fields of these shapes, and take its identity."""
        if (declared := declaration_of(self.function)) and not isinstance(self.function, StatefulGate):
            return replace(self, identity=declared.name, is_pointwise=True)
        programs = [self.program(shape, dtype) for shape in shapes]
        return replace(self, identity=identity_of(programs), is_pointwise=self._broadcasts(programs, dtype))

    def _broadcasts(self, programs: list[Fingerprint], dtype: str) -> bool:
        """Whether the gate is pointwise, and does just the same to a whole batch with a row of parameters."""
        if (
            isinstance(self.function, StatefulGate)
            or self.takes_time
            or not all(each.is_pointwise for each in programs)
        ):
            return False
        # No side of this batch is the length of a ring that is stepped in quarters.
        batch, row = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((3, 7, 11, 5), (1, 1, 1, 5)))
        try:
            with tracing(self.name, dtype):
                whole = fingerprint_of(
                    lambda z, values: respond(self.gate, z, None, 0.0, values)[0],
                    batch,
                    dict.fromkeys(self.parameters, row),
                )
        except InputError:
            return False
        return all(
            (each.operations, each.constants) == (whole.operations, whole.constants) for each in programs
        )

    @property
    def needs_explicit_step(self) -> bool:
        """Whether g depends on more than the amplitude, so that it can't be solved for."""
        return isinstance(self.function, StatefulGate) or self.takes_time

    @property
    def level(self) -> float | None:
        """g, if this is a built-in gate that ignores the amplitude."""
        return constant_level(self.function)

    @property
    def built_in_name(self) -> str | None:
        """The name that finds this very gate, if there is one."""
        return declared.name if (declared := declaration_of(self.function)) else None

    @property
    def gate(self) -> Gate:
        """What to hand to a scheme, which knows the built-in gates by their identity."""
        if self.built_in_name:
            return self.function
        rule = KnownFunction(rule_of(self.function), self.identity, self.threshold_by_position)
        if isinstance(self.function, StatefulGate):
            return StatefulGate(KnownFunction(self.function.init, self.identity), rule)
        return rule

    def program(self, shape: Shape, dtype: str) -> Fingerprint:
        def first_step(amplitude: jax.Array, dt: jax.Array, values: Mapping[str, jax.Array]) -> Any:
            memory = first_memory(self.gate, amplitude)
            return memory, respond(self.gate, amplitude, memory, dt, values)

        scalar, amplitude = (jax.ShapeDtypeStruct(each, dtype) for each in ((), (math.prod(shape),)))
        with tracing(f"The gate {self.name!r}", dtype):
            values = dict.fromkeys([*self.parameters, *["time"] * self.takes_time], scalar)
            return fingerprint_of(first_step, amplitude, scalar, values)

    def answer(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """g. For a gate with a memory, its mean over ever longer steps while the amplitudes move along."""
        values = {**values, "time": probe_time(amplitude)} if self.takes_time else values
        if not isinstance(self.gate, StatefulGate):
            return respond(self.gate, amplitude, None, 0.0, values)[0]

        def step(carry: Any, dt: jax.Array) -> tuple[Any, jax.Array]:
            amplitude, memory = carry
            level, memory = respond(self.gate, amplitude, memory, dt, values)
            return (jnp.roll(amplitude, 1), memory), level

        start = amplitude, first_memory(self.gate, amplitude)
        return jax.lax.scan(step, start, jnp.asarray(_PROBE_STEPS, amplitude.dtype))[1].mean(0)


def keywords_of(gate: Gate) -> Keywords:
    """The parameters that a gate of either kind takes."""
    return Keywords.of(rule_of(gate), inputs=3 if isinstance(gate, StatefulGate) else 1)


def as_gate(inhibition: object) -> Gate:
    """The gate itself, or the built-in one of that name."""
    if isinstance(inhibition, str):
        return GATES[choice("inhibition", inhibition.replace("no_inhibition", "none"), GATES)].gate
    return checked_gate(inhibition)


def gate_name(gate: Gate) -> str:
    """The name that results and messages use."""
    known = built_in(gate)
    return known.name if known else name_of(rule_of(gate))


def is_gate_axis(inhibition: object) -> bool:
    """Whether several gates are given. A gate that can be called is one, whatever else it is."""
    return isinstance(inhibition, list | tuple | Mapping | np.ndarray) and not callable(inhibition)


def named_gates(inhibition: Any) -> dict[str, Gate]:
    """The gates by name, from one gate, a list of them, or a dict that names them."""
    if not is_gate_axis(inhibition):
        inhibition = [inhibition]
    if not len(inhibition):
        raise InputError("inhibition is an empty axis. Give it at least one gate.")
    if isinstance(inhibition, Mapping):
        return {one_line("A gate's name", name): as_gate(gate) for name, gate in inhibition.items()}
    gates = [as_gate(gate) for gate in inhibition]
    repeated, times = Counter(map(gate_name, gates)).most_common(1)[0]
    if times > 1:
        raise InputError(
            f"inhibition has {times} gates called {repeated!r}. Name them in a dict, as in "
            "{'soft': one, 'hard': other}."
        )
    return {gate_name(gate): gate for gate in gates}
