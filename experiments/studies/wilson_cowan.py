"""The field bounded by a sigmoid, beside the field bounded by plastic inhibition.

    τ dV = [ −V + M tanh((S V + τ C V) / M) ] dt + σ dW        V = (E, I)

For small V this is the linear field itself, so the two differ only in how they are bounded.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import jaxfield as jf
from experiments.report import Report
from experiments.studies.stepping import NOISE, PAIR, SYNAPSES, TIME_CONSTANTS, heun, keys, product

FIELD = jf.Field.ring("A")
_STEP, _RECORD_EVERY, _DELTA = 5e-5, 1e-3, 140.0


def step(key: jax.Array, voltages: jax.Array, limit: jax.Array) -> jax.Array:
    """`limit` is M."""

    def drift(v: jax.Array) -> jax.Array:
        drive = product(SYNAPSES, v) + TIME_CONSTANTS * product(v, FIELD.matrix.T)
        return (limit * jnp.tanh(drive / limit) - v) / TIME_CONSTANTS

    return heun(drift, voltages, _STEP, NOISE * math.sqrt(_STEP) * jax.random.normal(key, voltages.shape))


@partial(jax.jit, static_argnums=(1, 2))
def trajectories(limit: float, members: int, duration: float) -> jax.Array:
    """u + iv in the pair's normal form, with the axes (member, time, site), each millisecond from rest."""

    def observe(voltages: jax.Array) -> jax.Array:
        u, v = product(np.linalg.inv(PAIR.basis), voltages)
        return u + 1j * v

    steps, every = round(duration / _STEP), round(_RECORD_EVERY / _STEP)
    rest = jnp.zeros((2, FIELD.sites))
    return jax.vmap(lambda key: jf.rollout(step, key, rest, limit, steps, every=every, observe=observe)[1])(
        keys(members)
    )


def late_measures(state: NDArray) -> dict[str, float]:
    """Means over the members and the last fifth. The frequency is weighted by the amplitude squared."""
    late = state[:, -state.shape[1] // 5 :]
    phase = np.angle(late) % math.tau
    turn = np.angle((late[:, :-1] * late[:, 1:].conj()).sum())
    return {
        "median amplitude": float(np.median(np.abs(late), -1).mean()),
        "frequency (Hz)": float(turn / _RECORD_EVERY / math.tau),
        "entropy": float(jf.sample_entropy(phase).mean()),
        "spatial order": float(jf.spatial_order(phase).share.mean()),
    }


def study(report: Report) -> None:
    """Each M, and the saturation gate with z* set to the amplitude that this M gave."""
    members, duration = report.size((32, 0.5), (2, 0.1))
    sigmoid, plastic, rows = [], [], []
    for limit in report.size((3e3, 1e4, 3e4, 1e5, 3e5), (1e4, 1e5)):
        sigmoid.append(late_measures(np.asarray(trajectories(limit, members, duration))))
        run = jf.simulate(
            FIELD,
            jf.saturation,
            delta=_DELTA,
            threshold=sigmoid[-1]["median amplitude"],
            members=members,
            trajectories=members,
            duration=duration,
            records=round(duration / _RECORD_EVERY),
        )
        plastic.append(late_measures((run["amplitude"] * np.exp(1j * run["phase"])).values))
        rows.append(
            [f"{limit:,.0f}", *(f"{sigmoid[-1][name]:.3g} / {plastic[-1][name]:.3g}" for name in plastic[-1])]
        )
    across, *names = sigmoid[0]
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    for ax, name in zip(panels, names, strict=True):
        for label, found in (
            ("sigmoid (Heun)", sigmoid),
            (f"saturation gate, δ = {_DELTA:g} (cartesian)", plastic),
        ):
            ax.semilogx([each[across] for each in found], [each[name] for each in found], "o-", label=label)
        ax.set(xlabel=across, ylabel=name, ylim=(0, 1.15 * max(each[name] for each in sigmoid + plastic)))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    report.figure("wilson-cowan", figure)
    report.say(f"Coupler A, {members} members, {duration} s. Each cell is sigmoid / plastic.")
    report.table(["M", *sigmoid[0]], rows)
