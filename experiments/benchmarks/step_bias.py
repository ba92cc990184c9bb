"""The bias of `cartesian`'s step, against a much finer step that follows the same Wiener paths."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfield as jf
from experiments.report import Report, mean_interval

DEFAULT_STEP, _REFINEMENT, _RECORDS = 2.5e-4, 8, 25


@partial(jax.jit, static_argnames="steps")
def _paired(coarse: Any, fine: Any, params: dict[str, float], keys: jax.Array, steps: int) -> jax.Array:
    """Late means with the axes (member, coarse or fine, amplitude or entropy)."""

    def step(key: jax.Array, states: Any, params: Any) -> Any:
        noise = jax.random.normal(key, (_REFINEMENT, 2, coarse.sites))
        followed, _ = jax.lax.scan(
            lambda y, n: (fine.advance((n[0], n[1]), y, params), None), states[1], noise
        )
        summed = noise.sum(0) / math.sqrt(_REFINEMENT)
        return coarse.advance((summed[0], summed[1]), states[0], params), followed

    def observe(states: Any) -> jax.Array:
        return jnp.array([[state.amplitude.mean(), jf.sample_entropy(state.phase)] for state in states])

    def member(key: jax.Array) -> jax.Array:
        start = coarse.init(key)
        _, seen = jf.rollout(
            step, key, (start, start), params, steps, every=steps // _RECORDS, observe=observe
        )
        return seen[-_RECORDS // 5 :].mean(0)

    return jax.vmap(member)(keys)


def bias(report: Report) -> None:
    """The worst of the two plastic gates, for the paper's coupler A and for its strongest, D."""
    keys = jax.random.split(jax.random.key(0), report.size(256, 4))
    duration, rows = report.size(0.5, 0.025), []
    cases = [("A", bound, z) for bound in (-1e-3, -25) for z in (1, 100, 300)] + [("D", -10, 300)]
    for coupler, bound, threshold in cases[: report.size(None, 1)]:
        field, found = jf.Field.ring(coupler), []
        params = {"delta": field.delta_for(bound), "threshold": float(threshold)}
        for gate in (jf.binary, jf.saturation):
            schemes = (jf.cartesian(field, gate, dt=dt) for dt in (DEFAULT_STEP, DEFAULT_STEP / _REFINEMENT))
            late = np.asarray(_paired(*schemes, params, keys, round(duration / DEFAULT_STEP)))
            change = late[:, 0] - late[:, 1]
            found.append(
                [mean_interval(100 * change[:, 0] / late[:, 1, 0].mean()), mean_interval(change[:, 1])]
            )
        amplitude, entropy = (max(each, key=lambda x: abs(x[0])) for each in zip(*found, strict=True))
        margins = (
            f"{amplitude[0]:+.2f} ± {amplitude[2] - amplitude[0]:.2f} %",
            f"{entropy[0]:+.4f} ± {entropy[2] - entropy[0]:.4f}",
        )
        rows.append([coupler, f"{bound:g}", threshold, f"{params['delta'] * DEFAULT_STEP:.3f}", *margins])
    report.say(
        f"Δt = {DEFAULT_STEP:g} against Δt/{_REFINEMENT}, {len(keys)} members, {duration} s, 95 % margins."
    )
    report.table(["coupler", "Λ*", "z*", "δ·Δt", "mean amplitude", "entropy"], rows)
