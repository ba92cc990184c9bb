"""What a call asks for, checked once. Nothing after this part checks a user's input."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from dataclasses import field as attribute
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.measures.built_in import Measure, optional_names
from jaxfield.measures.quantities import CLOSED_TO_GATES, MEAN_FIT, OF_SIGNALS, QUANTITIES, names_of_signals
from jaxfield.measures.signals import FIT, VOLTAGES
from jaxfield.model.field import Field, additions_of, as_field, hopf_parts, is_lattice
from jaxfield.model.gates import no_inhibition
from jaxfield.model.hopf import SITE_PARAMETERS
from jaxfield.problem.call import RESERVED, Call, Execution
from jaxfield.problem.config import Config, member_variables
from jaxfield.problem.design import Design, Fixed, Sequential
from jaxfield.problem.events import (
    NETWORK_EVENTS,
    EventSet,
    Vocabulary,
    check_no_clash,
    event_variables,
    named_events,
)
from jaxfield.problem.functions import Shape
from jaxfield.problem.grid import Grid, as_list, columns_of, is_axis
from jaxfield.problem.inhibition import Inhibition, is_gate_axis, named_gates
from jaxfield.problem.measured_correlation import measured_pairs
from jaxfield.problem.routing import Destinations, route_keywords
from jaxfield.problem.rules import Rules
from jaxfield.problem.start import Start, parse_start, rows_given
from jaxfield.problem.stimulus import Stimulus
from jaxfield.problem.time_grid import Stepping, TimeGrid
from jaxfield.problem.user_measures import UsersMeasure, check_measures
from jaxfield.problem.user_scheme import UsersScheme
from jaxfield.schemes.custom import CustomScheme
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import short_repr, whole_number

DEFAULT_MEMBERS = 64
_MOST_VALUES_OF_A_USUAL_AXIS = 12
# Groups of a field's parameters that are relative to its own values: (those parameters, the values).
RELATIVE_PARAMETERS = {
    "noise": (("noise",), ("sigma_e", "sigma_i")),
    "detuning": (("detuning_scale", "detuning_shift"), ("detuning",)),
    "bifurcation": (("bifurcation_shift",), ("bifurcation",)),
}


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Everything that decides a result: its settings, its cells, the user's functions and the events.

    Attributes:
        stepping: The settings and the rules, with the scheme that they name.
        grid: The cells, each of which is one combination of a field, a gate and values of the parameters.
        design: How many members each cell gets.
        gates: In the order of the grid's names for them.
        own_scheme: The user's `CustomScheme`, if there is one.
        own_measures: The user's measures, in the form in which a folder can tell them from others.
        measures: The same, in the form that the engine computes.
        start: The members' first state, or None for the random one.
        member_numbers: The numbers of the members of a continued run. Otherwise they count from 0.
        earlier_runs: The stored attributes of the runs that it goes on from, oldest first.
        field_factors: For each group of `RELATIVE_PARAMETERS` that has gone into a run's field, the "factors"
            and the values that they were applied "to".
    """

    stepping: Stepping
    grid: Grid
    design: Design
    gates: tuple[Inhibition, ...]
    own_scheme: UsersScheme | None
    own_measures: tuple[UsersMeasure, ...]
    measures: tuple[Measure, ...]
    stimulus: Stimulus | None
    event_set: EventSet
    start: Start | None
    execution: Execution
    member_numbers: NDArray[np.int64] | None = None
    earlier_runs: list[dict[str, Any]] = attribute(default_factory=list)
    field_factors: dict[str, Any] = attribute(default_factory=dict)

    @classmethod
    def from_call(
        cls,
        call: Call,
        *,
        defaults: Config = Config(),  # noqa: B008 - it is frozen
        design: Design | None = None,
        is_one_run: bool = False,
        has_field_parameters: bool = True,
    ) -> "Problem":
        """Check a call's arguments, and trace the user's functions.

        Args:
            defaults: The settings that hold unless the call gives others.
            design: By default it follows from the call's `members` and `ci_width`.
            is_one_run: Whether the call is for a single cell, whose measures are kept over time.
            has_field_parameters: Whether its keywords may change the field.
        """
        call, scattered = call.expand_points()
        fields = [as_field(each) for each in as_list("field", call.get("field"))]
        functions = named_gates(call.arguments.get("inhibition", no_inhibition))
        sent = route_keywords(call, functions, fields if has_field_parameters else [])
        if (measured := sent.run.get("measured_correlation")) is not None:
            sent.run["measured_correlation"] = measured_pairs(measured, fields)
        config = defaults.with_arguments(sent.run)
        if VOLTAGES in config.signals and not is_one_run:
            raise InputError(
                "The signal 'voltages' is a trajectory, which only simulate keeps. Leave it out."
            )

        gate_values = _gate_values(sent)
        gates = [Inhibition.from_arguments(gate, name, gate_values) for name, gate in functions.items()]
        grid = _make_grid(sent, fields, gates, scattered)
        field_factors = {}
        if is_one_run:
            changes = {name: grid.values[key][0] for key, name in grid.field_parameters.items()}
            grid, field_factors = _single_cell(grid), factors_on_the_field(fields[0], changes)
        shapes = shapes_of(grid)
        gates = [gate.trace(shapes, config.dtype) for gate in gates]

        own_scheme, stimulus = None, None
        if isinstance(scheme := sent.run.get("scheme"), CustomScheme):
            own_scheme = UsersScheme.from_arguments(scheme, sent.scheme)
        method = own_scheme.method(shapes, config.dtype) if own_scheme else METHODS[config.scheme]
        own_measures = check_measures(sent.run.get("measures"), gates, own_scheme)
        measures = tuple(measure.trace(shapes, config.dtype) for measure in own_measures)
        if sent.run.get("stimulus") is not None:
            stimulus = Stimulus.from_arguments(sent.run["stimulus"], sent.stimulus, shapes)
            method.check_takes(["stimulus"])
        method.check_takes(sorted({name for field in grid.variants for name in additions_of(field).in_use}))

        usual_events = {} if all(map(is_lattice, fields)) else NETWORK_EVENTS
        events = usual_events | named_events(sent.run.get("events"))
        vocabulary = event_vocabulary(config, [measure.name for measure in measures], grid, events)
        event_set = EventSet.parse(events, vocabulary)
        _check_names(config, measures, event_set, grid)

        design = design or _default_design(sent.run, shapes[0])
        start = None
        if "start" in sent.run:
            start = parse_start(sent.run["start"], shapes, design.start_rows, config.dtype)
            if start.amplitude is not None:
                check_no_start_amplitude(grid)
        stepping = Stepping(
            config=config,
            method=method,
            has_stimulus=stimulus is not None,
            meets_records=is_one_run,
            kept_records=config.records if is_one_run else None,
        )
        return cls(
            stepping=stepping,
            grid=grid,
            design=design,
            gates=tuple(gates),
            own_scheme=own_scheme,
            own_measures=own_measures,
            measures=measures,
            stimulus=stimulus,
            event_set=event_set,
            start=start,
            execution=Execution.from_arguments(sent.run),
            field_factors=field_factors,
        )

    @property
    def config(self) -> Config:
        """The settings that all the cells share."""
        return self.stepping.config

    @property
    def rules(self) -> Rules:
        """The rules under which the members are computed."""
        return self.stepping.rules

    @property
    def users_names(self) -> frozenset[str]:
        """The names of the user's measures with their summaries, events and parameters."""
        of_measures = (name for measure in self.measures for name in measure.names)
        return frozenset([*of_measures, *self.event_set.definitions, *self.grid.values])

    def with_stepping(self, **changes: Any) -> "Problem":
        """The same problem, with other values for these fields of its `stepping`."""
        return replace(self, stepping=replace(self.stepping, **changes))

    def under(self, rules: Rules) -> "Problem":
        """The same problem under the rules of an older result."""
        entropy = replace(self.config.entropy_options, knows_synchrony=rules.entropy_knows_synchrony)
        config = replace(self.config, entropy_options=entropy)
        if rules.cartesian_is_explicit and config.scheme == "cartesian-explicit":
            config = replace(config, scheme="cartesian")
        event_set = self.event_set if rules.has_network_events else self.event_set.without_network_events()
        return replace(self.with_stepping(config=config, rules=rules), event_set=event_set)

    def time_grid(self, field: Field, gate: Inhibition) -> TimeGrid:
        """The steps of the cells that have this field and gate."""
        return self.stepping.time_grid(field, gate.kind)

    def numbers_of_members(self, indices: NDArray) -> NDArray:
        """The numbers, which select the noise, of the members at these indices."""
        return indices if self.member_numbers is None else self.member_numbers[indices]


def event_vocabulary(
    config: Config, measures: Sequence[str], grid: Grid, events: Iterable[str]
) -> Vocabulary:
    """What an event may compare, in a result that has these settings, measures, cells and events."""
    variables = member_variables(config, measures, [*events, *grid.values])
    return Vocabulary.of(config, variables, grid.values_of(np.array([0])))


def shapes_of(grid: Grid) -> list[Shape]:
    """The different shapes of a grid's fields."""
    return sorted({field.shape for field in grid.variants})


def check_no_start_amplitude(grid: Grid) -> None:
    """Refuse a `start_amplitude`, which can have no effect where `start` gives the amplitudes."""
    if grid.values["start_amplitude"] != (0,):
        raise InputError("start and start_amplitude both set the first state. Give one of them.")


def _default_design(arguments: Mapping[str, Any], shape: Shape) -> Design:
    usual = rows_given(arguments.get("start"), shape) or DEFAULT_MEMBERS
    members = whole_number("members", arguments.get("members", usual), at_least=1)
    if "ci_width" in arguments:
        return Sequential.from_arguments(members, arguments["ci_width"])
    return Fixed(members)


def _gate_values(sent: Destinations) -> dict[str, Any]:
    """The gates' parameters, with the threshold first."""
    threshold = {"threshold": sent.run["threshold"]} if "threshold" in sent.run else {}
    return threshold | dict(sorted(sent.gates.items()))


def _make_grid(
    sent: Destinations, fields: list[Field], gates: list[Inhibition], scattered: list[str]
) -> Grid:
    """The grid of the call's values. `scattered` names the columns of its `points`."""
    if "points" in sent.run:
        # Had it been a table, it would have been expanded.
        columns_of(sent.run["points"])
    if "threshold" in sent.run and not any("threshold" in gate.parameters for gate in gates):
        raise InputError(
            f"Unknown argument 'threshold': the gate {gates[0].name!r} doesn't take it. Leave it out."
        )
    values = _inhibition_strength(sent.run, gates) | _gate_values(sent) | sent.scheme | sent.stimulus
    values |= sent.fields | {"start_amplitude": sent.run.get("start_amplitude", 0.0)}
    # A field's parameter may have lost its underscore, or gained one.
    spellings = [(name, name.removesuffix("_"), f"{name}_") for name in scattered]
    scattered = [next((each for each in names if each in values), names[0]) for names in spellings]
    for name, parameter in sent.field_parameters.items():
        if parameter == "detuning":
            _check_detuning_axis(name, 0 if name in scattered else values[name], fields)
        elif parameter in SITE_PARAMETERS:
            _warn_of_site_values(name, parameter, 0 if name in scattered else values[name], fields)
    leading_axes = []
    if is_axis(sent.run["field"]):
        leading_axes.append("field")
    if is_gate_axis(sent.run.get("inhibition")):
        leading_axes.append("inhibition")
    return Grid.from_arguments(
        fields, [gate.name for gate in gates], leading_axes, values, sent.field_parameters, scattered
    )


def _check_detuning_axis(name: str, values: object, fields: list[Field]) -> None:
    """Each value of the keyword `detuning` is one for all the sites, and replaces the field's own."""
    count = len(as_list(name, values))
    if count > 1 and any(field.sites == count for field in fields):
        raise InputError(
            f"{name} has a value for each site, but here each value would be a field of its own. Give "
            "field.replace(detuning=…) as the field, and sweep its detuning_scale."
        )
    for field in fields:
        hertz = additions_of(field).hertz
        # One number in place of another is plainly a replacement, as when a continued run repeats it.
        if hertz.ndim or (hertz.any() and is_axis(values)):
            warn(
                f"{name} replaces the detuning that the field {field.name!r} has of its own. To add to it, "
                "give detuning_shift.",
                InputWarning,
            )
            return


def _warn_of_site_values(name: str, parameter: str, values: object, fields: list[Field]) -> None:
    """Each value of a Hopf network's `bifurcation` or `frequency` is likewise one for all the sites."""
    for field in fields:
        hopf = hopf_parts(field)
        assert hopf
        if (hopf.bifurcation if parameter == "bifurcation" else hopf.additions.hertz).ndim:
            shift = "bifurcation_shift" if parameter == "bifurcation" else "detuning_shift"
            doubt = f"replaces the value that each site of {field.name!r} has. To add to those, give {shift}."
        elif len(as_list(name, values)) == field.sites > _MOST_VALUES_OF_A_USUAL_AXIS:
            doubt = "has a value for each site, but each is a cell here. Site values go to Field.hopf."
        else:
            continue
        warn(f"{name} {doubt}", InputWarning)
        return


def _inhibition_strength(arguments: Mapping[str, Any], gates: list[Inhibition]) -> dict[str, Any]:
    """Whichever of δ and Λ* was given, under its name."""
    given = {name: arguments[name] for name in ("delta", "bound") if name in arguments}
    if len(given) > 1:
        raise InputError(
            f"delta={short_repr(given['delta'])} and bound={short_repr(given['bound'])} both set the "
            "inhibition's strength (delta = growth rate − bound). Give one of them."
        )
    if not given and (acting := next((gate for gate in gates if gate.level != 0), None)):
        raise InputError(
            f"The inhibition {acting.name!r} needs a strength, got neither delta nor bound. "
            "Give delta, in 1/s, or bound, the growth rate left under full inhibition."
        )
    return given or {"delta": 0.0}


def _single_cell(grid: Grid) -> Grid:
    """The grid of one run, whose field has its parameters put in."""
    if grid.axes:
        raise InputError(f"{grid.axes[0]} must be a single value, got a sequence. Use sweep for several.")
    values = {name: each for name, each in grid.values.items() if name not in grid.field_parameters}
    return Grid(grid.variants, grid.gates, values, (), {})


def with_implied_changes(changes: Mapping[str, Any]) -> dict[str, Any]:
    """A field's changes and what follows from them: one `frequency` for all sites leaves no detuning."""
    return {"detuning": 0.0, **changes} if "frequency" in changes else dict(changes)


def factors_on_the_field(field: Field, changes: Mapping[str, Any]) -> dict[str, Any]:
    """`Problem.field_factors`, for a run of `field.replace(**changes)`."""
    before = {**asdict(field.pair), "detuning": additions_of(field).hertz.tolist()}
    if hopf := hopf_parts(field):
        before["bifurcation"] = hopf.bifurcation.tolist()
    before |= with_implied_changes(changes)
    record = {}
    for group, (factors, targets) in RELATIVE_PARAMETERS.items():
        if given := {name: changes[name] for name in factors if name in changes}:
            record[group] = {"factors": given, "to": {name: before[name] for name in targets}}
    return record


def _check_names(config: Config, measures: Iterable[Measure], event_set: EventSet, grid: Grid) -> None:
    """Refuse a measure, an event, a signal or a dwell whose variables would replace others in the result."""
    added = []
    for measure in measures:
        added += [(name, f"The measure {measure.name!r}") for name in measure.names]
    for event in event_set.own_events:
        added += [(name, f"The event {event.name!r}") for name in event_variables(event.name)]
    added += [(name, "signals") for name in names_of_signals(config.signals)]
    if config.measured_correlation is not None:
        added += [(name, "measured_correlation") for name in (FIT, *MEAN_FIT)]
    check_no_clash(
        added,
        {*QUANTITIES.keys() - {*OF_SIGNALS, *optional_names()}, *CLOSED_TO_GATES, *RESERVED, *grid.values},
    )
    if config.dwell is not None:
        check_no_clash([("formed_at", "dwell"), ("lost_at", "dwell")], grid.values)
