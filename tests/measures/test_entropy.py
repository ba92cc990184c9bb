import math

import antropy
import EntropyHub
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxfield as jf

# Few lengths, since each is compiled. They straddle the 32-bit words that hold the matches.
LENGTHS = st.sampled_from([12, 33, 100])
SEEDS = st.integers(0, 2**32 - 1)


def by_definition(x, m, r, extra_template=False, distance=np.abs):
    def pairs(size, count):
        templates = [x[i : i + size] for i in range(count)]
        return sum(distance(a - b).max() <= r for i, a in enumerate(templates) for b in templates[:i])

    return pairs(m + 1, len(x) - m), pairs(m, len(x) - m + extra_template)


def test_public_values():
    assert jf.sample_entropy([1, 2, 1, 2.4, 1, 4], 1, 0.5, False) == pytest.approx(math.log(2))
    assert jf.sample_entropy(np.cos(np.linspace(0, 30, 100)), 2, 0.2, False) == pytest.approx(0.2767230587)
    assert jf.sample_entropy(np.sin(np.linspace(1, 100, 496)), 2, 0.2) == pytest.approx(0.2359326, abs=5e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(SEEDS, LENGTHS, st.integers(1, 2), st.sampled_from([0, 1, 2]), st.integers(1, 12))
def test_entropyhub_agrees_even_with_ties_and_constants(seed, length, m, r, levels):
    x = np.random.default_rng(seed).integers(0, levels, length).astype(float)
    assert_allclose(jf.sample_entropy(x, m, r, False), EntropyHub.SampEn(x, m=m, r=r)[0][m], atol=1e-12)


@given(SEEDS, LENGTHS, st.integers(1, 2), st.floats(0.3, 1.5))
def test_antropy_agrees_without_ties(seed, length, m, r):
    x = np.random.default_rng(seed).normal(size=length)
    assert_allclose(
        jf.sample_entropy(x, m, r), antropy.sample_entropy(x, m, float(r * x.std(ddof=1))), atol=1e-12
    )


@pytest.mark.parametrize("length", range(4))
def test_short_series(length):
    assert_allclose(jf.sample_entropy(np.ones(length)), 0 if length == 3 else np.nan)


def test_no_matches_and_values_that_are_not_finite():
    rows = [[1, 5, 1, 9], [1, 3, 5, 7], [1, 1, np.nan, 1], [1, 1, 1, np.inf], [1, 1, 1, 1]]
    assert_allclose(jf.sample_entropy(rows, 1, 0.5, False), [np.inf, np.nan, np.nan, np.nan, 0])


def test_the_matlab_convention():
    x = np.random.default_rng(0).normal(size=63)
    a, b = by_definition(x, 2, x.std(ddof=1), extra_template=True)
    expected = -math.log(a / b * (63 - 2 + 1) / (63 - 2 - 1))
    assert jf.sample_entropy(x, 2, convention="martinez-cagigal") == pytest.approx(expected)


def test_circular_distance_ignores_where_the_circle_is_cut():
    x = np.random.default_rng(0).vonmises(0, 2, 50)
    a, b = by_definition(
        x, 1, np.exp(1j * x).std(ddof=1), distance=lambda d: np.abs(np.angle(np.exp(1j * d)))
    )
    turned = (x + np.arange(6)[:, None]) % math.tau
    assert_allclose(jf.sample_entropy(turned, circular=True), -math.log(a / b))
    assert np.ptp(jf.sample_entropy(turned)) > 0.05


def test_any_batch_shape_under_jit_and_vmap():
    x = np.random.default_rng(0).normal(size=(2, 700, 100)).astype(np.float32)
    whole = jf.sample_entropy(x, r=0.7)
    assert whole[1, 699] == jf.sample_entropy(x[1, 699], r=0.7)
    assert_allclose(
        jax.jit(jax.vmap(lambda row, r: jf.sample_entropy(row, r=r), (0, None)))(x, 0.7), whole, atol=2e-3
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"m": 0}, "m must"),
        ({"r": -1}, "r must"),
        ({"convention": "richman"}, "richman-moorman"),
        ({"x": "abc"}, "x must"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(jf.InputError, match=words):
        jf.sample_entropy(**{"x": np.ones(9)} | arguments)
