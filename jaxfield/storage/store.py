"""Saving a sweep as it goes. Files are only ever replaced whole, so no lock is needed."""

import time
from collections.abc import Sequence
from contextlib import suppress

import xarray as xr

from jaxfield.engine.tasks import BatchShape, Computed, Tile
from jaxfield.errors import (
    InputError,
    StorageWarning,
    warn,
)
from jaxfield.problem.functions import Fingerprintable
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.rules import FORMAT_VERSION
from jaxfield.results.labels import with_provenance
from jaxfield.results.manifest import Manifest
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.folder import (
    PIECES,
    RESULT,
    SET_ASIDE,
    DamagedError,
    Folder,
    Piece,
    Rectangle,
    read_index,
    write_index,
    write_piece,
)
from jaxfield.storage.identity import record_function
from jaxfield.storage.matching import check_folder_matches, compare_with_folder, own_functions
from jaxfield.storage.request import (
    Plain,
    digest,
    request_name,
    request_of,
    write_attachments,
)
from jaxfield.storage.result_files import write_result
from jaxfield.storage.writing import check_writable, with_retries

# Saves come sooner at first, so that a sweep that is stopped early has something to show.
_FIRST_SAVE_SECONDS, _LATER_SAVE_SECONDS = 1.0, 12.0
_PIECES_PER_MERGE = 32

_LISTS = ("lineages", "axes_used", "environments", "batch_shapes")
_TABLES = ("fields", "gates", "functions")


def describe_folder(
    problem: Problem, table: MemberTable, earlier: Plain | None, gate_keys: Sequence[str]
) -> Plain:
    """The description of a folder once this request, which `compare_with_folder` allows, has joined any earlier ones."""
    plain, shapes = request_of(table), shapes_of(problem.grid)

    def record(part: str, key: str, function: Fingerprintable) -> Plain:
        stored = earlier[part].get(key, {}) if earlier else {}
        return record_function(stored, function, shapes, problem.config.dtype, problem.grid.values)

    gates = {}
    for key, gate in zip(gate_keys, problem.gates, strict=True):
        known = record("gates", key, gate)
        gates[key] = known | {
            "names": _union(known.get("names", []), [gate.name]),
            "built_in": known.get("built_in") or gate.built_in_name,
            "level": gate.level,
            "dt": problem.stepping.nominal_step(gate.kind),
            "explicit": gate.needs_explicit_step,
        }
    functions = {
        each.key: record("functions", each.key, each.function) for each in own_functions(problem, gate_keys)
    }
    # Processes that differ in none of these may use each other's pieces without a check.
    lineage = digest([plain["settings"], plain["fields"], list(problem.grid.values), gates, functions])
    description = {
        "format_version": FORMAT_VERSION,
        "lineage": lineage,
        "lineages": [lineage],
        "revision": earlier["revision"] + 1 if earlier else 1,
        "request_name": request_name(table),
        "request": plain,
        "axes_used": plain["axes"],
        "fields": {field["name"]: field for field in plain["fields"]},
        "gate_keys": list(gate_keys),
        "gates": gates,
        "functions": functions,
        "environments": [],
        "batch_shapes": [],
    }
    return merge_descriptions(description, earlier) if earlier else description


def sweep_of(description: Plain) -> Plain | None:
    """The part of a description that says which sweep was last asked for, if a search isn't all there is."""
    if description["request"]["search_looks"]:
        return description.get("sweep")
    return {
        key: description[key]
        for key in ("format_version", "request", "gate_keys", "result_checksum")
        if key in description
    }


def merge_descriptions(ours: Plain, theirs: Plain) -> Plain:
    """Our description, with what else another that agrees with it knows of the folder."""
    lists = {key: _union(theirs[key], ours[key]) for key in _LISTS}
    description = ours | lists | {key: theirs[key] | ours[key] for key in _TABLES}
    # A boundary's search shares a sweep's members, but the folder stays the sweep's.
    if ours["request"]["search_looks"] and "sweep" not in ours and (sweep := sweep_of(theirs)):
        description["sweep"] = sweep
    return description


def _union(first: list, second: list) -> list:
    return [*first, *(each for each in second if each not in first)]


def with_folders_provenance(manifest: Manifest, description: Plain) -> Manifest:
    """The manifest with every device, version and shape of batch that has computed part of a folder."""
    shapes = map(BatchShape.from_text, description["batch_shapes"])
    return with_provenance(manifest, description["environments"], shapes)


class Store:
    """The folder of a running sweep. Opening it checks it, and fills `tally` with what it holds."""

    def __init__(self, folder: Folder, problem: Problem, table: MemberTable) -> None:
        self.path, self._problem, self._table = folder.path, problem, table
        gate_keys = check_folder_matches(problem, request_of(table), folder)
        self.description = describe_folder(problem, table, folder.description, gate_keys)
        self._foreign_lineages: set[str] = set()
        self._abandoned_lineage = folder.abandoned_lineage
        folder.fill(table, gate_keys, self._adopt)
        self._unsaved: list[Rectangle] = []
        self._unmerged: dict[str, list[Rectangle]] = {}
        self._merged: list[str] = []
        self._saved_at, self._wait = time.monotonic(), _FIRST_SAVE_SECONDS
        check_writable(self.path / PIECES)
        write_attachments(self.path, table)
        if folder.problems:
            warn(f"{folder.report()} Whatever was lost is computed again.", StorageWarning)
        self._mend(folder)
        self._pieces = {name.removesuffix(SET_ASIDE) for name in folder.used}
        self._dropped = set(folder.expected) - self._pieces
        self._write_index()

    def _mend(self, folder: Folder) -> None:
        """Set aside what was read and found damaged, and take back what is sound after all."""
        moves = [(name, name + SET_ASIDE) for name in folder.damaged if name + SET_ASIDE not in folder.used]
        moves += [(name, name.removesuffix(SET_ASIDE)) for name in folder.used if name.endswith(SET_ASIDE)]
        for old, new in moves:
            with suppress(FileNotFoundError):
                with_retries(
                    lambda old=old, new=new: (self.path / PIECES / old).replace(self.path / PIECES / new)
                )  # type: ignore[misc]

    def _adopt(self, other: Plain) -> bool:
        """Take in what another process knows of the folder, if its members can stand beside ours."""
        if other["lineage"] in self._foreign_lineages:
            return False
        if other["lineage"] not in self.description["lineages"]:
            found = compare_with_folder(self._problem, self.description["request"], other)
            is_doubtful = found.unknown and not self._problem.execution.insist
            if found.differences or is_doubtful or found.gate_keys != self.description["gate_keys"]:
                self._foreign_lineages.add(other["lineage"])
                return False
        self.description = merge_descriptions(self.description, other)
        return True

    def add(self, tile: Tile, computed: Computed, environment: dict[str, str]) -> None:
        """Take a finished tile, and save if it is time to."""
        for key, values in (("environments", [environment]), ("batch_shapes", map(str, computed.shapes))):
            self.description[key] += [each for each in values if each not in self.description[key]]
        grid = self._table.grid
        gate = self.description["gate_keys"][grid.gates_of(tile.cells)[0]]
        self._unsaved.append(Rectangle(gate, grid.names_of(tile.cells), tile.members.start, computed.arrays))
        if time.monotonic() - self._saved_at >= self._wait:
            self.save()

    def save(self) -> None:
        """Write what has been finished since the last save."""
        if not self._unsaved:
            return
        name = self._write_piece(self._unsaved, [])
        self._unmerged[name], self._unsaved = self._unsaved, []
        if len(self._unmerged) >= _PIECES_PER_MERGE:
            self._merge()
        self._write_index()
        self._saved_at, self._wait = time.monotonic(), min(2 * self._wait, _LATER_SAVE_SECONDS)

    def _merge(self) -> None:
        """Join the small pieces. They are deleted a merge later, when Drive has had time to upload."""
        self._write_piece([part for parts in self._unmerged.values() for part in parts], list(self._unmerged))
        self._dropped.update(self._merged)
        for name in self._merged:
            with suppress(OSError):
                (self.path / PIECES / name).unlink()
        self._merged, self._unmerged = list(self._unmerged), {}

    def _write_piece(self, rectangles: list[Rectangle], replaces: list[str]) -> str:
        name = write_piece(self.path / PIECES, Piece(self.description, rectangles, replaces))
        self._pieces.add(name)
        self._dropped.discard(name)
        return name

    def _write_index(self) -> None:
        with suppress(DamagedError):
            other, its_pieces = read_index(self.path)
            is_abandoned = other["lineage"] == self._abandoned_lineage and not its_pieces
            if not is_abandoned and not self._adopt(other):
                raise InputError(f"A sweep with other settings has started in {self.path}. Give another out.")
            self._pieces.update(its_pieces)
        self._pieces -= self._dropped
        write_index(self.path, self.description, sorted(self._pieces))

    def finish(self, result: xr.Dataset, name: str = RESULT) -> None:
        """Save the last members, and then the result as `name`. An earlier result is never lost."""
        self.save()
        checksum = write_result(self.path, name, result)
        if name == RESULT:
            self.description["result_checksum"] = checksum
            self._write_index()
