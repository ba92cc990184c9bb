"""Reading a user's network. The content decides the format, and nothing is written or fetched."""

import io
import os
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import (
    InputError,
    InputWarning,
    warn,
)
from jaxfield.model.field import Field
from jaxfield.readers import archives, arrays
from jaxfield.readers.cells import is_counting
from jaxfield.readers.delimited import from_text
from jaxfield.readers.graphs import from_graphml, from_matrix_market
from jaxfield.readers.matrices import square_matrix
from jaxfield.readers.reading import Network, Reading
from jaxfield.readers.text import decoded
from jaxfield.readers.workbook import from_workbook
from jaxfield.validation import as_path, choice, suggestion

_NOT_READ = {b"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook", b"\x80": "a pickle"}
# Formats that are read whole, each with what shows it in its first bytes.
_MARKED: dict[bytes, Callable[[str, bytes, Reading], Network]] = {
    b"%%MatrixMarket": from_matrix_market,
    b"<graphml": from_graphml,
}
_OF_EDGES = (".edgelist", ".edges", ".ncol")
_FIRST_BYTES = 4096
_KEYWORDS_OF_A_NETWORK = ("normalize", "strength", "lengths", "speed", "labels", "pair", "name")


def read_matrix(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    layout: str | None = None,
    symmetric: bool | None = None,
    subject: int | None = None,
) -> NDArray[np.float64]:
    """The coupling matrix in a file, in which a row holds what a site receives.

    It reads .npy, .npz, MATLAB .mat, .xlsx, text, TVB's zip, GraphML and Matrix Market, also compressed.
    Titles, headers and labels are passed over. The limits are 4,096 sites and 500 MB unpacked.

    Args:
        path: The file.
        name: Picks a variable, a sheet, a zip's member, or the column of an edge list's weights.
        layout: Where that can't be told: "matrix", "labelled" (its first row and column are the sites'
            numbers), or "edges". "transposed" is a matrix in which a row holds what a site sends.
        symmetric: True makes each connection that is given one way, as in a triangle, run both ways.
        subject: Which matrix of a stack, counting from 0.

    Returns:
        A square array. Where the file could be read in two ways, a warning says which was taken.

    Example:
        np.savetxt("upper.csv", [[0, 9, 4], [0, 0, 5], [0, 0, 0]])
        jf.read_matrix("upper.csv", symmetric=True)
    """
    return read_network(path, Reading.checked(name, layout, symmetric, subject, is_strict=False)).matrix


def field_in_file(path: object, reading: Reading, keywords: Mapping[str, Any]) -> Field:
    """The field, with the file's labels, lengths and name unless `keywords` give others."""
    for keyword in keywords.keys() - set(_KEYWORDS_OF_A_NETWORK):
        raise InputError(f"Unknown argument {keyword!r}. {suggestion(keyword, _KEYWORDS_OF_A_NETWORK)}")
    network = read_network(path, reading)
    stem = "".join(filter(str.isprintable, archives.inner_name(as_path("path", path).name).stem)).strip()
    subject = None if reading.subject is None else f"subject {reading.subject}"
    own = {"labels": network.labels, "lengths": network.lengths}
    own["name"] = " ".join(filter(None, [stem, reading.name, subject])) or None
    return Field.from_matrix(network.matrix, **own | dict(keywords))


def read_network(path: object, reading: Reading) -> Network:
    """With a dense matrix that is checked."""
    path = as_path("path", path)
    try:
        with path.open("rb") as file:
            return _settled(str(path), _read(str(path), file, reading, depth=0), reading)
    except (InputError, Warning):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:
        # Each format's library has its own exceptions for damage.
        raise InputError(f"{path} is damaged or cut short ({error}). Save it again.") from error


def _read(place: str, file: IO[bytes], reading: Reading, depth: int) -> Network:
    start, suffix = file.read(_FIRST_BYTES), archives.inner_name(place).suffix.lower()
    file.seek(0)
    if depth > 1 and (archives.is_compressed(start) or start.startswith(b"PK\x03\x04")):
        raise InputError(f"{place} is an archive within others, which is not read. Unpack it.")
    if archives.is_compressed(start):
        return _read(
            place, io.BytesIO(archives.unpacked(place, archives.limited(place, file))), reading, depth + 1
        )
    if start.startswith(b"PK\x03\x04"):
        return _from_zip(place, file, reading, depth)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return Network(arrays.from_hdf5(place, file, reading))
    # MATLAB also saves text as .mat.
    is_version_4 = suffix == ".mat" and b"\0\0" in start[:4]
    if (start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI")) or is_version_4:
        return Network(arrays.from_matlab(place, file, reading))
    if start.startswith(b"\x93NUMPY"):
        reading.check_no_name(place)
        return Network(arrays.from_npy(place, file, reading))
    for mark, kind in _NOT_READ.items():
        if start.startswith(mark):
            raise InputError(f"{place} is {kind}, which is not read. Save it as .csv, .xlsx, .npy or .mat.")
    if reading.subject is not None:
        raise InputError(f"{place} is no stack, so subject={reading.subject} picks nothing. Leave it out.")
    content = archives.limited(place, file)
    for mark, read in _MARKED.items():
        if mark in start.replace(b"\0", b""):
            return read(place, content, reading)
    if suffix in _OF_EDGES and reading.layout is None:
        reading = replace(reading, layout="edges")
    return from_text(place, decoded(place, content), reading)


def _from_zip(place: str, file: IO[bytes], reading: Reading, depth: int) -> Network:
    """A workbook, NumPy's arrays, The Virtual Brain's connectivity, or any other files."""
    with zipfile.ZipFile(file) as archive:
        if any(name.endswith(".npy") for name in archive.namelist()):
            return Network(arrays.from_npz(place, file, archive, reading))
        members = archives.members_of(place, archive)
        if "xl/workbook.xml" in members:
            return from_workbook(place, file, reading)

        def read(member: str, reading: Reading) -> Network:
            content = io.BytesIO(archives.member_content(place, archive, member))
            return _read(f"{place}:{member}", content, replace(reading, name=None), depth + 1)

        chosen = _chosen_member(place, members, reading.name)
        network = read(chosen, reading)
        if archives.inner_name(chosen).stem.lower() != "weights":
            return network
        folder = chosen.rpartition("/")[0]
        beside = {
            archives.inner_name(each).stem.lower(): each
            for each in members
            if each.rpartition("/")[0] == folder
        }
        if lengths := beside.get("tract_lengths"):
            network = network._replace(lengths=read(lengths, Reading(layout="matrix")).matrix)
        if centres := beside.get("centres") or beside.get("centers"):
            text = decoded(place, archives.member_content(place, archive, centres))
            network = network._replace(labels=_regions(text))
        return network


def _chosen_member(place: str, members: list[str], name: str | None) -> str:
    stems = [archives.inner_name(member).stem for member in members]
    if name is not None:
        known = {stem: member for stem, member in zip(stems, members, strict=True) if stems.count(stem) == 1}
        known |= {member: member for member in members}
        return known[choice(f"name in {place}", name, known)]
    likely = [
        member for stem, member in zip(stems, members, strict=True) if stem.lower() == "weights"
    ] or members
    if len(likely) != 1:
        raise InputError(
            f"{place} holds {', '.join(likely[:12]) or 'no file'}. Pick one with name=, or with FILE:NAME "
            "on the command line."
        )
    return likely[0]


def _regions(centres: str) -> list[str]:
    """Each line has a name, and then three coordinates."""
    lines = (line.strip() for line in centres.splitlines() if line.strip() and not line.startswith("#"))
    return [re.sub(r"(\s+[-+.\deE]+){3}(\s+None)?$", "", line) for line in lines]


def _settled(place: str, network: Network, reading: Reading) -> Network:
    """The network with what its format leaves open decided: numbers as labels, and the direction."""
    matrix, labels = square_matrix(f"The matrix in {place}", network.matrix), network.labels
    lengths = None if network.lengths is None else square_matrix(f"The lengths in {place}", network.lengths)
    if reading.layout == "edges" and not network.is_settled:
        raise InputError(
            f"{place} holds an array, and layout='edges' is for text and workbooks. Leave it out."
        )
    if not labels and len(matrix) > 1 and _has_numbers_as_labels(place, matrix, reading):
        matrix, labels = matrix[1:, 1:].copy(), [f"{number:.15g}" for number in matrix[0, 1:]]
    is_a_triangle = (
        not (np.triu(matrix, 1).any() and np.tril(matrix, -1).any()) and (matrix != matrix.T).any()
    )
    if reading.symmetric:
        matrix, lengths = (None if each is None else _mirrored(place, each) for each in (matrix, lengths))  # type: ignore[assignment]
    elif reading.symmetric is None and is_a_triangle and not network.is_settled:
        reading.doubt(
            f"{place} holds one triangle, which is how MRtrix saves a symmetric matrix",
            "It is read as it is, as a feed-forward network",
            "Give symmetric=True to mirror it, or symmetric=False (--symmetric, --directed).",
        )
    if reading.layout == "transposed":
        matrix, lengths = matrix.T.copy(), None if lengths is None else lengths.T
    return Network(matrix, labels, lengths)


def _has_numbers_as_labels(place: str, matrix: NDArray, reading: Reading) -> bool:
    """MATLAB's [0 ids; ids W]. A symmetric matrix of counts can look just the same."""
    if reading.layout is not None:
        return reading.layout == "labelled"
    ids, rest = matrix[0, 1:], matrix[1:, 1:]
    are_ids = matrix[0, 0] == 0 and len(set(ids)) == len(ids) > 2 and ids.min() >= 0 and not (ids % 1).any()
    remedy = "Give layout='labelled' or layout='matrix' (--layout)."
    cause = f"The first row and column of {place} look like labels"
    if are_ids and (ids == matrix[1:, 0]).all() and (ids.min() > 0 or is_counting(ids)):
        if (rest != rest.T).any():
            warn(
                f"{cause}, and are read as the sites' numbers, since the rest isn't symmetric. {remedy}",
                InputWarning,
            )
            return True
        reading.doubt(cause, "They are read as weights", remedy)
    elif len(matrix) > 3 and (is_counting(matrix[0]) or is_counting(matrix[:, 0])):
        warn(
            f"The first row or column of {place} counts upwards like labels, but is read as weights. "
            f"{remedy}",
            InputWarning,
        )
    return False


def _mirrored(place: str, matrix: NDArray) -> NDArray:
    if (differs := (matrix != 0) & (matrix.T != 0) & ~np.isclose(matrix, matrix.T)).any():
        row, column = np.argwhere(differs)[0] + 1
        raise InputError(
            f"symmetric=True can't hold in {place}: sites {row} and {column} (counting from 1) have "
            "different values in the two directions. Leave it out."
        )
    return np.where(matrix == 0, matrix.T, matrix)
