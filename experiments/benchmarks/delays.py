"""An ensemble on a network with delays, beside vbjax at the longest step that is as accurate."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

import jaxfield as jf
from experiments.benchmarks.comparisons import ACCURACY, HEADER, agreement, relative_error
from experiments.benchmarks.work import CORES, machine, on_every_core, timed_twice, times_and_ratios
from experiments.report import Report

_REGIONS, _SPEED, _DELTA, _THRESHOLD = 76, 5.0, 120.0, 5.0
_STEPS_TRIED = 4e-4 * 0.88 ** np.arange(30)
_MEMBERS_IN_A_CHUNK = 64


def _connectome() -> tuple[NDArray, NDArray]:
    """Invented: regions in a box of a brain's size, of which a quarter of the pairs are joined."""
    random = np.random.default_rng(0)
    places = random.uniform(0, 1, (_REGIONS, 3)) * [140, 110, 80]
    lengths = np.linalg.norm(places[:, None] - places, axis=-1)
    is_joined = (random.random(lengths.shape) < 0.27) & (lengths > 0)
    return is_joined * random.exponential(size=lengths.shape) * np.exp(-lengths / 60), lengths


_WEIGHTS, _LENGTHS = _connectome()
_FIELD = jf.Field.from_matrix(_WEIGHTS, normalize="spectral", strength=100, lengths=_LENGTHS, speed=_SPEED)


def _by_vbjax(start: dict[str, NDArray], duration: float, dt: float, noise: float) -> Callable[[], NDArray]:
    """Its Heun step, in the fastest form that we found: sparse, and with the members innermost."""
    import vbjax

    pair, matrix, steps = _FIELD.pair, _FIELD.matrix, round(duration / dt)
    sources = np.argsort(matrix == 0, axis=1, kind="stable")[:, : (matrix != 0).sum(1).max()]
    weights = np.take_along_axis(matrix, sources, 1).astype(np.float32)
    lags = np.maximum(np.round(np.take_along_axis(_LENGTHS, sources, 1) / 1000 / _SPEED / dt), 1).astype(
        np.int32
    )
    past, mixing = int(lags.max()), (noise * pair.noise_matrix).astype(np.float32)

    def drift(history: jax.Array, y: jax.Array, now: jax.Array, _: None) -> jax.Array:
        rows = history.reshape(-1, y[0].size).at[(now - lags) * _REGIONS + sources]
        coupled = (weights[..., None] * rows.get(mode="promise_in_bounds")).sum(1).reshape(y.shape)
        level = jf.saturation(jnp.hypot(y[:, :1], y[:, 1:]), _THRESHOLD)
        turning = pair.angular_frequency * jnp.stack([y[:, 1], -y[:, 0]], 1)
        return turning + coupled - (pair.damping + _DELTA * level) * y

    heun, _ = vbjax.make_sdde(dt, past, drift, 1.0)

    @jax.jit
    def solve(key: jax.Array, amplitude: jax.Array, phase: jax.Array) -> Any:
        def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
            normals = jax.random.normal(key, (2, _REGIONS, 1, len(amplitude)))
            return heun(carry, normals[0] * mixing[:, :1] + normals[1] * mixing[:, 1:], None)[0], None

        angle = phase.T + (pair.angular_frequency * dt * np.arange(past, -1, -1) % math.tau)[:, None, None]
        history = jnp.pad(
            amplitude.T[:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 2), [(0, steps), *[(0, 0)] * 3]
        )
        (history, _), _ = jax.lax.scan(step, (history, 0), jax.random.split(key, steps))
        u, v = history[-1].transpose(1, 2, 0)
        return jnp.hypot(u, v)[None], jnp.arctan2(v, u)[None]

    members = np.arange(len(start["phase"]))
    chunks = np.array_split(members, max(CORES, len(members) // _MEMBERS_IN_A_CHUNK))

    def of_chunk(chunk: NDArray) -> Any:
        return solve(jax.random.key(int(chunk[0])), start["amplitude"][chunk], start["phase"][chunk])

    return lambda: on_every_core(of_chunk, chunks)[0][0]


def delays(report: Report) -> None:
    """Accuracy is the root mean square error of the final amplitudes without noise, over their own."""
    members, duration = report.size(1024, 16), report.size(0.3, 0.1)
    phases = np.random.default_rng(1).uniform(0, math.tau, (members, _REGIONS))
    start = {"amplitude": np.full_like(phases, _THRESHOLD), "phase": phases}
    few = {name: rows[:4] for name, rows in start.items()}
    model: dict[str, Any] = {
        "inhibition": jf.saturation,
        "delta": _DELTA,
        "threshold": _THRESHOLD,
        "duration": duration,
    }

    def calm(**options: Any) -> NDArray:
        return jf.simulate(_FIELD, **model, start=few, noise=0, **options)["final_amplitude"].values

    def ours() -> NDArray:
        return jf.sweep(_FIELD, **model, start=start, progress=False)["final_median_amplitude"].values

    our_timing, amplitudes = timed_twice(ours)
    reference = calm(dt=report.size(5e-5, 2.5e-4), dtype="float64")
    for dt in (duration / np.round(duration / _STEPS_TRIED[report.size(0, 12) :])).tolist():
        peers_error = relative_error(_by_vbjax(few, duration, dt, noise=0)(), reference)
        if peers_error <= ACCURACY:
            break
    timing, theirs = timed_twice(_by_vbjax(start, duration, dt, noise=1))
    report.say(f"jaxfield's own error is {100 * relative_error(calm(), reference):.2f} %. {machine()}.")
    row = [
        f"{_REGIONS} regions, {members} members, {duration} s",
        f"vbjax Heun, {dt:.1e}, {100 * peers_error:.2f} %",
        *times_and_ratios(timing, our_timing),
        agreement(amplitudes[None], np.median(theirs, -1)[None]),
    ]
    report.table(HEADER, [row])
