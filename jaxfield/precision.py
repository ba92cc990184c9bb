"""Choosing the precision for a stretch of code, without touching JAX's global settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.experimental
import numpy as np

from jaxfield.errors import InputError
from jaxfield.validation import choice


def dtype_name(dtype: Any) -> str:
    """The name "float32" or "float64", from that name or a NumPy or JAX type."""
    try:
        name = np.dtype(dtype).name if dtype is not None else None
    except TypeError:
        name = dtype
    return choice("dtype", name, ["float32", "float64"])


def check_device_has(dtype: str) -> None:
    """Refuse a precision that this machine's device lacks."""
    if dtype == "float64" and jax.default_backend() == "tpu":
        raise InputError(
            "A TPU has no float64. That rules out dtype='float64', a stimulus, and the entropy or order of "
            "NumPy arrays that aren't float32. Choose a GPU or a CPU runtime, or set JAX_PLATFORMS=cpu "
            "before starting Python."
        )


@contextmanager
def computing_in(dtype: str) -> Iterator[None]:
    """Make `dtype` JAX's default float in this thread. Other threads and workers don't inherit it.

    Matrix products keep all its digits too, those in a user's functions included. By default a recent GPU
    rounds their factors to three digits (TF32), and a TPU to two.
    """
    check_device_has(dtype)
    # The switch left jax.experimental in JAX 0.8.
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    with vars(home)["enable_x64"](dtype == "float64"), jax.default_matmul_precision("highest"):
        yield
