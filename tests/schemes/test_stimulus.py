"""Stimuli and gates that know the time, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.engine import program
from tests.helpers import no_warning, state_of

PAIR = jf.EIPair()
OMEGA, LAMBDA = PAIR.angular_frequency, PAIR.damping
FREE = jf.Field.ring("A", strength=0, sites=8).replace(noise=0)
AT_REST = {"start": {"amplitude": 0.0}, "members": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*(entropy of|fell below)")


def drive(time, size, rate):
    return size * jnp.cos(rate * time)


def response(time, size, rate, decay=LAMBDA, start=0.0):
    """w of a site that is at rest at `start`."""
    pole = decay + 1j * OMEGA

    def steady(time):
        return sum(np.exp(1j * each * time) / (pole + 1j * each) for each in (rate, -rate))

    return -size / (2 * OMEGA * PAIR.tau_e) * (steady(time) - steady(start) * np.exp(-pole * (time - start)))


@pytest.mark.parametrize(
    "scheme",
    ["cartesian", *(pytest.param(each, marks=pytest.mark.slow) for each in ("cartesian-explicit", "polar"))],
)
def test_the_resonance_has_its_closed_form(scheme):
    rates = [0, 300, OMEGA - LAMBDA, OMEGA, 2000]
    grid = jf.sweep(FREE, stimulus=drive, size=1000, rate=rates, duration=1, scheme=scheme, **AT_REST)
    expected = [abs(response(1, 1000, rate)) for rate in rates]
    assert_allclose(expected[3], 1000 / (2 * OMEGA * PAIR.tau_e * LAMBDA), rtol=0.011)
    assert_allclose(grid["final_median_amplitude"][:, 0], expected, rtol=1e-2 if scheme == "polar" else 1e-3)


@pytest.mark.slow
def test_each_wave_of_a_coupled_ring_answers_at_its_own_rate():
    ring, wave = jf.Field.ring("A").replace(noise=0), np.cos(2 * np.pi * 3 * np.arange(100) / 100)
    run = jf.simulate(
        ring, jf.static, delta=140, stimulus=lambda time: wave * drive(time, 50, 420), **AT_REST
    )
    expected = wave * response(0.5, 50, 420, 140 - ring.spectrum[3])
    assert_allclose(state_of(run)[0], expected, atol=5e-3 * np.abs(expected).max())


def test_float32_keeps_time_a_day_into_a_run():
    arguments = {"stimulus": drive, "size": 1000, "rate": OMEGA, "duration": 1}
    first = jf.simulate(FREE, **arguments | {"size": 0}, **AT_REST)
    later = jf.simulate(start=first.assign_attrs(start_time=86_399.0), **arguments)
    assert_allclose(state_of(later), response(86_401.0, 1000, OMEGA, start=86_400.0), rtol=1e-3)


@pytest.mark.parametrize(("onset", "width"), [(0.0103, 1e-4), (0.010037, 2.013e-3)])
def test_a_pulse_between_the_steps(onset, width):
    def pulse(time, onset, width):
        return jnp.where((time >= onset) & (time < onset + width), 1e4, 0)

    run = jf.simulate(FREE, stimulus=pulse, onset=onset, width=width, duration=0.1, **AT_REST)
    pole = LAMBDA + 1j * OMEGA
    expected = -1e4 / (OMEGA * PAIR.tau_e) * np.exp(-pole * (0.1 - onset)) * np.expm1(pole * width) / pole
    assert_allclose(state_of(run), expected, rtol=1e-2)


def test_a_stimulus_too_fast_for_the_step_is_pointed_out():
    def blip(time):
        return jnp.exp(-(((time - 0.0502) / 3e-5) ** 2))

    with pytest.warns(UserWarning, match="too fast"):
        jf.simulate(FREE, stimulus=blip, duration=0.1, **AT_REST)
    with no_warning("too fast"):
        jf.simulate(FREE, stimulus=blip, duration=0.1, dt=1e-4, **AT_REST)


def switch(amplitude, time, onset):
    return jnp.full_like(amplitude, time > onset)


def test_a_swing_that_passes_for_growth_is_said_to_be_the_stimulus():
    rates = OMEGA + 2 * np.pi * np.array([-4, 4])
    # The free rhythm beats against the drive, and is rising over the last fifth.
    with pytest.warns(UserWarning, match="a swing of the stimulus"):
        jf.sweep(FREE.replace(noise=1), stimulus=drive, size=1000, rate=rates, duration=0.35, members=8)


def test_a_gate_is_given_the_time_and_goes_on_with_it():
    model = {"inhibition": switch, "delta": 100, "onset": 0.075, "duration": 0.05}
    first = jf.simulate(FREE, **model, start={"amplitude": 100.0}, members=1)
    later = jf.simulate(start=first, **model)
    assert_allclose(later["final_amplitude"], 100 * np.exp(-LAMBDA * 0.1 - 100 * 0.025), rtol=1e-4)
    assert_allclose(later["inhibition_spent"][0, [10, 90]], [0, 100])


@pytest.mark.slow
def test_a_time_with_a_value_of_its_own_is_an_ordinary_parameter():
    def gate(amplitude, time=0.25):
        return jnp.full_like(amplitude, time)

    with pytest.warns(UserWarning, match="keeps its default"):
        run = jf.simulate(FREE, gate, delta=100, duration=0.1, members=1)
    assert_allclose(run["inhibition_spent"], 25, rtol=1e-3)
    scheme, key = jf.cartesian(FREE, gate), np.zeros(2, np.uint32)
    calm = (np.zeros(8, "f"),) * 2
    assert_allclose(
        scheme.inhibition(tuple(map(jnp.asarray, calm)), scheme.init(key), {"delta": 100, "time": 0.5}), 50
    )


DRIVEN = {
    "field": "A",
    "inhibition": jf.saturation,
    "delta": 140,
    "threshold": 5,
    "rate": OMEGA,
    "duration": 0.1,
}


@pytest.mark.slow
def test_it_is_saved_replayed_and_goes_on(tmp_path, computed):
    grid = jf.sweep(**DRIVEN, stimulus=drive, size=[0, 500], members=8, out=tmp_path)
    computed.clear()
    jf.sweep(
        **DRIVEN,
        stimulus=lambda time, size, rate: drive(time, size, rate),
        size=[0, 500],
        members=8,
        out=tmp_path,
    )
    assert not computed
    with pytest.raises(jf.InputError, match="stimulus behaves differently"):
        jf.sweep(
            **DRIVEN, stimulus=lambda time, size, rate: drive(time + 1e-3, size, rate), size=[0], out=tmp_path
        )
    with pytest.raises(jf.InputError, match="your stimulus 'drive'"):
        jf.replay(grid, member=3, size=500)
    assert jf.replay(tmp_path, member=3, size=500, stimulus=drive).attrs["matched"]

    first = jf.simulate(**DRIVEN, stimulus=drive, size=500, members=8)
    whole = jf.simulate(**DRIVEN | {"duration": 0.2}, stimulus=drive, size=500, members=8)
    assert_allclose(
        state_of(jf.simulate(start=first, stimulus=drive, duration=0.1)), state_of(whole), atol=1e-4
    )
    with pytest.warns(UserWarning, match="this run has none"):
        jf.simulate(start=first, duration=0.1)
    assert_array_equal(first["size"], 500)


@pytest.mark.slow
def test_its_size_is_fitted_and_searched():
    model = {"field": FREE, "inhibition": "none", "stimulus": drive, "rate": OMEGA, "duration": 1.0}
    needed = 20 * 2 * OMEGA * PAIR.tau_e * LAMBDA
    fit = jf.calibrate(
        **model, fit={"size": 100.0}, target_amplitude=20, members=1, check_members=2, iterations=40
    )
    assert_allclose(fit.params["size"], needed, rtol=0.02)
    found = jf.boundary(
        **model,
        search={"size": (100, 900)},
        events={"high": "final_median_amplitude > 20"},
        variable="p_high",
    )
    exact = 20 / abs(response(1, 1, OMEGA))
    assert found["boundary_low"] <= exact <= found["boundary_high"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"stimulus": drive, "size": 1}, "needs rate"),
        ({"stimulus": lambda time: jnp.ones(3)}, "each of the 8 sites"),
        ({"stimulus": lambda time: 1 if time > 0 else 0}, "jnp.where"),
        ({"stimulus": lambda time, amplitude: amplitude}, "Rename it"),
        ({"stimulus": lambda time: time, "scheme": "published"}, "no place for stimulus"),
        ({"stimulus": 3.0}, "function of time"),
        ({"stimulus": lambda time: jnp.log(time - 0.05)}, "not finite at t = 0 s"),
        (
            {"stimulus": lambda time, onset: time, "inhibition": switch, "delta": 1, "onset": 1},
            "Both the gate and",
        ),
    ],
)
def test_bad_stimuli_are_refused(arguments, words):
    with pytest.raises(jf.InputError, match=words):
        jf.simulate(FREE, **arguments, duration=0.1, members=1)


@pytest.mark.slow
def test_everything_at_once_is_the_same_in_a_gpus_turns_and_on_a_cluster(monkeypatch):
    from distributed import Client

    sheet = jf.Field.torus("B", shape=(6, 8), spacing=0.5, speed=3).replace(
        noise_width=1, detuning=np.linspace(-3, 3, 48)
    )
    profile = np.arange(48.0).reshape(6, 8)
    model = {
        "field": sheet,
        "inhibition": switch,
        "onset": 0.03,
        "bound": [-5, -2],
        "size": [1, 5],
        "rate": 400,
    }
    model |= {"stimulus": lambda time, size, rate: profile * drive(time, size, rate), "signals": "power"}
    model |= {"members": 2, "duration": 0.2, "dt": 2.5e-4}
    plain = jf.sweep(**model)
    assert_allclose(plain["delta"], [sheet.delta_for(-5), sheet.delta_for(-2)])
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        assert jf.sweep(**model, client=client).equals(plain)
    monkeypatch.setattr(program, "steps_per_loop", lambda platform, between_checks: 3)
    for name in ("final_median_amplitude", "peak_power"):
        assert_allclose(jf.sweep(**model)[name], plain[name], rtol=1e-3)
