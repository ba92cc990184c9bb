"""Readers of text files that have a line for each site: the sites' labels, or a number for each.

A line may begin with a key, which is the site's number or label. The lines may then be in any order.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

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
_WITH_A_DECIMAL_COMMA = re.compile(r"[-+−]?\d+,\d+([eE][-+]?\d+)?")
# From the likeliest. "Label" comes late, since in an atlas it is often the number.
_TITLES_OF_NAMES = (
    r"(.*[ _.])?names?|(region|roi|area|label|node)name",
    r"labels?",
    r"(region|roi|area|node)s?",
)


def read_labels(path: Path, sites: int) -> list[str]:
    """A name for each site, in the order of the sites, without any number or coordinates on its line."""
    header, lines = _read_lines(path, sites)
    if found := _split_labels(header, lines):
        keys, labels = found
        return [labels[index] for index in _order_by_number(keys) or range(sites)]
    if header is not None:
        warn(f"{path} has a line too many, so its first, {header!r}, is taken for a header.", InputWarning)
    return [_unquote(line) for line in lines]


def labels_in_centres(text: str) -> list[str]:
    """The names in The Virtual Brain's `centres`, in which each line has a name and three coordinates."""
    lines = (line.strip() for line in text.splitlines() if line.strip() and not line.startswith("#"))
    return [re.sub(r"(\s+[-+.\deE]+){3}(\s+None)?$", "", line) for line in lines]


def _split_labels(header: str | None, lines: list[str]) -> tuple[list[str], list[str]] | None:
    """Each line's key, if it has one, and its label. None if each whole line is a label."""
    for delimiter in DELIMITERS:
        rows = [split_cells(line, delimiter) for line in lines]
        if min(map(len, rows)) < 2:
            continue
        if delimiter == " ":
            return _split_spaced_labels(rows)
        if len(set(map(len, rows))) == 1:
            titles = split_cells(header or "", delimiter)
            if found := _choose_label_column(titles, [list(column) for column in zip(*rows, strict=True)]):
                return found
    return None


def _choose_label_column(titles: list[str], columns: list[list[str]]) -> tuple[list[str], list[str]] | None:
    """The keys and the labels among a table's columns, or None if these are labels that hold a delimiter."""
    is_numeric = [all(map(looks_like_a_number, column)) for column in columns]
    texts = [column for column, numeric in zip(columns, is_numeric, strict=True) if not numeric]
    keys = columns[0] if _order_by_number(columns[0]) else []
    if len(titles) == len(columns):
        for pattern in _TITLES_OF_NAMES:
            for title, column, numeric in zip(titles, columns, is_numeric, strict=True):
                if re.fullmatch(pattern, title.lower()) and not (numeric and texts):
                    return keys, column
    if keys and len(columns) == 2:
        return keys, columns[1]
    if not texts:
        return ([], columns[0]) if len(columns) > _COORDINATES else None
    if not keys and sum(is_numeric) < 2:
        return None
    # A name may need its hemisphere, which is in a column of its own.
    if len(set(texts[0])) == len(texts[0]):
        return keys, texts[0]
    return keys, [" ".join(cells) for cells in zip(*texts, strict=True)]


def _split_spaced_labels(rows: list[list[str]]) -> tuple[list[str], list[str]] | None:
    """The keys and the labels in lines of words, where a label may be several words, such as "Area 4"."""

    def numbers_at_start(words: list[str]) -> int:
        return next((count for count, word in enumerate(words) if not looks_like_a_number(word)), len(words))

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
    header, lines = _read_lines(path, sites)
    pairs = None if _has_decimal_commas(path, header, lines) else _split_pairs(lines)
    cells = [cell for _, cell in pairs] if pairs else [_unquote(line) for line in lines]
    # The decimal mark is told from the cells after the first.
    rows = [Row(number, ["", cell]) for number, cell in enumerate(cells, 1 if header is None else 2)]
    reader = CellReader(str(path), number_parser(str(path), rows, None))
    if header is not None and not pairs and reader.is_number(header):
        raise InputError(
            f"{path} has {sites + 1:,} numbers, and the field {sites:,} sites. Give one for each."
        )
    for entry, cell in enumerate(cells, 1):
        if not (reader.is_number(cell) and math.isfinite(reader.parse(cell))):
            raise InputError(
                f"In {path}, entry {entry} is {short_repr(cell)}, which is not a finite number. Give each "
                "site a line with one number, perhaps after its label."
            )
    order: Sequence[int] = range(sites)
    if pairs:
        keys = [key for key, _ in pairs]
        order = match_labels(keys, labels or ()) or _order_by_number(keys) or ()
        order = order or order_by_label(str(path), keys, labels)
    return [reader.parse(cells[index]) for index in order]


def _read_lines(path: Path, sites: int) -> tuple[str | None, list[str]]:
    """The header, which is a first line too many, and a line for each site. Comments are passed over."""
    text = read_text(path, _MOST_BYTES, otherwise="cp1252")
    stripped = (line.rstrip(_PADDING).lstrip(" ") for line in text.split("\n"))
    lines = [line for line in stripped if line and not line.lstrip(_PADDING).startswith("# ")]
    if len(lines) not in (sites, sites + 1):
        raise InputError(
            f"{path} has {len(lines):,} lines, and the field {sites:,} sites. Give a line for each."
        )
    # The header keeps an empty first cell, which shows that there are two columns.
    return (lines[0] if len(lines) > sites else None), [line.lstrip(_PADDING) for line in lines[-sites:]]


def _unquote(text: str) -> str:
    return ",".join(split_cells(text, ",")) if text.startswith('"') else text


def _split_pairs(lines: list[str]) -> list[tuple[str, str]] | None:
    """Each line's two cells, if one delimiter gives every line two."""
    for delimiter in DELIMITERS:
        rows = [split_cells(line, delimiter) for line in lines]
        if all(len(row) == 2 for row in rows):
            return [(key, value) for key, value in rows]
    return None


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
