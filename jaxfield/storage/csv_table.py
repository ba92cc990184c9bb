"""A result as CSV: a row for each cell, member, search or iteration, as its kind declares."""

import csv
import io
from collections.abc import Hashable

import xarray as xr

from jaxfield.measures.quantities import CLOSED_TO_GATES, OF_SIGNALS, QUANTITIES
from jaxfield.problem.events import NETWORK_EVENTS, event_variables
from jaxfield.results.kinds import declared_kind
from jaxfield.results.manifest import Manifest

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Settings that get a column of their own, before the variables and after them.
_LEADING_SETTINGS = ("scheme", "inhibition", "duration")
_TRAILING_SETTINGS = ("entropy_cutoff", "ceiling")


def to_csv(result: xr.Dataset) -> bytes:
    """Return a result's table, in UTF-8 with a byte-order mark, without which Excel misreads names.

    Scripts rely on the positions of the columns, so a new column must go after all the others.
    """
    table = declared_kind(result).table(result)
    table = table.assign_coords(_setting_columns(result, table, _LEADING_SETTINGS))
    axes = [*dict.fromkeys(dim for variable in table.data_vars.values() for dim in variable.dims)]
    names = _column_order(table, axes)
    trailing = _setting_columns(result, table, _TRAILING_SETTINGS)
    table = table.assign_coords(trailing)
    names.extend(trailing)

    sizes = {dim: table.sizes[dim] for dim in axes}
    columns = [table[name].variable.set_dims(sizes).values.ravel() for name in names]
    text = io.StringIO()
    rows = csv.writer(text)
    rows.writerow(map(_escape_entry, names))
    rows.writerows(map(_escape_entry, row) for row in zip(*columns, strict=True))
    return text.getvalue().encode("utf-8-sig")


def _setting_columns(result: xr.Dataset, table: xr.Dataset, names: tuple[str, ...]) -> dict[str, object]:
    """Return those of these settings that the result has, and that aren't yet in its table."""
    stored = Manifest.of(result).to_attrs()
    return {name: stored[name] for name in names if name in stored and name not in table}


def _column_order(table: xr.Dataset, axes: list[Hashable]) -> list[Hashable]:
    """List the axes, the fixed values and the variables, with those that format 1 lacked at the end."""
    names = [*axes, *(name for name in table.coords if name not in axes), *table.data_vars]
    of_networks = [variable for event in NETWORK_EVENTS for variable in event_variables(event)]
    added_later = {*QUANTITIES.keys() - {*OF_SIGNALS}, *of_networks} - {*CLOSED_TO_GATES, *axes}
    return sorted(names, key=lambda name: name in added_later)


def _escape_entry(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula, and leave NaN empty."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return "" if value != value else value
