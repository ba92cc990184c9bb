"""What a map or a curve shows: a probability, a measure's mean or a difference, with its interval."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from jaxfield.errors import InputError
from jaxfield.model.field import additions_of
from jaxfield.plots.style import axis_label, check_content
from jaxfield.problem.config import summaries
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.labels import event_definitions, fields_of
from jaxfield.results.probabilities import stopping_rule_of
from jaxfield.stats.intervals import mean_interval
from jaxfield.validation import choice

_ENDS = {"value": "", "low": "_low", "high": "_high"}


@dataclass(frozen=True)
class Estimates:
    """`table` has value, low, high, lacks_members and still_growing for each cell."""

    table: xr.Dataset
    label: str
    is_probability: bool
    is_difference: bool

    @classmethod
    def of(cls, result: xr.Dataset, variable: str | Sequence[str]) -> "Estimates":
        """Several variables get a dimension of their own, "variable"."""
        check_content(result, "sweep", "comparison")
        if isinstance(variable, str) or not isinstance(variable, Sequence):
            return cls._of_one(result, choice("variable", variable, _variables(result)))
        if not variable:
            raise InputError("variable is an empty list. Give at least one name.")
        parts = [cls.of(result, name) for name in variable]
        labels = xr.DataArray([part.label for part in parts], dims="variable", name="variable")
        table = xr.concat([part.table for part in parts], labels, coords="minimal", compat="override")
        is_probability = all(part.is_probability for part in parts)
        label = "difference" if parts[0].is_difference else "probability" if is_probability else "estimate"
        return cls(table, label if len(parts) > 1 else parts[0].label, is_probability, parts[0].is_difference)

    @classmethod
    def _of_one(cls, result: xr.Dataset, name: str) -> "Estimates":
        is_difference, is_mean = result.attrs["content"] == "comparison", "member" in result[name].dims
        warn_of_site_order(result, name)
        if is_mean:
            table, label = _means(result, name), f"mean {name}"
        else:
            table = xr.Dataset({key: result[name + end] for key, end in _ENDS.items()})
            label = axis_label(result[name]) if name.startswith("p_") else f"difference in mean {name}"
        nowhere = xr.zeros_like(table["value"], bool)
        is_about_bounds = "bounded" in f"{name} {event_definitions(result).get(name[2:])}"
        table["lacks_members"] = ~result["finished"] if "finished" in result else nowhere
        table["still_growing"] = result.get("still_growing", nowhere) & is_about_bounds
        return cls(table.assign_attrs(result.attrs), label, not is_difference and not is_mean, is_difference)

    def at(self, **places: object) -> "Estimates":
        """Those at these values."""
        return replace(self, table=self.table.sel(places))

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of a colour scale."""
        if self.is_probability:
            return 0.0, 1.0
        values = self.table["value"].values
        values = values[np.isfinite(values)]
        if self.is_difference:
            reach = float(np.abs(values).max(initial=0)) or 1.0
            return -reach, reach
        return (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)

    @property
    def growth_rate(self) -> float | None:
        """λ*, if all the cells have the same, and it is also the δ that stops their growth."""
        rates = set()
        with suppress(InputError):
            rates = {
                None if additions_of(field).speed else field.growth_rate for field in fields_of(self.table)
            }
        return rates.pop() if len(rates) == 1 else None


def _variables(result: xr.Dataset) -> list[str]:
    with_intervals = [str(name) for name in result.data_vars if f"{name}_low" in result]
    means = [each.name for each in summaries(result.attrs) if each.name in result and "member" in result.dims]
    return [*with_intervals, *means]


def _means(sweep: xr.Dataset, name: str) -> xr.Dataset:
    """A member that is NaN makes its cell's mean NaN, so that none is left out unseen."""
    values = sweep[name].transpose(..., "member")
    present = sweep["final_median_amplitude"].transpose(*values.dims).notnull().values
    columns = mean_interval(values.values, present, stopping_rule_of(sweep).alpha(present.sum(-1)))
    cells = values.isel(member=0, drop=True)
    return xr.Dataset({key: cells.copy(data=column) for key, column in zip(_ENDS, columns, strict=True)})
