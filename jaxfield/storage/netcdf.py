"""A result as one netCDF file."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from jaxfield.errors import InputError
from jaxfield.results.labels import FORMAT_VERSION
from jaxfield.storage.csv_table import to_csv
from jaxfield.storage.writing import check_writable, write_whole
from jaxfield.validation import as_path, short_repr, switch


def check_format(version: Any, path: Path) -> None:
    """Refuse what a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this jaxfield reads up to format {FORMAT_VERSION}. "
            "Upgrade jaxfield to open it."
        )


def to_netcdf(result: xr.Dataset) -> memoryview:
    """The file's bytes. They are made in memory because HDF5 locks files, and can crash on a full disk."""
    # While a Dask client is open, xarray would ask its scheduler for a lock on the buffer, and fail.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return result.drop_encoding().to_netcdf(engine="h5netcdf")


def read_netcdf(path: Path) -> xr.Dataset:
    """The whole result, with the file closed again."""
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
    if "format_version" not in result.attrs or "content" not in result.attrs:
        raise InputError(f"{path} was not saved by jaxfield. Open it with xarray.")
    check_format(result.attrs["format_version"], path)
    plain = {name: value.item() for name, value in result.attrs.items() if getattr(value, "shape", 0) == ()}
    result.attrs.update(plain)
    result.encoding["source"] = str(path.resolve())
    return result


def as_dataset(result: Any) -> Any:
    """A calibration as its Dataset, and anything else as it is."""
    return result.to_dataset() if hasattr(result, "verdict") and hasattr(result, "to_dataset") else result


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save any result as netCDF, or its table of outcomes if `path` ends in ".csv".

    A crash never leaves half a file. Without `overwrite`, a file is replaced only if `result` was
    loaded from it or holds the same data.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.save(grid, "grid.csv")
    """
    result = as_dataset(result)
    if not isinstance(result, xr.Dataset) or "content" not in result.attrs:
        raise InputError(f"result must be from jaxfield, got {short_repr(result)}. Give one with its attrs.")
    path = as_path("path", path)
    is_table = path.suffix.lower() == ".csv"
    content = to_csv(result) if is_table else to_netcdf(result)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name, such as {path / 'result.nc'}.")
    if not switch("overwrite", overwrite) and path.exists() and path.stat().st_size:
        replaceable = path.read_bytes() == content if is_table else _is_saved_in(result, path)
        if not replaceable:
            raise InputError(f"{path} holds something else. Choose another name, or give overwrite=True.")
    check_writable(path.parent)
    write_whole(path, content)


def _is_saved_in(result: xr.Dataset, path: Path) -> bool:
    try:
        return result.encoding.get("source") == str(path.resolve()) or read_netcdf(path).equals(result)
    except InputError:
        return False
