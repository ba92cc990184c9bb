import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.measures import turns
from jaxfield.measures.built_in import median
from jaxfield.measures.outcomes import log_slope, still_growing

EPSILON = np.finfo(np.float32).eps


@pytest.mark.parametrize("shape", [(100,), (31,), (6, 9), (8, 10)])
def test_spatial_order_against_a_plain_fft(shape):
    phase = np.random.default_rng(0).uniform(0, math.tau, (20, *shape))
    axes = tuple(range(1, phase.ndim))
    power = np.abs(np.fft.fftn(np.exp(1j * phase), axes=axes)) ** 2
    numbers = np.arange(math.prod(shape)).reshape(shape)
    opposite = np.roll(np.flip(numbers), 1, tuple(range(len(shape)))).ravel()
    power = power.reshape(20, -1)
    paired = power + np.where(opposite == numbers.ravel(), 0, power[:, opposite])
    assert_allclose(jf.spatial_order(phase.reshape(20, -1), shape).share, paired.max(1) / power.sum(1))


def test_a_wave_has_full_order_and_its_own_wavenumber():
    assert_allclose(jf.spatial_order(-3 * math.tau * np.arange(100) / 100), (1, 3))
    rows, columns = np.indices((16, 20))
    assert_allclose(
        jf.spatial_order(math.tau * (-3 * rows / 16 + 4 * columns / 20).ravel(), (16, 20)), (1, 5)
    )


def test_synchrony():
    phase = np.random.default_rng(0).vonmises(1, 2, (5, 40))
    assert_allclose(jf.phase_synchrony(phase), np.abs(np.exp(1j * phase).mean(-1)))


def test_polynomial_trigonometry_is_good_to_float32_rounding():
    x = np.linspace(-0.5, 0.5, 1_000_001, dtype=np.float32)
    exact = np.exp(1j * math.tau * x.astype(float))
    assert_allclose(turns.cos_sin(jnp.asarray(x)), [exact.real, exact.imag], rtol=0, atol=2 * EPSILON)
    u, v = exact.real.astype(np.float32), exact.imag.astype(np.float32)
    angle = np.arctan2(v.astype(float), u.astype(float)) / math.tau
    assert_allclose(turns.angle(jnp.asarray(u), jnp.asarray(v)), angle, rtol=0, atol=EPSILON / 2)


def test_a_phase_never_rounds_up_to_a_whole_turn():
    assert 0 <= turns.radians(jnp.array([-1e-9]))[0] < math.tau


@pytest.mark.parametrize("sites", [3, 4, 100])
def test_median_with_ties_and_extremes(sites):
    x = np.random.default_rng(0).choice(np.float32([0, 1e-30, 1, 1.5, 7, 1e18]), (300, sites))
    assert_array_equal(median(jnp.asarray(x)), np.median(x, -1))


def test_growth_is_told_from_wandering():
    time = np.linspace(0.8, 1, 21)
    noise = np.exp(np.random.default_rng(0).normal(0, 0.05, (2, 64, 21)))
    slope = log_slope(time, noise * np.exp(np.array([0, 2])[:, None, None] * time))
    assert_array_equal(still_growing(slope, np.ones((2, 64), bool), 1.0), [False, True])
