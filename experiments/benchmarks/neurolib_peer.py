"""neurolib's Hopf model, given the parameters at which it comes closest to jaxfield's.

This module doesn't import JAX, so that a process for each core starts quickly.
"""

import cmath
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MS = 1000


@dataclass(frozen=True)
class HopfModel:
    """The arguments of `jf.Field.hopf`, in its units."""

    weights: NDArray
    lengths: NDArray
    speed: float
    bifurcation: float
    frequency: float
    sigma: float
    strength: float


def neurolib_parameters(model: HopfModel, dt: float) -> dict[str, Any]:
    """Convert a model for neurolib with a step of `dt` seconds. Its amplitudes are ours over √1000."""
    step, omega = dt * _MS, math.tau * model.frequency / _MS
    # With this rate, Euler's step gives a lone site exactly the growth and frequency that are meant.
    rate = (cmath.exp(step * complex(model.bifurcation / _MS, omega)) - 1) / step
    return {
        "dt": step,
        "a": rate.real,
        "w": rate.imag,
        # It couples only Re w, which over a cycle acts as half the coupling on both parts.
        "K_gl": 2 * model.strength / _MS,
        "signalV": model.speed,
        # A noise that forgets in one step is white.
        "tau_ou": step,
        "sigma_ou": model.sigma / _MS / step,
    }


def run_member(model: HopfModel, start: NDArray, duration: float, dt: float, seed: int) -> NDArray:
    """Return w, as (site, step), from a complex start into which each site has turned freely."""
    from neurolib.models.hopf import HopfModel as Peer

    peer = Peer(Cmat=model.weights, Dmat=model.lengths, seed=seed + 1)
    ages = dt * np.arange(round(model.lengths.max() / _MS / model.speed / dt) + 1, -1, -1)
    # Its sites turn the other way.
    past = np.conj(start)[:, None] * np.exp(-1j * math.tau * model.frequency * ages) / math.sqrt(_MS)
    peer.params.update(neurolib_parameters(model, dt), duration=duration * _MS)
    peer.params.update(xs_init=past.real, ys_init=past.imag)
    peer.run()
    return (peer.x - 1j * peer.y) * math.sqrt(_MS)


def run_members(
    model: HopfModel, starts: NDArray, seeds: NDArray, duration: float, dt: float
) -> tuple[float, float, NDArray, NDArray]:
    """Return the seconds to run and to compile, the final amplitudes, and each member's correlations."""
    import neurolib.models.hopf  # noqa: F401 - importing is no part of the timing

    began = time.perf_counter()
    run_member(model, starts[0], 10 * dt, dt, 0)
    compiled = time.perf_counter()
    amplitudes, correlations, stride = [], [], max(1, round(1 / (10 * model.frequency * dt)))
    for start, seed in zip(starts, seeds.tolist(), strict=True):
        w = run_member(model, start, duration, dt, seed)
        amplitudes.append(np.abs(w[:, -1]))
        correlations.append(np.corrcoef(w.real[:, w.shape[1] // 2 :: stride]))
    return time.perf_counter() - compiled, compiled - began, np.array(amplitudes), np.array(correlations)
