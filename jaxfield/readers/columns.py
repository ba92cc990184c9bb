"""A text file with a line for each site, which may begin with that site's label or number."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path

from jaxfield.errors import (
    InputError,
    InputWarning,
    warn,
)
from jaxfield.readers.cells import Row, Table
from jaxfield.readers.delimited import number_reader
from jaxfield.readers.matrices import places_by_label, places_in
from jaxfield.readers.text import read_text
from jaxfield.validation import short_repr

_MOST_BYTES = 10**7
_DELIMITERS = "\t;, "
_WITH_A_DECIMAL_COMMA = re.compile(r"[-+−]?\d+,\d+([eE][-+]?\d+)?")


def read_labels(path: Path, sites: int) -> list[str]:
    """A name for each site."""
    lines = _lines(path, sites)
    pairs = _pairs(lines[-sites:])
    if pairs and (places := _places_by_number([key for key, _ in pairs])):
        return [pairs[place][1] for place in places]
    if len(lines) > sites:
        warn(f"{path} has a line too many, so its first, {lines[0]!r}, is taken for a header.", InputWarning)
    return [_unquoted(line) for line in lines[-sites:]]


def read_numbers(path: Path, sites: int, labels: Sequence[str] | None) -> list[float]:
    """A number for each site, in the order of the sites."""
    lines = _lines(path, sites)
    pairs = None if _has_decimal_commas(path, lines, sites) else _pairs(lines[-sites:])
    cells = [cell for _, cell in pairs] if pairs else [_unquoted(line) for line in lines[-sites:]]
    # The reader takes a row's first cell for its label.
    rows = [Row(number, ["", cell]) for number, cell in enumerate(cells, len(lines) - sites + 1)]
    table = Table(str(path), number_reader(str(path), rows, None), "line")
    if len(lines) > sites and not pairs and table.is_number(lines[0]):
        raise InputError(
            f"{path} has {len(lines):,} numbers, and the field {sites:,} sites. Give one for each."
        )
    for site, cell in enumerate(cells, 1):
        if not (table.is_number(cell) and math.isfinite(table.value(cell))):
            raise InputError(
                f"In {path}, entry {site} is {short_repr(cell)}, which is not a finite number. "
                "Give each site a "
                "line with one number, perhaps after its label."
            )
    places = _places_of_keys(path, [key for key, _ in pairs], labels) if pairs else range(sites)
    return [table.value(cells[place]) for place in places]


def _lines(path: Path, sites: int) -> list[str]:
    """A first line too many is a header."""
    text = read_text(path, _MOST_BYTES, otherwise="cp1252")
    stripped = (line.rstrip(_DELIMITERS).lstrip(" ") for line in text.split("\n"))
    lines = [line for line in stripped if line and not line.lstrip(_DELIMITERS).startswith("# ")]
    if len(lines) not in (sites, sites + 1):
        raise InputError(
            f"{path} has {len(lines):,} lines, and the field {sites:,} sites. Give a line for each."
        )
    # The header keeps an empty first cell, which shows that there are two columns.
    return [*lines[:-sites], *(line.lstrip(_DELIMITERS) for line in lines[-sites:])]


def _unquoted(text: str) -> str:
    return ",".join(next(csv.reader([text]))).strip() if text.startswith('"') else text


def _pairs(lines: list[str]) -> list[tuple[str, str]] | None:
    """Each line's two cells, if one delimiter gives every line two."""
    for delimiter in _DELIMITERS:
        rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        if all(len(row) == 2 for row in rows):
            return [(key.strip(), value.strip()) for key, value in rows]
    return None


def _has_decimal_commas(path: Path, lines: list[str], sites: int) -> bool:
    """Whether "1,5" is one and a half, and not the 5 of site 1."""
    has_two_headings = len(lines) > sites and "," in lines[0]
    if has_two_headings or not all(map(_WITH_A_DECIMAL_COMMA.fullmatch, lines[-sites:])):
        return False
    if _places_by_number([line.partition(",")[0] for line in lines[-sites:]]):
        warn(
            f"In {path}, {lines[-1]!r} is read with a decimal comma. If it is a site's number and its "
            "value, add a header with two names.",
            InputWarning,
        )
    return True


def _places_by_number(keys: list[str]) -> list[int] | None:
    """Where each site is, if the keys number the sites from 0 or from 1."""
    return places_in(keys, range(len(keys))) or places_in(keys, range(1, len(keys) + 1))


def _places_of_keys(path: Path, keys: list[str], labels: Sequence[str] | None) -> list[int]:
    return (
        places_in(keys, labels or ()) or _places_by_number(keys) or places_by_label(str(path), keys, labels)
    )
