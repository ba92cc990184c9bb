"""The pure layer: its contract, and its agreement with theory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import jaxfield as jf
from jaxfield.schemes import operators
from tests.gpu.inspection import traced_program

KEY = jax.random.key(0)
GATES = [jf.no_inhibition, jf.static, jf.binary, jf.saturation, jf.homeostatic]
SCHEMES = [jf.cartesian, jf.polar, jf.published]
SILENT = jf.EIPair(sigma_e=0, sigma_i=0)
PARAMS = {"delta": 130.0, "threshold": 50.0}


def smooth(amplitude, threshold):
    return jax.nn.sigmoid((amplitude - threshold) / 10)


def as_complex(state):
    return np.asarray(state.amplitude * np.exp(1j * np.asarray(state.phase)))


@pytest.mark.parametrize("gate", GATES, ids=["none", "static", "binary", "saturation", "homeostatic"])
@pytest.mark.parametrize("make", SCHEMES)
def test_contract(make, gate):
    scheme = make(jf.Field.ring("A", sites=20), gate)

    def total(delta, scheme, key):
        start = scheme.init(key, 50.0)
        end = scheme.step(key, start, PARAMS | {"delta": delta})
        assert jax.tree.map(jax.typeof, end) == jax.tree.map(jax.typeof, start)
        return end.amplitude.sum(), (start.amplitude, end.phase)

    program = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, None, 0)))
    slope, (start, phase) = program(130.0, scheme, jax.random.split(KEY, 3))
    assert start.shape == (3, 20)
    assert start.dtype == jnp.float32
    assert ((start >= 50) & (start <= 51) & (phase >= 0) & (phase < 2 * np.pi)).all()
    assert (slope == 0).all() if gate is jf.no_inhibition else (slope < 0).all()


@pytest.mark.parametrize(
    "field",
    [
        *(jf.Field.ring("A", sites=sites) for sites in (30, 31, 500, 501)),
        *(jf.Field.torus("B", shape=shape) for shape in ((4, 7), (5, 6), (22, 25))),
        jf.Field.random(30),
    ],
    ids=lambda field: field.name,
)
def test_every_operator_is_its_matrix(field):
    x = np.random.default_rng(0).normal(size=field.sites).astype(np.float32)
    assert_allclose(
        operators.coupling_operator(field, "float32")(jnp.asarray(x)), field.matrix @ x, atol=2e-4
    )
    exact = expm((field.matrix - field.pair.damping * np.eye(field.sites)) * 0.003) @ x
    assert_allclose(operators.propagator(field, 0.003, "float32")(jnp.asarray(x)), exact, atol=5e-6)


@pytest.mark.parametrize(
    "field",
    [
        jf.Field.ring("A", pair=SILENT),
        jf.Field.torus("B", shape=(5, 6), pair=SILENT),
        jf.Field.torus("B", shape=(22, 25), pair=SILENT),
        jf.Field.random(30, pair=SILENT),
    ],
    ids=lambda field: field.name,
)
def test_without_noise_a_linear_field_follows_its_exponential(field, float64):
    scheme = jf.cartesian(field, jf.static, dt=0.01, dtype="float64")
    start = scheme.init(KEY, 3.0)
    end = jax.jit(scheme.step)(KEY, start, {"delta": 40.0})
    rates = field.matrix - (field.pair.damping + 40 + 1j * field.pair.angular_frequency) * np.eye(field.sites)
    assert_allclose(as_complex(end), expm(rates * 0.01) @ as_complex(start), atol=1e-10)


@pytest.mark.parametrize("make", [jf.polar, jf.published])
def test_a_site_on_exactly_zero_stays_finite(make):
    scheme = make("A")
    assert np.isfinite(as_complex(scheme.step(KEY, scheme.state(0.0, 1.0), {}))).all()


@pytest.mark.parametrize(("steps", "every"), [(6, 2), (37, 1), (210, 70)])
def test_rollout_is_a_plain_loop(steps, every):
    def step(key, x, scale):
        return scale * x + jax.random.uniform(key)

    x, seen = 1.0, []
    for index in range(steps):
        x = step(jax.random.fold_in(KEY, index), x, 0.5)
        seen.append(-x)
    end, observed = jf.rollout(step, KEY, jnp.float32(1), 0.5, steps, every=every, observe=jnp.negative)
    assert end == x
    assert_array_equal(observed, seen[every - 1 :: every])


@pytest.mark.slow
def test_a_gradients_memory_grows_as_the_root_of_the_steps():
    scheme = jf.cartesian("A", smooth)

    def memory(steps):
        def total(params):
            return jf.rollout(scheme.step, KEY, scheme.init(KEY), params, steps)[0].amplitude.sum()

        return jax.jit(jax.grad(total)).lower(PARAMS).compile().memory_analysis().temp_size_in_bytes

    assert memory(1_000_000) <= 10 * memory(10_000)


@pytest.mark.parametrize("field", [jf.Field.ring("A"), jf.Field.random(), jf.Field.torus("B")], ids=repr)
@pytest.mark.parametrize(
    ("scheme", "gate"), [("cartesian", jf.static), ("cartesian", jf.homeostatic), ("published", smooth)]
)
def test_the_program_lowers_for_cuda_at_full_precision_with_no_callback(field, scheme, gate):
    traced, _, _ = traced_program(field, (2, 3), inhibition=gate, threshold=1, scheme=scheme)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products or len(field.shape) == 2
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert "callback" not in text
    assert "f64" not in text
