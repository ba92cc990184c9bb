"""Fast rhythms are found where they are, or the user is warned."""

import re
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import welch

import jaxfield as jf
from jaxfield.measures.signals import SIGNALS, Sampling
from jaxfield.problem.aliasing import check_sampling, find_rhythms, warn_of_doubtful_peaks
from jaxfield.problem.call import Call
from jaxfield.problem.problem import Problem
from jaxfield.problem.rules import RULES_BY_VERSION

PAIR, DELTA, SIZE = jf.EIPair(), 140, 1e4
SILENT = jf.Field.ring("A", sites=8, strength=0).replace(noise=0)
ALIASING = "can't follow\\. The signals|where it ends"
pytestmark = pytest.mark.filterwarnings("ignore::jaxfield.ResultWarning")


def tone(time, rate, offset=0.0):
    return offset + SIZE * jnp.cos(2 * jnp.pi * rate * time)


DRIVEN = {
    "field": SILENT,
    "inhibition": jf.static,
    "delta": DELTA,
    "stimulus": tone,
    "offset": 0.0,
    "members": 1,
    "duration": 0.4,
    "signals": "power",
}


class Sites(NamedTuple):
    amplitude: jax.Array
    phase: jax.Array


def rotor(state, normals, model, rate):
    return Sites(jnp.ones_like(state.amplitude), (state.phase + 2 * jnp.pi * rate * model.dt) % (2 * jnp.pi))


ROTORS = {"field": SILENT, "scheme": jf.CustomScheme(Sites, rotor, 1e-3), "members": 1, "duration": 0.4}


def with_warnings(question, **arguments):
    """The result, and the warnings of aliasing that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = question(**arguments)
    return result, [str(each.message) for each in caught if re.search(ALIASING, str(each.message))]


def advised_step(message):
    return float(re.search(r"dt=(\S+) or less", message)[1])


def variance_of_e(hertz):
    """That of a free site under `tone`, from the transfer function of its linear equation."""
    s, decay = 2j * np.pi * hertz, PAIR.damping + DELTA
    drift = np.array([[-decay, PAIR.angular_frequency], [-PAIR.angular_frequency, -decay]])
    drive = np.linalg.solve(PAIR.basis, [SIZE / PAIR.tau_e, 0])
    return abs(PAIR.basis[0] @ np.linalg.solve(s * np.eye(2) - drift, drive)) ** 2 / 2


@pytest.mark.parametrize(("hertz", "dt"), [(300, None), (900, 2.5e-4), (1700, 2.5e-4)])
def test_a_drive_peaks_at_its_frequency_with_its_variance(hertz, dt):
    run, told = with_warnings(jf.simulate, **DRIVEN, rate=hertz, dt=dt)
    assert not told
    assert_allclose(run["peak_frequency"], hertz, atol=0.1)
    assert_allclose(run["power"].sum("hertz") * run["hertz"][1], variance_of_e(hertz), rtol=0.01)


def test_a_drive_that_outruns_the_steps_is_warned_of_and_the_advice_works():
    _, (message,) = with_warnings(jf.simulate, **DRIVEN, rate=900)
    assert "about 900 Hz" in message
    run, told = with_warnings(jf.simulate, **DRIVEN, rate=900, dt=advised_step(message))
    assert not told
    assert_allclose(run["peak_frequency"], 900, atol=0.1)


@pytest.mark.parametrize("signal", ["voltages", "phase_locking", "amplitude_correlation"])
def test_the_other_signals_need_twice_the_samples(signal):
    arguments = DRIVEN | {"signals": signal, "rate": 300}
    _, (message,) = with_warnings(jf.simulate, **arguments)
    assert 4 * 300 * advised_step(message) < 1


def test_the_whole_spectrum_is_welchs_from_0_hz_up():
    arguments = DRIVEN | {"signals": ["power", "voltages"], "offset": SIZE / 4, "rate": 903, "dt": 2.5e-4}
    run, _ = with_warnings(jf.simulate, **arguments)
    late = run["E"].values[0, 801:].T.astype(float)
    hertz, expected = welch(late, 4000, nperseg=800, noverlap=0, detrend=False)
    assert_allclose(run["hertz"], hertz[:-1])
    assert_allclose(run["power"][0], expected[:, :-1], rtol=1e-3, atol=1e-9 * expected.max())
    assert_allclose(run["peak_power"], expected.mean(0).max(), rtol=1e-4)
    assert run["peak_frequency"] == hertz[expected.mean(0).argmax()] == 0


def test_a_cell_has_the_numbers_and_the_warnings_that_it_has_alone():
    rates, names = [70, 900, 300, 1900, 40], ["peak_frequency", "peak_power"]
    grid, (message,) = with_warnings(jf.sweep, **DRIVEN, rate=rates, batch_size=1)
    assert "in 2 of 5 cells" in message
    assert 2 * 1900 * advised_step(message) < 1
    for rate in rates:
        alone, told = with_warnings(jf.sweep, **DRIVEN, rate=rate)
        assert len(told) == (rate > 500)
        xr.testing.assert_equal(alone[names], grid[names].sel(rate=rate))


@pytest.mark.parametrize(("hertz", "dt"), [(300, None), (900, 2.5e-4)])
def test_a_schemes_own_rhythm_is_found(hertz, dt):
    run, told = with_warnings(jf.simulate, **ROTORS, signals="power", rate=hertz, dt=dt)
    assert not told
    assert_allclose(run["peak_frequency"], hertz, atol=0.1)
    assert_allclose(run["power"].sum("hertz") * run["hertz"][1], (PAIR.basis[0] ** 2).sum() / 2, rtol=1e-3)


def test_a_scheme_that_turns_too_far_in_a_step_is_warned_of():
    rates = [70, -900, 1000, 300]
    _, (message,) = with_warnings(jf.sweep, **ROTORS, signals="power", rate=rates, batch_size=1)
    assert "about 1000 Hz in 2 of 4 cells" in message


def test_a_peak_at_the_edge_of_the_band_is_warned_of():
    def flicker(state, normals, model):
        return state._replace(phase=-state.phase)

    scheme = jf.CustomScheme(Sites, flicker, 1e-3)
    run, (message,) = with_warnings(
        jf.simulate, **ROTORS | {"scheme": scheme}, signals="power", start={"phase": np.pi / 2}
    )
    assert "peaks near 495 Hz" in message
    assert run["peak_frequency"] == run["hertz"][-1]


def test_a_rhythm_that_comes_from_the_coupling_is_found():
    forwards = np.roll(np.eye(4), 1, axis=1)
    field = jf.Field.from_matrix(1000 * (forwards - forwards.T)).replace(noise=0)
    wave = {"amplitude": 1.0, "phase": -np.pi / 2 * np.arange(4)}
    run, told = with_warnings(
        jf.simulate, field=field, start=wave, members=1, duration=0.2, dt=2e-5, signals="power"
    )
    assert not told
    assert_allclose(run["peak_frequency"], PAIR.frequency + 2000 / (2 * np.pi), atol=0.5)


def test_detuning_is_refused_with_a_step_that_suits_every_cell():
    arguments = {"field": SILENT, "signals": "power", "members": 1, "duration": 0.4, "batch_size": 1}
    with pytest.raises(jf.InputError, match="too long to sample") as refusal:
        jf.sweep(**arguments, detuning=[300, -1000, 0])
    grid = jf.sweep(**arguments, detuning=[300, -1000, 0], dt=advised_step(str(refusal.value)))
    assert_allclose(grid["peak_frequency"][:, 0], abs(PAIR.frequency + grid["detuning"]), atol=0.5)


def cos(hertz, time):
    return np.cos(2 * np.pi * hertz * time)


def fastest(drive, sites=1):
    return find_rhythms(drive, sites, (0.5, 1.0), 1e-3, PAIR.frequency).fastest


@pytest.mark.parametrize(
    ("drive", "hertz"),
    [
        *[(lambda t, hertz=hertz: cos(hertz, t), hertz) for hertz in (460, 500, 1000, 2000, 7000)],
        (lambda t: cos(70, t) + cos(900, t), 900),
        (lambda t: 1e4 + cos(900, t), 900),
        (lambda t: cos(900, t) * np.exp(-(((t - 0.8) / 0.005) ** 2)), 900),
        (lambda t: cos(400 * t, t), 790),
        (lambda t: np.sign(cos(130, t)), 650),
        (lambda t: np.stack([cos(70, t)] * 49 + [cos(900, t)], axis=-1), 900),
    ],
)
def test_fast_lines_are_found(drive, hertz):
    assert_allclose(fastest(drive, drive(np.zeros(1)).size), hertz, rtol=0.02)


@pytest.mark.parametrize("hertz", [8000, 15_000, 16_000, 20_000])
def test_a_tone_beyond_the_examining_points_still_counts_as_too_fast(hertz):
    assert fastest(lambda t: np.sin(2 * np.pi * hertz * t)) > 450


@pytest.mark.parametrize(
    "drive",
    [
        lambda t: 0.3 + 0 * t,
        lambda t: t,
        lambda t: 1.0 * (t > 0.7),
        *[lambda t, width=width: 1.0 * ((t > 0.7) & (t < 0.7 + width)) for width in (1e-4, 3e-3, 0.05)],
        lambda t: np.sign(cos(40, t)),
        lambda t: cos(400, t) * (t > 0.7),
        lambda t: cos(900, t) * (t < 0.3),
    ],
)
def test_edges_pulses_and_what_came_before_make_no_fast_line(drive):
    assert fastest(drive) < 450


@pytest.mark.parametrize("hertz", [3.0, 3.3, 40.5, 200.8])
def test_a_peak_is_placed_between_the_bins(hertz):
    sampling, time = Sampling.of(2000, 1e-3, 70.0), np.arange(1000) / 1000
    _, power = welch(cos(hertz, time), 1000, nperseg=1000, detrend=False)
    assert_allclose(SIGNALS["power"].summaries[0].of(power[None, None, :250], sampling), hertz, atol=0.02)


def test_a_folder_of_format_2_keeps_its_sampling_and_its_peaks_and_says_so():
    problem = Problem.from_call(
        Call.of(jf.sweep, ROTORS | {"signals": "power", "dt": 1e-4}).with_parameters({"rate": 9})
    )
    older = problem.under(RULES_BY_VERSION[2])
    now, then = (each.time_grid(SILENT, each.gates[0]).sampling for each in (problem, older))
    assert (now.stride, now.hertz[-1], then.stride, then.hertz[-1]) == (1, 4995, 10, 245)
    with pytest.warns(jf.AccuracyWarning, match="above about 245 Hz"):
        check_sampling(older)
    _, peak_power = SIGNALS["power"].summaries
    assert [peak_power.of(np.eye(1, each.frequencies), each) for each in (now, then)] == [1, 2]
    with pytest.warns(jf.AccuracyWarning, match="counts twice"):
        warn_of_doubtful_peaks(older, {"peak_frequency": np.zeros(1)})
