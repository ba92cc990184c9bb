"""One member's state, from and to the arrays that results hold."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfield.errors import InputError
from jaxfield.measures.turns import wrapped
from jaxfield.problem.start import Start
from jaxfield.schemes.base import Params, Scheme, State


def first_state(scheme: Scheme, params: Params, key: Array, start_amplitude: Array, start: Start) -> State:
    """The random start, with whatever `start` gives put in its place."""
    state: Any = scheme.init(key, start_amplitude)
    if start.arrays:
        amplitude = state.amplitude if start.amplitude is None else start.amplitude
        state = scheme.state(amplitude, state.phase if start.phase is None else start.phase)
    state = scheme.prepared(state, params)
    memory, history = state.memory, state.history
    if start.scheme_state is not None:
        state = _to_the_last_bit(_bare(state), start)
    if start.memory is not None:
        memory = _unflattened(memory, start.memory, "gate", "final_memory")
    if start.history is not None:
        history = _unflattened(history, start.history, "field", "final_history")
    return replace(state, memory=memory, **({} if history is None else {"history": history}))


def _bare(state: Any) -> Any:
    """Without the memory and the history, which are kept apart."""
    return replace(state, memory=None, **({} if state.history is None else {"history": None}))


def _to_the_last_bit(state: Any, start: Any) -> Any:
    """The saved numbers of the scheme, unless the user has changed the amplitude or phase since."""
    saved = _unflattened(state, start.scheme_state, "scheme", "final_scheme_state")
    same_amplitude = jnp.abs(saved.amplitude - start.amplitude) <= start.rounding * start.amplitude
    same_phase = jnp.abs(wrapped(saved.turns - start.phase / (2 * jnp.pi))) <= start.rounding
    is_unchanged = (same_amplitude & same_phase).all()
    return jax.tree.map(lambda exact, rebuilt: jnp.where(is_unchanged, exact, rebuilt), saved, state)


def as_arrays(state: Any) -> dict[str, Array]:
    """The amplitude, the phase, the scheme's own numbers and any memory or history."""
    dtype = state.amplitude.dtype
    arrays = {"amplitude": state.amplitude, "phase": state.phase}
    if jax.tree.leaves(state.memory):
        arrays["memory"] = _flattened(state.memory, dtype)
    if state.history is not None:
        arrays["history"] = _flattened(state.history, dtype)
    return arrays | {"scheme_state": _flattened(_bare(state), dtype)}


def _real_parts(leaf: Array) -> list[Array]:
    return [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]


def _flattened(tree: Any, dtype: Any) -> Array:
    parts = [part for leaf in jax.tree.leaves(tree) for part in _real_parts(leaf)]
    return jnp.concatenate([part.ravel().astype(dtype) for part in parts])


def _unflattened(like: Any, flat: Any, owner: str, variable: str) -> Any:
    leaves, structure = jax.tree.flatten(like)
    if (needed := sum(leaf.size * len(_real_parts(leaf)) for leaf in leaves)) != flat.size:
        raise InputError(
            f"start's {owner} remembers {flat.size} numbers and this one {needed}. "
            f"Give the same {owner}, or drop {variable} from start."
        )
    restored = []
    for leaf in leaves:
        value, flat = flat[: leaf.size], flat[leaf.size :]
        if jnp.iscomplexobj(leaf):
            value, flat = jax.lax.complex(value, flat[: leaf.size]), flat[leaf.size :]
        restored.append(value.reshape(leaf.shape).astype(leaf.dtype))
    return jax.tree.unflatten(structure, restored)
