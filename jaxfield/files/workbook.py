"""A matrix from an Excel workbook."""

from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError, choice
from jaxfield.files.cells import MOST_WITH_LABELS, Row, Table
from jaxfield.files.delimited import number_reader
from jaxfield.model.matrices import check_size


def read_workbook(path: Path, file: IO[bytes], name: str | None) -> NDArray[np.float64]:
    """The matrix on the sheet of that name, or on the only one that has numbers."""
    from openpyxl import load_workbook

    with closing(load_workbook(file, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is not None:
            sheets = {name: sheets[choice(f"sheet in {path}", name, sheets)]}
        tables = {title: _rows_of_sheet(path, sheet) for title, sheet in sheets.items()}
    with_numbers = [title for title, (_, _, numbers) in tables.items() if numbers > 3]
    if len(with_numbers) > 1:
        raise InputError(
            f"{path} has numbers on the sheets {', '.join(with_numbers)}. Pick one with name=, or with "
            "FILE:NAME on the command line."
        )
    rows, typed, _ = max(tables.values(), key=lambda table: (table[2], len(table[0])))
    read_typed = number_reader(path, typed, None)

    def value(cell: str) -> float:
        return float(cell) if isinstance(cell, _Stored) else read_typed(cell)

    return Table(path, value, "row").matrix(rows)


class _Stored(str):
    """A cell that the workbook holds as a number, so that no decimal mark comes into it."""


def _rows_of_sheet(path: Path, sheet: Any) -> tuple[list[Row], list[Row], int]:
    """The rows, the same with only their text, and the count of numbers."""
    # Some programs record the wrong size, and formatting alone makes empty cells.
    sheet.reset_dimensions()
    rows, typed, numbers = [], [], 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_Stored(x + 0) if isinstance(x, int | float) else str(x or "").strip() for x in values]
        if filled := sum(map(bool, cells)):
            rows.append(Row(number, cells))
            text = [cell for cell in cells if cell and not isinstance(cell, _Stored)]
            typed.append(Row(number, ["", *text]))
            numbers += filled - len(text)
            if max(len(rows), filled) > MOST_WITH_LABELS:
                check_size(f"The sheet {sheet.title!r} in {path} so far", (len(rows), filled))
    return rows, typed, numbers
