"""The default step against one an eighth as long, on the same Wiener paths."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfield as jf
from jaxfield.schemes.cartesian import Cartesian
from tests.helpers import assert_mean

FINER = 8
pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def late_means(coupler, gate, delta, threshold, duration, members):
    """With the axes (member, default or fine step, amplitude or entropy)."""
    dt, params = Cartesian.default_step, {"delta": float(delta), "threshold": float(threshold)}
    coarse, fine = (
        Cartesian.build(jf.Field.ring(coupler), gate, dt=each, dtype="float32") for each in (dt, dt / FINER)
    )

    def step(key, states, params):
        noise = jax.random.normal(key, (FINER, 2, coarse.sites))
        followed, _ = jax.lax.scan(
            lambda y, n: (fine.advance((n[0], n[1]), y, params), None), states[1], noise
        )
        summed = noise.sum(0) / math.sqrt(FINER)
        return coarse.advance((summed[0], summed[1]), states[0], params), followed

    def observe(states):
        return jnp.array([[state.amplitude.mean(), jf.sample_entropy(state.phase)] for state in states])

    def member(key):
        starts, steps = (
            tuple(each.prepare(each.init(key), params) for each in (coarse, fine)),
            round(duration / dt),
        )
        return jf.rollout(step, key, starts, params, steps, every=steps // 100, observe=observe)[1][
            -21:
        ].mean(0)

    keys = jax.random.split(jax.random.key(0), members)
    return np.asarray(jax.lax.map(member, keys, batch_size=64))


@pytest.mark.parametrize("gate", [jf.binary, jf.saturation])
def test_amplitude_and_entropy_where_inhibition_only_just_holds_the_field(gate):
    usual, fine = late_means("A", gate, jf.Field.ring("A").delta_for(-1e-3), 300, 0.5, 128).swapaxes(0, 1)
    assert_mean((usual - fine)[:, 0] / fine[:, 0].mean(), 0, bias=0.01)
    assert_mean((usual - fine)[:, 1], 0, bias=0.01)
