"""A built-in measure can be added without breaking a stored folder or a program that uses its names."""

import shutil

import jax.numpy as jnp
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfield as jf
from jaxfield.measures import built_in
from jaxfield.measures.quantities import CLOSED_TO_GATES, QUANTITIES, Quantity
from tests.compatibility import release_0_2 as release
from tests.helpers import DATA, RUN, SWEEP


@pytest.fixture
def peak(monkeypatch):
    """Add the built-in measure "peak", as a new entry of `BUILT_IN` would."""
    measure = built_in.users_measure("peak", lambda state: state.amplitude.max())
    monkeypatch.setattr(built_in, "BUILT_IN", (*built_in.BUILT_IN, measure))
    for name in measure.names:
        monkeypatch.setitem(QUANTITIES, name, Quantity(name))


def test_the_essential_measures_are_those_whose_names_are_closed():
    closed = {measure.name for measure in built_in.BUILT_IN if CLOSED_TO_GATES.issuperset(measure.names)}
    assert closed == built_in.ESSENTIAL


def test_a_folder_that_lacks_it_opens_as_it_was_and_goes_on(peak, tmp_path):
    folder = shutil.copytree(DATA / "release-0.2" / "spectra", tmp_path / "spectra")
    stored = jf.load(folder)
    assert set(stored) == set(jf.load(folder / "result.nc"))
    more = jf.sweep(**release.SWEEPS["spectra"] | {"members": 16}, out=folder)
    assert more["final_peak"][..., :8].isnull().all()
    assert (more["final_peak"] >= more["final_median_amplitude"])[..., 8:].all()
    xr.testing.assert_identical(jf.load(folder), more)
    expected = jf.load(DATA / "release-0.2" / "spectra-16-members.nc")
    for name in ("peak_frequency", "peak_power"):
        assert_allclose(more[name], expected[name], rtol=1e-3)


def test_a_users_event_wins(peak, tmp_path):
    grid = jf.sweep(**SWEEP, events={"late_peak": "late_order > 0", "again": "late_peak"}, out=tmp_path)
    assert (grid["p_again"] == 1).all()
    assert "final_peak" not in grid
    xr.testing.assert_identical(jf.load(tmp_path), grid)


@pytest.mark.slow
def test_a_users_measure_wins(peak, tmp_path):
    measures = {"peak": lambda state: -jnp.ones(())}
    grid = jf.sweep(**SWEEP, measures=measures, events={"mine": "final_peak < 0"}, out=tmp_path)
    assert (grid["p_mine"] == 1).all()
    assert (jf.load(tmp_path)["late_peak"] == -1).all()


@pytest.mark.slow
def test_a_gates_parameter_wins(peak):
    def gate(amplitude, threshold, peak, late_peak):
        return peak * late_peak * jf.saturation(amplitude, threshold)

    arguments = RUN | {"inhibition": gate, "peak": 1.0, "late_peak": 0.5}
    for result in (jf.simulate(**arguments), jf.sweep(**arguments)):
        assert (result.coords["peak"], result.coords["late_peak"]) == (1, 0.5)
        assert "final_peak" not in result
        assert jf.classify(result, events={"mine": "late_peak == 0.5"})["p_mine"] == 1
        assert "late_peak_low" not in jf.compare(result, result)
