"""Readers of the formats that describe a graph: GraphML, GML and Pajek. Sites keep the file's order.

networkx reads GraphML. Its readers of the other two misread common files: one takes GML's 1e-05 for 1, and
the other merges Pajek's vertices that share a label and loses the direction of arcs that follow edges.
"""

import html
import io
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.readers.edges import Edge, read_edge_values, sum_edges
from jaxfield.readers.matrices import check_size
from jaxfield.readers.reading import Network, ReadOptions, Source
from jaxfield.readers.text import (
    CellReader,
    Row,
    StoredNumber,
    decode_text,
    looks_like_a_number,
    number_parser,
)
from jaxfield.validation import choice, short_repr

_MOST_XML_BYTES = 10**8
_LABEL_ATTRIBUTES = ("label", "name", "dn_name")
_STRUCTURAL_ATTRIBUTES = ("id", "key", "source", "target", "directed")
_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]]+')
_PAJEK_TOKEN = re.compile(r'"([^"]*)"|(\S+)')
_PAJEK_CONNECTIONS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")

Attributes = Mapping[str, Any]


class _Link(NamedTuple):
    """An edge as GraphML and GML give it, between the identifiers of two nodes."""

    source: Hashable
    target: Hashable
    attributes: Attributes
    is_directed: bool


def _graph_network(
    file_name: str, nodes: Mapping[Any, Attributes], links: list[_Link], options: ReadOptions
) -> Network:
    """The network of a graph whose `nodes` are given by identifier. Attributes are read like columns."""
    check_size(f"The graph in {file_name}", (len(nodes), len(nodes)))
    indices = {node: index for index, node in enumerate(nodes)}
    labels = [
        next((str(attributes[key]) for key in _LABEL_ATTRIBUTES if key in attributes), str(node))
        for node, attributes in nodes.items()
    ]
    keys = dict.fromkeys(key for link in links for key in link.attributes)
    # The decimal mark is told from the cells after the first.
    titles = ["", *(key for key in keys if key not in _STRUCTURAL_ATTRIBUTES)]
    rows = [
        Row(number, [_attribute_cell(link.attributes.get(title, "")) for title in titles])
        for number, link in enumerate(links, 1)
    ]
    reader = CellReader(file_name, number_parser(file_name, rows, None), "edge", column_names=titles)
    columns = {title: column for column, title in enumerate(titles) if title}
    edges = []
    for link, weight, length in zip(links, *read_edge_values(reader, columns, rows, options), strict=True):
        for end in (link.source, link.target):
            if end not in indices:
                raise InputError(f"In {file_name}, an edge ends at {end!r}, which is no node's id. Mend it.")
        edges.append(Edge(indices[link.source], indices[link.target], weight, length, not link.is_directed))
    return sum_edges(file_name, labels, edges)


def _attribute_cell(value: object) -> str:
    """An attribute as a table's cell. One that holds others, such as how to draw the edge, is blank."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if isinstance(value, list | dict) else str(value).strip()


def read_graphml(source: Source, options: ReadOptions) -> Network:
    """Read GraphML, which may be directed or not, and may have several edges between two nodes."""
    import networkx

    content = source.read()
    if len(content) > _MOST_XML_BYTES:
        raise InputError(
            f"{source.name} is larger than the limit of {_MOST_XML_BYTES / 1e6:.0f} MB of XML. Save it as "
            ".npz."
        )
    # Entities can unpack without end.
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise InputError(
            f"{source.name} defines XML entities, which are not read. Save it again without them."
        )
    try:
        graph = networkx.read_graphml(io.BytesIO(content), force_multigraph=True)
    except networkx.NetworkXError as error:
        raise InputError(
            f"{source.name} is GraphML that can't be read ({error}). Save it as a list of edges."
        ) from error
    defaults = graph.graph.get("edge_default", {})
    links = [
        _Link(one, other, defaults | attributes, graph.is_directed())
        for one, other, attributes in graph.edges(data=True)
    ]
    return _graph_network(source.name, dict(graph.nodes(data=True)), links, options)


def read_gml(source: Source, options: ReadOptions) -> Network:
    """Read GML. Nodes are told apart by their `id`, so labels may repeat, and so may edges."""
    graphs = [value for key, value in _parse_gml(source) if key == "graph"]
    if len(graphs) != 1:
        raise InputError(f"{source.name} holds {len(graphs)} graphs. Save one in each file.")
    is_directed = dict(graphs[0]).get("directed", 0)
    nodes: dict[str, Attributes] = {}
    links = []
    for key, value in graphs[0]:
        if key == "node":
            node = dict(value)
            if "id" not in node or str(node["id"]) in nodes:
                raise InputError(f"In {source.name}, node {len(nodes) + 1} has no id of its own. Give one.")
            nodes[str(node["id"])] = node
        elif key == "edge":
            edge = dict(value)
            ends = str(edge.get("source", "")), str(edge.get("target", ""))
            links.append(_Link(*ends, edge, edge.get("directed", is_directed) in (1, "1", "true", "True")))
    return _graph_network(source.name, nodes, links, options)


def _parse_gml(source: Source) -> list[tuple[str, Any]]:
    """The (key, value) pairs of a GML file. A value is a number, text, or another list of pairs."""
    words = _GML_TOKEN.findall(decode_text(source.name, source.read()))
    tokens = (word for word in words if not word.startswith("#"))
    open_lists: list[list[tuple[str, Any]]] = [[]]
    for key in tokens:
        if key == "]" and len(open_lists) > 1:
            open_lists.pop()
            continue
        token = next(tokens, "]")
        if token == "]" or not (key[0].isalpha() or key[0] == "_"):
            raise InputError(
                f"{source.name} is damaged GML: {short_repr(key)} is not a key followed by a value. Mend it, "
                "or save it again."
            )
        if token == "[":
            inner: list[tuple[str, Any]] = []
            open_lists[-1].append((key, inner))
            open_lists.append(inner)
        else:
            open_lists[-1].append((key, _gml_value(token)))
    if len(open_lists) > 1:
        raise InputError(f"{source.name} is cut short: a '[' is never closed. Save it again.")
    return open_lists[0]


def _gml_value(token: str) -> int | float | str:
    if token.startswith('"'):
        return html.unescape(token.strip('"'))
    try:
        return int(token) if token.lstrip("+-").isdigit() else float(token)
    except ValueError:
        return token


@dataclass
class _Section:
    """The part of a Pajek file under one heading, such as `*Arcs :2 "gap junctions"`.

    Attributes:
        keyword: The heading's first word, in lower case.
        arguments: The heading's other words.
    """

    keyword: str
    arguments: list[str]
    rows: list[Row] = field(default_factory=list)


def read_pajek(source: Source, options: ReadOptions) -> Network:
    """Read a Pajek network (.net) or project (.paj).

    Arcs run one way and edges both ways, and one file may have both. In a `*Matrix`, a row sends. A part is
    one of a project's networks, or else one of a network's relations, which are its kinds of connection.
    """
    networks = _pajek_networks(decode_text(source.name, source.read()))
    part = options.part
    if len(networks) > 1 and part is None:
        raise InputError(f"{source.name} holds the networks {', '.join(networks)}. {options.how_to_pick}")
    if len(networks) > 1 or part in networks:
        sections, part = networks[choice(f"network in {source.name}", part, networks)], None
    else:
        sections = next(iter(networks.values()), [])
    if not sections or not sections[0].arguments or not all(map(str.isdecimal, sections[0].arguments[:2])):
        raise InputError(f"{source.name} doesn't start with *Vertices and their number. Add that line.")
    vertices, *connections = sections
    labels = _pajek_labels(source.name, vertices)
    rows = [row for section in connections for row in section.rows]
    reader = CellReader(source.name, number_parser(source.name, rows, " "))
    # An end is a vertex's number, though some programs write its label.
    indices = {label: index for index, label in enumerate(labels) if labels.count(label) == 1}
    indices |= {str(index + 1): index for index in range(len(labels))}
    relations: dict[str, list[Edge]] = {}
    for relation, section in _pajek_relations(connections):
        if section.keyword == "*matrix":
            edges = _pajek_matrix(reader, section, [int(size) for size in vertices.arguments[:2]])
        else:
            edges = _pajek_lines(reader, section, indices)
        relations.setdefault(relation, []).extend(edges)
    if part is not None and not any(relations):
        options.refuse_part(source.name)
    if part is not None:
        return sum_edges(
            source.name, labels, relations[choice(f"relation in {source.name}", part, relations)]
        )
    if len(relations) > 1:
        warn(
            f"{source.name} has the relations {', '.join(map(repr, relations))}, which are added together. "
            f"{options.how_to_pick}",
            InputWarning,
        )
    return sum_edges(source.name, labels, [edge for edges in relations.values() for edge in edges])


def _pajek_networks(text: str) -> dict[str, list[_Section]]:
    """The sections of each network by its name, without a project's partitions, vectors and the like."""
    sections: list[_Section] = []
    for number, line in enumerate(text.split("\n"), 1):
        words = [quoted or bare for quoted, bare in _PAJEK_TOKEN.findall(line)]
        if not words or line.lstrip().startswith(("%", "#")):
            continue
        if line.lstrip().startswith("*"):
            sections.append(_Section(words[0].lower(), words[1:]))
        elif sections:
            sections[-1].rows.append(Row(number, words))
    networks: dict[str, list[_Section]] = {}
    current: list[_Section] = []
    before = None
    for section in sections:
        # A partition or a vector has a *Vertices heading too.
        if section.keyword == "*vertices" and (not networks or (before and before.keyword == "*network")):
            name = " ".join(before.arguments) if before else ""
            current = [section]
            networks[name if name and name not in networks else str(len(networks) + 1)] = current
        elif section.keyword in _PAJEK_CONNECTIONS:
            current.append(section)
        elif section.keyword.startswith(("*arc", "*edge")):
            raise ValueError(f"{section.keyword} is no heading of Pajek's")
        before = section
    return networks


def _pajek_labels(file_name: str, vertices: _Section) -> list[str]:
    """Each vertex's label, or its number if it has none. The coordinates after a label are dropped."""
    sites = int(vertices.arguments[0])
    check_size(f"The graph in {file_name}", (sites, sites))
    labels = [str(number) for number in range(1, sites + 1)]
    seen = set()
    for row in vertices.rows:
        number = int(row.cells[0]) if row.cells[0].isdecimal() else 0
        if not 1 <= number <= sites or number in seen:
            raise InputError(
                f"In {file_name}, line {row.number} is under *Vertices, so it must start with a new number "
                f"from 1 to {sites}, got {short_repr(row.cells[0])}. Mend it, or add the heading it lacks."
            )
        seen.add(number)
        labels[number - 1] = row.cell(1) or labels[number - 1]
    return labels


def _pajek_relations(sections: Iterable[_Section]) -> Iterator[tuple[str, _Section]]:
    """Each section that has rows, with the name or number of its relation, or "" if it has none.

    A relation's number follows the heading, as in `*Arcs :2 "name"`, or starts a row, as in `2: 1 3`.
    """
    names: dict[str, str] = {}
    for section in sections:
        heading = re.fullmatch(r":\s*(\d+)\s*(.*)", " ".join(section.arguments))
        if heading and heading[2]:
            names[heading[1]] = heading[2]
        by_number: dict[str, list[Row]] = {}
        for row in section.rows:
            if row.cells[0].endswith(":"):
                by_number.setdefault(row.cells[0][:-1], []).append(Row(row.number, row.cells[1:]))
            else:
                by_number.setdefault(heading[1] if heading else "", []).append(row)
        for number, rows in by_number.items():
            yield names.get(number, number), _Section(section.keyword, [], rows)


def _pajek_lines(reader: CellReader, section: _Section, indices: Mapping[str, int]) -> Iterator[Edge]:
    """The edges in rows of `source target weight`, or in a list's rows of `source target target …`."""
    both_ways, is_a_list = section.keyword.startswith("*edges"), section.keyword.endswith("list")
    for row in section.rows:
        ends = row.cells if is_a_list else [row.cell(0), row.cell(1)]
        for end in ends:
            if end not in indices:
                raise InputError(
                    f"In {reader.file_name}, {reader.locate(row)} has the end {short_repr(end)}, which is "
                    "none of the vertices. Give two of their numbers, counting from 1."
                )
        # What follows the ends may be how to draw the line, such as "c Blue", or its times, "[1-4]".
        third = row.cell(2)
        is_a_setting = (third.isalpha() and len(row.cells) > 3) or third.startswith("[")
        has_weight = not is_a_list and third and (looks_like_a_number(third) or not is_a_setting)
        weight = reader.number(row, 2) if has_weight else 1.0
        for target in ends[1:]:
            yield Edge(indices[ends[0]], indices[target], weight, runs_both_ways=both_ways)


def _pajek_matrix(reader: CellReader, section: _Section, sizes: list[int]) -> Iterator[Edge]:
    """The edges in a `*Matrix`, whose rows may be wrapped over several lines.

    Args:
        sizes: The number of vertices and, in a two-mode network, how many are of the first mode. Its matrix
            joins those both ways to the rest.
    """
    first_column = sizes[1] if len(sizes) > 1 else 0
    rows, columns = first_column or sizes[0], sizes[0] - first_column
    values = [reader.number(row, column) for row in section.rows for column in range(len(row.cells))]
    if len(values) != rows * columns:
        raise InputError(
            f"In {reader.file_name}, *Matrix has {len(values):,} numbers, and the vertices call for "
            f"{rows} × {columns}. Give every weight, with 0 where there is no connection."
        )
    for index, weight in enumerate(values):
        if weight:
            source, column = divmod(index, columns)
            yield Edge(source, first_column + column, weight, runs_both_ways=first_column > 0)
