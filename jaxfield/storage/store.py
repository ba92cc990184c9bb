"""Saving a sweep as it goes.

Files are only ever replaced whole, so processes can share a folder with no lock. Each opening of the folder
has a *lineage*, a checksum of all that decides its members' numbers. A process uses another's pieces only
once it has checked that lineage, and the description lists those that have passed.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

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
from jaxfield.storage.matching import (
    check_folder_matches,
    compare_with_folder,
    own_functions,
    shared_settings,
)
from jaxfield.storage.request import (
    Plain,
    digest,
    request_name,
    request_of,
    write_attachments,
)
from jaxfield.storage.result_files import write_result
from jaxfield.storage.writing import check_writable, with_retries

Item = TypeVar("Item")
# Saves come sooner at first, so that a sweep that is stopped early has something to show.
_FIRST_SAVE_SECONDS, _LATER_SAVE_SECONDS = 1.0, 12.0
# A piece waits in memory for its merge, so one with more bytes than this is left as it is.
_PIECES_PER_MERGE, _LARGEST_PIECE_TO_MERGE = 32, 4e6

# The parts of a description that gather what every call has known of the folder.
_LISTS = ("lineages", "axes_used", "environments", "batch_shapes")
_TABLES = ("fields", "gates", "functions")
# The parts that say which sweep was asked for.
_OF_THE_SWEEP = ("format_version", "request", "gate_keys", "result_checksum")


def describe_folder(
    problem: Problem, table: MemberTable, earlier: Plain | None, gate_keys: Sequence[str]
) -> Plain:
    """The description of a folder once this problem, which must match it, has joined any earlier ones.

    Its keys are:
        request, request_name, gate_keys: The latest call, a name for the members that it needs, and the key
            under which each of its gates is stored.
        lineage, lineages: That of this opening, and all those whose pieces belong here.
        revision: How often the folder has been opened, which tells the latest copy of the description.
        fields, gates, functions: Each field's outline by its name, and each function's record by its key.
        axes_used, environments, batch_shapes: Those of all the calls so far.
        result_checksum: That of result.nc, once the latest call has written it.
        sweep: While the latest call is a boundary's search, the last sweep before it, if there was one.
    """
    request, shapes = request_of(table), shapes_of(problem.grid)

    def record(part: str, key: str, function: Fingerprintable) -> Plain:
        stored = earlier[part].get(key, {}) if earlier else {}
        return record_function(stored, function, shapes, problem.config.dtype, problem.grid.values)

    gates = {}
    for key, gate in zip(gate_keys, problem.gates, strict=True):
        known = record("gates", key, gate)
        gates[key] = known | {
            "names": _union(known.get("names", []), [gate.name]),
            "built_in": known.get("built_in") or gate.built_in_name,
            "kind": gate.kind.value,
            "level": gate.level,
            "dt": problem.stepping.nominal_step(problem.grid.fields, gate.kind),
        }
    functions = {
        each.key: record("functions", each.key, each.function) for each in own_functions(problem, gate_keys)
    }
    lineage = digest([shared_settings(request), request["fields"], gates, functions])
    description = {
        "format_version": FORMAT_VERSION,
        "lineage": lineage,
        "lineages": [lineage],
        "revision": earlier["revision"] + 1 if earlier else 1,
        "request_name": request_name(table),
        "request": request,
        "axes_used": request["axes"],
        "fields": {field["name"]: field for field in request["fields"]},
        "gate_keys": list(gate_keys),
        "gates": gates,
        "functions": functions,
        "environments": [],
        "batch_shapes": [],
    }
    return _merge_descriptions(description, earlier) if earlier else description


def _merge_descriptions(ours: Plain, theirs: Plain) -> Plain:
    """Our description, with whatever else is known to another that agrees with it."""
    description = dict(ours)
    for key in _LISTS:
        description[key] = _union(theirs[key], ours[key])
    for key in _TABLES:
        description[key] = theirs[key] | ours[key]
    # A boundary's search shares a sweep's members, but the folder stays the sweep's.
    if ours["request"]["search_looks"] and "sweep" not in ours:
        if not theirs["request"]["search_looks"]:
            description["sweep"] = {key: theirs[key] for key in _OF_THE_SWEEP if key in theirs}
        elif "sweep" in theirs:
            description["sweep"] = theirs["sweep"]
    return description


def _union(first: Sequence[Item], second: Iterable[Item]) -> list[Item]:
    """The items of both in their order, with none repeated. They need not be hashable."""
    return [*first, *(each for each in second if each not in first)]


def with_folders_provenance(manifest: Manifest, description: Plain) -> Manifest:
    """The manifest with every device, version and shape of batch that has computed part of a folder."""
    shapes = map(BatchShape.from_text, description["batch_shapes"])
    return with_provenance(manifest, description["environments"], shapes)


class Store:
    """The folder of a running sweep. Making one checks the folder, and fills the table with what it holds.

    Finished members wait in memory for a few seconds, and are then written as one small piece. Every so many
    of those are merged into a large one, since Google Drive handles many files badly.
    """

    def __init__(self, folder: Folder, problem: Problem, table: MemberTable) -> None:
        self.path, self._problem, self._table = folder.path, problem, table
        gate_keys = check_folder_matches(problem, request_of(table), folder)
        self.description = describe_folder(problem, table, folder.description, gate_keys)
        self._foreign_lineages: set[str] = set()
        self._abandoned_lineage = folder.abandoned_lineage
        folder.fill(table, gate_keys, self._adopt)
        self._unsaved: list[Rectangle] = []
        # The small pieces by their names, and the names of those that the last merge replaced.
        self._unmerged: dict[str, list[Rectangle]] = {}
        self._merged: list[str] = []
        self._saved_at, self._wait = time.monotonic(), _FIRST_SAVE_SECONDS
        check_writable(self.path / PIECES)
        write_attachments(self.path, table)
        if folder.problems:
            warn(f"{folder.describe_problems()} Whatever was lost is computed again.", StorageWarning)
        self._mend(folder)
        # The pieces that the index should list, and those that it must stop listing.
        self._pieces = {name.removesuffix(SET_ASIDE) for name in folder.used}
        self._dropped = set(folder.expected) - self._pieces
        self._write_index()

    def _mend(self, folder: Folder) -> None:
        """Set aside what was read and found damaged, and take back what is sound after all."""
        moves = [(name, name + SET_ASIDE) for name in folder.damaged if name + SET_ASIDE not in folder.used]
        moves += [(name, name.removesuffix(SET_ASIDE)) for name in folder.used if name.endswith(SET_ASIDE)]
        pieces = self.path / PIECES
        for old, new in moves:
            with suppress(FileNotFoundError):
                with_retries(partial((pieces / old).replace, pieces / new))

    def _adopt(self, other: Plain) -> bool:
        """Whether the members that go with another description can stand beside ours. If so, merge it in."""
        if other["lineage"] in self._foreign_lineages:
            return False
        if other["lineage"] not in self.description["lineages"]:
            found = compare_with_folder(self._problem, self.description["request"], other)
            is_doubtful = found.unknown and not self._problem.execution.insist
            if found.differences or is_doubtful or found.gate_keys != self.description["gate_keys"]:
                self._foreign_lineages.add(other["lineage"])
                return False
        self.description = _merge_descriptions(self.description, other)
        return True

    def add(self, tile: Tile, computed: Computed, environment: dict[str, str]) -> None:
        """Take a finished tile, and save if it is time to."""
        for key, values in (("environments", [environment]), ("batch_shapes", map(str, computed.shapes))):
            self.description[key] = _union(self.description[key], values)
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
        size = sum(values.nbytes for part in self._unsaved for values in part.arrays.values())
        if size <= _LARGEST_PIECE_TO_MERGE:
            self._unmerged[name] = self._unsaved
        self._unsaved = []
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
        """Write the index, with whatever another process has added to it meanwhile."""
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
        self._unmerged = {}
        checksum = write_result(self.path, name, result)
        if name == RESULT:
            self.description["result_checksum"] = checksum
            self._write_index()
