"""Going on from an earlier run: what is inherited from it, and where its members stand."""

import json
import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import (
    AccuracyWarning,
    InputError,
    InputWarning,
    warn,
)
from jaxfield.model.field import Field, is_lattice
from jaxfield.model.gates import GATES, StatefulGate, constant_level
from jaxfield.problem.call import Arguments
from jaxfield.problem.config import ESCAPE_AMPLITUDE, Settings, checked_records
from jaxfield.problem.functions import name_of
from jaxfield.problem.grid import Grid
from jaxfield.problem.inhibition import Inhibition, as_gate, gate_name, is_gate_axis, keywords_of
from jaxfield.problem.routing import stimulus_of
from jaxfield.problem.start import Start
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.problem.time_grid import steps_meeting
from jaxfield.problem.user_scheme import UsersScheme, built_in_method, keywords_of_scheme
from jaxfield.schemes.cartesian import CARTESIAN
from jaxfield.schemes.cartesian_explicit import EXPLICIT
from jaxfield.schemes.custom import CustomScheme
from jaxfield.schemes.delayed import history_slots
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import number, short_repr

_FINAL_STATE = ("final_amplitude", "final_phase", "escape_time")
_FINAL_EXTRAS = ("final_memory", "final_scheme_state", "final_history")
_ROUNDINGS = 8


def checked_run(start: xr.Dataset) -> xr.Dataset:
    """The run with its members along the first axis, even if a single one was selected."""
    is_run = "steps" in start.attrs and all(name in start for name in _FINAL_STATE)
    if not is_run or "member" not in start.coords or "site" not in start.dims:
        raise InputError(
            f"start must be a run with its members, got {short_repr(start)}. Give simulate's result."
        )
    state = start[[name for name in (*_FINAL_STATE, *_FINAL_EXTRAS) if name in start]]
    return (state if "member" in state.dims else state.expand_dims("member")).transpose("member", ...)


def with_defaults(arguments: Arguments) -> Arguments:
    """The arguments, with each that is None at its usual value."""
    usual: dict[str, Any] = {each.name: each.default for each in fields(Arguments) if each.name != "field"}
    return replace(arguments, **{name: usual[name] for name in usual if getattr(arguments, name) is None})


def inherited(arguments: Arguments, run: xr.Dataset) -> Arguments:
    """The arguments, with those that weren't given again taken from the run."""
    held = {name: run.attrs[name] for name in ("scheme", "seed", "dtype", "entropy_cutoff", "ceiling")}
    held["field"] = Field.from_json(run.attrs["field"]) if arguments.field is None else None
    held["entropy_options"] = json.loads(run.attrs["entropy_options"])
    held["members"] = run.sizes["member"]
    if arguments.scheme is None and run.attrs["scheme"] not in METHODS:
        raise InputError(f"start was run with your scheme {run.attrs['scheme']!r}. Give it again as scheme.")
    if "rules_version" not in run.attrs and held["scheme"] == CARTESIAN.name:
        held["scheme"] = EXPLICIT.name
    if arguments.scheme is None or _scheme_name(arguments.scheme) in (run.attrs["scheme"], held["scheme"]):
        held["dt"] = _step(arguments, run)
    if arguments.inhibition is None:
        held["inhibition"] = _built_in_gate(run)
    arguments = replace(arguments, **{name: held[name] for name in held if getattr(arguments, name) is None})
    if "stimulus_function" in run.attrs and stimulus_of(arguments) is None:
        warn(
            f"start was run with the stimulus {run.attrs['stimulus_function']!r}, and this run has none. "
            "Give it again to keep it.",
            InputWarning,
        )
    return _with_parameters(arguments, run)


def _step(arguments: Arguments, run: xr.Dataset) -> float | None:
    """The run's step. One that was chosen to meet its records is shortened, if need be, to meet these."""
    held, dt = run.attrs, run.attrs.get("dt")
    method = METHODS.get(held["scheme"])
    if not (dt and method and (shortest := method.shortest_default_step) and "rules_version" in held):
        return dt
    if dt != held["duration"] / steps_meeting(
        held["duration"], method.default_step, shortest, held["records"]
    ):
        return dt
    duration = number("duration", arguments.duration, above=0)
    return duration / steps_meeting(duration, dt, shortest, checked_records(arguments.records))


def _scheme_name(scheme: object) -> str:
    if isinstance(scheme, CustomScheme):
        return UsersScheme.checked(scheme, keywords_of_scheme(scheme).required).name
    return built_in_method(scheme).name


def has_built_in_gate(result: xr.Dataset, name: str) -> bool:
    """Whether the gate of this name in a result is the built-in one. Format 1 has only the name to go by."""
    return name in GATES and name in result.attrs.get("built_in_inhibition", name).split()


def _built_in_gate(run: xr.Dataset) -> str:
    if has_built_in_gate(run, name := run.attrs["inhibition"]):
        return name
    warn(
        f"start was run with your gate {name!r}, and this run has no inhibition. Give the gate again to "
        "keep it.",
        InputWarning,
    )
    return "none"


def _with_parameters(arguments: Arguments, run: xr.Dataset) -> Arguments:
    """δ goes on under any gate, and other parameters only under the gate or scheme that had them."""
    if is_gate_axis(arguments.inhibition):
        return arguments
    gate = as_gate(arguments.inhibition)
    values = {str(name): value.item() for name, value in run.coords.items() if value.ndim == 0}
    strength_is_open = arguments.delta is None and arguments.bound is None
    if strength_is_open and constant_level(gate) != 0 and run.attrs["inhibition"] != "none":
        name = "bound" if "bound" in values else "delta"
        arguments = replace(arguments, **{name: values[name]})
    names = list(keywords_of_scheme(arguments.scheme).names)
    if callable(stimulus := stimulus_of(arguments)) and name_of(stimulus) == run.attrs.get(
        "stimulus_function"
    ):
        names += keywords_of_stimulus(stimulus).names
    if gate_name(gate) == run.attrs["inhibition"]:
        keywords = keywords_of(gate)
        others = values.keys() & run.attrs.keys() - {"field", "delta", "bound", "start_amplitude"}
        names += others if keywords.takes_any else keywords.names
        if arguments.threshold is None and keywords.first_by_position not in arguments.keywords:
            arguments = replace(arguments, threshold=values.get("threshold"))
    given = {name for name, value in vars(arguments).items() if value is not None}
    held = {name: values[name] for name in names if name in values.keys() - given - {"threshold"}}
    return replace(arguments, keywords=held | dict(arguments.keywords))


@dataclass(frozen=True)
class Continuation:
    """Where a run's clock and noise go on from. By default they are at their beginning."""

    first_step: int = 0
    start_time: float = 0.0
    member_numbers: NDArray[np.int64] | None = None

    @classmethod
    def of(cls, run: xr.Dataset) -> "Continuation":
        """A member that was selected twice gets a new number, and so noise of its own."""
        numbers = run["member"].values.astype(np.int64)
        is_repeat = np.ones(len(numbers), bool)
        is_repeat[np.unique(numbers, return_index=True)[1]] = False
        numbers[is_repeat] = max(int(run.attrs["members"]), numbers.max() + 1) + np.arange(is_repeat.sum())
        return cls(int(run.attrs["steps"]), float(run.attrs["start_time"] + run.attrs["duration"]), numbers)


def start_of(run: xr.Dataset, settings: Settings, gate: Inhibition, grid: Grid, members: int) -> Start:
    """The state in which the run ended, if it suits the grid's one cell and this many members."""
    needed = members, grid.fields[0].sites
    amplitude, phase = run["final_amplitude"].values, run["final_phase"].values
    if needed != amplitude.shape:
        raise InputError(
            f"start holds (members, sites) = {amplitude.shape}, but this run has {needed}. Make them agree."
        )
    largest = 1e3 * ESCAPE_AMPLITUDE[settings.dtype]
    if not (np.isfinite(phase) & (amplitude >= 0) & (amplitude < largest)).all():
        raise InputError(
            f"start must hold finite phases, and amplitudes from 0 to {largest:g} for {settings.dtype}. "
            "Mend it, or give dtype='float64'."
        )
    remembers = "final_memory" in run and run.attrs["inhibition"] == gate.name
    is_same_scheme = "final_scheme_state" in run and run.attrs["scheme"] == settings.method.name
    if settings.method.explicit_form:
        # Its own numbers hold half a step of the old inhibition.
        is_same_scheme &= _has_same_inhibition(run, settings, gate, grid)
    return Start(
        amplitude=amplitude,
        phase=phase,
        escaped=run["escape_time"].notnull().values,
        memory=run["final_memory"].values if remembers else None,
        history=_history(run, settings, gate, grid.fields[0]),
        scheme_state=run["final_scheme_state"].values if is_same_scheme else None,
        rounding=np.array(
            [_ROUNDINGS * max(np.finfo(each).eps for each in (run.attrs["dtype"], settings.dtype))]
        ),
    )


def _history(run: xr.Dataset, settings: Settings, gate: Inhibition, field: Field) -> NDArray | None:
    """The run's history, if these delays can go on from it."""
    dt = settings.time_grid(field, gate).dt
    if not (slots := history_slots(field, dt)):
        return None
    held = run.get("final_history")
    is_same_kind = is_lattice(Field.from_json(run.attrs["field"])) == is_lattice(field)
    if (
        held is not None
        and is_same_kind
        and math.isclose(held.attrs.get("dt", 0), dt)
        and held.shape[1] == 2 * slots * field.sites
    ):
        return held.values
    warn(
        "start has no history for these delays at this step, so each site is taken to have turned freely "
        "into its state. To go on unbroken, keep the delays and the step.",
        AccuracyWarning,
    )
    return None


def _has_same_inhibition(run: xr.Dataset, settings: Settings, gate: Inhibition, grid: Grid) -> bool:
    held, values = run.attrs, grid.values_of(np.array([0]))
    if held["inhibition"] != gate.name or ("slot" in run.dims) != isinstance(gate.function, StatefulGate):
        return False
    if (was_exact := settings.is_exact(Field.from_json(held["field"]), gate)) != settings.is_exact(
        grid.fields[0], gate
    ):
        return False
    is_same_step = was_exact or math.isclose(held.get("dt", 0), settings.longest_step(gate))
    return is_same_step and all(
        name in run.coords and run[name] == values[name][0] for name in ("delta", *gate.parameters)
    )
