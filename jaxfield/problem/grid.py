"""The cells of a sweep: every combination of the values given. A single run is a grid of one cell."""

import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.field import Field, additions_of, is_lattice
from jaxfield.validation import number, refuse_masked, short_repr, whole_number

MOST_CELLS = 10**6
MOST_FIELDS = 20_000
# Each network of a sweep is kept whole, in float64.
_MOST_NETWORK_WEIGHTS = 2**28
_LEAST_VALUE = {"delta": 0.0, "threshold": 0.0, "start_amplitude": 0.0}
_WHOLE_PARAMETERS = ("sites", "shape", "seed")
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


def label(value: float) -> str:
    """A value to 12 digits, so that 0.3 and 0.1 * 3 are the same cell."""
    return f"{value + 0.0:.12g}"


@dataclass(frozen=True)
class Grid:
    """Cells are numbered with the field slowest, then the gate, then each of `values`.

    Attributes:
        gates: Their names.
        values: "delta" or "bound", the parameters of the gates, the scheme and the fields, and
            "start_amplitude", in that order.
        axes: Those of "field", "inhibition" and `values` that were given as sequences.
        field_parameters: For each of `values` that changes the fields, its name in `Field.replace`.
    """

    fields: tuple[Field, ...]
    gates: tuple[str, ...]
    values: dict[str, tuple[float, ...]]
    axes: tuple[str, ...]
    field_parameters: dict[str, str]

    @classmethod
    def checked(
        cls,
        fields: Sequence[Field],
        gates: Sequence[str],
        leading_axes: Sequence[str],
        given: Mapping[str, object],
        field_parameters: Mapping[str, str],
    ) -> "Grid":
        """`given` holds a value or a sequence for each name."""
        lists = {name: listed(name, value) for name, value in given.items()}
        cells = len(fields) * len(gates) * math.prod(map(len, lists.values()))
        if cells > MOST_CELLS:
            raise InputError(
                f"The axes make {cells:,} cells, and the limit is {MOST_CELLS:,}. Give fewer values."
            )
        values = {
            name: tuple(_value(name, x, field_parameters.get(name)) for x in each)
            for name, each in lists.items()
        }
        axes = (*leading_axes, *(name for name, value in given.items() if is_axis(value)))
        grid = cls(tuple(fields), tuple(gates), values, axes, dict(field_parameters))
        for name, labels in grid.labels.items():
            repeated, times = Counter(labels).most_common(1)[0]
            if times > 1:
                remedy = "Give each field its own name." if name == "field" else "Give each value once."
                raise InputError(f"{name} has {repeated} {times} times. {remedy}")
        grid._check_number_of_variants()
        if "bound" in values:
            min(grid.variants, key=lambda field: field.growth_rate).delta_for(grid.largest["bound"])
        return grid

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

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """Each argument's values as text, with the gates only if they are an axis."""
        gates = {"inhibition": list(self.gates)} if "inhibition" in self.axes else {}
        numbers = {name: [label(value) for value in values] for name, values in self.values.items()}
        return {"field": [field.name for field in self.fields], **gates, **numbers}

    @cached_property
    def _lengths(self) -> dict[str, int]:
        numbers = {name: len(values) for name, values in self.values.items()}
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
        return math.prod(self.shape)

    @property
    def variant_shape(self) -> tuple[int, ...]:
        """The number of fields, and of values of each of their parameters."""
        return tuple(self._lengths[name] for name in ("field", *self.field_parameters))

    @cached_property
    def variants(self) -> tuple[Field, ...]:
        """Each field with each combination of its parameters' values."""
        if not self.field_parameters:
            return self.fields
        combinations = list(itertools.product(*(self.values[name] for name in self.field_parameters)))
        changes: list[dict[str, Any]] = [
            dict(zip(self.field_parameters.values(), values, strict=True)) for values in combinations
        ]
        return tuple(field.replace(**change) for field in self.fields for change in changes)

    @cached_property
    def growth_rates(self) -> NDArray[np.float64]:
        """λ* of each of `variants`."""
        return np.array([field.growth_rate for field in self.variants])

    @cached_property
    def deltas(self) -> NDArray[np.float64]:
        """δ for each of `variants` and each Λ*."""
        bounds = self.values["bound"]
        deltas = self.growth_rates[:, None] - bounds
        for place, field in enumerate(self.variants):
            if additions_of(field).speed:
                deltas[place] = [field.delta_for(bound) for bound in bounds]
        return deltas

    def _places(self, cells: NDArray) -> dict[str, NDArray]:
        return dict(zip(self._lengths, np.unravel_index(cells, tuple(self._lengths.values())), strict=True))

    def variants_of(self, cells: NDArray) -> NDArray:
        """The place in `variants` of each cell's field."""
        places = self._places(cells)
        indices = tuple(places[name] for name in ("field", *self.field_parameters))
        return np.asarray(np.ravel_multi_index(indices, self.variant_shape))

    def gates_of(self, cells: NDArray) -> NDArray:
        """The place in `gates` of each cell's gate."""
        return self._places(cells)["inhibition"]

    def values_of(self, cells: NDArray) -> dict[str, NDArray]:
        """Each cell's own value of each argument, with δ even if Λ* was given."""
        places = self._places(cells)
        values = {name: array[places[name]] for name, array in self._arrays.items()}
        if "bound" in values:
            values["delta"] = self.deltas[self.variants_of(cells), places["bound"]]
        return values

    def names_of(self, cells: NDArray) -> list[str]:
        """Text that identifies each cell among those of its gate, whatever else is in the grid."""
        places = self._places(cells)
        columns = [
            [self.labels[name][place] for place in places[name].tolist()]
            for name in ("field", *sorted(self.values))
        ]
        return ["|".join(row) for row in zip(*columns, strict=True)]

    def independent_keys(self, cells: NDArray, seed: int) -> NDArray[np.uint32]:
        """A key for each cell that depends on the seed and on that cell's values alone."""
        names = self.names_of(cells)
        if "inhibition" in self.axes:
            names = [
                f"{name}|{self.gates[gate]}" for name, gate in zip(names, self.gates_of(cells), strict=True)
            ]
        return cell_keys(names, seed)


def cell_keys(names: Iterable[str], seed: int) -> NDArray[np.uint32]:
    """The keys of independent cells, from their names."""
    digests = (hashlib.sha256(f"{seed}|{name}".encode()).digest()[:8] for name in names)
    return np.frombuffer(b"".join(digests), ">u4").reshape(-1, 2).astype(np.uint32)


def is_axis(value: object) -> bool:
    """Whether this is a sequence of values, and not a single one."""
    is_single = isinstance(value, str | bytes | Mapping) or getattr(value, "shape", None) == ()
    return isinstance(value, Iterable) and not is_single


def listed(name: str, value: Any) -> list[object]:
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


def _value(name: str, value: object, field_parameter: str | None) -> float:
    if field_parameter in _WHOLE_PARAMETERS:
        return whole_number(name, value, at_least=0, at_most=2**32 - 1)
    result = number(name, value, at_least=_LEAST_VALUE.get(name, -math.inf))
    if abs(result) > _LARGEST_FLOAT32:
        raise InputError(
            f"{name} must be within ±{_LARGEST_FLOAT32:.1e}, got {result:g}. Give a smaller value."
        )
    return result
