"""One ensemble's arrays as a labelled run."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.tasks import Arrays
from jaxfield.measures.signals import SIGNALS
from jaxfield.model.field import Field
from jaxfield.problem.problem import Problem
from jaxfield.problem.time_grid import TimeGrid
from jaxfield.results import labels
from jaxfield.results.probabilities import add_probabilities

# The last axis of each part of a state.
_WITHIN = {
    "amplitude": "site",
    "phase": "site",
    "memory": "slot",
    "scheme_state": "state_slot",
    "history": "history_slot",
}


def labelled_run(
    problem: Problem,
    time_grid: TimeGrid,
    member_numbers: NDArray,
    arrays: Arrays,
    trajectories: Arrays,
    attributes: Mapping[str, str | float],
) -> xr.Dataset:
    """The run, judged. The members are along the first axis, and the first few have trajectories."""
    variables = {
        name: xr.Variable(
            ("trajectory", *(("time", _WITHIN[name]) if name in _WITHIN else ("sample_time", "site"))), x
        )
        for name, x in trajectories.items()
    }
    for name, values in arrays.items():
        within = (
            SIGNALS[name].within
            if values.ndim == 3
            else [_WITHIN.get(name.removeprefix("final_"), "time") if name.startswith("final_") else "time"]
        )
        variables[name] = xr.Variable(("member", *within)[: values.ndim], values)
    if "history_slot" in getattr(variables.get("final_history"), "dims", ()):
        variables["final_history"].attrs["dt"] = time_grid.dt
    if problem.start and problem.continuation.member_numbers is None:
        variables |= labels.start_variables(problem.start, len(member_numbers))
    settings = problem.attributes() | {
        "members": len(member_numbers),
        "start_time": time_grid.start_time,
        "steps": time_grid.first_step + time_grid.steps,
    }
    coordinates = labels.coordinates(problem.grid, settings)
    coordinates["time"] = xr.Variable("time", time_grid.time(time_grid.recorded_steps()))
    coordinates["member"] = xr.Variable("member", member_numbers)
    if trajectories:
        coordinates["trajectory"] = xr.Variable("trajectory", member_numbers[: len(trajectories["phase"])])
    if len(shape := problem.grid.fields[0].shape) == 2:
        row, column = np.indices(shape).reshape(2, -1)
        coordinates |= {"row": xr.Variable("site", row), "column": xr.Variable("site", column)}
    if (names := problem.grid.fields[0].labels) is not None:
        coordinates["label_" if "label" in coordinates else "label"] = xr.Variable("site", np.array(names))
    if time_grid.sampling:
        sampled = {
            "hertz": time_grid.sampling.hertz,
            "sample_time": time_grid.time(time_grid.sampling.all_steps),
        }
        dims = {dim for variable in variables.values() for dim in variable.dims}
        coordinates |= {name: xr.Variable(name, values) for name, values in sampled.items() if name in dims}
    run = xr.Dataset(
        variables, coordinates, labels.attributes("run", problem.grid, settings | dict(attributes))
    )
    run = run.assign_coords(
        {dim: np.arange(size) for dim, size in run.sizes.items() if dim not in run.coords}
    )
    return add_probabilities(run, problem.event_set)


def earlier_runs(start: xr.Dataset, field: Field) -> str:
    """Their attributes as one flat JSON list, oldest first. A field is there if the next run changed it."""
    latest = dict(start.attrs)
    earlier = json.loads(latest.pop("start", "[]"))
    if latest.get("field") == field.to_json():
        del latest["field"]
    return json.dumps([*earlier, latest], default=lambda number: number.item(), ensure_ascii=False)
