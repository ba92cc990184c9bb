"""Finding the matrix in a table's rows, among its titles, labels and notes.

In a labelled matrix, a header and a column of labels name the same sites. The names show where each weight
belongs, so the columns may be in any order, cells may be blank, and the table need not be square. A plain
matrix has only its shape to go by, so it must be a full square of numbers.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.readers.edges import MOST_TITLE_ROWS, is_identifier_title
from jaxfield.readers.matrices import MOST_NETWORK_SITES, check_size, check_square, match_labels
from jaxfield.readers.reading import Network
from jaxfield.readers.text import TOTAL, CellReader, Row, first_filled
from jaxfield.validation import short_repr

# A few rows and columns may be titles and labels.
MOST_WITH_LABELS = MOST_NETWORK_SITES + 32
_MOST_LABEL_COLUMNS = 4


class _Block(NamedTuple):
    """Where a labelled matrix lies in a table.

    Attributes:
        sites: The label of each site.
        body: The rows of weights, which are those of `row_sites` in turn.
        columns: The table's columns of weights, which are those of `column_sites` in turn.
        row_sites: Indices into `sites`, as `column_sites` are.
    """

    sites: list[str]
    body: list[Row]
    columns: Sequence[int]
    row_sites: Sequence[int]
    column_sites: Sequence[int]


def read_labelled_matrix(reader: CellReader, rows: list[Row]) -> Network | None:
    """The labelled matrix in these rows, or None if there is none."""
    blocks = list(_square_blocks(reader, rows))
    # Where there are labels on two levels, such as numbers and names, the names count.
    block = next((each for each in blocks if not reader.is_number(each.sites[0])), None)
    block = block or next(iter(blocks), None) or next(_overlapping_blocks(reader, rows), None)
    if block is None:
        return None
    check_size(f"The table in {reader.file_name}", (len(block.sites), len(block.sites)))
    reader.refuse_totals(block.body[-1], block.sites[block.row_sites[-1]])
    if TOTAL.fullmatch(last := block.sites[block.column_sites[-1]]):
        raise InputError(f"{reader.file_name} has a {last!r} column. Remove it.")
    matrix = np.zeros((len(block.sites), len(block.sites)))
    matrix[np.ix_(block.row_sites, block.column_sites)] = _block_weights(reader, block)
    if lacking := _describe_lacking_sites(block):
        warn(
            f"{reader.file_name} has {lacking}. The network has all {len(block.sites)} sites, with 0 for the "
            "weights that aren't given. If that is wrong, make the labels of the rows and columns agree.",
            InputWarning,
        )
    return Network(matrix, [label.removesuffix(".0") for label in block.sites])


def _describe_lacking_sites(block: _Block) -> str:
    """Words such as "no row for ['d']", or none if every site has both a row and a column."""
    parts = []
    for side, given in (("row", set(block.row_sites)), ("column", set(block.column_sites))):
        if lacking := [label for site, label in enumerate(block.sites) if site not in given]:
            parts.append(f"no {side} for {short_repr(lacking)}")
    return " and ".join(parts)


def _square_blocks(reader: CellReader, rows: list[Row]) -> Iterator[_Block]:
    """Each header that a column on its left repeats exactly, in any order, from the innermost outwards."""
    for top in reversed(range(min(MOST_TITLE_ROWS, len(rows) - 2))):
        header = rows[top].cells
        for column in reversed(range(min(_MOST_LABEL_COLUMNS, len(header) - 2))):
            names = list(takewhile(bool, header[column + 1 :]))
            body, end = rows[top + 1 : top + 1 + len(names)], column + 1 + len(names)
            labels = [row.cell(column) for row in body]
            column_sites = range(len(names)) if names == labels else match_labels(labels, names)
            if not column_sites or len(names) < 2 or all(map(reader.is_number, header[column:end])):
                continue
            below = islice(rows, top + 1 + len(names), None)
            has_more_rows = any(row.cells[column + 1 :] != names and _is_data(reader, row) for row in below)
            has_more_columns = any(
                reader.is_number(cell) and cell != row.cells[column]
                for row in body
                for cell in row.cells[end:]
            )
            if not (has_more_rows or has_more_columns):
                yield _Block(labels, body, range(column + 1, end), range(len(labels)), column_sites)


def _overlapping_blocks(reader: CellReader, rows: list[Row]) -> Iterator[_Block]:
    """Each header that shares most of its names with a column of distinct labels, on the left or right."""
    if len(rows) > MOST_WITH_LABELS:
        return
    for top in range(min(MOST_TITLE_ROWS, len(rows) - 2)):
        header, body = rows[top].cells, rows[top + 1 :]
        if top and _is_data(reader, rows[top - 1]) and len(rows[top - 1].cells) == len(body[0].cells):
            return
        if "" not in header and all(map(reader.is_number, header)):
            continue
        # A footnote is no row, but a site's label with only blanks after it is.
        while body and not any(reader.is_number(x) or (x and x in header) for x in body[-1].cells):
            body = body[:-1]
        if len(body) < 2:
            continue
        width = max(len(row.cells) for row in body)
        # R writes no title above its row names.
        if len(header) == width - 1 and reader.are_mostly_numbers(row.cell(width - 1) for row in body):
            header = ["", *header]
        for label_column in (*reversed(range(min(_MOST_LABEL_COLUMNS, width - 1))), width - 1):
            if block := _block_beside(reader, header, body, label_column, on_right=label_column == width - 1):
                yield block


def _block_beside(
    reader: CellReader, header: list[str], body: list[Row], label_column: int, *, on_right: bool
) -> _Block | None:
    """The labelled matrix whose rows are named in this column, or None if the column doesn't fit."""
    labels = [row.cell(label_column) for row in body]
    if not all(labels) or len(set(labels)) < len(labels):
        return None
    side = range(min(label_column, len(header))) if on_right else range(label_column + 1, len(header))
    spellings = _match_spellings([header[column] for column in side], labels)
    if not spellings:
        return None
    columns = []
    for column in side:
        cells = [row.cell(column) for row in body]
        if header[column] in spellings:
            if any(cells) and not reader.are_mostly_numbers(cells):
                return None
            columns.append(column)
        elif on_right and not columns and is_identifier_title(header[column]):
            continue
        elif reader.are_mostly_numbers(cells) or (header[column] and not any(cells)):
            columns.append(column)
    names = [spellings.get(header[column], header[column]) for column in columns]
    shared, fewer = len(set(names) & set(labels)), min(len(names), len(labels))
    if not all(names) or len(set(names)) < len(names) or shared < max(2, fewer / 2):
        return None
    if not on_right and any(reader.is_number(cell) for row in body for cell in row.cells[len(header) :]):
        return None
    if all(map(reader.is_number, labels)):
        # Weights can match a header by chance, so numbers must fit better than names.
        is_square_as_it_is = all(header) and len(header) == len(body)
        has_a_number_above = any(map(reader.is_number, header[label_column : label_column + 1]))
        if shared < fewer or is_square_as_it_is or has_a_number_above or not all(map(str.isdigit, labels)):
            return None
    return _join_labels(reader, labels, names, body, columns)


def _match_spellings(names: list[str], labels: list[str]) -> dict[str, str]:
    """For each name that is one of the labels, that label. R writes "3a left" in a header as "X3a.left"."""

    def essence(name: str) -> str:
        return re.sub(r"^X(?=\d)|[\W_]", "", name).casefold()

    exact = set(labels)
    strays = exact - set(names)
    by_essence = {essence(label): label for label in strays}
    matches = {name: name for name in names if name in exact}
    if len(by_essence) == len(strays):
        for name in names:
            if name not in exact and re.search(r"[^\W\d]", name) and essence(name) in by_essence:
                matches[name] = by_essence[essence(name)]
    return matches


def _join_labels(
    reader: CellReader, labels: list[str], names: list[str], body: list[Row], columns: list[int]
) -> _Block:
    """The block over all the sites that the rows' `labels` and the columns' `names` mention."""
    known = set(labels)
    strays = [(label, name) for label, name in zip(labels, names, strict=False) if label != name]
    if len(labels) == len(names) and strays and known.isdisjoint(name for _, name in strays):
        # Every shared name is in its place, so the others are likely to be spelt in two ways.
        warn(
            f"In {reader.file_name}, the row {strays[0][0]!r} and the column {strays[0][1]!r} are read as "
            "one site. If they are two, give each a row and a column.",
            InputWarning,
        )
        names = labels
    if [name for name in names if name in known] == labels:
        sites = names
    else:
        sites = labels + [name for name in names if name not in known]
    indices = {label: index for index, label in enumerate(sites)}
    return _Block(sites, body, columns, [indices[x] for x in labels], [indices[x] for x in names])


def _block_weights(reader: CellReader, block: _Block) -> NDArray[np.float64]:
    """The numbers in a block as they are laid out, with 0 for blanks that can't be missing values."""
    weights = np.zeros((len(block.body), len(block.columns)))
    is_blank = np.zeros(weights.shape, bool)
    for index, row in enumerate(block.body):
        blanks = [not row.cell(column) for column in block.columns]
        if any(blanks) and reader.is_complete(row, block.columns[-1] + 1):
            is_blank[index] = blanks
        filled = np.flatnonzero(~is_blank[index]).tolist()
        weights[index, filled] = [reader.number(row, block.columns[each]) for each in filled]
    # In a sheet a blank is the usual way to write 0. In text it is also how a missing value is saved.
    if reader.delimiter is None or not is_blank.any():
        return weights
    offsets = np.sign(np.subtract.outer(block.row_sites, block.column_sites))
    patterns = ([0], [1], [-1], [0, 1], [0, -1])
    is_diagonal_or_triangle = any((is_blank == np.isin(offsets, each)).all() for each in patterns)
    if not is_diagonal_or_triangle:
        index, column = np.argwhere(is_blank)[0]
        where = f"{reader.locate(block.body[index])}, column {block.columns[column] + 1}"
        if is_blank.sum() <= (weights[~is_blank] == 0).sum():
            raise InputError(
                f"In {reader.file_name}, {where} is empty though other cells hold 0, so it may be a missing "
                "value. Give a number, or 0 where there is no connection."
            )
        warn(f"{reader.file_name} has blank cells, as in {where}. They are read as 0.", InputWarning)
    return weights


def read_plain_matrix(reader: CellReader, rows: list[Row]) -> Network:
    """The square of numbers in these rows. Anything else is refused, with where it goes wrong."""
    if len(rows) > MOST_WITH_LABELS:
        check_size(f"The table in {reader.file_name}", (len(rows), len(rows[-1].cells)))
    header, body = _split_header(reader, rows)
    _refuse_ragged(reader, body)
    columns, labels = _split_labels(reader, header, body)
    if len(body) == len(columns) - 1:
        # A row with bad cells may have been taken for a header or a footnote. Those cells are the cause.
        for row in rows:
            if len(row.cells) == len(body[0].cells) and any(reader.is_number(row.cells[n]) for n in columns):
                for column in columns:
                    reader.number(row, column)
    title = f"The table in {reader.file_name}, {reader.locate(body[0])} to {body[-1].number},"
    check_square(title, (len(body), len(columns)))
    names = header[columns.start : columns.stop]
    if labels is None and len(names) == len(body):
        labels = names
    return Network(np.array([[reader.number(row, column) for column in columns] for row in body]), labels)


def _is_data(reader: CellReader, row: Row) -> bool:
    """Whether at least half of the cells after the first, which may be a label, are numbers."""
    filled = list(islice(filter(None, row.cells), 1, 17))
    return 2 * sum(map(reader.is_number, filled)) >= len(filled) > 0


def _split_header(reader: CellReader, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The cells of the row above the weights, if there is one, and the rows of weights."""
    numeric = [index for index, row in enumerate(rows) if _is_data(reader, row)]
    if not numeric:
        raise InputError(f"{reader.file_name} holds no rows of numbers. Give a square table of weights.")
    top, body = numeric[0], rows[numeric[0] : numeric[-1] + 1]
    while len(body) > 2 and not _starts_with_a_header(reader, body) and _starts_with_a_title(reader, body):
        top, body = top + 1, body[1:]
    if len(body) > 1 and _starts_with_a_header(reader, body):
        return body[0].cells, body[1:]
    return (rows[top - 1].cells if top else []), body


def _starts_with_a_title(reader: CellReader, body: list[Row]) -> bool:
    """Whether there is a row too many, and the first is unlike the next: "Run 3 2024", or the size."""
    first, second = body[0].cells, body[1].cells
    is_unlike = len(first) != len(second) or (reader.is_number(second[0]) and not reader.is_number(first[0]))
    return is_unlike and len(body) > sum(map(reader.is_number, second))


def _starts_with_a_header(reader: CellReader, body: list[Row]) -> bool:
    """Whether the first row names the columns of the square below it, though it is mostly numbers."""
    size, top = len(body) - 1, body[0].cells
    names, corner = top[-size:], top[:-size]
    if len(names) < size or any(map(reader.is_number, corner)):
        return False
    # A data frame's header counts, or repeats its index.
    labels = [row.cells[-size - 1] for row in body[1:] if len(row.cells) > size]
    repeats_labels = names == labels and len(set(names)) == size > 1 and all(map(str.isdigit, names))
    if repeats_labels or reader.count_upwards(names):
        return True
    # An atlas may call its areas 1, 2 and 3a, and call both hemispheres alike.
    if corner or len(body[1].cells) != size or not all(names):
        return False
    if not all(map(reader.is_number, names)):
        return True
    repeats = set(Counter(names).values())
    are_numbers_of_areas = all(x > 0 and x % 1 == 0 for x in map(reader.parse, names))
    return are_numbers_of_areas and (repeats == {1} or (repeats == {2} and size > 2))


def _split_labels(reader: CellReader, header: list[str], body: list[Row]) -> tuple[range, list[str] | None]:
    """The columns of weights, and the rows' labels if a column on either side has them."""
    start, stop = min(first_filled(row.cells) for row in body), len(body[0].cells)
    labels = None

    def column(index: int) -> list[str]:
        return [row.cells[index] for row in body]

    while len(body) > 1 and stop - start > 1 and not any(map(reader.is_number, column(stop - 1))):
        stop -= 1
        _check_labels(reader, column(stop), header[:stop], body[-1])
        # Notes may repeat, and names seldom do.
        if all(column(stop)) and len(set(column(stop))) == len(body):
            labels = column(stop)
    left, right = column(start), column(stop - 1)
    is_one_too_wide = stop - start == len(body) + 1
    has_text = not all(map(reader.is_number, left))
    names_rows = has_text or reader.count_upwards(left) or header[:stop][-len(left) :] == left
    if (is_one_too_wide and names_rows) or not any(map(reader.is_number, left)):
        _check_labels(reader, left, header[:stop], body[-1])
        return range(start + 1, stop), left
    if is_one_too_wide and all(right) and not all(map(reader.is_number, right)):
        _check_labels(reader, right, header[: stop - 1], body[-1])
        return range(start, stop - 1), right
    return range(start, stop), labels


def _check_labels(reader: CellReader, labels: list[str], header: list[str], last: Row) -> None:
    """Refuse a row of totals, and labels that repeat so that the columns can't be matched to the rows."""
    reader.refuse_totals(last, labels[-1])
    names = header[-len(labels) :]
    if names != labels and sorted(names) == sorted(labels):
        raise InputError(
            f"In {reader.file_name}, the columns are in another order than the rows, and their labels don't "
            "tell which is which. Sort both the same way, or give each site a name of its own."
        )


def _refuse_ragged(reader: CellReader, body: list[Row]) -> None:
    widths = Counter(len(row.cells) for row in body)
    usual = max(widths, key=lambda width: (widths[width], width))
    for row in body:
        if len(row.cells) != usual:
            raise InputError(
                f"{reader.file_name} is ragged: {reader.locate(row)} has {len(row.cells)} cells and most "
                f"have {usual}. Give every weight, with 0 where there is no connection, and only one table."
            )
