"""A result as one netCDF file.

netCDF can't hold every name and value that a Dataset can. Such attributes are moved into one attribute of
JSON, such variables are saved under plain names, and reading the file undoes both.
"""

import json
import os
import re
import sys
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxfield.errors import InputError
from jaxfield.problem.rules import FORMAT_VERSION
from jaxfield.results.manifest import annotations_of, kind_of
from jaxfield.storage.csv_table import to_csv
from jaxfield.storage.writing import check_writable, link_target, write_whole
from jaxfield.validation import as_path, short_repr, switch

Attributes = dict[str, Any]
_ATTRIBUTES_AS_JSON, _TRUE_NAMES = "jaxfield_attributes", "jaxfield_names"
# HDF5, netCDF and xarray give these a meaning of their own, as they do names that start with an underscore.
_RESERVED_ATTRIBUTES = ("CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST", "coordinates")
_PLAIN_NAME = re.compile(r"[^\W_][\w.+@-]*")


def check_format(version: int, path: Path) -> None:
    """Refuse a file or a folder whose format is newer than this release's."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this jaxfield reads up to format {FORMAT_VERSION}. "
            "Upgrade jaxfield to open it."
        )


def to_netcdf(result: xr.Dataset) -> memoryview:
    """The file's bytes. They are made in memory because HDF5 locks files, and can crash on a full disk."""
    stored = result.drop_encoding().copy()
    _convert_attributes(stored, _encode_attributes)
    awkward = [name for name in dict.fromkeys([*stored.variables, *stored.dims]) if not _is_plain_name(name)]
    if awkward:
        true_names = {f"jaxfield_name_{index}": name for index, name in enumerate(awkward)}
        stored = stored.rename({name: plain for plain, name in true_names.items()})
        annotations_of(stored)[_TRUE_NAMES] = json.dumps(true_names)
    # While a Dask client is open, xarray would ask its scheduler for a lock on the buffer, and fail.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return stored.to_netcdf(engine="h5netcdf")


def _convert_attributes(result: xr.Dataset, convert: Callable[[Attributes], Attributes]) -> None:
    """Convert the attributes of a Dataset and of each of its variables, in place."""
    for attributes in (annotations_of(result), *map(annotations_of, result.variables.values())):
        converted = convert(attributes)
        attributes.clear()
        attributes.update(converted)


def _is_plain_name(name: Hashable) -> bool:
    return isinstance(name, str) and bool(_PLAIN_NAME.fullmatch(name))


def _fits_netcdf(value: object) -> bool:
    """Whether netCDF gives this value of an attribute back as it was."""
    if isinstance(value, str):
        return not re.search("[\0\ud800-\udfff]", value)
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "iuf"
    if isinstance(value, int) and not isinstance(value, bool):
        return -(2**63) <= value < 2**63
    return isinstance(value, float | np.integer | np.float32)


def _encode_attributes(attributes: Attributes) -> Attributes:
    """The attributes that netCDF can hold, and one more that holds the others as JSON."""
    stored: Attributes = {}
    others: Attributes = {}
    for name, value in attributes.items():
        is_free = _is_plain_name(name) and name not in (*_RESERVED_ATTRIBUTES, _ATTRIBUTES_AS_JSON)
        if (is_free or name == "_FillValue") and _fits_netcdf(value):
            stored[name] = value
            continue
        try:
            others |= _as_json_value({name: value})
        except TypeError:
            raise InputError(
                f"The attribute {name!r} can't be saved, because it holds {short_repr(value)}. Give text, "
                "numbers, True, False or None, or lists and dicts of those, under a name that is text."
            ) from None
    if others:
        stored[_ATTRIBUTES_AS_JSON] = json.dumps(others)
    return stored


def _as_json_value(value: object) -> Any:
    """`value` in JSON's own types, with arrays and tuples as lists. Anything else raises TypeError."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUO":
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json_value(each) for each in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _as_json_value(each) for key, each in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    raise TypeError(type(value))


def _decode_attributes(stored: Attributes) -> Attributes:
    """Undo `_encode_attributes`, and turn NumPy's single numbers into Python's."""
    attributes = {name: x.item() if isinstance(x, np.generic) else x for name, x in stored.items()}
    others = json.loads(attributes.pop(_ATTRIBUTES_AS_JSON, "{}"))
    return attributes | others


def read_netcdf(path: Path) -> xr.Dataset:
    """Read a whole result into memory, and close the file."""
    try:
        with path.open("rb") as file:
            result = xr.load_dataset(file, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:
        # HDF5 reports damage with many kinds of exception.
        raise InputError(
            f"{path} is not a netCDF-4 file, or is damaged. Give a saved result or a sweep's folder."
        ) from error
    attributes = annotations_of(result)
    if "format_version" not in attributes or kind_of(result) is None:
        raise InputError(f"{path} was not saved by jaxfield. Open it with xarray.")
    check_format(attributes["format_version"], path)
    if true_names := json.loads(attributes.pop(_TRUE_NAMES, "{}")):
        result = result.rename(true_names)
    _convert_attributes(result, _decode_attributes)
    result.encoding["source"] = str(path.resolve())
    return result


def as_dataset(result: Any) -> Any:
    """A calibration as its Dataset, and anything else as it is."""
    return result.to_dataset() if hasattr(result, "verdict") and hasattr(result, "to_dataset") else result


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save any result as netCDF, or its table of outcomes if `path` ends in ".csv".

    A crash never leaves half a file. Without `overwrite`, a file is replaced only if `result` was
    loaded from it or holds the same data. If `path` is a symbolic link, its target is written.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.save(grid, "grid.csv")
    """
    result = as_dataset(result)
    if kind_of(result) is None:
        raise InputError(f"result must be from jaxfield, got {short_repr(result)}. Give one with its attrs.")
    path = as_path("path", path)
    is_table = path.suffix.lower() == ".csv"
    content = to_csv(result) if is_table else to_netcdf(result)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name, such as {path / 'result.nc'}.")
    if not switch("overwrite", overwrite) and path.is_file() and path.stat().st_size:
        replaceable = path.read_bytes() == content if is_table else _is_saved_in(result, path)
        if not replaceable:
            raise InputError(f"{path} holds something else. Choose another name, or give overwrite=True.")
    check_writable(link_target(path).parent)
    write_whole(path, content)


def _is_saved_in(result: xr.Dataset, path: Path) -> bool:
    """Whether the file is the one that this result was loaded from, or holds the same data."""
    try:
        return result.encoding.get("source") == str(path.resolve()) or read_netcdf(path).equals(result)
    except InputError:
        return False
