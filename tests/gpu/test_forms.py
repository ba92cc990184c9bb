"""Where a GPU gets another form of a computation, that form is run here on the CPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfield as jf
from jaxfield.fusion import count_matches
from tests.helpers import RUN, state_of
from tests.relations.features import gpu_layout


@pytest.mark.parametrize("templates", [7, 255, 256])
def test_matches_are_counted_in_one_sum_without_overflow(templates, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    shares = np.array([0, 0.5, 1])[:, None, None]
    matches, is_close = np.random.default_rng(0).random((2, 3, templates, templates)) < shares
    longer, shorter = count_matches(jax.numpy.asarray(matches), jax.numpy.asarray(is_close))
    assert_array_equal(longer, (matches & is_close).sum((1, 2)))
    assert_array_equal(shorter, matches.sum((1, 2)))


@pytest.mark.parametrize("is_ring", [False, True], ids=["network", "ring"])
def test_the_delayed_input_is_the_same(is_ring):
    weights, lengths = np.random.default_rng(0).uniform(size=(2, 6, 6))
    field = jf.Field.from_matrix(20 * weights, lengths=60 * lengths, speed=5)
    if is_ring:
        field = jf.Field.ring("A", sites=12, spacing=2, speed=2)
    arguments = RUN | {"field": field, "members": 11, "duration": 0.1}
    on_cpu = state_of(jf.simulate(**arguments))
    with gpu_layout():
        assert_allclose(state_of(jf.simulate(**arguments)), on_cpu, atol=1e-4 * abs(on_cpu).max())
