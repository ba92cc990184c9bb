"""GraphML, GML and Pajek, as networkx writes them and as other programs do."""

import gzip
import warnings

import networkx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfield as jf

pytestmark = pytest.mark.filterwarnings("error::jaxfield.InputWarning")
WRITERS = [networkx.write_graphml, networkx.write_gml, networkx.write_pajek]
VERTICES = '*Vertices 3\n1 "left V1" 0.1 0.2 0.5\n2 "MT" 0.3 0.4 0.5 ic Red\n3 "MT" 0.5 0.9 0.5\n'
NODES = 'node [ id 7 label "x" graphics [ x 1.5 ] ] node [ id 3 label "x" ] node [ id 5 ]'


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    "kind", [networkx.Graph, networkx.DiGraph, networkx.MultiGraph, networkx.MultiDiGraph]
)
def test_what_networkx_writes_is_the_transpose_of_its_matrix(write, kind, tmp_path):
    random, graph = np.random.default_rng(0), kind()
    names = ["zeta", "left V1", "MT", "alone", "b"]
    graph.add_nodes_from(names)
    for source, target in random.choice([0, 1, 2, 4], (14, 2)):
        graph.add_edge(names[source], names[target], weight=random.integers(-9, 9).item() / 8)
    write(graph, tmp_path / "graph")
    warnings.filterwarnings("ignore", ".*repeats some edges")
    field = jf.Field.from_file(tmp_path / "graph")
    assert_array_equal(field.matrix, networkx.to_numpy_array(graph).T)
    assert field.labels == tuple(names)


@pytest.mark.parametrize(
    "connections",
    [
        "*Arcs\n1 2 7\n*Edges\n2 3\n",
        '*edges\n3 2 c Blue l "a line"\n\n% a comment\n*ARCS\n  1  2  7.0 w 3\n',
        "*Arcs\n1 2 7\n*Arcslist\n2 3\n3 2\n*Edges\n",
        "*Edgeslist\n3 2\n*Arcs 1\n1 2 7,0 [1-4]\n",
        "*Matrix\n0 7.0 0\n0 0 1\n0 1\n0\n",
        '*Arcs\n"left V1" 2 7\n*Edges\n2 3 1\n*Partition kinds\n*Vertices 3\n1\n1\n2\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pajeks_sections(connections, encoding, saved):
    text = "% by hand\n*Network cortex\n" + VERTICES + connections
    field = jf.Field.from_file(saved(text.replace("\n", "\r\n").encode(encoding)))
    assert_array_equal(field.matrix, [[0, 0, 0], [7, 0, 1], [0, 1, 0]])
    assert field.labels == ("left V1", "MT", "MT")


def test_pajek_without_a_line_for_each_vertex_and_with_two_modes(saved):
    field = jf.Field.from_file(saved(gzip.compress(b'*Vertices 3\n2 "b"\n*Arcslist\n1 2 3\n')))
    assert_array_equal(field.matrix, [[0, 0, 0], [1, 0, 0], [1, 0, 0]])
    assert field.labels == ("1", "b", "3")
    assert_array_equal(
        jf.read_matrix(saved("*Vertices 3 1\n*Matrix\n4 5\n")), [[0, 4, 5], [4, 0, 0], [5, 0, 0]]
    )


def test_a_part_is_one_of_pajeks_relations_or_networks(saved):
    path = saved('*Vertices 2\n*Arcs :1 "chemical"\n1 2 5\n*Edges :2 "gap"\n*Edges\n2: 1 1 3\n')
    assert_array_equal(jf.read_matrix(path, "gap"), [[3, 0], [0, 0]])
    with pytest.warns(jf.InputWarning, match="'chemical', 'gap', which are added"):
        assert_array_equal(jf.read_matrix(path), [[3, 0], [5, 0]])
    path = saved("*Network one\n*Vertices 2\n*Arcs\n1 2\n*Network two\n*Vertices 2\n*Arcs\n2 1 4\n")
    assert_array_equal(jf.read_matrix(path, "two"), [[0, 4], [0, 0]])
    with pytest.raises(jf.InputError, match=r"one, two\. Pick one with part="):
        jf.Field.from_file(path)


def test_gml_with_repeated_labels_and_edges(saved):
    edges = "edge [ source 7 target 3 value 1e-05 ] edge [ source 5 target 7 value 2 ]" * 2
    path = saved(f'Creator "me [2]"\n# a comment\ngraph\n[\n directed 1\n {NODES} {edges} ]')
    with pytest.warns(jf.InputWarning, match="repeats some edges"):
        field = jf.Field.from_file(path)
    assert_array_equal(field.matrix, [[0, 0, 4], [2e-5, 0, 0], [0, 0, 0]])
    assert field.labels == ("x", "x", "5")


@pytest.mark.parametrize("write", WRITERS[:2])
def test_an_edge_that_lacks_a_kind_has_none_and_one_that_lacks_a_weight_has_1(write, tmp_path):
    path = tmp_path / "graph"
    write(networkx.DiGraph([(0, 1, {"ampa": 4}), (1, 0, {"gaba": 6})]), path)
    assert_array_equal(jf.read_matrix(path, "gaba"), [[0, 6], [0, 0]])
    with pytest.warns(jf.InputWarning, match="weight 0"), pytest.warns(match="'ampa' is read as the weights"):
        assert_array_equal(jf.read_matrix(path), [[0, 0], [4, 0]])
    write(networkx.DiGraph([(0, 1, {"weight": 4, "EdgeID": 70}), (1, 0, {"EdgeID": 71})]), path)
    with pytest.warns(jf.InputWarning, match="1 of the 2 edges have no 'weight'"):
        assert_array_equal(jf.read_matrix(path), [[0, 1], [4, 0]])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (VERTICES + "*Arcs\n0 1\n", "line 6 has the end '0'"),
        (VERTICES + "*Arcs\n1 2 NA\n", "line 6, column 3 is 'NA'"),
        (VERTICES + "1 2 5\n", r"line 5 is under \*Vertices"),
        (VERTICES + "*Matrix\n0 1 0\n", "3 numbers"),
        ("*Arcs\n1 2\n", r"start with \*Vertices"),
        ("*Vertices 99999999999\n", "limit is 4,096"),
        (f"graph [ {NODES} edge [ source 7 target 4 ] ]", "ends at '4'"),
        (f'graph [ {NODES} edge [ source 7 target 3 weight "high" ] ]', "edge 1, 'weight' is 'high'"),
        (f"graph [ {NODES} node [ id 3 ] ]", "node 4 has no id of its own"),
        (f"graph [ {NODES} edge [ source 7", "cut short"),
        ('<?xml version="1.0"?><gexf></gexf>', "is GEXF"),
        ("<!DOCTYPE html><html>404</html>", "is a web page"),
    ],
    ids=range(12),
)
def test_faults_are_named(content, words, saved):
    with pytest.raises(jf.InputError, match=words):
        jf.read_matrix(saved(content))
