"""One ensemble's arrays as a labelled run."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.tasks import Arrays
from jaxfield.measures.signals import SIGNALS
from jaxfield.model.field import Field
from jaxfield.problem.design import Fixed
from jaxfield.problem.problem import Problem
from jaxfield.problem.time_grid import TimeGrid
from jaxfield.results.labels import build_result, start_variables
from jaxfield.results.manifest import Manifest, annotate
from jaxfield.results.probabilities import add_probabilities

# The dimension along which each part of a member's state lies.
_STATE_DIMS = {
    "amplitude": "site",
    "phase": "site",
    "memory": "slot",
    "scheme_state": "state_slot",
    "history": "history_slot",
}


def build_run(
    problem: Problem, manifest: Manifest, member_numbers: NDArray, arrays: Arrays, trajectories: Arrays
) -> xr.Dataset:
    """The run of a problem's one cell, with its probabilities.

    Args:
        arrays: Each member's summaries, records and last state, with the members along the first axis.
        trajectories: The states over time of the first few members.
    """
    field = problem.grid.fields[0]
    time_grid = problem.time_grid(field, problem.gates[0])
    variables = {}
    for name, values in trajectories.items():
        dims = ("time", _STATE_DIMS[name]) if name in _STATE_DIMS else ("sample_time", "site")
        variables[name] = xr.Variable(("trajectory", *dims), values)
    for name, values in arrays.items():
        variables[name] = xr.Variable(("member", *_dims_within_a_member(name, values.ndim - 1)), values)
    if "final_history" in variables and variables["final_history"].ndim > 1:
        annotate(variables["final_history"], dt=time_grid.dt)
    if problem.start and problem.member_numbers is None:
        variables |= start_variables(problem.start, len(member_numbers))

    sizes = {dim: size for variable in variables.values() for dim, size in variable.sizes.items()}
    along = _times(time_grid) | {"member": member_numbers}
    if trajectories:
        along["trajectory"] = member_numbers[: sizes["trajectory"]]
    coordinates = {
        str(dim): xr.Variable(dim, along.get(str(dim), np.arange(size))) for dim, size in sizes.items()
    }
    coordinates |= _site_coordinates(field, has_a_label_parameter="label" in problem.grid.values)
    manifest = replace(
        manifest,
        design=Fixed(len(member_numbers)),
        start_time=time_grid.start_time,
        steps=time_grid.first_step + time_grid.steps,
    )
    return add_probabilities(build_result(variables, problem.grid, manifest, coordinates), problem.event_set)


def _dims_within_a_member(name: str, count: int) -> tuple[str, ...]:
    """The `count` dimensions of one member's part of a variable: none, a record, a last state or a signal."""
    if count == 0:
        return ()
    if count == 2:
        return SIGNALS[name].within
    if name.startswith("final_") and name.removeprefix("final_") in _STATE_DIMS:
        return (_STATE_DIMS[name.removeprefix("final_")],)
    return ("time",)


def _times(time_grid: TimeGrid) -> Arrays:
    """The values along the dimensions of time and frequency."""
    values = {"time": time_grid.time(time_grid.recorded_steps())}
    if sampling := time_grid.sampling:
        values |= {"hertz": sampling.hertz, "sample_time": time_grid.time(sampling.all_steps)}
    return values


def _site_coordinates(field: Field, *, has_a_label_parameter: bool) -> dict[str, xr.Variable]:
    """A torus's rows and columns, and the sites' labels, which are `label_` if a parameter is `label`."""
    coordinates: dict[str, xr.Variable] = {}
    if len(field.shape) == 2:
        row, column = np.indices(field.shape).reshape(2, -1)
        coordinates |= {"row": xr.Variable("site", row), "column": xr.Variable("site", column)}
    if field.labels is not None:
        coordinates["label_" if has_a_label_parameter else "label"] = xr.Variable(
            "site", np.array(field.labels)
        )
    return coordinates
