"""Setting two results side by side: their common cells, and where their members share their noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import (
    InputError,
    ResultWarning,
    warn,
)
from jaxfield.measures.quantities import with_interval
from jaxfield.problem.config import summaries
from jaxfield.problem.grid import label
from jaxfield.results.labels import FORMAT_VERSION, cell_dims, event_definitions, parameter_names
from jaxfield.results.probabilities import check_has_members, stopping_rule_of, truths_of
from jaxfield.stats.intervals import (
    StoppingRule,
    clopper_pearson,
    correlation_of,
    from_two_intervals,
    mean_interval,
    phi,
    tango,
)

Interval = tuple[NDArray, NDArray, NDArray]


class _Side(NamedTuple):
    """One result's members, with the axes of the comparison and then that of the members."""

    present: NDArray[np.bool_]
    flags: dict[str, NDArray[np.bool_]]
    numbers: dict[str, NDArray]
    looks: StoppingRule

    @classmethod
    def of(cls, result: xr.Dataset, template: xr.DataArray) -> "_Side":
        members, truths = truths_of(result)

        def spread(values: NDArray, missing: object) -> NDArray:
            labelled = result["final_median_amplitude"].transpose(*members.dims).copy(data=values)
            whole = labelled.reindex(member=template["member"], fill_value=missing)
            return whole.variable.set_dims(dict(template.sizes)).values

        names = [summary.name for summary in summaries(result.attrs) if summary.name in result]
        return cls(
            present=spread(members.present, False),
            flags={name: spread(truth.holds, False) for name, truth in truths.items()},
            numbers={name: spread(members.numbers[name], np.nan) for name in names},
            looks=stopping_rule_of(result),
        )

    @property
    def alpha(self) -> NDArray:
        return self.looks.alpha(self.present.sum(-1))


def compare(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """a − b for each probability and each measure's mean, with 95 % intervals.

    Where the two share their noise (the same seed, and cells that aren't independent), member m of one is
    paired with member m of the other, which narrows the intervals. A difference is shown to be real where
    its interval leaves out 0. Each interval holds for its own cell, so 1 in 20 of a map's may miss.

    Args:
        a: A run or a sweep, or a slice of one.
        b: Another. They are compared at the values that both have on an axis. An axis that only one has is
            compared with the other throughout.

    Returns:
        A Dataset with NAME, NAME_low and NAME_high for each p_, late_ and final_ variable that both have,
        and `paired`, `members_a` and `members_b` for each cell.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.compare(grid.sel(threshold=0.8), grid.sel(threshold=0.6))["p_pattern_low"]
    """
    a, b, template = aligned(check_has_members("a", a), check_has_members("b", b))
    first, second = _Side.of(a, template), _Side.of(b, template)
    dims = template.dims[:-1]
    paired = shared_noise(a, b, template) & (first.present & second.present).any(-1)
    result = xr.Dataset(coords=template.drop_vars("member").coords)
    for name, interval in _differences(first, second, paired, _common_events(a, b, first, second)):
        described = a[name].attrs if name in a else {}
        title = f"difference in {described.get('long_name', name)}"
        for (key, quantity), values in zip(
            with_interval(name, title, described.get("units", "1")).items(), interval, strict=True
        ):
            result[key] = (dims, values, {"long_name": quantity.description, "units": quantity.units})
    result["paired"] = (dims, paired, {"long_name": "the members share their noise"})
    for name, side in (("a", first), ("b", second)):
        result[f"members_{name}"] = (dims, side.present.sum(-1), {"long_name": f"members of {name}"})
    shared = {
        key: value for key, value in a.attrs.items() if key in b.attrs and np.array_equal(value, b.attrs[key])
    }
    only_a, only_b = differing(a, b)
    return result.assign_attrs(
        shared, content="comparison", format_version=FORMAT_VERSION, a=only_a, b=only_b
    )


def _common_events(a: xr.Dataset, b: xr.Dataset, first: _Side, second: _Side) -> list[str]:
    names = [name for name in first.flags if name in second.flags]
    texts = event_definitions(a), event_definitions(b)
    unlike = [key for key in ("entropy_cutoff", "ceiling", "entropy_options") if a.attrs[key] != b.attrs[key]]
    unlike += [f"the event {name!r}" for name in names if texts[0].get(name) != texts[1].get(name)]
    if unlike:
        warn(
            f"a and b differ in {' and '.join(unlike)}, so they aren't judged alike. See classify.",
            ResultWarning,
        )
    if not first.present.any() or not second.present.any():
        raise InputError(
            "One of a and b has no members at the values that they share. Finish its sweep first."
        )
    return names


def _differences(a: _Side, b: _Side, paired: NDArray, events: list[str]) -> Iterator[tuple[str, Interval]]:
    is_empty = ~(a.present.any(-1) & b.present.any(-1))
    for name in events:
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate, low, high = _of_probabilities(a, b, name, paired)
        yield f"p_{name}", (estimate, np.where(is_empty, np.nan, low), np.where(is_empty, np.nan, high))
    for name in a.numbers:
        if name in b.numbers:
            yield name, _of_means(a, b, name, paired)


def _of_probabilities(a: _Side, b: _Side, name: str, paired: NDArray) -> Interval:
    both = a.present & b.present
    in_a, in_b, pairs = a.flags[name] & both, b.flags[name] & both, both.sum(-1)
    only_a, only_b = (in_a & ~in_b).sum(-1), (in_b & ~in_a).sum(-1)

    def alone(side: _Side) -> Interval:
        successes, trials = side.flags[name].sum(-1), side.present.sum(-1)
        return successes / trials, *clopper_pearson(successes, trials, side.alpha)

    one, other = alone(a), alone(b)
    correlation = phi((in_a & in_b).sum(-1), only_a, only_b, pairs) * _overlap(a, b, paired)
    unequal = from_two_intervals(one, other, correlation)
    same_members = tango(only_a, only_b, pairs, np.minimum(a.alpha, b.alpha))
    low, high = np.where(paired & (a.present == b.present).all(-1), same_members, unequal)
    return one[0] - other[0], np.maximum(low, -1), np.minimum(high, 1)


def _of_means(a: _Side, b: _Side, name: str, paired: NDArray) -> Interval:
    """A member that is NaN makes its cell's mean NaN, so that none is left out unseen."""
    x, y, both = a.numbers[name].astype(float), b.numbers[name].astype(float), a.present & b.present
    one, other = mean_interval(x, a.present, a.alpha), mean_interval(y, b.present, b.alpha)
    with np.errstate(invalid="ignore", over="ignore"):
        unequal = from_two_intervals(one, other, correlation_of(x, y, both) * _overlap(a, b, paired))  # type: ignore[arg-type]
        same_members = mean_interval(x - y, both, np.minimum(a.alpha, b.alpha))[1:]
        low, high = np.where(paired & (a.present == b.present).all(-1), same_members, unequal)
        return one[0] - other[0], low, high


def _overlap(a: _Side, b: _Side, paired: NDArray) -> NDArray:
    """The correlation of the two means, over that of two paired members."""
    sizes = a.present.sum(-1) * b.present.sum(-1).astype(float)
    return paired * (a.present & b.present).sum(-1) / np.sqrt(np.maximum(sizes, 1))


_SETTINGS = ("inhibition", "scheme", "duration", "dt", "dtype", "seed", "start_time")


def _labels(coordinate: xr.DataArray) -> NDArray[np.str_]:
    texts = [
        value if isinstance(value, str) else label(value) for value in coordinate.values.ravel().tolist()
    ]
    return np.reshape(texts, coordinate.shape)


def aligned(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset, xr.DataArray]:
    """Both at their common values, and an array with the comparison's coordinates and all the members."""
    dims_a, dims_b = cell_dims(a), cell_dims(b)
    for dim in (dim for dim in dims_a if dim in dims_b):
        places = {text: place for place, text in enumerate(_labels(b[dim]).tolist())}
        common = [
            (place, places[text]) for place, text in enumerate(_labels(a[dim]).tolist()) if text in places
        ]
        if not common:
            raise InputError(
                f"a and b have no value of {dim} in common. To compare one value with another, choose each "
                f"with sel, as in a.sel({dim}=…)."
            )
        a, b = (
            each.isel({dim: list(chosen)})
            for each, chosen in zip((a, b), zip(*common, strict=True), strict=True)
        )
        b = b.assign_coords({dim: a[dim].variable})
    sizes = {dim: each.sizes[dim] for each, dims in ((a, dims_a), (b, dims_b)) for dim in dims}
    coordinates = {
        name: x.variable
        for one, other in ((a, b), (b, a))
        for name, x in one.coords.items()
        if name in sizes.keys() & one.dims
        or (set(x.dims) <= set(sizes) and _is_equal(x, other.coords.get(name)))
    }
    members = np.union1d(a["member"], b["member"])
    blank = np.broadcast_to(False, (*sizes.values(), len(members)))
    return a, b, xr.DataArray(blank, coordinates | {"member": members}, (*sizes, "member"))


def _is_equal(one: xr.DataArray, other: xr.DataArray | None) -> bool:
    return other is not None and one.variable.equals(other.variable)


def shared_noise(a: xr.Dataset, b: xr.Dataset, template: xr.DataArray) -> NDArray[np.bool_]:
    """For each cell, whether member m has the same random numbers in both."""
    sizes = {dim: size for dim, size in template.sizes.items() if dim != "member"}
    is_independent = [bool(each.attrs.get("independent_cells")) for each in (a, b)]
    shared = np.full(
        tuple(sizes.values()), a.attrs["seed"] == b.attrs["seed"] and len(set(is_independent)) == 1
    )
    if not any(is_independent):
        return shared
    # An independent cell's noise follows from its own values.
    names = [{*parameter_names(each), *{"field", "inhibition"} & set(each.coords)} for each in (a, b)]
    for name in names[0] & names[1]:
        one, other = (
            xr.Variable(each[name].dims, _labels(each[name])).set_dims(sizes).values for each in (a, b)
        )
        shared = shared & (one == other)
    return np.asarray(shared & (names[0] == names[1]))


def differing(a: xr.Dataset, b: xr.Dataset) -> tuple[str, str]:
    """In words, the fixed values that each has and the other doesn't."""

    def fixed(result: xr.Dataset) -> dict[str, str]:
        values = {name: result.attrs[name] for name in _SETTINGS if name in result.attrs}
        for name in ("field", "inhibition", *parameter_names(result)):
            if name in result.coords:
                values[name] = None if result[name].ndim else result[name].item()
        return {name: x if isinstance(x, str) else f"{x:.6g}" for name, x in values.items() if x is not None}

    def only(one: dict[str, str], other: dict[str, str]) -> str:
        return ", ".join(f"{name}={value}" for name, value in one.items() if other.get(name) != value)

    return only(fixed(a), fixed(b)), only(fixed(b), fixed(a))
