"""A matrix from text, whatever separates its cells and marks its decimals."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError
from jaxfield.files.cells import MOST_WITH_LABELS, Row, Table
from jaxfield.files.text import read_text
from jaxfield.model.matrices import check_size

_MOST_BYTES = 5 * 10**8
_DELIMITERS = "\t;, |"
_LINES_SAMPLED = 12
_LOOKS_LIKE_A_NUMBER = re.compile(r"[-+−–]?[.,]?\d+([.,]\d+)*\.?([eEdD]?[-+−]\d+|[eEdD]\d+)?")
# A spreadsheet's #DIV/0! or #N/A is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|sep=.?$)")
# NumPy's and MATLAB's brackets, and MATLAB's "C =" before them and ";" after
_BRACKETS = re.compile(r"^\s*(\w+\s*=\s*)?\[+|\]+[,;]?\s*$|;\s*$")
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[-+]?\d+$)|(?<=\.\d)(?=[-+]\d{3}$)|(?<=\d\d)(?=[-+]\d{3}$)")
_THOUSANDS = {mark: re.compile(rf"[-+−–]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")


def read_delimited(path: Path) -> NDArray[np.float64]:
    """The matrix in a text file."""
    numbered = enumerate(read_text(path, _MOST_BYTES, otherwise="cp1252").split("\n"), 1)
    lines = {number: line for number, line in numbered if line.strip(' \t,;"') and not _COMMENT.match(line)}
    if any("[" in line[:80] for line in lines.values()) or any(line.endswith(";") for line in lines.values()):
        is_literal = any(re.match(r"\s*(\w+\s*=\s*)?\[+\s*([-+.\d]|$)", line) for line in lines.values())
        lines = {n: _BRACKETS.sub("", line) if is_literal else line.rstrip(";") for n, line in lines.items()}
    sample = list(lines.values())[:: 1 + len(lines) // _LINES_SAMPLED]
    delimiter = max(_DELIMITERS, key=lambda each: _fit([line[:4000] for line in sample], each))
    widest = max((len(cells) for cells in _split(sample, delimiter)), default=0)
    if max(len(lines), widest) > MOST_WITH_LABELS:
        check_size(f"The table in {path}", (len(lines), widest))
    rows = [Row(*row) for row in zip(lines, _split(lines.values(), delimiter), strict=True)]
    return Table(path, number_reader(path, rows, delimiter), "line").matrix(rows)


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
    return sum(
        sum(map(bool, map(_LOOKS_LIKE_A_NUMBER.fullmatch, row))) / len(row) for row in rows if len(row) > 1
    )


def number_reader(path: Path, rows: list[Row], delimiter: str | None) -> Callable[[str], float]:
    """A function that reads a cell with the one decimal mark that the whole table uses."""
    decimal = _decimal_mark(path, rows, delimiter)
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


def _decimal_mark(path: Path, rows: list[Row], delimiter: str | None) -> str:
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
            f"In {path}, {cell!r} in line {number} may have a decimal mark or a thousands separator, and no "
            "other cell tells which. Save the table with commas between cells and no thousands separators."
        )
    return usual
