"""One EI pair: noise keeps a damped oscillation going, and its spectrum is known in closed form."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy.signal import periodogram

import jaxfield as jf
from experiments.report import Report
from experiments.studies.stepping import NOISE, PAIR, SYNAPSES, TIME_CONSTANTS, heun, keys, product

_STEP, _STEPS_PER_SAMPLE, _SETTLING, _SPAN = 5e-5, 5, 1.0, 8.0
_DRIFT = (SYNAPSES - np.eye(2)) / TIME_CONSTANTS
_BAND = (20, 160)


def step(key: jax.Array, voltages: jax.Array, params: None) -> jax.Array:
    """τ dV = (−V + S V) dt + σ dW, for V = (E, I)."""
    kick = NOISE * math.sqrt(_STEP) * jax.random.normal(key, (2, 1))
    return heun(lambda v: product(_DRIFT, v), voltages, _STEP, kick)


def closed_form(frequency: NDArray) -> NDArray:
    """The one-sided spectral density of E: 2 Σ_j |(iω − A)⁻¹_Ej σ_j/τ_j|²."""
    response = np.linalg.inv(2j * np.pi * frequency[:, None, None] * np.eye(2) - _DRIFT)
    return 2 * (np.abs(response[:, 0] * NOISE[:, 0]) ** 2).sum(-1)


def spectra(members: int) -> tuple[NDArray, NDArray]:
    """Frequencies, and each member's periodogram of E."""
    steps, rate = round((_SETTLING + _SPAN) / _STEP), 1 / (_STEP * _STEPS_PER_SAMPLE)

    def member(key: jax.Array) -> jax.Array:
        start = jnp.zeros((2, 1))
        return jf.rollout(step, key, start, None, steps, every=_STEPS_PER_SAMPLE, observe=lambda v: v[0, 0])[
            1
        ]

    traces = np.asarray(jax.jit(jax.vmap(member))(keys(members)), float)
    frequency, power = periodogram(traces[:, round(_SETTLING * rate) :], rate, "hann")
    band = (frequency >= _BAND[0]) & (frequency <= _BAND[1])
    return frequency[band], power[:, band]


def study(report: Report) -> None:
    """The ensemble's spectrum over the closed form."""
    frequency, power = spectra(report.size(1024, 8))
    theory, mean = closed_form(frequency), power.mean(0)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.semilogy(
        frequency, mean, lw=4, alpha=0.45, label=f"simulated by Heun's method, {len(power):,} members"
    )
    ax.semilogy(frequency, theory, lw=1, label="closed form")
    ax.set(xlabel="frequency (Hz)", ylabel="spectral density of E (1/Hz)")
    ax.legend(frameon=False, fontsize="small")
    report.figure("quasi-cycles", figure)
    top = mean > mean.max() / 2
    ratios = (power / theory).mean(1)
    report.say(
        f"The simulated peak is centred on {np.average(frequency[top], weights=mean[top]):.2f} Hz, and ω/2π "
        f"is {PAIR.frequency:.2f} Hz. From {_BAND[0]} to {_BAND[1]} Hz the density is {ratios.mean():.3f} ± "
        f"{ratios.std(ddof=1) / np.sqrt(len(ratios)):.3f} (standard error) of the closed form."
    )
