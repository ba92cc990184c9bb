"""The scheme of a request: a built-in one, or a user's, checked before any computing."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

from jaxfield.errors import InputError
from jaxfield.model.pair import EIPair
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import (
    Keywords,
    KnownFunction,
    Shape,
    identity_of,
    name_of,
    scattered,
    tracing,
)
from jaxfield.schemes.base import Method
from jaxfield.schemes.cartesian_explicit import cartesian
from jaxfield.schemes.custom import CustomScheme, Model, check_same_form, custom, first_sites, pair_numbers
from jaxfield.schemes.polar import polar, published
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import choice, number

_PROBE_STEP = 1e-3


def built_in_method(scheme: object) -> Method:
    """The scheme of this name, or the one that this function builds."""
    is_a_builder = any(scheme is each for each in (cartesian, polar, published))
    return METHODS[
        choice("scheme", name_of(scheme) if is_a_builder and callable(scheme) else scheme, METHODS)
    ]


def keywords_of_scheme(scheme: object) -> Keywords:
    """The parameters that a scheme's step names."""
    return Keywords.of(scheme.step, inputs=3) if isinstance(scheme, CustomScheme) else Keywords()


@dataclass(frozen=True, eq=False)
class UsersScheme:
    """A `CustomScheme`, and those of the request's parameters that reach it."""

    scheme: CustomScheme
    name: str
    parameters: tuple[str, ...]

    @classmethod
    def checked(cls, scheme: CustomScheme, given: Collection[str]) -> "UsersScheme":
        name = name_of(scheme.step)
        for parameter in keywords_of_scheme(scheme).required:
            if parameter not in given:
                raise InputError(f"The scheme {name!r} needs {parameter}, got none. Give it a value.")
        # A result that named a built-in scheme would go on, or be replayed, as that one.
        return cls(scheme, f"custom {name}" if name.lower() in METHODS else name, tuple(given))

    def method(self, shapes: Iterable[Shape], dtype: str) -> Method:
        """What the scheme declares. JAX must be able to trace it on fields of these shapes."""
        identity = identity_of(self.program(shape, dtype) for shape in shapes)
        # A compiled program returns the class of state that it was traced with.
        identity += f" {id(type(self.abstract_state(next(iter(shapes)), dtype)))}"
        init, step = (KnownFunction(each, identity) for each in (self.scheme.init, self.scheme.step))
        return Method(
            name=self.name,
            build=partial(custom, CustomScheme(init, step, self.scheme.dt), self.parameters),
            default_step=number("The scheme's dt", self.scheme.dt, above=0),
            accurate_rate_times_step=None,
            takes=("noise_width",),
            is_pointwise=False,
        )

    def abstract_state(self, shape: Shape, dtype: str) -> Any:
        """The shapes and types of the user's state."""
        sites = jax.ShapeDtypeStruct((math.prod(shape),), dtype)
        with tracing(f"The init of the scheme {self.name!r}", dtype):
            return jax.eval_shape(lambda *arrays: first_sites(self.scheme.init, *arrays), sites, sites)

    def program(self, shape: Shape, dtype: str) -> Fingerprint:
        def everything(state: Any, arrays: list[jax.Array], dt: jax.Array, pair: Any, values: Any) -> Any:
            amplitude, phase, first_noise, second_noise, coupling, inhibition = arrays
            model = Model(dt, SimpleNamespace(**pair), lambda x: coupling * x, lambda z: inhibition * z)
            later = self.scheme.step(state, (first_noise, second_noise), model, **values)
            check_same_form(later, state)
            return first_sites(self.scheme.init, amplitude, phase), later, state.amplitude, state.phase

        scalar, sites = (jax.ShapeDtypeStruct(each, dtype) for each in ((), (math.prod(shape),)))
        state, values = self.abstract_state(shape, dtype), dict.fromkeys(self.parameters, scalar)
        with tracing(f"The scheme {self.name!r}", dtype):
            return fingerprint_of(
                everything, state, [sites] * 6, scalar, pair_numbers(EIPair(), dtype), values
            )

    def answer(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """The amplitudes after one step on a fixed ring."""
        phase, *noise = (scattered(len(amplitude), math.sqrt(n)).astype(amplitude.dtype) for n in (2, 3, 5))
        model = Model(
            dt=jnp.asarray(_PROBE_STEP, amplitude.dtype),
            pair=SimpleNamespace(**pair_numbers(EIPair(), amplitude.dtype.name)),
            couple=lambda x: 50 * jnp.roll(x, 1, -1),
            inhibition=lambda z: 100 * jnp.tanh(z),
        )
        state = first_sites(self.scheme.init, amplitude, jnp.asarray(math.tau * phase))
        return self.scheme.step(state, tuple(map(jnp.asarray, noise)), model, **values).amplitude
