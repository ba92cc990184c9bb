"""Going on from an earlier run: what is inherited from it, and the state in which its members stand.

The aim is that a run which is continued equals one that was never broken off.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import AccuracyWarning, InputError, InputWarning, warn
from jaxfield.measures.outcomes import ESCAPE_AMPLITUDE, time_on_one_side
from jaxfield.model.field import Field, is_lattice
from jaxfield.model.gates import Gate, StatefulGate, constant_level, rule_of
from jaxfield.problem.call import Call
from jaxfield.problem.config import Config
from jaxfield.problem.functions import name_of
from jaxfield.problem.inhibition import as_gate, gate_name, is_gate_axis, keywords_of, named_gates
from jaxfield.problem.problem import (
    RELATIVE_PARAMETERS,
    Problem,
    check_no_start_amplitude,
    with_implied_changes,
)
from jaxfield.problem.routing import route_keywords
from jaxfield.problem.start import Start
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.problem.time_grid import GateKind
from jaxfield.problem.user_scheme import keywords_of_scheme
from jaxfield.results.labels import parameter_names
from jaxfield.results.manifest import Manifest, annotations_of, kind_of
from jaxfield.schemes.custom import CustomScheme
from jaxfield.schemes.delayed import history_slots
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import short_repr

_NEEDED = ("final_amplitude", "final_phase", "escape_time")
_USED_IF_THERE = (
    "final_memory",
    "final_scheme_state",
    "final_history",
    "formed_at",
    "lost_at",
    "final_dwell",
    "entropy",
)


def last_state(start: xr.Dataset) -> xr.Dataset:
    """The variables from which a run goes on, with its members along the first axis, even if there is one."""
    is_run = (
        kind_of(start) is not None and Manifest.of(start).steps and all(name in start for name in _NEEDED)
    )
    if not is_run or "member" not in start.coords or "site" not in start.dims:
        raise InputError(
            f"start must be a run with its members, got {short_repr(start)}. Give simulate's result."
        )
    state = start[[name for name in (*_NEEDED, *_USED_IF_THERE) if name in start.data_vars]]
    return (state if "member" in state.dims else state.expand_dims("member")).transpose("member", ...)


def continued_problem(call: Call, start: xr.Dataset) -> Problem:
    """The problem of a call to `simulate` that goes on from the run `start`."""
    run = last_state(start)
    earlier = Manifest.of(run)
    assert earlier.field and earlier.steps and earlier.start_time is not None
    earlier_field = Field.from_json(earlier.field)
    if earlier.config.independent_cells:
        warn(
            "start is a replay from a cell with noise of its own, and this run goes on with other noise. To "
            "follow that member further, replay it from a longer sweep.",
            InputWarning,
        )

    call = call.with_arguments(start=None, members=call.arguments.get("members", run.sizes["member"]))
    call = _inherit_parameters(_inherit_functions(call, earlier), run, earlier)
    factors: dict[str, Any] = {}
    if "field" not in call.arguments:
        call, factors = _inherit_field(call, earlier, earlier_field)
    defaults = _inherited_config(earlier)
    problem = Problem.from_call(call, defaults=defaults, is_one_run=True)
    if _inherits_a_useless_dwell(call, run, problem.config, earlier.config):
        problem = Problem.from_call(call, defaults=replace(defaults, dwell=None), is_one_run=True)
    check_no_start_amplitude(problem.grid)

    config = replace(problem.config, dt=_continued_step(problem, earlier, earlier_field))
    start_time = float(earlier.start_time + earlier.config.duration)
    problem = problem.with_stepping(config=config, first_step=int(earlier.steps), start_time=start_time)
    latest = earlier.to_attrs()
    latest.pop("start", None)
    if earlier.field == problem.grid.fields[0].to_json():
        del latest["field"]
    return replace(
        problem,
        start=_saved_start(run, problem, earlier, earlier_field),
        member_numbers=_member_numbers(run, earlier),
        earlier_runs=[*earlier.earlier_runs, latest],
        field_factors=factors | problem.field_factors,
    )


def _inherited_config(earlier: Manifest) -> Config:
    """The settings that hold unless the call gives others. The step is chosen apart."""
    config = replace(earlier.config.to_inherit(), dt=None)
    if earlier.rules.cartesian_is_explicit and config.scheme == "cartesian":
        return replace(config, scheme="cartesian-explicit")
    return config


def _inherits_a_useless_dwell(call: Call, run: xr.Dataset, config: Config, earlier: Config) -> bool:
    """Whether the earlier run's dwell would have to be counted afresh, in a run that is too short for it."""
    if config.dwell is None or config.dwell in (call.get("dwell"), call.get("dwell_")):
        return False
    return config.dwell >= config.duration and not _can_go_on_timing(run, config, earlier)


def _inherit_functions(call: Call, earlier: Manifest) -> Call:
    """Inherit a built-in gate. A user's function isn't stored, so say if one isn't given again."""
    if "scheme" not in call.arguments and earlier.config.scheme not in METHODS:
        raise InputError(
            f"start was run with your scheme {earlier.config.scheme!r}. Give it again as scheme."
        )
    if earlier.stimulus and call.stimulus is None:
        warn(
            f"start was run with the stimulus {earlier.stimulus!r}, and this run has none. "
            "Give it again to keep it.",
            InputWarning,
        )
    if "inhibition" in call.arguments:
        return call
    if earlier.is_built_in_gate(name := str(earlier.inhibition)):
        return call.with_arguments(inhibition=name)
    warn(
        f"start was run with your gate {name!r}, and this run has no inhibition. Give the gate again to "
        "keep it.",
        InputWarning,
    )
    return call.with_arguments(inhibition="none")


def _inherit_parameters(call: Call, run: xr.Dataset, earlier: Manifest) -> Call:
    """The call with the earlier run's parameters, where it gives no values of its own.

    δ or Λ* goes on under any gate. Those of a gate or a stimulus go on only under one of the same name.
    """
    if is_gate_axis(call.get("inhibition")):
        return call
    gate = as_gate(call.get("inhibition"))
    stored = {name: run[name].item() for name in parameter_names(run) if run[name].ndim == 0}
    names = set()
    was_uninhibited = earlier.inhibition == "none" and earlier.is_built_in_gate("none")
    if call.get("delta") is call.get("bound") is None and constant_level(gate) != 0 and not was_uninhibited:
        names |= {"delta", "bound"}
    if isinstance(scheme := call.get("scheme"), CustomScheme):
        names |= set(keywords_of_scheme(scheme).names) - _bound_keywords(scheme.step)
    if callable(stimulus := call.stimulus) and name_of(stimulus) == earlier.stimulus:
        names |= set(keywords_of_stimulus(stimulus).names) - _bound_keywords(stimulus)
    if gate_name(gate) == earlier.inhibition:
        names |= _open_gate_parameters(gate, call, set(stored) - {"delta", "bound", "start_amplitude"})
    return call.with_parameters(
        {name: x for name, x in stored.items() if name in names and call.get(name) is None}
    )


def _open_gate_parameters(gate: Gate, call: Call, stored: set[str]) -> set[str]:
    """Those of the stored parameters that the gate takes, and has no value of its own for."""
    keywords = keywords_of(gate)
    names = stored if keywords.takes_any else set(keywords.names)
    # The threshold reaches a gate that calls it something else as its second argument.
    if keywords.first_by_position and keywords.first_by_position not in call.keywords:
        names = names | {"threshold"}
    return names - _bound_keywords(rule_of(gate))


def _bound_keywords(function: Callable[..., Any]) -> set[str]:
    """The keywords to which `functools.partial` has given values, even inside a wrapper such as `jax.jit`."""
    function = inspect.unwrap(function, stop=lambda each: isinstance(each, partial))
    if not isinstance(function, partial):
        return set()
    return set(function.keywords) | _bound_keywords(function.func)


def _inherit_field(call: Call, earlier: Manifest, field: Field) -> tuple[Call, dict[str, Any]]:
    """The call with the earlier run's field, and the record of the factors that are already in that field.

    A factor such as `noise=0.5` that is given again replaces the earlier one, and doesn't multiply it.
    """
    sent = route_keywords(call, named_gates(call.get("inhibition")), [field])
    given = with_implied_changes({sent.field_parameters[name]: x for name, x in sent.fields.items()})
    record = {}
    for group, (factors, targets) in RELATIVE_PARAMETERS.items():
        applied, given_again = earlier.field_factors.get(group), [name for name in factors if name in given]
        if applied and given_again:
            field = field.replace(**applied["to"])
            others = {f"{name}_": value for name, value in applied["factors"].items() if name not in given}
            call = call.with_parameters(others)
        elif applied:
            record[group] = applied | {"to": applied["to"] | {x: given[x] for x in targets if x in given}}
        elif given_again and not earlier.rules.states_field_factors:
            warn(
                f"start is from a release that didn't record {given_again[0]}, so it is applied to the "
                "field as start had it. If start was run with it too, leave it out here.",
                InputWarning,
            )
    return call.with_arguments(field=field), record


def _continued_step(problem: Problem, earlier: Manifest, earlier_field: Field) -> float | None:
    """The `dt` of the continued run, which is the earlier run's very step wherever that can be kept."""
    config, gate = problem.config, problem.gates[0].kind
    if config.dt is not None and config.dt not in _arguments_that_gave_the_step(earlier):
        return config.dt
    if config.scheme not in (earlier.config.scheme, _inherited_config(earlier).scheme):
        return config.dt
    earlier_gate = earlier.kind_of_gate(str(earlier.inhibition))
    if earlier.stepping.is_exact(earlier_field, earlier_gate) or problem.stepping.is_exact(
        problem.grid.fields[0], gate
    ):
        # Exact steps follow from the duration, and a `dt` only limits them.
        return earlier.config.dt
    step, duration = earlier.own_step, config.duration
    if config.dt is None and earlier_gate is GateKind.CONSTANT and gate is GateKind.HISTORY:
        return min(step, problem.stepping.longest_step(problem.grid.fields[0], gate))
    count = max(1, round(duration / step))
    if math.isclose(count * step, duration, rel_tol=1e-9):
        return duration / count
    warn(
        f"duration={duration:g} is not a whole number of start's steps of {step:.6g} s, so this run takes "
        f"other steps than an unbroken one. To keep them, give duration={count * step:.12g}.",
        InputWarning,
    )
    return earlier.config.dt or step


def _arguments_that_gave_the_step(earlier: Manifest) -> set[float | None]:
    """The `dt` of the earlier run, and of each run before it that took steps of the same length.

    A `dt` is only the longest step. A continued run stores the step that it kept, which may be a little
    shorter, so the `dt` that the user repeats may be found only in the first run.
    """
    arguments, steps_before = {earlier.config.dt}, 0
    for attributes in earlier.earlier_runs:
        run = Manifest.from_attrs(attributes)
        assert run.steps is not None
        if math.isclose(run.config.duration / (run.steps - steps_before), earlier.own_step):
            arguments.add(run.config.dt)
        steps_before = run.steps
    return arguments


def _member_numbers(run: xr.Dataset, earlier: Manifest) -> NDArray[np.int64]:
    """The members keep their numbers. One that was selected twice gets a new one, and so noise of its own."""
    numbers = run["member"].values.astype(np.int64)
    is_repeat = np.ones(len(numbers), bool)
    is_repeat[np.unique(numbers, return_index=True)[1]] = False
    numbers[is_repeat] = max(earlier.design.members, numbers.max() + 1) + np.arange(is_repeat.sum())
    return numbers


def _saved_start(run: xr.Dataset, problem: Problem, earlier: Manifest, earlier_field: Field) -> Start:
    """The state in which the run ended, with as much of it as this problem can use."""
    needed, dtype = (problem.design.members, problem.grid.fields[0].sites), problem.config.dtype
    amplitude, phase = run["final_amplitude"].values, run["final_phase"].values
    if needed != amplitude.shape:
        raise InputError(
            f"start holds (members, sites) = {amplitude.shape}, but this run has {needed}. Make them agree."
        )
    largest = 1e3 * ESCAPE_AMPLITUDE[dtype]
    if not (np.isfinite(phase) & (amplitude >= 0) & (amplitude < np.float64(largest))).all():
        raise InputError(
            f"start must hold finite phases, and amplitudes from 0 to {largest:g} for {dtype}. "
            "Mend it, or give dtype='float64'."
        )
    has_same_gate = earlier.inhibition == problem.gates[0].name
    has_same_state = "final_scheme_state" in run and earlier.config.scheme == problem.config.scheme
    if problem.stepping.method.explicit_form:
        # Such a scheme's state holds half a step of the old inhibition.
        has_same_state &= has_same_gate and _inhibits_alike(run, problem, earlier, earlier_field)
    return Start(
        amplitude=amplitude,
        phase=phase,
        escape_time=_as_decimals(run["escape_time"].values),
        memory=run["final_memory"].values if has_same_gate and "final_memory" in run else None,
        scheme_state=run["final_scheme_state"].values if has_same_state else None,
        history=_saved_history(run, problem, earlier_field),
        dwell_times=_saved_dwell_times(run, problem.config, earlier.config),
        saved_dtype=earlier.config.dtype,
    )


def _inhibits_alike(run: xr.Dataset, problem: Problem, earlier: Manifest, earlier_field: Field) -> bool:
    """Whether a gate of the same name is stepped as it was, with the same parameters."""
    field, gate = problem.grid.fields[0], problem.gates[0]
    was_exact = earlier.stepping.is_exact(earlier_field, gate.kind)
    values = problem.grid.values_of(np.array([0]))
    return (
        earlier.gate_kinds.get(gate.name, gate.kind) == gate.kind
        and ("slot" in run.dims) == isinstance(gate.function, StatefulGate)
        and was_exact == problem.stepping.is_exact(field, gate.kind)
        and (was_exact or math.isclose(earlier.own_step, problem.time_grid(field, gate).dt))
        and all(name in run.coords and run[name] == values[name][0] for name in ("delta", *gate.parameters))
    )


def _saved_history(run: xr.Dataset, problem: Problem, earlier_field: Field) -> NDArray | None:
    """What the delays still had to deliver, if these delays and steps can go on from it."""
    field = problem.grid.fields[0]
    dt = problem.time_grid(field, problem.gates[0]).dt
    if not (slots := history_slots(field, dt)):
        return None
    history = run.get("final_history")
    if (
        history is not None
        and is_lattice(earlier_field) == is_lattice(field)
        and math.isclose(annotations_of(history).get("dt", 0), dt)
        and history.shape[1] == 2 * slots * field.sites
    ):
        return history.values
    warn(
        "start has no history for these delays at this step, so each site is taken to have turned freely "
        "into its state. To go on unbroken, keep the delays and the step.",
        AccuracyWarning,
    )
    return None


def _as_decimals(times: NDArray) -> NDArray[np.float64]:
    """Times in float64, as the decimals that they stand for. A cast would turn 0.022 into 0.0219999999."""
    return times.astype(str).astype(np.float64)


def _can_go_on_timing(run: xr.Dataset, config: Config, earlier: Config) -> bool:
    """Whether the run has `formed_at` and `lost_at`, and found them as `config` would."""
    settings = ("dwell", "entropy_cutoff", "entropy_options")
    is_alike = all(getattr(config, name) == getattr(earlier, name) for name in settings)
    return is_alike and all(name in run for name in ("formed_at", "lost_at", "entropy"))


def _saved_dwell_times(run: xr.Dataset, config: Config, earlier: Config) -> NDArray | None:
    """What `formation_times` needs of the earlier run, if that looked for changes in the same way."""
    if config.dwell is None:
        return None
    if not _can_go_on_timing(run, config, earlier):
        warn(
            "start has no formed_at and lost_at for this dwell and cut-off, so they are counted from this "
            "run's own start. A pattern that was already there seems to form then.",
            InputWarning,
        )
        return None
    entropy = run["entropy"].values.reshape(run.sizes["member"], -1)
    if "final_dwell" in run:
        lasted = run["final_dwell"].values
    else:
        # Format 2 has only the records to go by.
        lasted = time_on_one_side(np.ravel(run["time"]), entropy, config.entropy_cutoff)[:, -1]
    formed_at, lost_at = _as_decimals(run["formed_at"].values), _as_decimals(run["lost_at"].values)
    return np.stack([formed_at, lost_at, entropy[:, -1], _as_decimals(lasted)], axis=-1)
