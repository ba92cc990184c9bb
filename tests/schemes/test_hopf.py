"""The Hopf network against answers that are known without jaxfield."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import jaxfield as jf
from tests.helpers import assert_mean, assert_same_mean, state_of

SITES, MEMBERS = 6, 256
# A directed network with a diagonal, so that a transpose or a kept diagonal would show.
_RANDOM = np.random.default_rng(3)
WEIGHTS = _RANDOM.uniform(size=(SITES, SITES)) * (_RANDOM.uniform(size=(SITES, SITES)) < 0.6)
SPREAD = np.linspace(-1, 1, SITES)
# Every run here has these, so that they share one program.
RUN = {"inhibition": jf.cubic, "delta": 1, "members": MEMBERS, "signals": ["correlation", "metastability"]}


def linear_drift(bifurcation, frequency, strength):
    """M in dw = M w dt, written from the model's equation."""
    own = np.broadcast_to(bifurcation - 2j * np.pi * np.asarray(frequency), SITES)
    return np.diag(own) + strength * (WEIGHTS - np.diag(WEIGHTS.sum(1)))


@pytest.mark.parametrize(
    ("bifurcation", "frequency", "strength", "duration"),
    [(-5.0, 40.0, 25.0, 12), (-8 + 4 * SPREAD, 40 + 2 * SPREAD, 10.0, 12), (-0.05, 0.05, 0.3, 1500)],
    ids=["40 Hz", "sites that differ", "0.05 Hz"],
)
def test_covariance_below_the_bifurcation_solves_the_lyapunov_equation(
    bifurcation, frequency, strength, duration
):
    sigma = 1e-3
    field = jf.Field.hopf(
        WEIGHTS, bifurcation=bifurcation, frequency=frequency, sigma=sigma, strength=strength
    )
    run = jf.simulate(field, **RUN, duration=duration)
    drift = linear_drift(bifurcation, frequency, strength)
    # E[w w*] is twice the covariance of each component.
    covariance = solve_continuous_lyapunov(drift, -2 * sigma**2 * np.eye(SITES))
    power = covariance.diagonal().real
    assert_mean(run["final_amplitude"] ** 2 / power, 1)
    # Over a time T, a correlation r is biased by about r (1 − r²) / (2 |a| T), which is under 0.007 here.
    assert_mean(run["correlation"], covariance.real / np.sqrt(np.outer(power, power)), bias=0.007)


@pytest.mark.parametrize(("bifurcation", "sigma"), [(0.0, 0.02), (0.3, 0.1), (-0.3, 0.3)])
def test_a_lone_site_has_the_stationary_density_of_its_potential(bifurcation, sigma):
    field = jf.Field.hopf(WEIGHTS, bifurcation=bifurcation, sigma=sigma, strength=0)
    run = jf.simulate(field, **RUN, duration=400)

    def density(square):
        return np.exp((bifurcation * square - square**2 / 2) / sigma**2)

    mean = quad(lambda square: square * density(square), 0, 3)[0] / quad(density, 0, 3)[0]
    assert_mean(run["final_amplitude"].values.ravel() ** 2, mean)


def test_without_noise_it_follows_the_equation_on_both_sides_of_the_bifurcation():
    bifurcation, frequency, strength = 2 + 6 * SPREAD, 40 + SPREAD, 5.0
    field = jf.Field.hopf(WEIGHTS, bifurcation=bifurcation, frequency=frequency, sigma=0, strength=strength)
    first = (1.2 + SPREAD) * np.exp(2j * SPREAD)
    run = jf.simulate(field, **RUN, duration=1, start={"amplitude": abs(first), "phase": np.angle(first)})
    drift = linear_drift(bifurcation, frequency, strength)
    times = np.linspace(0, 1, 501)[251:]
    solved = solve_ivp(
        lambda _, w: drift @ w - abs(w) ** 2 * w, (0, 1), first, t_eval=times, rtol=1e-9, atol=1e-9
    ).y
    assert_allclose(state_of(run)[0], solved[:, -1], rtol=1e-3)
    assert_allclose(run["correlation"][0], np.corrcoef(solved.real), atol=1e-3)
    assert_allclose(run["metastability"][0], abs((solved / abs(solved)).mean(0)).std(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("bifurcation", [-5.0, 12.0])
def test_with_delays_and_noise_it_agrees_with_neurolib(bifurcation):
    from experiments.benchmarks.hopf import by_jaxfield, invented_model
    from experiments.benchmarks.neurolib_peer import run_members

    model = replace(invented_model(SITES), bifurcation=bifurcation, strength=10.0, sigma=3.0, speed=40.0)
    starts = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(MEMBERS, SITES)))
    run = by_jaxfield(model, starts, 2.0, signals="correlation")
    _, _, amplitude, correlation = run_members(model, starts, np.arange(MEMBERS), 2.0, 5e-5)
    assert_same_mean(run["final_amplitude"] ** 2, amplitude**2)
    # neurolib couples only Re w. That squeezes each orbit, by about K / 2ω, which is 0.02 here.
    pairs = np.triu_indices(SITES, 1)
    assert_same_mean(run["correlation"].values[:, *pairs], correlation[:, *pairs], bias=0.02)
    assert np.abs(correlation[:, *pairs].mean(0)).max() > 0.3, "too weak for the comparison to mean much"


@pytest.mark.filterwarnings("ignore:The stimulus .* moves the gate")
@pytest.mark.parametrize("bifurcation", [-5.0, 5.0])
def test_a_resonant_stimulus_holds_a_site_where_it_balances_the_damping(bifurcation):
    field = jf.Field.hopf(WEIGHTS, bifurcation=bifurcation, frequency=40, sigma=0, strength=0)
    run = jf.simulate(
        field, jf.cubic, delta=1, duration=8, members=1, stimulus=lambda time: 20 * jnp.cos(80 * np.pi * time)
    )
    # Half of a cosine turns with the site, so Z³ − a Z = 10. The other half adds a ripple of 10 / 2ω.
    assert_allclose(run["final_amplitude"], np.roots([1, 0, -bifurcation, -10]).real.max(), atol=0.02)


@pytest.mark.filterwarnings("ignore::jaxfield.InputWarning")
@pytest.mark.parametrize(
    ("first", "again"),
    [
        ({"bifurcation_shift": 4}, {"bifurcation_shift": 4}),
        ({"frequency": 45, "detuning_shift": 1}, {"detuning_shift": 1}),
    ],
)
def test_a_shift_that_is_given_again_to_a_continued_run_applies_once(first, again):
    field = jf.Field.hopf(WEIGHTS, bifurcation=2 * SPREAD, frequency=40 + SPREAD, sigma=1)
    half = jf.simulate(field, **RUN, duration=0.4, **first)
    whole = jf.simulate(field, **RUN, duration=0.8, **first)
    continued = jf.simulate(start=half, duration=0.4, **again)
    assert_allclose(state_of(continued), state_of(whole), atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxfield.AccuracyWarning")
def test_a_large_start_decays_as_the_cubic_term_says():
    field = jf.Field.hopf(WEIGHTS, bifurcation=0, sigma=0, strength=0)
    first = np.geomspace(1, 100, SITES)
    run = jf.simulate(field, **RUN, duration=40, start={"amplitude": first})
    assert_allclose(run["final_amplitude"][0], first / np.sqrt(1 + 2 * 40 * first**2), rtol=2e-3)


@pytest.mark.slow
def test_calibrating_delta_finds_the_limit_cycle_of_that_size():
    field = jf.Field.hopf(WEIGHTS, bifurcation=0.25, sigma=0, strength=0)
    fit = jf.calibrate(
        field, jf.cubic, fit={"delta": 1.0}, duration=50, target_amplitude=0.4, check_members=4
    )
    assert fit.params["delta"] == pytest.approx(0.25 / 0.4**2, rel=0.02)


def test_calibrate_names_an_argument_that_it_lacks():
    with pytest.raises(jf.InputError, match="Unknown argument 'signals'"):
        jf.calibrate(
            "A", jf.saturation, fit={"threshold": 1.0}, delta=140, target_amplitude=2, signals="power"
        )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "is linear"),
        ({"inhibition": jf.cubic, "bound": -1}, "no upper limit"),
        ({"inhibition": jf.cubic, "delta": 1, "scheme": "published"}, "imitates"),
    ],
)
@pytest.mark.filterwarnings("error::jaxfield.InputWarning")
def test_settings_that_are_not_the_hopf_model_are_warned_of(arguments, words):
    with pytest.raises(jf.InputWarning, match=words):
        jf.simulate(jf.Field.hopf(WEIGHTS), duration=100, **arguments)


def test_a_cubic_term_that_overflows_an_explicit_step_is_refused_with_the_remedy():
    with pytest.raises(jf.InputError, match=r"grew so strong.*smaller delta or dt"):
        jf.simulate("A", jf.cubic, delta=90, scheme="published", members=8, duration=0.1)
