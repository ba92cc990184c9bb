"""The earlier model with unit isotropic noise (a = c = 1, b = 0), on the ring and coupled all to all."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy.special import hyp2f1

import jaxfield as jf
from experiments.report import COLOURS, Report, bracketed, mean_interval
from experiments.studies.stepping import PAIR, heun, keys, product

_STEP, _SITES = 1e-3, 100


def step(key: jax.Array, w: jax.Array, coupling: jax.Array, dt: float) -> jax.Array:
    """dw = (C − λ) w dt + dW, for w = (u, v) seen turning at ω, which isotropic noise can't tell."""
    kick = math.sqrt(dt) * jax.random.normal(key, w.shape)
    return heun(lambda w: product(w, coupling.T) - PAIR.damping * w, w, dt, kick)


@partial(jax.jit, static_argnums=(1, 2, 3))
def final_states(coupling: NDArray, members: int, duration: float, dt: float = _STEP) -> jax.Array:
    """u + iv with the axes (member, site), from rest."""
    rest, steps = jnp.zeros((2, len(coupling))), round(duration / dt)
    w = jax.vmap(lambda key: jf.rollout(partial(step, dt=dt), key, rest, coupling, steps)[0])(keys(members))
    return w[:, 0] + 1j * w[:, 1]


def all_to_all(strength: float, diffusive: bool) -> NDArray:
    """K/N from each other site. The diffusive form, like Kuramoto's, acts on differences."""
    coupling = strength / _SITES * (1 - np.eye(_SITES))
    return coupling - diffusive * np.diag(coupling.sum(1))


def covariance(coupling: NDArray, duration: float) -> NDArray:
    """E[w w*] after `duration` from rest, for a symmetric coupling."""
    values, modes = np.linalg.eigh(coupling)
    rates = values - PAIR.damping
    return modes * (np.expm1(2 * rates * duration) / rates) @ modes.T


def mean_square_synchrony(coupling: NDArray, duration: float) -> float:
    """Two complex normals of correlation ρ have E cos(θ₁ − θ₂) = (π/4) ρ ₂F₁(1/2, 1/2; 2; ρ²)."""
    c = covariance(coupling, duration)
    rho = np.clip(c / np.sqrt(np.outer(c.diagonal(), c.diagonal())), -1, 1)
    return float(np.mean(np.pi / 4 * rho * hyp2f1(0.5, 0.5, 2, rho**2)))


def _on_the_ring(report: Report, members: int) -> None:
    scale, rows = np.sqrt((PAIR.noise_matrix**2).sum() / 2), []
    for coupler in "EFG":
        field = jf.Field.ring(coupler)
        state = np.asarray(final_states(field.matrix, members, 2.0))
        run = jf.simulate(field, members=members, duration=2.0, records=1)
        amplitudes = np.median(np.abs(state), -1) * scale, run["final_median_amplitude"]
        entropies = jf.sample_entropy(np.angle(state) % math.tau), run["entropy"][:, -1]
        rows.append([coupler, *(bracketed(mean_interval(each)) for each in (*amplitudes, *entropies))])
    header = [f"unit noise: {scale:.2f} × median Z", "full noise: median Z", "unit: entropy", "full: entropy"]
    report.table(["coupler, at 2 s", *header], rows)


def study(report: Report) -> None:
    """The ring under both kinds of noise, and synchrony against the strength of all-to-all coupling."""
    members, duration = report.size(512, 8), 2.0
    _on_the_ring(report, members)
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    ranges = np.linspace(0, 14, 141), np.geomspace(3, 600, 141)
    for ax, strengths, diffusive in zip(panels, ranges, (False, True), strict=True):
        theory = np.sqrt([mean_square_synchrony(all_to_all(k, diffusive), duration) for k in strengths])
        tried = strengths[:: report.size(10, 70)]
        # Heun's method needs K Δt of at most about 0.15.
        steps = _STEP / np.ceil(np.maximum(tried, 1) * _STEP / 0.15)
        phases = [
            np.angle(final_states(all_to_all(k, diffusive), members, duration, dt))
            for k, dt in zip(tried, steps, strict=True)
        ]
        found = np.sqrt((jf.phase_synchrony(np.array(phases)) ** 2).mean(-1))
        ax.plot(strengths, theory, color=COLOURS[1], label="closed form")
        ax.plot(tried, found, "o", color=COLOURS[0], ms=4, label=f"simulated (Heun), {members} members")
        name = "diffusive" if diffusive else "additive"
        ax.set(xlabel="coupling K (1/s)", title=f"{name} coupling", xscale="log" if diffusive else "linear")
        report.say(
            f"With {name} coupling, the r.m.s. synchrony at {duration:g} s reaches 1/2 at K = "
            f"{np.interp(0.5, theory, strengths):.3g} /s. The simulation is within "
            f"{np.abs(found - np.interp(tried, strengths, theory)).max():.3f} of the closed form."
        )
    panels[0].axvline(PAIR.damping, color="0.5", lw=0.8, ls=":", label="K = λ")
    panels[0].set_ylabel(f"r.m.s. phase synchrony at {duration:g} s")
    panels[0].legend(frameon=False, fontsize="small")
    report.figure("synchrony", figure)
