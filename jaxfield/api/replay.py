"""One member of a sweep again, with its trajectory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.api.load import load
from jaxfield.api.simulate import simulate
from jaxfield.diagram.parts import check_was_simulated, simulated_points
from jaxfield.engine.machine import device_model
from jaxfield.engine.progress import Progress
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed, Tile
from jaxfield.engine.workers import Workers, local_workers
from jaxfield.errors import AccuracyWarning, DeviceWarning, InputError, warn
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.problem.call import Call, Measures, PathLike, StimulusFunction
from jaxfield.problem.events import EventSet
from jaxfield.problem.grid import POINT, cell_keys, label
from jaxfield.problem.inhibition import Inhibition, as_gate, gate_name
from jaxfield.problem.problem import Problem, factors_on_the_field
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.problem.user_scheme import keywords_of_scheme
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.labels import (
    cell_dims,
    field_definitions,
    fields_of,
    gate_names,
    index_of,
    list_values,
    parameter_names,
    with_provenance,
)
from jaxfield.results.manifest import Manifest, kind_of
from jaxfield.results.probabilities import check_has_members
from jaxfield.results.runs import build_run
from jaxfield.running import check_run_fits_in_memory
from jaxfield.schemes.custom import CustomScheme
from jaxfield.schemes.noise import seed_key
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import suggestion, whole_number

# Another batch or device rounds differently. Where that doesn't grow, it stays below these.
_TOLERANCES = {
    "final_median_amplitude": 1e-3,
    "late_order": 1e-3,
    "late_synchrony": 1e-3,
    "late_entropy": 5e-3,
}
_ALONE = BatchShape(1, 1)
_MOST_SITES_OF_A_CPU_BATCH = 2**16


def replay(
    result: xr.Dataset | PathLike,
    inhibition: Gate | str | None = None,
    *,
    member: int,
    records: int | None = None,
    scheme: CustomScheme | None = None,
    stimulus: StimulusFunction | None = None,
    measures: Measures | None = None,
    progress: bool | None = None,
    **values: object,
) -> xr.Dataset:
    """One member of a sweep or a run, computed again with its trajectory.

    Rounding can grow until a member that is computed in another batch is a different member. So it is
    computed in a batch of the shape that the sweep used, and checked against the stored values. Another
    model of device can't repeat the rounding, so there the member is computed alone, with a warning.

    Args:
        result: A Dataset, a slice of one, a saved file or a sweep's folder.
        inhibition: Your own gate, which a result can't hold. Where the gate is an axis, a gate or its name.
        member: Its number.
        records: How many times after the start to keep. By default as the result says, and at most
            one for each of its steps.
        scheme: Your `CustomScheme`, if the result used one.
        stimulus: Your function, if the result used one.
        measures: Any that you want over time, as in `simulate`.
        **values: The cell's value on each axis that has several, such as `delta=125`. Of scattered
            points, and of a diagram's simulated ones, give the number, as in `point=3`, or the values.

    Returns:
        A run of that one member. `attrs["matched"]` is 1 if it has the stored values. Otherwise it is 0,
        and a warning says why that may be.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        run = jf.replay(grid, member=14, threshold=0.8)
        jf.plots.run(run)
    """
    result = result if isinstance(result, xr.Dataset) else load(result)
    if kind_of(result) == "diagram":
        check_was_simulated(result, values)
        result = simulated_points(result)
    result = check_has_members("result", result)
    if stimulus is not None and not callable(stimulus):
        # A gate may have a parameter of this name.
        stimulus, values = None, values | {"stimulus": stimulus}
    stored = _select_member(result, inhibition, whole_number("member", member, at_least=0), values)
    given = {"inhibition": inhibition, "scheme": scheme, "stimulus": stimulus, "measures": measures}
    problem = _problem_of(stored, Call.of(simulate, given | {"progress": progress}), records)
    size = check_run_fits_in_memory(problem, trajectories=1)
    stop_if_dry_run(problem, Workload(1, 1, result_bytes=size))
    with Progress(problem.execution.progress) as bar, local_workers(bar.report) as workers:
        computed, mismatch = _best_attempt(problem, stored, workers, bar)
    manifest = with_provenance(Manifest.from_problem(problem, "run"), [workers.environment], computed.shapes)
    config = replace(manifest.config, independent_cells=Manifest.of(stored).config.independent_cells)
    manifest = replace(manifest, config=config, matched=int(mismatch <= 1))
    run = build_run(problem, manifest, stored["member"].values[None], computed.arrays, computed.trajectories)
    if not manifest.matched:
        _warn_of_mismatch(stored, run)
    run_diagnostics(run)
    return run


def _select_member(
    result: xr.Dataset, inhibition: object, member: int, values: Mapping[str, object]
) -> xr.Dataset:
    """The stored numbers of one member, in the cell that has this gate and these values."""
    manifest, values = Manifest.of(result), dict(values)
    if manifest.earlier_runs:
        raise InputError(
            "This run went on from another, whose state it doesn't hold. Call simulate again, with "
            "trajectories."
        )
    if manifest.matched is not None and "matched" not in result.coords:
        raise InputError("This run is itself a replay. Give the result that it was replayed from.")
    known = ["field", *parameter_names(result)]
    if POINT in result.coords:
        known.append(POINT)
    if "inhibition" in result.dims and inhibition is not None:
        is_a_label = isinstance(inhibition, str) and inhibition in result["inhibition"]
        values["inhibition"] = inhibition if is_a_label else gate_name(as_gate(inhibition))
        if values["inhibition"] not in result["inhibition"]:
            raise InputError(
                f"The result's gates are called {list_values(result['inhibition'])}, and this one "
                f"{values['inhibition']!r}. Choose one first, with result.sel(inhibition=…)."
            )
    for name, value in values.items():
        if name not in (*known, "inhibition"):
            raise InputError(f"The result has no axis {name!r}. {suggestion(name, known)}")
        index = index_of(result[name], value)
        if name in result.dims:
            result = result.isel({name: index})
        elif result[name].dims == (POINT,):
            result = result.isel({POINT: result[name].values == result[name].values[index]})
    for dim in cell_dims(result):
        if result.sizes[dim] > 1:
            raise InputError(
                f"The result has several values of {dim}: {list_values(result[dim])}. Give one as {dim}=."
            )
        result = result.isel({dim: 0})
    if member not in result["member"] or result["final_median_amplitude"].sel(member=member).isnull():
        count = int(result["final_median_amplitude"].count())
        raise InputError(
            f"member must be one of the {count:,} that this cell has, got {member}. Count from 0."
        )
    return result.sel(member=member)


def _problem_of(stored: xr.Dataset, call: Call, records: int | None) -> Problem:
    """The run of the stored member's cell. `call` has the user's functions, which a result can't hold."""
    manifest = Manifest.of(stored)
    if "scheme" not in call.arguments and manifest.config.scheme not in METHODS:
        raise InputError(
            f"The result used your scheme {manifest.config.scheme!r}, and can't hold it. Give it as scheme."
        )
    if bool(manifest.stimulus) != (call.stimulus is not None):
        had = (
            f"your stimulus {manifest.stimulus!r}, and can't hold it" if manifest.stimulus else "no stimulus"
        )
        raise InputError(f"The result used {had}. Give the same as stimulus.")
    gate = _stored_gate(stored, call.get("inhibition"))
    start = {
        name: stored[f"first_{name}"].values for name in ("amplitude", "phase") if f"first_{name}" in stored
    }
    call = call.with_arguments(field=fields_of(stored)[0], inhibition=gate, start=start or None, members=1)
    call = call.with_parameters(_stored_parameters(stored, call, gate))

    config = replace(manifest.config, independent_cells=False)
    problem = Problem.from_call(call, defaults=config, is_one_run=True).under(manifest.rules)
    event_set = EventSet.parse_available(manifest.events, problem.event_set.vocabulary)
    return replace(problem, event_set=event_set, field_factors=_stored_factors(stored)).with_stepping(
        meets_records=manifest.kind == "run",
        kept_records=config.with_arguments({"records": records}).records,
    )


def _stored_factors(stored: xr.Dataset) -> dict[str, Any]:
    """The factors that are in the cell's field, so that a run which goes on doesn't apply them twice."""
    manifest = Manifest.of(stored)
    if manifest.kind == "run":
        return dict(manifest.field_factors)
    changes = {name: stored[key].item() for key, name in manifest.field_parameters.items()}
    return factors_on_the_field(Field.from_json(field_definitions(stored).values.item()), changes)


def _stored_gate(stored: xr.Dataset, inhibition: object) -> Gate:
    """The gate that was given, or else the built-in one that the result names."""
    name = gate_names(stored).item()
    if inhibition is not None and not (isinstance(inhibition, str) and inhibition == name):
        return as_gate(inhibition)
    if not Manifest.of(stored).is_built_in_gate(name):
        raise InputError(
            f"The result used your gate {name!r}, and can't hold it. Give that function as inhibition."
        )
    return as_gate(name)


def _stored_parameters(stored: xr.Dataset, call: Call, gate: Gate) -> dict[str, float]:
    """The cell's values, less those that are in its field or are for another gate on the same axis."""
    values = {name: stored[name].item() for name in parameter_names(stored)}
    taken = {"delta", "bound", "start_amplitude"}
    offered = values.keys() - taken - Manifest.of(stored).field_parameters.keys()
    taken |= offered & {
        *keywords_of_scheme(call.get("scheme")).names,
        *keywords_of_stimulus(call.stimulus).names,
    }
    taken |= set(Inhibition.from_arguments(gate, gate_name(gate), offered - taken).parameters)
    return {name: value for name, value in values.items() if name in taken}


def _best_attempt(
    problem: Problem, stored: xr.Dataset, workers: Workers, bar: Progress
) -> tuple[Computed, float]:
    """The copy of the member that is closest to the stored numbers, and its mismatch."""

    def compute(task: BatchTask, index: tuple[int, ...]) -> Computed:
        keeps_trajectory = np.zeros(task.size, bool)
        keeps_trajectory[index] = True
        bar.expect(keeps_trajectory.size)
        ((_, result),) = workers.completed([(None, replace(task, keeps_trajectory=keeps_trajectory))])
        return result

    attempts = []
    for task in _batches_of_copies(problem, stored, _shapes_to_try(problem, stored, workers)):
        first = compute(task, (0, 0))
        mismatches = _mismatches(stored, first.arrays)
        index = tuple(map(int, np.unravel_index(mismatches.argmin(), task.size)))
        attempts.append((float(mismatches[index]), task, index, first))
        if mismatches[index] == 0:
            break
    mismatch, task, index, result = min(attempts, key=lambda attempt: attempt[0])
    if index != (0, 0):
        result = compute(task, index)
    return result._replace(arrays={name: x[index][None] for name, x in result.arrays.items()}), mismatch


def _shapes_to_try(problem: Problem, stored: xr.Dataset, workers: Workers) -> list[BatchShape]:
    """The shapes of batch that the result used, as far as this device can repeat their rounding."""
    manifest, here = Manifest.of(stored), device_model(workers.environment["device"])
    shapes = [BatchShape.from_text(text) for text in (manifest.batch_shapes or "1x1").split(";")]
    models = {device_model(each) for each in (manifest.device or here).split(";")}
    if here not in models:
        warn(
            f"The result was computed on {manifest.device}, and this device, {here}, rounds differently. So "
            "the member is computed alone, with its own start and noise, and may drift from the stored one. "
            "For an exact replay, use the same model of device.",
            DeviceWarning,
        )
        return [_ALONE]
    if len(models) > 1 and workers.platform == "cpu":
        # The result doesn't say which device used which shape, but only a GPU's are huge.
        sites = problem.grid.fields[0].sites
        shapes = [each for each in shapes if each.cells * each.members * sites <= _MOST_SITES_OF_A_CPU_BATCH]
    return shapes or [_ALONE]


def _batches_of_copies(problem: Problem, stored: xr.Dataset, shapes: list[BatchShape]) -> Iterator[BatchTask]:
    """A batch of each of these shapes, full of copies of the member. Each copy may round differently."""
    manifest = Manifest.of(stored)
    for shape in shapes:
        task = BatchTask.of(problem, Tile(np.zeros(shape.cells, int), range(shape.members), shape))
        keys = seed_key(manifest.config.seed)[None]
        if manifest.config.independent_cells:
            keys = cell_keys([_cell_name(stored)] * shape.cells, manifest.config.seed)
        yield replace(task, member_numbers=np.full(shape.members, stored["member"].item()), cell_keys=keys)


def _cell_name(stored: xr.Dataset) -> str:
    """The text from which an independent cell's noise follows, as `Grid.independent_keys` makes it."""
    parts = [
        stored["field"].item(),
        *(label(stored[name].item()) for name in sorted(parameter_names(stored))),
    ]
    if "inhibition" in stored.coords:
        parts.append(stored["inhibition"].item())
    return "|".join(parts)


def _mismatches(stored: xr.Dataset, arrays: Arrays) -> NDArray:
    """For each copy, 0 for the very numbers stored, and up to 1 if they differ only by rounding."""
    mismatches = []
    for name, tolerance in _TOLERANCES.items():
        then, now = stored[name].item(), arrays[name].astype(float)
        with np.errstate(invalid="ignore"):
            apart = np.abs(now - then) / (
                tolerance * (then if name == "final_median_amplitude" else 1) + 1e-30
            )
        is_equal = (now == then) | (np.isnan(now) & np.isnan(then))
        mismatches.append(np.where(is_equal, 0, np.nan_to_num(apart, nan=np.inf)))
    return np.max(mismatches, axis=0)


def _warn_of_mismatch(stored: xr.Dataset, run: xr.Dataset) -> None:
    then, now = Manifest.of(stored), Manifest.of(run)
    causes = [
        f"{name} was {getattr(then, name)} and is {getattr(now, name)}"
        for name in ("device", "jax_version", "jaxfield_version")
        if getattr(then, name) not in (None, getattr(now, name))
    ]
    if then.batch_shapes is None:
        causes.append("the result is too old to say which batches computed it")
    if not causes or not now.built_in_gates:
        causes.append("your gate or scheme may have changed")
    numbers = ", ".join(
        f"{name} is {run[name].item():.5g} and was {stored[name].item():.5g}"
        for name in ("final_median_amplitude", "late_entropy")
    )
    warn(
        f"The replay doesn't match the stored member: {numbers}. It has that member's start and noise, but "
        f"don't take it for the same one. Possible causes: {'; '.join(causes)}.",
        AccuracyWarning,
    )
