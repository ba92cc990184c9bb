"""What to compute and how to judge it: a call's arguments, checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.quantities import CLOSED_TO_GATES, OF_SIGNALS, QUANTITIES
from jaxfield.measures.signals import SIGNALS
from jaxfield.model.field import Field, additions_of, as_field, is_lattice
from jaxfield.precision import dtype_name
from jaxfield.problem.call import RESERVED, Arguments
from jaxfield.problem.config import (
    Attributes,
    Dwell,
    Settings,
    checked_entropy_options,
    checked_records,
    checked_signals,
    member_variables,
)
from jaxfield.problem.continuation import Continuation, start_of
from jaxfield.problem.events import (
    NETWORK_EVENTS,
    Cutoffs,
    EventSet,
    check_no_clash,
    event_variables,
    named_events,
)
from jaxfield.problem.functions import Shape
from jaxfield.problem.grid import Grid, is_axis, listed
from jaxfield.problem.inhibition import Inhibition, is_gate_axis, named_gates
from jaxfield.problem.routing import Routed, routed
from jaxfield.problem.start import Start, checked_start, rows_given
from jaxfield.problem.stimulus import Stimulus
from jaxfield.problem.time_grid import MOST_STEPS, TimeGrid
from jaxfield.problem.user_measures import UsersMeasure, checked_measures
from jaxfield.problem.user_scheme import UsersScheme, built_in_method
from jaxfield.schemes.custom import CustomScheme
from jaxfield.validation import number, short_repr, switch, whole_number

USUAL_MEMBERS = 64


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`gates` are in the order of the grid's. `insist` lets a folder go on where it can't tell a function."""

    settings: Settings
    grid: Grid
    gates: tuple[Inhibition, ...]
    own_scheme: UsersScheme | None
    own_measures: tuple[UsersMeasure, ...]
    event_set: EventSet
    members: int
    start: Start | None
    continuation: Continuation
    independent_cells: bool
    insist: bool
    batch_size: int | None
    progress: bool | None

    @classmethod
    def checked(cls, arguments: Arguments, *, is_one_run: bool = False, field_axes: bool = True) -> "Problem":
        """One run keeps its records, has no axes and may go on from an earlier run."""
        fields = [as_field(each) for each in listed("field", arguments.field)]
        functions, dtype = named_gates(arguments.inhibition), dtype_name(arguments.dtype)
        keywords = routed(arguments, functions, fields if field_axes else [])
        threshold = {} if arguments.threshold is None else {"threshold": arguments.threshold}
        gate_values = threshold | dict(sorted(keywords.for_gates.items()))
        gates = [Inhibition.checked(gate, name, gate_values) for name, gate in functions.items()]
        grid = _grid(arguments, fields, gates, gate_values, keywords)
        if is_one_run:
            grid = _single_cell(grid)
        shapes = shapes_of(grid)
        gates = [gate.traced(shapes, dtype) for gate in gates]

        scheme = arguments.scheme
        own_scheme = (
            UsersScheme.checked(scheme, keywords.for_scheme) if isinstance(scheme, CustomScheme) else None
        )
        own_measures = checked_measures(keywords.for_run.get("measures"), gates, own_scheme)
        cutoffs = Cutoffs.checked(arguments.entropy_cutoff, arguments.ceiling)
        duration, dwell = number("duration", arguments.duration, above=0), keywords.for_run.get("dwell")
        records, stimulus = checked_records(arguments.records), keywords.for_run.get("stimulus")
        settings = Settings(
            method=own_scheme.method(shapes, dtype) if own_scheme else built_in_method(scheme),
            duration=duration,
            dt=None if arguments.dt is None else number("dt", arguments.dt, above=0),
            dtype=dtype,
            seed=whole_number("seed", arguments.seed, at_least=0, at_most=2**63 - 1),
            records=records,
            steps_meet_records=is_one_run,
            kept_records=records if is_one_run else None,
            entropy=checked_entropy_options(arguments.entropy_options),
            measures=tuple(measure.traced(shapes, dtype) for measure in own_measures),
            dwell=None if dwell is None else Dwell.checked(dwell, duration, cutoffs.entropy_cutoff),
            stimulus=None if stimulus is None else Stimulus.checked(stimulus, keywords.for_stimulus, shapes),
            signals=checked_signals(keywords.for_run.get("signals"), is_one_run=is_one_run),
        )
        _check_scheme_takes(settings, grid)
        numbers = event_numbers(settings.attributes(gates), grid)
        usual_events = {} if all(map(is_lattice, fields)) else NETWORK_EVENTS
        event_set = EventSet.checked(
            cutoffs, usual_events | named_events(keywords.for_run.get("events")), numbers
        )
        _check_names(settings, grid, event_set)

        usual_members = rows_given(arguments.start, shapes[0]) or USUAL_MEMBERS
        members = whole_number(
            "members", usual_members if arguments.members is None else arguments.members, at_least=1
        )
        start, continuation = None, Continuation()
        if is_one_run and isinstance(arguments.start, xr.Dataset):
            start = start_of(arguments.start, settings, gates[0], grid, members)
            continuation = Continuation.of(arguments.start)
        elif arguments.start is not None:
            start = checked_start(arguments.start, shapes, members, dtype)
        if start and start.amplitude is not None and grid.values["start_amplitude"] != (0,):
            raise InputError("start and start_amplitude both set the first state. Give one of them.")
        batch_size, progress = arguments.batch_size, arguments.progress
        return cls(
            settings=settings,
            grid=grid,
            gates=tuple(gates),
            own_scheme=own_scheme,
            own_measures=own_measures,
            event_set=event_set,
            members=members,
            start=start,
            continuation=continuation,
            independent_cells=switch("independent_cells", arguments.independent_cells),
            insist=switch("insist", keywords.for_run.get("insist", False)),
            batch_size=None if batch_size is None else whole_number("batch_size", batch_size, at_least=1),
            progress=None if progress is None else switch("progress", progress),
        )

    def under(self, rules: int) -> "Problem":
        """The same job under the rules of an older folder."""
        event_set = self.event_set if rules > 1 else self.event_set.without_network_events()
        return replace(self, settings=self.settings.under(rules), event_set=event_set)

    def time_grid(self, field: Field, gate: Inhibition) -> TimeGrid:
        """The steps for this field and gate, after those of any earlier run."""
        time_grid, earlier = self.settings.time_grid(field, gate), self.continuation
        if earlier.first_step + time_grid.steps > MOST_STEPS:
            raise InputError(
                f"With start's, the steps would pass the limit of {MOST_STEPS:,}. Shorten duration."
            )
        return replace(time_grid, first_step=earlier.first_step, start_time=earlier.start_time)

    def member_numbers(self, places: NDArray) -> NDArray:
        """The numbers, and so the noise, of the members at these places."""
        numbers = self.continuation.member_numbers
        return places if numbers is None else numbers[places]

    def attributes(self) -> Attributes:
        """The settings as a result records them."""
        return self.settings.attributes(self.gates)


def event_numbers(settings: Attributes, grid: Grid) -> list[str]:
    """The names that an event may compare: a member's numbers and its cell's."""
    return [*member_variables(settings), *grid.values_of(np.array([0]))]


def shapes_of(grid: Grid) -> list[Shape]:
    """The different shapes of a grid's fields."""
    return sorted({field.shape for field in grid.variants})


def _grid(
    arguments: Arguments,
    fields: list[Field],
    gates: list[Inhibition],
    gate_values: dict[str, object],
    keywords: Routed,
) -> Grid:
    if "threshold" in gate_values and not any("threshold" in gate.parameters for gate in gates):
        raise InputError(
            f"Unknown argument 'threshold': the gate {gates[0].name!r} doesn't take it. Leave it out."
        )
    values = (
        _strength(arguments, gates)
        | gate_values
        | keywords.for_scheme
        | keywords.for_stimulus
        | keywords.for_fields
    )
    for name, parameter in keywords.field_parameters.items():
        if parameter == "detuning" and len(listed(name, values[name])) in {
            field.sites for field in fields
        } - {1}:
            raise InputError(
                f"{name} has a value for each site, but here each value would be a field of its own. Give "
                "field.replace(detuning=…) as the field, and sweep its detuning_scale."
            )
    values["start_amplitude"] = arguments.start_amplitude
    leading = {"field": is_axis(arguments.field), "inhibition": is_gate_axis(arguments.inhibition)}
    axes = [name for name, is_several in leading.items() if is_several]
    return Grid.checked(fields, [gate.name for gate in gates], axes, values, keywords.field_parameters)


def _strength(arguments: Arguments, gates: list[Inhibition]) -> dict[str, Any]:
    """Whichever of δ and Λ* was given."""
    if arguments.delta is not None and arguments.bound is not None:
        raise InputError(
            f"delta={short_repr(arguments.delta)} and bound={short_repr(arguments.bound)} both set the "
            "inhibition's "
            "strength (delta = growth rate − bound). Give one of them."
        )
    if arguments.bound is not None:
        return {"bound": arguments.bound}
    if arguments.delta is None and (acting := next((gate for gate in gates if gate.level != 0), None)):
        raise InputError(
            f"The inhibition {acting.name!r} needs a strength, got neither delta nor bound. "
            "Give delta, in 1/s, or bound, the growth rate left under full inhibition."
        )
    return {"delta": 0.0 if arguments.delta is None else arguments.delta}


def _single_cell(grid: Grid) -> Grid:
    """The grid of one run, whose field has its parameters put in."""
    if grid.axes:
        raise InputError(f"{grid.axes[0]} must be a single value, got a sequence. Use sweep for several.")
    values = {name: each for name, each in grid.values.items() if name not in grid.field_parameters}
    return Grid(grid.variants, grid.gates, values, (), {})


def _check_scheme_takes(settings: Settings, grid: Grid) -> None:
    added = {name for field in grid.variants for name in additions_of(field).in_use}
    settings.method.check_takes([*["stimulus"] * bool(settings.stimulus), *sorted(added)])


def _check_names(settings: Settings, grid: Grid, event_set: EventSet) -> None:
    """Refuse a measure or an event whose variables would replace others."""
    new = [
        (name, f"The measure {measure.name!r}")
        for measure in settings.measures
        for name in (measure.name, *(summary.name for summary in measure.summaries))
    ]
    new += [
        (name, f"The event {event.name!r}")
        for event in event_set.own_events
        for name in event_variables(event.name)
    ]
    of_signals = [summary.name for signal in SIGNALS.values() for summary in signal.summaries]
    new += [(name, "signals") for name in (*OF_SIGNALS, *of_signals) if settings.signals]
    check_no_clash(new, {*QUANTITIES.keys() - {*OF_SIGNALS}, *CLOSED_TO_GATES, *RESERVED, *grid.values})
    if settings.dwell:
        check_no_clash([("formed_at", "dwell"), ("lost_at", "dwell")], grid.values)
