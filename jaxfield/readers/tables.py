"""Readers of tables, in delimited text or in a workbook.

Either is split into rows of cells, and then tried as three things in turn: a labelled matrix, a list of edges
and a plain matrix. `table_layouts` finds the matrices, and `edges` the edges.
"""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Any

from jaxfield.errors import InputError
from jaxfield.readers.edges import holds_edges, read_edge_table, split_edge_table
from jaxfield.readers.matrices import check_size
from jaxfield.readers.reading import Network, ReadOptions, Source
from jaxfield.readers.table_layouts import MOST_WITH_LABELS, read_labelled_matrix, read_plain_matrix
from jaxfield.readers.text import (
    CellReader,
    Row,
    StoredNumber,
    decode_text,
    detect_delimiter,
    first_filled,
    number_parser,
    split_cells,
)
from jaxfield.validation import choice

_EDGE_LIST_SUFFIXES = (".edgelist", ".edges", ".ncol")
_LINES_SAMPLED, _CHARACTERS_SAMPLED = 12, 4000
# A spreadsheet's #DIV/0! or #N/A is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```|sep=.?$)")
# A matrix as NumPy prints it or as MATLAB takes it, and what surrounds the numbers there
_STARTS_A_LITERAL = re.compile(r"\s*(\w+\s*=\s*)?\[+\s*([-+.\d]|$)")
_BRACKETS = re.compile(r"^\s*(\w+\s*=\s*)?\[+|\]+[,;]?\s*$|;\s*$")
# As networkx writes an edge's attributes
_BRACES = re.compile(r"\{('.*)?\}")
_WEIGHT_IN_BRACES = re.compile(r"'weight': (?:np\.\w+\()?([-+.\w]+)")


def read_delimited(source: Source, options: ReadOptions) -> Network:
    """Read the matrix or the edges in a text file, whatever separates its cells and marks its decimals."""
    if source.suffix in _EDGE_LIST_SUFFIXES and options.layout is None:
        options = replace(options, layout="edges")
    text = decode_text(source.name, source.read())
    titles = []
    if _WEIGHT_IN_BRACES.search(text):
        text, titles = _BRACES.sub(_weight_in_braces, text), ["", "", "weight"]
    text = text.replace("{}", "")
    every_line = dict(enumerate(text.split("\n"), 1))
    lines = {n: line for n, line in every_line.items() if line.strip(' \t,;"') and not _COMMENT.match(line)}
    if any(map(_STARTS_A_LITERAL.match, lines.values())):
        lines = {number: _BRACKETS.sub("", line) for number, line in lines.items()}

    sample = list(lines.values())[:: 1 + len(lines) // _LINES_SAMPLED]
    delimiter = detect_delimiter([line[:_CHARACTERS_SAMPLED].rstrip(";") for line in sample])
    widest = max((len(split_cells(line, delimiter)) for line in sample), default=0)
    if widest > MOST_WITH_LABELS or len(lines) * widest > MOST_WITH_LABELS**2:
        check_size(f"The table in {source.name}", (len(lines), widest))
    rows = [
        Row(number, split_cells(line if delimiter == ";" else line.rstrip(";"), delimiter))
        for number, line in lines.items()
    ]
    widths = {row.number: len(row.cells) for row in rows}

    def is_complete(row: Row, columns: int) -> bool:
        return delimiter != " " and widths[row.number] >= columns

    reader = CellReader(
        source.name, number_parser(source.name, rows, delimiter), "line", delimiter, is_complete
    )
    above = every_line.get(min(lines, default=0) - 1, "").lstrip("#%/ ")
    comment = split_cells(above, delimiter if delimiter in above else " ")
    return _read_rows(reader, rows, options, comment, titles)


def _weight_in_braces(braces: re.Match[str]) -> str:
    """The weight among an edge's attributes. networkx takes it to be 1 where there is none."""
    found = _WEIGHT_IN_BRACES.search(braces[0])
    return found[1] if found else "1"


def read_workbook(source: Source, options: ReadOptions) -> Network:
    """Read the sheet of an Excel workbook that is asked for, or else the only one that has numbers."""
    from openpyxl import load_workbook

    with closing(load_workbook(source.file, read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        part = options.part
        # On the only sheet, another name may be a column's.
        if part is not None and (len(sheets) > 1 or part.strip().lower() in map(str.lower, sheets)):
            title = choice(f"sheet in {source.name}", part, sheets)
            sheets, options = {title: sheets[title]}, replace(options, part=None)
        tables = {title: _sheet_rows(source.name, sheet) for title, sheet in sheets.items()}
    numbers = {
        title: sum(isinstance(cell, StoredNumber) for row in rows for cell in row.cells)
        for title, rows in tables.items()
    }
    with_numbers = [title for title, count in numbers.items() if count > 3]
    if len(with_numbers) > 1:
        raise InputError(
            f"{source.name} has numbers on the sheets {', '.join(with_numbers)}. {options.how_to_pick}"
        )
    title = max(tables, key=lambda title: (numbers[title], len(tables[title])))
    rows = tables[title]

    @cache
    def has_every_formulas_value() -> bool:
        values = {row.number: row for row in rows}
        with closing(load_workbook(source.file, read_only=True)) as book:
            book[title].reset_dimensions()
            for number, cells in enumerate(book[title].iter_rows(values_only=True), 1):
                for column, cell in enumerate(cells):
                    if str(cell).startswith("=") and not (number in values and values[number].cell(column)):
                        return False
        return True

    # In a sheet the first column may hold numbers that were typed as text, so it helps to tell their mark.
    parse = number_parser(source.name, [Row(row.number, ["", *row.cells]) for row in rows], None)
    reader = CellReader(source.name, parse, "row", None, lambda row, columns: has_every_formulas_value())
    return _read_rows(reader, rows, options)


def _sheet_rows(file_name: str, sheet: Any) -> list[Row]:
    """The rows of an openpyxl worksheet that aren't blank."""
    # Some programs record the wrong size, and formatting alone makes empty cells.
    sheet.reset_dimensions()
    rows = []
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        # Adding 0 makes TRUE a 1.
        cells = [StoredNumber(x + 0) if isinstance(x, int | float) else str(x or "").strip() for x in values]
        if filled := sum(map(bool, cells)):
            rows.append(Row(number, cells))
            if filled > MOST_WITH_LABELS or len(rows) * filled > MOST_WITH_LABELS**2:
                check_size(f"The sheet {sheet.title!r} in {file_name} so far", (len(rows), filled))
    return rows


def _read_rows(
    reader: CellReader,
    rows: list[Row],
    options: ReadOptions,
    comment: Sequence[str] = (),
    titles: Sequence[str] = (),
) -> Network:
    """The network in a table's rows.

    Args:
        comment: The cells of a comment above the rows, which may be an edge list's header.
        titles: Those of an edge list's columns, if the file gives them in some other way than by a header.
    """
    reader = replace(reader, keeps_non_finite=options.ignores_diagonal)
    rows = [_without_trailing_blanks(row) for row in rows if any(row.cells)]
    if not rows:
        raise InputError(f"{reader.file_name} holds no rows of numbers. Give a square table of weights.")
    if options.layout != "edges" and (network := read_labelled_matrix(reader, rows)):
        options.refuse_part(reader.file_name)
        return network
    edges = split_edge_table(reader, rows, comment)
    edges = edges._replace(titles=edges.titles or list(titles))
    if options.layout == "edges" or (options.layout is None and holds_edges(reader, edges, options)):
        return read_edge_table(reader, edges, options)
    options.refuse_part(reader.file_name)
    return read_plain_matrix(reader, rows)


def _without_trailing_blanks(row: Row) -> Row:
    return Row(row.number, row.cells[: len(row.cells) - first_filled(row.cells[::-1])])
