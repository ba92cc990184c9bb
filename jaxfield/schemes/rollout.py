"""Repeating a step function over time, with observations on the way and little memory for gradients."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxfield.errors import InputError
from jaxfield.validation import whole_number

_LONGEST_PLAIN_SCAN = 32


def rollout(
    step: Callable[[Any, Any, Any], Any],
    key: Any,
    state: Any,
    params: Any,
    steps: int,
    *,
    every: int | None = None,
    observe: Callable[[Any], Any] | None = None,
) -> tuple[Any, Any]:
    """Apply `step(key, state, params)` `steps` times to one member. Use `vmap` for an ensemble.

    Step i gets the key `jax.random.fold_in(key, i)`. Under `grad`, memory grows as the square root of
    `steps`, because most states are computed again in place of being kept.

    Args:
        step: A scheme's `step`, or any function of that form. The state may be any pytree.
        every: Observe after each `every` steps, which must divide `steps`. By default, after each one.
        observe: What to keep of a state, as any pytree. By default nothing is kept.

    Returns:
        The last state, and the observations stacked along a new first axis (None without `observe`).

    Example:
        scheme, key = jf.cartesian("E"), jax.random.key(0)
        last, peaks = jf.rollout(scheme.step, key, scheme.init(key), {}, 200, every=20,
                                 observe=lambda state: state.amplitude.max())
    """
    steps = whole_number("steps", steps, at_least=1)
    every = 1 if every is None else whole_number("every", every, at_least=1)
    if steps % every:
        raise InputError(f"every must divide steps={steps}, got {every}. Change one of them.")

    def one_step(carry: Any, _: None) -> tuple[Any, None]:
        index, state = carry
        return (index + 1, step(jax.random.fold_in(key, index), state, params)), None

    def one_observation(carry: Any, _: None) -> tuple[Any, Any]:
        carry, _ = _checkpointed_scan(one_step, carry, every)
        return carry, None if observe is None else observe(carry[1])

    (_, state), observations = _checkpointed_scan(one_observation, (jnp.uint32(0), state), steps // every)
    return state, observations


def _checkpointed_scan(body: Callable[[Any, None], Any], carry: Any, length: int) -> tuple[Any, Any]:
    """`lax.scan`, as about √length stretches of which a gradient keeps only the first states."""

    def scan(function: Callable[[Any, None], Any], carry: Any, length: int) -> tuple[Any, Any]:
        return lax.scan(jax.checkpoint(function, prevent_cse=False), carry, length=length)

    if length == 1:
        return lax.scan(body, carry, length=1)
    if length <= _LONGEST_PLAIN_SCAN:
        return scan(body, carry, length)
    # A stretch that divides the length leaves no remainder to compile.
    root = math.isqrt(length)
    stretch = next((size for size in range(root, root // 2, -1) if length % size == 0), root)
    stretches, remainder = divmod(length, stretch)
    carry, stacked = scan(lambda carry, _: scan(body, carry, stretch), carry, stretches)
    outputs = jax.tree.map(lambda x: x.reshape(stretches * stretch, *x.shape[2:]), stacked)
    if remainder:
        carry, rest = scan(body, carry, remainder)
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)
    return carry, outputs
