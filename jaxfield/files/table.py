"""A result as CSV: a row for each cell, member, search or iteration."""

import csv
import io
from typing import Any

import xarray as xr

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    return "" if value != value else value


def to_csv(result: xr.Dataset) -> bytes:
    """UTF-8 with a byte-order mark, without which Excel misreads names that aren't ASCII."""
    within_a_row = {"time", "site", "slot", "trajectory", result.attrs.get("search", "time")}
    within_a_row |= {"member"} if result.attrs["content"] == "sweep" else set()
    table = result.drop_dims(within_a_row, errors="ignore").drop_vars("field_definition", errors="ignore")
    table = table.assign_coords({name: result.attrs[name] for name in ("scheme", "inhibition", "duration")})
    axes = [*dict.fromkeys(dim for variable in table.data_vars.values() for dim in variable.dims)]
    names = [*axes, *(name for name in table.coords if name not in axes), *table.data_vars]
    sizes = {dim: table.sizes[dim] for dim in axes}
    columns = [table[name].variable.set_dims(sizes).values.ravel() for name in names]
    text = io.StringIO()
    rows = csv.writer(text)
    rows.writerow(map(_as_text, names))
    rows.writerows(map(_as_text, row) for row in zip(*columns, strict=True))
    return text.getvalue().encode("utf-8-sig")
