"""Detuning, shared noise and what experimenters measure, against the linear model's closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import welch
from scipy.special import hyp2f1

import jaxfield as jf
from tests.helpers import assert_mean, state_of

PAIR = jf.EIPair()
ALL = ["power", "phase_locking", "amplitude_correlation", "voltages"]
SITES, DELTA, WIDTH = 8, 60, 1.0
HERTZ = np.array([0, 0, 0, 0, 2, -3, 8, -10.0])
FIELD = jf.Field.ring(kernel=lambda x: 15.0 * (x == 1), sites=SITES).replace(
    detuning=HERTZ, noise_width=WIDTH
)
pytestmark = pytest.mark.filterwarnings("ignore:.*entropy of")


def linear_model():
    """The drift and the noise's covariance, of all the u and then all the v."""
    x = np.subtract.outer(*[np.arange(SITES)] * 2)[..., None] + SITES * np.arange(-1, 2)
    turning = np.diag(PAIR.angular_frequency + 2 * np.pi * HERTZ)
    drift = np.kron(np.eye(2), FIELD.matrix - (PAIR.damping + DELTA) * np.eye(SITES)) + np.kron(
        [[0, 1], [-1, 0]], turning
    )
    return drift, np.kron(PAIR.noise_matrix @ PAIR.noise_matrix.T, np.exp(-(x**2) / (4 * WIDTH**2)).sum(-1))


DRIFT, NOISE = linear_model()
COVARIANCE = solve_continuous_lyapunov(DRIFT, -NOISE)


@pytest.fixture(scope="module")
def run():
    return jf.simulate(FIELD, jf.static, delta=DELTA, duration=4, members=128, signals=ALL, trajectories=2)


def test_the_spectrum_of_a_detuned_field():
    assert_allclose(FIELD.growth_rate, np.linalg.eigvals(DRIFT).real.max() + DELTA)
    assert_allclose(jf.Field.ring("A").replace(detuning=5).spectrum, jf.Field.ring("A").spectrum)
    assert FIELD.replace(detuning_scale=2) == FIELD.replace(detuning=2 * HERTZ)
    assert jf.Field.from_json(FIELD.to_json()) == FIELD


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["cartesian", "polar"])
@pytest.mark.optimised
def test_the_stationary_covariance(scheme):
    w = state_of(jf.simulate(FIELD, jf.static, delta=DELTA, duration=0.2, members=8192, scheme=scheme))
    y = np.hstack([w.real, w.imag])
    assert_mean(y[:, :, None] * y[:, None, :], COVARIANCE, bias=0.01 * COVARIANCE.max())


@pytest.mark.slow
def test_noise_on_a_torus_correlates_as_a_gaussian():
    sheet = jf.Field.torus("B", shape=(24, 30), strength=0).replace(noise_width=2)
    u = state_of(jf.simulate(sheet, jf.static, delta=150, duration=0.1, members=64)).real.reshape(-1, 24, 30)
    turn = [[-158.333, PAIR.angular_frequency], [-PAIR.angular_frequency, -158.333]]
    variance = solve_continuous_lyapunov(turn, -PAIR.noise_matrix @ PAIR.noise_matrix.T)[0, 0]
    for shift in ((0, 0), (1, 0), (0, 3), (2, 4)):
        products = (u * np.roll(u, shift, (1, 2))).mean((1, 2))
        assert_mean(products, variance * np.exp(-np.dot(shift, shift) / 16), bias=0.01 * variance)


@pytest.mark.filterwarnings("ignore:Records")
def test_the_voltages_are_the_trajectorys_and_have_their_variance(run):
    for name, expected in zip("EI", PAIR.voltages(run["amplitude"], run["phase"]), strict=True):
        assert_allclose(run[name][:, ::40], expected, atol=1e-5 * float(expected.max()))
    assert_allclose(run["sample_time"][::40], run["time"])
    mixing = np.kron(PAIR.basis[0], np.eye(SITES))
    stretches = run["E"].values[:, 201:].reshape(-1, 200, SITES)
    assert_mean((stretches**2).mean(1), np.diag(mixing @ COVARIANCE @ mixing.T))


def test_the_power_is_welchs_and_the_linear_models(run):
    hertz, expected = welch(run["E"].values[:, 2001:], 1000, nperseg=1000, noverlap=0, detrend=False, axis=1)
    assert_allclose(run["hertz"], hertz[:250])
    assert_allclose(
        run["power"][:2], expected.swapaxes(1, 2)[..., :250], rtol=1e-2, atol=1e-4 * expected.mean()
    )
    mixing, band = np.kron(PAIR.basis[0], np.eye(SITES)), run["power"].sel(hertz=slice(40, 99.5))
    transfers = mixing @ np.linalg.inv(2j * np.pi * band["hertz"].values[:, None, None] * np.eye(16) - DRIFT)
    exact = 2 * np.einsum("fij,jk,fik->if", transfers, NOISE, transfers.conj()).real
    assert_mean((band.values / exact).reshape(128, SITES, 6, 10).mean(-1), 1, bias=0.02)


def coherence():
    (uu, uv), (vu, vv) = COVARIANCE.reshape(2, SITES, 2, SITES).swapaxes(1, 2)
    products = uu + vv + 1j * (vu - uv)
    return np.abs(products) / np.sqrt(np.outer(*[products.diagonal().real] * 2))


def test_phase_locking_and_amplitude_correlation_are_those_of_gaussian_waves(run):
    rho, neighbours = coherence(), (np.arange(SITES), np.roll(np.arange(SITES), 1))
    locking = np.pi / 4 * rho[neighbours] * hyp2f1(0.5, 0.5, 2, rho[neighbours] ** 2)
    correlation = np.pi / (4 - np.pi) * (hyp2f1(-0.5, -0.5, 1, rho[neighbours] ** 2) - 1)
    # The closed forms are for circular waves and an endless time. Each of those is worth about 0.005 here.
    assert_mean(run["phase_locking"].values[:, *neighbours], locking, bias=0.01)
    assert_mean(run["amplitude_correlation"].values[:, *neighbours], correlation, bias=0.01)
    u, v = np.einsum("ij,j...->i...", np.linalg.inv(PAIR.basis), [run[name][1, 2001:] for name in "EI"])
    unit = np.exp(1j * np.arctan2(v, u))
    assert_allclose(run["phase_locking"][1], np.abs(unit.T @ unit.conj()) / 2000, atol=1e-5)
    assert_allclose(run["amplitude_correlation"][1], np.corrcoef(np.hypot(u, v).T), atol=1e-5)


def test_each_has_a_figure_and_is_saved(run, tmp_path):
    jf.save(run, tmp_path / "run.nc")
    jf.save(run, tmp_path / "run.csv")
    loaded = jf.load(tmp_path / "run.nc")
    assert len((tmp_path / "run.csv").read_text("utf-8").splitlines()) == 129
    assert_allclose(jf.plots.voltages(loaded, 3, 1).lines[0].get_ydata(), run["E"][1, :, 3])
    assert_allclose(
        jf.plots.power(loaded, 6).lines[0].get_ydata(), run["power"][:, 6].mean("member"), rtol=1e-4
    )
    assert_allclose(jf.plots.connectivity(loaded).images[0].get_array(), run["phase_locking"].mean("member"))


@pytest.mark.slow
def test_a_sweep_keeps_their_summaries_for_events_and_replays(tmp_path):
    model = {"field": "E", "duration": 1, "members": 16, "signals": ALL[:3]}
    grid = jf.sweep(
        **model, detuning=[-10, 10], noise_width=[0, 3], events={"fast": "peak_frequency > 70"}, out=tmp_path
    )
    assert_allclose(
        grid["peak_frequency"].mean(["member", "noise_width"]), PAIR.frequency + np.array([-10, 10]), atol=1
    )
    assert grid["p_fast"].values.tolist() == [[0, 0], [1, 1]]
    replayed = jf.replay(tmp_path, member=5, detuning=10, noise_width=3)
    assert_allclose(replayed["mean_phase_locking"], grid["mean_phase_locking"][1, 1, 5], rtol=1e-5)
    assert "mean_phase_locking_low" in jf.compare(grid.sel(noise_width=3), grid.sel(noise_width=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [{}, {"inhibition": jf.binary, "delta": 140, "threshold": 2, "scheme": "polar"}]
)
def test_signals_in_the_other_layouts_are_those_of_the_trajectory(model):
    run = jf.simulate("E", **model, duration=0.1, members=32, signals=ALL[1:3], trajectories=1)
    assert_allclose(run["amplitude_correlation"][0], np.corrcoef(run["amplitude"][0, 51:].T), atol=1e-4)


@pytest.mark.slow
def test_the_peak_is_found_between_the_spectrums_frequencies():
    run = jf.simulate("A", jf.saturation, delta=140, threshold=50, members=4, signals="power")
    assert run["hertz"][1] == 4
    assert_allclose(run["peak_frequency"], PAIR.frequency, atol=0.1)


@pytest.mark.slow
def test_what_has_no_value_is_nan():
    still = jf.Field.ring("A", strength=0).replace(noise=0, s_ee=1.55)
    assert jf.simulate(still, members=1, duration=0.1, signals=ALL[2])["mean_amplitude_correlation"].isnull()
    assert (
        jf.simulate("D", members=1, signals=ALL[:3])[["peak_frequency", "power"]]
        .isnull()
        .all()
        .to_array()
        .all()
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.simulate("A", signals="spectra"), "Unknown signal"),
        (
            lambda: jf.simulate("A", signals="power", duration=0.002, records=2, dt=1e-3),
            "duration of at least",
        ),
        (
            lambda: jf.simulate("A", jf.binary, delta=9, threshold=1, signals="power", dt=5e-3),
            "too long to sample",
        ),
        (lambda: jf.sweep("A", signals="voltages"), "only simulate"),
        (lambda: jf.sweep("A", detuning=np.linspace(-1, 1, 100)), "field.replace"),
        (lambda: jf.simulate("A", noise_width=2, scheme="published"), "no place for noise_width"),
        (lambda: jf.Field.random(10).replace(noise_width=2), "for a ring or a torus"),
        (lambda: jf.sweep(jf.Field.random(10), spacing=[1, 2]), "for a ring or a torus"),
        (lambda: jf.Field.torus("B", shape=(4, 6)).replace(detuning=np.ones((6, 4))), "has the shape"),
        (lambda: FIELD.replace(detuning=[1, 2]), "detuning is for 2 sites"),
        (lambda: jf.Field.ring("A").replace(detuning_scale=2), "there is none"),
        (lambda: jf.simulate(jf.Field.torus("B", shape=512), signals="phase_locking"), "would take"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(jf.InputError, match=words):
        call()
