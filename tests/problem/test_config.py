"""A setting is declared once, and the public functions and the stored results follow that declaration."""

import inspect
from dataclasses import fields

import pytest
import xarray as xr

import jaxfield as jf
from jaxfield.problem.config import SETTINGS, Config
from jaxfield.results.manifest import Manifest
from tests.helpers import DATA, SWEEP

# The settings that each entry point has no use for.
NOT_TAKEN = {
    jf.simulate: {"independent_cells"},
    jf.sweep: set(),
    jf.boundary: {"independent_cells"},
    jf.phase_diagram: {"independent_cells"},
    jf.rare: {"records"},
    jf.calibrate: {"records", "dwell", "signals", "measured_correlation", "independent_cells"},
}
OTHER_VALUES = {
    "scheme": "polar",
    "duration": 0.3,
    "dt": 1e-4,
    "dtype": "float64",
    "seed": 2**40,
    "records": 7,
    "entropy_options": {"m": 2},
    "entropy_cutoff": 0.3,
    "ceiling": 50,
    "dwell": 0,
    "signals": ["power", "phase_locking"],
    "independent_cells": True,
}


@pytest.mark.parametrize("function", NOT_TAKEN, ids=lambda function: function.__name__)
def test_the_signatures_have_the_declared_settings_and_defaults(function):
    parameters = inspect.signature(function).parameters
    assert SETTINGS.keys() - parameters.keys() == NOT_TAKEN[function]
    for setting in fields(Config):
        if setting.name in parameters:
            assert parameters[setting.name].default in (None, setting.default), setting.name


@pytest.mark.parametrize("name", OTHER_VALUES)
def test_a_setting_is_stored_and_read_back(name):
    config = Config().with_arguments({name: OTHER_VALUES[name]})
    assert config != Config()
    assert all(type(value) in (str, int, float) for value in config.to_stored().values())
    assert Config.from_stored(config.to_stored()) == config


def test_none_means_the_default_everywhere():
    nothing = dict.fromkeys(SETTINGS.keys() - {"duration"})
    xr.testing.assert_identical(jf.sweep(**SWEEP, **nothing), jf.sweep(**SWEEP))


def test_every_stored_manifest_is_written_back_as_it_was_read():
    paths = sorted(DATA.rglob("*.nc"))
    assert len(paths) > 40
    for path in paths:
        with xr.open_dataset(path, decode_timedelta=False) as result:
            assert Manifest.of(result).to_attrs() == result.attrs, path


@pytest.mark.parametrize("name", sorted(set(jf.__all__) - {"plots", "__version__"}))
def test_help_shows_no_private_type_names(name):
    value = getattr(jf, name)
    methods = [getattr(value, each) for each in vars(value) if each[0] != "_"] if name == "Field" else []
    for function in (each for each in (value, *methods) if inspect.isroutine(each) and callable(each)):
        text = str(inspect.signature(function))
        assert len(text) < 1300
        assert "_typing" not in text
        assert "jaxtyping" not in text
