"""Stimuli and gates that know the time, against closed forms."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.engine import program
from jaxfield.problem import preflight
from jaxfield.problem.stimulus import check_stimulus
from jaxfield.schemes.forcing import Integrator
from jaxfield.schemes.registry import DEFAULT_SCHEME, METHODS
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


def box(time, onset, width, area):
    return jnp.where((time >= onset) & (time < onset + width), area / width, 0)


def box_response(time, onset, width, area, pole):
    """w of a site with the complex decay rate `pole`, after a box."""
    spread = np.expm1(pole * width) / (pole * width)
    return -area / (OMEGA * PAIR.tau_e) * np.exp(-pole * (time - onset)) * spread


SCHEMES = [
    pytest.param(name, marks=() if name == DEFAULT_SCHEME else pytest.mark.slow)
    for name, method in METHODS.items()
    if "stimulus" in method.takes
]
STATIC = {"inhibition": jf.static, "delta": 140, "duration": 0.1, **AT_REST}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_pulse_decays_from_the_moment_at_which_it_comes(scheme):
    pole = LAMBDA + 140 + 1j * OMEGA
    assert abs(box_response(0.1, 0.09, 1e-4, 10, pole)) == pytest.approx(1.741, abs=1e-3)
    for onset, width in [(0.09, 1e-4), (0.09047, 1.015e-4), (0.09099, 1e-7), (0.090037, 2.013e-3)]:
        with no_warning("too fast"):
            run = jf.simulate(FREE, **STATIC, stimulus=box, onset=onset, width=width, area=10, scheme=scheme)
        # Euler's decay over 10 ms is off by 0.55 %.
        tolerance = 1e-2 if scheme == "polar" else 1e-4
        assert_allclose(state_of(run), box_response(0.1, onset, width, 10, pole), rtol=tolerance)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_drives_that_the_steps_alias_meet_coupling_detuning_and_inhibition(scheme):
    generator = np.random.default_rng(0)
    matrix, hertz = 30 * generator.normal(size=(8, 8)), generator.uniform(-15, 15, 8)
    field = jf.Field.from_matrix(matrix).replace(noise=0, detuning=hertz)
    poles = np.diag(LAMBDA + 200 + 1j * (OMEGA + 2 * np.pi * hertz)) - field.matrix
    for frequency in (300, 930.335, 1000, 1069.665, 3930, 20_070):
        rate = 2 * np.pi * frequency
        with no_warning("too fast"):
            run = jf.simulate(
                field, **STATIC | {"delta": 200}, stimulus=drive, size=1e4, rate=rate, scheme=scheme
            )
        sidebands = [
            np.linalg.solve(poles + 1j * each * np.eye(8), np.ones(8)) * np.exp(0.1j * each)
            for each in (rate, -rate)
        ]
        expected = -1e4 / (2 * OMEGA * PAIR.tau_e) * sum(sidebands)
        # The sidebands can cancel at the last instant, so the scale is that of one of them.
        assert_allclose(
            state_of(run)[0], expected, atol=1e-2 * 1e4 / (2 * OMEGA * PAIR.tau_e * (rate + OMEGA))
        )


def cosine_window(x):
    return 1.0 * (jnp.cos(1e-5 * x) > np.cos(1e-5))


def in_a_loop(x):
    return jax.lax.map(lambda centre: jnp.maximum(0, 10 - jnp.abs(x - centre)), jnp.array([0, 1e9])).sum()


# Each is a function of the time from its centre in microseconds, and has this area.
PULSES = {
    "triangle": (lambda x: jnp.maximum(0, 1 - jnp.abs(x)), 1),
    "clips": (lambda x: jnp.clip(x, 0, 1) - jnp.clip(x - 1, 0, 1), 1),
    "interp": (lambda x: jnp.interp(x, jnp.array([-1.0, 0, 1]), jnp.array([0, 1.0, 0])), 1),
    "gaussian": (lambda x: jnp.exp(-(x**2)), np.sqrt(np.pi)),
    "sigmoids": (lambda x: jax.nn.sigmoid(x) - jax.nn.sigmoid(x - 1), 1),
    "rational": (lambda x: 1 / (1 + x**4), np.pi / np.sqrt(2)),
    "remainder": (lambda x: 1.0 * (x % 2e5 < 1), 1),
    "cosine window": (cosine_window, 2),
    "branch": (lambda x: jax.lax.cond(x > -1e4, lambda x: jnp.exp(-jnp.abs(x)), jnp.zeros_like, x), 2),
    "loop": (in_a_loop, 100),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_of_a_microsecond_is_found_on_top_of_a_constant(name):
    (shape, area), centre, starts = PULSES[name], 0.05037, 1e-3 * np.arange(45, 55)
    integrator = Integrator(lambda time, values: 1 + 1e6 * shape((time - centre) * 1e6), {})
    impulses = integrator.integrate({}, PAIR, starts, 1e-3).impulses
    total = -OMEGA * PAIR.tau_e * impulses.sum((1, 2)) @ np.exp(1j * OMEGA * starts)
    constant = (np.exp(0.055j * OMEGA) - np.exp(0.045j * OMEGA)) / (1j * OMEGA)
    assert_allclose(total - constant, area * np.exp(1j * OMEGA * centre), rtol=1e-3)


def test_a_sample_that_lands_on_a_narrow_pulse_does_not_overstate_it():
    integrator = Integrator(lambda time, values: box(time, 0.0, 1e-8, 1.0), {})
    impulses = integrator.integrate({}, PAIR, np.zeros(1), 1e-3).impulses
    assert_allclose(-OMEGA * PAIR.tau_e * impulses.sum(), 1, rtol=1e-3)


def test_a_single_point_that_is_not_finite_does_no_harm():
    integrator = Integrator(lambda time, values: jnp.sin(time) / time, {})
    impulses = integrator.integrate({}, PAIR, np.zeros(1), 1e-3).impulses
    assert_allclose(-OMEGA * PAIR.tau_e * impulses.sum(), np.expm1(1e-3j * OMEGA) / (1j * OMEGA), rtol=1e-5)


@pytest.mark.slow
def test_a_triangle_of_80_microseconds_ends_at_its_closed_form():
    def triangle(time):
        return jnp.maximum(0, 1 - jnp.abs(time - 0.0505) / 4e-5) / 4e-5

    run = jf.simulate(FREE, stimulus=triangle, duration=0.1, **AT_REST)
    assert_allclose(state_of(run), box_response(0.1, 0.0505, 1e-9, 1, LAMBDA + 1j * OMEGA), rtol=1e-3)


def test_each_site_has_its_own_pulse_and_each_cell_is_integrated_once(monkeypatch):
    integrate, steps, onsets = Integrator.integrate, [], 0.08013 + 1.37e-3 * np.arange(8)

    def counted(self, values, pair, starts, dt):
        steps.append(len(starts))
        return integrate(self, values, pair, starts, dt)

    def travelling(time, area):
        return box(time, onsets, 2.1e-4, area)

    monkeypatch.setattr(Integrator, "integrate", counted)
    run = jf.simulate(FREE, **STATIC | {"members": 2}, stimulus=travelling, area=10, batch_size=1)
    assert sum(steps) == 100
    expected = box_response(0.1, onsets, 2.1e-4, 10, LAMBDA + 140 + 1j * OMEGA)
    assert_allclose(state_of(run), [expected] * 2, rtol=1e-4)
    monkeypatch.setattr("jaxfield.problem.stimulus._MOST_BYTES_KEPT", 0)
    again = jf.simulate(FREE, **STATIC | {"members": 2}, stimulus=travelling, area=10, batch_size=1)
    assert sum(steps) > 300
    assert_array_equal(state_of(again), state_of(run))


def advised_step(*arguments, **keywords):
    """Check a sweep without computing it. Return the dt that its warning advises, or None if it has none."""
    with warnings.catch_warnings(record=True) as caught, pytest.raises(Checked):
        warnings.simplefilter("always")
        jf.sweep(*arguments, **keywords, duration=0.1)
    found = [re.search(r"too fast.*Give dt=(.*)\.$", str(each.message)) for each in caught]
    return next((float(match[1]) for match in found if match), None)


class Checked(Exception):
    pass


@pytest.fixture
def only_checks(monkeypatch):
    def check_and_stop(*arguments):
        check_stimulus(*arguments)
        raise Checked

    monkeypatch.setattr(preflight, "check_stimulus", check_and_stop)


@pytest.mark.usefixtures("only_checks")
@pytest.mark.parametrize(
    ("name", "values", "others"),
    [
        ("area", [1e-3, 10, 1e-4], {}),
        ("onset", [0.2, 0.0999, 0.3], {}),
        ("delta", [1, 140, 2], {}),
        ("inhibition", [jf.static, jf.binary, jf.no_inhibition], {}),
        ("tau_e", [0.003, 0.0031, 0.0032], {"area": 1e-3}),
        ("dt", [1e-5, 1e-3, 2e-5], {}),
    ],
)
def test_a_sweep_is_warned_of_when_a_cell_is_and_the_advice_works(name, values, others):
    model = {"inhibition": jf.binary, "delta": 140, "threshold": 5, "stimulus": box}
    model |= {"onset": 0.05, "width": 1e-5, "area": 10} | others
    alone = [advised_step(FREE, **model | {name: value}) for value in values]
    assert [dt is not None for dt in alone] == [False, not others, False]
    if name != "dt":
        assert advised_step(FREE, **model | {name: values}) == alone[1]
        assert advised_step(FREE, **model | {name: values, "dt": alone[1]}) is None


@pytest.mark.usefixtures("only_checks")
def test_a_drive_too_fast_to_integrate_is_found_in_any_cell():
    model = {"stimulus": drive, "size": 1, "rate": [OMEGA, 2e6, 1e4]}
    dt = advised_step(FREE, **model)
    assert dt < 1e-3
    assert advised_step(FREE, **model, dt=dt) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stimulus", "values", "must_pass"),
    [
        (box, {"onset": 0.0101, "width": 1e-4, "area": 10}, False),
        (drive, {"size": 1600, "rate": OMEGA}, False),
        (drive, {"size": 100, "rate": OMEGA}, True),
    ],
)
def test_a_gate_that_the_stimulus_switches_is_followed_at_the_advised_step(stimulus, values, must_pass):
    def slope(time, w):
        rate = LAMBDA + 1j * OMEGA + 140 * (abs(w) > 5)
        if stimulus is drive:
            return -rate * w - values["size"] * np.cos(OMEGA * time) / (OMEGA * PAIR.tau_e)
        return -rate * w - 1e5 * (0.0101 <= time < 0.0102) / (OMEGA * PAIR.tau_e)

    w, exact = 0j, [0j]
    for index in range(100_000):
        time = (index + 0.5) * 1e-6
        w += 1e-6 * slope(time, w + 0.5e-6 * slope(time, w))
        exact.append(w)
    model = {"delta": 140, "threshold": 5, "stimulus": stimulus, "duration": 0.1, "trajectories": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = jf.simulate(FREE, jf.binary, **model, **values, **AT_REST)
    advice = re.search(
        r"moves the gate.*?Give dt=([\d.e-]+\d)", " ".join(str(each.message) for each in caught)
    )
    assert (advice is None) == must_pass
    if advice:
        with no_warning("too fast"):
            run = jf.simulate(FREE, jf.binary, **model, **values, **AT_REST, dt=float(advice[1]))
    found = (run["amplitude"] * np.exp(1j * run["phase"]))[0, :, 0]
    assert_allclose(found, exact[::1000], atol=1e-2 * np.abs(exact).max())


@pytest.mark.usefixtures("only_checks")
def test_delays_are_warned_of_under_a_pulse_but_not_under_a_resonant_drive():
    ring = jf.Field.ring("A", sites=16, strength=17, spacing=0.5, speed=3)
    assert advised_step(ring, stimulus=box, onset=0.05, width=1e-4, area=1) < 1e-3
    assert advised_step(ring, stimulus=drive, size=1, rate=OMEGA) is None


@pytest.mark.slow
def test_a_calibration_sees_a_narrow_pulse_and_its_gradient():
    profile = np.linspace(0.5, 1.5, 8)
    pulse = {"stimulus": lambda time, area: profile * box(time, 0.07013, 1e-6, area)}
    model = {"duration": 0.1, "delta": 140, "members": 1, "check_members": 2, "iterations": 1}
    fit = jf.calibrate(
        FREE, jf.static, **model, **pulse, fit={"area": 1e4}, loss=lambda late, _: late["amplitude"].mean()
    )
    late = box_response(np.linspace(0.08, 0.1, 6), 0.07013, 1e-6, 1e4, LAMBDA + 140 + 1j * OMEGA)
    assert_allclose(fit.history["loss"][0], np.abs(late).mean(), rtol=1e-4)
    # The loss is proportional to the area, which is fitted by its logarithm. The gradient is in float32,
    # which places each edge of the pulse to within a spacing.
    assert_allclose(
        fit.history["gradient_norm"][0], np.abs(late).mean(), rtol=2 * np.spacing(np.float32(0.07)) / 1e-6
    )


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
