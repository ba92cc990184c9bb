"""Delays, against Lambert's W and a fine-step solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import lambertw

import jaxfield as jf
from jaxfield.engine.batching import Batcher
from jaxfield.model import delays
from jaxfield.model.field import connections_of
from jaxfield.problem.call import Call
from jaxfield.problem.problem import Problem
from tests.compatibility import second_format
from tests.helpers import assert_same_mean, state_of

PAIR = jf.EIPair()
POLE = PAIR.damping + 1j * PAIR.angular_frequency
pytestmark = pytest.mark.filterwarnings("ignore:.*(entropy of|order of a network)")


def network(sites, speed, strength=100, seed=0):
    random = np.random.default_rng(seed)
    weights = random.exponential(size=(sites, sites)) * (random.random((sites, sites)) < 0.6)
    lengths = random.uniform(0, 120, (sites, sites))
    return jf.Field.from_matrix(
        weights, normalize="spectral", strength=strength, lengths=lengths, speed=speed
    ), lengths


def solved(matrix, delay, first, duration, decay, detuning=0.0, dt=5e-6):
    """Heun's method on the envelope, with the history interpolated. `decay` gives δ·g from the amplitudes."""
    sites, steps, past = len(matrix), round(duration / dt), int(delay.max() / dt) + 2
    turning = 2j * np.pi * np.broadcast_to(detuning, sites)
    path = np.zeros((past + steps + 1, sites), complex)
    path[: past + 1] = first * np.exp(-turning * dt * np.arange(-past, 1)[:, None])
    weights, back, share = matrix * np.exp(1j * POLE.imag * delay), (delay / dt).astype(int), delay / dt % 1
    source = np.arange(sites)

    def slope(now):
        late = (1 - share) * path[now - back, source] + share * path[now - back - 1, source]
        return (weights * late).sum(1) - (POLE.real + turning + decay(np.abs(path[now]))) * path[now]

    for now in range(past, past + steps):
        early = slope(now)
        path[now + 1] = path[now] + dt * early
        path[now + 1] = path[now] + dt * (early + slope(now + 1)) / 2
    return path[-1] * np.exp(-1j * POLE.imag * duration)


def planted(sites):
    random = np.random.default_rng(1)
    start = {"amplitude": random.uniform(1, 2, sites), "phase": random.uniform(0, 2 * np.pi, sites)}
    return start, start["amplitude"] * np.exp(1j * start["phase"])


@pytest.mark.parametrize("delay", [1e-6, 4e-4, 3.6e-3, 0.0144, 0.1])
@pytest.mark.parametrize("sites", [5, 40])
def test_the_growth_rate_with_one_delay_is_lamberts(delay, sites):
    matrix = np.random.default_rng(sites).normal(0, 100 / np.sqrt(sites), (sites, sites))
    field = jf.Field.from_matrix(matrix, lengths=np.full((sites, sites), 5000 * delay), speed=5)
    argument = np.linalg.eigvals(matrix) * delay * np.exp(POLE * delay)
    roots = [lambertw(argument, branch) / delay - POLE for branch in range(-3, 4)]
    assert_allclose(field.growth_rate, np.real(roots).max(), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "strength"), [(0.7, 150), (3, 5), (8, 100), (300, 100)])
def test_arnoldi_finds_the_root_that_the_whole_matrix_has(speed, strength, monkeypatch):
    field, _ = network(30, speed, strength)
    fast = field.growth_rate
    monkeypatch.setattr(delays, "_LARGEST_DENSE_PROBLEM", 10**6)
    assert_allclose(
        delays.fastest_roots(connections_of(field), np.array(POLE.real)).real.max(), fast, atol=1e-6
    )


def test_a_feed_forward_network_decays_as_its_sites_do():
    chain = jf.Field.from_matrix(np.triu(np.full((40, 40), 10.0), 1), lengths=np.full((40, 40), 20), speed=2)
    assert_allclose(chain.growth_rate, -PAIR.damping)


def ring_lengths(sites, spacing):
    x = np.abs(np.subtract.outer(*[np.arange(sites)] * 2))
    return np.minimum(x, sites - x) * spacing


def test_a_ring_has_the_growth_rate_of_its_matrix_and_bound_follows_it():
    ring = jf.Field.ring("A", sites=24, spacing=0.5, speed=1.0)
    same = jf.Field.from_matrix(ring.matrix, lengths=ring_lengths(24, 0.5), speed=1.0)
    assert_allclose(ring.growth_rate, same.growth_rate, atol=1e-6)
    assert abs(ring.growth_rate - jf.Field.ring("A", sites=24).growth_rate) > 10
    inhibited = jf.Field.from_matrix(
        ring.matrix - ring.delta_for(-1) * np.eye(24), lengths=ring_lengths(24, 0.5), speed=1
    )
    assert_allclose(inhibited.growth_rate, -1, atol=1e-6)
    assert jf.Field.from_json(ring.to_json()) == ring
    assert jf.Field.from_json(same.to_json()) == same


@pytest.mark.parametrize(
    "speed", [4, pytest.param(40, marks=pytest.mark.slow), pytest.param(1e5, marks=pytest.mark.slow)]
)
def test_unequal_delays_match_a_fine_solver(speed):
    (field, lengths), (start, first), detuning = network(6, speed), planted(6), np.linspace(-4, 7, 6)
    field = field.replace(noise=0, detuning=detuning)
    run = jf.simulate(field, jf.static, bound=0, start=start, members=1, duration=0.2)
    expected = solved(
        field.matrix, lengths / 1000 / speed, first, 0.2, lambda _: field.delta_for(0), detuning, dt=1e-5
    )
    assert run.attrs["steps"] == 200
    assert_allclose(state_of(run)[0], expected, atol=0.01 * np.abs(expected).max())


def smooth(amplitude, threshold):
    return amplitude**2 / (amplitude**2 + threshold**2)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["cartesian", "cartesian-explicit"])
def test_a_ring_with_a_plastic_gate_matches_it_too(scheme):
    ring, (start, first) = jf.Field.ring("A", sites=30, spacing=0.5, speed=3.0).replace(noise=0), planted(30)
    run = jf.simulate(
        ring, smooth, delta=140, threshold=2, start=start, members=1, duration=0.1, scheme=scheme
    )
    expected = solved(
        ring.matrix, ring_lengths(30, 0.5) / 3000, first, 0.1, lambda z: 140 * smooth(z, 2), dt=2e-5
    )
    assert_allclose(state_of(run)[0], expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1, 10, 1e4])
def test_a_field_at_its_bound_grows_at_that_rate(speed):
    ring = jf.Field.ring("A", spacing=0.5, speed=speed).replace(noise=0)
    waves = {"amplitude": 1.0, "phase": 2 * np.pi * np.outer(range(51), range(100)) / 100}
    run = jf.simulate(ring, jf.static, bound=-0.5, start=waves, duration=2)
    assert_allclose(run["late_slope"].max(), -0.5, atol=0.02)


@pytest.mark.slow
def test_with_noise_the_step_agrees_with_a_far_shorter_one_and_with_no_delay():
    model = {"inhibition": jf.binary, "delta": 140, "threshold": 2, "members": 128, "duration": 0.2}
    for field, other in (
        (ring := jf.Field.ring("A", spacing=0.5, speed=5), {"field": ring, "dt": 2e-4}),
        (ring.replace(speed=1e6), {"field": "A"}),
    ):
        coarse, fine = jf.simulate(field, **model), jf.simulate(**other, **model, seed=1)
        assert_same_mean(
            *(np.log(each["median_amplitude"][:, 50:]).mean("time") for each in (coarse, fine)), bias=0.01
        )
        assert_same_mean(coarse["late_entropy"], fine["late_entropy"], bias=0.01)


@pytest.mark.slow
def test_the_history_is_saved_and_goes_on_under_another_delta(tmp_path):
    field, _ = network(12, 5)
    model = {"inhibition": jf.saturation, "delta": 120, "threshold": 5, "members": 4}
    jf.save(jf.simulate(field, **model, duration=0.1), tmp_path / "run.nc")
    first, whole = jf.load(tmp_path / "run.nc"), jf.simulate(field, **model, duration=0.2)
    assert_array_equal(state_of(jf.simulate(start=first, duration=0.1)), state_of(whole))
    assert_allclose(
        state_of(jf.simulate(start=first, duration=0.1, delta=120.001)), state_of(whole), atol=0.01
    )
    with pytest.warns(UserWarning, match="no history"):
        jf.simulate(start=first, duration=0.1, speed=1)


@pytest.mark.slow
def test_speed_is_an_axis_that_is_saved_and_replayed(tmp_path, computed):
    field, lengths = network(12, 5)
    model = {"inhibition": jf.saturation, "delta": 120, "threshold": 5, "members": 4, "duration": 0.1}
    grid = jf.sweep(field, **model, speed=[5, 50], out=tmp_path)
    alone = jf.simulate(field.replace(speed=50), **model)
    assert_allclose(grid["late_synchrony"].sel(speed=50), alone["late_synchrony"], atol=1e-3)
    assert jf.replay(tmp_path, member=2, speed=5).attrs["matched"]
    computed.clear()
    assert jf.sweep(field, **model, speed=[5, 50], out=tmp_path).equals(jf.load(tmp_path))
    assert not computed
    with pytest.raises(jf.InputError, match="lengths of field"):
        jf.sweep(field.replace(lengths=lengths.T), **model, speed=[5, 50], out=tmp_path)


@pytest.mark.slow
def test_rare_resamples_the_history_and_the_signals():
    model = {
        "field": network(8, 10, 30)[0],
        "inhibition": jf.saturation,
        "delta": 60,
        "threshold": 3,
        "duration": 0.1,
    }
    model |= {"stimulus": lambda time: 0 * time, "signals": "phase_locking"}
    model["events"] = {"locked": "late_synchrony > 0.7 and mean_phase_locking > 0.6"}
    plain, tail = (
        jf.sweep(**model, members=8192),
        jf.rare(**model, variable="p_locked", score="late_synchrony"),
    )
    assert 0 < plain["p_locked"] < 0.03
    assert tail["p_locked_low"] < plain["p_locked_high"]
    assert plain["p_locked_low"] < tail["p_locked_high"]


def test_histories_count_in_a_batchs_memory():
    def lanes(field):
        job = Problem.from_call(Call.of(jf.sweep, {"field": field, "members": 10**5, "duration": 0.01}))
        return Batcher(job, "gpu", 1).shape(np.array([0]), job.design.members).members

    assert lanes(jf.Field.ring("A", spacing=1, speed=0.1)) * 100 * 500 <= 2**26 < lanes("A") * 100 * 500


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jf.Field.ring("A", speed=1), "Give spacing"),
        (lambda: jf.Field.from_matrix(np.eye(3), speed=1), "Give lengths"),
        (lambda: jf.Field.from_matrix(np.eye(3), lengths=np.eye(4)), "lengths is for 4 sites"),
        (lambda: jf.Field.from_matrix(np.eye(3), lengths=-np.eye(3)), "at least 0"),
        (lambda: jf.Field.ring("A", spacing=500, speed=1), "in millimetres"),
        (lambda: jf.Field.ring("A", spacing=1, speed=0), "above 0"),
        (lambda: jf.simulate("A", spacing=1, speed=1, scheme="published"), "no place for delays"),
        (lambda: jf.polar(jf.Field.ring("A", spacing=1, speed=1)), "no place for delays"),
        (lambda: jf.simulate("A", spacing=1, speed=100, strength=24), "unstable"),
        (lambda: jf.simulate("A", spacing=1, speed=1, dt=1e-6), "history of"),
    ],
)
def test_what_cannot_be_delayed_is_refused(call, words):
    with pytest.raises(jf.InputError, match=words):
        call()


@pytest.mark.slow
def test_the_stored_run_of_format_2_goes_on_with_its_history():
    stored = jf.load(second_format.STORED_RUN)
    assert jf.Field.from_json(stored.attrs["field"]) == second_format.RUN["field"]
    whole = jf.simulate(**second_format.RUN | {"duration": 0.2})
    assert_allclose(state_of(jf.simulate(start=stored, duration=0.1)), state_of(whole), atol=1e-3)
