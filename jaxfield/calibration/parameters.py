"""The values being fitted, and the unconstrained numbers that the optimiser moves."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfield.errors import InputError
from jaxfield.validation import choice, refuse_masked, short_repr

_ALWAYS_POSITIVE = ("delta", "threshold")


def is_number(value: Any) -> bool:
    """Whether this is a single number, and not an array or a pytree."""
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


@dataclass(frozen=True)
class Parameters:
    """Positive values are moved by their logarithms. Leaves that are functions stay as they are."""

    start: dict[str, Any]
    positive: frozenset[str]

    @classmethod
    def checked(cls, fit: Any, positive: Collection[str] | None) -> "Parameters":
        if not isinstance(fit, Mapping) or not fit or not all(isinstance(name, str) for name in fit):
            raise InputError(
                f"fit must map names to start values, got {short_repr(fit)}. "
                f"Give, say, {{'threshold': 100.0}}."
            )
        if isinstance(positive, str):
            positive = [positive]
        start = {name: jax.tree.map(lambda x, name=name: _leaf(name, x), fit[name]) for name in fit}
        if positive is None:
            positive = [name for name, value in start.items() if is_number(value) and value > 0]
        named = {choice("name in positive", name, fit) for name in positive}
        named |= fit.keys() & set(_ALWAYS_POSITIVE)
        for name in named:
            if not all(callable(leaf) or (leaf > 0).all() for leaf in jax.tree.leaves(start[name])):
                raise InputError(
                    f"{name} must start above 0, got {short_repr(fit[name])}. Give a positive value."
                )
        return cls(start, frozenset(named))

    def free(self, dtype: str) -> dict[str, Any]:
        """The start, as the optimiser sees it."""

        def unconstrained(name: str) -> Any:
            change = np.log if name in self.positive else np.asarray
            return jax.tree.map(
                lambda x: None if callable(x) else jnp.asarray(change(x), dtype), self.start[name]
            )

        return {name: unconstrained(name) for name in self.start}

    def values(self, free: dict[str, Any]) -> dict[str, Any]:
        """The parameters that `free` stands for."""

        def constrained(name: str) -> Any:
            change = jnp.exp if name in self.positive else jnp.asarray
            return jax.tree.map(
                lambda old, x: old if callable(old) else change(x), self.start[name], free[name]
            )

        return {name: constrained(name) for name in self.start}

    def plain(self, free: dict[str, Any]) -> dict[str, Any]:
        """`values`, with single numbers as floats."""
        return {
            name: float(value) if is_number(value) else value for name, value in self.values(free).items()
        }


def _leaf(name: str, value: Any) -> Any:
    if callable(value):
        return value
    refuse_masked(f"fit[{name!r}]", value)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(
            f"fit[{name!r}] must hold finite numbers, got {short_repr(value)}. Give a start value."
        )
    return array.astype(float)
