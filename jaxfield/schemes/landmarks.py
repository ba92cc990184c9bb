"""Finding where a stimulus may hide a pulse, by watching the values inside it.

No set of sample times can see every pulse, but the operations that make one give it away. A box needs a
comparison whose two sides cross, a triangle an `abs` or a `maximum` whose argument passes zero, and a
Gaussian an `exp` whose argument comes up to zero. Those arguments vary slowly however narrow the pulse is.
We call them landmarks. This module evaluates a stimulus one operation at a time, and collects them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# The names of JAX's primitive operations, by the way in which they can change abruptly.
_SWITCH_WHERE_EQUAL = frozenset(["ge", "gt", "le", "lt", "max", "min"])
_SINGULAR_AT_ZERO = frozenset(["abs", "cbrt", "log", "rsqrt", "sign", "sqrt"])
_RAMPS = frozenset(
    ["asinh", "atan", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "logistic", "sinh", "tanh"]
)
_STAIRS = frozenset(["ceil", "floor", "round"])
_CALLS = frozenset(
    ["checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "pjit", "remat2"]
)
_LOOPS = frozenset(["scan", "while"])

# A ramp, such as tanh, does all that it does while its argument is within a few units of zero.
_RAMP_WIDTH = 4.0
# Between the samples, a landmark is taken to pass their range by at most this share of it.
_OVERSHOOT = 0.25
# A power up to this one can't narrow a bump by much.
_HIGHEST_GENTLE_POWER = 8


class Landmarks(NamedTuple):
    """The landmarks of a stimulus at one time, or with leading axes for many times.

    Attributes:
        switches: The stimulus may jump or kink where one of these is zero.
        ramps: It may rise or fall while one of these is near zero.
        counts: Whole numbers, such as an index into a table. It may jump where one of them changes.
        loops: What comes out of loops and callbacks, whose own landmarks can't be seen.
    """

    switches: list[Array]
    ramps: list[Array]
    counts: list[Array]
    loops: list[Array]


def evaluate_with_landmarks(function: Callable[[Array], Array], time: Array) -> tuple[Array, Landmarks]:
    """Return `function(time)`, and those of its landmarks that depend on the time."""
    landmarks = Landmarks([], [], [], [])
    (value,) = _interpret(jax.make_jaxpr(function)(time), [time], [True], landmarks)
    return value, landmarks


def may_hide_a_change(landmarks: Landmarks) -> Array:
    """Whether the stimulus may change abruptly among some sample times, which are the first axis."""
    found = jnp.asarray(False)
    for values in landmarks.switches:
        found |= _nears_zero(values, least_range=0.0)
    for values in landmarks.ramps:
        found |= _nears_zero(values, least_range=_RAMP_WIDTH)
    for values in landmarks.counts:
        found |= (values != values[0]).any()
    return found


def _nears_zero(values: Array, least_range: float) -> Array:
    low, high = values.min(0), values.max(0)
    margin = _OVERSHOOT * (high - low)
    return ((high - low > least_range) & (low - margin <= 0) & (high + margin >= 0)).any()


def _interpret(program: Any, inputs: Sequence[Any], vary: Sequence[bool], landmarks: Landmarks) -> list[Any]:
    """Evaluate a jaxpr, and add to `landmarks`. `vary` says which of the inputs depend on the time."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False))
    varying = {variable for variable, varies in zip(jaxpr.invars, vary, strict=True) if varies}

    def is_literal(variable: Any) -> bool:
        return hasattr(variable, "val")

    def read(variable: Any) -> Any:
        return variable.val if is_literal(variable) else values[variable]

    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        operands = [read(variable) for variable in equation.invars]
        operands_vary = [not is_literal(variable) and variable in varying for variable in equation.invars]
        if name in _CALLS:
            inner = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
            results = _interpret(inner, operands, operands_vary, landmarks)
        else:
            results = equation.primitive.bind(*operands, **params)
            if not equation.primitive.multiple_results:
                results = [results]
            if name == "cond":
                for branch in params["branches"]:
                    _interpret(branch, operands[1:], operands_vary[1:], landmarks)
            elif any(operands_vary):
                _collect(name, params, operands, results, landmarks)
        values.update(zip(equation.outvars, results, strict=True))
        if any(operands_vary):
            varying.update(equation.outvars)
    return [read(variable) for variable in jaxpr.outvars]


def _collect(
    name: str, params: dict[str, Any], operands: list[Any], results: Sequence[Any], landmarks: Landmarks
) -> None:
    """Add the landmarks of one operation whose operands depend on the time."""
    if name in _LOOPS or "callback" in name:
        landmarks.loops.extend(result for result in results if _is_float(result))
        landmarks.counts.extend(result for result in results if jnp.issubdtype(result.dtype, jnp.integer))
        return
    if not any(map(_is_float, operands)):
        return
    first = operands[0]
    if name in _SWITCH_WHERE_EQUAL:
        landmarks.switches.append(first - operands[1])
    elif name == "clamp":
        landmarks.switches.extend([operands[1] - first, operands[1] - operands[2]])
    elif name in _SINGULAR_AT_ZERO and _is_float(first):
        landmarks.switches.append(first)
    elif name == "div":
        landmarks.switches.append(jnp.asarray(operands[1]))
    elif name in _RAMPS:
        landmarks.ramps.append(first)
    elif name in _STAIRS or jnp.issubdtype(results[0].dtype, jnp.integer):
        landmarks.counts.append(results[0])
    elif name == "rem":
        landmarks.counts.append(jnp.trunc(first / operands[1]))
    elif name in ("pow", "integer_pow"):
        power = operands[1] if name == "pow" else params["y"]
        if name == "pow" or not 0 <= power <= _HIGHEST_GENTLE_POWER:
            # x^n is exp(n ln|x|).
            landmarks.ramps.append(power * jnp.log(jnp.maximum(jnp.abs(first), math.exp(-700))))


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)
