"""What users' gates, measures, stimuli and schemes share: their keywords, tracing, identity and probes.

A function's *fingerprint* comes from tracing it, and its *identity* decides whether it may reuse a compiled
program. A *probe* is its answer to fixed inputs, by which a folder still knows it under another JAX.
"""

import inspect
import math
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfield.errors import InputError
from jaxfield.precision import computing_in
from jaxfield.problem.fingerprint import Fingerprint

Shape = tuple[int, ...]
_Parameter = inspect.Parameter
_BY_KEYWORD = (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)
_BY_POSITION = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)


class Fingerprintable(Protocol):
    """A user's function that a folder must be able to tell from another."""

    @property
    def name(self) -> str:
        """The name that results and messages use."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the call's values that the function is given."""

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """Trace all that it computes on a field of this shape."""

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """Probe it. The answer is one number, or one for each site, and depends on as much of it as can be.

        `amplitude` has a value for each site, and `values` a number for each of `parameters`.
        """


@dataclass(frozen=True)
class Identity:
    """A value that is equal for two functions only if one can use the other's compiled programs.

    Attributes:
        fingerprints: One for each way in which the function will be called.
        token: Unique to a function whose fingerprints don't show all that it does, and otherwise empty.
    """

    fingerprints: tuple[Fingerprint, ...] = ()
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


def identity_of(fingerprints: Iterable[Fingerprint]) -> Identity:
    """The identity of the function that has these fingerprints."""
    fingerprints = tuple(fingerprints)
    if any(each.is_opaque or each.has_effects for each in fingerprints):
        return Identity(fingerprints)
    return Identity(fingerprints, token="")


@dataclass(frozen=True)
class KnownFunction:
    """A function that is equal to any other with its identity, and so shares their compiled programs.

    A fresh lambda then reuses a program, and a function whose globals have changed does not.

    Attributes:
        threshold_by_position: Whether it takes the threshold under another name, after its inputs.
    """

    function: Callable[..., Any] = field(compare=False)
    identity: Hashable
    threshold_by_position: bool = field(default=False, compare=False)

    def __call__(self, *arguments: Any, **values: Any) -> Any:
        positional = [values.pop("threshold")] if self.threshold_by_position else []
        return self.function(*arguments, *positional, **values)


@dataclass(frozen=True)
class Keywords:
    """A function's parameters, after the inputs that it is given by position.

    Attributes:
        names: Those that can be given by keyword.
        required: Those of `names` that have no default.
        takes_any: Whether it has `**keywords`, or a signature that can't be read.
        first_by_position: The name of the first of them, if that can be given by position.
    """

    names: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    takes_any: bool = True
    first_by_position: str | None = None
    first_has_a_default: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any], inputs: int) -> "Keywords":
        """Read the signature of a function whose first `inputs` parameters are given by position."""
        try:
            parameters = list(inspect.signature(function).parameters.values())[inputs:]
        except (TypeError, ValueError):
            return cls()
        named = [each for each in parameters if each.kind in _BY_KEYWORD]
        first = parameters[0] if parameters and parameters[0].kind in _BY_POSITION else None
        return cls(
            names=tuple(each.name for each in named),
            required=tuple(each.name for each in named if each.default is each.empty),
            takes_any=any(each.kind is each.VAR_KEYWORD for each in parameters),
            first_by_position=first.name if first else None,
            first_has_a_default=first is not None and first.default is not first.empty,
        )


def name_of(function: Callable[..., Any]) -> str:
    """The name that results and messages use."""
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


@contextmanager
def tracing(title: str, dtype: str) -> Iterator[None]:
    """Turn whatever goes wrong inside a user's function into an error that names it."""
    try:
        with computing_in(dtype):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = next(iter(str(error).splitlines()), "")
        is_about_tracing = type(error).__module__.startswith("jax") or "Tracer" in str(error)
        remedy = (
            "Write it with jax.numpy, and with jnp.where in place of `if`."
            if is_about_tracing
            else "Mend it."
        )
        raise InputError(
            f"{title} can't be traced by JAX ({type(error).__name__}: {cause}). {remedy}"
        ) from error


def probe_time(amplitude: jax.Array) -> jax.Array:
    """A time of up to a second that goes with these probing amplitudes."""
    return jnp.minimum(amplitude.mean(), 1)


def scattered(count: int, step: float) -> np.ndarray:
    """Fixed numbers spread over [0, 1), for an irrational `step`."""
    return np.modf(np.arange(1, count + 1) * step)[0]


def _pattern_for(leaf: jax.Array, index: int) -> np.ndarray:
    """Fixed numbers in [0, 1) with the leaf's shape, which differ from those of a pytree's other leaves."""
    return scattered(leaf.size, math.sqrt(index + 2.5)).reshape(leaf.shape)


def perturb_leaves(tree: PyTree) -> PyTree:
    """Add a different fixed pattern to each leaf of a memory or a state, so that a probe tells them apart.

    Leaves keep their types. Flags and random keys are left as they are.
    """
    leaves, structure = jax.tree.flatten(tree)
    for index, leaf in enumerate(leaves):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            leaves[index] = leaf + _pattern_for(leaf, index).astype(leaf.dtype)
        elif jnp.issubdtype(leaf.dtype, jnp.integer):
            leaves[index] = leaf + (1 + 4 * _pattern_for(leaf, index)).astype(leaf.dtype)
    return jax.tree.unflatten(structure, leaves)


def summarize_leaves(tree: PyTree, dtype: np.dtype) -> jax.Array:
    """One modest number that depends on every value in a memory or a state, apart from its random keys."""
    total = jnp.zeros((), dtype)
    for index, leaf in enumerate(jax.tree.leaves(tree)):
        if leaf.size and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            # The offset lets a change of sign show.
            size = jnp.log1p(jnp.abs(leaf + 0.3)).astype(dtype)
            total += jnp.mean((0.5 + _pattern_for(leaf, index)).astype(dtype) * size)
    return total
