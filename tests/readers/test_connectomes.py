"""Networks as people have them: their scales, their labels and their files."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxfield as jf
from jaxfield.readers import reading
from tests.helpers import no_warning
from tests.readers.test_read_matrix import BINARIES, matlab_7_3, workbook, written

W = np.array([[0, 4, 0, 2.5], [1, 0, 6, 0], [0, 3, 0, 0], [8, 0, 0.25, 0]])
BOTH_WAYS, LENGTHS = W + W.T, 10.0 * (1 + np.add.outer(range(4), range(4)))
NAMES, IDS = ("LGN", "V1", "V2", "V10"), (17, 1002, 5, 40)
EDGES = [(NAMES[source], NAMES[target], W[target, source]) for target, source in np.argwhere(W)]
ONCE = [(source, target, BOTH_WAYS[target, source]) for target, source in np.argwhere(np.triu(BOTH_WAYS))]
FRAME = pd.DataFrame(W, NAMES, NAMES)
STACK = np.stack([W.T, W, 2 * W])


def text(rows, between=","):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def graphml(kind, edges):
    graph = kind()
    graph.add_nodes_from(NAMES)
    graph.add_weighted_edges_from((source, target, float(weight)) for source, target, weight in edges)
    return written(lambda file: networkx.write_graphml(graph, file))


TVB = {
    "weights.txt": text(W, " "),
    "tract_lengths.txt": text(LENGTHS, " "),
    "centres.txt": text(([name, -1.5, 2e1, 3] for name in NAMES), " "),
}
NAMED = {
    "tvb": zipped(TVB),
    "tvb in a folder": zipped(
        {f"c/{name}": x for name, x in TVB.items()} | {"__MACOSX/c/._weights.txt": "\0"}
    ),
    "tvb in bz2": zipped({f"{name}.bz2": bz2.compress(x.encode()) for name, x in TVB.items()}),
    "gzip": gzip.compress(FRAME.to_csv().encode()),
    "xz": lzma.compress(FRAME.to_csv().encode()),
    "a zip of one file": zipped({"w.csv": FRAME.to_csv()}),
    "edges": text([("Source", "Target", "Type", "Weight"), *((s, t, "chemical", w) for s, t, w in EDGES)]),
    "edges, target first": text([("post", "pre", "count"), *((t, s, w) for s, t, w in EDGES)], ";"),
    "edges with no header": text(EDGES, " "),
    "edges under a comment": "# id from to w\n" + text(((n, *edge) for n, edge in enumerate(EDGES)), "\t"),
    "edges in a workbook": workbook(
        w=[("Cell 1", "Cell 2", "Kind", "N"), *((s, t, "S", w) for s, t, w in EDGES)]
    ),
    "edges from networkx": text(((s, t, {"weight": w}) for s, t, w in EDGES), " "),
    "graphml": graphml(networkx.DiGraph, EDGES),
    "columns in another order": FRAME.iloc[:, [2, 0, 3, 1]].to_csv(),
    "connectogram": text(
        [
            ("data", "data", 9, 8, 7, 6),
            ("data", "data", *NAMES),
            *((9 - n, NAMES[n], *W[n]) for n in range(4)),
        ],
        "\t",
    ),
    "blanks for zero": workbook(
        w=[
            (None, *NAMES),
            *((n, *(x or None for x in row), n) for n, row in zip(NAMES, W, strict=True)),
            (None, *NAMES),
        ]
    ),
    "grouped labels": workbook(
        w=[
            (None, None, "thalamus", "cortex"),
            (None, None, *NAMES),
            *(([None, "g"][n % 2], NAMES[n], *W[n]) for n in range(4)),
        ]
    ),
}
UNNAMED = {
    "numbered edges": text(
        ((source + 1, target + 1, W[target, source]) for target, source in np.argwhere(W)), " "
    ),
    "matrix market": written(lambda file: scipy.io.mmwrite(file, sparse.coo_array(W))),
    "dense matrix market": written(lambda file: scipy.io.mmwrite(file, W)),
    "atlas numbers": text([IDS, *W]),
    "mixed names": text([(1, "3a", 46, 9), *W], "\t"),
}
pytestmark = pytest.mark.filterwarnings("error:.*/network[ ,]", "ignore:.*is read as the weights")


@pytest.mark.parametrize("form", [*NAMED, *UNNAMED])
def test_each_form_gives_what_a_row_receives(form, saved):
    field = jf.Field.from_file(saved((NAMED | UNNAMED)[form]))
    assert_array_equal(field.matrix, W)
    assert form in UNNAMED or field.labels == NAMES


def test_lengths_come_from_the_file(saved):
    expected = jf.Field.from_matrix(
        W, normalize="max", strength=50, lengths=LENGTHS, speed=4, labels=NAMES, name="brain"
    )
    assert (
        jf.Field.from_file(saved(NAMED["tvb"], "brain.zip"), normalize="max", strength=50, speed=4)
        == expected
    )
    assert_array_equal(jf.read_matrix(saved(NAMED["tvb"]), "tract_lengths"), LENGTHS)
    rows = [
        ("from", "to", "length", "fibres"),
        *((s, t, LENGTHS[NAMES.index(t), NAMES.index(s)], w) for s, t, w in EDGES),
    ]
    assert_allclose(
        jf.Field.from_file(saved(text(rows)), normalize="max", strength=50, speed=4).spectrum,
        expected.spectrum,
    )


def test_undirected_edges_run_both_ways(saved):
    named = [(NAMES[s], NAMES[t], w) for s, t, w in ONCE]
    assert_array_equal(jf.read_matrix(saved(graphml(networkx.Graph, named))), BOTH_WAYS)
    gephi = text([("Source", "Target", "Weight", "Type"), *((*edge, "Undirected") for edge in named)])
    assert_array_equal(jf.read_matrix(saved(gephi)), BOTH_WAYS)
    with pytest.warns(UserWarning, match="both ways.*symmetric=False"):
        assert_array_equal(jf.read_matrix(saved(text(ONCE))), BOTH_WAYS)
    assert_array_equal(jf.read_matrix(saved(text(ONCE)), symmetric=False), np.triu(BOTH_WAYS))


def test_repeated_edges_add_and_a_column_can_be_chosen(saved):
    with pytest.warns(UserWarning, match="repeats some edges"):
        assert_array_equal(jf.read_matrix(saved(text(2 * EDGES))), 2 * W)
    with pytest.warns(UserWarning, match="'V1' and 'v1'"):
        assert len(jf.read_matrix(saved(text([*EDGES, ("v1", "V2", 1)])))) == 5
    path = saved(text([("source", "target", "FLN", "neurons"), *((*edge, 10 * edge[2]) for edge in EDGES)]))
    with pytest.warns(UserWarning, match="'FLN' is read as the weights.*'FLN', 'neurons'"):
        assert_array_equal(jf.read_matrix(path), W)
    assert_array_equal(jf.read_matrix(path, "neurons"), 10 * W)


@pytest.mark.parametrize(
    "content",
    [
        written(lambda file: np.save(file, STACK)),
        written(lambda file: np.savez(file, w=np.moveaxis(STACK, 0, -1), ages=[30, 40, 50])),
        written(lambda file: scipy.io.savemat(file, {"w": np.moveaxis([*STACK, W], 0, -1)})),
        matlab_7_3(w=np.moveaxis(STACK, 0, -1)),
    ],
    ids=["npy", "npz", "a cube in mat", "mat 7.3"],
)
def test_one_subject_of_a_stack(content, saved):
    for subject in (None, 4):
        with pytest.raises(jf.InputError, match="Pick one with subject="):
            jf.read_matrix(saved(content), subject=subject)
    assert_array_equal(jf.read_matrix(saved(content), subject=1), W)


def with_ids(matrix):
    return text([(0, *IDS), *((n, *row) for n, row in zip(IDS, matrix, strict=True))])


@pytest.mark.parametrize(
    ("content", "words", "argument", "expected"),
    [
        (text(np.triu(BOTH_WAYS)), "symmetric=True", {"symmetric": True}, BOTH_WAYS),
        (text(np.tril(BOTH_WAYS)), "symmetric=False", {"symmetric": False}, np.tril(BOTH_WAYS)),
        (with_ids(BOTH_WAYS), "layout='labelled'", {"layout": "labelled"}, BOTH_WAYS),
        (
            "0 1 2\n1 0 7\n2 1 4\n0 2 3\n",
            "list of edges",
            {"layout": "edges"},
            [[0, 7, 0], [2, 0, 4], [3, 0, 0]],
        ),
        ("0 1 5\n1 0 7\n2 1 4\n", "three edges", {"layout": "edges"}, [[0, 7, 0], [5, 0, 4], [0, 0, 0]]),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(content, words, argument, expected, saved):
    with pytest.raises(jf.InputError, match=words):
        jf.Field.from_file(saved(content))
    with pytest.warns(UserWarning, match=words):
        jf.read_matrix(saved(content))
    assert_array_equal(jf.Field.from_file(saved(content), **argument).matrix, expected)


def test_matlabs_numbers_round_an_asymmetric_matrix_are_labels(saved):
    with pytest.warns(UserWarning, match="read as the sites' numbers"):
        assert_array_equal(jf.read_matrix(saved(with_ids(W))), W)
    assert_array_equal(jf.read_matrix(saved(text(W)), layout="transposed"), W.T)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(b"0," * 10**6), "more than the limit"),
        (zipped({"weights.txt": "0," * 10**6}), "unpacks to more"),
        (zipped({"weights.txt.bz2": bz2.compress(b"0," * 10**6)}), "more than the limit"),
        (gzip.compress(gzip.compress(gzip.compress(b"1"))), "within others"),
        (b'<!DOCTYPE g [<!ENTITY a "aa">]><graphml>&a;</graphml>', "entities"),
        (b"%%MatrixMarket matrix coordinate real general\n4 4 999999999999\n1 1 1\n", "cut short"),
        (zipped({"a/weights.txt": "1", "b/weights.txt": "1"}), "Pick one"),
        (text([*EDGES, ("V1", "V10", "x")]), "line 8, column 3 is 'x'"),
        (workbook(w=[(None, "a", "b"), ("a", None, "=1+1"), ("b", 3, None)]), "is empty"),
        ("source,target,weight\n0,1,\n1,0,\n", "line 2, column 3 is empty"),
        (",a,b\na,,2\nb,3,0\n", "line 2, column 2 is empty"),
        (text((n, n + 1, 1) for n in range(5000)), "limit is 4,096"),
    ],
    ids=range(12),
)
def test_limits_and_faults(content, words, saved, monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 10**6)
    with pytest.raises(jf.InputError, match=words):
        jf.read_matrix(saved(content))


EVERY_FORM = [x.encode() if isinstance(x, str) else x for x in (NAMED | UNNAMED | BINARIES).values()]


@settings(max_examples=400)
@given(st.sampled_from(range(len(EVERY_FORM))), st.floats(0, 1), st.integers(0, 40), st.binary(max_size=4))
def test_a_damaged_file_is_read_or_refused_and_nothing_is_written(tmp_path_factory, form, where, lost, put):
    folder, content = tmp_path_factory.mktemp("damaged"), EVERY_FORM[form]
    place = int(where * len(content))
    (folder / "network").write_bytes(content[:place] + put + (content[place + lost :] if lost < 40 else b""))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            matrix = jf.read_matrix(folder / "network")
            assert matrix.shape == matrix.T.shape
            assert np.isfinite(matrix).all()
        except jf.InputError as error:
            assert "network" in str(error)
    assert [path.name for path in folder.iterdir()] == ["network"]


def test_normalize_comes_before_strength():
    def scaled(rule):
        return jf.Field.from_matrix(1e6 * W, normalize=rule, strength=30).matrix

    assert_allclose(
        [scaled("max").max(), *scaled("rows").sum(1), np.abs(np.linalg.eigvals(scaled("spectral"))).max()], 30
    )
    with pytest.raises(jf.InputError, match="symmetric=True"):
        jf.Field.from_matrix(np.triu(W), normalize="spectral")
    with pytest.raises(jf.InputError, match="normalize='spectral'"):
        jf.simulate(jf.Field.from_matrix(1e6 * W))


def test_a_data_frames_labels_order_its_columns_and_its_lengths():
    lengths = pd.DataFrame(LENGTHS, NAMES, NAMES).iloc[::-1, [1, 0, 3, 2]]
    field = jf.Field.from_matrix(FRAME.iloc[:, ::-1], lengths=lengths)
    assert field == jf.Field.from_matrix(W, lengths=LENGTHS, labels=NAMES)
    assert field == jf.Field.from_matrix(W, lengths=lengths, labels=iter(NAMES))
    assert field == jf.Field.from_matrix(FRAME).replace(lengths=lengths)
    assert jf.Field.from_matrix(pd.DataFrame(W)).labels is None


def test_a_series_of_detunings_follows_its_labels():
    field, hertz = jf.Field.from_matrix(FRAME), pd.Series([1.0, 2, 3, 4], NAMES)
    expected = field.replace(detuning=hertz.values)
    assert field.replace(detuning=hertz.iloc[[2, 0, 3, 1]]) == expected
    assert field.replace(detuning=hertz.iloc[::-1].to_frame()) == expected
    with no_warning("labels"):
        assert field.replace(detuning=hertz.rename(str.lower)) == expected
        jf.Field.from_matrix(W, labels=[1, 2, 3, 4]).replace(detuning=hertz.reset_index(drop=True))


@pytest.mark.parametrize(
    "make",
    [
        lambda frame: jf.Field.from_matrix(FRAME, lengths=frame),
        lambda frame: jf.Field.from_matrix(FRAME).replace(detuning=frame["V1"]),
        lambda frame: jf.Field.from_matrix(frame.set_axis(NAMES)),
    ],
)
def test_labels_in_another_order_that_nearly_agree_are_pointed_out(make):
    misspelt = ["V10", "V2", "V1", "lgn"]
    with pytest.warns(UserWarning, match="'lgn' names no site"):
        make(pd.DataFrame(LENGTHS, misspelt, misspelt))


@pytest.mark.slow
def test_labels_stay_text_and_a_network_leads_with_synchrony(tmp_path):
    labels = ["=1+1", "$a_b_c$", "été", "007"]
    field = jf.Field.from_matrix(BOTH_WAYS, normalize="spectral", strength=100, labels=labels)
    model = {"inhibition": jf.saturation, "delta": 140, "threshold": 5, "duration": 0.2, "members": 8}
    jf.save(jf.simulate(field, **model, trajectories=1, signals="phase_locking"), tmp_path / "run.nc")
    run = jf.load(tmp_path / "run.nc")
    assert run["label"].values.tolist() == labels
    assert run["p_synchrony"] == 1
    for ax in (jf.plots.connectivity(run), jf.plots.kernel(field), jf.plots.run(run).axes[0]):
        ax.figure.savefig(io.BytesIO())
        assert [tick.get_text().replace("\\$", "$") for tick in ax.get_yticklabels()] == labels
    grid = jf.sweep(field, **model)
    assert jf.plots.probability(grid).get_ylabel() == "P(synchrony)"
    with pytest.warns(UserWarning, match="order of a network's sites"):
        jf.plots.probability(grid, "p_pattern")


def test_lengths_of_one_triangle_are_pointed_out_where_connections_lack_them():
    with pytest.warns(UserWarning, match="4 connections have no delay"):
        jf.Field.from_matrix(BOTH_WAYS, lengths=np.triu(LENGTHS))
    with no_warning("triangle"):
        jf.Field.from_matrix(np.triu(BOTH_WAYS), lengths=np.triu(LENGTHS))
