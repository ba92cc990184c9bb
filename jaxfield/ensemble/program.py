"""The compiled program: one member's step, mapped over cells and members and scanned over time.

Every array of a batch has the axes (cell, member, …). Parameters, seeds, steps and the field's numbers
are all arguments, so one compilation serves them all.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfield.ensemble.settings import ESCAPE_AMPLITUDE
from jaxfield.measures.entropy import EntropyOptions, entropy
from jaxfield.measures.median import median
from jaxfield.measures.order import order_of_turns
from jaxfield.measures.turns import radians
from jaxfield.schemes.contract import Params, Scheme, State
from jaxfield.schemes.noise import fold_in, normals

RUNNING = -1
_PROGRAMS_KEPT = 24
_GPU_UNROLL = 10
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a batch of its own, so XLA's threads would only get in each other's way.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


class Batch(NamedTuple):
    """The members' states, and the steps at which they were frozen or became NaN (else RUNNING)."""

    state: State
    escaped_at: Array
    failed_at: Array


class Legs(NamedTuple):
    """Stretches of steps. Each ends with a check for escapes and, if asked, a record."""

    first: Any
    last: Any
    record: Any


def _over_batch(function: Callable[..., Any], member_axes: Any = 0) -> Callable[..., Any]:
    return jax.vmap(jax.vmap(function, member_axes))


def begin(scheme: Scheme, cell_keys: Array, members: Array, start: Any) -> tuple[Array, Batch]:
    """The members' keys and first states.

    `cell_keys` has a single row when the cells share their noise. `start` is each cell's start
    amplitude, or else the (amplitude, phase, escaped_at) of a run to go on from.
    """
    keys = jax.vmap(jax.vmap(fold_in, (None, 0)), (0, None))(cell_keys, members)
    if isinstance(start, tuple):
        amplitude, phase, escaped_at = start
        state = _over_batch(scheme.state)(amplitude, phase)
    else:
        escaped_at = jnp.full((len(start), len(members)), RUNNING, jnp.int32)
        state = _over_batch(scheme.init, (0, None))(jnp.broadcast_to(keys, (*escaped_at.shape, 2)), start)
    return keys, Batch(state, escaped_at, jnp.full_like(escaped_at, RUNNING))


def travel(
    scheme: Scheme,
    keys: Array,
    params: Params,
    batch: Batch,
    legs: Legs,
    *,
    options: EntropyOptions,
    trajectories: int,
    unroll: int,
) -> tuple[Batch, dict[str, Array]]:
    """Take the batch along the legs. Returns it with one record for each leg, zero where not asked for."""
    lanes = batch.escaped_at.shape

    def draw(step: Array) -> Any:
        return _over_batch(lambda key: normals(fold_in(key, step), scheme.sites, scheme.dtype))(keys)

    def one_step(step: Array, carry: Any) -> Any:
        # Carrying the noise makes XLA draw it once, and not again for each cell that shares it.
        state, noise = carry
        noise = tuple(jnp.broadcast_to(part, (*lanes, scheme.sites)) for part in noise)
        return _over_batch(scheme.advance, (0, 0, None))(noise, state, params), draw(step + 1)

    record = partial(_record, options=options, trajectories=trajectories)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(record, batch.state))

    def one_leg(carry: Any, leg: Legs) -> Any:
        batch, noise = carry
        last = jnp.where((batch.escaped_at == RUNNING).any(), leg.last, leg.first)
        moved, noise = _loop(leg.first, last, one_step, (batch.state, noise), unroll)
        batch = _checked(batch, moved, leg.last, ESCAPE_AMPLITUDE[scheme.dtype])
        return (batch, noise), lax.cond(leg.record, record, lambda _: blank, batch.state)

    (batch, _), records = lax.scan(one_leg, (batch, draw(legs.first[0])), legs)
    return batch, records


def _loop(first: Array, last: Array, body: Callable[[Array, Any], Any], carry: Any, unroll: int) -> Any:
    """`fori_loop`, which can't unroll by itself between bounds that are traced."""
    if unroll == 1:
        return lax.fori_loop(first, last, body, carry)

    def group(index: Array, carry: Any) -> Any:
        for offset in range(unroll):
            carry = body(first + index * unroll + offset, carry)
        return carry

    groups = (last - first) // unroll
    carry = lax.fori_loop(jnp.zeros_like(groups), groups, group, carry)
    return lax.fori_loop(first + groups * unroll, last, body, carry)


def _checked(before: Batch, moved: State, step: Array, limit: float) -> Batch:
    """Keep escaped members where they were, and mark those that have now escaped or become NaN."""
    running = before.escaped_at == RUNNING
    peak = jnp.where(jnp.isnan(moved.amplitude), jnp.inf, moved.amplitude).max(-1)
    return Batch(
        jax.tree.map(lambda new, old: jnp.where(running[..., None], new, old), moved, before.state),
        jnp.where(running & (peak > limit), step, before.escaped_at),
        jnp.where(running & jnp.isinf(peak), step, before.failed_at),
    )


def _record(state: State, options: EntropyOptions, trajectories: int) -> dict[str, Array]:
    amplitude, turns = state.amplitude, state.turns
    phase, order = radians(turns), order_of_turns(turns)
    return {
        "entropy": entropy(phase, options),
        "median_amplitude": median(amplitude),
        "order": order.share,
        "wavenumber": order.wavenumber,
        "amplitude": amplitude[:, :trajectories],
        "phase": phase[:, :trajectories],
    }


def amplitude_and_phase(state: State) -> tuple[Array, Array]:
    """A state in the form that results hold."""
    return state.amplitude, state.phase


def unroll_for(platform: str) -> int:
    """A GPU waits on the host at each turn of a loop, so it takes several steps in one."""
    return 1 if platform == "cpu" else _GPU_UNROLL


_programs: OrderedDict[Any, Any] = OrderedDict()
_compiling = threading.Lock()


def call(device: Any, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """`function`, compiled for `device`, of these arguments.

    `jax.jit` would keep a program for every gate that it ever saw, and compile once in each thread.
    """
    leaves, structure = jax.tree.flatten(arguments)
    key = (device, function, structure, *((leaf.shape, leaf.dtype) for leaf in leaves), *static.items())
    with _compiling:
        if key not in _programs:
            lowered = jax.jit(partial(function, **static)).lower(*jax.device_put(arguments, device))
            _programs[key] = lowered.compile(_compiler_options(device.platform))
            if len(_programs) > _PROGRAMS_KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        program = _programs[key]
    return program(*arguments)


@cache
def _compiler_options(platform: str) -> dict[str, Any]:
    """The options for this platform, unless this version of XLA doesn't know them."""
    options = _CPU_OPTIONS if platform == "cpu" else {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
