"""Choosing float32 or float64 for a stretch of code without touching JAX's global settings."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np

from jaxfield.validation import choice


def dtype_name(dtype: Any) -> str:
    """The name "float32" or "float64", from that name or a NumPy or JAX type."""
    try:
        name = np.dtype(dtype).name if dtype is not None else None
    except TypeError:
        name = dtype
    return choice("dtype", name, ["float32", "float64"])


def computing_in(dtype: str) -> AbstractContextManager[Any]:
    """Make `dtype` JAX's default float in this thread. Other threads and workers don't inherit it."""
    # The switch left jax.experimental in JAX 0.8.
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    return vars(home)["enable_x64"](dtype == "float64")
