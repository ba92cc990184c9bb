"""Telling what a table of cells holds: a list of edges, a matrix between its labels, or a plain matrix."""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from jaxfield.errors import InputError
from jaxfield.readers.cells import MOST_WITH_LABELS, Row, Table, is_counting, trimmed
from jaxfield.readers.edges import from_edges, is_whole, named_ends
from jaxfield.readers.matrices import check_size, places_in
from jaxfield.readers.reading import Network, Reading

_ROWS_OF_TITLES, _COLUMNS_OF_LABELS = 16, 4
_SAY_THE_LAYOUT = "Give layout='{}' or layout='matrix' (--layout)."


def network_in(table: Table, rows: list[Row], reading: Reading, *, comment: Row | None = None) -> Network:
    """`comment` is a header that was written as one."""
    rows = trimmed(rows)
    if not rows:
        raise InputError(f"{table.place} holds no rows of numbers. Give a square table of weights.")
    if (labelled := _between_labels(table, rows)) and reading.layout != "edges":
        reading.check_no_name(table.place)
        return labelled
    header, body = _header_and_edges(table, rows, comment)
    if reading.layout == "edges" or (reading.layout is None and _are_edges(table, header, body, reading)):
        if not body:
            raise InputError(f"{table.place} holds no edges. Give a source and a target in each row.")
        return from_edges(table, header, body, reading)
    reading.check_no_name(table.place)
    if len(rows) > MOST_WITH_LABELS:
        check_size(f"The table in {table.place}", (len(rows), len(rows[-1].cells)))
    return table.matrix(rows)


def _header_and_edges(table: Table, rows: list[Row], comment: Row | None) -> tuple[Row | None, list[Row]]:
    """How the rows would divide, if they were edges."""
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    rows = [Row(row.number, row.cells[margin:]) for row in rows]
    for top, row in enumerate(rows[:_ROWS_OF_TITLES]):
        if named_ends(row.cells) and not any(map(table.is_number, row.cells)):
            return row, rows[top + 1 :]
    rows = rows[next((top for top, row in enumerate(rows) if len(row.cells) > 1), 0) :]
    if any(map(table.is_number, rows[-1].cells)) and not any(map(table.is_number, rows[0].cells)):
        return rows[0], rows[1:]
    return (comment if comment and named_ends(comment.cells) else None), rows


def _are_edges(table: Table, header: Row | None, body: list[Row], reading: Reading) -> bool:
    if header and named_ends(header.cells):
        return True
    if not body or any(len(row.cells) < 2 for row in body):
        return False
    ends, width = [cell for row in body for cell in row.cells[:2]], max(len(row.cells) for row in body)
    if 2 * sum(map(table.is_number, ends)) < len(ends) and all(ends):
        # Names at both ends, unless there are two columns of labels before a square of numbers.
        has_shared_names = bool({*ends[::2]} & {*ends[1::2]})
        is_square = width - 2 == len(body) and all(
            table.is_number(cell) for row in body for cell in row.cells[2:]
        )
        return has_shared_names and not is_square
    numbers_in_a_row = {sum(map(table.is_number, row.cells)) for row in body}
    if not all(map(is_whole, ends)) or len(numbers_in_a_row) > 1:
        return False
    (numbers,) = numbers_in_a_row
    if len(body) == numbers + 1 and numbers == width <= 3:
        return _is_no_header(table, body, reading)
    if len(body) > 2 * numbers or len(body) > numbers <= 3:
        return True
    return len(body) == numbers == width == 3 and _are_three_edges(table, body, reading)


def _is_no_header(table: Table, body: list[Row], reading: Reading) -> bool:
    """Whether the first row is an edge, and not numbers that name the columns of the square below."""
    top, *square = (np.array([table.value(cell) for cell in row.cells]) for row in body)
    if not np.diagonal(square).any():
        return False
    if is_counting(top):
        reading.doubt(
            f"{table.place} could be a small matrix under its columns' numbers, or a list of edges",
            "It is read as a matrix",
            _SAY_THE_LAYOUT.format("edges"),
        )
    return not is_counting(top)


def _are_three_edges(table: Table, body: list[Row], reading: Reading) -> bool:
    pairs = {(float(row.cells[0]), float(row.cells[1])) for row in body}
    sites, has_weights = (
        {site for pair in pairs for site in pair},
        all(table.value(row.cells[2]) for row in body),
    )
    is_counted = min(sites) <= 1 and max(sites) - min(sites) < len(sites)
    if len(pairs) == 3 and has_weights and is_counted and all(source != target for source, target in pairs):
        reading.doubt(
            f"{table.place} could be a 3 × 3 matrix or a list of three edges",
            "It is read as a matrix",
            _SAY_THE_LAYOUT.format("edges"),
        )
    return False


def _between_labels(table: Table, rows: list[Row]) -> Network | None:
    """The matrix under a row of labels that a column repeats, in any order. The innermost names count."""
    blocks = [*_labelled_blocks(table, rows)]
    if not blocks:
        return None
    top, column, places = max(
        blocks, key=lambda block: not table.is_number(rows[block[0] + 1].cells[block[1]])
    )
    body = rows[top + 1 : top + 1 + len(places)]
    labels = [row.cells[column] for row in body]
    table.check_no_total(labels, body[-1])
    width = column + 1 + len(places)
    cells = (Row(row.number, [*row.cells, *[""] * width][:width]) for row in body)
    matrix = np.array(
        [
            table.numbers(
                row, column + 1, blank_is_zero="" in row.cells[column:] and table.blanks_are_zeros()
            )
            for row in cells
        ]
    )
    return Network(matrix[:, places], [label.removesuffix(".0") for label in labels])


def _labelled_blocks(table: Table, rows: list[Row]) -> Iterator[tuple[int, int, list[int]]]:
    """(the header's row, the labels' column, each row's own column), from the innermost outwards."""
    for top in reversed(range(min(_ROWS_OF_TITLES, len(rows) - 2))):
        for column in reversed(range(min(_COLUMNS_OF_LABELS, len(rows[top].cells) - 2))):
            names = list(takewhile(bool, rows[top].cells[column + 1 :]))
            body, rest = rows[top + 1 : top + 1 + len(names)], rows[top + 1 + len(names) :]
            labels = [row.cells[column] if column < len(row.cells) else "" for row in body]
            places = list(range(len(names))) if names == labels else places_in(names, labels)
            is_only_numbers = all(map(table.is_number, [rows[top].cells[column], *names]))
            has_more_rows = any(row.cells[column + 1 :] != names and table.is_data(row.cells) for row in rest)
            has_more_columns = any(
                table.is_number(cell) and cell != row.cells[column]
                for row in body
                for cell in row.cells[column + 1 + len(names) :]
            )
            if places and len(places) > 1 and not (is_only_numbers or has_more_rows or has_more_columns):
                yield top, column, places
