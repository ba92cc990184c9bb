"""Every scheme in the registry converges at the orders that it declares."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxfield as jf
from jaxfield.schemes.registry import METHODS

SITES, DURATION = 20, 0.01
FIELD = jf.Field.ring("A", sites=SITES)
PARAMS = {"delta": 130.0, "threshold": 50.0}
START = (55 + np.arange(SITES)) * np.exp(1j * np.sin(np.arange(SITES)))
pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS)),
]


def smooth(amplitude, threshold):
    return jax.nn.sigmoid((amplitude - threshold) / 10)


@jax.jit
def run(scheme, normals, steps):
    def step(index, state):
        return scheme.advance((normals[index, 0], normals[index, 1]), state, PARAMS)

    start = scheme.prepare(scheme.state(np.abs(START), np.angle(START)), PARAMS)
    return jax.lax.fori_loop(0, steps, step, start).w


def final_state(method, field, gate, steps, path):
    """w after so many steps along a Wiener path, which is given as standard normals for its finest steps."""
    normals = path.reshape(steps, -1, 2, SITES).sum(1) * np.sqrt(steps / len(path))
    scheme = method.build(field, gate, dt=DURATION / steps, dtype="float64")
    # With arrays of one length, all the step counts share a program.
    return np.asarray(run(scheme, np.resize(normals, path.shape), steps))


def order_of(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.parametrize("gate", [smooth, jf.homeostatic], ids=["smooth", "homeostatic"])
def test_without_noise_it_converges_to_the_equation(method, gate):
    def drift(_, y):
        w, memory = y[:SITES], y[SITES:].real
        excess = np.abs(w) / 50 - 1
        level = 1 / (1 + np.exp(-5 * excess)) if gate is smooth else memory + 0.5 * excess
        rate = FIELD.pair.damping + 1j * FIELD.pair.angular_frequency + 130 * level
        return np.concatenate([FIELD.matrix @ w - rate * w, excess / 0.05])

    exact = solve_ivp(drift, (0, DURATION), [*START, *np.zeros(SITES)], rtol=1e-12, atol=1e-12).y[:SITES, -1]
    if gate is jf.homeostatic:
        method = method.explicit_form or method
    counts, path, silent = [32, 64, 128, 256], np.zeros((2048, 2, SITES)), FIELD.replace(noise=0)
    errors = [np.abs(final_state(method, silent, gate, steps, path) - exact).max() for steps in counts]
    assert order_of(counts, errors) == pytest.approx(method.order, abs=0.1)


def test_it_converges_along_a_path_of_the_noise(method):
    field = FIELD.replace(noise=1 / method.noise_factor)
    counts, path = [32, 64, 128, 256], np.random.default_rng(0).normal(size=(2048, 2, SITES))
    finest = final_state(method, field, smooth, len(path), path)
    errors = [np.linalg.norm(final_state(method, field, smooth, steps, path) - finest) for steps in counts]
    # At these steps, the error may still be mostly that of the drift.
    assert method.strong_order - 0.25 < order_of(counts, errors) < method.order + 0.25


def test_its_noise_has_the_size_that_it_declares(method):
    """The change that one short step's noise makes is E ΔW, whatever else the step does."""
    dt, normals = 1e-8, np.random.default_rng(1).normal(size=(2048, 2, SITES))
    scheme = method.build(FIELD.replace(noise=1 / method.noise_factor), smooth, dt=dt, dtype="float64")
    change = run(scheme, normals, 1) - run(scheme, np.zeros_like(normals), 1)
    u, v = FIELD.pair.noise_matrix @ normals[0] * np.sqrt(dt)
    np.testing.assert_allclose(change, u + 1j * v, rtol=1e-3)
