"""The checks before computing look at every cell, and their advice works at once."""

import re
import warnings

import jax.numpy as jnp
import pytest

import jaxfield as jf
from jaxfield.problem.call import Call
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from tests.helpers import SWEEP


def complaints(**arguments):
    """The error or the warnings that a sweep would begin with."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run_preflight_checks(Problem.from_call(Call.of(jf.sweep, {}).with_parameters(SWEEP | arguments)))
        except jf.InputError as error:
            return [str(error)]
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "arguments",
    [
        {"scheme": "polar", "strength": [2000, 8000, 30000]},
        {"strength": [8, 30, 90]},
        {"inhibition": [jf.binary, jf.homeostatic], "delta": 190, "dt": 1e-3},
        {"inhibition": [jf.binary, jf.homeostatic], "delta": [100, 300], "duration": 0.1},
        {"spacing": 1, "speed": [100, 50], "strength": [24, 60], "duration": 0.1},
        {"signals": "power", "s_ie": [60, 300, 2000], "duration": 0.1},
    ],
)
def test_the_step_that_is_advised_suits_every_cell(arguments):
    (message,) = complaints(**arguments)
    advised = float(re.search(r"(?:Give dt=|dt of at most )([\d.e-]+\d)", message)[1])
    assert complaints(**arguments | {"dt": advised}) == []


@pytest.mark.parametrize(
    ("axis", "words"),
    [
        ({"threshold": [5, 1e-3, 2]}, "far below"),
        ({"noise": [1, 2000, 1e-3]}, "far below"),
        ({"sites": [100, 8, 400]}, "noise alone scores"),
    ],
)
def test_one_doubtful_cell_among_others_is_warned_of(axis, words):
    ((name, values),) = axis.items()
    assert [each for each in complaints(**{"threshold": 5} | axis) if words in each]
    assert complaints(**{"threshold": 5} | {name: values[0]}) == []


def test_an_axis_that_replaces_the_sites_own_detuning_says_so():
    detuned = jf.Field.ring("A", sites=60).replace(detuning=[1, -1] * 30)
    assert "give detuning_shift" in complaints(field=detuned, detuning=[0, 1])[0]
    assert complaints(field=detuned, detuning_shift=[0, 1]) == []
    assert "give detuning_shift" in complaints(field=detuned.replace(detuning=3), detuning=[0, 1])[0]


@pytest.mark.slow
def test_a_users_gate_is_judged_by_the_inhibition_that_it_applies():
    quiet = jf.Field.ring("A", sites=8, strength=0).replace(noise=0)
    model = {
        "field": quiet,
        "inhibition": lambda z: jnp.square(z),
        "delta": 1000,
        "duration": 0.1,
        "members": 1,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error", jf.AccuracyWarning)
        jf.simulate(**model, start={"amplitude": 0.03})
    for amplitude in (3.0, 30.0):
        with pytest.warns(jf.AccuracyWarning, match="didn't follow the gate"):
            jf.simulate(**model, start={"amplitude": amplitude})
