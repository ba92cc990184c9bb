"""Writing a folder's finished result, table and all, without ever losing an earlier one."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from jaxfield.errors import InputError, StorageWarning, warn
from jaxfield.problem.grid import POINT
from jaxfield.results.kinds import KINDS, Kind
from jaxfield.results.manifest import Manifest, annotations_of, kind_of
from jaxfield.storage.csv_table import to_csv
from jaxfield.storage.folder import RESULT, TABLE, TABLE_WHILE_LOCKED, UNFINISHED
from jaxfield.storage.netcdf import read_netcdf, to_netcdf
from jaxfield.storage.writing import check_writable, write_whole

# These change when a result only grows. Any other attribute is part of the question that was asked.
_GROWING_ATTRIBUTES = (
    "members",
    "scouting_members",
    "member_runs",
    "inhibition",
    "built_in_inhibition",
    "kinds_of_inhibition",
    "batch_shapes",
    "device",
    "jax_version",
    "jaxfield_version",
)


def file_checksum(content: bytes | memoryview) -> str:
    """Sixteen hexadecimal digits that stand for a file's bytes."""
    return hashlib.sha256(content).hexdigest()[:16]


def write_result(folder: Path, name: str, result: xr.Dataset) -> str:
    """Write a result as `name`, which is RESULT or BOUNDARY, and return the checksum of its file.

    RESULT gets its table too. Unless the new result holds all of the one that it replaces, that one is kept
    as result-XXXXXXXX.nc or boundary-XXXXXXXX.nc, with its table and figures under the same suffix.
    """
    table = to_csv(result) if name == RESULT else None
    # The earlier result has left the memory again before the new one is encoded.
    _keep_what_would_be_lost(folder, name, result, table)
    content = to_netcdf(result)
    write_whole(folder / name, content)
    if table is not None:
        _write_table(folder / TABLE, table)
    return file_checksum(content)


def _keep_what_would_be_lost(folder: Path, name: str, result: xr.Dataset, table: bytes | None) -> None:
    """Copy the earlier result unless `result` holds all of it, and any table that the user has worked in."""
    is_held, earlier_table = False, None
    with suppress(InputError):
        earlier = read_netcdf(folder / name)
        is_held = _holds_all_of(result, earlier)
        earlier_table = to_csv(earlier) if table and is_held else None
        del earlier
    if not is_held and (earlier_bytes := _read_if_there(folder / name)):
        suffix = file_checksum(earlier_bytes)[:8]
        del earlier_bytes
        figures = {kind.figure_file for kind in KINDS.values() if name in kind.folder_files}
        figures -= {Kind.figure_file}
        _keep_copy(folder / name, suffix)
        if table:
            with suppress(PermissionError):
                _keep_copy(folder / TABLE, suffix)
        for each in figures:
            _move_figure(folder / each, suffix)
    elif table:
        # A table that is locked against reading can't be replaced either.
        with suppress(PermissionError):
            if (found := _read_if_there(folder / TABLE)) not in (table, earlier_table):
                _keep_copy(folder / TABLE, file_checksum(found)[:8])


def _move_figure(path: Path, suffix: str) -> None:
    """Move an earlier result's figure to a name with this suffix, so that it can't pass for the new one's."""
    try:
        _keep_copy(path, suffix)
        if not path.is_symlink():
            path.unlink(missing_ok=True)
    except PermissionError:
        warn(
            f"{path} can't be moved, perhaps because a viewer has it open. It shows the earlier result.",
            StorageWarning,
        )


def _write_table(path: Path, table: bytes) -> None:
    """Write the table, under another name if its own is locked, as it is while Excel has it open."""
    try:
        if _read_if_there(path) != table:
            write_whole(path, table)
    except PermissionError:
        other = path.with_name(TABLE_WHILE_LOCKED.format(file_checksum(table)[:8]))
        write_whole(other, table)
        warn(
            f"{path} can't be replaced, perhaps because a spreadsheet has it open, so it may be out of date. "
            f"The new table is {other.name}. The result itself is saved.",
            StorageWarning,
        )


@contextmanager
def replacing_result(folder: Path) -> Iterator[None]:
    """Mark a diagram's result as that of an earlier call, until the block that replaces it has finished."""
    marker = folder / UNFINISHED
    is_marked_here = (folder / RESULT).exists() and not marker.exists()
    if is_marked_here:
        check_writable(folder)
        write_whole(marker, f"A later call than that of {RESULT} is unfinished. Run it again.\n".encode())
    try:
        yield
    except InputError:
        # A call that is refused can't be finished.
        if is_marked_here:
            marker.unlink(missing_ok=True)
        raise
    marker.unlink(missing_ok=True)


def _read_if_there(path: Path) -> bytes:
    """The file's bytes, or none if there is no such file."""
    with suppress(FileNotFoundError):
        return path.read_bytes()
    return b""


def _keep_copy(path: Path, suffix: str) -> None:
    """Copy a file, if there is one, to a name with this suffix. Another file of that name is spared."""
    if not (content := _read_if_there(path)):
        return
    copy = path.with_stem(f"{path.stem}-{suffix}")
    if _read_if_there(copy) not in (b"", content):
        copy = path.with_stem(f"{path.stem}-{suffix}-{file_checksum(content)[:8]}")
    write_whole(copy, content)


def _holds_all_of(result: xr.Dataset, earlier: xr.Dataset) -> bool:
    """Whether `result` answers the same question as `earlier`, with the same or more cells and members."""
    if result.identical(earlier):
        return True
    if kind_of(result) == kind_of(earlier) == "diagram":
        return _refines_diagram(result, earlier)
    if set(result.dims) != set(earlier.dims) or not set(earlier.variables) <= set(result.variables):
        return False
    if not _question_of(result).identical(_question_of(earlier)):
        return False
    try:
        return all(_holds_variable(result, earlier, str(name)) for name in earlier.variables)
    except (KeyError, ValueError):
        return False


def _refines_diagram(result: xr.Dataset, earlier: xr.Dataset) -> bool:
    """Whether a diagram maps the same events over the same axes as `earlier`, with as many members or more.

    The two need not have the same points. The folder keeps the members of both, so the earlier call can make
    its diagram again without simulating.
    """
    axes = result["effective_members"].dims
    maps = {name for name in earlier.data_vars if not {"line_probe", "region_probe"} & {*earlier[name].dims}}
    if not (
        _question_of(result).identical(_question_of(earlier))
        and Manifest.of(result).design.members >= Manifest.of(earlier).design.members
        and maps <= result.data_vars.keys()
        and all(name in earlier.dims and result[name].equals(earlier[name]) for name in axes)
    ):
        return False
    # An event that is a function is known only by its flags, and may have been changed.
    flags = [name for name in maps if str(name).startswith("simulated_is_")]
    places: Any = [f"simulated_{name}" for name in axes]
    new, old = xr.align(
        *(each[[*flags, "simulated_members"]].set_index({POINT: places}) for each in (result, earlier))
    )
    is_absent = (new.get("member", 0) >= new["simulated_members"]) | (
        old.get("member", 0) >= old["simulated_members"]
    )
    return all(((new[name] == old[name]) | is_absent).all() for name in flags)


def _question_of(result: xr.Dataset) -> xr.Dataset:
    """An empty Dataset with the attributes that say what was asked, so that xarray can compare them."""
    attributes = annotations_of(result)
    return xr.Dataset(attrs={name: attributes[name] for name in attributes.keys() - {*_GROWING_ATTRIBUTES}})


def _holds_variable(result: xr.Dataset, earlier: xr.Dataset, name: str) -> bool:
    """Whether a variable is unchanged in the earlier cells, apart from what more members would change."""

    def in_earlier_cells(name: str) -> xr.Variable:
        # Selecting copies the values, so it is done for one variable at a time.
        indexes = {dim: index for dim, index in earlier.indexes.items() if dim in result[name].dims}
        return result[name].sel(indexes).variable

    old, new = earlier.variables[name], in_earlier_cells(name)
    is_same = (old == new) | (old.isnull() & new.isnull())
    if "member" in earlier.dims and name in earlier.data_vars and "site" not in old.dims:
        if "member" in old.dims:
            is_same = is_same | earlier.variables["final_median_amplitude"].isnull()
        else:
            # A cell's estimate moves as it gains members, and can be had again from the first of them.
            is_same = is_same | (in_earlier_cells("members") > earlier.variables["members"])
    return bool(is_same.all())
