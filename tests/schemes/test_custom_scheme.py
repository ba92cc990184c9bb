from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from tests.helpers import assert_mean


class Sites(NamedTuple):
    x: jax.Array

    @property
    def amplitude(self):
        return jnp.abs(self.x)

    @property
    def phase(self):
        return jnp.where(self.x < 0, jnp.pi, 0).astype(self.x.dtype)


def begin(amplitude, phase):
    return Sites(amplitude * jnp.cos(phase))


def leaky(state, normals, model, rate):
    drift = model.couple(state.x) - (rate + model.inhibition(state.amplitude)) * state.x
    return Sites(state.x + drift * model.dt + model.pair.sigma_e * jnp.sqrt(model.dt) * normals[0])


SCHEME = jf.CustomScheme(begin, leaky, dt=1e-3)
POWER = {"power": lambda state: (state.x**2).mean()}
ASKED = {
    "field": "A",
    "inhibition": jf.static,
    "delta": 100,
    "scheme": SCHEME,
    "duration": 0.2,
    "measures": POWER,
}


@pytest.mark.slow
def test_its_stationary_power_is_that_of_its_own_recursion_on_every_axis(tmp_path):
    grid = jf.sweep(**ASKED, rate=[60, 200], strength=[0, 8], out=tmp_path)
    for rate in (60, 200):
        for strength in (0, 8):
            gains = 1 + 1e-3 * (np.linalg.eigvalsh(jf.Field.ring("A", strength=strength).matrix) - rate - 100)
            assert_mean(
                grid["late_power"].sel(rate=rate, strength=strength), np.mean(144e-3 / (1 - gains**2))
            )
    assert grid.attrs["scheme"] == "leaky"
    assert jf.replay(tmp_path, scheme=SCHEME, member=3, rate=60, strength=8).attrs["matched"]

    def edited(state, normals, model, rate):
        return Sites(0.99 * leaky(state, normals, model, rate).x)

    edited.__name__ = "leaky"
    with pytest.raises(jf.InputError, match="scheme 'leaky' behaves differently"):
        jf.sweep(
            **ASKED | {"scheme": jf.CustomScheme(begin, edited, 1e-3)}, rate=60, strength=[8], out=tmp_path
        )


@pytest.mark.slow
def test_a_run_of_it_goes_on():
    first, whole = (jf.simulate(**ASKED | {"duration": time}, rate=60, members=4) for time in (0.1, 0.2))
    later = jf.simulate(start=first, scheme=SCHEME, measures=POWER, duration=0.1)
    assert_array_equal(later["final_amplitude"], whole["final_amplitude"])
    assert_allclose(later["power"][:, -1], (later["final_amplitude"] ** 2).mean("site"), rtol=1e-5)
    with pytest.raises(jf.InputError, match="Give it again as scheme"):
        jf.simulate(start=first)


@pytest.mark.parametrize(
    ("init", "step", "words"),
    [
        (lambda amplitude, phase: amplitude, leaky, "must have the attribute amplitude"),
        (begin, lambda state, normals, model, rate: state.x, "must return a state like init's"),
        (begin, lambda state, normals, model, rate: state if rate else None, "can't be traced"),
        (begin, lambda state, normals, model, rate, other: state, "needs other"),
    ],
)
def test_a_faulty_scheme_is_refused_before_any_computing(init, step, words, computed):
    with pytest.raises(jf.InputError, match=words):
        jf.sweep(**ASKED | {"scheme": jf.CustomScheme(init, step, 1e-3)}, rate=60)
    assert not computed
