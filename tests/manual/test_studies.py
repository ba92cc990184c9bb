"""The studies' own steps, against theory."""

import numpy as np
import pytest

import jaxfield as jf
from experiments.paper.claims import verdict
from experiments.studies import isotropic, quasi_cycles, rate_network, wilson_cowan
from tests.helpers import assert_mean, assert_same_mean


@pytest.mark.optimised
def test_quasi_cycles_have_the_closed_form_spectrum():
    frequency, power = quasi_cycles.spectra(32)
    theory = quasi_cycles.closed_form(frequency)
    assert frequency[theory.argmax()] == pytest.approx(69.7, abs=0.15)
    for band in np.array_split(np.arange(len(frequency)), 14):
        assert_mean((power / theory)[:, band].mean(1), 1)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_wide_sigmoid_leaves_the_linear_field():
    run = wilson_cowan.recorded(64, 0.05, scheme=wilson_cowan.SCHEME, limit=1e12)
    linear = jf.simulate("A", start={"amplitude": 0}, members=1024, duration=0.05)
    assert_same_mean(np.log(run["final_median_amplitude"]), np.log(linear["final_median_amplitude"]))
    assert wilson_cowan.late_measures(run)["frequency (Hz)"] == pytest.approx(69.665, abs=0.1)


@pytest.mark.slow
def test_a_sigmoid_confines_the_voltages():
    run = wilson_cowan.recorded(2, 0.2, scheme=wilson_cowan.SCHEME, limit=1e5)
    largest = np.abs(jf.EIPair().voltages(run["amplitude"], run["phase"])).max()
    # The noise adds an Ornstein-Uhlenbeck process whose standard deviation is σ/√(2τ) = 155.
    assert 0.3e5 < largest < 1e5 + 6 * 155


@pytest.mark.parametrize(("strength", "diffusive"), [(0, False), (8, False), (300, True)])
@pytest.mark.optimised
def test_isotropic_noise_gives_the_closed_form_power_and_synchrony(strength, diffusive):
    coupling = isotropic.all_to_all(strength, diffusive)
    state = np.asarray(isotropic.final_states(coupling, 512, 0.5))
    power = isotropic.covariance(coupling, 0.5)[0, 0]
    # Heun's method gives a mode of rate μ a variance that is too small by about (μ Δt)² / 4.
    bias = ((strength + 8.4) * 1e-3) ** 2 / 4
    assert_mean((np.abs(state) ** 2).mean(1), power, bias=bias * power)
    square = isotropic.mean_square_synchrony(coupling, 0.5)
    assert_mean(jf.phase_synchrony(np.angle(state)) ** 2, square, bias=bias * square)


@pytest.mark.slow
@pytest.mark.parametrize("kind", rate_network.KINDS)
def test_a_symmetric_rate_network_loses_stability_at_its_largest_eigenvalue(kind):
    j = rate_network.network(40, 0)
    j = (j + j.T) / np.linalg.eigvalsh(j + j.T)[-1] * 1.003
    at_rest = rate_network.DELTA / (1 + rate_network.THRESHOLD) if kind == "saturation" else 0
    assert rate_network.critical_decays(kind, [j])[0] == pytest.approx(1.003 - at_rest, abs=0.015)
    if kind != "sigmoid":
        assert rate_network.least_bounding_totals(kind, [j])[0] == pytest.approx(1.003, abs=0.02)


def test_the_rule_for_the_papers_claims():
    assert verdict((0.7, 0.6, 0.8), (0.5, 1)) == "holds"
    assert verdict((0.55, 0.45, 0.65), (0.5, 1)) == "undecided"
    assert "fails" in verdict((0.3, 0.2, 0.4), (0.5, 1))
