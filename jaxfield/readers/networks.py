"""Reading a user's network: the table of formats, archives, and what is done for every format alike.

The content decides the format, and nothing is written or fetched. To add a format, write a function from a
`Source` and `ReadOptions` to a `Network`, and give it a row in `FORMATS`.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.readers import arrays, graphs, reading, tables
from jaxfield.readers.columns import labels_in_centres
from jaxfield.readers.matrices import square_matrix
from jaxfield.readers.reading import ZIP_MARK, Network, ReadOptions, Source, base_name
from jaxfield.readers.text import decode_text, is_counting
from jaxfield.validation import as_path, choice

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MOST_DEPTH = 2


def read_matrix(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    layout: str | None = None,
    symmetric: bool | None = None,
    subject: int | None = None,
) -> NDArray[np.float64]:
    """The coupling matrix in a file, in which a row holds what a site receives.

    It reads .npy, .npz, MATLAB .mat, .xlsx, text, TVB's zip, Matrix Market, GraphML, GML and Pajek, also
    compressed. Titles, headers and labels are passed over. The limits are 4,096 sites and 500 MB unpacked.

    Args:
        path: The file.
        name: Picks a variable, a sheet, a zip's member, a Pajek relation, or the column or attribute that
            holds the edges' weights.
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
    return read_network(path, ReadOptions.from_arguments(name, layout, symmetric, subject)).matrix


def read_network(path: object, options: ReadOptions) -> Network:
    """The network in a file, with dense and finite matrices, and named after the file."""
    path = as_path("path", path)
    try:
        with path.open("rb") as file:
            network = _apply_options(str(path), _read_source(Source(str(path), file), options), options)
    except (InputError, Warning):
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:
        # Each format's library has its own exceptions for damage.
        raise InputError(f"{path} is damaged or cut short ({error}). Save it again.") from error
    stem = "".join(filter(str.isprintable, base_name(path.name).stem)).strip()
    subject = None if options.subject is None else f"subject {options.subject}"
    return network._replace(name=" ".join(filter(None, [stem, options.part, subject])) or None)


def _read_source(source: Source, options: ReadOptions) -> Network:
    """Read a file as the first of `FORMATS` that it matches."""
    found = next(each for each in FORMATS if each.matches(source))
    if found.read is None:
        raise InputError(
            f"{source.name} is {found.name}, which is not read. Save it as .csv, .xlsx, .mat or GraphML."
        )
    if not found.has_parts:
        options.refuse_part(source.name)
    if not found.has_stacks:
        options.refuse_subject(source.name)
    return found.read(source, options)


def _decompress(source: Source) -> bytes:
    """The content of a file, without one layer of gzip, bzip2 or xz if it has any."""
    for mark, open_compressed in _DECOMPRESSORS.items():
        if source.start.startswith(mark):
            with open_compressed(source.file) as file:
                return Source(source.name, file).read()
    return source.read()


def _check_depth(source: Source) -> None:
    """Refuse archives within archives, which could unpack without end."""
    if source.depth >= _MOST_DEPTH:
        raise InputError(f"{source.name} is an archive within others, which is not read. Unpack it.")


def _read_compressed(source: Source, options: ReadOptions) -> Network:
    """Read a file of any format that was compressed with gzip, bzip2 or xz."""
    _check_depth(source)
    return _read_source(Source(source.name, io.BytesIO(_decompress(source)), source.depth + 1), options)


def _zip_members(source: Source) -> list[str]:
    """The files in a zip, but for hidden ones and those that macOS adds. One that is too large is refused."""
    with zipfile.ZipFile(source.file) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    if sum(member.file_size for member in members) > reading.MOST_BYTES:
        raise InputError(
            f"{source.name} unpacks to more than the limit of {reading.MOST_BYTES / 1e6:,.0f} MB. Give only "
            "the network's files."
        )
    names = (member.filename for member in members)
    return [name for name in names if "__MACOSX" not in name and not base_name(name).name.startswith(".")]


def _read_zip(source: Source, options: ReadOptions) -> Network:
    """Read one member of a zip.

    The Virtual Brain (TVB) keeps `tract_lengths` and `centres` beside its `weights`. They give the lengths
    and the labels.
    """
    _check_depth(source)
    members = _zip_members(source)

    def unpack(member: str) -> Source:
        name = f"{source.name}:{member}"
        with zipfile.ZipFile(source.file) as archive, archive.open(member) as file:
            return Source(name, io.BytesIO(_decompress(Source(name, file))), source.depth + 1)

    chosen = _choose_member(source.name, members, options)
    network = _read_source(unpack(chosen), replace(options, part=None))
    if base_name(chosen).stem.lower() != "weights":
        return network
    folder = chosen.rpartition("/")[0]
    beside = {base_name(each).stem.lower(): each for each in members if each.rpartition("/")[0] == folder}
    if lengths := beside.get("tract_lengths"):
        network = network._replace(lengths=_read_source(unpack(lengths), ReadOptions(layout="matrix")).matrix)
    if centres := beside.get("centres") or beside.get("centers"):
        network = network._replace(labels=labels_in_centres(decode_text(source.name, unpack(centres).read())))
    return network


def _choose_member(file_name: str, members: list[str], options: ReadOptions) -> str:
    """The member of a zip that was asked for, or else the one called "weights", or else the only one."""
    stems = [base_name(member).stem for member in members]
    if options.part is not None:
        known = {stem: member for stem, member in zip(stems, members, strict=True) if stems.count(stem) == 1}
        known |= {member: member for member in members}
        return known[choice(f"{options.part_keyword} in {file_name}", options.part, known)]
    likely = [member for member in members if base_name(member).stem.lower() == "weights"] or members
    if len(likely) != 1:
        raise InputError(f"{file_name} holds {', '.join(likely[:12]) or 'no file'}. {options.how_to_pick}")
    return likely[0]


def _is_npz(source: Source) -> bool:
    return any(name.endswith(".npy") for name in source.zip_names)


def _is_workbook(source: Source) -> bool:
    return bool(source.zip_names) and "xl/workbook.xml" in _zip_members(source)


def _is_hdf5(source: Source) -> bool:
    """MATLAB 7.3 puts a header of 512 bytes before the HDF5 file."""
    return b"\x89HDF" in (source.start[:4], source.start[512:516])


def _is_matlab(source: Source) -> bool:
    """Whether this is a binary .mat file before version 7.3. MATLAB also saves text as .mat."""
    is_version_4 = source.suffix == ".mat" and b"\0\0" in source.start[:4]
    return is_version_4 or (source.start.startswith(b"MATLAB") and source.start[126:128] in (b"IM", b"MI"))


def _starts_with(*marks: bytes) -> Callable[[Source], bool]:
    """A test of whether a file starts with one of these bytes."""
    return lambda source: source.start.startswith(marks)


def _has_text(pattern: bytes) -> Callable[[Source], bool]:
    """A test of whether a regular expression is found near the start of a text file."""
    return lambda source: bool(re.search(pattern, source.ascii_start.replace(b"\r", b"\n")))


class Format(NamedTuple):
    """A kind of file.

    Attributes:
        matches: Tells from a file's first bytes, or from its name, whether it is of this kind.
        read: None for a kind that is recognised only so that its refusal can name the cause.
        has_parts: Whether it may hold several things, of which the user can pick one by name.
        has_stacks: Whether it may hold a matrix for each of several subjects.
    """

    name: str
    matches: Callable[[Source], bool]
    read: Callable[[Source, ReadOptions], Network] | None = None
    has_parts: bool = True
    has_stacks: bool = False


# The first that matches is used.
FORMATS = (
    Format("compressed", _starts_with(*_DECOMPRESSORS), _read_compressed, has_stacks=True),
    Format("npz", _is_npz, arrays.read_npz, has_stacks=True),
    Format("xlsx", _is_workbook, tables.read_workbook),
    Format("zip", _starts_with(ZIP_MARK), _read_zip, has_stacks=True),
    Format("HDF5", _is_hdf5, arrays.read_hdf5, has_stacks=True),
    Format("MATLAB", _is_matlab, arrays.read_matlab, has_stacks=True),
    Format("npy", _starts_with(b"\x93NUMPY"), arrays.read_npy, has_parts=False, has_stacks=True),
    Format("Matrix Market", _has_text(rb"%%MatrixMarket"), arrays.read_matrix_market, has_parts=False),
    Format("GraphML", _has_text(rb"<graphml"), graphs.read_graphml),
    Format("GML", _has_text(rb"(?m)^(Creator .*)?[ \t]*graph\s*\[\s*[A-Za-z#]"), graphs.read_gml),
    Format("Pajek", _has_text(rb"(?im)^[ \t]*\*(vertices|network|arcs|edges)\b"), graphs.read_pajek),
    Format("an .xls or encrypted workbook", _starts_with(b"\xd0\xcf\x11\xe0")),
    Format("a pickle", _starts_with(b"\x80")),
    Format("GEXF", _has_text(rb"<gexf")),
    Format("a web page", _has_text(rb"(?i)^\s*<(!doctype html|html)")),
    Format("JSON", _has_text(rb'^\s*(\[\s*)?\{\s*"')),
    Format("text", lambda source: True, tables.read_delimited),
)


def _apply_options(file_name: str, network: Network, options: ReadOptions) -> Network:
    """Check a network as its format gave it, and decide what formats leave open: labels and direction."""
    name = f"The matrix in {file_name}"
    matrix = square_matrix(name, network.matrix, ignores_diagonal=options.ignores_diagonal)
    labels, lengths = network.labels, None
    if network.lengths is not None:
        lengths = square_matrix(f"The lengths in {file_name}", network.lengths)
    if options.layout == "edges" and not network.is_from_edges:
        raise InputError(
            f"{file_name} holds an array, and layout='edges' is for text and workbooks. Leave it out."
        )
    if not labels and len(matrix) > 1 and _has_numbers_as_labels(file_name, matrix, options):
        matrix, labels = matrix[1:, 1:].copy(), [f"{number:.15g}" for number in matrix[0, 1:]]
    is_a_triangle = np.triu(matrix, 1).any() != np.tril(matrix, -1).any()
    if options.symmetric:
        matrix, lengths = _mirror(file_name, matrix), None if lengths is None else _mirror(file_name, lengths)
    elif options.symmetric is None and is_a_triangle and not network.is_from_edges:
        options.report_ambiguity(
            f"{file_name} holds one triangle, which is how MRtrix saves a symmetric matrix",
            "It is read as it is, as a feed-forward network",
            "Give symmetric=True to mirror it, or symmetric=False (--symmetric, --directed).",
        )
    if options.layout == "transposed":
        matrix, lengths = matrix.T.copy(), None if lengths is None else lengths.T
    return Network(matrix, labels, lengths, network.is_from_edges)


def _has_numbers_as_labels(file_name: str, matrix: NDArray, options: ReadOptions) -> bool:
    """Whether the first row and column number the sites, as in MATLAB's [0 ids; ids W].

    A symmetric matrix of counts can look just the same.
    """
    if options.layout is not None:
        return options.layout == "labelled"
    ids, rest = matrix[0, 1:], matrix[1:, 1:]
    are_ids = matrix[0, 0] == 0 and len(set(ids)) == len(ids) > 2 and ids.min() >= 0 and not (ids % 1).any()
    remedy = "Give layout='labelled' or layout='matrix' (--layout)."
    cause = f"The first row and column of {file_name} look like labels"
    if are_ids and (ids == matrix[1:, 0]).all() and (ids.min() > 0 or is_counting(ids)):
        if (rest != rest.T).any():
            warn(
                f"{cause}, and are read as the sites' numbers, since the rest isn't symmetric. {remedy}",
                InputWarning,
            )
            return True
        options.report_ambiguity(cause, "They are read as weights", remedy)
    elif len(matrix) > 3 and (is_counting(matrix[0]) or is_counting(matrix[:, 0])):
        warn(
            f"The first row or column of {file_name} counts upwards like labels, but is read as weights. "
            f"{remedy}",
            InputWarning,
        )
    return False


def _mirror(file_name: str, matrix: NDArray) -> NDArray:
    """Make each connection that is given one way run both ways."""
    if (differs := (matrix != 0) & (matrix.T != 0) & ~np.isclose(matrix, matrix.T)).any():
        row, column = np.argwhere(differs)[0] + 1
        raise InputError(
            f"symmetric=True can't hold in {file_name}: sites {row} and {column} (counting from 1) have "
            "different values in the two directions. Leave it out."
        )
    return np.where(matrix == 0, matrix.T, matrix)
