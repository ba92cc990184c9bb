"""Lists of edges: telling one from a matrix, choosing its columns, and adding its edges up into a matrix.

An edge runs from a source to a target, which are its ends. The target receives it, so the edge's weight goes
to C[target, source].
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.readers.matrices import check_size
from jaxfield.readers.reading import Network, ReadOptions
from jaxfield.readers.text import CellReader, Row, first_filled
from jaxfield.validation import choice

MOST_TITLE_ROWS = 16
_SAY_THE_LAYOUT = "Give layout='edges' or layout='matrix' (--layout)."

# These patterns match a column's title as `_words` spells it.
_OF_A_SITE = r"(id|idx|index|label|name|node|vertex|area|region|roi|neuron|cell|body|root|pt|synaptic)"
_SOURCE = re.compile(rf"({_OF_A_SITE} ?)*(source|src|from|pre|origin|sender|sending)( ?{_OF_A_SITE})*")
_TARGET = re.compile(
    rf"({_OF_A_SITE} ?)*(target|tgt|trg|dst|dest|to|post|destination|receiver|receiving)( ?{_OF_A_SITE})*"
)
_EITHER_END = re.compile(rf"({_OF_A_SITE} ?)+[12abij]")
_WEIGHT = re.compile(r"((edge|link|connection) ?)?(weights?|strength)|w|value|number of fibers")
_LENGTH = re.compile(r"((tract|fib(er|re)) ?)?(lengths?|distance)( ?mean)?( ?mm)?")
_IDENTIFIER = re.compile(
    r".*\b(u?u?ids?|guid|identifier|idx|key|label|code|serial|pk|unnamed)\b.*"
    r"|(edge|link|row|syn|synapse|contact|connection|connector|record|object|body|root|skeleton|seg|f|o)id"
    r"|((edge|link|row|syn|synapse|contact|connection|record) ?)?index"
)
# "Synapse number" may name each synapse or count them, so the values have to tell.
_PERHAPS_AN_IDENTIFIER = re.compile(r".+ (no|nr|num|number|index)|no|nr|edge|link|row|line|record|contact|")
_OTHER_QUANTITY = re.compile(r"(.* )?(time|timestamp|date|year|delay|type|class|layer|[xyz])")
_UNIT = re.compile(r"-?|mm|1/s|Hz|a\.u\.|[(\[]\D*[)\]]")
_FEWEST_SERIAL_NUMBERS = 8


class Edge(NamedTuple):
    """A connection. Its ends are indices of sites, and its length is in millimetres."""

    source: int
    target: int
    weight: float = 1.0
    length: float | None = None
    runs_both_ways: bool = False


def sum_edges(file_name: str, labels: list[str], edges: Sequence[Edge]) -> Network:
    """The network of these edges. Repeated edges add their weights, and share the mean of their lengths."""
    arcs = list(edges)
    for edge in edges:
        if edge.runs_both_ways and edge.source != edge.target:
            arcs.append(edge._replace(source=edge.target, target=edge.source))
    entries = np.array([arc.target for arc in arcs], int), np.array([arc.source for arc in arcs], int)

    def total(values: Sequence[float | None]) -> NDArray[np.float64]:
        matrix = np.zeros((len(labels), len(labels)))
        np.add.at(matrix, entries, np.array(values, float))
        return matrix

    counts = total([1.0] * len(arcs))
    if (counts > 1).any():
        target, source = np.argwhere(counts > 1)[0]
        warn(
            f"{file_name} repeats some edges, such as {labels[source]!r} to {labels[target]!r}. Their "
            "weights are added.",
            InputWarning,
        )
    lengths = None
    if arcs and arcs[0].length is not None:
        lengths = total([arc.length for arc in arcs]) / np.maximum(counts, 1)
    return Network(total([arc.weight for arc in arcs]), labels, lengths, is_from_edges=True)


def _words(title: str) -> str:
    """A title as lower-case words with a space between them, so that "contactID" is "contact id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title.replace("#", " no "))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def _is_titled(pattern: re.Pattern[str], title: str) -> bool:
    return len(title) < 100 and bool(pattern.fullmatch(_words(title)))


def is_identifier_title(title: str) -> bool:
    """Whether a column of this title may name the rows, and not measure anything."""
    return _is_titled(_IDENTIFIER, title) or _is_titled(_PERHAPS_AN_IDENTIFIER, title)


def _is_whole(cell: str) -> bool:
    """Whether a cell could number a site."""
    return bool(re.fullmatch(r"\d{1,15}(\.0*)?|\d\.\d+e\+\d\d", cell, re.ASCII)) and float(cell).is_integer()


def _could_be_weights(title: str, cells: Sequence[str]) -> bool:
    """Whether a column of numbers is neither identifiers nor, by its title, some other quantity."""
    if any(_is_titled(each, title) for each in (_IDENTIFIER, _OTHER_QUANTITY, _LENGTH, _SOURCE, _TARGET)):
        return False
    if len(set(cells)) < len(cells) or not all(map(_is_whole, cells)):
        return True
    numbers = [float(cell) for cell in cells]
    # A short run of small numbers, such as 1, 2, 3, may well be weights.
    is_telling = len(numbers) >= _FEWEST_SERIAL_NUMBERS or (len(numbers) > 2 and numbers[0] > 100)
    is_serial = is_telling and all(later == earlier + 1 for earlier, later in pairwise(numbers))
    return not (is_serial or _is_titled(_PERHAPS_AN_IDENTIFIER, title))


def _choose_weights(
    file_name: str, numeric: Mapping[str, list[str]], titles: Sequence[str], options: ReadOptions
) -> str | None:
    """The title of the column of weights, or None. A choice that its name doesn't settle gives a warning.

    Args:
        numeric: The cells of each column of numbers, by title.
        titles: Those of all the columns but the ends, whether they hold numbers or text.
    """
    if options.part is not None and not numeric:
        raise InputError(
            f"The edges in {file_name} have no numbers, so {options.part_keyword}={options.part!r} picks "
            "nothing. Leave it out."
        )
    if options.part is not None:
        return choice(f"column of numbers in {file_name}", options.part, numeric)
    named = [title for title in numeric if _is_titled(_WEIGHT, title)]
    if len(named) == 1:
        return named[0]
    likely = sorted(named, key=lambda title: "weight" not in title.lower())
    likely = likely or [title for title, cells in numeric.items() if _could_be_weights(title, cells)]
    if likely:
        others = f" It has numbers in {', '.join(map(repr, numeric))}." if len(numeric) > 1 else ""
        warn(
            f"In {file_name}, column {likely[0]!r} is read as the weights.{others} To confirm that or to "
            f"pick another, give {options.part_keyword}={likely[0]!r} (FILE:NAME on the command line).",
            InputWarning,
        )
        return likely[0]
    if not all(_is_titled(_LENGTH, title) for title in titles):
        advice = ""
        if numeric:
            advice = f" The numbers in {', '.join(map(repr, numeric))} don't look like weights. "
            advice += options.how_to_pick
        warn(f"{file_name} has no column of weights, so each edge counts as 1.{advice}", InputWarning)
    return None


def read_edge_values(
    reader: CellReader, columns: Mapping[str, int], rows: Sequence[Row], options: ReadOptions
) -> tuple[list[float], Sequence[float | None]]:
    """The weight and the length of the edge in each row.

    Args:
        columns: The index of each column but the ends, by title. In a graph's file, these are the edges'
            attributes, and `reader.column_names` is set.
    """
    numeric = {}
    for title, column in columns.items():
        cells = [row.cell(column) for row in rows]
        if _is_titled(_WEIGHT, title) or _is_titled(_LENGTH, title) or reader.are_mostly_numbers(cells):
            numeric[title] = cells
    weights = [1.0] * len(rows)
    if (chosen := _choose_weights(reader.file_name, numeric, list(columns), options)) is not None:
        blank = _blank_weight(reader, numeric, chosen, options)
        weights = [
            reader.number(row, columns[chosen]) if cell or blank is None else blank
            for row, cell in zip(rows, numeric[chosen], strict=True)
        ]
    title_of_lengths = next((title for title in numeric if _is_titled(_LENGTH, title)), None)
    if title_of_lengths is None:
        return weights, [None] * len(rows)
    return weights, [reader.number(row, columns[title_of_lengths]) for row in rows]


def _blank_weight(
    reader: CellReader, numeric: Mapping[str, list[str]], chosen: str, options: ReadOptions
) -> float | None:
    """The weight of an edge whose cell in the `chosen` column is blank, or None if that is a fault.

    Where the columns are kinds of connection, such as chemical and electrical, an edge that has only
    another kind has none of this one. A graph's file may also leave out a weight of 1.
    """
    blanks = [index for index, cell in enumerate(numeric[chosen]) if not cell]
    if not blanks:
        return None
    is_a_graph, is_a_kind = bool(reader.column_names), not _is_titled(_WEIGHT, chosen)
    kinds = [cells for title, cells in numeric.items() if _could_be_weights(title, cells)]
    have_another_kind = is_a_kind and all(any(cells[index] for cells in kinds) for index in blanks)
    if not (is_a_graph or have_another_kind):
        return None
    weight = 0.0 if is_a_kind else 1.0
    if options.part is None or not have_another_kind:
        warn(
            f"In {reader.file_name}, {len(blanks):,} of the {len(numeric[chosen]):,} edges have no "
            f"{chosen!r}, and are given the weight {weight:g}.",
            InputWarning,
        )
    return weight


class EdgeTable(NamedTuple):
    """A table's rows, divided as they would be if it were a list of edges.

    Attributes:
        titles: The header's cells, or none if there is no header.
        ends: The columns of the source and the target.
        has_named_ends: Whether the titles say which end is the source.
    """

    titles: list[str]
    body: list[Row]
    ends: tuple[int, int]
    has_named_ends: bool


def _find_named_ends(titles: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the source and the target, if this header names them."""
    sources = [index for index, title in enumerate(titles) if _is_titled(_SOURCE, title)]
    targets = [index for index, title in enumerate(titles) if _is_titled(_TARGET, title)]
    return (sources[0], targets[0]) if sources and targets else None


def split_edge_table(reader: CellReader, rows: list[Row], comment: Sequence[str]) -> EdgeTable:
    """Find the header and the columns of the ends. `comment` holds the cells of a comment above the rows."""
    margin = min(first_filled(row.cells) for row in rows)
    rows = [Row(row.number, row.cells[margin:]) for row in rows]
    titles: list[str] = []
    for top, row in enumerate(rows[:MOST_TITLE_ROWS]):
        if not any(map(reader.is_number, row.cells)) and _find_named_ends(row.cells):
            titles, body = row.cells, rows[top + 1 :]
            break
    else:
        body = rows[next((top for top, row in enumerate(rows) if len(row.cells) > 1), 0) :]
        starts_with_numbers, ends_with_numbers = (any(map(reader.is_number, body[n].cells)) for n in (0, -1))
        if (ends_with_numbers and not starts_with_numbers) or _is_a_header_of_ends(body):
            titles, body = body[0].cells, body[1:]
        elif _find_named_ends(comment):
            titles = list(comment)
    # Files that were joined repeat their header.
    body = _drop_notes([row for row in body if row.cells != titles])
    # R writes no title above its row names.
    is_one_short = len(titles) > 1 and all(len(row.cells) == len(titles) + 1 for row in body)
    has_row_names = is_one_short and reader.count_upwards([row.cells[0] for row in body])
    if has_row_names and (len(titles) > 2 or not reader.is_number(body[0].cells[-1])):
        titles = ["", *titles]
    if ends := _find_named_ends(titles):
        return EdgeTable(titles, body, ends, has_named_ends=True)
    ends = (1, 2) if _starts_with_identifiers(reader, titles, body) else (0, 1)
    return EdgeTable(titles, body, ends, has_named_ends=False)


def _is_a_header_of_ends(rows: list[Row]) -> bool:
    """Whether the first row starts like "Neuron 1, Neuron 2", and the sites below are not named so."""

    def looks_like_titles(row: Row) -> list[bool]:
        return [_is_titled(_EITHER_END, row.cell(column)) for column in (0, 1)]

    return all(looks_like_titles(rows[0])) and not any(any(looks_like_titles(row)) for row in rows[1:])


def _drop_notes(body: list[Row]) -> list[Row]:
    """The rows without one of units at the top, or footnotes at the bottom, which are phrases in one cell."""
    if body and all(_UNIT.fullmatch(cell) for cell in body[0].cells) and len(body[0].cells) > 2:
        body = body[1:]
    while body and len(body[-1].cells) == 1 and ": " in body[-1].cells[0]:
        body = body[:-1]
    return body


def _starts_with_identifiers(reader: CellReader, titles: list[str], body: list[Row]) -> bool:
    """Whether the first column names the edges, so that the ends are the next two."""
    first, second, third = ([row.cell(column) for row in body] for column in range(3))
    if len(set(first)) < len(first) or not all(third) or set(second).isdisjoint(third):
        return False
    if not any(map(reader.is_number, second + third)):
        return set(first).isdisjoint(second + third)
    if len(titles) < 3 or not is_identifier_title(titles[0]) or _is_titled(_WEIGHT, titles[2]):
        return False
    # The titles of two ends tend to differ only by a letter or a number, as "id1" and "id2" do.
    stems = [re.sub(r"\b(\d+|\w)\b", "", _words(title)) for title in titles[:3]]
    return stems[1] == stems[2] or (stems[0] != stems[1] and reader.count_upwards(first) and len(titles) > 3)


def holds_edges(reader: CellReader, table: EdgeTable, options: ReadOptions) -> bool:
    """Whether a table is a list of edges, and not a matrix. Some small tables could be either."""
    body = table.body
    if table.has_named_ends:
        return True
    if not body or any(len(row.cells) < 2 for row in body):
        return False
    ends = [row.cell(end) for row in body for end in table.ends]
    end_titles = [title for column, title in enumerate(table.titles) if column in table.ends]
    if end_titles == ["i", "j"] and all(map(_is_whole, ends)):
        return True
    width = max(len(row.cells) for row in body)
    if 2 * sum(map(reader.is_number, ends)) < len(ends) and all(ends):
        # Names at both ends, unless there are two columns of labels before a square of numbers.
        has_shared_names = not set(ends[::2]).isdisjoint(ends[1::2])
        is_square = width - 2 == len(body) and all(
            reader.is_number(cell) for row in body for cell in row.cells[2:]
        )
        return has_shared_names and not is_square
    if not all(map(_is_whole, ends)):
        return False
    numbers_in_a_row = {sum(map(reader.is_number, row.cells)) for row in body}
    if len(numbers_in_a_row) > 1:
        return False
    (numbers,) = numbers_in_a_row
    if any(_is_titled(_WEIGHT, title) for title in table.titles[2:] if len(title) > 1):
        return True
    if len(body) == numbers + 1 and numbers == width <= 3:
        return _first_row_is_an_edge(reader, body, options)
    if len(body) == numbers == width == 3 and _could_be_three_edges(reader, body):
        options.report_ambiguity(
            f"{reader.file_name} could be a 3 × 3 matrix or a list of three edges",
            "It is read as a matrix",
            _SAY_THE_LAYOUT,
        )
    return len(body) > 2 * numbers or len(body) > numbers <= 3


def _first_row_is_an_edge(reader: CellReader, body: list[Row], options: ReadOptions) -> bool:
    """Whether the first row is an edge, and not numbers that name the columns of the square below it."""
    if not any(reader.parse(row.cells[index]) for index, row in enumerate(body[1:])):
        return False
    if reader.count_upwards(body[0].cells):
        options.report_ambiguity(
            f"{reader.file_name} could be a small matrix under its columns' numbers, or a list of edges",
            "It is read as a matrix",
            _SAY_THE_LAYOUT,
        )
        return False
    return True


def _could_be_three_edges(reader: CellReader, body: list[Row]) -> bool:
    """Whether 3 × 3 numbers are also three different weighted edges between consecutively numbered sites."""
    pairs = {(float(row.cells[0]), float(row.cells[1])) for row in body}
    sites = {site for pair in pairs for site in pair}
    has_weights = all(reader.parse(row.cells[2]) for row in body)
    is_counted = min(sites) <= 1 and max(sites) - min(sites) < len(sites)
    has_loops = any(source == target for source, target in pairs)
    return len(pairs) == 3 and has_weights and is_counted and not has_loops


def read_edge_table(reader: CellReader, table: EdgeTable, options: ReadOptions) -> Network:
    """The network of the edges in a table's rows."""
    _check_edge_rows(reader, table)
    body, columns = table.body, {}
    for column in range(max(len(table.titles), *(len(row.cells) for row in body))):
        title = table.titles[column] if column < len(table.titles) else ""
        # A column without a title before the ends numbers the rows.
        if column not in table.ends and (title or column > max(table.ends) or options.part):
            if title in columns and _is_titled(_WEIGHT, title):
                raise InputError(f"{reader.file_name} has two columns named {title!r}. Rename one.")
            columns[title if title and title not in columns else str(column + 1)] = column
    weights, lengths = read_edge_values(reader, columns, body, options)
    labels, indices = _number_sites(reader.file_name, [row.cells[end] for row in body for end in table.ends])
    check_size(f"The network in {reader.file_name}", (len(labels), len(labels)))
    pairs = list(zip(indices[::2], indices[1::2], strict=True))
    both_ways = _edges_run_both_ways(reader.file_name, table, set(pairs), options)
    edges = [
        Edge(source, target, weight, length, both_ways)
        for (source, target), weight, length in zip(pairs, weights, lengths, strict=True)
    ]
    return sum_edges(reader.file_name, labels, edges)


def _check_edge_rows(reader: CellReader, table: EdgeTable) -> None:
    """Refuse a row that lacks an end, or whose cells have slipped out of their columns."""
    if not table.body:
        raise InputError(f"{reader.file_name} holds no edges. Give a source and a target in each row.")
    reader.refuse_totals(table.body[-1], table.body[-1].cells[0])
    narrowest = min(len(row.cells) for row in table.body)
    usual = max(3, len(table.titles) if len(table.titles) > 2 else narrowest)
    for row in table.body:
        where = f"In {reader.file_name}, {reader.locate(row)}"
        if not all(row.cell(end) for end in table.ends):
            raise InputError(f"{where} lacks a source or a target. Give both, or remove it.")
        if len(row.cells) > usual and reader.delimiter in (",", " ") and reader.is_number(row.cells[usual]):
            raise InputError(
                f"{where} has {len(row.cells)} cells where {usual} are expected, so a number or a name may "
                f"have been split at a {reader.delimiter!r}. Put it in quotes, or separate the cells by tabs."
            )


def _edges_run_both_ways(
    file_name: str, table: EdgeTable, pairs: set[tuple[int, int]], options: ReadOptions
) -> bool:
    """Whether a table's edges are undirected. If nothing says so either way, the guess gives a warning."""
    kinds = {cell.lower() for row in table.body for cell in row.cells[2:]} & {"directed", "undirected"}
    if len(kinds) > 1:
        raise InputError(f"{file_name} mixes directed and undirected edges. Give each direction a row.")
    if any((target, source) in pairs for source, target in pairs if source != target):
        return False
    if options.symmetric is not None:
        return options.symmetric
    if kinds:
        return "undirected" in kinds
    warn(
        f"{file_name} gives each pair of sites once, and its edges are read as running "
        f"{'from source to target' if table.has_named_ends else 'both ways'}. To say which is meant, give "
        "symmetric=True or symmetric=False (--symmetric, --directed).",
        InputWarning,
    )
    return not table.has_named_ends


def _number_sites(file_name: str, ends: list[str]) -> tuple[list[str], list[int]]:
    """The sites' labels in sorted order, and the index of each end among them.

    Where the sites are numbered from 0 or 1, a number that no edge has is kept as an unconnected site.
    """
    ends = [unicodedata.normalize("NFKC", end) for end in ends]
    if all(map(_is_whole, ends)):
        ends = [str(int(float(end))) for end in ends]
        used = sorted(set(map(int, ends)))
        is_counted = used[0] <= 1 and used[-1] <= 2 * len(used)
        labels = list(map(str, range(used[0], used[-1] + 1) if is_counted else used))
    else:
        labels = sorted(set(ends), key=_natural_sort_key)
        _warn_of_lookalikes(file_name, labels)
    indices = {label: index for index, label in enumerate(labels)}
    return labels, [indices[end] for end in ends]


def _natural_sort_key(name: str) -> tuple[str, str]:
    """A key by which V2 comes before V10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name


def _warn_of_lookalikes(file_name: str, labels: list[str]) -> None:
    """Warn of the first two labels that differ only in case or by a full stop."""
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(label.casefold().rstrip("."), label)) != label:
            warn(
                f"{file_name} has both {other!r} and {label!r}, which are read as two sites. If they are "
                "one, spell them alike.",
                InputWarning,
            )
            return
