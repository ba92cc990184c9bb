"""Reading a sweep's folder, whatever state a crash or a lost connection left it in."""

import hashlib
import io
import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxfield.engine.tasks import Arrays
from jaxfield.errors import InputError
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.netcdf import check_format
from jaxfield.storage.older_formats import ONLY_GATE, migrate_description
from jaxfield.storage.request import Plain, digest, request_name
from jaxfield.storage.writing import with_retries, write_whole

INDEX, PIECES, RESULT, TABLE, BOUNDARY = "sweep.json", "pieces", "result.nc", "table.csv", "boundary.nc"

SET_ASIDE = ".unused"
PIECE_NAME = re.compile(r"[0-9a-f]{32}\.npz")


class DamagedError(Exception):
    """A stored file is not as it was written. The message says how, in a word or two."""


@dataclass(frozen=True)
class Rectangle:
    """The numbers of consecutive members of some cells. `gate` is a key of the description's gates."""

    gate: str
    cells: list[str]
    first_member: int
    arrays: Arrays

    @property
    def members(self) -> int:
        return next(iter(self.arrays.values())).shape[1]

    def array(self, name: str) -> np.ndarray:
        """NaN for a number that these members don't have."""
        return self.arrays.get(name, np.full_like(next(iter(self.arrays.values())), np.nan))


@dataclass(frozen=True)
class Piece:
    """Rectangles, with the folder's description at the time and the pieces that this one replaces."""

    description: Plain
    rectangles: list[Rectangle]
    replaces: list[str]


def _name(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:32] + ".npz"


def _runs(rectangles: list[Rectangle]) -> list[list[Rectangle]]:
    """The rectangles in groups that go on from each other, and so can be stored as one."""
    runs: list[list[Rectangle]] = []
    end = None
    for part in sorted(rectangles, key=lambda part: (part.gate, part.cells, part.first_member)):
        if (part.gate, part.cells, part.first_member) != end:
            runs.append([])
        runs[-1].append(part)
        end = part.gate, part.cells, part.first_member + part.members
    return runs


def write_piece(folder: Path, piece: Piece) -> str:
    """Write the piece and return its file name."""
    runs = _runs(piece.rectangles)
    index = [
        [run[0].cells, run[0].first_member, sum(part.members for part in run), run[0].gate] for run in runs
    ]
    header = {"description": piece.description, "rectangles": index, "replaces": piece.replaces}
    names = list(dict.fromkeys(name for part in piece.rectangles for name in part.arrays))
    arrays: dict[str, Any] = {
        name: np.concatenate([np.hstack([part.array(name) for part in run]).ravel() for run in runs])
        for name in names
    }
    content = io.BytesIO()
    np.savez_compressed(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    name = _name(content.getbuffer())
    write_whole(folder / name, content.getbuffer())
    return name


def parse_piece(content: bytes, path: Path) -> Piece:
    """The piece that was read from this path, if its bytes are those that were written."""
    if _name(content) != path.name.removesuffix(SET_ASIDE):
        raise DamagedError("cut short or altered" if content else "empty")
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        header = json.loads(stored["header"].tobytes())
        check_format(header["description"]["format_version"], path)
        flat = {name: stored[name] for name in stored.files if name != "header"}
    rectangles, end = [], 0
    for cells, first_member, count, *gate in header["rectangles"]:
        start, end = end, end + len(cells) * count
        arrays = {name: values[start:end].reshape(len(cells), count) for name, values in flat.items()}
        rectangles.append(Rectangle(gate[0] if gate else ONLY_GATE, cells, first_member, arrays))
    return Piece(migrate_description(header["description"]), rectangles, header["replaces"])


def _read_unless_missing(action: Callable[[], list[str] | bytes]) -> list[str] | bytes | None:
    """What was read, or None if it isn't there. Other failures may pass, and are tried again."""

    def attempt() -> list[str] | bytes | None:
        with suppress(FileNotFoundError):
            return action()
        return None

    return with_retries(attempt)


def list_pieces(folder: Path) -> set[str]:
    """The files that are named like pieces, set aside or not. Google Drive may leave any out."""
    # pathlib's own listings swallow errors.
    names = _read_unless_missing(partial(os.listdir, folder / PIECES)) or []
    return {name for name in map(str, names) if PIECE_NAME.fullmatch(name.removesuffix(SET_ASIDE))}


def write_index(folder: Path, description: Plain, pieces: list[str]) -> None:
    """Write the folder's description, with the pieces that it should hold and a checksum."""
    index = description | {"pieces": pieces}
    write_whole(folder / INDEX, json.dumps(index | {"checksum": digest(index)}, indent=1).encode())


def read_index(folder: Path) -> tuple[Plain, list[str]]:
    """The description and the pieces that `write_index` was given."""
    if not isinstance(content := _read_unless_missing((folder / INDEX).read_bytes), bytes):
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
        """With the index lost, the description comes from the latest piece, since each holds a copy."""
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

    def _sound_pieces(self) -> Iterator[tuple[str, Piece]]:
        """Those that are listed, and those that the index names, which a bad listing can't hide."""
        try:
            listed = list_pieces(self.path)
        except OSError:
            if not self.expected:
                raise
            listed = set()
        replaced: set[str] = set()
        for name in sorted(listed | set(self.expected)):
            if piece := self._read(name, _read_unless_missing):
                replaced |= {name.removesuffix(SET_ASIDE), *piece.replaces}
                yield name, piece
        missing = sorted(set(self.expected) - replaced - self.damaged)
        # One wait is enough to tell a lost file from a moment's failure.
        with suppress(FileNotFoundError):
            for name in missing:
                if piece := self._read(name, with_retries):
                    replaced.add(name)
                    yield name, piece
        self.problems |= {name: "missing" for name in missing if name not in replaced | self.damaged}

    def _read(self, name: str, reader: Callable) -> Piece | None:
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
        """Put every stored member that the request wants into `tally`, from the pieces that belong."""
        grid, cells = table.grid, np.arange(table.grid.size)
        names = zip(
            (gate_keys[gate] for gate in grid.gates_of(cells).tolist()), grid.names_of(cells), strict=True
        )
        name_of_this_request = request_name(table)
        numbers = {name: cell for cell, name in enumerate(names)}
        for name, piece in self._sound_pieces():
            if not belongs(piece.description):
                self.problems |= {} if name.endswith(SET_ASIDE) else {name: "from another sweep"}
                continue
            self.used.add(name)
            inherited = piece.description["request_name"] != name_of_this_request
            for part in piece.rectangles:
                held = [(part.gate, cell) for cell in part.cells]
                # The values that a boundary's search tried were never asked for as a sweep.
                if not piece.description["request"]["search_looks"]:
                    self.other_cells.update(each for each in held if each not in numbers)
                places = np.array([numbers.get(each, -1) for each in held])
                table.add(places, part.first_member, part.arrays, inherited=inherited)

    def report(self) -> str:
        """The problems, in one sentence."""
        listed = [f"{name} is {state}" for name, state in self.problems.items()]
        more = f", and {len(listed) - 3} more files can't be used" if len(listed) > 3 else ""
        return f"In {self.path}, {', '.join(listed[:3])}{more}."
