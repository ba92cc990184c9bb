"""Files with a line for each site, as pandas, spreadsheets and atlases save them."""

import pandas as pd
import pytest

import jaxfield as jf
from jaxfield.readers.columns import read_labels, read_numbers

NAMES = ["LGN", "V1, left", "V2 ventral", "V10"]
HERTZ = pd.Series([1.5, -2.25, 0.125, 3.0], NAMES, name="Hz")
SHUFFLED = [2, 0, 3, 1]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "form", [{}, {"sep": "\t"}, {"sep": " "}, {"sep": ";", "decimal": ","}, {"decimal": ","}]
)
@pytest.mark.parametrize("header", [True, False])
def test_numbers_alone_or_after_a_label_or_a_number(form, header, saved):
    texts = [
        HERTZ.to_csv(index=False, header=header, **form),
        HERTZ.iloc[SHUFFLED].to_csv(header=header, **form),
        HERTZ.set_axis(range(4)).iloc[SHUFFLED].to_csv(header=header, **form),
        HERTZ.set_axis(range(1, 5)).iloc[SHUFFLED].to_csv(header=header, **form),
    ]
    for text in texts:
        assert read_numbers(saved(text), 4, NAMES) == HERTZ.tolist(), text


def test_a_header_tells_whole_numbers_after_an_index_from_decimal_commas(saved):
    whole = pd.Series([5, 7, 2])
    assert read_numbers(saved(whole.to_csv()), 3, None) == [5, 7, 2]
    with pytest.warns(UserWarning, match="decimal comma"):
        assert read_numbers(saved(whole.to_csv(header=False)), 3, None) == [0.5, 1.7, 2.2]


def test_labels_alone_or_after_a_number(saved):
    names = pd.Series(NAMES, name="region")
    assert read_labels(saved("\n".join(NAMES)), 4) == NAMES
    assert read_labels(saved(names.iloc[SHUFFLED].to_csv()), 4) == NAMES
    assert read_labels(saved("1 Precentral_L\n2 Precentral_R\n"), 2) == ["Precentral_L", "Precentral_R"]
    assert read_labels(saved("V1, left\nV1, right\n"), 2) == ["V1, left", "V1, right"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1\nnan\n3", "entry 2"),
        ("a,1\nb,x\nc,3", "entry 2"),
        ("1\n2\n3\n4", "4 numbers"),
        ("1\n2", "2 lines"),
        ("a,1\nb,2\nc,3\nd,4\ne,5", "5 lines"),
        ("a,1,7\nb,2,8\nc,3,9", "2 columns that could be"),
    ],
)
def test_bad_numbers_are_refused(text, words, saved):
    with pytest.raises(jf.InputError, match=words):
        read_numbers(saved(text), 3, None)


REGIONS = ["rA1", "Area 4", "Area 6"]


@pytest.mark.parametrize(
    "line",
    [
        "{name} -9.5 {n}2 3e1",
        "  {name}\t-9.5  {n}2 3e1 None",
        "{name},-9.5,{n}2,30",
        "{name};-9,5;{n}2;30",
        "{n}\t{name}\t-9.5\t{n}2\t30",
        "{n} {name} -9.5 {n}2 30",
        "-9.5,{n}2,30,{name}",
        "-9.5 {n}2 30 1 2.5 {name}",
        "{n} {name} 220 20 1{n} 0",
        "{n} {name} 200{n}",
        "{n} {name}",
    ],
)
def test_coordinates_and_codes_are_no_part_of_a_label(line, saved):
    text = "\n".join(line.format(name=name, n=n) for n, name in enumerate(REGIONS, 1))
    assert read_labels(saved(text), 3) == REGIONS


def test_labels_keep_the_numbers_that_belong_to_them(saved):
    assert read_labels(saved("Area 4 1 2 3\nArea 6 4 5 6\n"), 2) == ["Area 4", "Area 6"]
    assert read_labels(saved("17 1.5 2 3\n46 4 5 6\n"), 2) == ["17", "46"]
    assert read_labels(saved("Area 4\nArea 6\n"), 2) == ["Area 4", "Area 6"]
    assert read_labels(saved("V1,L,1,2,3\nV1,R,-1,2,3\n"), 2) == ["V1 L", "V1 R"]


def test_a_header_says_which_column_has_the_labels(saved):
    text = "index\tcolor\tname\tlabel\n2\t#aa0000\tV2\t1002\n1\t#00bb00\tV1\t1001\n"
    assert read_labels(saved(text), 2) == ["V1", "V2"]


@pytest.mark.parametrize(
    "above", ["", "sep=,\n", "```csv\n", "Natural frequencies,,\n,,\n", "Pilot\nsite,value,other\n"]
)
def test_numbers_among_other_columns_and_under_titles(above, saved):
    frame = HERTZ.iloc[SHUFFLED].rename_axis("region").reset_index()
    for table in (frame[["Hz", "region"]], frame.assign(note="ok"), frame.assign(volume=[7, 9, 8, 6])):
        for index in (False, True):
            assert read_numbers(saved(above + table.to_csv(index=index)), 4, NAMES) == HERTZ.tolist()
    assert read_labels(saved(above + pd.Series(NAMES, name="name").to_csv()), 4) == NAMES


def test_one_line_and_labels_of_several_words(saved):
    assert read_numbers(saved("1.5 -2 3\n"), 3, None) == [1.5, -2, 3]
    assert read_labels(saved("V1,Area 4,MT\n"), 3) == ["V1", "Area 4", "MT"]
    assert read_numbers(saved("Area 4 1.5\nV1 -2\n"), 2, ["V1", "Area 4"]) == [-2, 1.5]
    assert read_numbers(saved("e\u0301,1.5\nV1,-2\n"), 2, ["V1", "é"]) == [-2, 1.5]
