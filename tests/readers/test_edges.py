"""Which columns of an edge list are its ends and its weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxfield as jf
from tests.readers.test_read_matrix import workbook, written

pytestmark = pytest.mark.filterwarnings("error::jaxfield.InputWarning")
EDGES = pd.DataFrame({"from": [*"pqqrs"], "to": [*"qprsp"], "weight": [0.5, 2.25, 7, 1.5, 0.75]})
MATRIX = np.array([[0, 2.25, 0, 0.75], [0.5, 0, 0, 0], [0, 7, 0, 0], [0, 0, 1.5, 0]])
IDS = [52, 17, 930, 4, 61]


@pytest.mark.parametrize(
    "title",
    [
        *("id", "Edge Id", "synapse_id", "contactID", "edgeid", "UID", "row.index", "idx", "Identifier"),
        *("#", "No.", "edge_no", "continNum", "record number", "Unnamed: 0", "key", "year", "pre_root_id"),
    ],
)
def test_identifiers_are_no_weights(title, saved):
    path = saved(EDGES[["from", "to"]].assign(**{title: IDS}).to_csv(index=False))
    with pytest.warns(jf.InputWarning, match="each edge counts as 1"):
        assert_array_equal(jf.read_matrix(path), MATRIX > 0)
    assert_array_equal(jf.read_matrix(path, title)[1, 0], IDS[0])
    path = saved(EDGES[["from", "to"]].assign(**{title: IDS}, fln=EDGES["weight"]).to_csv(index=False))
    with pytest.warns(jf.InputWarning, match="'fln' is read as the weights"):
        assert_array_equal(jf.read_matrix(path), MATRIX)


@pytest.mark.parametrize("title", ["synapses", "No. of contacts", "synapse number", "Nbr", "lipid"])
def test_counts_are_weights_and_are_named(title, saved):
    path = saved(EDGES.assign(weight=[3, 1, 1, 2, 9]).rename(columns={"weight": title}).to_csv(index=False))
    with pytest.warns(jf.InputWarning, match=f"'{title}' is read as the weights.*part='{title}'"):
        assert jf.Field.from_file(path).matrix.sum() == 16
    assert jf.Field.from_file(path, title).matrix.sum() == 16


def test_serial_numbers_are_identifiers_under_any_name(saved):
    path = saved(EDGES[["from", "to"]].assign(ref=range(9001, 9006)).to_csv(index=False))
    with pytest.warns(jf.InputWarning, match="'ref' don't look like weights"):
        assert_array_equal(jf.read_matrix(path), MATRIX > 0)


@pytest.mark.parametrize("ends", [("i", "j"), ("node_id_1", "node_id_2"), ("bodyId_pre", "bodyId_post")])
@pytest.mark.parametrize("sites", [dict(zip("pqrs", range(4), strict=True)), {}])
@pytest.mark.parametrize("index_label", ["", "edge_id", False])
def test_a_first_column_that_numbers_the_edges_is_no_end(ends, sites, index_label, saved):
    frame = EDGES.map(lambda cell: sites.get(cell, cell)).set_axis([*ends, "weight"], axis=1)
    assert_array_equal(jf.read_matrix(saved(frame.to_csv(index_label=index_label))), MATRIX)


@pytest.mark.parametrize("delimiter", ";\t |,")
@pytest.mark.parametrize("prefix", ["", "Area ", "left, "])
def test_decimal_commas(delimiter, prefix, saved):
    frame = EDGES.map(lambda cell: prefix + cell if isinstance(cell, str) else cell)
    form = {"sep": delimiter, "decimal": ",", "index": False}
    assert_array_equal(jf.read_matrix(saved(frame.to_csv(**form))), MATRIX)
    assert_array_equal(jf.read_matrix(saved(frame.assign(length=10.5).to_csv(**form))), MATRIX)
    with pytest.warns(jf.InputWarning, match="column '3' is read as the weights"):
        assert_array_equal(jf.read_matrix(saved(frame.to_csv(header=False, **form))), MATRIX)


@pytest.mark.parametrize("header", ["", "from,to,weight\n"])
def test_a_decimal_comma_between_commas_is_refused(header, saved):
    with pytest.raises(jf.InputError, match="4 cells where 3 are expected"):
        jf.read_matrix(saved(header + "p,q,2\nq,p,1,5\nq,r,4\n"))


def test_a_blank_is_none_of_its_kind_where_the_edge_has_another(saved):
    path = saved("pre,post,ampa,gaba\np,q,4,\nq,p,,6\n")
    assert_array_equal(jf.read_matrix(path, "gaba"), [[0, 6], [0, 0]])
    with pytest.raises(jf.InputError, match="line 3, column 4 is empty"):
        jf.read_matrix(saved("pre,post,ampa,gaba\np,q,4,2\nq,p,,\n"), "gaba")


def test_the_weight_among_networkxs_other_attributes(saved):
    path = saved("p q {'colour': 'red', 'weight': 2.5}\nq p {}\n")
    assert_array_equal(jf.read_matrix(path), [[0, 1], [2.5, 0]])


@pytest.mark.parametrize(
    "content",
    [written(lambda file: np.savez(file, a=MATRIX, b=MATRIX)), workbook(a=MATRIX, b=MATRIX), "1,2\n3,4\n"],
    ids=["npz", "xlsx", "text"],
)
def test_advice_names_the_callers_own_argument(content, saved):
    part = "a" if isinstance(content, str) else None
    with pytest.raises(jf.InputError, match=" part="):
        jf.Field.from_file(saved(content), part)
    with pytest.raises(jf.InputError, match=" name="):
        jf.read_matrix(saved(content), part)


def test_units_a_footnote_and_a_code_fence_are_passed_over(saved):
    header, body = EDGES.to_csv(index=False).split("\n", 1)
    assert_array_equal(jf.read_matrix(saved(f"```\n{header}\n-,-,(a.u.)\n{body}Note: pilot\n```\n")), MATRIX)


def test_headers_and_totals_are_no_edges(saved):
    ends = EDGES[["from", "to"]]
    for text in (
        ends.to_csv(index=False, header=["Neuron 1", "Neuron 2"]),
        ends.map(lambda name: f"Area {ord(name)}").to_csv(index=False),
        ends[:2].to_csv(index=False) + ends[2:].to_csv(index=False),
    ):
        assert_array_equal(jf.read_matrix(saved(text)), MATRIX > 0)
    with pytest.raises(jf.InputError, match="line 4 is a 'Total' row"):
        jf.read_matrix(saved("from,to,weight\n1,2,5\n2,1,4\nTotal,3,9\n"))
