import io
import pickle

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import jaxfield as jf

MATRIX = np.array([[0, -1.5, 2000], [0.25, 0, 3], [-4, 1.125, 0]])
CLEAN = "0,-1.5,2000\n0.25,0,3\n-4,1.125,0\n"
SPACED = CLEAN.replace(",", " ")
LABELLED = "".join(
    f"{label},{line}\n" for label, line in zip(("V1", "V 2", '"M,T"'), CLEAN.split(), strict=True)
)
TEXTS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac, no last line end": CLEAN.replace("\n", "\r")[:-1],
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "quoted decimal commas": '"0","-1,5","2000"\n"0,25","0","3"\n"-4","1,125","0"\n',
    "aligned": "   0    -1.5  2000\n  0.25 \t 0    3 \n  -4   1.125  0\n",
    "comma and space": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "trailing semicolons": CLEAN.replace(",", ";").replace("\n", ";\n"),
    "blank rows": "\n,,\n" + CLEAN.replace("\n", "\n\n") + " \n,,\n",
    "offset": "".join(f",,{line}\n" for line in CLEAN.split()),
    "title": "Weights of subject 12, day 3\n" + CLEAN,
    "title ending in numbers": "Session 12 2024\n" + SPACED,
    "size line": "3 3\n" + SPACED,
    "comments and footnote": "# from MATLAB\n% 1 2 3\n" + CLEAN + "Source: our lab\n",
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "header": "a,b,c\n" + CLEAN,
    "labels": LABELLED,
    "notes on the right": CLEAN.replace("\n", ",checked\n"),
    "tabs and thousands": CLEAN.replace(",", "\t").replace("2000", "2 000"),
    "title, header and labels": 'Weights,,,\n\nto/from,V1,V 2,"M,T"\n' + LABELLED,
    "data frame": pd.DataFrame(MATRIX).to_csv(),
    "data frame without index": pd.DataFrame(MATRIX).to_csv(index=False),
    "data frame without header": pd.DataFrame(MATRIX).to_csv(header=False),
    "data frame of atlas numbers": pd.DataFrame(MATRIX, [1001, 1007, 2003], [1001, 1007, 2003]).to_csv(),
    "R": '"V1" "V2" "V3"\n' + "".join(f'"{n}" {line}\n' for n, line in enumerate(SPACED.splitlines(), 1)),
    "fortran": "0.0D+00 -0.15D+01 0.2d4\n2.5E-01 0.0-100 0.30+001\n-4. 1.125e+000 0\n",
    "typeset minus": CLEAN.replace("-", "−"),
    "thousands": CLEAN.replace("2000", '"2,000.0"'),
    "german thousands": "0;-1,5;2.000\n0,25;0;3\n-4;1,125;0\n",
    "french thousands": "0;-1,5;2\u202f000\n0,25;0;3\n-4;1,125;0\n",
    "matlab literal": "C = [0 -1.5 2000;\n0.25 0 3;\n-4 1.125 0];\n",
    "numpy print": str(MATRIX),
}


def read(tmp_path, content, name=None):
    (tmp_path / "weights").write_bytes(content.encode() if isinstance(content, str) else content)
    return jf.read_matrix(tmp_path / "weights", name)


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def matlab_7_3(**variables):
    def write(buffer):
        with h5py.File(buffer, "w", userblock_size=512) as file:
            for name, value in variables.items():
                if sparse.issparse(value):
                    file.create_group(name).update(
                        {"data": value.data, "ir": value.indices, "jc": value.indptr}
                    )
                    file[name].attrs["MATLAB_sparse"] = value.shape[0]
                else:
                    file[name] = value.T
                file[name].attrs["MATLAB_class"] = np.bytes_("double")

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + written(write)[128:]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    return written(book.save)


BINARIES = {
    "npy": written(lambda file: np.save(file, np.asfortranarray(MATRIX.astype(">f4")))),
    "npz": written(lambda file: np.savez_compressed(file, w=MATRIX, labels=["a", "b", "c"], n=3)),
    "sparse npz": written(lambda file: sparse.save_npz(file, sparse.csr_array(MATRIX))),
    "mat": written(lambda file: scipy.io.savemat(file, {"W": MATRIX, "n": 3, "note": "text"})),
    "sparse mat": written(lambda file: scipy.io.savemat(file, {"W": sparse.csc_array(MATRIX)})),
    "mat 7.3": matlab_7_3(W=MATRIX, n=np.ones((1, 1))),
    "sparse mat 7.3": matlab_7_3(W=sparse.csc_array(MATRIX)),
    "xlsx": workbook(
        notes=[["about"]],
        w=[["Weights"], [], [None, *"abc"], *([n, *row] for n, row in zip("abc", MATRIX, strict=True))],
    ),
    "xlsx of a data frame": written(lambda file: pd.DataFrame(MATRIX).to_excel(file, engine="openpyxl")),
    "xlsx with numbers as text": workbook(w=[[0, "-1,5", 2000], *MATRIX[1:]]),
}


@pytest.mark.parametrize("form", [*TEXTS, *BINARIES])
def test_each_form_gives_the_clean_matrix(form, tmp_path):
    assert_array_equal(read(tmp_path, (TEXTS | BINARIES)[form]), MATRIX)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding, tmp_path):
    for text in (CLEAN, "Région,b,c\n" + CLEAN):
        assert_array_equal(read(tmp_path, text.encode(encoding)), MATRIX)


@pytest.mark.filterwarnings("ignore:The first row", "ignore:.*(one triangle|three edges)")
@given(
    st.integers(0, 2**32 - 1),
    st.integers(2, 12),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
)
def test_any_matrix_survives_any_delimiter(tmp_path_factory, seed, size, marks):
    random = np.random.default_rng(seed)
    matrix = random.normal(0, 10.0 ** random.integers(-3, 5), (size, size)).round(random.integers(0, 18))
    text = "\n".join(marks[0].join(f"{x:.17e}".replace(".", marks[1]) for x in row) for row in matrix)
    assert_array_equal(read(tmp_path_factory.mktemp("any"), text), matrix)


@pytest.mark.parametrize(
    "content",
    [
        written(lambda file: np.savez(file, first=MATRIX.T, second=MATRIX)),
        written(lambda file: scipy.io.savemat(file, {"first": MATRIX.T, "second": MATRIX})),
        matlab_7_3(first=MATRIX.T, second=MATRIX),
        workbook(first=MATRIX.T, second=MATRIX),
    ],
    ids=["npz", "mat", "mat 7.3", "xlsx"],
)
def test_one_of_several_must_be_named(content, tmp_path):
    with pytest.raises(jf.InputError, match=r"first.*second.*Pick one"):
        read(tmp_path, content)
    assert_array_equal(read(tmp_path, content, "second"), MATRIX)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def huge_header(file):
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    )


REFUSED = {
    "no rows of numbers": "",
    "line 2 has 2 cells": "1,2,3\n4,5\n6,7,8\n",
    "line 3 has 2 cells": "1,2,3\n4,5,6\n7,8",
    "2 rows and 3 columns": "5,2,3\n4,5,6\n",
    "4 rows and 3 columns": "9,9,9\n" + CLEAN,
    "line 2, column 2 is empty": "1,2,3\n4,,6\n7,8,9\n",
    "line 1, column 1 is empty": ",2,7\n4,5,6\n7,8,9\n",
    "line 1, column 2 is 'O.5'": "1,O.5,3\n4,5,6\n7,8,9\n",
    "line 1, column 1 is 'x'": "x,5,3\n4,5,6\n7,8,9\n",
    "line 3, column 3 is 'NaN'": "1,2,3\n4,5,6\n7,8,NaN\n",
    "line 1, column 2 is '1e999'": "1,1e999\n4,5\n",
    "line 1, column 1 is '1,5'": "1,5;2\n3;4.5\n",
    "'1,234' in line 2 may have": "1\t2\n3\t1,234\n",
    "line 1, column 1 is '#DIV/0!'": "#DIV/0!,2\n3,4\n",
    "another order": ",b,a,a\na,1,2,3\na,4,5,6\nb,7,8,9\n",
    "'Total' row": ",a,b,Total\na,1,2,3\nb,3,4,7\nTotal,4,6,10\n",
    "limit is 4,096 sites": "0," * 5000 + "0\n",
    "100,000 × 100,000": written(huge_header),
    "pickled objects": written(lambda file: np.save(file, np.array([[Trap()]]))),
    "a pickle": pickle.dumps(Trap()),
    "complex128": written(lambda file: np.save(file, MATRIX * 1j)),
    "inf in row 1, column 1": written(lambda file: np.save(file, MATRIX + np.inf)),
    "damaged or cut short": BINARIES["npz"][:-30],
    "row 2, column 1 is empty": workbook(w=[[5, 2], ["=1+1", 4]]),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(words, tmp_path):
    with pytest.raises(jf.InputError, match=words):
        read(tmp_path, REFUSED[words])


def test_weights_that_look_like_labels_are_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="like labels"):
        assert read(tmp_path, "0,1,2,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n").shape == (4, 4)
