"""What experimenters measure, summed over a run's second half from samples that follow the rhythm.

A signal's `add` takes one member's next samples on the device, so no trajectory is kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxfield.errors import InputError

LONGEST_INTERVAL = 1e-3
SAMPLES_PER_CYCLE, _FEWEST_PER_CYCLE = 8, 4
_LONGEST_STRETCH, _FEWEST_SAMPLES = 1.0, 16
# The spectrum goes up to a multiple of this many Hz, so that similar fields share a program.
_BAND = 250


class Window(NamedTuple):
    """How a call's samples count.

    Attributes:
        counts: 1 for each sample in the second half, and otherwise 0.
        basis: (frequency, sample): Hann's window times each frequency's wave.
        ends_a_stretch: Whether these samples complete one of the spectrum's stretches.
    """

    counts: Any
    basis: Any
    ends_a_stretch: Any


@dataclass(frozen=True)
class Sampling:
    """Every `stride` steps. The second half is cut into `stretches` of `length` samples, as by Welch."""

    steps: int
    stride: int
    interval: float
    stretches: int
    length: int
    frequencies: int

    @classmethod
    def of(cls, steps: int, dt: float, hertz: float) -> "Sampling":
        """For a rhythm of up to this frequency."""
        if _FEWEST_PER_CYCLE * hertz * dt > 1:
            raise InputError(
                f"Steps of {dt:.3g} s are too long to sample signals of {hertz:.3g} Hz. "
                f"Give dt={1 / (SAMPLES_PER_CYCLE * hertz):.1g} or less."
            )
        stride = max(1, math.floor(min(LONGEST_INTERVAL, 1 / (SAMPLES_PER_CYCLE * hertz)) / dt + 1e-9))
        interval, late = stride * dt, steps // stride // 2
        if late < _FEWEST_SAMPLES:
            raise InputError(
                f"signals needs a duration of at least {2 * _FEWEST_SAMPLES * interval:.2g} s, got "
                f"{steps * dt:g}. Give a longer one."
            )
        stretches = math.ceil(late * interval / _LONGEST_STRETCH - 1e-9)
        length, highest = late // stretches, _BAND * math.ceil(3 * hertz / _BAND)
        frequencies = min(length // 2, math.ceil(highest * length * interval))
        return cls(steps, stride, interval, stretches, length, frequencies)

    @property
    def all_steps(self) -> NDArray[np.int64]:
        """Those of the whole run."""
        return np.arange(self.steps % self.stride, self.steps + 1, self.stride)

    @property
    def late_steps(self) -> NDArray[np.int64]:
        return self.all_steps[-self.stretches * self.length :]

    @property
    def last_steps(self) -> NDArray[np.int64]:
        """Where each stretch ends."""
        return self.late_steps[self.length - 1 :: self.length]

    @property
    def hertz(self) -> NDArray[np.float64]:
        return np.arange(self.frequencies) / (self.length * self.interval)

    def window(self, steps: NDArray, is_sampled: NDArray, dtype: str) -> Window:
        """For samples at these steps, of which the last may end a stretch."""
        since = (steps - self.steps) // self.stride + self.stretches * self.length - 1
        counts, angle = is_sampled & (since >= 0), math.tau * (since % self.length) / self.length
        # Scaled so that the squares are a one-sided density.
        hann = (
            counts * (1 - np.cos(angle)) * math.sqrt(4 * self.interval / (3 * self.length * self.stretches))
        )
        basis = hann * np.exp(-1j * np.arange(self.frequencies)[:, None] * angle)
        ends = (counts & ((since + 1) % self.length == 0)).any()
        return Window(
            counts.astype(dtype), basis.astype(np.result_type(dtype, np.complex64)), np.asarray(ends)
        )


VOLTAGES = "voltages"
# An amplitude that varies by fewer roundings than this is constant.
_ROUNDINGS = 16


class SignalSummary(NamedTuple):
    """One number that a sweep keeps of a signal, for each member."""

    name: str
    description: str
    units: str
    of: Callable[[NDArray, Sampling], NDArray]


@dataclass(frozen=True)
class Signal:
    """`first` gives the shape of each sum, and whether it is complex. `within` names the result's axes."""

    name: str
    description: str
    units: str
    within: tuple[str, str]
    first: Callable[[int, int], dict[str, tuple[tuple[int, ...], bool]]]
    add: Callable[[dict[str, Array], Array, Array, Window], dict[str, Array]]
    result: Callable[[dict[str, NDArray], Sampling], NDArray]
    summaries: tuple[SignalSummary, ...]


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def _add_power(sums: dict[str, Array], w: Array, voltage: Array, window: Window) -> dict[str, Array]:
    waves = sums["waves"] + jax.lax.complex(
        _product(window.basis.real, voltage), _product(window.basis.imag, voltage)
    )
    return {
        "waves": jnp.where(window.ends_a_stretch, 0, waves),
        "power": sums["power"] + jnp.where(window.ends_a_stretch, waves.real**2 + waves.imag**2, 0),
    }


def _add_locking(sums: dict[str, Array], w: Array, voltage: Array, window: Window) -> dict[str, Array]:
    size = jnp.abs(w)
    unit = w * (window.counts[:, None] / jnp.where(size > 0, size, 1))
    return {"pairs": sums["pairs"] + _product(unit.T, unit.conj())}


def _add_correlation(sums: dict[str, Array], w: Array, voltage: Array, window: Window) -> dict[str, Array]:
    """Chan's update. Plain sums of squares would cancel where a gate holds the amplitude."""
    counts, earlier, amplitude = window.counts[:, None], sums["count"], jnp.abs(w)
    added = counts.sum()
    # Measured from one of the samples, a constant is exactly 0.
    origin = amplitude[jnp.argmax(window.counts)]
    mean = origin + (counts * (amplitude - origin)).sum(0) / jnp.maximum(added, 1)
    centred, shift, share = (
        counts * (amplitude - mean),
        mean - sums["mean"],
        added / jnp.maximum(earlier + added, 1),
    )
    return {
        "count": earlier + added,
        "mean": sums["mean"] + share * shift,
        "pairs": sums["pairs"] + _product(centred.T, centred) + earlier * share * shift[:, None] * shift,
    }


def _correlation(sums: dict[str, NDArray], sampling: Sampling) -> NDArray:
    spread = np.sqrt(np.diagonal(sums["pairs"], axis1=-2, axis2=-1))
    rounding = _ROUNDINGS * np.finfo(spread.dtype).eps * sums["mean"] * np.sqrt(sums["count"])[..., None]
    spread = np.where(spread > rounding, spread, np.nan)
    return np.clip(sums["pairs"] / spread[..., None] / spread[..., None, :], -1, 1)


def _peak_frequency(power: NDArray, sampling: Sampling) -> NDArray:
    """The top of a parabola through the logarithms of the highest value and its two neighbours."""
    logarithm = np.log(power.mean(-2, dtype=float))
    top = logarithm.argmax(-1)
    places = np.clip(top[..., None] + [-1, 0, 1], 0, sampling.frequencies - 1)
    below, at, above = np.moveaxis(np.take_along_axis(logarithm, places, -1), -1, 0)
    shift = np.nan_to_num((above - below) / (2 * (2 * at - above - below)))
    return (top + shift * (top > 0) * (top < sampling.frequencies - 1)) * sampling.hertz[1]


def _mean_over_pairs(matrix: NDArray, sampling: Sampling) -> NDArray:
    sites = matrix.shape[-1]
    return (matrix.sum((-2, -1), dtype=float) - np.trace(matrix, axis1=-2, axis2=-1)) / (sites * (sites - 1))


SIGNALS = {
    each.name: each
    for each in (
        Signal(
            "power",
            "power spectral density of E",
            "1/Hz",
            ("site", "hertz"),
            lambda sites, frequencies: {
                "waves": ((frequencies, sites), True),
                "power": ((frequencies, sites), False),
            },
            _add_power,
            lambda sums, sampling: sums["power"].swapaxes(-1, -2),
            (
                SignalSummary(
                    "peak_frequency",
                    "frequency at which the sites' mean power peaks",
                    "Hz",
                    _peak_frequency,
                ),
                SignalSummary(
                    "peak_power",
                    "the peak of the sites' mean power",
                    "1/Hz",
                    lambda power, sampling: power.mean(-2).max(-1),
                ),
            ),
        ),
        Signal(
            "phase_locking",
            "phase-locking value",
            "1",
            ("site", "other_site"),
            lambda sites, frequencies: {"pairs": ((sites, sites), True)},
            _add_locking,
            lambda sums, sampling: np.minimum(np.abs(sums["pairs"]) / len(sampling.late_steps), 1),
            (
                SignalSummary(
                    "mean_phase_locking", "mean phase-locking value of two sites", "1", _mean_over_pairs
                ),
            ),
        ),
        Signal(
            "amplitude_correlation",
            "correlation of amplitudes",
            "1",
            ("site", "other_site"),
            lambda sites, frequencies: {
                "count": ((), False),
                "mean": ((sites,), False),
                "pairs": ((sites, sites), False),
            },
            _add_correlation,
            _correlation,
            (
                SignalSummary(
                    "mean_amplitude_correlation",
                    "mean correlation of two sites' amplitudes",
                    "1",
                    _mean_over_pairs,
                ),
            ),
        ),
    )
}
