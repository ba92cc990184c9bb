"""The members' states, from and to the arrays that a run keeps so that it can be continued.

A state is a pytree. Beside the amplitude and the phase, a run keeps it in three parts: the gate's memory, the
history of the delays, and the scheme's own variables. Each is flattened into one row of numbers for a member.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxfield.engine.compiling import call
from jaxfield.engine.layouts import over_batch
from jaxfield.engine.tasks import Arrays
from jaxfield.errors import AccuracyWarning, InputError, warn
from jaxfield.precision import computing_in
from jaxfield.problem.start import Start
from jaxfield.schemes.base import Params, Scheme, State

# An amplitude or a phase that is further than this many roundings from the saved state has been edited.
_ROUNDINGS = 8
_LARGEST_EXACT_INTEGER = 2**53


def first_state(
    scheme: Scheme, params: Params, key: Array, start_amplitude: Array, given: dict[str, Array]
) -> State:
    """One member's random first state, with any "amplitude" or "phase" in `given` put in its place."""
    state: Any = scheme.init(key, start_amplitude)
    if given:
        state = scheme.state(given.get("amplitude", state.amplitude), given.get("phase", state.phase))
    return scheme.prepare(state, params)


def save_state(state: Any, device: jax.Device, dtype: str) -> Arrays:
    """Fetch a batch's state, as arrays with the axes (cell, member, …).

    A part that holds integers or random keys is kept in float64, since float32 would round them.
    """
    arrays = _observe(_own_variables(state), device)
    parts = {"memory": state.memory, "history": state.history, "scheme_state": _own_variables(state)}
    for name, part in parts.items():
        if leaves := _host_leaves(part):
            arrays[name] = _flatten(leaves, dtype)
    return arrays


def frame_of(state: Any, device: jax.Device) -> dict[str, Any]:
    """What a trajectory keeps of a batch's state: the amplitude, the phase and the memory, on the device."""
    memory = [jax.random.key_data(leaf) if _is_key(leaf) else leaf for leaf in jax.tree.leaves(state.memory)]
    return {**call(device, _amplitude_and_phase, _own_variables(state)), "memory": memory}


def frame_arrays(frames: list[dict[str, Any]], dtype: str) -> Arrays:
    """Join frames on the host, whose arrays are (member, …), into arrays with the axes (member, time, …)."""
    arrays = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *frames)
    if memory := arrays.pop("memory"):
        arrays["memory"] = _flatten(memory, dtype)
    return arrays


def restore_state(state: Any, start: Start, device: jax.Device) -> State:
    """A batch's first state, with each part that `start` has saved put in. It has a row for each member."""
    parts = {"memory": state.memory}
    if state.history is not None:
        parts["history"] = state.history
    if start.memory is not None:
        parts["memory"] = _rebuild(
            state.memory, _unflatten(state.memory, start.memory, "gate", "final_memory")
        )
    if start.history is not None:
        parts["history"] = _rebuild(
            state.history, _unflatten(state.history, start.history, "field", "final_history")
        )
    if start.scheme_state is not None:
        state = _restore_own_variables(_own_variables(state), start, device)
    return jax.device_put(replace(state, **parts), device)


def _own_variables(state: Any) -> Any:
    """The state without the gate's memory and the delays' history."""
    state = replace(state, memory=None)
    return state if state.history is None else replace(state, history=None)


def _restore_own_variables(fresh: Any, start: Start, device: jax.Device) -> Any:
    """The saved variables of each member, unless the user has edited its amplitude or phase since.

    Such a member keeps its `fresh` state, which was made from the edited values. The saved amplitude and
    phase are worked out in the precision that saved them, so that they differ by a rounding at most.
    """
    assert start.scheme_state is not None and start.saved_dtype and start.amplitude is not None
    saved = _unflatten(fresh, start.scheme_state, "scheme", "final_scheme_state")
    with computing_in(start.saved_dtype):
        seen = _observe(_rebuild(fresh, saved, start.saved_dtype), device)
    tolerance = _ROUNDINGS * np.finfo(start.saved_dtype).eps
    turns_apart = (seen["phase"] - np.asarray(start.phase, float)) / math.tau
    has_same_phase = np.abs(turns_apart - np.round(turns_apart)) <= tolerance
    has_same_amplitude = np.abs(seen["amplitude"] - start.amplitude) <= tolerance * start.amplitude
    is_unedited = (has_same_phase & has_same_amplitude).all(-1)
    chosen = [
        np.where(is_unedited.reshape(is_unedited.shape + (1,) * (old.ndim - 2)), old, new)
        for old, new in zip(saved, _host_leaves(fresh), strict=True)
    ]
    return _rebuild(fresh, chosen)


def _observe(state: Any, device: jax.Device) -> Arrays:
    return jax.device_get(call(device, _amplitude_and_phase, state))


def _amplitude_and_phase(state: State) -> dict[str, Array]:
    return over_batch(lambda member: {"amplitude": member.amplitude, "phase": member.phase})(state)


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _host_leaves(tree: Any) -> list[NDArray]:
    """The tree's leaves as NumPy arrays, with a random key as its integers."""
    return [
        np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf) for leaf in jax.tree.leaves(tree)
    ]


def _rebuild(like: Any, leaves: list[NDArray], precision: str | None = None) -> Any:
    """A tree with the structure and types of `like`, from its leaves. Floats take any `precision`."""
    rebuilt: list[Any] = []
    for model, values in zip(jax.tree.leaves(like), leaves, strict=True):
        if _is_key(model):
            rebuilt.append(
                jax.random.wrap_key_data(jax.numpy.asarray(values), impl=jax.random.key_impl(model))
            )
        elif precision and model.dtype.kind in "fc":
            rebuilt.append(
                values.astype(
                    np.result_type(precision, np.complex64) if model.dtype.kind == "c" else precision
                )
            )
        else:
            rebuilt.append(values.astype(jax.dtypes.canonicalize_dtype(model.dtype)))
    return jax.tree.unflatten(jax.tree.structure(like), rebuilt)


def _flatten(leaves: list[NDArray], dtype: str) -> NDArray:
    """Join leaves (cell, member, …) along a last axis, with real parts before imaginary ones."""
    columns = []
    for leaf in leaves:
        flat = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        columns += [flat.real, flat.imag] if leaf.dtype.kind == "c" else [flat]
    has_integers = any(leaf.dtype.kind in "iu" for leaf in leaves)
    return np.concatenate(columns, axis=-1, dtype="float64" if has_integers else dtype, casting="unsafe")


def _unflatten(like: Any, rows: NDArray, owner: str, variable: str) -> list[NDArray]:
    """The reverse of `_flatten` for one cell, with the shapes of `like`. Floats keep their precision."""
    models = _host_leaves(like)
    widths = [math.prod(each.shape[2:]) * (2 if each.dtype.kind == "c" else 1) for each in models]
    if sum(widths) != rows.shape[-1]:
        raise InputError(
            f"start's {owner} remembers {rows.shape[-1]} numbers and this one {sum(widths)}. "
            f"Give the same {owner}, or drop {variable} from start."
        )
    leaves = []
    for model, values in zip(models, np.split(rows, np.cumsum(widths)[:-1], axis=-1), strict=False):
        if model.dtype.kind == "c":
            real, imaginary = np.split(values, 2, axis=-1)
            values = real + 1j * imaginary
        elif model.dtype.kind in "iub":
            _warn_of_rounded_integers(values, owner)
            values = values.astype(model.dtype)
        leaves.append(values.reshape(model.shape))
    return leaves


def _warn_of_rounded_integers(values: NDArray, owner: str) -> None:
    largest = _LARGEST_EXACT_INTEGER if values.dtype == np.float64 else 2**24
    if np.abs(values).max(initial=0) >= largest:
        warn(
            f"start's {owner} remembers integers of {largest:.3g} or more, which were rounded when they were "
            "saved, so this run differs from an unbroken one. Keep such numbers as 32-bit integers.",
            AccuracyWarning,
        )
