"""The built-in gates, and how a gate of either kind is called.

A gate turns one member's amplitudes Z into a level g at each site, which is then damped by δ·g more. It is a
plain function, or a `StatefulGate` that also has a memory. z* is the threshold.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfield.errors import InputError
from jaxfield.fusion import stored_on_cpu
from jaxfield.validation import short_repr


@dataclass(frozen=True)
class StatefulGate:
    """A gate with a memory of its own, which may be any pytree of arrays.

    Args:
        init: `init(amplitude)` gives one member's first memory.
        step: `step(amplitude, memory, dt, **parameters)` gives g for the next `dt` seconds, and the
            memory after them. It may be called several times in a scheme's step.

    Example:
        def lagging(amplitude, felt, dt, threshold):
            felt = amplitude + (felt - amplitude) * jnp.exp(-dt / 0.01)
            return jf.saturation(felt, threshold), felt

        gate = jf.StatefulGate(init=jnp.zeros_like, step=lagging)
    """

    init: Callable[[Array], Any]
    step: Callable[..., tuple[Array, Any]]

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function):
                raise InputError(f"{name} must be a function, got {short_repr(function)}. Give one.")


Gate = Callable[..., Array] | StatefulGate


def no_inhibition(amplitude: Float[Array, "*site"], threshold: ArrayLike = 0.0) -> Float[Array, "*site"]:
    """$g = 0$ at every site. The threshold plays no part.

    Example:
        jf.simulate("E", jf.no_inhibition, members=8)
    """
    return jnp.zeros_like(amplitude)


def static(amplitude: Float[Array, "*site"], threshold: ArrayLike = 0.0) -> Float[Array, "*site"]:
    """$g = 1$ at every site, so the field is damped by δ more. The threshold plays no part.

    Example:
        jf.simulate("A", jf.static, bound=-5, members=8)
    """
    return jnp.ones_like(amplitude)


def binary(amplitude: Float[Array, "*site"], threshold: ArrayLike) -> Float[Array, "*site"]:
    """$g = 1$ where $Z > z^*$, and otherwise 0. It has no useful gradient.

    Args:
        amplitude: Z at each site of one member.
        threshold: z*. Patterns start near 0.7 under `cartesian`, and near 145 under `published`.

    Returns:
        g at each site, 0 or 1.

    Example:
        jf.binary(jnp.array([0.5, 2.0]), threshold=1)
    """
    return jnp.greater(amplitude, threshold).astype(jnp.result_type(amplitude, float))


def saturation(amplitude: Float[Array, "*site"], threshold: ArrayLike) -> Float[Array, "*site"]:
    r"""A gate that climbs to 1 over the last few units below z*.

    $$g = \frac{1}{1 + \max(0, z^* - Z)}$$

    Args:
        amplitude: Z at each site of one member.
        threshold: z*. Patterns start near 1.4 under `cartesian`, and near 145 under `published`.

    Returns:
        g at each site, from 0 to 1.

    Example:
        jf.saturation(jnp.array([0.5, 2.0]), threshold=1)
    """
    return 1 / (1 + jnp.maximum(0, threshold - amplitude))


def cubic(amplitude: Float[Array, "*site"]) -> Float[Array, "*site"]:
    r"""$g = Z^2$, which gives the cubic term $-\delta |w|^2 w$ of the Hopf model. The usual δ is 1.

    It has no threshold and no upper limit, so any δ above 0 bounds the amplitude. Without noise, a site that
    grows at the rate a settles at $Z = \sqrt{a / \delta}$.

    Example:
        jf.cubic(jnp.array([0.5, 2.0]))
    """
    return jnp.square(amplitude)


def _solve_cubic(free: Array, half_loss: Array) -> Array:
    """`BuiltInGate.solved` for `cubic`. The factor is applied twice, so it is the root of a whole step's.

    That is known exactly: dZ/dt = −δZ³ takes Z to Z / √(1 + 2δΔt Z²).
    """
    return jax.lax.rsqrt(jnp.sqrt(1 + 4 * half_loss * free**2))


def _solve_binary(free: Array, half_loss: Array, threshold: ArrayLike) -> Array:
    """`BuiltInGate.solved` for `binary`. A site above z* is brought down to it, if g = 1 is enough."""
    return jnp.where(
        free > threshold, jnp.maximum(threshold / jnp.where(free > 0, free, 1), jnp.exp(-half_loss)), 1
    )


def _solve_saturation(free: Array, half_loss: Array, threshold: ArrayLike) -> Array:
    """`BuiltInGate.solved` for `saturation`.

    With f taken as linear between g = 0 and g = 1, the condition g (1 + z* − Z f) = 1 is quadratic in g.
    """
    drop = -jnp.expm1(-half_loss) * free
    gap = 1 + threshold - free
    denominator = jnp.where(gap + drop > 1, gap + jnp.sqrt(gap**2 + 4 * drop + 1e-30), 2)
    return jnp.exp(-half_loss * 2 / jnp.maximum(stored_on_cpu(denominator), 2))


def _adapt(
    amplitude: Float[Array, "*site"],
    memory: Float[Array, "*site"],
    dt: ArrayLike,
    threshold: ArrayLike,
    time_constant: ArrayLike = 0.05,
    gain: ArrayLike = 0.5,
) -> tuple[Float[Array, "*site"], Float[Array, "*site"]]:
    """The step of `homeostatic`: g over the next `dt` seconds, and the memory after them."""
    excess = amplitude / jnp.maximum(threshold, 1e-12) - 1
    later = jnp.clip(memory + excess * (dt / time_constant), 0, 1)
    return jnp.clip((memory + later) / 2 + gain * excess, 0, 1), later


homeostatic = StatefulGate(init=jnp.zeros_like, step=_adapt)
r"""A gate whose memory m starts at 0. Both g and m are kept in [0, 1].

$$g = m + \text{gain} \cdot (Z/z^* - 1), \qquad \tau \frac{dm}{dt} = Z/z^* - 1$$

z* is `threshold` and τ is `time_constant`, 0.05 s by default. A site whose m stays off its limits has a
time-averaged amplitude of exactly z*. `gain` is 0.5 by default. At 0 the rule is purely slow, and the
amplitude then swings about z* without settling, as prey does under a predator.

Example:
    jf.simulate("A", jf.homeostatic, delta=200, threshold=50, time_constant=0.02, members=8)
"""


@dataclass(frozen=True)
class BuiltInGate:
    """What a built-in gate declares about itself.

    Attributes:
        is_at_most_one: Whether it keeps g within [0, 1], so that δ is the most that it can inhibit.
        level: g, if it ignores the amplitude and so leaves the model linear.
        positive: The parameters that must be above 0.
        solved: The implicit half step in closed form. `solved(Z, c, **parameters)` is the factor f by which
            the gate shrinks an amplitude Z, so that f = exp(−c · gate(f Z)). c is δ times the half step.
        is_solved_exactly: Whether `solved`, applied twice, is exact for a whole step of any length.
    """

    name: str
    gate: Gate
    is_at_most_one: bool = True
    level: float | None = None
    positive: tuple[str, ...] = ()
    solved: Callable[..., Array] | None = None
    is_solved_exactly: bool = False


GATES = {
    each.name: each
    for each in (
        BuiltInGate("none", no_inhibition, level=0.0),
        BuiltInGate("static", static, level=1.0),
        BuiltInGate("binary", binary, solved=_solve_binary),
        BuiltInGate("saturation", saturation, solved=_solve_saturation),
        BuiltInGate("homeostatic", homeostatic, positive=("time_constant",)),
        BuiltInGate("cubic", cubic, is_at_most_one=False, solved=_solve_cubic, is_solved_exactly=True),
    )
}


def rule_of(gate: Gate) -> Callable[..., Any]:
    """The function that takes the gate's parameters: a stateful gate's `step`, or a plain gate itself."""
    return gate.step if isinstance(gate, StatefulGate) else gate


def find_built_in(gate: Gate) -> BuiltInGate | None:
    """The built-in gate whose rule this one uses, perhaps with some of its parameters bound."""
    rule = rule_of(gate)
    while isinstance(rule, partial):
        rule = rule.func
    return next((each for each in GATES.values() if rule_of(each.gate) is rule), None)


def declaration_of(gate: Gate) -> BuiltInGate | None:
    """The declaration of a built-in gate, or None for any other, even one that wraps a built-in gate.

    A `StatefulGate` is compared by value, since a worker gets only a copy of it.
    """
    is_same = operator.eq if isinstance(gate, StatefulGate) else operator.is_
    return next((each for each in GATES.values() if is_same(each.gate, gate)), None)


def is_at_most_one(gate: Gate) -> bool:
    """Whether g is known to stay within [0, 1]. Otherwise a run watches how far it goes."""
    return bool((declared := find_built_in(gate)) and declared.is_at_most_one)


def constant_level(gate: Gate) -> float | None:
    """The level g of a built-in gate that ignores the amplitude, or None for any other gate."""
    return declared.level if (declared := declaration_of(gate)) else None


def check_gate(inhibition: object) -> Gate:
    """Return `inhibition` if it is a gate of either kind, and otherwise refuse it."""
    if not (callable(inhibition) or isinstance(inhibition, StatefulGate)):
        raise InputError(
            f"inhibition must be a gate, got {short_repr(inhibition)}. Give one, such as jf.binary."
        )
    return inhibition


def initial_memory(gate: Gate, amplitude: Float[Array, "*site"]) -> Any:
    """The gate's memory at the start, with its floats in the run's precision. A plain gate's is None."""

    def as_array(leaf: Any) -> Array:
        dtype = jnp.result_type(leaf)
        return jnp.asarray(leaf, amplitude.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)

    return jax.tree.map(as_array, gate.init(amplitude)) if isinstance(gate, StatefulGate) else None


def call_gate(
    gate: Gate, amplitude: Float[Array, "*site"], memory: Any, dt: ArrayLike, keywords: Mapping[str, Any]
) -> tuple[Float[Array, "*site"], Any]:
    """Call a gate of either kind, and return g for the next `dt` seconds and the memory after them.

    An answer of the wrong shape is refused. g gets the type of `amplitude`, and the memory keeps its own.
    """
    level: Any
    if isinstance(gate, StatefulGate):
        answer = gate.step(amplitude, memory, jnp.asarray(dt, amplitude.dtype), **keywords)
        if not (
            isinstance(answer, tuple) and len(answer) == 2 and _tree_layout(answer[1]) == _tree_layout(memory)
        ):
            raise InputError(
                f"The gate's step must return (g, memory), with memory shaped like init's, "
                f"{jax.tree.map(jnp.shape, memory)}. Got {jax.tree.map(jnp.shape, answer)}."
            )
        level = answer[0]
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), answer[1], memory)
    else:
        level = gate(amplitude, **keywords)
    if getattr(level, "shape", None) != amplitude.shape or jnp.iscomplexobj(level):
        got = f"{level.dtype}{list(level.shape)}" if hasattr(level, "shape") else short_repr(level)
        raise InputError(
            f"The gate must return a real array of shape {amplitude.shape}, one value for each site, got "
            f"{got}. Use jnp.full_like(amplitude, g) for a value that all sites share."
        )
    return jnp.asarray(level, amplitude.dtype), memory


def _tree_layout(tree: Any) -> tuple[Any, list[tuple[int, ...]]]:
    """A pytree's structure and the shapes of its leaves, which a gate's step must not change."""
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
