"""A network from text, whatever separates its cells and marks its decimals."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator

from jaxfield.errors import InputError
from jaxfield.readers.cells import MOST_WITH_LABELS, Row, Table
from jaxfield.readers.matrices import check_size
from jaxfield.readers.reading import Network, Reading
from jaxfield.readers.tables import network_in

_DELIMITERS = "\t;, |"
_LINES_SAMPLED = 12
_LOOKS_LIKE_A_NUMBER = re.compile(r"[-+−–]?[.,]?\d+([.,]\d+)*\.?([eEdD]?[-+−]\d+|[eEdD]\d+)?")
# A spreadsheet's #DIV/0! or #N/A is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|sep=.?$)")
# NumPy's and MATLAB's brackets, and MATLAB's "C =" before them and ";" after
_BRACKETS = re.compile(r"^\s*(\w+\s*=\s*)?\[+|\]+[,;]?\s*$|;\s*$")
# As networkx writes an edge's attributes
_WEIGHT_IN_BRACES = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([-+.\w]+)\)?)?\}")
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[-+]?\d+$)|(?<=\.\d)(?=[-+]\d{3}$)|(?<=\d\d)(?=[-+]\d{3}$)")
_THOUSANDS = {mark: re.compile(rf"[-+−–]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")


def from_text(place: str, text: str, reading: Reading) -> Network:
    """The matrix or the edges in a text file."""
    numbered = dict(enumerate(_WEIGHT_IN_BRACES.sub(r"\1", text).split("\n"), 1))
    lines = {n: line for n, line in numbered.items() if line.strip(' \t,;"') and not _COMMENT.match(line)}
    if any("[" in line[:80] for line in lines.values()) or any(line.endswith(";") for line in lines.values()):
        is_literal = any(re.match(r"\s*(\w+\s*=\s*)?\[+\s*([-+.\d]|$)", line) for line in lines.values())
        lines = {n: _BRACKETS.sub("", line) if is_literal else line.rstrip(";") for n, line in lines.items()}
    sample = list(lines.values())[:: 1 + len(lines) // _LINES_SAMPLED]
    delimiter = max(_DELIMITERS, key=lambda each: _fit([line[:4000] for line in sample], each))
    widest = max((len(cells) for cells in _split(sample, delimiter)), default=0)
    if widest > MOST_WITH_LABELS or len(lines) * widest > MOST_WITH_LABELS**2:
        check_size(f"The table in {place}", (len(lines), widest))
    rows = [Row(*row) for row in zip(lines, _split(lines.values(), delimiter), strict=True)]
    above = numbered.get(min(lines, default=0) - 1, "").lstrip("#%/ ")
    comment = Row(0, next(_split([above], delimiter if delimiter in above else " ")))
    return network_in(
        Table(place, number_reader(place, rows, delimiter), "line"), rows, reading, comment=comment
    )


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    for line in lines:
        spaced = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = [spaced]
        yield [cell.strip() for cell in cells]


def _fit(lines: list[str], delimiter: str) -> float:
    """The share of a line's cells that look like numbers, summed over the lines that are split at all."""
    rows = ([_GROUPING_SPACE.sub("", cell) for cell in row if cell] for row in _split(lines, delimiter))
    shares = (
        sum(map(bool, map(_LOOKS_LIKE_A_NUMBER.fullmatch, row))) / len(row) for row in rows if len(row) > 1
    )
    # A list of named edges may have no numbers at all.
    return sum(share + 1e-6 for share in shares)


def number_reader(place: str, rows: list[Row], delimiter: str | None) -> Callable[[str], float]:
    """A function that reads a cell with the one decimal mark that the whole table uses."""
    decimal = _decimal_mark(place, rows, delimiter)
    grouping = "." if decimal == "," else ","

    def value(cell: str) -> float:
        if "_" in cell:
            raise ValueError(cell)
        if grouping in cell:
            if (
                not _THOUSANDS[grouping].fullmatch(cell.partition(decimal)[0])
                or grouping in cell.partition(decimal)[2]
            ):
                raise ValueError(cell)
            cell = cell.replace(grouping, "")
        cell = cell.replace(",", ".")
        try:
            return float(cell)
        except ValueError:
            cell = _GROUPING_SPACE.sub("", cell.replace("−", "-").replace("–", "-"))
            return float(_FORTRAN_EXPONENT.sub("e", cell))

    return value


def _decimal_mark(place: str, rows: list[Row], delimiter: str | None) -> str:
    """The mark of the first cell that can be read only one way. 1,234 and 1.234 can be read in two."""
    doubtful: dict[str, tuple[int, str]] = {}
    # From the end, since a title is more likely to stray from the table's habit.
    for row in reversed(rows):
        for cell in row.cells[1:]:
            marks = [mark for mark in ".," if mark in cell]
            if marks and _LOOKS_LIKE_A_NUMBER.fullmatch(_GROUPING_SPACE.sub("", cell)):
                last = max(marks, key=cell.rfind)
                if len(marks) == 2 or not _THOUSANDS[last].fullmatch(cell):
                    return last
                doubtful[last] = row.number, cell
    usual = "," if delimiter == ";" else "."
    if unusual := doubtful.keys() - {usual}:
        number, cell = doubtful[unusual.pop()]
        raise InputError(
            f"In {place}, {cell!r} in line {number} may have a decimal mark or a thousands separator, and no "
            "other cell tells which. Save the table with commas between cells and no thousands separators."
        )
    return usual
