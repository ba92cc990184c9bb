"""A piece: some finished blocks in one file, named after its own checksum."""

import hashlib
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxfield.engine.tasks import Arrays
from jaxfield.storage.netcdf import check_format
from jaxfield.storage.older_formats import ONLY_GATE, migrated
from jaxfield.storage.request import Plain
from jaxfield.storage.writing import write_whole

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


def piece_from(content: bytes, path: Path) -> Piece:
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
    return Piece(migrated(header["description"]), rectangles, header["replaces"])
