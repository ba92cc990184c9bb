"""The files of a sweep's folder, and reading them in any state that a crash may have left.

A *piece* is a file of finished members, named after its own checksum, so that damage always shows. The
*index* lists the pieces and holds the folder's description. Each piece has a copy of that description, so
the index can be lost too.
"""

import hashlib
import io
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxfield.engine.tasks import Arrays
from jaxfield.errors import InputError
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.netcdf import check_format
from jaxfield.storage.older_formats import migrate_description, rectangle_layout
from jaxfield.storage.request import Plain, digest, request_name
from jaxfield.storage.writing import with_retries, write_whole

Content = TypeVar("Content")
INDEX, PIECES, RESULT, TABLE, BOUNDARY = "sweep.json", "pieces", "result.nc", "table.csv", "boundary.nc"
# While TABLE is locked, a new table is saved under this name, with its checksum in the braces.
TABLE_WHILE_LOCKED = "table-new-{}.csv"
# A diagram's folder has its members in the folder of a sweep within it, which has this name.
DIAGRAM_POINTS = "points"
# This file lies beside a diagram's result while a later call is under way, or if that call was stopped.
UNFINISHED = "unfinished.txt"
# The suffix of a piece that was found damaged. It is kept, since a drive may have misread it.
SET_ASIDE = ".unused"
_PIECE_NAME = re.compile(r"[0-9a-f]{32}\.npz")


class DamagedError(Exception):
    """A stored file is not as it was written. The message says how, in a word or two."""


@dataclass(frozen=True)
class Rectangle:
    """The numbers of consecutive members of some cells, all under one gate.

    Attributes:
        gate: The gate's key in the folder's description.
        cells: The cells' names, which are made of their fields' names and their values.
        arrays: Each of a member's numbers, with the axes (cell, member).
    """

    gate: str
    cells: list[str]
    first_member: int
    arrays: Arrays

    @property
    def members(self) -> int:
        """How many members each cell has here."""
        return next(iter(self.arrays.values())).shape[1]

    def array(self, name: str) -> np.ndarray:
        """The array of this name, or NaN if these members don't have that number."""
        return self.arrays.get(name, np.full_like(next(iter(self.arrays.values())), np.nan))


@dataclass(frozen=True)
class Piece:
    """Rectangles, with the folder's description at the time and the pieces that this one replaces."""

    description: Plain
    rectangles: list[Rectangle]
    replaces: list[str]


def _piece_name(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:32] + ".npz"


def _group_adjacent(rectangles: list[Rectangle]) -> list[list[Rectangle]]:
    """Group the rectangles that have the same cells and follow on in their members, to store each as one."""
    groups: list[list[Rectangle]] = []
    end = None
    for part in sorted(rectangles, key=lambda part: (part.gate, part.cells, part.first_member)):
        if (part.gate, part.cells, part.first_member) != end:
            groups.append([])
        groups[-1].append(part)
        end = part.gate, part.cells, part.first_member + part.members
    return groups


def write_piece(folder: Path, piece: Piece) -> str:
    """Write the piece as a header of JSON and one flat array for each number, and return its file's name."""
    groups, layout = _group_adjacent(piece.rectangles), []
    for group in groups:
        first = group[0]
        layout.append([first.cells, first.first_member, sum(part.members for part in group), first.gate])
    header = {"description": piece.description, "rectangles": layout, "replaces": piece.replaces}
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for name in dict.fromkeys(name for part in piece.rectangles for name in part.arrays):
        joined = [np.hstack([part.array(name) for part in group]) for group in groups]
        arrays[name] = np.concatenate([each.ravel() for each in joined])
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    file_name = _piece_name(content.getbuffer())
    write_whole(folder / file_name, content.getbuffer())
    return file_name


def parse_piece(content: bytes, path: Path) -> Piece:
    """Parse the bytes that were read from `path`. Raises `DamagedError` unless they match its name."""
    if _piece_name(content) != path.name.removesuffix(SET_ASIDE):
        raise DamagedError("cut short or altered" if content else "empty")
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        header = json.loads(stored["header"].tobytes())
        check_format(header["description"]["format_version"], path)
        flat = {name: stored[name] for name in stored.files if name != "header"}
    rectangles, end = [], 0
    for cells, first_member, count, gate in rectangle_layout(header):
        start, end = end, end + len(cells) * count
        arrays = {name: values[start:end].reshape(len(cells), count) for name, values in flat.items()}
        rectangles.append(Rectangle(gate, cells, first_member, arrays))
    return Piece(migrate_description(header["description"]), rectangles, header["replaces"])


def _read_unless_missing(action: Callable[[], Content]) -> Content | None:
    """What was read, or None if it isn't there. Other failures may pass, and are tried again."""

    def attempt() -> Content | None:
        with suppress(FileNotFoundError):
            return action()
        return None

    return with_retries(attempt)


def list_pieces(folder: Path) -> set[str]:
    """The files that are named like pieces, set aside or not. Google Drive may leave any out."""
    # pathlib's own listings swallow errors.
    names = _read_unless_missing(partial(os.listdir, folder / PIECES)) or []
    return {name for name in names if _PIECE_NAME.fullmatch(name.removesuffix(SET_ASIDE))}


def write_index(folder: Path, description: Plain, pieces: list[str]) -> None:
    """Write the folder's description, with the pieces that it should hold and a checksum."""
    index = description | {"pieces": pieces}
    write_whole(folder / INDEX, json.dumps(index | {"checksum": digest(index)}, indent=1).encode())


def read_index(folder: Path) -> tuple[Plain, list[str]]:
    """The description and the pieces that `write_index` was given. Raises `DamagedError` if they are lost."""
    if (content := _read_unless_missing((folder / INDEX).read_bytes)) is None:
        raise DamagedError("missing")
    try:
        index = json.loads(content)
        version = int(index["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedError("unreadable") from error
    check_format(version, folder)
    if index.pop("checksum", None) != digest(index):
        raise DamagedError("altered")
    pieces = index.pop("pieces")
    return migrate_description(index), pieces


@dataclass
class Folder:
    """A folder as it was found. Reading changes nothing in it.

    Attributes:
        description: None if the folder holds no sweep. `store.describe_folder` lists its keys.
        expected: The pieces that the index names.
        problems: What is wrong with each file, in a word or two.
        damaged: The pieces that were read and are not as they were written.
        used: The files of the pieces that belong here.
        other_cells: The cells with stored members that the request leaves out.
        abandoned_lineage: That of an index which was passed over, because its sweep saved no members.
    """

    path: Path
    description: Plain | None = None
    expected: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    damaged: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)
    other_cells: set[tuple[str, str]] = field(default_factory=set)
    abandoned_lineage: str | None = None

    @classmethod
    def read(cls, path: Path) -> "Folder":
        """Read the description from the index, or else from the latest piece. `path` need not exist."""
        folder = cls(path)
        try:
            folder.description, folder.expected = read_index(path)
        except DamagedError as error:
            descriptions = (piece.description for _, piece in folder._sound_pieces())
            folder.description = max(descriptions, key=lambda each: each["revision"], default=None)
            if folder.description or (path / INDEX).exists():
                folder.problems[INDEX] = str(error)
        except OSError as error:
            raise InputError(f"Can't read {path / INDEX}: {error.strerror}. Check the path.") from error
        return folder

    @property
    def is_without_members(self) -> bool:
        """Whether there is no sign that a member was ever saved here."""
        return not (self.expected or (self.path / RESULT).exists() or list_pieces(self.path))

    @cached_property
    def gates_with_members(self) -> set[str]:
        """The keys of the gates under which some member is stored. Every piece is read to find them."""
        return {part.gate for _, piece in self._sound_pieces() for part in piece.rectangles}

    def _sound_pieces(self) -> Iterator[tuple[str, Piece]]:
        """Yield each undamaged piece with its file's name, and note the problems of the others.

        Those that the index names are tried too, so that a bad listing can't hide them.
        """
        try:
            listed = list_pieces(self.path)
        except OSError:
            if not self.expected:
                raise
            listed = set()
        replaced: set[str] = set()
        for name in sorted(listed | set(self.expected)):
            if piece := self._read_piece(name, _read_unless_missing):
                replaced |= {name.removesuffix(SET_ASIDE), *piece.replaces}
                yield name, piece
        missing = sorted(set(self.expected) - replaced - self.damaged)
        # One wait is enough to tell a lost file from a moment's failure.
        with suppress(FileNotFoundError):
            for name in missing:
                if piece := self._read_piece(name, with_retries):
                    replaced.add(name)
                    yield name, piece
        self.problems |= {name: "missing" for name in missing if name not in replaced | self.damaged}

    def _read_piece(self, name: str, reader: Callable[[Callable[[], bytes]], bytes | None]) -> Piece | None:
        """The piece, or None if it is missing or damaged. `reader` decides how a failure is retried."""
        path = self.path / PIECES / name
        # Another process may just have merged it into a larger piece.
        if (content := reader(path.read_bytes)) is None:
            return None
        try:
            return parse_piece(content, path)
        except DamagedError as error:
            if not name.endswith(SET_ASIDE):
                self.problems[name] = str(error)
                self.damaged.add(name)
            return None

    def fill(self, table: MemberTable, gate_keys: list[str], belongs: Callable[[Plain], bool]) -> None:
        """Put every stored member that the table has room for into it.

        Args:
            gate_keys: For each of the table's gates, the key under which its members are stored.
            belongs: Whether a piece with this description may be used.
        """
        grid, cells = table.grid, np.arange(table.grid.size)
        keys = [gate_keys[gate] for gate in grid.gates_of(cells).tolist()]
        cell_indices = {
            name: index for index, name in enumerate(zip(keys, grid.names_of(cells), strict=True))
        }
        name_of_this_request = request_name(table)
        for name, piece in self._sound_pieces():
            if not belongs(piece.description):
                if not name.endswith(SET_ASIDE):
                    self.problems[name] = "from another sweep"
                continue
            self.used.add(name)
            inherited = piece.description["request_name"] != name_of_this_request
            for part in piece.rectangles:
                held = [(part.gate, cell) for cell in part.cells]
                # The values that a boundary's search tried were never asked for as a sweep.
                if not piece.description["request"]["search_looks"]:
                    self.other_cells.update(each for each in held if each not in cell_indices)
                indices = np.array([cell_indices.get(each, -1) for each in held])
                table.add(indices, part.first_member, part.arrays, inherited=inherited)

    def describe_problems(self) -> str:
        """The problems, in one sentence."""
        listed = [f"{name} is {state}" for name, state in self.problems.items()]
        more = f", and {len(listed) - 3} more files can't be used" if len(listed) > 3 else ""
        return f"In {self.path}, {', '.join(listed[:3])}{more}."
