"""A network from GraphML or Matrix Market."""

import io
import re

from jaxfield.errors import InputError
from jaxfield.readers.edges import Edges, length_column, weight_column
from jaxfield.readers.matrices import check_shape, check_size
from jaxfield.readers.reading import Network, Reading

_MOST_XML_BYTES = 10**8
_NAMES_OF_A_NODE = ("label", "name", "dn_name")


def from_graphml(place: str, content: bytes, reading: Reading) -> Network:
    """An edge runs from its source to its target, or both ways if the graph is undirected."""
    import networkx

    if len(content) > _MOST_XML_BYTES:
        raise InputError(
            f"{place} is larger than the limit of {_MOST_XML_BYTES / 1e6:.0f} MB of XML. Save it as .npz."
        )
    # Entities can unpack without end.
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise InputError(f"{place} defines XML entities, which are not read. Save it again without them.")
    graph = networkx.read_graphml(io.BytesIO(content), force_multigraph=True)
    check_size(f"The graph in {place}", (len(graph), len(graph)))
    places, defaults = {node: index for index, node in enumerate(graph)}, graph.graph.get("edge_default", {})
    edges = [
        (places[source], places[target], defaults | data) for source, target, data in graph.edges(data=True)
    ]
    names = dict.fromkeys(name for _, _, data in edges for name in data if name not in ("id", "key"))
    numeric = [name for name in names if all(_is_number(data.get(name, 0)) for _, _, data in edges)]

    def column(name: str | None) -> list[float] | None:
        if name is not None and (missing := sum(name not in data for _, _, data in edges)):
            raise InputError(
                f"In {place}, {missing:,} edges have no {name!r}. Give each one, or pick another by name."
            )
        return None if name is None else [float(data[name]) for _, _, data in edges]

    nodes = graph.nodes(data=True)
    found = Edges(
        place,
        labels=[
            next((str(data[key]) for key in _NAMES_OF_A_NODE if key in data), node) for node, data in nodes
        ],
        sources=[edge[0] for edge in edges],
        targets=[edge[1] for edge in edges],
        weights=column(weight_column(place, numeric, reading)),
        lengths=column(length_column(numeric)),
    )
    return found.network(both_ways=not graph.is_directed())


def _is_number(value: object) -> bool:
    return not isinstance(value, bool) and bool(
        re.fullmatch(r"\s*[-+]?([\d.]+([eE][-+]?\d+)?|nan|inf)\s*", str(value))
    )


def from_matrix_market(place: str, content: bytes, reading: Reading) -> Network:
    """As it is laid out: the first number of an entry is its row."""
    from scipy.io import mminfo, mmread

    reading.check_no_name(place)
    # SciPy's parser runs past the end of a last line that isn't closed.
    content = content.removeprefix(b"\xef\xbb\xbf") + b"\n"
    if b"\0" in content:
        raise InputError(f"{place} has zero bytes, so it is not text. Save it again.")
    rows, columns, entries, kind, *_ = mminfo(io.BytesIO(content))
    check_shape(f"The matrix in {place}", (rows, columns))
    if kind == "coordinate" and entries > len(content):
        raise InputError(f"{place} is cut short: it announces {entries:,} entries. Save it again.")
    return Network(mmread(io.BytesIO(content)))
