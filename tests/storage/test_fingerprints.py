"""Functions that differ never count as the same, in a compiled program, in a folder or on a worker."""

import importlib
import shutil
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxfield as jf
from jaxfield.engine import cluster, workers
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.user_measures import UsersMeasure
from jaxfield.problem.user_scheme import UsersScheme
from jaxfield.storage.identity import Sameness, compare_function, record_function
from tests.compatibility import release_0_2 as release
from tests.helpers import RUN, SWEEP, contents

SHAPES, DTYPE = [(12,)], "float32"
VALUES = {"threshold": [2.0], "lag": [0.05], "width": [0.5], "gain": [0.5]}


def swapped_lagging(amplitude, felt, dt, threshold, lag):
    felt = felt + (amplitude - felt) * jnp.exp(-dt / lag)
    return jf.saturation(felt, threshold), felt


swapped_lagging.__name__ = "lagging"
SWAPPED = jf.StatefulGate(release.LAGGING.init, swapped_lagging)


class Sites(NamedTuple):
    amplitude: jax.Array
    phase: jax.Array


def gate(function, init=None):
    function = jf.StatefulGate(init, function) if init else function
    return Inhibition.from_arguments(function, "mine", VALUES).trace(SHAPES, DTYPE)


def scheme(change):
    def step(state, normals, model):
        return state._replace(phase=change(model, state.amplitude, state.phase))

    return UsersScheme.from_arguments(jf.CustomScheme(Sites, step, 1e-3), ())


def two_traces(first="fast", second="slow", read="fast"):
    def step(amplitude, memory, dt):
        return memory[read], {first: memory[first] + dt * amplitude, second: memory[second] + dt}

    return gate(step, lambda amplitude: dict.fromkeys([first, second], jnp.zeros_like(amplitude)))


def measure(function, *gates):
    return UsersMeasure("mine", function, gates, None)


def written_in_place(index):
    def level(amplitude):
        reference = jax.new_ref(amplitude)
        reference[index] = 0.0
        return reference[...]

    return gate(level)


def on_square(apply):
    return scheme(lambda model, z, phase: apply(model)(jnp.outer(z, phase))[0])


def slope_at(model, z):
    return jax.grad(lambda z: model.inhibition(z).sum())(z)


PAIRS = {
    "memory and amplitude swapped": lambda: (gate(release.LAGGING), gate(SWAPPED)),
    "two leaves that start equal": lambda: (two_traces(read="fast"), two_traces(read="slow")),
    "another init": lambda: [
        gate(release.lagging, init) for init in (lambda amplitude: amplitude, jnp.zeros_like)
    ],
    "another parameter": lambda: (gate(lambda z, width: z * width), gate(lambda z, gain: z * gain)),
    "the time for a parameter": lambda: (
        gate(lambda z, memory, dt, width: (z * width, memory), jnp.zeros_like),
        gate(lambda z, memory, dt, time, width: (z * time, memory), jnp.zeros_like),
    ),
    "a write in place": lambda: (written_in_place(3), written_in_place(4)),
    "the leaf that a measure reads": lambda: [
        measure(lambda state, key=key: state.memory[key].mean(), two_traces()) for key in ("fast", "slow")
    ],
    "the axis that is coupled": lambda: (
        on_square(lambda model: model.couple),
        on_square(lambda model: jax.vmap(model.couple, 1, 1)),
    ),
    "where the gate's slope is taken": lambda: (
        scheme(lambda model, z, phase: slope_at(model, z)),
        scheme(lambda model, z, phase: slope_at(model, phase)),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_functions_that_differ_are_told_apart_under_this_jax_and_another(name):
    first, second = PAIRS[name]()
    assert first.fingerprint(SHAPES[0], DTYPE).checksum != second.fingerprint(SHAPES[0], DTYPE).checksum
    record = record_function({}, first, SHAPES, DTYPE, VALUES)
    assert compare_function(record, first, DTYPE) is Sameness.SAME
    record["programs"][0] |= {"checksum": "other", "versions": "jax 0.1"}
    assert compare_function(record, second, DTYPE) is Sameness.DIFFERENT


def test_a_program_is_shared_only_with_the_same_pytrees_and_derivatives():
    def with_slope(slope):
        level = jax.custom_jvp(jnp.tanh)
        level.defjvps(lambda change, answer, z: slope * change)
        return gate(lambda z: level(z))

    assert two_traces().gate == two_traces().gate
    assert two_traces().gate != two_traces(second="slower").gate
    assert with_slope(3.0).gate == with_slope(3.0).gate
    assert with_slope(3.0).gate != with_slope(4.0).gate


def test_a_gate_that_prints_never_shares_a_program():
    def talking(amplitude):
        jax.debug.print("called")
        return amplitude

    assert gate(talking).gate != gate(talking).gate


def test_a_measure_is_known_by_the_shape_on_which_it_was_traced():
    def identity(sizes, shapes):
        function = measure(lambda state: sizes[state.shape], gate(jf.binary))
        return function.trace(shapes, DTYPE).function

    assert identity({(2, 6): 3.0, (3, 4): 5.0}, [(2, 6), (3, 4)]) != identity(
        {(3, 4): 3.0, (4, 3): 5.0}, [(3, 4), (4, 3)]
    )


def test_only_a_gate_that_treats_a_batch_like_one_member_is_pointwise():
    assert gate(release.smooth).is_pointwise
    assert gate(lambda z, threshold: jnp.where(z > threshold, 1.0, jnp.full_like(z, threshold))).is_pointwise
    assert not gate(lambda z: z ** (z.ndim + 1)).is_pointwise
    assert not gate(lambda z: z / z.mean()).is_pointwise


def test_a_memory_of_integers_and_random_keys_is_recorded():
    def flickering(share):
        def step(amplitude, memory, dt):
            key, draw = jax.random.split(memory["key"])
            level = jax.random.bernoulli(draw, share, amplitude.shape) * 1.0
            return level, {"key": key, "count": memory["count"] + 1, "on": level > 0}

        return gate(step, lambda z: {"key": jax.random.key(1), "count": 0, "on": z > 1})

    for function in (flickering(0.3), measure(lambda state: state.memory["count"], flickering(0.3))):
        record = record_function({}, function, SHAPES, DTYPE, VALUES)
        assert compare_function(record, function, DTYPE) is Sameness.SAME
    assert flickering(0.3).gate != flickering(0.4).gate


@pytest.mark.slow
def test_the_lagging_gate_after_its_swapped_twin_gives_its_own_members(tmp_path):
    arguments = {"delta": 180, "threshold": 100, "lag": 0.05, "duration": 0.2, "members": 4}
    jf.sweep("A", SWAPPED, **arguments, out=tmp_path)
    with pytest.raises(jf.InputError, match="behaves differently"):
        jf.sweep("A", release.LAGGING, **arguments, out=tmp_path)
    found = jf.sweep("A", release.LAGGING, **arguments)["final_median_amplitude"]
    # These come from a process that had never seen the other gate.
    assert_allclose(found, [88.4, 40.7, 46.3, 46.3], atol=0.06)


@pytest.mark.slow
def test_a_memory_whose_key_is_renamed_gives_the_same_members(tmp_path):
    def sweep(name, **keywords):
        def step(amplitude, memory, dt, threshold):
            key, draw = jax.random.split(memory["random"])
            level = jax.random.uniform(draw) * (amplitude > threshold)
            return level, {name: memory[name] + 1, "random": key}

        counting = jf.StatefulGate(lambda amplitude: {name: 0, "random": jax.random.key(0)}, step)
        measures = {"steps_taken": lambda state: state.memory[name]}
        return jf.sweep(**SWEEP | {"inhibition": counting}, measures=measures, **keywords)

    first = sweep("calls", out=tmp_path)
    xr.testing.assert_identical(sweep("count"), first)
    xr.testing.assert_identical(sweep("count", out=tmp_path), first)


def test_a_folder_of_format_2_refuses_the_swapped_gate(tmp_path):
    folder = shutil.copytree(release.STORED / "stateful-gate", tmp_path / "copy")
    before = contents(folder)
    with pytest.raises(jf.InputError, match="gate 'lagging' behaves differently"):
        jf.sweep(**release.SWEEPS["stateful-gate"] | {"inhibition": SWAPPED}, out=folder, insist=True)
    assert contents(folder) == before


@pytest.mark.slow
def test_a_measure_is_held_to_its_record_under_every_gate(tmp_path):
    def sweep(reduce):
        measures = {"held": lambda state: 0.0 if state.memory is None else reduce(state.memory)}
        return jf.sweep(**SWEEP | {"inhibition": ["static", "homeostatic"]}, measures=measures, out=tmp_path)

    sweep(jnp.mean)
    sweep(jnp.mean)
    with pytest.raises(jf.InputError, match="measure 'held' behaves differently"):
        sweep(jnp.max)


MODULE = """
from typing import NamedTuple
import jax, jax.numpy as jnp, numpy as np

SCALE = {scale}

class Sites(NamedTuple):
    amplitude: jax.Array
    phase: jax.Array

def scaled(x): return SCALE * x
def level(z, threshold): return scaled(z > threshold)
def first(z): return scaled(z), jax.random.key(0)
def hold(z, memory, dt, threshold): return memory[0], memory
def step(state, normals, model): return Sites(scaled(state.amplitude), state.phase)
def peak(state): return scaled(state.amplitude.max())
def drive(time): return scaled(time)
def large(members): return scaled(members["final_median_amplitude"]) > 1
def hidden(z, threshold):
    return jax.pure_callback(scaled, jax.ShapeDtypeStruct(z.shape, z.dtype), z, vmap_method="expand_dims")
"""
CALLS = {
    "gate": lambda own: jf.sweep(**SWEEP | {"inhibition": own.level}),
    "through a lambda": lambda own: jf.sweep(**SWEEP | {"inhibition": lambda z, threshold: own.scaled(z)}),
    "init": lambda own: jf.sweep(**SWEEP | {"inhibition": jf.StatefulGate(own.first, own.hold)}),
    "callback": lambda own: jf.sweep(**SWEEP | {"inhibition": own.hidden}),
    "scheme": lambda own: jf.sweep(**SWEEP, scheme=jf.CustomScheme(own.Sites, own.step, 1e-3)),
    "measure": lambda own: jf.sweep(**SWEEP, measures={"peak": own.peak}),
    "stimulus": lambda own: jf.sweep(**SWEEP, stimulus=own.drive),
    "score": lambda own: jf.rare(**RUN | {"members": 32}, score=own.peak),
    "event": lambda own: jf.rare(
        **RUN | {"members": 32}, events={"large": own.large}, variable="p_large", score="late_order"
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CALLS)
def test_a_task_is_refused_where_the_users_module_is_another(name, tmp_path, monkeypatch):
    def imported(scale):
        (tmp_path / "own_functions.py").write_text(MODULE.format(scale=scale))
        monkeypatch.delitem(sys.modules, "own_functions", raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("own_functions")

    def pack_and_stop(task, *others):
        messages.append(cluster._pack_task(task, cluster._users_packages()))
        raise KeyboardInterrupt

    messages = []
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(workers, "compute", pack_and_stop)
    with pytest.raises(KeyboardInterrupt):
        CALLS[name](imported(0.75))
    imported(0.75)
    assert np.prod(cluster._unpack_task(messages[0]).size) > 0
    imported(0.25)
    with pytest.raises(jf.InputError, match=r"worker's copy of .* differs from yours"):
        cluster._unpack_task(messages[0])
