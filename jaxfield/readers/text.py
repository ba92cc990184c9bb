"""From bytes to text, from text to rows of cells, and from cells to numbers.

Editors, spreadsheets and programs differ in their encodings, line ends, delimiters and decimal marks. Each
of those is told here from the content.
"""

import codecs
import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxfield.errors import InputError
from jaxfield.validation import short_repr

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# From the one that is least likely to occur inside a cell.
DELIMITERS = "\t;|, "
TOTAL = re.compile(r"((grand|row|column) )?(totals?|sums?|means?|averages?)", re.IGNORECASE)
_LOOKS_LIKE_A_NUMBER = re.compile(r"[-+−–]?[.,]?\d+([.,]\d+)*\.?([eEdD]?[-+−]\d+|[eEdD]\d+)?")
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[-+]?\d+$)|(?<=\.\d)(?=[-+]\d{3}$)|(?<=\d\d)(?=[-+]\d{3}$)")
_THOUSANDS = {mark: re.compile(rf"[-+−–]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")
# As East Asian keyboards type them. `float` reads the digits already.
_FULL_WIDTH = str.maketrans("＋－．", "+-.")


def read_text(path: Path, most_bytes: int, *, otherwise: str = "utf-8") -> str:
    """The text of a file as `decode_text` gives it, unless the file is larger than `most_bytes`."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > most_bytes else file.read(most_bytes + 1)
            if max(path.stat().st_size, len(content)) > most_bytes:
                raise InputError(
                    f"{path} is larger than the limit of {most_bytes / 1e6:,.0f} MB. Check the path."
                )
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error
    return decode_text(str(path), content, otherwise)


def decode_text(file_name: str, content: bytes, otherwise: str = "cp1252") -> str:
    """A file's content as text whose lines end in line feeds.

    What isn't Unicode is decoded as `otherwise`, with U+FFFD for a byte that has no meaning there.
    """
    text = content.decode(_detect_encoding(content, otherwise), errors="replace")
    if "\0" in text:
        raise InputError(
            f"{file_name} has zero bytes, so it is not text. Check the path, or save it as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _detect_encoding(content: bytes, otherwise: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    start = content[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return otherwise
    return "utf-8"


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without quotes or padding. The delimiter " " stands for any run of blanks."""
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def detect_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that splits these lines of a matrix or an edge list into the cleanest cells."""

    def total_score(delimiter: str) -> float:
        widths = [len(split_cells(line, delimiter)) for line in lines]
        # A line that is as wide as no other is likely to be a title.
        weights = [1 if widths.count(width) > 1 else 0.1 for width in widths]
        return sum(
            weight * _score_split(line, delimiter) for line, weight in zip(lines, weights, strict=True)
        )

    return max(DELIMITERS, key=total_score)


def _score_split(line: str, delimiter: str) -> float:
    """How well a delimiter suits a line, from 0 to 1.

    It is the mean over the cells, of which a number scores 1 and a name a half. A name scores nothing if it
    holds a likelier delimiter outside quotes, as "a;b;1" does when "a;b;1,5" is split at its decimal comma.
    """
    cells = [cell for cell in split_cells(line, delimiter) if cell]
    is_number = [looks_like_a_number(cell) for cell in cells]
    if len(cells) < 2 or is_number == [False, True]:
        return 0
    likelier = {'"', *DELIMITERS.partition(delimiter)[0]}
    names = [cell for cell, numeric in zip(cells, is_number, strict=True) if not numeric]
    # Between tabs, spaces separate cells only where they separate numbers. "Area 4" is one name.
    between_tabs = line.strip().split("\t")
    if delimiter == " " and len(between_tabs) > 1:
        numbers_in_each = [sum(map(looks_like_a_number, cell.split())) for cell in between_tabs]
        if max(numbers_in_each) < 2:
            return 1e-4
    clean_names = sum(likelier.isdisjoint(name) or f'"{name}"' in line for name in names)
    # Spaces make a number and a broken name of "Area 4,Area 6".
    if delimiter == " " and clean_names < len(names) and sum(is_number) <= len(names):
        return 1e-4
    score = (sum(is_number) + clean_names / 2) / len(cells)
    # A line without numbers is often a title. It decides only in a list of named edges that has no weights.
    return score if any(is_number) else 1e-3 * (score + 0.1)


def looks_like_a_number(cell: str) -> bool:
    """Whether a cell would be a number with either decimal mark."""
    return bool(_LOOKS_LIKE_A_NUMBER.fullmatch(_GROUPING_SPACE.sub("", cell)))


class Row(NamedTuple):
    """The cells of a line of text or of a spreadsheet's row, and its number in the file, from 1."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """The cell in this column, which is blank if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class StoredNumber(str):
    """A cell that its file holds as a number and not as text, so that its decimal mark is not in doubt."""


def number_parser(file_name: str, rows: Sequence[Row], delimiter: str | None) -> Callable[[str], float]:
    """A function that reads a cell with the one decimal mark that all the rows use, or raises ValueError."""
    decimal = _detect_decimal_mark(file_name, rows, delimiter)
    grouping = "." if decimal == "," else ","

    def parse(cell: str) -> float:
        if isinstance(cell, StoredNumber):
            return float(cell)
        if "_" in cell:
            raise ValueError(cell)
        if grouping in cell:
            whole, _, fraction = cell.partition(decimal)
            if not _THOUSANDS[grouping].fullmatch(whole) or grouping in fraction:
                raise ValueError(cell)
            cell = cell.replace(grouping, "")
        cell = cell.replace(",", ".")
        try:
            return float(cell)
        except ValueError:
            cell = _GROUPING_SPACE.sub("", cell.replace("−", "-").replace("–", "-"))
            cell = cell.translate(_FULL_WIDTH)
            return float(_FORTRAN_EXPONENT.sub("e", cell))

    return parse


def _detect_decimal_mark(file_name: str, rows: Sequence[Row], delimiter: str | None) -> str:
    """The decimal mark of a cell that can be read only one way, as 1,234 and 1.234 can't.

    A row's first cell is left out, since it may be a label.
    """
    doubtful: dict[str, tuple[int, str]] = {}
    # From the end, since a title is more likely to stray from the table's habit.
    for row in reversed(rows):
        for cell in row.cells[1:]:
            marks = [mark for mark in ".," if mark in cell]
            if marks and not isinstance(cell, StoredNumber) and looks_like_a_number(cell):
                last = max(marks, key=cell.rfind)
                if len(marks) == 2 or not _THOUSANDS[last].fullmatch(cell):
                    return last
                doubtful[last] = row.number, cell
    usual = "," if delimiter == ";" else "."
    if unusual := doubtful.keys() - {usual}:
        number, cell = doubtful[unusual.pop()]
        raise InputError(
            f"In {file_name}, {cell!r} in line {number} may have a decimal mark or a thousands separator, "
            "and no other cell tells which. Save the table with commas between cells and no thousands "
            "separators."
        )
    return usual


@dataclass(frozen=True)
class CellReader:
    """Reads the cells of one file as numbers, and says where one is bad.

    Attributes:
        parse: Reads a cell as a number, or raises ValueError.
        row_word: What messages call a row: "line", "row" or "edge".
        delimiter: What separates the cells, if the file is delimited text.
        is_complete: Says whether a row's blanks among so many columns were really left blank. They are not
            if a line was cut short, or if a formula was saved without its value.
        column_names: What messages call the columns, if not by their numbers.
        keeps_non_finite: Whether NaN, R's NA and infinities are passed on, to be checked later.
    """

    file_name: str
    parse: Callable[[str], float]
    row_word: str = "line"
    delimiter: str | None = None
    is_complete: Callable[[Row, int], bool] = lambda row, columns: True
    column_names: Sequence[str] = ()
    keeps_non_finite: bool = False

    def locate(self, row: Row) -> str:
        """A row as messages name it, such as "line 3"."""
        return f"{self.row_word} {row.number}"

    def is_number(self, cell: str) -> bool:
        """Whether `parse` can read a cell."""
        try:
            self.parse(cell)
        except ValueError:
            return False
        return True

    def are_mostly_numbers(self, cells: Iterable[str]) -> bool:
        """Whether over half of the filled cells are numbers. One bad cell doesn't make a column text."""
        filled = [cell for cell in cells if cell]
        return 2 * sum(map(self.is_number, filled)) > len(filled)

    def count_upwards(self, cells: Sequence[str]) -> bool:
        """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, as numbers that name rows or columns are."""
        return all(map(self.is_number, cells)) and is_counting([self.parse(cell) for cell in cells])

    def refuse_totals(self, row: Row, label: str) -> None:
        """Refuse a row whose label says that it sums up the others."""
        if TOTAL.fullmatch(label):
            raise InputError(f"In {self.file_name}, {self.locate(row)} is a {label!r} row. Remove it.")

    def number(self, row: Row, column: int) -> float:
        """The finite number in a cell. Anything else is refused, with its row and column."""
        cell = row.cell(column)
        if self.keeps_non_finite and cell == "NA":
            return math.nan
        with suppress(ValueError):
            if math.isfinite(value := self.parse(cell)) or self.keeps_non_finite:
                return value
        where = repr(self.column_names[column]) if self.column_names else f"column {column + 1}"
        raise InputError(
            f"In {self.file_name}, {self.locate(row)}, {where} is {short_repr(cell) if cell else 'empty'}, "
            "which is not a finite number. Give one, or 0 where there is no connection."
        )


def is_counting(numbers: Iterable[float]) -> bool:
    """Whether there are several numbers, and they count upwards from 0 or from 1."""
    values = list(numbers)
    return len(values) > 1 and values in (list(range(len(values))), list(range(1, len(values) + 1)))


def first_filled(cells: Sequence[str]) -> int:
    """The index of the first cell that isn't blank, of which there must be one."""
    return next(index for index, cell in enumerate(cells) if cell)
