import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfield as jf
from jaxfield.schemes import noise


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [  # The known-answer vectors of Random123 for Threefry-2x32 with 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers(key, counter, answer):
    assert tuple(map(int, noise.threefry(np.uint32(key), *np.uint32(counter)))) == answer


def test_keys_are_those_of_jax():
    expected = jax.random.key_data(jax.random.fold_in(jax.random.key(7), 12345))
    assert_array_equal(noise.fold_in(noise.seed_key(7), 12345), expected)


@pytest.fixture(scope="module")
def draws():
    """With the axes (member, step, E or I, site)."""

    def one(member, step):
        return jnp.stack(
            noise.normals(noise.fold_in(noise.fold_in(noise.seed_key(0), member), step), 100, "float32")
        )

    return np.asarray(
        jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(jnp.arange(200), jnp.arange(250)), float
    )


def test_shape_and_tails(draws):
    assert stats.kstest(draws[:40].ravel(), "norm").pvalue > 1e-4
    for level in (-4.5, -4, -3, 2, 3, 4, 4.5):
        beyond = int((draws * np.sign(level) > abs(level)).sum())
        assert stats.binomtest(beyond, draws.size, stats.norm.sf(abs(level))).pvalue > 1e-4


@pytest.mark.parametrize("axis", range(4))
def test_neighbours_are_uncorrelated(draws, axis):
    x = np.moveaxis(draws, axis, 0)
    for values in (x, (x**2 - 1) / np.sqrt(2)):
        products = values[1:] * values[:-1]
        assert abs(products.mean()) < 4 / np.sqrt(products.size)


def test_both_precisions_draw_the_same_numbers(float64):
    single, double = (noise.normals(noise.seed_key(3), 1000, dtype) for dtype in ("float32", "float64"))
    assert_allclose(single, double, atol=2e-5)


def test_a_key_of_another_generator_is_refused():
    with pytest.raises(jf.InputError, match="Threefry"):
        jf.cartesian("A").init(jax.random.key(0, impl="rbg"))
