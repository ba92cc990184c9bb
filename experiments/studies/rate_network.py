"""The paper's open question: a random rate network with plastic inhibition in place of its sigmoid.

    dx/dt = −(1/τ + δ g(|x|)) x + J x        J_ij independent and normal, with σ√n = 1

Rates are in units of σ√n. Every run starts far above the threshold, so that activity which the gate
alone sustains would show.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import jaxfield as jf
from experiments.report import Report, bracketed, mean_interval
from experiments.studies.stepping import heun, product

THRESHOLD, DELTA, DURATION = 20.0, 2.0, 400.0
DECAYS, SLOW_DECAY, TOTALS = np.arange(0.6, 1.3, 0.01), 0.5, np.arange(0.7, 1.6, 0.02)
_STEP = 0.2
Drift = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array]
DRIFTS: dict[str, Drift] = {
    "sigmoid": lambda x, j, decay, delta: product(j, THRESHOLD * jnp.tanh(x / THRESHOLD)) - decay * x,
    "binary": lambda x, j, decay, delta: product(j, x) - (decay + delta * jf.binary(abs(x), THRESHOLD)) * x,
    "saturation": lambda x, j, decay, delta: (
        product(j, x) - (decay + delta * jf.saturation(abs(x), THRESHOLD)) * x
    ),
}


def network(size: int, number: int) -> NDArray:
    """J."""
    return np.random.default_rng([size, number]).normal(0, size**-0.5, (size, size))


@partial(jax.jit, static_argnums=0)
def _peaks(kind: str, j: NDArray, decays: NDArray, deltas: NDArray) -> jax.Array:
    """For each pair (1/τ, δ), the largest |x| seen in the third and in the last quarter of the run."""
    start = 3 * THRESHOLD * jax.random.normal(jax.random.key(0), (len(j),))

    def step(key: jax.Array, x: jax.Array, rates: tuple[jax.Array, jax.Array]) -> jax.Array:
        # The clip keeps a run that has blown up finite.
        return jnp.clip(heun(lambda x: DRIFTS[kind](x, jnp.asarray(j), *rates), x, _STEP), -1e30, 1e30)

    def run(*rates: Any) -> jax.Array:
        steps = round(DURATION / _STEP)
        _, seen = jf.rollout(
            step, jax.random.key(0), start, rates, steps, every=5, observe=lambda x: abs(x).max()
        )
        return seen.reshape(4, -1).max(-1)[2:]

    return jax.vmap(run)(decays, deltas)


def critical_decay(kind: str, j: NDArray) -> float:
    """Midway between the largest 1/τ at which activity lasts and the next one tried."""
    earlier, later = np.asarray(_peaks(kind, j, DECAYS, np.full_like(DECAYS, DELTA))).T
    lasting = (later > 0.5 * earlier) & (later > 1e-3)
    return float(DECAYS[lasting].max(initial=DECAYS[0]) + 0.005)


def least_bounding_total(kind: str, j: NDArray) -> float:
    """The 1/τ + δ, at 1/τ = 0.5, from which on activity is not growing and is within 100 thresholds."""
    earlier, later = np.asarray(_peaks(kind, j, np.full_like(TOTALS, SLOW_DECAY), TOTALS - SLOW_DECAY)).T
    unbounded = (later > 100 * THRESHOLD) | (later > 2 * earlier)
    return float(TOTALS[unbounded].max(initial=TOTALS[0]) + 0.01)


def study(report: Report) -> None:
    """Where activity dies out, and where it stops being bounded, for several sizes."""
    counts = report.size({50: 64, 100: 48, 200: 32, 400: 24, 800: 16}, {20: 3, 40: 3})
    columns: dict[str, Callable[[NDArray], float]] = {
        "max Re eig J": lambda j: np.linalg.eigvals(j).real.max()
    }
    columns |= {f"{kind}: critical 1/τ": partial(critical_decay, kind) for kind in DRIFTS}
    columns |= {
        f"{kind}: least bounding 1/τ + δ": partial(least_bounding_total, kind) for kind in [*DRIFTS][1:]
    }
    found = {
        name: np.array(
            [mean_interval([measure(network(n, k)) for k in range(count)]) for n, count in counts.items()]
        )
        for name, measure in columns.items()
    }
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, ending in zip(panels, ("critical 1/τ", "least bounding 1/τ + δ"), strict=True):
        ax.plot(list(counts), found["max Re eig J"][:, 0], color="0.75", lw=5, label="max Re eig J")
        for place, kind in enumerate(DRIFTS):
            if (name := f"{kind}: {ending}") in found:
                mean, low, _ = found[name].T
                shifted = np.array(list(counts)) * 1.04 ** (place - 1)
                ax.errorbar(shifted, mean, mean - low, fmt="o-", color=f"C{place}", ms=4, lw=1, label=kind)
        ax.axhline(1, color="0.4", lw=0.8, ls=":")
        ax.set(xscale="log", xlabel="network size n", ylabel=f"{ending}, in units of σ√n")
        ax.set_xticks(list(counts), list(counts))
        ax.minorticks_off()
    panels[0].legend(frameon=False, fontsize="small")
    report.figure("rate-network", figure)
    rows = [
        [f"{n} ({count})", *(bracketed(values[row], ".2f") for values in found.values())]
        for row, (n, count) in enumerate(counts.items())
    ]
    report.say(f"z* = {THRESHOLD:g}, and δ = {DELTA:g} for the critical 1/τ. Means with 95 % intervals.")
    report.table(["n (networks)", *found], rows)
