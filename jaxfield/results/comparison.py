"""Setting two results side by side: their common cells, whether they share their noise, and a − b."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.field import Field
from jaxfield.problem.grid import POINT, label
from jaxfield.results.labels import cell_dims, cell_fields, gate_names, parameter_names, scattered_parameters
from jaxfield.results.manifest import Manifest
from jaxfield.results.probabilities import judge_members
from jaxfield.stats.intervals import (
    clopper_pearson,
    correlation_of,
    mean_interval,
    newcombe_interval,
    phi_coefficient,
    tango_interval,
)

# An estimate, and the two ends of its interval.
Interval = tuple[NDArray, NDArray, NDArray]


def _labels(coordinate: xr.DataArray) -> NDArray[np.str_]:
    """A coordinate's values as text, in which numbers that differ only by rounding are equal."""
    values = coordinate.values.ravel().tolist()
    return np.reshape([each if isinstance(each, str) else label(each) for each in values], coordinate.shape)


def align(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset, xr.DataArray]:
    """Both results at their common values, and a template for their comparison.

    The template is an empty array over all the axes of either result, and then over the members of either.
    """
    for side, result in (("a", a), ("b", b)):
        if len(np.unique(result["member"])) < result.sizes["member"]:
            raise InputError(
                f"{side} has a member more than once, so its members aren't independent and the intervals "
                "would be too narrow. Select each member once."
            )
    for one, other in ((a, b), (b, a)):
        if both := set(scattered_parameters(one)) & set(cell_dims(other)):
            axis = min(both)
            raise InputError(
                f"{axis} is an axis of one result, and among the points of the other. Take the grid at those "
                f"points first, as in grid.sel({axis}=points[{axis!r}])."
            )
    for dim in cell_dims(a):
        if dim in cell_dims(b):
            a, b = _at_common_values(a, b, dim)
    sizes = {dim: each.sizes[dim] for each in (a, b) for dim in cell_dims(each)}
    coordinates = {}
    for one, other in ((a, b), (b, a)):
        for name, values in one.coords.items():
            is_shared = name in other.coords and values.variable.equals(other[name].variable)
            if name in sizes.keys() & one.dims or (is_shared and set(values.dims) <= set(sizes)):
                coordinates[name] = values.variable
    members = np.union1d(a["member"], b["member"])
    blank = np.broadcast_to(False, (*sizes.values(), len(members)))
    return a, b, xr.DataArray(blank, coordinates | {"member": members}, (*sizes, "member"))


def _at_common_values(a: xr.Dataset, b: xr.Dataset, dim: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Both results at the values that they share along `dim`, in a's order."""
    index_in_b = {text: index for index, text in enumerate(_labels_along(b, dim))}
    common = {index: text for index, text in enumerate(_labels_along(a, dim)) if text in index_in_b}
    if not common:
        raise InputError(
            f"a and b have no value of {dim} in common. To compare one value with another, choose each "
            f"with sel, as in a.sel({dim}=…)."
        )
    a, b = a.isel({dim: list(common)}), b.isel({dim: [index_in_b[text] for text in common.values()]})
    names = [dim, *scattered_parameters(a)] if dim == POINT else [dim]
    return a, b.assign_coords({name: a[name].variable for name in names})


def _labels_along(result: xr.Dataset, dim: str) -> list[str]:
    """Text for each value of an axis. A scattered point is known by its parameters, and not by its number."""
    if dim == POINT and (names := sorted(scattered_parameters(result))):
        columns = [[f"{name}={text}" for text in _labels(result[name])] for name in names]
        return [" ".join(row) for row in zip(*columns, strict=True)]
    return _labels(result[dim]).tolist()


def shares_noise(a: xr.Dataset, b: xr.Dataset, template: xr.DataArray) -> NDArray[np.bool_]:
    """For each cell of the template, whether member m is driven by the same noise in both results."""
    sizes = {dim: size for dim, size in template.sizes.items() if dim != "member"}

    def agree(one: xr.Variable, other: xr.Variable) -> NDArray[np.bool_]:
        return np.asarray(one.set_dims(sizes).values == other.set_dims(sizes).values)

    shared = agree(_noise_streams(a), _noise_streams(b))
    if Manifest.of(a).config.independent_cells:
        # An independent cell's noise follows from its own values too.
        names_a, names_b = (
            {*parameter_names(each), *{"field", "inhibition"} & set(each.coords)} for each in (a, b)
        )
        shared &= names_a == names_b
        for name in names_a & names_b:
            shared &= agree(*(xr.Variable(each[name].dims, _labels(each[name])) for each in (a, b)))
    return shared


def _noise_streams(result: xr.Dataset) -> xr.Variable:
    """For each cell, text that is equal where the same random numbers drive the same sites at the same times.

    Noise is drawn by the step's number, so it is unrelated between runs whose steps differ. An exact step
    spends it on the field's waves in place of its sites.
    """
    manifest = Manifest.of(result)
    config, stepping = manifest.config, manifest.stepping

    def stream(field: Field, gate: str) -> str:
        kind = manifest.kind_of_gate(gate)
        if manifest.steps is None:
            dt, first_step = config.duration / stepping.step_count(field, kind), 0
        else:
            dt, first_step = manifest.own_step, manifest.steps - round(config.duration / manifest.own_step)
        # A continued run that kept its step goes on with the noise of an unbroken one.
        offset = first_step - round((manifest.start_time or 0) / dt)
        is_exact = stepping.is_exact(field, kind)
        return f"{config.seed} {config.independent_cells} {field.sites} {dt:.9g} {offset} {is_exact}"

    fields, gates = xr.broadcast(cell_fields(result), gate_names(result))
    streams = map(stream, fields.values.ravel().tolist(), gates.values.ravel().tolist())
    return xr.Variable(fields.dims, np.reshape(list(streams), fields.shape))


def distinguishing_values(result: xr.Dataset, other: xr.Dataset) -> str:
    """In words, the fixed settings and parameters that `result` has and `other` doesn't."""
    theirs = _fixed_values(other)
    return ", ".join(f"{name}={x}" for name, x in _fixed_values(result).items() if theirs.get(name) != x)


def _fixed_values(result: xr.Dataset) -> dict[str, str]:
    """The settings and parameters that are the same in all of a result's cells, as text."""
    manifest = Manifest.of(result)
    values: dict[str, str | float | None] = {"inhibition": manifest.inhibition}
    values |= {name: getattr(manifest.config, name) for name in ("scheme", "duration", "dt", "dtype", "seed")}
    values["start_time"] = manifest.start_time
    for name in ("field", "inhibition", *parameter_names(result)):
        if name in result.coords:
            values[name] = None if result[name].ndim else result[name].item()
    return {name: x if isinstance(x, str) else f"{x:.6g}" for name, x in values.items() if x is not None}


class Side(NamedTuple):
    """One result's members, as arrays of the template's shape.

    Attributes:
        present: Whether this result has each member.
        flags: Whether each event holds, by its name.
        numbers: The summaries of the measures and signals.
        alpha: For each cell, the error rate that its intervals may have, which is lower after early stopping.
    """

    present: NDArray[np.bool_]
    flags: dict[str, NDArray[np.bool_]]
    numbers: dict[str, NDArray]
    alpha: NDArray

    @classmethod
    def of(cls, result: xr.Dataset, template: xr.DataArray) -> "Side":
        """The members of `result`, repeated along any of the template's axes that it lacks."""
        manifest, (members, truths) = Manifest.of(result), judge_members(result)

        def spread(values: NDArray, missing: object) -> NDArray:
            labelled = result["final_median_amplitude"].transpose(*members.dims).copy(data=values)
            whole = labelled.reindex(member=template["member"], fill_value=missing)
            return whole.variable.set_dims(dict(template.sizes)).values

        present = spread(members.present, False)
        names = [summary.name for summary in manifest.summaries if summary.name in result.data_vars]
        return cls(
            present=present,
            flags={name: spread(truth.holds, False) for name, truth in truths.items()},
            numbers={name: spread(members.numbers[name], np.nan) for name in names},
            alpha=manifest.design.stopping_rule.alpha(present.sum(-1)),
        )


def differences(a: Side, b: Side, paired: NDArray) -> Iterator[tuple[str, Interval]]:
    """The name of each probability and summary that both sides have, and a − b with its 95 % interval."""
    is_empty = ~(a.present.any(-1) & b.present.any(-1))
    for name in a.flags:
        if name in b.flags:
            with np.errstate(invalid="ignore", divide="ignore"):
                estimate, low, high = _difference_of_probabilities(a, b, name, paired)
            yield f"p_{name}", (estimate, np.where(is_empty, np.nan, low), np.where(is_empty, np.nan, high))
    for name in a.numbers:
        if name in b.numbers:
            yield name, _difference_of_means(a, b, name, paired)


def _difference_of_probabilities(a: Side, b: Side, name: str, paired: NDArray) -> Interval:
    """Tango's interval where every member has its partner, and otherwise Newcombe's."""
    both = a.present & b.present
    in_a, in_b, pairs = a.flags[name] & both, b.flags[name] & both, both.sum(-1)
    only_a, only_b = (in_a & ~in_b).sum(-1), (in_b & ~in_a).sum(-1)

    def alone(side: Side) -> Interval:
        successes, trials = side.flags[name].sum(-1), side.present.sum(-1)
        return successes / trials, *clopper_pearson(successes, trials, side.alpha)

    one, other = alone(a), alone(b)
    correlation = phi_coefficient((in_a & in_b).sum(-1), only_a, only_b, pairs) * _overlap(a, b, paired)
    partly_paired = newcombe_interval(one, other, correlation)
    fully_paired = tango_interval(only_a, only_b, pairs, np.minimum(a.alpha, b.alpha))
    low, high = np.where(paired & (a.present == b.present).all(-1), fully_paired, partly_paired)
    return one[0] - other[0], np.maximum(low, -1), np.minimum(high, 1)


def _difference_of_means(a: Side, b: Side, name: str, paired: NDArray) -> Interval:
    """By Student's intervals. A member that is NaN makes its cell NaN, so that none is left out unseen."""
    x, y, both = a.numbers[name].astype(float), b.numbers[name].astype(float), a.present & b.present
    one, other = mean_interval(x, a.present, a.alpha), mean_interval(y, b.present, b.alpha)
    with np.errstate(invalid="ignore", over="ignore"):
        correlation = correlation_of(x, y, both) * _overlap(a, b, paired)
        partly_paired = newcombe_interval(one, other, correlation)  # type: ignore[arg-type]
        fully_paired = mean_interval(x - y, both, np.minimum(a.alpha, b.alpha))[1:]
        low, high = np.where(paired & (a.present == b.present).all(-1), fully_paired, partly_paired)
        return one[0] - other[0], low, high


def _overlap(a: Side, b: Side, paired: NDArray) -> NDArray:
    """The correlation of the two sides' means, as a share of the correlation of two paired members."""
    sizes = a.present.sum(-1) * b.present.sum(-1).astype(float)
    return paired * (a.present & b.present).sum(-1) / np.sqrt(np.maximum(sizes, 1))
