"""From a result back to the arguments that computed one of its members."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.api.load import load
from jaxfield.api.simulate import Measures, Stimulus, check_size, simulate
from jaxfield.engine.progress import Progress
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed, Tile
from jaxfield.engine.workers import Workers, local_workers
from jaxfield.errors import (
    AccuracyWarning,
    InputError,
    warn,
)
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate
from jaxfield.problem.call import Arguments
from jaxfield.problem.config import checked_records, signal_names
from jaxfield.problem.continuation import has_built_in_gate
from jaxfield.problem.events import EventSet
from jaxfield.problem.grid import cell_keys, label
from jaxfield.problem.inhibition import Inhibition, as_gate, gate_name
from jaxfield.problem.problem import Problem, event_numbers
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.problem.user_scheme import keywords_of_scheme
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.labels import cell_dims, event_definitions, fields_of, parameter_names, provenance
from jaxfield.results.probabilities import check_has_members
from jaxfield.results.runs import labelled_run
from jaxfield.schemes.custom import CustomScheme
from jaxfield.schemes.noise import seed_key
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import number, short_repr, suggestion, whole_number

_ALONE = BatchShape(1, 1)
# Another batch or device rounds differently. Where that doesn't grow, it stays below these.
_CLOSE = {"final_median_amplitude": 1e-3, "late_order": 1e-3, "late_synchrony": 1e-3, "late_entropy": 5e-3}


def replay(
    result: xr.Dataset | str | os.PathLike[str],
    inhibition: Gate | str | None = None,
    *,
    member: int,
    records: int | None = None,
    scheme: CustomScheme | None = None,
    stimulus: Stimulus | None = None,
    measures: Measures | None = None,
    progress: bool | None = None,
    **values: object,
) -> xr.Dataset:
    """One member of a sweep or a run, computed again with its trajectory.

    Rounding can grow until a member that is computed in another batch is a different member. So it is
    computed in a batch of the shape that the sweep used, and checked against the stored values.

    Args:
        result: A Dataset, a slice of one, a saved file or a sweep's folder.
        inhibition: Your own gate, which a result can't hold. Where the gate is an axis, a gate or its name.
        member: Its number.
        records: How many times after the start to keep. By default as the result says, and at most
            one for each of its steps.
        scheme: Your `CustomScheme`, if the result used one.
        stimulus: Your function, if the result used one.
        measures: Any that you want over time, as in `simulate`.
        **values: The cell's value on each axis that has several, such as `delta=125`.

    Returns:
        A run of that one member. `attrs["matched"]` is 1 if it has the stored values. Otherwise it is 0,
        and a warning says why that may be.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        run = jf.replay(grid, member=14, threshold=0.8)
        jf.plots.run(run)
    """
    result = check_has_members("result", result if isinstance(result, xr.Dataset) else load(result))
    if stimulus is not None and not callable(stimulus):
        # A gate may have a parameter of this name.
        stimulus, values = None, values | {"stimulus": stimulus}
    stored = one_member(result, inhibition, whole_number("member", member, at_least=0), values)
    given = Arguments(
        question=simulate,
        keywords={},
        field=None,
        inhibition=inhibition,
        scheme=scheme,
        stimulus=stimulus,
        measures=measures,
        progress=progress,
    )
    problem = Problem.checked(arguments_of(stored, given), is_one_run=True)
    event_set = EventSet.of_text(
        problem.event_set.cutoffs,
        event_definitions(stored),
        event_numbers(problem.attributes(), problem.grid),
    )
    settings = replace(
        problem.settings.under(stored.attrs.get("rules_version", 1)),
        steps_meet_records=stored.attrs["content"] == "run",
        kept_records=problem.settings.records if records is None else checked_records(records),
    )
    problem = replace(problem, settings=settings, event_set=event_set)
    time_grid = problem.time_grid(problem.grid.fields[0], problem.gates[0])
    check_size(problem, time_grid, kept=1)
    with Progress(problem.progress) as bar, local_workers(bar.report) as workers:
        computed, mismatch = _best_attempt(problem, stored, workers, bar)
    attributes = provenance([workers.environment], computed.shapes) | {"matched": int(mismatch <= 1)}
    run = labelled_run(
        problem, time_grid, stored["member"].values[None], computed.arrays, computed.trajectories, attributes
    )
    if mismatch > 1:
        _warn_of_mismatch(stored, run)
    run_diagnostics(run)
    return run


def _best_attempt(
    problem: Problem, stored: xr.Dataset, workers: Workers, bar: Progress
) -> tuple[Computed, float]:
    """The copy of the member that has the stored numbers to the last bit, or else the closest, by itself."""

    def computed(block: BatchTask, place: tuple[int, ...]) -> Computed:
        keeps = np.zeros(block.size, bool)
        keeps[place] = True
        bar.expect(keeps.size)
        ((_, result),) = workers.completed([(None, replace(block, keeps_trajectory=keeps))])
        return result

    attempts = []
    for block in _blocks(problem, stored):
        first = computed(block, (0, 0))
        mismatches = _mismatches(stored, first.arrays)
        place = tuple(map(int, np.unravel_index(mismatches.argmin(), block.size)))
        attempts.append((float(mismatches[place]), block, place, first))
        if mismatches[place] == 0:
            break
    mismatch, block, place, result = min(attempts, key=lambda attempt: attempt[0])
    result = result if place == (0, 0) else computed(block, place)
    return result._replace(arrays={name: x[place][None] for name, x in result.arrays.items()}), mismatch


def _blocks(problem: Problem, stored: xr.Dataset) -> Iterator[BatchTask]:
    """Each batch that the result used, full of copies of the member, since places round differently."""
    shapes = [BatchShape.from_text(text) for text in stored.attrs.get("batch_shapes", "").split(";") if text]
    for shape in shapes or [_ALONE]:
        block = BatchTask.of(problem, Tile(np.zeros(shape.cells, int), range(shape.members), shape))
        keys = np.repeat(key_of(stored), shape.cells if stored.attrs.get("independent_cells") else 1, axis=0)
        yield replace(block, member_numbers=np.full(shape.members, stored["member"].item()), cell_keys=keys)


def _mismatches(stored: xr.Dataset, arrays: Arrays) -> NDArray:
    """For each copy, 0 for the very numbers stored, and up to 1 if they differ only by rounding."""
    mismatches = []
    for name, close in _CLOSE.items():
        then, now = stored[name].item(), arrays[name].astype(float)
        with np.errstate(invalid="ignore"):
            apart = np.abs(now - then) / (close * (then if name == "final_median_amplitude" else 1) + 1e-30)
        is_equal = (now == then) | (np.isnan(now) & np.isnan(then))
        mismatches.append(np.where(is_equal, 0, np.nan_to_num(apart, nan=np.inf)))
    return np.max(mismatches, axis=0)


def _warn_of_mismatch(stored: xr.Dataset, run: xr.Dataset) -> None:
    causes = [
        f"{name} was {stored.attrs[name]} and is {run.attrs[name]}"
        for name in ("device", "jax_version", "jaxfield_version")
        if stored.attrs.get(name, run.attrs[name]) != run.attrs[name]
    ]
    causes += ["the result is too old to say which batches computed it"] * (
        "batch_shapes" not in stored.attrs
    )
    causes += ["your gate or scheme may have changed"] * (
        not run.attrs.get("built_in_inhibition") or not causes
    )
    numbers = ", ".join(
        f"{name} is {run[name].item():.5g} and was {stored[name].item():.5g}"
        for name in ("final_median_amplitude", "late_entropy")
    )
    warn(
        f"The replay doesn't match the stored member: {numbers}. It has that member's start and noise, but "
        f"don't take it for the same one. Possible causes: {'; '.join(causes)}.",
        AccuracyWarning,
    )


_MOST_VALUES_SHOWN = 8


def one_member(
    result: xr.Dataset, inhibition: object, member: int, values: Mapping[str, object]
) -> xr.Dataset:
    """The stored numbers of the member in the cell with these values."""
    if "start" in result.attrs:
        raise InputError(
            "This run went on from another, whose state it doesn't hold. Call simulate again, with "
            "trajectories."
        )
    if "matched" in result.attrs:
        raise InputError("This run is itself a replay. Give the result that it was replayed from.")
    known = ["field", *parameter_names(result)]
    values = dict(values)
    if "inhibition" in result.dims and inhibition is not None:
        is_a_label = isinstance(inhibition, str) and inhibition in result["inhibition"]
        values["inhibition"] = inhibition if is_a_label else gate_name(as_gate(inhibition))
        if values["inhibition"] not in result["inhibition"]:
            raise InputError(
                f"The result's gates are called {_listed(result['inhibition'])}, and this one "
                f"{values['inhibition']!r}. Choose one first, with result.sel(inhibition=…)."
            )
    for name, value in values.items():
        if name not in (*known, "inhibition"):
            raise InputError(f"The result has no axis {name!r}. {suggestion(name, known)}")
        place = place_of(result[name], value)
        result = result.isel({name: place}) if name in result.dims else result
    for dim in cell_dims(result):
        if result.sizes[dim] > 1:
            raise InputError(
                f"The result has several values of {dim}: {_listed(result[dim])}. Give one as {dim}=."
            )
        result = result.isel({dim: 0})
    if member not in result["member"] or result["final_median_amplitude"].sel(member=member).isnull():
        count = int(result["final_median_amplitude"].count())
        raise InputError(
            f"member must be one of the {count:,} that this cell has, got {member}. Count from 0."
        )
    return result.sel(member=member)


def place_of(coordinate: xr.DataArray, value: object) -> int:
    """Where a coordinate has this value."""
    held = np.atleast_1d(coordinate.values)
    if held.dtype.kind in "iuf":
        # A value may be typed as it is printed, to six digits.
        distance = np.abs(held - number(str(coordinate.name), value))
        matches = (distance == distance.min()) & (distance <= 1e-5 * np.abs(held))
    else:
        matches = held == (value.name if isinstance(value, Field) else value)
    if not np.any(matches):
        raise InputError(
            f"The result has no {coordinate.name}={short_repr(value)}. Give one of {_listed(coordinate)}."
        )
    return int(np.argmax(matches))


def _listed(coordinate: xr.DataArray) -> str:
    values = np.atleast_1d(coordinate.values).tolist()
    texts = [
        repr(value) if isinstance(value, str) else f"{value:.6g}" for value in values[:_MOST_VALUES_SHOWN]
    ]
    return ", ".join(texts) + ", …" * (len(values) > _MOST_VALUES_SHOWN)


def arguments_of(stored: xr.Dataset, given: Arguments) -> Arguments:
    """The arguments of a run of this member's cell. `given` has the user's functions."""
    held = stored.attrs
    values = {name: stored[name].item() for name in parameter_names(stored)}
    gate = as_gate(_gate(stored, given.inhibition))
    arguments = replace(
        given,
        field=fields_of(stored)[0],
        inhibition=gate,
        scheme=_scheme(held["scheme"], given.scheme),
        start={
            name: stored[f"first_{name}"].values
            for name in ("amplitude", "phase")
            if f"first_{name}" in stored
        }
        or None,
        members=1,
        duration=held["duration"],
        seed=held["seed"],
        dt=held.get("dt"),
        dtype=held["dtype"],
        records=held["records"],
        entropy_options=json.loads(held["entropy_options"]),
        entropy_cutoff=held["entropy_cutoff"],
        ceiling=held["ceiling"],
        keywords={"dwell_": held["pattern_dwell"]} if "pattern_dwell" in held else {},
        signals=signal_names(held) or None,
    )
    if ("stimulus_function" in held) != (given.stimulus is not None):
        had = (
            f"your stimulus {held['stimulus_function']!r}, and can't hold it"
            if given.stimulus is None
            else "no stimulus"
        )
        raise InputError(f"The result used {had}. Give the same as stimulus.")
    offered = values.keys() - {
        "delta",
        "bound",
        "start_amplitude",
        *json.loads(held.get("field_parameters", "{}")),
    }
    of_others = offered & {
        *keywords_of_scheme(given.scheme).names,
        *keywords_of_stimulus(given.stimulus).names,
    }
    # Some of the values may be for another gate on the same axis.
    of_the_gate = Inhibition.checked(gate, gate_name(gate), offered - of_others).parameters
    taken = {"delta", "bound", "start_amplitude", *of_others, *of_the_gate}
    return arguments.with_values({name: value for name, value in values.items() if name in taken})


def _gate(stored: xr.Dataset, inhibition: object) -> object:
    name = str(stored["inhibition"].item() if "inhibition" in stored.coords else stored.attrs["inhibition"])
    if inhibition is not None and not (isinstance(inhibition, str) and inhibition == name):
        return inhibition
    if not has_built_in_gate(stored, name):
        raise InputError(
            f"The result used your gate {name!r}, and can't hold it. Give that function as inhibition."
        )
    return name


def _scheme(name: str, scheme: object) -> object:
    if scheme is None and name not in METHODS:
        raise InputError(f"The result used your scheme {name!r}, and can't hold it. Give it as scheme.")
    return name if scheme is None else scheme


def key_of(stored: xr.Dataset) -> NDArray[np.uint32]:
    """The key of this member's cell, as a row."""
    if not stored.attrs.get("independent_cells"):
        return seed_key(stored.attrs["seed"])[None]
    parts = [
        stored["field"].item(),
        *(label(stored[name].item()) for name in sorted(parameter_names(stored))),
    ]
    parts += [stored["inhibition"].item()] if "inhibition" in stored.coords else []
    return cell_keys(["|".join(parts)], stored.attrs["seed"])
