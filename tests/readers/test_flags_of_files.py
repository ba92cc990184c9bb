"""The field that the command line makes of files, without running it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfield as jf
from jaxfield.cli.fields import every_field

WEIGHTS, LENGTHS = [[0, 2], [3, 0]], [[0, 40], [50, 0]]


@pytest.mark.parametrize(
    "lengths", [",MT,V1\nMT,0,50\nV1,40,0\n", "from,to,weight,length\nV1,MT,3,50\nMT,V1,2,40\n"]
)
def test_labels_from_centres_order_the_lengths(lengths, saved):
    files = {"coupling": "0,2\n3,0\n", "labels": "V1 -9.5 2 30\nMT 41 -7 0.5\n", "lengths": lengths}
    (field,) = every_field({name: str(saved(text, name)) for name, text in files.items()})
    assert field == jf.Field.from_matrix(WEIGHTS, lengths=LENGTHS, labels=["V1", "MT"], name="coupling")


def test_the_command_line_warns_where_from_file_refuses(saved):
    with pytest.warns(jf.InputWarning, match="one triangle"):
        (field,) = every_field({"coupling": str(saved("0,2\n0,0\n"))})
    assert_array_equal(field.matrix, [[0, 2], [0, 0]])


def test_a_fixed_shift_comes_after_an_axis_of_scales(saved):
    flags = {"detuning": str(saved("1\n-1\n0.5\n")), "detuning_scale": "2,4", "detuning_shift": "10"}
    fields = every_field({"coupler": "A", "sites": "3", **flags})
    for field, scale in zip(fields, (2, 4), strict=True):
        hertz = scale * np.array([1, -1, 0.5]) + 10
        assert field == jf.Field.ring("A", sites=3).replace(detuning=hertz, name=field.name)
