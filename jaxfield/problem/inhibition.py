"""The gates of a call, checked before any computing and known by what they compute."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfield.errors import InputError
from jaxfield.model.gates import (
    GATES,
    Gate,
    StatefulGate,
    call_gate,
    check_gate,
    constant_level,
    declaration_of,
    find_built_in,
    initial_memory,
    rule_of,
)
from jaxfield.problem.call import RESERVED
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import (
    Identity,
    Keywords,
    KnownFunction,
    Shape,
    identity_of,
    name_of,
    probe_time,
    summarize_leaves,
    tracing,
)
from jaxfield.problem.time_grid import GateKind
from jaxfield.validation import choice, one_line

# In seconds. They span every time constant that a memory is likely to have.
_PROBE_STEPS = np.geomspace(1e-5, 1e-1, 13)
# No side of this batch is the length of a ring that is stepped in quarters.
_TRIAL_BATCH, _TRIAL_ROW = (3, 7, 11, 5), (1, 1, 1, 5)


@dataclass(frozen=True, eq=False)
class Inhibition:
    """A gate, and those of the call's parameters that reach it.

    Attributes:
        function: The gate as the user gave it.
        threshold_by_position: Whether it takes the threshold under another name, after its inputs.
        takes_time: Whether its parameter `time` is to be given the simulated time.
        identity: Set by `traced`. Until then the gate is equal to no other.
        is_pointwise: Set by `traced`. Whether it can be applied to a whole batch at once, in any layout.
    """

    function: Gate
    name: str
    parameters: tuple[str, ...]
    threshold_by_position: bool
    takes_time: bool = False
    identity: Identity = field(default_factory=Identity)
    is_pointwise: bool = False

    @classmethod
    def from_arguments(cls, function: Gate, name: str, offered: Collection[str]) -> "Inhibition":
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
        taken = {*keywords.names, "threshold"} if by_position else set(keywords.names)
        parameters = tuple(sorted(each for each in offered if keywords.takes_any or each in taken))
        return cls(function, name, parameters, by_position, takes_time)

    def trace(self, shapes: Sequence[Shape], dtype: str) -> "Inhibition":
        """Check that JAX can trace the gate on fields of these shapes, and take its identity."""
        if self.built_in_name and not self.has_memory:
            return replace(self, is_pointwise=True)
        fingerprints = [self.fingerprint(shape, dtype) for shape in shapes]
        is_pointwise = self._broadcasts(fingerprints, dtype)
        if any(each.has_custom_derivative for each in fingerprints):
            # A user's scheme may differentiate the gate. Where JAX can't, the scheme can't either.
            with suppress(InputError):
                fingerprints += [self._trace_derivative(shape, dtype) for shape in shapes]
        return replace(self, identity=identity_of(fingerprints), is_pointwise=is_pointwise)

    def _broadcasts(self, fingerprints: list[Fingerprint], dtype: str) -> bool:
        """Whether the gate is pointwise, and does just the same to a whole batch with a row of parameters."""
        if self.needs_explicit_step or not all(each.is_pointwise for each in fingerprints):
            return False
        try:
            whole = self._trace(self._init_and_step, _TRIAL_BATCH, _TRIAL_ROW, dtype)
        except InputError:
            return False
        return all(each.shapeless_checksum == whole.shapeless_checksum for each in fingerprints)

    @property
    def has_memory(self) -> bool:
        """Whether it is a `StatefulGate`."""
        return isinstance(self.function, StatefulGate)

    @property
    def needs_explicit_step(self) -> bool:
        """Whether g depends on more than the amplitude, so that it can't be solved for."""
        return self.has_memory or self.takes_time

    @property
    def kind(self) -> GateKind:
        """What g depends on, which decides how the gate can be stepped."""
        if self.needs_explicit_step:
            return GateKind.HISTORY
        return GateKind.AMPLITUDE if self.level is None else GateKind.CONSTANT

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

    def abstract_memory(self, sites: Shape, dtype: str) -> PyTree:
        """The shapes and types of the memory for amplitudes of the shape `sites`. A plain gate's is None."""
        with tracing(f"The gate {self.name!r}", dtype):
            amplitude = jax.ShapeDtypeStruct(sites, dtype)
            return jax.eval_shape(lambda amplitude: initial_memory(self.gate, amplitude), amplitude)

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """Trace the gate's first memory, and one step from any memory, on a field of this shape."""
        return self._trace(self._init_and_step, (math.prod(shape),), (), dtype)

    def _init_and_step(self, memory: PyTree, inputs: Mapping[str, jax.Array]) -> PyTree:
        # The step isn't given init's answer, which may be the amplitude itself, or the same in two leaves.
        values = {name: inputs[name] for name in self.parameters}
        if self.takes_time:
            values["time"] = inputs["the time"]
        step = call_gate(self.gate, inputs["the amplitude"], memory, inputs["the step"], values)
        return initial_memory(self.gate, inputs["the amplitude"]), step

    def _trace_derivative(self, shape: Shape, dtype: str) -> Fingerprint:
        def derivative(memory: PyTree, inputs: Mapping[str, jax.Array]) -> PyTree:
            def level(amplitude: jax.Array) -> jax.Array:
                _, (level, _) = self._init_and_step(memory, {**inputs, "the amplitude": amplitude})
                return level

            return jax.vjp(level, inputs["the amplitude"])[1](inputs["the amplitude"])

        return self._trace(derivative, (math.prod(shape),), (), dtype)

    def _trace(self, function: Callable[..., PyTree], sites: Shape, row: Shape, dtype: str) -> Fingerprint:
        """Trace `function(memory, inputs)`, for amplitudes of the shape `sites` and parameters of `row`."""
        shapes = dict.fromkeys(self.parameters, row)
        shapes |= {"the amplitude": sites, "the step": (), "the time": ()}
        inputs = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
        with tracing(f"The gate {self.name!r}", dtype):
            return fingerprint_of(function, self.abstract_memory(sites, dtype), named=inputs)

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """Probe the gate: g at each site, plus a number that depends on all of its memory."""
        level, memory = self.run_probe(amplitude, values)
        return level + summarize_leaves(memory, amplitude.dtype)

    def run_probe(self, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> tuple[jax.Array, PyTree]:
        """g and the last memory. With a memory, g is the mean over ever longer steps of moving amplitudes."""
        if self.takes_time:
            values = {**values, "time": probe_time(amplitude)}
        if not self.has_memory:
            return call_gate(self.gate, amplitude, None, 0.0, values)

        def step(carry: tuple[jax.Array, PyTree], dt: jax.Array) -> tuple[PyTree, jax.Array]:
            amplitude, memory = carry
            level, memory = call_gate(self.gate, amplitude, memory, dt, values)
            return (jnp.roll(amplitude, 1), memory), level

        start = amplitude, initial_memory(self.gate, amplitude)
        (_, memory), levels = jax.lax.scan(step, start, jnp.asarray(_PROBE_STEPS, amplitude.dtype))
        return levels.mean(0), memory


def keywords_of(gate: Gate) -> Keywords:
    """The parameters that a gate of either kind takes."""
    return Keywords.of(rule_of(gate), inputs=3 if isinstance(gate, StatefulGate) else 1)


def as_gate(inhibition: object) -> Gate:
    """The gate itself, or the built-in one of that name."""
    if isinstance(inhibition, str):
        return GATES[choice("inhibition", inhibition.replace("no_inhibition", "none"), GATES)].gate
    return check_gate(inhibition)


def gate_name(gate: Gate) -> str:
    """The name that results and messages use."""
    known = find_built_in(gate)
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
