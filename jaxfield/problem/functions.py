"""What users' gates, measures, stimuli and schemes share: their keywords, tracing and identity."""

import inspect
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from jaxfield.errors import InputError
from jaxfield.precision import computing_in
from jaxfield.problem.fingerprint import Fingerprint

Shape = tuple[int, ...]
_Parameter = inspect.Parameter
_BY_KEYWORD = (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)
_BY_POSITION = (_Parameter.POSITIONAL_ONLY, _Parameter.POSITIONAL_OR_KEYWORD)


class Fingerprintable(Protocol):
    """A function that a folder must be able to tell from another."""

    @property
    def name(self) -> str: ...

    @property
    def parameters(self) -> tuple[str, ...]: ...

    def program(self, shape: Shape, dtype: str) -> Fingerprint:
        """What it computes on a field of this shape."""

    def answer(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """One number, or one for each site, that depends on as much of it as can be."""


@dataclass(frozen=True)
class KnownFunction:
    """A function that is equal to any other with its identity, and so shares their compiled programs.

    A fresh lambda then reuses a program, and a function whose globals have changed does not.
    """

    function: Callable[..., Any] = field(compare=False)
    identity: str
    threshold_by_position: bool = field(default=False, compare=False)

    def __call__(self, *arguments: Any, **values: Any) -> Any:
        positional = [values.pop("threshold")] if self.threshold_by_position else []
        return self.function(*arguments, *positional, **values)


@dataclass(frozen=True)
class Keywords:
    """A function's parameters, after the inputs that it is given by position."""

    names: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    takes_any: bool = True
    first_by_position: str | None = None
    first_has_a_default: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any], inputs: int) -> "Keywords":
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


def identity_of(programs: Iterable[Fingerprint]) -> str:
    """Text that is equal only where a compiled program can be shared."""
    return " ".join(
        uuid.uuid4().hex if program.is_opaque or program.has_effects else program.checksum
        for program in programs
    )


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
    return jax.numpy.minimum(amplitude.mean(), 1)


def scattered(sites: int, step: float) -> np.ndarray:
    """Fixed numbers spread over [0, 1), for an irrational `step`."""
    return np.modf(np.arange(1, sites + 1) * step)[0]
