"""`published` with the saturation gate, as a threaded Numba loop with BLAS and fastmath."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from experiments.benchmarks.work import FIELD, Final, Work, on_every_core

_TAU, _PI, _TWO, _ONE, _LEAST = np.array([math.tau, math.pi, 2, 1, 1e-6], np.float32)


def _loop(
    z: NDArray, theta: NDArray, cells: NDArray, coupling: NDArray, numbers: Any, steps: int, random: Any
) -> None:
    a, b, c, damping, omega, dt = numbers
    count, members, sites = z.shape
    waves, y = (
        np.empty((2, count, members, sites), np.float32),
        np.empty((2, count, members, sites), np.float32),
    )
    for _ in range(steps):
        noise = random.standard_normal((2, members, sites), np.float32)
        for cell in range(count):
            for member in range(members):
                for site in range(sites):
                    cos, sin = math.cos(theta[cell, member, site]), math.sin(theta[cell, member, site])
                    waves[0, cell, member, site], waves[1, cell, member, site] = cos, sin
                    y[0, cell, member, site] = z[cell, member, site] * cos
                    y[1, cell, member, site] = z[cell, member, site] * sin
        pull = np.dot(y.reshape(-1, sites), coupling).reshape(y.shape)
        for cell in range(count):
            delta, threshold = cells[cell, 0], cells[cell, 1]
            for member in range(members):
                for site in range(sites):
                    old = z[cell, member, site]
                    cos, sin = waves[0, cell, member, site], waves[1, cell, member, site]
                    first, second = noise[0, member, site], noise[1, member, site]
                    push_u = dt * pull[0, cell, member, site] + a * first + b * second
                    push_v = dt * pull[1, cell, member, site] + c * second
                    inverse = _ONE / max(old, _LEAST)
                    rate = damping + delta / max(_ONE, _ONE + threshold - old)
                    ito = (a * a + b * b) * sin * sin + c * c * cos * cos - _TWO * b * c * sin * cos
                    new = old + dt * (ito * inverse / _TWO - rate * old) + cos * push_u + sin * push_v
                    turn = (
                        cos * push_v - sin * push_u - dt * b * c * (cos * cos - sin * sin) * inverse
                    ) * inverse
                    angle = theta[cell, member, site] + turn - dt * omega
                    angle = angle + _PI if new < 0 else angle
                    z[cell, member, site] = abs(new)
                    theta[cell, member, site] = angle - _TAU * np.floor(angle / _TAU)


def by_numba(work: Work, dt: float) -> Callable[[], Final]:
    """Compile, and return the function that runs."""
    loop = numba.njit(_loop, nogil=True, fastmath=True, error_model="numpy")
    pair, coupling = FIELD.pair, np.ascontiguousarray(FIELD.matrix.T, np.float32)
    (a, b), (_, c) = pair.noise_matrix
    numbers = tuple(np.array([a, b, c, pair.damping, pair.angular_frequency, dt], np.float32))

    def compute(chunk: NDArray, steps: int = round(work.duration / dt)) -> Final:
        z, theta = (np.repeat(values[None, chunk], len(work.cells), 0) for values in work.start)
        loop(z, theta, work.cells, coupling, numbers, steps, np.random.default_rng(chunk))
        return z, theta

    def run() -> Final:
        with threadpool_limits(1):
            return on_every_core(compute, work.chunks(on_cpu=True))

    compute(np.arange(1), steps=1)
    return run
