"""A result as CSV: a row for each cell, member, search or iteration."""

import csv
import io
from typing import Any

import xarray as xr

from jaxfield.measures.quantities import CLOSED_TO_GATES, OF_SIGNALS, QUANTITIES
from jaxfield.problem.events import NETWORK_EVENTS, event_variables

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return "" if value != value else value


def to_csv(result: xr.Dataset) -> bytes:
    """UTF-8 with a byte-order mark, without which Excel misreads names that aren't ASCII."""
    content = result.attrs["content"]
    within_a_row = {
        "site",
        "slot",
        "state_slot",
        "history_slot",
        "trajectory",
        result.attrs.get("search", "site"),
    }
    within_a_row |= {"member"} if content == "sweep" else set()
    within_a_row |= set(OF_SIGNALS) if "signals_kept" in result.attrs else set()
    within_a_row |= {"time"} if content != "survival" else set()
    table = result.drop_dims(within_a_row, errors="ignore").drop_vars("field_definition", errors="ignore")
    if content == "run":
        table = table.drop_vars(
            [name for name, x in table.items() if str(name).startswith("p_") and not x.ndim]
        )
    fixed = [
        name
        for name in ("scheme", "inhibition", "duration")
        if name in result.attrs and name not in table.coords
    ]
    table = table.assign_coords({name: result.attrs[name] for name in fixed})
    axes = [*dict.fromkeys(dim for variable in table.data_vars.values() for dim in variable.dims)]
    names = [*axes, *(name for name in table.coords if name not in axes), *table.data_vars]
    # Scripts may rely on the places of the columns that format 1 had.
    of_networks = [variable for event in NETWORK_EVENTS for variable in event_variables(event)]
    later = {*QUANTITIES.keys() - {*OF_SIGNALS}, *of_networks} - {*CLOSED_TO_GATES, *axes}
    names.sort(key=lambda name: name in later)
    sizes = {dim: table.sizes[dim] for dim in axes}
    columns = [table[name].variable.set_dims(sizes).values.ravel() for name in names]
    text = io.StringIO()
    rows = csv.writer(text)
    rows.writerow(map(_as_text, names))
    rows.writerows(map(_as_text, row) for row in zip(*columns, strict=True))
    return text.getvalue().encode("utf-8-sig")
