"""Applying a measure to the JAX or NumPy arrays that users give to the public functions."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfield.errors import InputError
from jaxfield.precision import computing_in
from jaxfield.resources import usable_cores
from jaxfield.validation import refuse_masked, short_repr

_VALUES_PER_CALL = 2**17


def over_last_axis(name: str, measure: Callable[[jax.Array], Any], values: Any) -> Any:
    """Check `values`, the user's argument `name`, and measure each series along its last axis.

    NumPy input gives NumPy results. It is measured in its own precision, since rounding it to float32 would
    make and break ties, and in cache-sized pieces on every core.
    """
    refuse_masked(name, values)
    try:
        array = values if isinstance(values, jax.Array) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array. Give series of one length.") from error
    if array.ndim == 0 or jnp.issubdtype(array.dtype, jnp.complexfloating) or array.dtype.kind in "OSUMm":
        raise InputError(f"{name} must be an array of real numbers, got {short_repr(values)}. Give a series.")
    if isinstance(array, jax.Array):
        return measure(array if array.dtype in (jnp.float32, jnp.float64) else array.astype(float))

    dtype = "float32" if array.dtype == np.float32 else "float64"
    batch, length = array.shape[:-1], array.shape[-1]
    rows = array.reshape(int(np.prod(batch)), length)
    piece_rows = max(1, min(len(rows), _VALUES_PER_CALL // max(1, length)))

    def measure_piece(first: int) -> Any:
        piece = rows[first : first + piece_rows].astype(dtype, copy=False)
        if len(piece) < piece_rows:
            piece = np.pad(piece, [(0, piece_rows - len(piece)), (0, 0)])
        with computing_in(dtype):
            return jax.device_get(measure(jnp.asarray(piece)))

    with ThreadPoolExecutor(usable_cores()) as threads:
        pieces = list(threads.map(measure_piece, range(0, max(1, len(rows)), piece_rows)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)].reshape(batch)[()], *pieces)
