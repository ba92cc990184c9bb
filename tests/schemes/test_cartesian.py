"""The implicit gate, and the layouts and the cache that make the engine fast."""

import errno
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxfield as jf
from jaxfield.engine import compiling as cache
from jaxfield.engine import layouts, program, stepper
from jaxfield.model.gates import GATES
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.time_grid import TimeGrid, steps_meeting, steps_of
from jaxfield.schemes import operators
from jaxfield.schemes import operators as quarters
from jaxfield.schemes.cartesian import solved_level
from tests.compatibility import release_0_1 as release
from tests.helpers import RUN, SWEEP, no_warning

SILENT = jf.Field.ring("A", sites=16).replace(noise=0, strength=17)
HARD_GATES = {
    "wide": (lambda z: jax.nn.sigmoid((z - 300) / 100), True),
    "jump": (lambda z: 1.0 * (z > 300), True),
    "negative": (lambda z: jnp.tanh((z - 300) / 30), True),
    "of the mean": (lambda z: jnp.full_like(z, jax.nn.sigmoid((z.mean() - 300) / 3)), True),
    "large": (lambda z: jax.nn.relu(z - 300), False),
    "wavy": (lambda z: jax.nn.sigmoid((z - 300) / 30) + jnp.sin(z / 5) / 2, False),
    "of a neighbour": (lambda z: jax.nn.sigmoid((jnp.roll(z, 1) - 300) / 3), False),
}


@pytest.mark.parametrize("name", ["binary", "saturation"])
@pytest.mark.parametrize("threshold", [0.0, 0.7, 300.0])
def test_the_closed_forms_solve_their_equation(name, threshold, float64):
    half_loss, gate = 0.1, GATES[name].gate
    free = np.concatenate([[0, 1e12], (threshold + 0.01) * np.linspace(0.5, 1.3, 33)])

    def exact(z):
        return optimize.brentq(
            lambda f: np.exp(-half_loss * float(gate(jnp.asarray(f * z), threshold))) - f, 0.5, 1.01
        )

    # The chord of exp(−c g) is within c²/8 of it.
    found = GATES[name].solved(jnp.asarray(free), jnp.asarray(half_loss), threshold)
    assert_allclose(found, [exact(z) for z in free], rtol=half_loss**2 / 7 if name == "saturation" else 1e-9)


def test_the_solves_derivative_is_that_of_its_equation(float64):
    def level(threshold):
        gate = lambda z: jax.nn.sigmoid(z - threshold)  # noqa: E731
        return solved_level(gate, jnp.linspace(290, 330, 9), jnp.asarray(0.07), for_gradients=True).sum()

    assert_allclose(jax.grad(level)(300.0), (level(300.1) - level(299.9)) / 0.2, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_GATES)
def test_a_gate_is_followed_within_a_hundredth_or_the_user_is_told(name, recwarn):
    gate, must_be_followed = HARD_GATES[name]
    amplitude, phase = np.linspace(200, 250, 16), np.linspace(0, 0.3, 16)
    level, matrix = jax.jit(gate), SILENT.matrix - SILENT.pair.damping * np.eye(16)

    def drift(time, w):
        return matrix @ w - 140 * np.asarray(level(np.abs(w).astype(np.float32))) * w

    assert 80 < SILENT.growth_rate < 140
    exact = integrate.solve_ivp(drift, (0, 0.1), amplitude * np.exp(1j * phase), "RK23", rtol=1e-4).y[:, -1]
    run = jf.simulate(
        SILENT, gate, delta=140, duration=0.1, members=1, start={"amplitude": amplitude, "phase": phase}
    )
    is_told = any("didn't follow the gate" in str(each.message) for each in recwarn)
    assert is_told == bool(run["dt_needed"].notnull()) and not (is_told and must_be_followed)
    assert is_told or run["final_amplitude"].mean() == pytest.approx(np.abs(exact).mean(), rel=0.01)


@pytest.mark.parametrize("duration", [0.001, 0.01, 0.03, 0.05, 0.25, 0.33, 0.5, 2, 7.3])
@pytest.mark.parametrize("records", [1, 7, 40, 100, 250, 1000, 10**5])
def test_the_recorded_times_are_those_of_the_explicit_step(duration, records):
    def times(steps):
        clock = TimeGrid(
            duration=duration,
            steps=steps,
            judged_times=1,
            records=min(records, steps),
            steps_between_checks=1,
        )
        return clock.time(clock.recorded_steps())

    steps = steps_meeting(duration, 1e-3, 2.5e-4, records)
    assert_allclose(times(steps), times(steps_of(duration, 2.5e-4)), rtol=1e-12)
    assert duration / steps <= 1.000001e-3


@pytest.mark.slow
def test_the_explicit_step_gives_the_first_releases_numbers():
    stored = jf.load(release.STORED / "plastic")
    assert_allclose(
        jf.sweep(**SWEEP, scheme="cartesian-explicit")["late_order"], stored["late_order"], rtol=1e-3
    )


@pytest.mark.slow
def test_intervals_narrower_than_the_bias_get_a_step_to_use():
    grid = jf.sweep(**SWEEP)
    many = grid.isel(member=np.arange(2**16) % 8).assign_attrs(members=2**16)
    cutoff = float(grid["late_entropy"][0, 0].median())
    with no_warning("narrower than the bias"):
        jf.classify(grid, entropy_cutoff=cutoff)
    with pytest.warns(UserWarning, match="narrower than the bias") as caught:
        jf.classify(many, entropy_cutoff=cutoff)
    advised = float(re.search(r"dt=([\d.e-]+\d)", " ".join(str(each.message) for each in caught))[1])
    with no_warning("narrower than the bias"):
        jf.classify(many.assign_attrs(dt=advised), entropy_cutoff=cutoff)


@pytest.mark.parametrize("sites", [4, 12, 100])
def test_the_quartered_product_is_the_plain_one(sites):
    field, order = jf.Field.ring("B", sites=sites), quarters.orbits(sites)
    x = np.random.default_rng(0).normal(size=(2, sites, 3)).astype(np.float32)
    for operator in (
        operators.coupling_operator(field, "float32"),
        operators.Dense(jnp.float32(field.matrix)),
    ):
        product = quarters.Quartered.of(operator, sites, 2)(jnp.asarray(x[:, order]))
        assert_allclose(product, (field.matrix @ x)[:, order], atol=2e-4)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {
            "inhibition": jf.static,
            "threshold": None,
            "delta": [0, 140],
            "start_amplitude": 1e14,
            "ceiling": 1e17,
        },
        pytest.param(
            {"delta": np.linspace(0, 140, 9), "members": 2, "start_amplitude": 1e14}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"delta": np.linspace(0, 140, 9), "members": 2, "independent_cells": True}, marks=pytest.mark.slow
        ),
        pytest.param(
            {"d2": [10, 15], "delta": 130, "threshold": 5, "scheme": "cartesian-explicit"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            release.PUBLISHED | {"inhibition": release.loud, "strength": 1, "noise": 5},
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.optimised
def test_each_fast_layout_gives_what_the_plain_one_does(change, monkeypatch):
    used, layout = [], stepper._layout
    monkeypatch.setattr(stepper, "_layout", lambda *given: used.append(layout(*given)) or used[-1])
    fast = jf.sweep(**SWEEP | change)
    assert layouts.SitesLast() not in used
    monkeypatch.setattr(stepper, "_layout", lambda *given: layouts.SitesLast())
    names = ["final_median_amplitude", "late_order", "late_inhibition_spent", "escape_time"]
    xr.testing.assert_allclose(fast[names], jf.sweep(**SWEEP | change)[names], rtol=2e-3)


@pytest.mark.parametrize("scheme", ["cartesian", "cartesian-explicit"])
@pytest.mark.slow
def test_a_gpus_turns_of_several_steps_give_what_single_steps_do(scheme, monkeypatch):
    arguments = SWEEP | {"scheme": scheme, "dt": 0.05 / 730}
    monkeypatch.setattr(stepper, "_layout", lambda *given: layouts.SitesLast())
    singly = jf.sweep(**arguments)
    monkeypatch.setattr(program, "steps_per_loop", lambda *given: 3)
    names = ["final_median_amplitude", "late_order", "late_inhibition_spent"]
    xr.testing.assert_allclose(jf.sweep(**arguments)[names], singly[names], rtol=2e-3)


@pytest.mark.parametrize(
    ("gate", "expected"),
    [
        (lambda z, threshold: jnp.where(z > threshold, 1, jax.nn.sigmoid(z) ** 2), True),
        (lambda z, threshold: z / z.mean(), False),
        (lambda z, threshold: jnp.full_like(z, z[0]), False),
        (lambda z, threshold: z / len(z), False),
        (lambda z, threshold: z * np.linspace(0, 1, 100), False),
        (lambda z, threshold: z * jnp.arange(z.size).reshape(z.shape), False),
        (lambda z, threshold: jax.lax.cond(threshold > 0, jnp.tanh, jnp.sin, z), False),
        (lambda z, threshold: jnp.tanh(z[::-1]), False),
    ],
)
def test_only_a_gate_that_treats_each_site_alike_is_broadcast(gate, expected):
    assert (
        Inhibition.from_arguments(gate, "g", ["threshold"]).trace([(100,)], "float32").is_pointwise
        is expected
    )


@pytest.mark.slow
def test_a_ring_that_four_does_not_divide_is_the_same_as_its_matrix():
    ring = jf.Field.ring("A", sites=30)
    runs = [jf.simulate(**RUN | {"field": field}) for field in (ring, jf.Field.from_matrix(ring.matrix))]
    assert_allclose(runs[0]["final_amplitude"], runs[1]["final_amplitude"], rtol=2e-3)


def no_space(*arguments):
    raise OSError(errno.ENOSPC, "No space left on device")


def compiled(constant):
    lowered = jax.jit(lambda x: jnp.sin(x) + constant).lower(0.0)
    return float(cache.cached(lowered.compile)(0.0))


@pytest.fixture
def successes(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    events = []
    jax.monitoring.register_event_listener(
        lambda event, **_: events.extend([event] * event.endswith("cache_hits"))
    )
    yield events
    jax.monitoring.clear_event_listeners()


@pytest.mark.filterwarnings("error")
def test_programs_are_kept_and_a_damaged_one_costs_only_time(successes, tmp_path):
    before = dict(jax.config.values)
    assert (compiled(1), compiled(1), len(successes)) == (1, 1, 1)
    (entry,) = tmp_path.glob("*/*-cache")
    entry.write_bytes(entry.read_bytes()[:99])
    assert (compiled(1), compiled(1), compiled(1), len(successes)) == (1, 1, 1, 2)
    assert dict(jax.config.values) == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("state", ["off", "a file", "read-only", "full", "the user's"])
def test_a_cache_that_cannot_or_may_not_be_used(state, successes, tmp_path, monkeypatch, request):
    if state in ("off", "a file"):
        monkeypatch.setenv(cache.VARIABLE, "off" if state == "off" else __file__)
    elif state == "read-only":
        monkeypatch.setattr(os, "access", lambda *_: False)
    elif state == "full":
        monkeypatch.setattr(type(tmp_path), "write_bytes", no_space)
    else:
        jax.config.update("jax_enable_compilation_cache", False)
        request.addfinalizer(lambda: jax.config.update("jax_enable_compilation_cache", True))
    assert (compiled(2), compiled(2), successes) == (2, 2, [])
    assert not list(tmp_path.glob("*/*-cache"))


def test_the_cache_keeps_to_its_size(successes, tmp_path, monkeypatch):
    compiled(3)
    size = sum(path.stat().st_size for path in tmp_path.glob("*/*"))
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * size)
    for constant in range(4, 9):
        compiled(constant)
    assert len(list(tmp_path.glob("*/*"))) == 2
