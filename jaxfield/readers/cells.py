"""Finding the matrix in a table of cells, among its titles, labels and blank rows."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.coupling import MOST_NETWORK_SITES
from jaxfield.readers.matrices import check_shape
from jaxfield.readers.reading import Network
from jaxfield.validation import short_repr

# A few rows and columns may be titles and labels.
MOST_WITH_LABELS = MOST_NETWORK_SITES + 32
_TOTAL = re.compile(r"((grand|row|column) )?(totals?|sums?|means?|averages?)", re.IGNORECASE)


class Row(NamedTuple):
    """Stripped cells, and the row's number in the file."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """`value` reads a cell as a number, or raises ValueError. Only a spreadsheet's blanks may be zeros."""

    place: str
    value: Callable[[str], float]
    row_word: str
    blanks_are_zeros: Callable[[], bool] = lambda: False

    def matrix(self, rows: list[Row]) -> Network:
        """The square of numbers, or an error that names the place."""
        numeric = [index for index, row in enumerate(rows) if self.is_data(row.cells)]
        if not numeric:
            raise InputError(f"{self.place} holds no rows of numbers. Give a square table of weights.")
        top, body = numeric[0], rows[numeric[0] : numeric[-1] + 1]
        while self._starts_with_a_title(body):
            top, body = top + 1, body[1:]
        header = rows[top - 1] if top else None
        if len(body) > 1 and (self._counts_columns(body) or self._names_columns(body)):
            header, body = body[0], body[1:]
        first = min(_leading_blanks(row.cells) for row in body)
        self._check_widths(body)
        while len(body) > 1 and not any(self.is_number(row.cells[-1]) for row in body):
            # Labels or notes on the right
            width, notes = len(body[0].cells) - 1, [row.cells[-1] for row in body]
            body = [Row(row.number, row.cells[:width]) for row in body]
            header = header and Row(header.number, header.cells[:width])
            self._check_labels(notes, header, body[-1])
        labels, names = [row.cells[first] for row in body], None
        is_one_too_wide = len(body[0].cells) - first == len(body) + 1
        if (is_one_too_wide and self._are_labels(labels, header)) or not any(map(self.is_number, labels)):
            self._check_labels(labels, header, body[-1])
            first, names = first + 1, labels
        shape = len(body), len(body[0].cells) - first
        if shape[0] == shape[1] - 1:
            # A row of the matrix may have been taken for a header or a footnote.
            for row in rows:
                if len(row.cells) == len(body[0].cells) and any(map(self.is_number, row.cells[first:])):
                    self.numbers(row, first)
        check_shape(f"The table in {self.place}, {self.at(body[0])} to {body[-1].number},", shape)
        if names is None and header and len(header.cells) - first == len(body):
            names = header.cells[first:]
        return Network(np.array([self.numbers(row, first) for row in body]), names)

    def at(self, row: Row) -> str:
        return f"{self.row_word} {row.number}"

    def is_number(self, cell: str) -> bool:
        try:
            self.value(cell)
        except ValueError:
            return False
        return True

    def is_data(self, cells: list[str]) -> bool:
        """Whether at least half of the cells after the first, which may be a label, are numbers."""
        filled = [cell for cell in cells if cell][1:17]
        return 2 * sum(map(self.is_number, filled)) >= len(filled) > 0

    def _starts_with_a_title(self, body: list[Row]) -> bool:
        """Whether there is a row too many, and the first is unlike the next: "Run 3 2024", or the size."""
        if len(body) < 3:
            return False
        first, second = body[0].cells, body[1].cells
        is_unlike = len(first) != len(second) or self.is_number(first[0]) < self.is_number(second[0])
        is_a_header = self._counts_columns(body) or self._names_columns(body)
        return is_unlike and len(body) > sum(map(self.is_number, second)) and not is_a_header

    def _counts(self, cells: list[str]) -> bool:
        return all(map(self.is_number, cells)) and is_counting(np.array([*map(self.value, cells)]))

    def _counts_columns(self, rows: list[Row]) -> bool:
        """Whether the first row holds numbers that name the columns, as a data frame's header does."""
        size, top = len(rows) - 1, rows[0].cells
        names, corner = top[-size:], top[:-size]
        if len(names) < size or any(map(self.is_number, corner)):
            return False
        labels = [row.cells[-size - 1] for row in rows[1:] if len(row.cells) > size]
        return self._counts(names) or (names == labels and _are_identifiers(names))

    def _names_columns(self, rows: list[Row]) -> bool:
        """Whether a row too many holds distinct atlas numbers, or names of which some are numbers."""
        top = rows[0].cells
        if not len(top) == len(set(top)) == len(rows) - 1 == len(rows[1].cells) or not all(top):
            return False
        return not all(map(self.is_number, top)) or all(x > 0 and x % 1 == 0 for x in map(self.value, top))

    def _are_labels(self, labels: list[str], header: Row | None) -> bool:
        """Whether a column too many names the rows: it has text, or counts, or repeats the header."""
        repeats_header = header is not None and header.cells[-len(labels) :] == labels
        return repeats_header or self._counts(labels) or not all(map(self.is_number, labels))

    def _check_widths(self, body: list[Row]) -> None:
        widths = [len(row.cells) for row in body]
        usual = max(set(widths), key=lambda width: (widths.count(width), width))
        for row in body:
            if len(row.cells) != usual:
                raise InputError(
                    f"{self.place} is ragged: {self.at(row)} has {len(row.cells)} cells and most have "
                    f"{usual}. Give every weight, with 0 where there is no connection, and only one table."
                )

    def check_no_total(self, labels: list[str], last: Row) -> None:
        if _TOTAL.fullmatch(labels[-1]):
            raise InputError(f"In {self.place}, {self.at(last)} is a {labels[-1]!r} row. Remove it.")

    def _check_labels(self, labels: list[str], header: Row | None, last: Row) -> None:
        self.check_no_total(labels, last)
        columns = header.cells[-len(labels) :] if header else []
        if header and columns != labels and sorted(columns) == sorted(labels):
            raise InputError(
                f"In {self.place}, the columns named in {self.at(header)} are in another order than the "
                "rows. Sort both the same way."
            )

    def numbers(self, row: Row, first: int, *, blank_is_zero: bool = False) -> NDArray[np.float64]:
        """A row's cells from this column on."""
        columns = range(first, len(row.cells))
        return np.array(
            [0 if blank_is_zero and not row.cells[n] else self.number(row, n) for n in columns], float
        )

    def number(self, row: Row, column: int) -> float:
        with suppress(ValueError):
            if math.isfinite(value := self.value(row.cells[column])):
                return value
        found = short_repr(row.cells[column]) if row.cells[column] else "empty"
        raise InputError(
            f"In {self.place}, {self.at(row)}, column {column + 1} is {found}, which is not a finite "
            "number. Give one, or 0 where there is no connection."
        )


def trimmed(rows: list[Row]) -> list[Row]:
    """Without blank rows, or blanks at the end of a row."""
    filled = (row for row in rows if any(row.cells))
    return [Row(number, cells[: len(cells) - _leading_blanks(cells[::-1])]) for number, cells in filled]


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)


def is_counting(numbers: NDArray) -> bool:
    return bool(len(numbers) > 1 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _are_identifiers(names: list[str]) -> bool:
    return len(set(names)) == len(names) > 1 and all(name.isdigit() for name in names)
