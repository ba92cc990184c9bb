"""The model as a user would write it in plain JAX, diffrax and vbjax.

Each peer is a function of (work, dt) that compiles, and returns the function that runs.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfield as jf
from experiments.benchmarks.work import FIELD, Final, Work, on_every_core

Member = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
Ready = Callable[[], Final]
_PAIR = FIELD.pair
_COUPLING, _NOISE = FIELD.matrix.T.astype(np.float32), _PAIR.noise_matrix.astype(np.float32)


def _coupled(x: jax.Array) -> jax.Array:
    return jnp.matmul(x, _COUPLING, precision="highest")


def _compiled(member: Member, work: Work) -> Ready:
    """`member(key, amplitude, phase, cell)` mapped over members and cells."""
    keys, chunks = jax.random.split(jax.random.key(1), work.members), work.chunks()
    mapped = jax.jit(jax.vmap(jax.vmap(member, (0, 0, 0, None)), (None, None, None, 0)))

    def arguments(chunk: np.ndarray) -> tuple[Any, ...]:
        return keys[chunk], work.start[0][chunk], work.start[1][chunk], work.cells

    program = mapped.lower(*arguments(chunks[0])).compile()
    return lambda: on_every_core(lambda chunk: program(*arguments(chunk)), chunks)


def plain_jax(work: Work, dt: float) -> Ready:
    """`published` with the saturation gate: `vmap` of `scan`, `jax.random.normal` and `jnp.sin`."""
    (a, b), (_, c) = _NOISE

    def member(key: jax.Array, amplitude: jax.Array, phase: jax.Array, cell: jax.Array) -> Any:
        def step(state: Any, key: jax.Array) -> tuple[Any, None]:
            z, theta = state
            cos, sin = jnp.cos(theta), jnp.sin(theta)
            noise = jax.random.normal(key, (2, FIELD.sites))
            push_u = dt * _coupled(z * cos) + a * noise[0] + b * noise[1]
            push_v = dt * _coupled(z * sin) + c * noise[1]
            safe = jnp.maximum(z, 1e-6)
            damping = _PAIR.damping + cell[0] * jf.saturation(z, cell[1])
            ito = ((a * a + b * b) * sin**2 + c * c * cos**2 - 2 * b * c * sin * cos) / (2 * safe)
            z = z + dt * (ito - damping * z) + cos * push_u + sin * push_v
            theta -= dt * (_PAIR.angular_frequency + b * c * (cos**2 - sin**2) / safe**2)
            theta += (cos * push_v - sin * push_u) / safe + jnp.where(z < 0, jnp.pi, 0)
            return (jnp.abs(z), theta % math.tau), None

        return jax.lax.scan(step, (amplitude, phase), jax.random.split(key, round(work.duration / dt)))[0]

    return _compiled(member, work)


def _drift(gate: str, y: jax.Array, cell: jax.Array) -> jax.Array:
    level = 1.0 if gate == "static" else getattr(jf, gate)(jnp.sqrt(y[0] ** 2 + y[1] ** 2), cell[1])
    turning = _PAIR.angular_frequency * jnp.stack([y[1], -y[0]])
    return turning + _coupled(y) - (_PAIR.damping + cell[0] * level) * y


def _mixed(noise: jax.Array) -> jax.Array:
    return noise[0] * _NOISE[:, :1] + noise[1] * _NOISE[:, 1:]


def _in_cartesian(solve: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]) -> Member:
    def member(key: jax.Array, amplitude: jax.Array, phase: jax.Array, cell: jax.Array) -> Any:
        u, v = solve(key, amplitude * jnp.stack([jnp.cos(phase), jnp.sin(phase)]), cell)
        return jnp.hypot(u, v), jnp.arctan2(v, u) % math.tau

    return member


def by_diffrax(solver: str, work: Work, dt: float) -> Ready:
    """The equation in (u, v) by one of diffrax's solvers, with its fastest source of noise."""
    import diffrax
    import lineax

    shape = jax.ShapeDtypeStruct((2, FIELD.sites), jnp.float32)
    diffusion = lineax.FunctionLinearOperator(_mixed, shape)

    def solve(key: jax.Array, start: jax.Array, cell: jax.Array) -> jax.Array:
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, cell: _drift(work.gate, y, cell)),
            diffrax.ControlTerm(lambda t, y, cell: diffusion, diffrax.UnsafeBrownianPath(shape, key)),
        )
        method, fastest = getattr(diffrax, solver)(), diffrax.ForwardMode()
        solution = diffrax.diffeqsolve(
            terms, method, 0.0, work.duration, dt, start, cell, max_steps=None, adjoint=fastest
        )
        return jnp.asarray(solution.ys)[0]

    return _compiled(_in_cartesian(solve), work)


def by_vbjax(work: Work, dt: float) -> Ready:
    """The equation in (u, v) by vbjax's Heun step. Its own loop would keep every state, so a scan is used."""
    import vbjax

    heun, _ = vbjax.make_sde(dt, partial(_drift, work.gate), 1.0)

    def solve(key: jax.Array, start: jax.Array, cell: jax.Array) -> jax.Array:
        def step(y: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            return heun(y, _mixed(jax.random.normal(key, y.shape)), cell), None

        return jax.lax.scan(step, start, jax.random.split(key, round(work.duration / dt)))[0]

    return _compiled(_in_cartesian(solve), work)


def bare_matmul(work: Work, dt: float) -> Ready:
    """The floor: the coupling's two dense products a step, and nothing else."""
    rotation = np.linalg.qr(_COUPLING)[0]

    def member(key: jax.Array, amplitude: jax.Array, phase: jax.Array, cell: jax.Array) -> Any:
        def step(_: int, y: jax.Array) -> jax.Array:
            return jnp.matmul(y, rotation, precision="highest")

        start = cell[0] * jnp.stack([amplitude, phase])
        return tuple(jax.lax.fori_loop(0, round(work.duration / dt), step, start))

    return _compiled(member, work)
