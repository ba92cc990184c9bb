"""The cells of a sweep. A cell is one field, one gate and one value of each parameter.

A grid has every combination of the values given. Parameters that were given as `points` instead vary
together, along the one dimension "point". A single run is a grid of one cell.
"""

import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.field import Field, additions_of, is_lattice
from jaxfield.validation import number, refuse_masked, short_repr, whole_number

POINT = "point"
MOST_CELLS = 10**6
MOST_FIELDS = 20_000
WHOLE_PARAMETERS = ("sites", "shape", "seed")
# Each network of a sweep is kept whole, in float64.
_MOST_NETWORK_WEIGHTS = 2**28
_LEAST_VALUE = {"delta": 0.0, "threshold": 0.0, "start_amplitude": 0.0}
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


def label(value: float) -> str:
    """Write a value to 12 digits, so that 0.3 and 0.1 * 3 name the same cell."""
    return f"{value + 0.0:.12g}"


@dataclass(frozen=True)
class Grid:
    """The cells, which are numbered with the field slowest, then the gate, then each of `values`.

    Attributes:
        gates: Their names.
        values: "delta" or "bound", the parameters of the gates, the scheme and the fields, and
            "start_amplitude", in that order. A single value is a tuple of one.
        axes: The result's dimensions: those of "field", "inhibition" and `values` that were given as
            sequences, with "point" in place of the `scattered` parameters.
        field_parameters: For each of `values` that changes the fields, its name in `Field.replace`.
        scattered: Those of `values` that have a value for each point.
    """

    fields: tuple[Field, ...]
    gates: tuple[str, ...]
    values: dict[str, tuple[float, ...]]
    axes: tuple[str, ...]
    field_parameters: dict[str, str]
    scattered: tuple[str, ...] = ()

    @classmethod
    def from_arguments(
        cls,
        fields: Sequence[Field],
        gates: Sequence[str],
        leading_axes: Sequence[str],
        given: Mapping[str, object],
        field_parameters: Mapping[str, str],
        scattered: Collection[str] = (),
    ) -> "Grid":
        """Check the user's values, and make the grid.

        Args:
            leading_axes: Those of "field" and "inhibition" that were given as sequences.
            given: A value or a sequence for each parameter. Those that are `scattered` have equal lengths.
        """
        if scattered and POINT in given:
            raise InputError(f"points makes the dimension {POINT!r}, which is a parameter too. Rename that.")
        lists = {name: as_list(name, value) for name, value in given.items()}
        dimensions = {name: POINT if name in scattered else name for name in given}
        lengths = {dimensions[name]: len(each) for name, each in lists.items()}
        if (cells := len(fields) * len(gates) * math.prod(lengths.values())) > MOST_CELLS:
            raise InputError(
                f"The axes make {cells:,} cells, and the limit is {MOST_CELLS:,}. Give fewer values."
            )
        values = {
            name: tuple(_check_value(name, value, field_parameters.get(name)) for value in each)
            for name, each in lists.items()
        }
        axes = dict.fromkeys(dimensions[name] for name, value in given.items() if is_axis(value))
        scattered = tuple(name for name in given if name in scattered)
        grid = cls(
            tuple(fields), tuple(gates), values, (*leading_axes, *axes), dict(field_parameters), scattered
        )
        grid._check_no_repeats()
        grid._check_number_of_variants()
        if "bound" in values:
            # A bound above a field's growth rate is refused here.
            _ = grid.deltas
        return grid

    def at_points(self, points: Mapping[str, NDArray]) -> "Grid":
        """This grid, which has no axis but its points, with other points."""
        given = {name: points.get(name, values[0]) for name, values in self.values.items()}
        return Grid.from_arguments(self.fields, self.gates, (), given, self.field_parameters, self.scattered)

    def _check_no_repeats(self) -> None:
        labels = {name: each for name, each in self.labels.items() if name not in self.scattered}
        if self.scattered:
            rows = zip(*(self.labels[name] for name in self.scattered), strict=True)
            labels["points"] = [f"({', '.join(row)})" for row in rows]
        for name, each in labels.items():
            repeated, times = Counter(each).most_common(1)[0]
            if times > 1:
                remedy = "Give each field its own name." if name == "field" else "Give each value once."
                raise InputError(f"{name} has {repeated} {times} times. {remedy}")

    def _check_number_of_variants(self) -> None:
        each = math.prod(self.variant_shape[1:])
        weights = each * sum(field.sites**2 for field in self.fields if not is_lattice(field))
        if self.field_parameters and (
            each * len(self.fields) > MOST_FIELDS or weights > _MOST_NETWORK_WEIGHTS
        ):
            raise InputError(
                f"The axes make {each * len(self.fields):,} different fields. The limit is {MOST_FIELDS:,}, "
                f"and {_MOST_NETWORK_WEIGHTS:,} weights in all their networks. Give fewer values."
            )

    def dimension_of(self, name: str) -> str:
        """The dimension along which this parameter varies. It has length 1 unless it is one of `axes`."""
        return POINT if name in self.scattered else name

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """Each argument's values as text, with the gates only if they are an axis."""
        gates = {"inhibition": list(self.gates)} if "inhibition" in self.axes else {}
        numbers = {name: [label(value) for value in values] for name, values in self.values.items()}
        return {"field": [field.name for field in self.fields], **gates, **numbers}

    @cached_property
    def _lengths(self) -> dict[str, int]:
        """The length of every dimension, whether or not it is one of `axes`, slowest first."""
        numbers = {self.dimension_of(name): len(values) for name, values in self.values.items()}
        return {"field": len(self.fields), "inhibition": len(self.gates), **numbers}

    @cached_property
    def _arrays(self) -> dict[str, NDArray]:
        return {name: np.array(values) for name, values in self.values.items()}

    @cached_property
    def largest(self) -> dict[str, float]:
        """The largest of each of `values`."""
        return {name: max(values) for name, values in self.values.items()}

    @cached_property
    def least(self) -> dict[str, float]:
        """The least of each of `values`."""
        return {name: min(values) for name, values in self.values.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each of `axes`."""
        return tuple(self._lengths[name] for name in self.axes)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def variant_dims(self) -> tuple[str, ...]:
        """The dimensions along which the field changes: "field", and those of its parameters."""
        return tuple(dict.fromkeys(["field", *map(self.dimension_of, self.field_parameters)]))

    @property
    def variant_shape(self) -> tuple[int, ...]:
        """The length of each of `variant_dims`."""
        return tuple(self._lengths[name] for name in self.variant_dims)

    @cached_property
    def variants(self) -> tuple[Field, ...]:
        """Each field with its parameters put in, for each combination along `variant_dims`."""
        if not self.field_parameters:
            return self.fields

        # Points often share a field, whose spectrum is then found once.
        @cache
        def variant(field: int, *values: Any) -> Field:
            return self.fields[field].replace(
                **dict(zip(self.field_parameters.values(), values, strict=True))
            )

        variants = []
        for indices in np.ndindex(self.variant_shape):
            along = dict(zip(self.variant_dims, indices, strict=True))
            values = [self.values[name][along[self.dimension_of(name)]] for name in self.field_parameters]
            variants.append(variant(along["field"], *values))
        return tuple(variants)

    @cached_property
    def growth_rates(self) -> NDArray[np.float64]:
        """λ* of each of `variants`, in 1/s."""
        return np.array([field.growth_rate for field in self.variants])

    @property
    def delta_dims(self) -> tuple[str, ...]:
        """The dimensions of `deltas`: those of the field and of the bound."""
        return tuple(dict.fromkeys([*self.variant_dims, self.dimension_of("bound")]))

    @cached_property
    def deltas(self) -> NDArray[np.float64]:
        """The δ that leaves each field with each bound Λ*, in 1/s, along `delta_dims`."""
        shape = tuple(self._lengths[name] for name in self.delta_dims)
        along = dict(zip(self.delta_dims, np.indices(shape).reshape(len(shape), -1), strict=True))
        variants, bounds = (
            self._variant_indices(along),
            self._arrays["bound"][along[self.dimension_of("bound")]],
        )
        deltas = self.growth_rates[variants] - bounds
        # With delays δ is no mere difference, and where it would be negative the field says what is wrong.
        has_delays = np.array([bool(additions_of(field).speed) for field in self.variants])[variants]
        for index in sorted(np.flatnonzero(has_delays | (deltas < 0)), key=deltas.__getitem__):
            deltas[index] = self.variants[variants[index]].delta_for(float(bounds[index]))
        return deltas.reshape(shape)

    def _indices(self, cells: NDArray) -> dict[str, NDArray]:
        """Each cell's index along every dimension."""
        return dict(zip(self._lengths, np.unravel_index(cells, tuple(self._lengths.values())), strict=True))

    def _variant_indices(self, along: Mapping[str, NDArray]) -> NDArray:
        indices = tuple(along[name] for name in self.variant_dims)
        return np.asarray(np.ravel_multi_index(indices, self.variant_shape))

    def variants_of(self, cells: NDArray) -> NDArray:
        """The index in `variants` of each cell's field."""
        return self._variant_indices(self._indices(cells))

    def gates_of(self, cells: NDArray) -> NDArray:
        """The index in `gates` of each cell's gate."""
        return self._indices(cells)["inhibition"]

    def values_of(self, cells: NDArray) -> dict[str, NDArray]:
        """Each cell's own value of each parameter, with δ even if Λ* was given."""
        along = self._indices(cells)
        values = {name: array[along[self.dimension_of(name)]] for name, array in self._arrays.items()}
        if "bound" in values:
            values["delta"] = self.deltas[tuple(along[name] for name in self.delta_dims)]
        return values

    def names_of(self, cells: NDArray) -> list[str]:
        """Text that identifies each cell among those of its gate, whatever else is in the grid."""
        along = self._indices(cells)
        columns = [
            [self.labels[name][index] for index in along[self.dimension_of(name)].tolist()]
            for name in ("field", *sorted(self.values))
        ]
        return ["|".join(row) for row in zip(*columns, strict=True)]

    def independent_keys(self, cells: NDArray, seed: int) -> NDArray[np.uint32]:
        """A random key for each cell that depends on the seed and on that cell's values alone."""
        names = self.names_of(cells)
        if "inhibition" in self.axes:
            names = [
                f"{name}|{self.gates[gate]}" for name, gate in zip(names, self.gates_of(cells), strict=True)
            ]
        return cell_keys(names, seed)


def cell_keys(names: Iterable[str], seed: int) -> NDArray[np.uint32]:
    """The random keys of independent cells, of shape (cell, 2), from their names."""
    digests = (hashlib.sha256(f"{seed}|{name}".encode()).digest()[:8] for name in names)
    return np.frombuffer(b"".join(digests), ">u4").reshape(-1, 2).astype(np.uint32)


def is_axis(value: object) -> bool:
    """Whether this is a sequence of values, and not a single one."""
    is_single = isinstance(value, str | bytes | Mapping) or getattr(value, "shape", None) == ()
    return isinstance(value, Iterable) and not is_single


def as_list(name: str, value: Any) -> list[object]:
    """The values of an axis, or a single value in a list."""
    if not is_axis(value):
        return [value]
    if isinstance(value, set | frozenset):
        raise InputError(f"{name} must have an order, got the set {short_repr(value)}. Give a list.")
    if hasattr(value, "shape"):
        refuse_masked(name, value)
        value = np.asarray(value).tolist()
    values = list(itertools.islice(value, MOST_CELLS + 1))
    if not values:
        raise InputError(f"{name} is an empty axis. Give it at least one value.")
    return values


def is_table(value: object) -> bool:
    """Whether this has named columns, as a dict and a DataFrame do."""
    return isinstance(value, Mapping) or hasattr(value, "columns")


def columns_of(points: Any) -> dict[str, list[object]]:
    """Check the argument `points`, and give each parameter's values, one for each point."""
    if not is_table(points) or not len(names := list(getattr(points, "columns", points))):
        raise InputError(
            f"points must be a dict or a DataFrame of parameters, got {short_repr(points)}. "
            "Give, say, {'delta': [130, 150], 'threshold': [0.8, 2]}."
        )
    if len(set(map(str, names))) < len(names):
        raise InputError(f"points has two columns of one name, among {short_repr(names)}. Give each once.")
    for name in names:
        if not is_axis(points[name]):
            raise InputError(
                f"{name} in points must have a value for each point, got {short_repr(points[name])}. "
                "Give a single value as a keyword of its own."
            )
    columns = {str(name): as_list(str(name), points[name]) for name in names}
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise InputError(f"Each parameter in points must have a value for each point, but {lengths}.")
    return columns


def _check_value(name: str, value: object, field_parameter: str | None) -> float:
    if field_parameter in WHOLE_PARAMETERS:
        return whole_number(name, value, at_least=0, at_most=2**32 - 1)
    result = number(name, value, at_least=_LEAST_VALUE.get(name, -math.inf))
    if abs(result) > _LARGEST_FLOAT32:
        raise InputError(
            f"{name} must be within ±{_LARGEST_FLOAT32:.1e}, got {result:g}. Give a smaller value."
        )
    return result
