"""A user's own scheme: two functions, given the field's numbers and the inhibition."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array

from jaxfield.errors import InputError
from jaxfield.measures.turns import wrapped
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate
from jaxfield.model.pair import Oscillator
from jaxfield.schemes.base import STATIC, Leaf, Method, Normals, Params, Scheme, Sites, State
from jaxfield.schemes.operators import coupling_operator, smoothing_operator
from jaxfield.validation import number, short_repr


@dataclass(frozen=True)
class CustomScheme:
    """Your own equations for one member, to give as `scheme=` to `simulate`, `sweep` or `boundary`.

    The state is any pytree with the attributes `amplitude` and `phase` (in radians), each with one value
    for each site. A NamedTuple with two properties will do. Measures can read its other attributes too.

    Args:
        init: `init(amplitude, phase)` gives the first state.
        step: `step(state, normals, model, **parameters)` gives the state `model.dt` seconds later.
            `normals` is two arrays of standard normals. `model.couple(x)` is C x along the last axis,
            `model.inhibition(amplitude)` is δ·g, and `model.pair` has the numbers of the `EIPair`.
            Its keywords can be swept. Results name the scheme after this function.
        dt: The default step, in seconds. Its accuracy is not checked for you.

    Example:
        from typing import NamedTuple

        class Sites(NamedTuple):
            amplitude: jax.Array
            phase: jax.Array

        def decay(state, normals, model, rate):
            loss = (rate + model.inhibition(state.amplitude)) * model.dt
            return Sites(state.amplitude * jnp.exp(-loss), state.phase)

        jf.sweep("A", scheme=jf.CustomScheme(Sites, decay, dt=1e-3), rate=[1, 2])
    """

    init: Callable[[Array, Array], Any]
    step: Callable[..., Any]
    dt: float

    def __post_init__(self) -> None:
        for name, function in (("init", self.init), ("step", self.step)):
            if not callable(function):
                raise InputError(f"{name} must be a function, got {short_repr(function)}. Give one.")


@dataclass(frozen=True)
class Model:
    """What a user's step is told of the field and the gate. `CustomScheme` describes each attribute."""

    dt: Array
    pair: SimpleNamespace
    couple: Callable[[Array], Array]
    inhibition: Callable[[Array], Array]


@register_dataclass
@dataclass(frozen=True)
class CustomState(State):
    """A user's state, beside the gate's memory. Its properties work on one member only."""

    sites: Any
    memory: Any = None

    @property
    def own(self) -> Any:
        return self.sites

    @property
    def amplitude(self) -> Sites:  # type: ignore[override]
        # The median relies on a clear sign bit.
        return jnp.abs(self.sites.amplitude)

    @property
    def turns(self) -> Sites:  # type: ignore[override]
        return wrapped(self.sites.phase / math.tau)


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Custom(Scheme):
    """A `CustomScheme` on one field. The gate's memory moves once a step, by the amplitude at its start.

    Attributes:
        first_state: The user's `init`, as `next_state` is their `step`.
        parameters: The names in `params` that go to the user's step, and not to the gate.
        pair: The numbers of `pair_numbers`.
    """

    takes = ("noise_width",)
    accurate_rate_times_step = None
    is_pointwise = False
    has_own_rhythm = True

    first_state: Callable[[Array, Array], Any] = field(metadata=STATIC)
    next_state: Callable[..., Any] = field(metadata=STATIC)
    parameters: tuple[str, ...] = field(metadata=STATIC)
    coupling: Any
    pair: Leaf

    @staticmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> Scheme:
        raise TypeError("Only the variant that custom_method gives knows the user's functions.")

    def _state(self, amplitude: Sites, turns: Sites, memory: Any) -> State:
        return CustomState(first_sites(self.first_state, amplitude, math.tau * turns), memory)

    def advance(self, normals: Normals, state: CustomState, params: Params) -> CustomState:
        def inhibition(amplitude: Array) -> Array:
            return self._inhibit(amplitude, state.memory, self.dt, params)[0]

        model = Model(jnp.asarray(self.dt), SimpleNamespace(**self.pair), self.coupling, inhibition)
        sites = self.next_state(
            state.sites, self._smoothed(normals), model, **{name: params[name] for name in self.parameters}
        )
        return CustomState(sites, self._inhibit(state.amplitude, state.memory, self.dt, params)[1])

    def _inhibit(
        self, amplitude: Sites, memory: Any, dt: Leaf, params: Params, after: Leaf = 0.0
    ) -> tuple[Sites, Any]:
        for_the_gate = {name: value for name, value in params.items() if name not in self.parameters}
        return super()._inhibit(amplitude, memory, dt, for_the_gate, after)


def first_sites(init: Callable[[Array, Array], Any], amplitude: Array, phase: Array) -> Any:
    """Call the user's `init`, and check that its state has an amplitude and a phase for each site."""
    sites = init(amplitude, phase)
    for name in ("amplitude", "phase"):
        value = getattr(sites, name, None)
        if (getattr(value, "shape", None), getattr(value, "dtype", None)) != (
            amplitude.shape,
            amplitude.dtype,
        ):
            raise InputError(
                f"The scheme's state must have the attribute {name}, a {amplitude.dtype} array of shape "
                f"{amplitude.shape}, got {short_repr(value)}. Return one that has it from init."
            )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), sites)


def check_same_form(later: Any, first: Any) -> None:
    """Refuse a step that changes the state's type, shapes or dtypes."""
    if _form(later) != _form(first):
        raise InputError(
            f"The scheme's step must return a state like init's, {_form(first)[1]}, "
            f"got {_form(later)[1]}. Keep its type, shapes and dtypes."
        )


def _form(tree: Any) -> tuple[object, list[str]]:
    leaves = [f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}" for leaf in jax.tree.leaves(tree)]
    return jax.tree.structure(tree), leaves


def pair_numbers(pair: Oscillator, dtype: str) -> dict[str, np.ndarray]:
    """The pair's parameters and what follows from them, as arrays, so that they can differ between cells."""
    derived = {
        name: getattr(pair, name)
        for name, member in vars(type(pair)).items()
        if isinstance(member, property) and not name.startswith("_")
    }
    return {name: np.asarray(value, dtype) for name, value in (asdict(pair) | derived).items()}


def custom_method(scheme: CustomScheme, name: str, parameters: tuple[str, ...]) -> Method:
    """Declare a user's scheme, whose step takes these keywords, as the registry declares a built-in one."""
    return Custom.variant(
        name=name,
        default_step=number("The scheme's dt", scheme.dt, above=0),
        build=staticmethod(partial(_build_custom, scheme, parameters)),
    )


def _build_custom(
    scheme: CustomScheme, parameters: tuple[str, ...], field: Field, gate: Gate, *, dt: float, dtype: str
) -> Custom:
    return Custom(
        gate=gate,
        shape=field.shape,
        dtype=dtype,
        dt=np.dtype(dtype).type(number("dt", dt, above=0)),
        smoothing=smoothing_operator(field, dtype),
        first_state=scheme.init,
        next_state=scheme.step,
        parameters=parameters,
        coupling=coupling_operator(field, dtype),
        pair=pair_numbers(field.pair, dtype),
    )
