"""Loading a saved result, or a sweep's folder in any state."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import xarray as xr

from jaxfield.errors import (
    InputError,
    StorageWarning,
    warn,
)
from jaxfield.problem.design import Bisection, Particles
from jaxfield.rare_events.result import tail_dataset, warn_of_tail
from jaxfield.results.manifest import Manifest
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.folder import BOUNDARY, DIAGRAM_POINTS, INDEX, RESULT, UNFINISHED, Folder
from jaxfield.storage.netcdf import read_netcdf
from jaxfield.storage.older_formats import infer_stopping_rule_of_search, known_fault, may_be_a_search
from jaxfield.storage.request import Plain, table_for_request
from jaxfield.storage.result_files import file_checksum
from jaxfield.storage.store import with_folders_provenance
from jaxfield.storage.writing import check_mounted
from jaxfield.validation import as_path


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """A saved result, from its file or from a sweep's folder. It is in memory, and no file stays open.

    A folder gives the sweep that was last asked of it. An unfinished one loads with a warning. `finished`
    is then false for the cells that lack members, and their probabilities come from the members that
    they have, or are NaN if they have none. A folder that only `boundary` has used gives the values that
    were tried. The boundary itself is the file boundary.nc there.

    Returns:
        The Dataset, as it was saved.

    Example:
        jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2, out="runs/example")
        grid = jf.load("runs/example")
    """
    path = as_path("path", path)
    if not path.exists():
        check_mounted(path, "can't be read")
    if path.name == INDEX:
        path = path.parent
    result = _load_folder(Folder.read(path)) if path.is_dir() else read_netcdf(path)
    if fault := known_fault(Manifest.of(result)):
        warn(f"{path} is from a release {fault}. Run it again.", StorageWarning)
    return result


def _load_folder(folder: Folder) -> xr.Dataset:
    """Build the result of a folder's latest sweep from its pieces, or read it if they don't hold it all."""
    path, description = folder.path, folder.description
    if description is None:
        if (path / RESULT).exists():
            if (path / UNFINISHED).exists():
                warn(
                    f"The last diagram that was asked of {path} is unfinished, so this is the one before it. "
                    "Run it again to go on.",
                    StorageWarning,
                )
            return read_netcdf(path / RESULT)
        if (path / DIAGRAM_POINTS / INDEX).exists():
            raise InputError(f"The diagram in {path} is unfinished. Run it again to go on.")
        state = folder.describe_problems() if folder.problems else f"{path} holds no sweep."
        raise InputError(f"{state} Give the folder of a sweep that has saved some results.")
    if "sweep" in description and not may_be_a_search(description["sweep"], path / RESULT):
        # A boundary's search has used the folder since, but it is still the sweep's.
        description = description | description["sweep"]
        if _has_its_result(path, description):
            return read_netcdf(path / RESULT)
    table = table_for_request(path, description["request"])
    if isinstance(table.design, Particles):
        return _load_tail(folder, description, table)
    if lost := [name for name in table.manifest.events if name not in table.event_set.definitions]:
        if _has_its_result(path, description):
            return read_netcdf(path / RESULT)
        warn(
            f"A folder can't hold a function, so the events {', '.join(lost)} are left out. Give them to "
            "classify.",
            StorageWarning,
        )
    _fill_table(table, folder, description)
    if description["format_version"] == 1 and (rule := infer_stopping_rule_of_search(table, path / BOUNDARY)):
        table.manifest = replace(table.manifest, design=Bisection(table.design.members, rule))
    result = table.dataset(with_folders_provenance(table.manifest, description))
    _warn_of_gaps(folder, result)
    return result


def _load_tail(folder: Folder, description: Plain, table: MemberTable) -> xr.Dataset:
    """The result of `rare`. Its file is read if it is up to date, since only that has the trajectories."""
    if _has_its_result(folder.path, description):
        result = read_netcdf(folder.path / RESULT)
    else:
        _fill_table(table, folder, description)
        result = tail_dataset(table, with_folders_provenance(table.manifest, description))
    warn_of_tail(result)
    return result


def _fill_table(table: MemberTable, folder: Folder, description: Plain) -> None:
    """Without the user's functions nothing can be checked, so only lineages that have been are used."""
    folder.fill(table, description["gate_keys"], lambda other: other["lineage"] in description["lineages"])


def _has_its_result(path: Path, description: Plain) -> bool:
    """Whether the result's file is that of the latest request."""
    with suppress(OSError):
        return file_checksum((path / RESULT).read_bytes()) == description.get("result_checksum")
    return False


def _warn_of_gaps(folder: Folder, result: xr.Dataset) -> None:
    """Warn of damaged files, of cells that lack members, and of members that the result leaves out."""
    path = folder.path
    if folder.problems:
        warn(folder.describe_problems(), StorageWarning)
    design = Manifest.of(result).design
    if design.goes_in_rounds:
        warn(f"{path} gives only the last round of a diagram's points. Load {path.parent}.", StorageWarning)
        return
    if design.chooses_cells:
        where = (
            f"Its answer is {path / BOUNDARY}." if (path / BOUNDARY).exists() else "Run it again to go on."
        )
        warn(
            f"{path} holds a boundary's search, so only the values that it tried have members. {where}",
            StorageWarning,
        )
    elif unfinished := int((~result["finished"]).sum()):
        earlier = f" {RESULT} there holds its last finished state." if (path / RESULT).exists() else ""
        warn(
            f"The sweep in {path} is unfinished: {unfinished} of {result['finished'].size} cells lack "
            f"members. Run it again to go on.{earlier}",
            StorageWarning,
        )
    if folder.other_cells:
        warn(
            f"{path} holds {len(folder.other_cells):,} more cells than were last asked of it. To gather "
            "them, call sweep with all the values, which computes nothing twice.",
            StorageWarning,
        )
