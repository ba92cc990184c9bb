"""The coordinates, descriptions and attributes of results."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxfield.engine.tasks import BatchShape
from jaxfield.measures.quantities import CLOSED_TO_GATES, OF_SIGNALS, QUANTITIES, Quantity, with_interval
from jaxfield.model.coupling import BalancedRandom, GivenMatrix
from jaxfield.model.field import Field
from jaxfield.problem.config import Attributes, own_measure_names, summaries
from jaxfield.problem.grid import Grid
from jaxfield.problem.start import Start

FORMAT_VERSION = 2
_OF_FIELDS = {
    "strength": Quantity("coupling strength", "1/s"),
    "speed": Quantity("conduction speed", "m/s"),
    "spacing": Quantity("spacing", "mm"),
    "detuning": Quantity("detuning", "Hz"),
    "noise_width": Quantity("noise width", "sites"),
}
_NOT_PARAMETERS = ("field", "field_definition", "inhibition", "member", "trajectory", "time", "iteration")


def event_definitions(result: xr.Dataset) -> dict[str, str | None]:
    """The text of each of the user's events in a result, or None for a function."""
    return json.loads(result.attrs.get("event_definitions", "{}"))


def add_descriptions(result: xr.Dataset) -> xr.Dataset:
    """`result`, with a description and units on each of its variables."""
    quantities = QUANTITIES | {name: Quantity(name) for name in own_measure_names(result.attrs)}
    quantities |= {each.name: Quantity(each.description, each.units) for each in summaries(result.attrs)}
    for name in event_definitions(result):
        quantities |= with_interval(f"p_{name}", f"P({name})") | {f"is_{name}": Quantity(name)}
    for name, (title, units) in _OF_FIELDS.items():
        if name in json.loads(result.attrs.get("field_parameters", "{}")) and name in result.coords:
            result.variables[name].attrs |= {"long_name": title, "units": units}
    # A gate's own parameter may have the name of a quantity that was added later.
    for name in own_parameters(result):
        quantities.pop(name, None)
    for key, variable in result.variables.items():
        if key in quantities:
            variable.attrs["long_name"], variable.attrs["units"] = quantities[str(key)]
    return result


def own_parameters(result: xr.Dataset) -> list[str]:
    """The parameters of the gate, the scheme and the field, apart from the threshold."""
    return [name for name in parameter_names(result) if name not in CLOSED_TO_GATES]


def parameter_names(result: xr.Dataset) -> list[str]:
    """The coordinates that are numbers which were given as arguments."""
    derived = {"delta"} if "bound" in result.coords else set()
    return [
        str(name)
        for name, coordinate in result.coords.variables.items()
        if name not in (*_NOT_PARAMETERS, *derived)
        and coordinate.dtype.kind in "iuf"
        and not {"site", "slot", "state_slot", "history_slot"} & {name, *coordinate.dims}
        and coordinate.attrs.get("long_name") != QUANTITIES["growth_rate"].description
        and not (name in OF_SIGNALS and "signals_kept" in result.attrs)
    ]


def has_a_network(result: xr.Dataset) -> bool:
    """Whether the order of the sites may mean nothing in some field of a result."""
    texts = (
        result["field_definition"].values
        if "field_definition" in result.coords
        else result.attrs.get("field", [])
    )
    kinds = tuple(f'{{"kind": "{each.kind}"' for each in (GivenMatrix, BalancedRandom))
    return any(text.startswith(kinds) for text in np.ravel(texts).tolist())


def labels_of(run: xr.Dataset) -> list[str] | None:
    """The names of a run's sites, if they have any."""
    named = (run[name] for name in ("label", "label_") if name in run.coords and run[name].dims == ("site",))
    return next((each.values.tolist() for each in named), None)


def leading_probability(result: xr.Dataset) -> str:
    """The one to show first."""
    return "p_synchrony" if has_a_network(result) and "p_synchrony" in result else "p_bounded_pattern"


def cell_dims(result: xr.Dataset) -> list[str]:
    """The axes of a run or a sweep."""
    return [str(dim) for dim in result["final_median_amplitude"].dims if dim != "member"]


def fields_of(result: xr.Dataset) -> list[Field]:
    """A result's fields, with each combination of the values that it has for their parameters."""
    texts = (
        result["field_definition"].values
        if "field_definition" in result.coords
        else result.attrs.get("field", [])
    )
    names = {
        key: name
        for key, name in json.loads(result.attrs.get("field_parameters", "{}")).items()
        if key in result.coords
    }
    combinations = list(itertools.product(*(np.ravel(result[key]).tolist() for key in names)))
    fields = [Field.from_json(text) for text in np.ravel(texts).tolist()]
    if not names:
        return fields
    return [
        field.replace(**dict(zip(names.values(), values, strict=True)))
        for field in fields
        for values in combinations
    ]


def provenance(environments: Sequence[Mapping[str, str]], shapes: Iterable[BatchShape]) -> Attributes:
    """What computed a result, with the values that differ listed."""
    names = dict.fromkeys(name for each in environments for name in each)
    attributes: Attributes = {
        name: "; ".join(dict.fromkeys(each[name] for each in environments)) for name in names
    }
    if listed := "; ".join(map(str, sorted(shapes))):
        attributes["batch_shapes"] = listed
    return attributes


def coordinates(grid: Grid, settings: Mapping[str, object]) -> dict[str, xr.Variable]:
    """Every argument's values, along its own dimension if it is an axis, with δ even if Λ* was given."""

    def along(values: ArrayLike, *names: str) -> xr.Variable:
        variable = xr.Variable(names, np.array(values))
        return variable.isel({name: 0 for name in names if name not in grid.axes})

    result = {"field": along([field.name for field in grid.fields], "field")}
    if "inhibition" in grid.axes:
        result["inhibition"] = along(grid.gates, "inhibition")
    result |= {name: along(values, name) for name, values in grid.values.items()}
    if "bound" in result or grid.field_parameters:
        growth_rate = along(grid.growth_rates.reshape(grid.variant_shape), "field", *grid.field_parameters)
        if "bound" in result:
            result["delta"] = along(
                grid.deltas.reshape(*grid.variant_shape, -1), "field", *grid.field_parameters, "bound"
            )
        if "rules_version" in settings:
            growth_rate.attrs["long_name"], growth_rate.attrs["units"] = QUANTITIES["growth_rate"]
            result["growth_rate_" if "growth_rate" in result else "growth_rate"] = growth_rate
    if "field" in grid.axes:
        result["field_definition"] = along([field.to_json() for field in grid.fields], "field")
    return result


def start_variables(start: Start, members: int) -> dict[str, xr.Variable]:
    """The arrays that were given as the start, so that a member can be computed again."""
    return {
        f"first_{name}": xr.Variable("site", rows[0])
        if len(rows) == 1
        else xr.Variable(("member", "site"), rows[:members])
        for name, rows in start.arrays.items()
    }


def attributes(content: str, grid: Grid, settings: Mapping[str, str | float]) -> Attributes:
    """With the axes, enough to repeat the result. One that keeps the first rules keeps the first format."""
    result: Attributes = {
        "content": content,
        "format_version": FORMAT_VERSION if "rules_version" in settings else 1,
    }
    if "field" not in grid.axes:
        result["field"] = grid.fields[0].to_json()
    result |= {name: values[0] for name, values in grid.values.items() if name not in grid.axes}
    if grid.field_parameters:
        result["field_parameters"] = json.dumps(grid.field_parameters)
    return result | dict(settings)
