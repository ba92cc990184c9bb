"""The coordinates and descriptions of results, and what can be read back from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxfield.engine.tasks import BatchShape
from jaxfield.errors import InputError
from jaxfield.measures.quantities import (
    CLOSED_TO_GATES,
    MEAN_FIT,
    QUANTITIES,
    Quantity,
    names_of_signals,
    with_interval,
)
from jaxfield.model.coupling import Coupling, Diffusive, NetworkCoupling
from jaxfield.model.field import Field, additions_of
from jaxfield.problem.grid import POINT, Grid
from jaxfield.problem.rules import Rules
from jaxfield.problem.start import Start
from jaxfield.results.manifest import Manifest, annotations_of, describe, described_variable, quantity_of
from jaxfield.validation import number, short_repr

_FIELD_QUANTITIES = {
    "strength": Quantity("coupling strength", "1/s"),
    "bifurcation": Quantity("bifurcation parameter a", "1/s"),
    "bifurcation_shift": Quantity("shift of the bifurcation parameter", "1/s"),
    "frequency": Quantity("frequency of the sites", "Hz"),
    "sigma": Quantity("noise σ", "1/√s"),
    "speed": Quantity("conduction speed", "m/s"),
    "spacing": Quantity("spacing", "mm"),
    "detuning": Quantity("detuning", "Hz"),
    "detuning_shift": Quantity("shift of the detuning", "Hz"),
    "noise_width": Quantity("noise width", "sites"),
}
_NOT_PARAMETERS = ("field", "field_definition", "inhibition", "member", "trajectory", "time", "iteration")
_POINT_NUMBER = "number of the point"
_MOST_VALUES_LISTED = 8
_DIMS_WITHIN_A_MEMBER = {"site", "slot", "state_slot", "history_slot"}


def build_result(
    variables: Mapping[str, xr.Variable],
    grid: Grid,
    manifest: Manifest,
    coordinates: Mapping[str, xr.Variable] | None = None,
) -> xr.Dataset:
    """A result that has these variables, the grid's coordinates and any others, and the manifest.

    The field and the parameters that aren't axes go into the manifest too, so that the call can be repeated.
    """
    fixed = {
        name: values[0] for name, values in grid.values.items() if grid.dimension_of(name) not in grid.axes
    }
    manifest = replace(
        manifest,
        field=None if "field" in grid.axes else grid.fields[0].to_json(),
        field_parameters=grid.field_parameters,
        others={**fixed, **manifest.others},
    )
    return manifest.attach(
        xr.Dataset(variables, grid_coordinates(grid, manifest.rules) | dict(coordinates or {}))
    )


def grid_coordinates(grid: Grid, rules: Rules) -> dict[str, xr.Variable]:
    """Every argument's values, along its own dimension if it is an axis, with δ even if Λ* was given."""

    def along(values: ArrayLike, *names: str) -> xr.Variable:
        variable = xr.Variable(names, np.array(values))
        return variable.isel({name: 0 for name in names if name not in grid.axes})

    result = {"field": along([field.name for field in grid.fields], "field")}
    if "inhibition" in grid.axes:
        result["inhibition"] = along(grid.gates, "inhibition")
    result |= {name: along(values, grid.dimension_of(name)) for name, values in grid.values.items()}
    if grid.scattered:
        result[POINT] = described_variable(POINT, np.arange(len(result[grid.scattered[0]])), _POINT_NUMBER)
    if "bound" in result or grid.field_parameters:
        growth_rate = along(grid.growth_rates.reshape(grid.variant_shape), *grid.variant_dims)
        if "bound" in result:
            result["delta"] = along(grid.deltas, *grid.delta_dims)
        if rules.states_its_rules:
            describe(growth_rate, QUANTITIES["growth_rate"])
            result["growth_rate_" if "growth_rate" in result else "growth_rate"] = growth_rate
    if "field" in grid.axes:
        result["field_definition"] = along([field.to_json() for field in grid.fields], "field")
    return result


def start_variables(start: Start, members: int) -> dict[str, xr.Variable]:
    """The arrays that were given as the start, which a result keeps so that a member can be replayed."""
    variables = {}
    for name, rows in start.arrays.items():
        if len(rows) == 1:
            variables[f"first_{name}"] = xr.Variable("site", rows[0])
        else:
            variables[f"first_{name}"] = xr.Variable(("member", "site"), rows[:members])
    return variables


def with_provenance(
    manifest: Manifest, environments: Sequence[Mapping[str, str]], shapes: Iterable[BatchShape]
) -> Manifest:
    """The manifest with the devices, versions and batch shapes that computed the result, each listed once."""

    def join_distinct(texts: Iterable[str]) -> str | None:
        return "; ".join(dict.fromkeys(texts)) or None

    return replace(
        manifest,
        jaxfield_version=join_distinct(each["jaxfield_version"] for each in environments),
        jax_version=join_distinct(each["jax_version"] for each in environments),
        device=join_distinct(each["device"] for each in environments),
        batch_shapes=join_distinct(map(str, sorted(shapes))),
    )


def add_descriptions(result: xr.Dataset) -> xr.Dataset:
    """Give each of the result's variables its description and units, in place, and return the result."""
    manifest = Manifest.of(result)
    quantities = QUANTITIES | {name: Quantity(name) for name in manifest.measures}
    quantities |= {each.name: Quantity(each.description, each.units) for each in manifest.summaries}
    if manifest.config.measured_correlation is not None:
        quantities |= MEAN_FIT
    for name in manifest.events:
        quantities |= with_interval(f"p_{name}", f"P({name})") | {f"is_{name}": Quantity(name)}
    # A gate's own parameter may have the name of a quantity that was added later.
    for name in set(parameter_names(result)) - CLOSED_TO_GATES:
        quantities.pop(name, None)
    quantities |= {
        name: each for name, each in _FIELD_QUANTITIES.items() if name in manifest.field_parameters
    }
    for key, variable in result.variables.items():
        if key in quantities:
            describe(variable, quantities[str(key)])
    return result


def parameter_names(result: xr.Dataset) -> list[str]:
    """The coordinates that hold numbers which were given as arguments."""
    others = set(_NOT_PARAMETERS)
    if "bound" in result.coords:
        others.add("delta")
    others.update(names_of_signals(Manifest.of(result).config.signals))
    return [
        str(name)
        for name, coordinate in result.coords.variables.items()
        if name not in others
        and coordinate.dtype.kind in "iuf"
        and not _DIMS_WITHIN_A_MEMBER & {name, *coordinate.dims}
        and annotations_of(coordinate).get("long_name")
        not in (QUANTITIES["growth_rate"].description, _POINT_NUMBER)
    ]


def scattered_parameters(result: xr.Dataset) -> list[str]:
    """The parameters that were given as `points`."""
    return [name for name in parameter_names(result) if name != POINT and result[name].dims == (POINT,)]


def cell_dims(result: xr.Dataset) -> list[str]:
    """The axes of a run or a sweep."""
    return [str(dim) for dim in result["final_median_amplitude"].dims if dim != "member"]


def index_of(coordinate: xr.DataArray, value: object) -> int:
    """The index at which a coordinate has this value, or an error that lists those that it has."""
    values = np.atleast_1d(coordinate.values)
    if values.dtype.kind in "iuf":
        # A value may be typed as it is printed, to six digits.
        distance = np.abs(values - number(str(coordinate.name), value))
        matches = (distance == distance.min()) & (distance <= 1e-5 * np.abs(values))
    else:
        matches = values == (value.name if isinstance(value, Field) else value)
    if not np.any(matches):
        raise InputError(
            f"The result has no {coordinate.name}={short_repr(value)}. Give one of {list_values(coordinate)}."
        )
    return int(np.argmax(matches))


def list_values(coordinate: xr.DataArray) -> str:
    """The first few of a coordinate's values, for a message."""
    values = np.atleast_1d(coordinate.values).tolist()
    texts = [repr(each) if isinstance(each, str) else f"{each:.6g}" for each in values[:_MOST_VALUES_LISTED]]
    return ", ".join([*texts, "…"] if len(values) > len(texts) else texts)


def site_labels(run: xr.Dataset) -> list[str] | None:
    """The names of a run's sites, if they have any."""
    for name in ("label", "label_"):
        if name in run.coords and run[name].dims == ("site",):
            return run[name].values.tolist()
    return None


def gate_names(result: xr.Dataset) -> xr.DataArray:
    """The name of each cell's gate, along the dimension "inhibition" if there are several."""
    if "inhibition" in result.coords:
        return xr.DataArray(result["inhibition"].variable.to_base_variable())
    return xr.DataArray(Manifest.of(result).inhibition)


def field_definitions(result: xr.Dataset) -> xr.Variable:
    """The JSON of each field before its parameters are put in. A comparison of two fields has none."""
    if "field_definition" in result.coords:
        return result["field_definition"].variable
    text = Manifest.of(result).field
    return xr.Variable("field", []) if text is None else xr.Variable((), text)


def cell_fields(result: xr.Dataset) -> xr.DataArray:
    """The `Field` of each cell, along the dimensions that change the field."""
    parameters = {
        key: name for key, name in Manifest.of(result).field_parameters.items() if key in result.coords
    }
    definitions = field_definitions(result)
    fields = np.array([Field.from_json(text) for text in definitions.values.ravel().tolist()], object)
    columns = [xr.DataArray(fields.reshape(definitions.shape), dims=definitions.dims)]
    columns += [xr.DataArray(result[key].values, dims=result[key].dims) for key in parameters]
    columns = list(xr.broadcast(*columns))
    changed = [
        field.replace(**dict(zip(parameters.values(), values, strict=True))) if values else field
        for field, *values in zip(*(column.values.ravel().tolist() for column in columns), strict=True)
    ]
    return columns[0].copy(data=np.array(changed, object).reshape(columns[0].shape))


def fields_of(result: xr.Dataset) -> list[Field]:
    """A result's fields, with each combination of the values that it has for their parameters."""
    return cell_fields(result).values.ravel().tolist()


def outcome_shares(diagram: xr.Dataset) -> xr.DataArray:
    """A diagram's share of each outcome, with the outcome as the first dimension."""
    name = "share" if "share" in diagram.data_vars else "share_"
    if name not in diagram or "outcome" not in diagram.coords:
        raise InputError("This needs a diagram's share of each outcome, which has been dropped. Keep it.")
    shares = diagram[name]
    return (shares if "outcome" in shares.dims else shares.expand_dims("outcome")).transpose("outcome", ...)


def growth_rates_of(result: xr.Dataset) -> xr.DataArray | None:
    """λ* of a diagram, in 1/s. None with delays, where it isn't the δ that stops growth."""
    manifest = Manifest.of(result)
    field = Field.from_json(str(manifest.field))
    if additions_of(field).speed or "speed" in manifest.field_parameters.values():
        return None
    for coordinate in result.coords.values():
        if quantity_of(coordinate) == QUANTITIES["growth_rate"] and POINT not in coordinate.dims:
            return coordinate.reset_coords(drop=True)
    return xr.DataArray(field.growth_rate)


def networks_among(result: xr.Dataset) -> xr.Variable:
    """Whether each of the result's fields is a network, whose sites may have no meaningful order."""
    return _has_coupling(result, *get_args(NetworkCoupling))


def has_a_hopf_network(result: xr.Dataset) -> bool:
    """Whether any of the result's fields is a Hopf network."""
    return bool(_has_coupling(result, Diffusive).any())


def _has_coupling(result: xr.Dataset, *kinds: type[Coupling]) -> xr.Variable:
    """Whether each of the result's fields has a coupling of one of these kinds."""
    # The weights can be megabytes, so the text isn't parsed.
    starts = tuple(f'{{"kind": "{each.kind}"' for each in kinds)
    definitions = field_definitions(result)
    flags = [text.startswith(starts) for text in definitions.values.ravel().tolist()]
    return xr.Variable(definitions.dims, np.array(flags, bool).reshape(definitions.shape))


def has_a_network(result: xr.Dataset) -> bool:
    """Whether any of the result's fields is a network."""
    return bool(networks_among(result).any())


def leading_probability(result: xr.Dataset) -> str:
    """The name of the probability that tables and figures show first."""
    return "p_synchrony" if has_a_network(result) and "p_synchrony" in result else "p_bounded_pattern"


def leading_estimate(result: xr.Dataset) -> str:
    """The name of what a sweep's report and map show first: any fit to measured data, or a probability."""
    fit = next(iter(MEAN_FIT))
    return fit if fit in result.data_vars else leading_probability(result)
