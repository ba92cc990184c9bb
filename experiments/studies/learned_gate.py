"""A small gate learned with optax, against the two built-in plastic gates at the same amplitude.

All three are tuned to one score, spatial order − inhibition spent / λ*, and judged on a fresh seed.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import xarray as xr

import jaxfield as jf
from experiments.report import Report, bracketed, mean_interval

FIELD, AMPLITUDE, _HIDDEN = jf.Field.ring("A"), 2.0, 6
_TUNING_SEED, _FRESH_SEED = 0, 100


def learned(amplitude: jax.Array, threshold: jax.Array, weights: dict[str, jax.Array]) -> jax.Array:
    """A sigmoid of ln(Z/z*), corrected by one hidden layer that also sees the field's mean amplitude."""
    own, mean = jnp.log(amplitude / threshold + 0.1), jnp.log(amplitude.mean() / threshold + 0.1)
    drive = weights["direct"][0] * own + weights["direct"][1] * mean
    # A loop over so few units is several times faster than sums or products over a short axis.
    for (of_own, of_mean), bias, out in zip(weights["in"], weights["bias"], weights["out"], strict=True):
        drive += out * jnp.tanh(of_own * own + of_mean * mean + bias)
    return jax.nn.sigmoid(drive)


def _score(order: Any, spent: Any) -> Any:
    return order - spent / FIELD.growth_rate


def _loss(late: Mapping[str, jax.Array], params: dict[str, Any]) -> jax.Array:
    miss = jnp.log(late["median_amplitude"] / AMPLITUDE).mean()
    return 10 * miss**2 - _score(late["order"].mean(), late["inhibition_spent"].mean())


def _train(report: Report, duration: float) -> jf.Calibration:
    random, iterations = np.random.default_rng(0), report.size(200, 3)
    weights = {"in": random.normal(size=(_HIDDEN, 2)), "bias": random.normal(size=_HIDDEN)}
    weights |= {"out": np.zeros(_HIDDEN), "direct": np.array([3.0, 0.0])}
    rate = optax.cosine_decay_schedule(0.05, iterations)
    return jf.calibrate(
        FIELD,
        learned,
        fit={"weights": weights, "delta": 160.0, "threshold": 1.5},
        loss=_loss,
        optimizer=optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate)),
        iterations=iterations,
        members=16,
        fresh_noise=True,
        duration=duration,
        seed=_TUNING_SEED,
    )


def _at_the_amplitude(gate: Any, deltas: Any, members: int, duration: float) -> list[dict[str, float]]:
    """For each δ that can hold the amplitude, the z* that does, with the order and inhibition there."""
    thresholds = np.geomspace(0.25, 8, 21)
    result = jf.sweep(
        FIELD,
        gate,
        delta=deltas,
        threshold=thresholds,
        members=members,
        duration=duration,
        dt=1e-4,
        seed=_TUNING_SEED,
    )
    points = []
    for delta in deltas:
        row = result.sel(delta=delta)
        size = np.log(row["final_median_amplitude"].values / AMPLITUDE).mean(-1)
        if size[0] < 0 < size[-1]:
            curves: dict[str, Any] = {"threshold": thresholds, "order": row["late_order"].mean("member")}
            curves["spent"] = row["late_inhibition_spent"].mean("member")
            points.append(
                {"delta": delta} | {name: np.interp(0, size, curve) for name, curve in curves.items()}
            )
    return points


def _scores(run: xr.Dataset) -> xr.DataArray:
    return _score(run["late_order"], run["late_inhibition_spent"])


def study(report: Report) -> None:
    """Train, tune the rivals over a grid, and compare on paired fresh members."""
    duration, members = report.size((0.5, 128), (0.1, 4))
    fit = _train(report, duration)
    deltas = report.size(
        [112.0, 116.0, 120.0, 130.0, 145.0, 170.0, 200.0, 250.0, 350.0, 500.0], [145.0, 200.0]
    )
    gates = {"binary": (jf.binary, deltas), "saturation": (jf.saturation, deltas)}
    gates["learned"] = partial(learned, weights=fit.params["weights"]), [fit.params["delta"]]
    figure, ax = plt.subplots(figsize=(6.2, 4), layout="constrained")
    runs = {}
    for place, (name, (gate, tried)) in enumerate(gates.items()):
        points = _at_the_amplitude(gate, tried, members, duration)
        best = max(points, key=lambda point: _score(point["order"], point["spent"]))
        settings: dict[str, Any] = {"delta": best["delta"], "threshold": best["threshold"], "dt": 1e-4}
        run = runs[name] = jf.simulate(
            FIELD, gate, **settings, members=8 * members, duration=duration, seed=_FRESH_SEED
        )
        ax.plot(
            [point["spent"] for point in points],
            [point["order"] for point in points],
            ".:",
            color=f"C{place}",
        )
        (x, left, _), (y, below, _) = (
            mean_interval(run[each]) for each in ("late_inhibition_spent", "late_order")
        )
        ax.errorbar(x, y, y - below, x - left, "o", color=f"C{place}", label=name)
    ax.set(xlabel="inhibition spent, mean δ·g (1/s)", ylabel="spatial order")
    ax.set_title(
        f"cartesian scheme, field A, median amplitude {AMPLITUDE:g}\n"
        "dots: each δ tried; bars: the best, on fresh members",
        size="medium",
    )
    ax.legend(frameon=False)
    report.figure("learned-gate", figure)
    rows = []
    for name, run in runs.items():
        measures = (run["final_median_amplitude"], run["late_order"], run["late_inhibition_spent"])
        gain = mean_interval(_scores(run) - _scores(runs["learned"]))
        row = [name, f"{float(run['delta']):.0f}", f"{float(run['threshold']):.2f}"]
        rows.append(
            [
                *row,
                *(bracketed(mean_interval(each), ".4g") for each in measures),
                bracketed(gain, "+.3f") * (name != "learned"),
            ]
        )
    report.say(f"{8 * members:,} fresh members of {duration} s, the same for each gate, with 95 % intervals.")
    report.table(
        ["gate", "δ", "z*", "median amplitude", "order", "spent (1/s)", "score less the learned gate's"], rows
    )
