"""A network from a list of edges: a source, a target and perhaps a weight in each row."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxfield.errors import (
    InputError,
    InputWarning,
    warn,
)
from jaxfield.readers.cells import Row, Table
from jaxfield.readers.matrices import check_size
from jaxfield.readers.reading import Network, Reading
from jaxfield.validation import choice

_SOURCE = re.compile(
    r"(source|src|from|pre|presynaptic|origin|sender)([ _.-]?(id|node|area|region|name|neuron))?"
)
_TARGET = re.compile(
    r"(target|tgt|dst|to|post|postsynaptic|destination|receiver)([ _.-]?(id|node|area|region|name|neuron))?"
)
_WEIGHT = re.compile(r"weights?|w|strength|value|number_of_fibers")
_LENGTH = re.compile(r"((tract|fib(er|re))[ _]?)?(lengths?|distance)([ _]?mean)?([ _]?\(?mm\)?)?")
_NOT_A_WEIGHT = re.compile(r"id|index|key|label|")


@dataclass(frozen=True)
class Edges:
    """`sources` and `targets` are places among `labels`. Without `weights`, each is 1."""

    place: str
    labels: list[str]
    sources: Sequence[int]
    targets: Sequence[int]
    weights: Sequence[float] | None
    lengths: Sequence[float] | None

    def __post_init__(self) -> None:
        check_size(f"The network in {self.place}", (len(self.labels), len(self.labels)))

    @property
    def has_a_pair_both_ways(self) -> bool:
        pairs = set(zip(self.sources, self.targets, strict=True))
        return any((target, source) in pairs for source, target in pairs if source != target)

    def network(self, *, both_ways: bool) -> Network:
        """C[target, source]. Repeated edges add, and share the mean of their lengths."""

        def summed(values: Sequence[float] | float) -> np.ndarray:
            matrix = np.zeros((len(self.labels), len(self.labels)))
            np.add.at(matrix, (np.array(self.targets, int), np.array(self.sources, int)), values)
            return matrix + matrix.T - np.diag(matrix.diagonal()) if both_ways else matrix

        counts = summed(1.0)
        if (counts > 1).any():
            target, source = np.argwhere(counts > 1)[0]
            warn(
                f"{self.place} repeats some edges, such as {self.labels[source]!r} to "
                f"{self.labels[target]!r}. Their weights are added.",
                InputWarning,
            )
        lengths = None if self.lengths is None else summed(self.lengths) / np.maximum(counts, 1)
        return Network(counts if self.weights is None else summed(self.weights), self.labels, lengths, True)


def length_column(numeric: Sequence[str]) -> str | None:
    """The column of numbers, if any, that is named as lengths."""
    return next((name for name in numeric if _LENGTH.fullmatch(name.lower())), None)


def weight_column(place: str, numeric: Sequence[str], reading: Reading) -> str | None:
    """The column that was asked for, or else one named as weights, or else the first that might be."""
    if reading.name is not None:
        return choice(f"column of numbers in {place}", reading.name, numeric)
    likely = [
        name
        for name in numeric
        if name != length_column(numeric) and not _NOT_A_WEIGHT.fullmatch(name.lower())
    ]
    if named := [name for name in likely if _WEIGHT.fullmatch(name.lower())]:
        return named[0]
    if len(likely) > 1:
        warn(
            f"{place} has numbers in {', '.join(map(repr, likely))}, and the first is read as the weights. "
            "To say which is, give its name after the path (FILE:NAME).",
            InputWarning,
        )
    return next(iter(likely), None)


def named_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    """The columns of the source and the target, if this header names them."""
    source, target = (
        [index for index, cell in enumerate(cells) if pattern.fullmatch(cell.lower())]
        for pattern in (_SOURCE, _TARGET)
    )
    return (source[0], target[0]) if source and target else None


def is_whole(cell: str) -> bool:
    """Whether a cell could number a site."""
    return bool(re.fullmatch(r"\d{1,15}(\.0*)?|\d\.\d+e\+\d\d", cell, re.ASCII)) and float(cell).is_integer()


def from_edges(table: Table, header: Row | None, body: list[Row], reading: Reading) -> Network:
    """Without names in `header`, the first two columns are the source and the target."""
    names = header.cells if header else []
    ends, width = named_ends(names), max(2, len(names), *(len(row.cells) for row in body))
    source, target = ends or (0, 1)
    body = [Row(row.number, [*row.cells, *[""] * width][:width]) for row in body]
    for row in body:
        if not (row.cells[source] and row.cells[target]):
            raise InputError(f"In {table.place}, {table.at(row)} lacks a source or a target. Give both.")
    numeric = _numeric_columns(table, [*names, *[""] * width][:width], body, (source, target), reading)

    def column(title: str | None) -> list[float] | None:
        return None if title is None else [table.number(row, numeric[title]) for row in body]

    weights = column(weight_column(table.place, list(numeric), reading))
    if weights is None and width > 2 + len(numeric):
        warn(f"{table.place} has no column of weights, so each edge counts as 1.", InputWarning)
    labels, places = _sites(table.place, [row.cells[end] for row in body for end in (source, target)])
    edges = Edges(
        table.place, labels, places[::2], places[1::2], weights, column(length_column(list(numeric)))
    )
    return edges.network(both_ways=_run_both_ways(edges, body, reading, has_named_ends=bool(ends)))


def _numeric_columns(
    table: Table, names: list[str], body: list[Row], ends: tuple[int, int], reading: Reading
) -> dict[str, int]:
    """By title. Those before the ends usually number the rows, and count only if they are named."""
    columns = {}
    for index, name in enumerate(names):
        is_named = _WEIGHT.fullmatch(name.lower()) or _LENGTH.fullmatch(name.lower())
        # One bad cell doesn't stop a column from being numbers.
        has_numbers = 2 * sum(table.is_number(row.cells[index]) for row in body) > len(body)
        if index not in ends and (is_named or (has_numbers and (index > max(ends) or reading.name))):
            columns[name or str(index + 1)] = index
    return columns


def _run_both_ways(edges: Edges, body: list[Row], reading: Reading, *, has_named_ends: bool) -> bool:
    kinds = {cell.lower() for row in body for cell in row.cells[2:]} & {"directed", "undirected"}
    if len(kinds) > 1:
        raise InputError(f"{edges.place} mixes directed and undirected edges. Give each direction a row.")
    if edges.has_a_pair_both_ways:
        return False
    if reading.symmetric is not None or kinds:
        return "undirected" in kinds if reading.symmetric is None else reading.symmetric
    warn(
        f"{edges.place} gives each pair of sites once, and its edges are read as running "
        f"{'from source to target' if has_named_ends else 'both ways'}. To say which is meant, give "
        "symmetric=True or symmetric=False (--symmetric, --directed).",
        InputWarning,
    )
    return not has_named_ends


def _sites(place: str, ends: list[str]) -> tuple[list[str], list[int]]:
    """The sites in order, and the place of each end. Numbers from 0 or 1 keep the sites that have no edge."""
    ends = [unicodedata.normalize("NFKC", end) for end in ends]
    if all(map(is_whole, ends)):
        ends = [str(int(float(end))) for end in ends]
        used = sorted(set(map(int, ends)))
        is_counted = used[0] <= 1 and used[-1] <= 2 * len(used)
        labels = list(map(str, range(used[0], used[-1] + 1) if is_counted else used))
    else:
        labels = sorted(set(ends), key=_natural_order)
        _warn_of_lookalikes(place, labels)
    places = {label: index for index, label in enumerate(labels)}
    return labels, [places[end] for end in ends]


def _natural_order(name: str) -> tuple[str, str]:
    """V2 comes before V10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name


def _warn_of_lookalikes(place: str, labels: list[str]) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(label.casefold().rstrip("."), label)) != label:
            warn(
                f"{place} has both {other!r} and {label!r}, which are read as two sites. If they are one, "
                "spell them alike.",
                InputWarning,
            )
            return
