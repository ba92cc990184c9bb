"""Matrices between labels: on either side, in any order, repeated, or not square."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxfield as jf
from tests.readers.test_read_matrix import written

pytestmark = pytest.mark.filterwarnings("error::jaxfield.InputWarning")
NAMES = ["V1", "3a", "46", "MT", "F5"]
MATRIX = np.array([[0, 4, 0, 2.5, 0], [1, 0, 6, 0, 0], [0, 3, 0, 0, 9], [8, 0, 0.25, 0, 0], [0, 0, 7, 0, 0]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)
SHUFFLED = FRAME.iloc[:, [3, 0, 4, 2, 1]]
SAVERS = {
    "commas": lambda frame: frame.to_csv(),
    "semicolons under a title": lambda frame: "Tracer study\n\n" + frame.to_csv(sep=";", decimal=","),
    "no corner": lambda frame: frame.to_csv(sep="\t", index_label=False),
    "on the right": lambda frame: frame.assign(area=frame.index).to_csv(index=False),
    "on the right, numbered": lambda frame: frame.assign(area=frame.index).reset_index(drop=True).to_csv(),
    "on the right, no corner": lambda frame: frame.assign(**{"": frame.index}).to_csv(index=False),
    "notes": lambda frame: frame.assign(note="ok").to_csv() + "Source: our lab\n",
    "workbook": lambda frame: written(lambda file: frame.to_excel(file, engine="openpyxl")),
}


def as_frame(field):
    return pd.DataFrame(field.matrix, field.labels, field.labels)


@pytest.mark.parametrize("form", SAVERS)
def test_columns_are_put_in_the_order_of_the_rows(form, saved):
    field = jf.Field.from_file(saved(SAVERS[form](SHUFFLED)))
    assert_array_equal(field.matrix, MATRIX)
    assert field.labels == tuple(NAMES)


@pytest.mark.parametrize("form", SAVERS)
@pytest.mark.parametrize(
    ("rows", "columns", "words"),
    [
        (["V1", "46", "MT"], NAMES, r"no row for \['3a', 'F5'\]"),
        (NAMES, ["MT", "V1", "3a"], r"no column for \['46', 'F5'\]"),
        (NAMES[:4], NAMES[1:], r"no row for \['F5'\] and no column for \['V1'\]"),
    ],
)
def test_a_table_that_is_not_square_covers_all_its_labels(form, rows, columns, words, saved):
    given = FRAME.loc[rows, columns]
    with pytest.warns(jf.InputWarning, match=words):
        field = jf.Field.from_file(saved(SAVERS[form](given)))
    assert as_frame(field).equals(given.reindex(index=NAMES, columns=NAMES, fill_value=0.0))


@pytest.mark.parametrize("form", SAVERS)
def test_blanks_are_zeros_where_no_zero_is_written(form, saved):
    warnings.filterwarnings("ignore", ".*blank cells")
    assert_array_equal(jf.read_matrix(saved(SAVERS[form](SHUFFLED.replace(0, np.nan)))), MATRIX)


def test_blanks_in_text_are_pointed_out_unless_they_are_the_diagonal_or_a_triangle(saved):
    with pytest.warns(jf.InputWarning, match="blank cells, as in line 2, column 2"):
        jf.read_matrix(saved(FRAME.replace(0, np.nan).to_csv()))
    assert_array_equal(jf.read_matrix(saved(FRAME.mask(np.eye(5, dtype=bool)).to_csv())), MATRIX)
    upper = FRAME.mask(np.tri(5, k=-1, dtype=bool)).to_csv()
    assert_array_equal(jf.read_matrix(saved(upper), symmetric=False), np.triu(MATRIX))


def test_a_header_as_r_spells_it(saved):
    frame = SHUFFLED.rename(index={"MT": "left MT"}, columns={"MT": "left.MT", "3a": "X3a", "46": "X46"})
    assert_array_equal(jf.read_matrix(saved(frame.to_csv())), MATRIX)
    with pytest.warns(jf.InputWarning, match="the row 'MT' and the column 'V5' are read as one site"):
        assert_array_equal(jf.read_matrix(saved(FRAME.rename(columns={"MT": "V5"}).to_csv())), MATRIX)


@pytest.mark.parametrize("names", [["4", "6d", "4", "6d"], ["4", "17", "4", "17"], ["V1", "V1", "MT", "MT"]])
@pytest.mark.parametrize("index", [True, False])
def test_both_hemispheres_may_have_the_same_labels(names, index, saved):
    field = jf.Field.from_file(saved(pd.DataFrame(MATRIX[:4, :4], names, names).to_csv(index=index)))
    assert_array_equal(field.matrix, MATRIX[:4, :4])
    assert field.labels == tuple(names)


def test_labels_on_the_right_without_a_header(saved):
    field = jf.Field.from_file(saved(FRAME.assign(area=NAMES).to_csv(index=False, header=False)))
    assert as_frame(field).equals(FRAME)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (",x,y,z\np,1,2,3\nq,4,5,6\n", "2 rows and 3 columns"),
        (",p,q,Total\np,1,2,3\nq,4,5,9\n", "'Total' column"),
        (",p,q\np,1,2\nq,4,5\nSum,5,7\n", "'Sum' row"),
        (",p,q,r\np,1,2,3\nq,4,5\nr,7,8,9\n", "line 3, column 4 is empty"),
        (",p,q,r\np,1,2,3\nq,4,?,6\n", "line 3, column 3 is '?'"),
    ],
)
def test_faults_are_named(content, words, saved):
    with pytest.raises(jf.InputError, match=words):
        jf.read_matrix(saved(content))


@pytest.mark.parametrize("delimiter", "\t,;|")
def test_a_label_may_be_a_word_and_a_number(delimiter, saved):
    names = [f"Area {number}" for number in range(5)]
    text = "Weights of rat 12\n" + pd.DataFrame(MATRIX, names, names).to_csv(sep=delimiter)
    field = jf.Field.from_file(saved(text))
    assert_array_equal(field.matrix, MATRIX)
    assert field.labels == tuple(names)
