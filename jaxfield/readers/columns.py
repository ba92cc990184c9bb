"""Readers of text files that have a line for each site: the sites' labels, or a number for each.

A line may begin with a key, which is the site's number or label. The lines may then be in any order.
"""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.readers.matrices import match_labels, order_by_label
from jaxfield.readers.text import (
    DELIMITERS,
    CellReader,
    Row,
    looks_like_a_number,
    number_parser,
    read_text,
    split_cells,
)
from jaxfield.validation import short_repr

_MOST_BYTES = 10**7
_PADDING = "\t;, "
_COORDINATES = 3
_COMMENT = re.compile(r"# |% |```|sep=.?$")
_TITLE_OF_HERTZ = re.compile(r"hz|hertz|detuning", re.IGNORECASE)
_WITH_A_DECIMAL_COMMA = re.compile(r"[-+−]?\d+,\d+([eE][-+]?\d+)?")
# From the likeliest. "Label" comes late, since in an atlas it is often the number.
_TITLES_OF_NAMES = (
    r"(.*[ _.])?names?|(region|roi|area|label|node)name",
    r"labels?",
    r"(region|roi|area|node)s?",
)


class _Column(NamedTuple):
    """A column's title, which may be blank, and its cell for each site."""

    title: str
    cells: list[str]

    @property
    def is_numeric(self) -> bool:
        """Whether most of the cells are numbers. One bad cell doesn't make a column text."""
        return 2 * sum(map(looks_like_a_number, self.cells)) > len(self.cells)


def read_labels(path: Path, sites: int) -> list[str]:
    """A name for each site, in the order of the sites, without any number or coordinates on its line."""

    def has_a_key_or_coordinates(line: str) -> bool:
        numeric = _numeric_words(line)
        return any(numeric[:1]) or sum(numeric) >= _COORDINATES

    header, lines = _read_lines(path, sites, is_entry=has_a_key_or_coordinates)
    columns = _split_columns(header, lines, DELIMITERS.removesuffix(" "))
    found = _choose_label_column(columns) if columns else None
    found = found or _split_spaced_labels([split_cells(line, " ") for line in lines])
    if found:
        keys, labels = found
        return [labels[index] for index in _order_by_number(keys) or range(sites)]
    if header is not None:
        warn(f"{path} has a line too many, so its first, {header!r}, is taken for a header.", InputWarning)
    return [_unquote(line) for line in lines]


def labels_in_centres(text: str) -> list[str]:
    """The names in The Virtual Brain's `centres`, in which each line has a name and three coordinates."""
    lines = (line.strip() for line in text.splitlines() if line.strip() and not line.startswith("#"))
    return [re.sub(r"(\s+[-+.\deE]+){3}(\s+None)?$", "", line) for line in lines]


def _choose_label_column(columns: list[_Column]) -> tuple[list[str], list[str]] | None:
    """The keys, if any, and the labels among the columns. None if these are labels that hold a delimiter."""
    # An atlas may call its areas 1, 2 and 3a.
    texts = [column for column in columns if not all(map(looks_like_a_number, column.cells))]
    keys = columns[0].cells if _order_by_number(columns[0].cells) else []
    for pattern in _TITLES_OF_NAMES:
        for column in texts or columns:
            if re.fullmatch(pattern, column.title.lower()):
                return keys, column.cells
    if keys and len(columns) == 2:
        return keys, columns[1].cells
    if not texts:
        return ([], columns[0].cells) if len(columns) > _COORDINATES else None
    if not keys and len(columns) - len(texts) < 2:
        return None
    if len(set(texts[0].cells)) == len(texts[0].cells):
        return keys, texts[0].cells
    # A name may need its hemisphere, which is in a column of its own.
    return keys, [" ".join(cells) for cells in zip(*(column.cells for column in texts), strict=True)]


def _split_spaced_labels(rows: list[list[str]]) -> tuple[list[str], list[str]] | None:
    """The keys and the labels in lines of words, where a label may be several words, such as "Area 4"."""

    def numbers_at_start(words: list[str]) -> int:
        return next((count for count, word in enumerate(words) if not looks_like_a_number(word)), len(words))

    if min(map(len, rows)) < 2:
        return None
    # Some of TVB's files end each line with "None".
    if all(row[-1] == "None" for row in rows):
        rows = [row[:-1] for row in rows]
    if all(numbers_at_start(row) == len(row) > _COORDINATES for row in rows):
        return [], [row[0] for row in rows]
    before = min(min(numbers_at_start(row), len(row) - 1) for row in rows)
    after = min(min(numbers_at_start(row[::-1]), len(row) - 1) for row in rows)
    keys = [row[0] for row in rows] if before and _order_by_number([row[0] for row in rows]) else []
    if not keys and max(before, after) < _COORDINATES:
        return None
    start = before if before >= _COORDINATES else min(before, 1)
    # Numbers beyond the coordinates are dropped too, unless it is they that tell the names apart.
    fewest = _COORDINATES if after >= _COORDINATES else 0
    for dropped in range(after, fewest - 1, -1):
        labels = [" ".join(row[start : max(start + 1, len(row) - dropped)]) for row in rows]
        if len(set(labels)) == len(labels):
            break
    return keys, labels


def read_numbers(path: Path, sites: int, labels: Sequence[str] | None) -> list[float]:
    """A number for each site, in the order of the sites, which have these `labels`."""
    header, lines = _read_lines(path, sites, is_entry=lambda line: any(_numeric_words(line)))
    columns = None if _has_decimal_commas(path, header, lines) else _split_columns(header, lines)
    keys, cells = None, [_unquote(line) for line in lines]
    if columns:
        keys, cells = _choose_number_column(path, columns, labels)
    # The decimal mark is told from the cells after the first.
    rows = [Row(number, ["", cell]) for number, cell in enumerate(cells, 1 if header is None else 2)]
    reader = CellReader(str(path), number_parser(str(path), rows, None))
    if header is not None and not columns and reader.is_number(header):
        raise InputError(
            f"{path} has {sites + 1:,} numbers, and the field {sites:,} sites. Give one for each."
        )
    for entry, cell in enumerate(cells, 1):
        if not (reader.is_number(cell) and math.isfinite(reader.parse(cell))):
            raise InputError(
                f"In {path}, entry {entry} is {short_repr(cell)}, which is not a finite number. Give each "
                "site a line with one number, perhaps after its label."
            )
    if keys is None:
        return [reader.parse(cell) for cell in cells]
    order = match_labels(keys, labels or ()) or _order_by_number(keys)
    return [reader.parse(cells[index]) for index in order or order_by_label(str(path), keys, labels)]


def _split_columns(
    header: str | None, lines: list[str], delimiters: str = DELIMITERS
) -> list[_Column] | None:
    """The columns, if one delimiter gives every line the same number of cells, and at least two."""
    for delimiter in delimiters:
        rows = [split_cells(line, delimiter) for line in lines]
        if delimiter == " " and len({len(row) for row in rows}) > 1 and min(map(len, rows)) > 1:
            # Some of the labels are several words.
            rows = [[" ".join(row[:-1]), row[-1]] for row in rows]
        if len({len(row) for row in rows}) == 1 and len(rows[0]) > 1:
            titles = split_cells(header or "", delimiter)
            if len(titles) != len(rows[0]):
                titles = [""] * len(rows[0])
            return [_Column(title, [row[index] for row in rows]) for index, title in enumerate(titles)]
    return None


def _choose_number_column(
    path: Path, columns: list[_Column], labels: Sequence[str] | None
) -> tuple[list[str] | None, list[str]]:
    """The keys, if a column has any, and the values. Several columns that could be the values are refused."""
    first = columns[0]
    if len(columns) == 2 and (columns[1].is_numeric or not first.is_numeric or _order_by_number(first.cells)):
        return first.cells, columns[1].cells
    keys = [column for column in columns if match_labels(column.cells, labels or ())]
    if _order_by_number(first.cells):
        keys.append(first)
    values = [column for column in columns if column.is_numeric and column not in keys]
    values = [column for column in values if _TITLE_OF_HERTZ.search(column.title)] or values
    if len(values) != 1:
        raise InputError(
            f"{path} has {len(values)} columns that could be the numbers. Give each site a line with one "
            "number, perhaps after its label, or call the right column 'Hz'."
        )
    keys += [column for column in columns if not column.is_numeric]
    return (keys[0].cells if keys else None), values[0].cells


def _numeric_words(line: str) -> list[bool]:
    """Whether each word of a line is a number, whatever delimiter lies between them."""
    return [looks_like_a_number(word) for word in re.findall(r'[^\s;|,"]+', line)]


def _read_lines(path: Path, sites: int, is_entry: Callable[[str], bool]) -> tuple[str | None, list[str]]:
    """The header, if there is one, and a line for each site. Comments are passed over.

    A first line too many is the header. More are titles only if `is_entry` tells them from the sites' lines.
    """
    text = read_text(path, _MOST_BYTES, otherwise="cp1252")
    stripped = (line.rstrip(_PADDING).lstrip(" ") for line in text.split("\n"))
    lines = [line for line in stripped if line and not _COMMENT.match(line.lstrip(_PADDING))]
    if len(lines) == 1 < sites:
        # MATLAB saves a vector in one line.
        splits = (split_cells(lines[0], delimiter) for delimiter in DELIMITERS)
        lines = next((cells for cells in splits if len(cells) == sites), lines)
    above, entries = lines[:-sites], lines[-sites:]
    has_titles = all(map(is_entry, entries)) and not any(map(is_entry, above))
    if len(entries) < sites or (len(above) > 1 and not has_titles):
        raise InputError(
            f"{path} has {len(lines):,} lines, and the field {sites:,} sites. Give a line for each."
        )
    # The header keeps an empty first cell, which shows that there are two columns.
    return (above[-1] if above else None), [line.lstrip(_PADDING) for line in entries]


def _unquote(text: str) -> str:
    return ",".join(split_cells(text, ",")) if text.startswith('"') else text


def _has_decimal_commas(path: Path, header: str | None, lines: list[str]) -> bool:
    """Whether "1,5" is one and a half, and not the 5 of site 1."""
    if "," in (header or "") or not all(map(_WITH_A_DECIMAL_COMMA.fullmatch, lines)):
        return False
    if _order_by_number([line.partition(",")[0] for line in lines]):
        warn(
            f"In {path}, {lines[-1]!r} is read with a decimal comma. If it is a site's number and its "
            "value, add a header with two names.",
            InputWarning,
        )
    return True


def _order_by_number(keys: Sequence[str]) -> list[int] | None:
    """The index of each site's line, if the keys number the sites from 0 or from 1."""
    return match_labels(keys, range(len(keys))) or match_labels(keys, range(1, len(keys) + 1))
