"""Any parameter is an axis, and a start may be planted."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.engine import workers
from tests.helpers import RUN, SWEEP, without

WAVE = 2 * np.pi * np.arange(100) / 100


def test_a_cell_is_the_same_field_run_alone_and_bound_follows_its_growth_rate():
    arguments = without(RUN, "delta", "inhibition") | {"bound": -10}
    grid = jf.sweep(
        **arguments, inhibition=[jf.binary, jf.saturation], d2=[10, 19.1], noise=[0.5, 1], s_ee=[1.4]
    )
    assert grid["p_pattern"].dims == ("inhibition", "d2", "noise", "s_ee")
    field = jf.Field.ring(b1=2.6, d2=10, pair=jf.EIPair(sigma_e=6, sigma_i=6, s_ee=1.4))
    cell = grid.sel(inhibition="saturation", d2=10, noise=0.5, s_ee=1.4)
    alone = jf.simulate(**arguments | {"field": field}, inhibition=jf.saturation)
    assert cell["growth_rate"] == pytest.approx(field.growth_rate)
    assert cell["delta"] == pytest.approx(field.growth_rate + 10)
    assert_allclose(cell["final_median_amplitude"], alone["final_median_amplitude"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "change", "axis"),
    [
        (jf.Field.ring("A"), {}, {"sites": [50, 101]}),
        (jf.Field.ring("A"), {"inhibition": jf.static, "threshold": None}, {"strength": [0, 4, 8]}),
        (jf.Field.ring("A"), {"scheme": "polar"}, {"tau_e": [0.003, 0.0031]}),
        (jf.Field.random(30), {"inhibition": jf.homeostatic}, {"seed_": [1, 2]}),
        (jf.Field.from_matrix(np.tri(12)), {}, {"strength": [0.5, 2]}),
        (jf.Field.torus("B", shape=(24, 24)), {}, {"b1": [3, 4]}),
    ],
)
def test_every_kind_of_field_has_axes(field, change, axis):
    ((name, values),) = axis.items()
    grid = jf.sweep(**RUN | change | {"field": field}, **axis)
    for value in values:
        alone = jf.simulate(**RUN | change | {"field": field.replace(**{name.rstrip("_"): value})})
        assert_allclose(
            grid["final_median_amplitude"].sel({name: value}), alone["final_median_amplitude"], rtol=2e-3
        )


def test_fields_of_one_shape_share_their_batches(monkeypatch):
    fields, compute = [], workers.compute
    monkeypatch.setattr(
        workers,
        "compute",
        lambda block, *rest: fields.append(len(set(block.fields))) or compute(block, *rest),
    )
    jf.sweep(**RUN, d2=[10, 12, 14, 16])
    assert fields == [4]


@pytest.mark.slow
def test_a_keyword_that_the_gate_takes_goes_to_the_gate():
    def gate(amplitude, threshold, strength, dwell, measures):
        return strength * dwell * measures * jax.nn.sigmoid(amplitude - threshold)

    own = {"inhibition": gate, "strength": 0.5, "dwell": 2, "measures": 1}
    grid = jf.sweep(**RUN | own, strength_=[4], dwell_=0.01)
    alone = jf.sweep(**RUN | own | {"field": jf.Field.ring("A", strength=4)})
    assert "formed_at" in grid
    assert "formed_at" not in alone
    assert_allclose(grid["final_median_amplitude"][0], alone["final_median_amplitude"], rtol=1e-4)


@pytest.mark.slow
def test_each_gate_on_an_axis_takes_its_own_parameters():
    grid = jf.sweep(**RUN | {"inhibition": {"quick": jf.saturation, "slow": jf.homeostatic}}, gain=[0.1, 1])
    amplitude = grid["final_median_amplitude"]
    assert_array_equal(*amplitude.sel(inhibition="quick"))
    assert not np.allclose(*amplitude.sel(inhibition="slow"))


@pytest.mark.slow
def test_a_planted_wave_grows_at_its_own_rate():
    silent = jf.Field.ring("A").replace(noise=0)
    phases = np.outer([2, 3, 4], WAVE)
    grid = jf.sweep(
        silent, jf.static, delta=[100, 120], start={"amplitude": 5, "phase": phases}, duration=0.02
    )
    assert_array_equal(grid["final_wavenumber"], [[2, 3, 4]] * 2)
    rates = silent.spectrum[2:5] - np.array([[100], [120]])
    assert_allclose(grid["final_median_amplitude"], 5 * np.exp(rates * 0.02), rtol=1e-4)


def test_what_is_not_planted_starts_as_usual():
    usual, planted = (jf.simulate(**RUN, start=start, trajectories=8) for start in (None, {"phase": WAVE}))
    assert_allclose(planted["amplitude"][:, 0], usual["amplitude"][:, 0], rtol=1e-5)
    assert_allclose(np.exp(1j * planted["phase"][3, 0]), np.exp(1j * WAVE), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"d3": [1, 2]}, "Unknown argument 'd3'"),
        ({"field": jf.Field.random(), "d2": [1, 2]}, "Unknown argument 'd2'.*nor does the field"),
        ({"field": ["A", jf.Field.random()], "d2": [1, 2]}, "has no parameter 'd2'"),
        ({"d2": [5, -1]}, "d2 must be above 0"),
        ({"sites": [50.5]}, "sites must be a whole number"),
        ({"delta": None, "bound": 0, "strength": [0, 8]}, "negative delta"),
        ({"inhibition": []}, "empty axis"),
        ({"inhibition": [jf.binary, "binary"]}, "2 gates called 'binary'"),
        ({"start": {"phase": np.zeros(99)}}, r"must have the shape \(100,\)"),
        ({"start": {"phase": np.zeros((3, 100))}}, r"\(8, 100\) for members"),
        ({"start": {"amplitude": -1}}, "add π to the phase"),
        ({"start": {"phases": 0}}, "Did you mean 'phase'"),
        ({"start": {"phase": np.nan}}, "finite"),
        ({"start": {"amplitude": 1}, "start_amplitude": 3}, "both set the first state"),
    ],
)
def test_bad_axes_and_starts_are_refused_before_any_computing(change, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(**SWEEP | change)
    assert not computed
