"""The scheme of a call: a built-in one, or a user's, checked before any computing."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxfield.errors import InputError
from jaxfield.model.pair import EIPair
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import (
    Keywords,
    KnownFunction,
    Shape,
    identity_of,
    name_of,
    perturb_leaves,
    scattered,
    summarize_leaves,
    tracing,
)
from jaxfield.schemes.base import Method
from jaxfield.schemes.cartesian_explicit import cartesian
from jaxfield.schemes.custom import (
    CustomScheme,
    Model,
    check_same_form,
    custom_method,
    first_sites,
    pair_numbers,
)
from jaxfield.schemes.polar import polar
from jaxfield.schemes.published import published
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import choice

_PROBE_STEP = 1e-3


def built_in_method(scheme: object) -> Method:
    """The scheme of this name, or the one that this function builds."""
    is_a_builder = any(scheme is each for each in (cartesian, polar, published))
    return METHODS[
        choice("scheme", name_of(scheme) if is_a_builder and callable(scheme) else scheme, METHODS)
    ]


def scheme_name(scheme: object) -> str:
    """The name that results give the argument `scheme`."""
    if not isinstance(scheme, CustomScheme):
        return built_in_method(scheme).name
    # A result that named a built-in scheme would go on, or be replayed, as that one.
    name = name_of(scheme.step)
    return f"custom {name}" if name.lower() in METHODS else name


def keywords_of_scheme(scheme: object) -> Keywords:
    """The parameters that a scheme's step names."""
    return Keywords.of(scheme.step, inputs=3) if isinstance(scheme, CustomScheme) else Keywords()


@dataclass(frozen=True, eq=False)
class UsersScheme:
    """A `CustomScheme`, and those of the call's parameters that reach it."""

    scheme: CustomScheme
    name: str
    parameters: tuple[str, ...]

    @classmethod
    def from_arguments(cls, scheme: CustomScheme, given: Collection[str]) -> "UsersScheme":
        """The scheme with these parameters, if its step needs no others."""
        name = scheme_name(scheme)
        for parameter in keywords_of_scheme(scheme).required:
            if parameter not in given:
                raise InputError(f"The scheme {name!r} needs {parameter}, got none. Give it a value.")
        return cls(scheme, name, tuple(given))

    def method(self, shapes: Iterable[Shape], dtype: str) -> Method:
        """What the scheme declares. JAX must be able to trace it on fields of these shapes."""
        identity = identity_of(self.fingerprint(shape, dtype) for shape in shapes)
        init, step = (KnownFunction(each, identity) for each in (self.scheme.init, self.scheme.step))
        return custom_method(CustomScheme(init, step, self.scheme.dt), self.name, self.parameters)

    def abstract_state(self, shape: Shape, dtype: str) -> PyTree:
        """The shapes and types of the user's state."""
        sites = jax.ShapeDtypeStruct((math.prod(shape),), dtype)
        with tracing(f"The init of the scheme {self.name!r}", dtype):
            return jax.eval_shape(lambda *arrays: first_sites(self.scheme.init, *arrays), sites, sites)

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """Trace the first state, one step from any state, and how a state gives its amplitude and phase."""
        sites, pair = math.prod(shape), pair_numbers(EIPair(), dtype)

        def init_and_step(state: PyTree, inputs: Mapping[str, jax.Array]) -> PyTree:
            # The stand-ins mix the sites, and the gate's is nonlinear, so that the trace shows what each
            # was applied to even under vmap or grad.
            model = Model(
                dt=inputs["the step"],
                pair=SimpleNamespace(**{name: inputs[f"the pair's {name}"] for name in pair}),
                couple=lambda x: x @ inputs["the coupling"],
                inhibition=lambda z: jnp.sin(inputs["the gate"] * z * jnp.sum(z)),
            )
            normals = inputs["the first normals"], inputs["the second normals"]
            later = self.scheme.step(
                state, normals, model, **{name: inputs[name] for name in self.parameters}
            )
            check_same_form(later, state)
            first = first_sites(self.scheme.init, inputs["the amplitude"], inputs["the phase"])
            return first, later, state.amplitude, state.phase

        scalars = [*self.parameters, "the step", "the gate"]
        arrays = ["the amplitude", "the phase", "the first normals", "the second normals"]
        shapes: dict[str, Shape] = {"the coupling": (sites, sites)}
        shapes |= {f"the pair's {name}": jnp.shape(value) for name, value in pair.items()}
        shapes |= dict.fromkeys(scalars, ()) | dict.fromkeys(arrays, (sites,))
        inputs = {name: jax.ShapeDtypeStruct(each, dtype) for name, each in shapes.items()}
        with tracing(f"The scheme {self.name!r}", dtype):
            return fingerprint_of(init_and_step, self.abstract_state(shape, dtype), named=inputs)

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """Probe the scheme: the amplitudes after one step, plus a number that depends on the whole state."""
        later = self.run_probe(amplitude, values, perturb_leaves)
        return later.amplitude + summarize_leaves((later, later.phase), amplitude.dtype)

    def run_probe(
        self, amplitude: jax.Array, values: Mapping[str, jax.Array], alter: Callable[[PyTree], PyTree]
    ) -> PyTree:
        """The state after one step on a fixed ring, with `alter` applied to the first state."""
        phase, *noise = (scattered(len(amplitude), math.sqrt(n)).astype(amplitude.dtype) for n in (2, 3, 5))
        model = Model(
            dt=jnp.asarray(_PROBE_STEP, amplitude.dtype),
            pair=SimpleNamespace(**pair_numbers(EIPair(), amplitude.dtype.name)),
            couple=lambda x: 50 * jnp.roll(x, 1, -1),
            inhibition=lambda z: 100 * jnp.tanh(z),
        )
        state = first_sites(self.scheme.init, amplitude, jnp.asarray(math.tau * phase))
        return self.scheme.step(alter(state), tuple(map(jnp.asarray, noise)), model, **values)
