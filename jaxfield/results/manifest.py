"""What a result says about itself. This is the only module that reads or writes xarray's `attrs`.

docs/formats.md lists the stored keys.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from dataclasses import field as attribute
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxfield.measures.built_in import Summary
from jaxfield.measures.quantities import Quantity
from jaxfield.measures.signals import SignalSummary
from jaxfield.model.gates import GATES, StatefulGate
from jaxfield.problem.config import (
    SETTINGS,
    Config,
    member_summaries,
    member_variables,
    split_names,
    stored_key,
)
from jaxfield.problem.design import Design, design_from_stored
from jaxfield.problem.problem import Problem
from jaxfield.problem.rules import FORMAT_VERSION, RULES_BY_VERSION, Rules
from jaxfield.problem.time_grid import GateKind, Stepping
from jaxfield.schemes.registry import METHODS

Labelled = xr.Dataset | xr.DataArray | xr.Variable
_GATES_OF_FORMAT_1 = ("none", "static", "binary", "saturation", "homeostatic")


def _stored(
    key: str | None = None,
    *,
    encode: Callable[[Any], Any] = lambda value: value,
    decode: Callable[[Any], Any] = lambda value: value,
    empty: Callable[[], Any] = lambda: None,
) -> Any:
    """Declare an attribute that is stored under `key`, by default its own name, unless it is `empty()`."""
    return attribute(default_factory=empty, metadata={"key": key, "encode": encode, "decode": decode})


def _to_json(value: Any) -> str:
    return json.dumps(value, default=lambda number: number.item(), ensure_ascii=False)


def _stored_as_json(key: str | None = None, empty: Callable[[], Any] = dict) -> Any:
    return _stored(key, encode=_to_json, decode=json.loads, empty=empty)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """A `Problem` as a result stores it, without functions, and what else is known of the result.

    The cells are not here. They are the result's coordinates, which follow it when it is sliced.

    Attributes:
        kind: "run", "sweep", "diagram" or another of `kinds.KINDS`.
        config: The settings. Its `dt` is the step that was taken, if all the cells have the same longest one.
        inhibition: The gates' names, joined by commas.
        built_in_gates: Those of the names that mean the built-in gate. Format 1 doesn't say.
        gate_kinds: The `GateKind` of each gate, by name. Formats 1 and 2 don't say.
        measures: The names of the user's measures.
        stimulus: The name of the user's stimulus.
        events: The text of each event that isn't built in, or None for a function.
        field: The field as JSON, unless it is an axis.
        field_parameters: For each coordinate that changes the field, its keyword in `Field.replace`.
        start_checksum: Of the arrays from which a sweep's members started.
        batch_shapes: The shapes of the batches that computed it, joined by "; ".
        start_time: Of a run, in seconds.
        steps: The steps that a run has taken, with those of any earlier runs.
        earlier_runs: The attributes of the runs that this one went on from, oldest first.
        field_factors: The factors and shifts that a run's keywords applied to its field, and the values that
            they were applied to.
        matched: Of a replay, 1 if it has the stored member's values and otherwise 0.
        variable: The probability of a boundary, a diagram or a contour, or the time of a survival curve.
        search: The parameter along which a boundary was searched for.
        level: The probability at a boundary or on a contour.
        member_runs: All that a diagram simulated, in runs of one member of the usual duration and step.
        a: Of a comparison, the values that only its first side has. `b` has those of the second.
        command: The command that made it, as JSON.
        others: Any other attributes, such as the parameters that aren't axes and the record of a fit.
        missing: Keys that the result lacks, though they have a default. A comparison keeps only those that
            its two sides share.
    """

    kind: str
    format_version: int = FORMAT_VERSION
    rules: Rules
    config: Config
    design: Design
    inhibition: str | None = _stored()
    built_in_gates: tuple[str, ...] | None = _stored(
        "built_in_inhibition", encode=" ".join, decode=lambda text: tuple(text.split())
    )
    gate_kinds: Mapping[str, str] = _stored_as_json("kinds_of_inhibition")
    measures: tuple[str, ...] = _stored("own_measures", encode=", ".join, decode=split_names, empty=tuple)
    stimulus: str | None = _stored("stimulus_function")
    events: Mapping[str, str | None] = _stored_as_json("event_definitions")
    field: str | None = _stored()
    field_parameters: Mapping[str, str] = _stored_as_json()
    start_checksum: str | None = _stored()
    jaxfield_version: str | None = _stored()
    jax_version: str | None = _stored()
    device: str | None = _stored()
    batch_shapes: str | None = _stored()
    start_time: float | None = _stored()
    steps: int | None = _stored()
    earlier_runs: list[dict[str, Any]] = _stored_as_json("start", list)  # noqa: RUF009
    field_factors: Mapping[str, Any] = _stored_as_json("factors_on_the_field")
    matched: int | None = _stored()
    variable: str | None = _stored()
    search: str | None = _stored()
    level: float | None = _stored()
    member_runs: int | None = _stored()
    a: str | None = _stored()
    b: str | None = _stored()
    command: str | None = _stored()
    others: Mapping[str, Any] = attribute(default_factory=dict)
    missing: frozenset[str] = frozenset()

    @classmethod
    def of(cls, result: xr.Dataset) -> "Manifest":
        """The manifest of a result."""
        return cls.from_attrs(result.attrs)

    @classmethod
    def from_problem(cls, problem: Problem, kind: str | None = None) -> "Manifest":
        """The manifest of a problem's result, which by default is of the kind that its design makes."""
        rules, gates, grid = problem.rules, problem.gates, problem.grid
        built_in = tuple(gate.name for gate in gates if gate.built_in_name == gate.name)
        records = problem.stepping.kept_records or problem.config.records
        return cls(
            kind=kind or problem.design.kind,
            format_version=rules.version,
            rules=rules,
            config=replace(problem.config, dt=_common_step(problem), records=records),
            design=problem.design,
            inhibition=", ".join(gate.name for gate in gates),
            built_in_gates=built_in if rules.states_its_rules else None,
            gate_kinds={gate.name: gate.kind.value for gate in gates} if rules.states_gate_kinds else {},
            measures=tuple(measure.name for measure in problem.measures),
            stimulus=problem.stimulus.name if problem.stimulus else None,
            events=problem.event_set.definitions,
            field_parameters=grid.field_parameters,
            earlier_runs=problem.earlier_runs,
            field_factors=problem.field_factors,
        )

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> "Manifest":
        """Read the attributes of any format. `to_attrs` gives the same ones back."""
        declared = {
            name: declaration["decode"](attrs[key]) for name, key, declaration in _DECLARED if key in attrs
        }
        manifest = cls(
            kind=attrs["content"],
            format_version=int(attrs.get("format_version", FORMAT_VERSION)),
            rules=RULES_BY_VERSION[int(attrs.get("rules_version", 1))],
            config=Config.from_stored(attrs),
            design=design_from_stored(attrs),
            **declared,
        )
        known = manifest.to_attrs()
        others = {key: value for key, value in attrs.items() if key not in known}
        return replace(manifest, others=others, missing=frozenset(known.keys() - attrs.keys()))

    def to_attrs(self) -> dict[str, Any]:
        """The attributes to store, all of which are text or numbers."""
        attrs = {"content": self.kind, "format_version": self.format_version, **self.others}
        attrs |= self.config.to_stored() | self.design.to_stored()
        if self.rules.states_its_rules:
            attrs["rules_version"] = self.rules.version
        if self.config.dwell is not None:
            attrs["dwell_cutoff"] = self.config.entropy_cutoff
        for name, key, declaration in _DECLARED:
            if (value := getattr(self, name)) != _EMPTY[name]:
                attrs[key] = declaration["encode"](value)
        return {key: value for key, value in attrs.items() if key not in self.missing}

    def attach(self, result: xr.Dataset) -> xr.Dataset:
        """A copy of `result` that has this manifest."""
        result = result.copy()
        result.attrs = self.to_attrs()
        return result

    def has(self, setting: str) -> bool:
        """Whether the result states this setting of `config`. A comparison may not."""
        return stored_key(setting) not in self.missing

    def shared_with(self, other: "Manifest", kind: str) -> "Manifest":
        """The manifest of a result of this kind, which says only what both of these say."""
        theirs = other.to_attrs()
        shared = {
            key: value
            for key, value in self.to_attrs().items()
            if key in theirs and np.array_equal(value, theirs[key])
        }
        return Manifest.from_attrs(shared | {"content": kind, "format_version": FORMAT_VERSION})

    def must_match(self) -> dict[str, Any]:
        """The stored values in which a call must agree with a folder, by the names that a message gives them.

        The cells, the functions and each gate's step are compared elsewhere.
        """
        stored = self.config.to_stored()
        values = {
            name: each.abbreviate(stored[key]) if (key := stored_key(name)) in stored else None
            for name, each in SETTINGS.items()
            if each.must_match
        }
        values["the list of measures"] = ", ".join(sorted(self.measures))
        values["start"] = self.start_checksum
        if self.rules.judge_at_records:
            values["records"] = self.config.records
        if self.config.dwell is not None:
            values["the entropy_cutoff of dwell"] = self.config.entropy_cutoff
        if not self.design.keeps_members:
            # The events have gone into what is stored, and can't be judged again.
            values |= {name: stored[name] for name in ("entropy_cutoff", "ceiling")}
            values["events"] = _to_json(self.events)
        return values | self.design.must_match()

    @property
    def summaries(self) -> list[Summary | SignalSummary]:
        """The summaries of measures and signals that each member has."""
        return member_summaries(self.config, self.measures, self.events)

    @property
    def member_variables(self) -> list[str]:
        """The names of all the numbers that each member has."""
        return member_variables(self.config, self.measures, self.events)

    @property
    def stepping(self) -> Stepping:
        """What chose the steps. A user's scheme has its `dt` stored, so any method can stand in for it."""
        method = METHODS.get(self.config.scheme, METHODS["polar"])
        return Stepping(
            config=self.config,
            method=method,
            rules=self.rules,
            has_stimulus=self.stimulus is not None,
            meets_records=self.kind == "run",
        )

    @property
    def own_step(self) -> float:
        """The length of each of a run's steps, in seconds."""
        assert self.steps is not None
        before = self.earlier_runs[-1]["steps"] if self.earlier_runs else 0
        return self.config.duration / (self.steps - before)

    def is_built_in_gate(self, name: str) -> bool:
        """Whether the gate of this name is the built-in one. Format 1 has only the name to go by."""
        return name in GATES and name in (
            _GATES_OF_FORMAT_1 if self.built_in_gates is None else self.built_in_gates
        )

    def kind_of_gate(self, name: str) -> GateKind:
        """What the gate of this name depends on. Older formats show that only for the built-in gates."""
        if name in self.gate_kinds:
            return GateKind(self.gate_kinds[name])
        if self.is_built_in_gate(name) and GATES[name].level is not None:
            return GateKind.CONSTANT
        if self.is_built_in_gate(name) and isinstance(GATES[name].gate, StatefulGate):
            return GateKind.HISTORY
        return GateKind.AMPLITUDE


_DECLARED = [
    (each.name, each.metadata["key"] or each.name, each.metadata)
    for each in fields(Manifest)
    if each.metadata
]
_EMPTY = {
    each.name: each.default_factory() for each in fields(Manifest) if each.default_factory is not MISSING
}


def _common_step(problem: Problem) -> float | None:
    """The `dt` that gives every cell's steps, or None if there is none, as where some are exact."""
    stepping, kinds = problem.stepping, {gate.kind for gate in problem.gates}
    steps = {stepping.longest_step(field, kind) for kind in kinds for field in problem.grid.variants}
    is_any_exact = any(stepping.is_exact(field, kind) for kind in kinds for field in problem.grid.variants)
    return problem.config.dt if is_any_exact or len(steps) > 1 else steps.pop()


def kind_of(result: object) -> str | None:
    """The kind of a result, or None for anything else."""
    return result.attrs.get("content") if isinstance(result, xr.Dataset) else None


def update_manifest(result: xr.Dataset, **changes: Any) -> xr.Dataset:
    """A copy of `result` with other values for these fields of its manifest."""
    return replace(Manifest.of(result), **changes).attach(result)


def described_variable(
    dims: Any, values: ArrayLike, description: str, units: str | None = None
) -> xr.Variable:
    """A new variable with its description, and its units if it has any."""
    variable = xr.Variable(dims, values)
    annotate(variable, long_name=description)
    if units is not None:
        annotate(variable, units=units)
    return variable


def describe(variable: xr.DataArray | xr.Variable, quantity: Quantity) -> None:
    """Give a variable this description and these units."""
    annotate(variable, long_name=quantity.description, units=quantity.units)


def quantity_of(variable: xr.DataArray) -> Quantity:
    """A variable's description, which is its name if it has none, and its units."""
    return Quantity(variable.attrs.get("long_name", str(variable.name)), variable.attrs.get("units", "1"))


def annotate(owner: Labelled, **values: Any) -> None:
    """Set attributes of a variable, or of a Dataset that has no manifest."""
    owner.attrs.update(values)


def annotations_of(owner: Labelled) -> dict[str, Any]:
    """All the attributes of a variable or a Dataset, as they are stored. The dict is the owner's own."""
    return owner.attrs
