"""Finding the matrix in a table of cells, among its titles, labels and blank rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError, shown, warn
from jaxfield.model.coupling import MOST_NETWORK_SITES
from jaxfield.model.matrices import check_shape

# A few rows and columns may be titles and labels.
MOST_WITH_LABELS = MOST_NETWORK_SITES + 32
_TOTAL = re.compile(r"((grand|row|column) )?(totals?|sums?|means?|averages?)", re.IGNORECASE)


class Row(NamedTuple):
    """Stripped cells, and the row's number in the file."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """`value` reads a cell as a number, or raises ValueError."""

    path: Path
    value: Callable[[str], float]
    row_word: str

    def matrix(self, rows: list[Row]) -> NDArray[np.float64]:
        """The square of numbers, or an error that names the place."""
        rows = [Row(row.number, _without_trailing_blanks(row.cells)) for row in rows if any(row.cells)]
        numeric = [index for index, row in enumerate(rows) if self._is_data(row.cells)]
        if not numeric:
            raise InputError(f"{self.path} holds no rows of numbers. Give a square table of weights.")
        top, body = numeric[0], rows[numeric[0] : numeric[-1] + 1]
        while self._starts_with_a_title(body):
            top, body = top + 1, body[1:]
        header = rows[top - 1] if top else None
        if len(body) > 1 and self._counts_columns(body):
            header, body = body[0], body[1:]
        first = min(_leading_blanks(row.cells) for row in body)
        self._check_widths(body)
        while len(body) > 1 and not any(self._is_number(row.cells[-1]) for row in body):
            # Labels or notes on the right
            width, notes = len(body[0].cells) - 1, [row.cells[-1] for row in body]
            body = [Row(row.number, row.cells[:width]) for row in body]
            header = header and Row(header.number, header.cells[:width])
            self._check_labels(notes, header, body[-1])
        labels = [row.cells[first] for row in body]
        is_one_too_wide = len(body[0].cells) - first == len(body) + 1
        if (is_one_too_wide and self._are_labels(labels, header)) or not any(map(self._is_number, labels)):
            self._check_labels(labels, header, body[-1])
            first += 1
        shape = len(body), len(body[0].cells) - first
        if shape[0] == shape[1] - 1:
            # A row of the matrix may have been taken for a header or a footnote.
            for row in rows:
                if len(row.cells) == len(body[0].cells) and any(map(self._is_number, row.cells[first:])):
                    self._numbers(row, first)
        check_shape(f"The table in {self.path}, {self._place(body[0])} to {body[-1].number},", shape)
        matrix = np.array([self._numbers(row, first) for row in body])
        if len(matrix) > 3 and (_is_counting(matrix[0]) or _is_counting(matrix[:, 0])):
            warn(
                f"The first row or column of {self.path} counts upwards like labels, but is read as weights, "
                "since the table is square with it. If they are labels, leave the corner cell empty."
            )
        return matrix

    def _place(self, row: Row) -> str:
        return f"{self.row_word} {row.number}"

    def _is_number(self, cell: str) -> bool:
        try:
            self.value(cell)
        except ValueError:
            return False
        return True

    def _is_data(self, cells: list[str]) -> bool:
        """Whether at least half of the cells after the first, which may be a label, are numbers."""
        filled = [cell for cell in cells if cell][1:17]
        return 2 * sum(map(self._is_number, filled)) >= len(filled) > 0

    def _starts_with_a_title(self, body: list[Row]) -> bool:
        """Whether there is a row too many, and the first is unlike the next: "Run 3 2024", or the size."""
        if len(body) < 3:
            return False
        first, second = body[0].cells, body[1].cells
        is_unlike = len(first) != len(second) or self._is_number(first[0]) < self._is_number(second[0])
        return is_unlike and len(body) > sum(map(self._is_number, second)) and not self._counts_columns(body)

    def _counts(self, cells: list[str]) -> bool:
        return all(map(self._is_number, cells)) and _is_counting(np.array([*map(self.value, cells)]))

    def _counts_columns(self, rows: list[Row]) -> bool:
        """Whether the first row holds numbers that name the columns, as a data frame's header does."""
        size, top = len(rows) - 1, rows[0].cells
        names, corner = top[-size:], top[:-size]
        if len(names) < size or any(map(self._is_number, corner)):
            return False
        labels = [row.cells[-size - 1] for row in rows[1:] if len(row.cells) > size]
        return self._counts(names) or (names == labels and _are_identifiers(names))

    def _are_labels(self, labels: list[str], header: Row | None) -> bool:
        """Whether a column too many names the rows: it has text, or counts, or repeats the header."""
        repeats_header = header is not None and header.cells[-len(labels) :] == labels
        return repeats_header or self._counts(labels) or not all(map(self._is_number, labels))

    def _check_widths(self, body: list[Row]) -> None:
        widths = [len(row.cells) for row in body]
        usual = max(set(widths), key=lambda width: (widths.count(width), width))
        for row in body:
            if len(row.cells) != usual:
                raise InputError(
                    f"{self.path} is ragged: {self._place(row)} has {len(row.cells)} cells and most have "
                    f"{usual}. Give every weight, with 0 where there is no connection, and only one table."
                )

    def _check_labels(self, labels: list[str], header: Row | None, last: Row) -> None:
        if _TOTAL.fullmatch(labels[-1]):
            raise InputError(f"In {self.path}, {self._place(last)} is a {labels[-1]!r} row. Remove it.")
        columns = header.cells[-len(labels) :] if header else []
        if header and columns != labels and sorted(columns) == sorted(labels):
            raise InputError(
                f"In {self.path}, the columns named in {self._place(header)} are in another order than the "
                "rows. Sort both the same way."
            )

    def _numbers(self, row: Row, first: int) -> NDArray[np.float64]:
        numbers = np.empty(len(row.cells) - first)
        for index, cell in enumerate(row.cells[first:]):
            try:
                numbers[index] = self.value(cell)
            except ValueError:
                numbers[index] = np.nan
        if not np.isfinite(numbers).all():
            column = first + int(np.argmin(np.isfinite(numbers)))
            found = shown(row.cells[column]) if row.cells[column] else "empty"
            raise InputError(
                f"In {self.path}, {self._place(row)}, column {column + 1} is {found}, which is not a finite "
                "number. Give one, or 0 where there is no connection."
            )
        return numbers


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    return cells[: len(cells) - _leading_blanks(cells[::-1])]


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate(cells) if cell)


def _is_counting(numbers: NDArray) -> bool:
    return bool(len(numbers) > 1 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _are_identifiers(names: list[str]) -> bool:
    return len(set(names)) == len(names) > 1 and all(name.isdigit() for name in names)
