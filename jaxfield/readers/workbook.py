"""A network from an Excel workbook."""

from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import IO, Any

from jaxfield.errors import InputError
from jaxfield.readers.cells import MOST_WITH_LABELS, Row, Table
from jaxfield.readers.delimited import number_reader
from jaxfield.readers.matrices import check_size
from jaxfield.readers.reading import Network, Reading
from jaxfield.readers.tables import network_in
from jaxfield.validation import choice


def from_workbook(place: str, file: IO[bytes], reading: Reading) -> Network:
    """The network on the sheet of that name, or on the only one that has numbers."""
    from openpyxl import load_workbook

    with closing(load_workbook(file, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name = reading.name
        # On the only sheet, another name may be a column's.
        if name is not None and (len(sheets) > 1 or name.strip().lower() in map(str.lower, sheets)):
            name, reading = choice(f"sheet in {place}", name, sheets), replace(reading, name=None)
            sheets = {name: sheets[name]}
        tables = {title: _rows_of_sheet(place, sheet) for title, sheet in sheets.items()}
    with_numbers = [title for title, (_, _, numbers) in tables.items() if numbers > 3]
    if len(with_numbers) > 1:
        raise InputError(
            f"{place} has numbers on the sheets {', '.join(with_numbers)}. Pick one with name=, or with "
            "FILE:NAME on the command line."
        )
    title = max(tables, key=lambda title: (tables[title][2], len(tables[title][0])))
    rows, typed, _ = tables[title]
    read_typed = number_reader(place, typed, None)

    def value(cell: str) -> float:
        return float(cell) if isinstance(cell, _Stored) else read_typed(cell)

    @cache
    def blanks_are_zeros() -> bool:
        """Unless one is a formula that was saved without its value."""
        filled = {row.number: row.cells for row in rows}
        with closing(load_workbook(file, read_only=True)) as book:
            book[title].reset_dimensions()
            written = enumerate(book[title].iter_rows(values_only=True), 1)
            return not any(
                str(cell).startswith("=") and not (number in filled and filled[number][column])
                for number, cells in written
                for column, cell in enumerate(cells)
            )

    return network_in(Table(place, value, "row", blanks_are_zeros), rows, reading)


class _Stored(str):
    """A cell that the workbook holds as a number, so that no decimal mark comes into it."""


def _rows_of_sheet(place: str, sheet: Any) -> tuple[list[Row], list[Row], int]:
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
            if filled > MOST_WITH_LABELS or len(rows) * filled > MOST_WITH_LABELS**2:
                check_size(f"The sheet {sheet.title!r} in {place} so far", (len(rows), filled))
    return rows, typed, numbers
