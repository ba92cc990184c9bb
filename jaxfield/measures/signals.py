"""Signals, which are what experimenters measure: voltages, spectra, and how two sites go together.

A signal needs samples of every site that are close enough to follow the rhythm. All but the voltages are
summed on the device as the samples come, over the second half of the run, so no trajectory is kept.
`Sampling` says when the samples are taken, and `SIGNALS` says what is made of them.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

VOLTAGES, CORRELATION, FIT = "voltages", "correlation", "correlation_fit"
# Samples are at most this many seconds apart, if the step allows.
LONGEST_INTERVAL = 1e-3
SAMPLES_PER_CYCLE = 8
# The second half of a run must hold this many samples.
FEWEST_SAMPLES = 16
# A peak is trusted only in this share of the spectrum's band. Above it, it may be the flank or the alias
# of a faster one.
TRUSTED_SHARE = 0.9
_LONGEST_STRETCH_SECONDS = 1.0
# The spectrum of a known rhythm goes up to a multiple of this many Hz, so similar fields share a program.
_BAND = 250
# A field that has its own time scale is sampled this often in a cycle, if the step allows, in stretches of at
# most this many cycles. The samples are dense because strongly damped modes have broad spectra.
_SAMPLES_PER_OWN_CYCLE, _CYCLES_PER_STRETCH = 32, 64
# A value that varies by fewer roundings than this is constant.
_ROUNDINGS = 16

# The running sums of a batch: for each signal, its arrays by name, as (cell, member, …).
Sums = dict[str, dict[str, Any]]


class Window(NamedTuple):
    """How the samples of one call to the device count. All but the last have a value for each sample.

    Attributes:
        counts: 1 for a sample in the second half of the run, and otherwise 0.
        index: The sample's index in its stretch. It is past the end for one that doesn't count.
        taper: Hann's window at the sample, scaled so that a squared transform is a two-sided density.
        ends_a_stretch: Whether these samples complete one of the spectrum's stretches.
    """

    counts: Any
    index: Any
    taper: Any
    ends_a_stretch: Any


@dataclass(frozen=True)
class Sampling:
    """When a run's sites are sampled, and how its second half is cut into stretches for Welch's spectrum.

    Attributes:
        steps: The steps of the whole run. The last one is always sampled.
        stride: The steps from one sample to the next.
        interval: The seconds from one sample to the next.
        stretches: The number of stretches. They don't overlap, and the last ends with the run.
        length: The samples in a stretch.
        frequencies: How many of a stretch's frequencies are kept, from 0 Hz up.
        peaks_double_zero_hertz: Whether the spectrum's peak is sought with 0 Hz counted twice, as it is in
            folders of format 2.
    """

    steps: int
    stride: int
    interval: float
    stretches: int
    length: int
    frequencies: int
    peaks_double_zero_hertz: bool = False

    @classmethod
    def of(cls, steps: int, dt: float, hertz: float | None, cycle: float | None = None) -> "Sampling":
        """Plan the samples of a run whose rhythm is known to be no faster than `hertz`.

        With None the rhythm may be anything, so every step is sampled and the spectrum goes up to half of
        that rate. Whether the steps are short enough, and many enough, is checked in `problem.aliasing`.

        `cycle` is the period, in seconds, of a field that has its own time scale. Without it, the limits are
        those that suit the paper's pair: a millisecond between samples, and a second for a stretch.
        """
        stride = 1
        if hertz is not None:
            longest = interval_for(hertz) if cycle else min(LONGEST_INTERVAL, 1 / (SAMPLES_PER_CYCLE * hertz))
            stride = max(1, math.floor(longest / dt + 1e-9))
        interval, late = stride * dt, steps // stride // 2
        longest_stretch = _CYCLES_PER_STRETCH * cycle if cycle else _LONGEST_STRETCH_SECONDS
        stretches = max(1, math.ceil(late * interval / longest_stretch - 1e-9))
        length = late // stretches
        frequencies = length // 2
        if hertz is not None and not cycle:
            frequencies = min(frequencies, math.ceil(band_for(hertz) * length * interval))
        return cls(steps, stride, interval, stretches, length, frequencies)

    @property
    def all_steps(self) -> NDArray[np.int64]:
        """The sampled steps of the whole run."""
        return np.arange(self.steps % self.stride, self.steps + 1, self.stride)

    @property
    def late_steps(self) -> NDArray[np.int64]:
        """The sampled steps of the second half, over which the signals are summed."""
        return self.all_steps[-self.stretches * self.length :]

    @property
    def last_steps(self) -> NDArray[np.int64]:
        """The step at which each stretch ends."""
        return self.late_steps[self.length - 1 :: self.length]

    @property
    def hertz(self) -> NDArray[np.float64]:
        """The spectrum's frequencies."""
        return np.arange(self.frequencies) / (self.length * self.interval)

    def window(self, steps: NDArray, is_sampled: NDArray, dtype: str) -> Window:
        """Return the window for records at these steps. Only the last sample may end a stretch."""
        since = (steps - self.steps) // self.stride + self.stretches * self.length - 1
        counts, index = is_sampled & (since >= 0), since % self.length
        scale = math.sqrt(2 * self.interval / (3 * self.length * self.stretches))
        return Window(
            counts=counts.astype(dtype),
            index=np.where(counts, index, self.length).astype(np.int32),
            taper=(scale * (1 - np.cos(math.tau * index / self.length))).astype(dtype),
            ends_a_stretch=np.asarray((counts & (index == self.length - 1)).any()),
        )


def interval_for(hertz: float) -> float:
    """Return the longest time between samples, in seconds, in a field that has its own time scale."""
    return 1 / (_SAMPLES_PER_OWN_CYCLE * hertz)


def band_for(hertz: float) -> int:
    """Return the frequency up to which the spectrum of a rhythm of `hertz` is kept."""
    return _BAND * math.ceil(3 * hertz / _BAND)


class SumShape(NamedTuple):
    """The shape of one of a signal's running sums for one member, and whether it is complex."""

    shape: tuple[int, ...]
    is_complex: bool = False


class SignalSummary(NamedTuple):
    """One number that a sweep keeps of a signal for each member. `of` computes it from the whole signal."""

    name: str
    description: str
    units: str
    of: Callable[[NDArray, Sampling], NDArray]


@dataclass(frozen=True)
class Signal:
    """A matrix or a number for each member, which is computed from running sums over its samples.

    Attributes:
        within: The names of the matrix's two axes, or none for a number.
        sum_shapes: Given the number of sites and the sampling, returns the shape of each sum by name.
        add: `add(sums, w, voltage, window)` returns one member's sums with more samples added, on the
            device. `w` is u + iv and `voltage` is E, both as (sample, site).
        result: Returns the signal from a whole batch's sums, on the host.
    """

    name: str
    description: str
    units: str
    within: tuple[str, ...]
    sum_shapes: Callable[[int, Sampling], dict[str, SumShape]]
    add: Callable[[dict[str, Array], Array, Array, Window], dict[str, Array]]
    result: Callable[[dict[str, NDArray], Sampling], NDArray]
    summaries: tuple[SignalSummary, ...]


def _product(left: Array, right: Array) -> Array:
    """Multiply matrices in full precision, which a GPU doesn't by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def _add_power(sums: dict[str, Array], w: Array, voltage: Array, window: Window) -> dict[str, Array]:
    """Write the tapered samples into the stretch, and add its squared transform once it is complete."""
    stretch = sums["stretch"].at[window.index].set(window.taper[:, None] * voltage, mode="drop")

    def add_stretch(power: Array) -> Array:
        waves = jnp.fft.rfft(stretch.T)[:, : power.shape[-1]]
        return power + waves.real**2 + waves.imag**2

    power = jax.lax.cond(window.ends_a_stretch, add_stretch, lambda power: power, sums["power"])
    return {"stretch": stretch, "power": power}


def _sides(sampling: Sampling) -> NDArray[np.int8]:
    """Return how many frequencies each one of a one-sided spectrum stands for: ±f, but 0 Hz only once."""
    return np.where(np.arange(sampling.frequencies) == 0, 1, 2).astype(np.int8)


def _add_locking(sums: dict[str, Array], w: Array, voltage: Array, window: Window) -> dict[str, Array]:
    """Add exp(i(θ₁ − θ₂)) of each sample, for each two sites."""
    size = jnp.abs(w)
    unit = w * (window.counts[:, None] / jnp.where(size > 0, size, 1))
    return {"pairs": sums["pairs"] + _product(unit.T, unit.conj())}


def _moment_shapes(series: int) -> dict[str, SumShape]:
    """Return the shapes of the sums that `_add_moments` keeps for so many series."""
    return {"count": SumShape(()), "mean": SumShape((series,)), "pairs": SumShape((series, series))}


def _add_moments(sums: dict[str, Array], values: Array, window: Window) -> dict[str, Array]:
    """Update the means of `values`, as (sample, series), and the sums of their centred products.

    This is Chan's method. Plain sums of squares would cancel where a gate holds the amplitude.
    """
    counts, earlier = window.counts[:, None], sums["count"]
    added = counts.sum()
    # Measured from one of the samples, a constant is exactly 0.
    origin = values[jnp.argmax(window.counts)]
    mean = origin + (counts * (values - origin)).sum(0) / jnp.maximum(added, 1)
    centred, shift = counts * (values - mean), mean - sums["mean"]
    share = added / jnp.maximum(earlier + added, 1)
    return {
        "count": earlier + added,
        "mean": sums["mean"] + share * shift,
        "pairs": sums["pairs"] + _product(centred.T, centred) + earlier * share * shift[:, None] * shift,
    }


def _correlation(sums: dict[str, NDArray], sampling: Sampling) -> NDArray:
    """Return Pearson's correlation for each two sites, or NaN where a site's series is constant."""
    spread = np.sqrt(np.diagonal(sums["pairs"], axis1=-2, axis2=-1))
    size = np.abs(sums["mean"]) * np.sqrt(sums["count"])[..., None]
    rounding = _ROUNDINGS * np.finfo(spread.dtype).eps * size
    spread = np.where(spread > rounding, spread, np.nan)
    return np.clip(sums["pairs"] / spread[..., None] / spread[..., None, :], -1, 1)


def _add_synchrony(sums: dict[str, Array], w: Array, voltage: Array, window: Window) -> dict[str, Array]:
    """Update the moments of the synchrony, which is Kuramoto's order parameter |mean of exp(iθ)|."""
    size = jnp.abs(w)
    return _add_moments(sums, jnp.abs((w / jnp.where(size > 0, size, 1)).mean(-1, keepdims=True)), window)


def peak_offset(below: NDArray, at: NDArray, above: NDArray) -> NDArray:
    """Return how many bins a spectral peak lies above the bin `at`, from the power in it and its neighbours.

    That is the top of a parabola through the three logarithms, but never beyond the bin's own edges.
    """
    with np.errstate(all="ignore"):
        rise, fall = np.log(at / below), np.log(at / above)
        return np.nan_to_num((rise - fall) / (2 * (np.abs(rise) + np.abs(fall))))


def _mean_power(power: NDArray, sampling: Sampling) -> NDArray:
    """Return the sites' mean power, in which the peak is sought."""
    mean = power.mean(-2, dtype=float)
    return mean * 2 / _sides(sampling) if sampling.peaks_double_zero_hertz else mean


def _peak_frequency(power: NDArray, sampling: Sampling) -> NDArray:
    """Return the frequency at which the sites' mean power is highest, interpolated between the bins."""
    top, last = _mean_power(power, sampling).argmax(-1), sampling.frequencies - 1
    # Only the two-sided density is smooth through 0 Hz.
    two_sided = power.mean(-2, dtype=float) / _sides(sampling)
    around = np.take_along_axis(two_sided, np.clip(top[..., None] + [-1, 0, 1], 0, last), -1)
    offset = np.where((top > 0) & (top < last), peak_offset(*np.moveaxis(around, -1, 0)), 0)
    return (top + offset) * sampling.hertz[1]


def _mean_over_pairs(matrix: NDArray, sampling: Sampling) -> NDArray:
    """Return the mean of each matrix, leaving out its diagonal."""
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
            lambda sites, sampling: {
                "stretch": SumShape((sampling.length, sites)),
                "power": SumShape((sites, sampling.frequencies)),
            },
            _add_power,
            lambda sums, sampling: _sides(sampling) * sums["power"],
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
                    lambda power, sampling: _mean_power(power, sampling).max(-1),
                ),
            ),
        ),
        Signal(
            "phase_locking",
            "phase-locking value",
            "1",
            ("site", "other_site"),
            lambda sites, sampling: {"pairs": SumShape((sites, sites), is_complex=True)},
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
            lambda sites, sampling: _moment_shapes(sites),
            lambda sums, w, voltage, window: _add_moments(sums, jnp.abs(w), window),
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
        Signal(
            CORRELATION,
            "correlation of E",
            "1",
            ("site", "other_site"),
            lambda sites, sampling: _moment_shapes(sites),
            lambda sums, w, voltage, window: _add_moments(sums, voltage, window),
            _correlation,
            (SignalSummary("mean_correlation", "mean correlation of two sites", "1", _mean_over_pairs),),
        ),
        Signal(
            "metastability",
            "metastability",
            "1",
            (),
            lambda sites, sampling: _moment_shapes(1),
            _add_synchrony,
            lambda sums, sampling: np.sqrt(sums["pairs"][..., 0, 0] / sums["count"]),
            (SignalSummary("metastability", "metastability", "1", lambda value, sampling: value),),
        ),
    )
}


def _fit(measured: NDArray, matrix: NDArray, sampling: Sampling) -> NDArray:
    """Return Pearson's correlation, over the pairs of sites, between each matrix and the measured one."""
    rows, columns = np.triu_indices(matrix.shape[-1], 1)
    ours, theirs = matrix[..., rows, columns].astype(float), measured - measured.mean()
    ours -= ours.mean(-1, keepdims=True)
    spread = np.sqrt((ours**2).mean(-1))
    # In a fully synchronised network, the pairs differ only by rounding.
    spread = np.where(spread > _ROUNDINGS * np.finfo(matrix.dtype).eps, spread, np.nan)
    return (ours * theirs).mean(-1) / spread / theirs.std()


def signal_summaries(names: Iterable[str], measured: NDArray | None) -> dict[str, tuple[SignalSummary, ...]]:
    """Return the summaries of each of these signals. `measured` has a correlation for each pair of sites."""
    summaries = {name: SIGNALS[name].summaries for name in names if name != VOLTAGES}
    if measured is not None:
        fit = SignalSummary(FIT, "fit to the measured correlations", "1", partial(_fit, measured))
        summaries[CORRELATION] += (fit,)
    return summaries


def _sum_shapes(names: Iterable[str], sites: int, sampling: Sampling) -> dict[str, dict[str, SumShape]]:
    return {name: SIGNALS[name].sum_shapes(sites, sampling) for name in names if name != VOLTAGES}


def values_in_sums(names: Iterable[str], sites: int, sampling: Sampling) -> int:
    """Count the real numbers in one member's sums for these signals."""
    count = 0
    for sums in _sum_shapes(names, sites, sampling).values():
        for shape, is_complex in sums.values():
            count += math.prod(shape) * (2 if is_complex else 1)
    return count


def empty_sums(names: Iterable[str], shape: tuple[int, int, int], sampling: Sampling, dtype: str) -> Sums:
    """Return these signals' sums before any sample, for a batch of this many (cells, members, sites)."""
    cells, members, sites = shape
    sums: Sums = {}
    for name, shapes in _sum_shapes(names, sites, sampling).items():
        sums[name] = {}
        for key, each in shapes.items():
            kind = np.result_type(dtype, np.complex64) if each.is_complex else np.dtype(dtype)
            sums[name][key] = np.zeros((cells, members, *each.shape), kind)
    return sums


def add_samples(sums: Sums, samples: Array, bases: Array, window: Window) -> Sums:
    """Add samples of u + iv, as (sample, cell, member, site), to a batch's sums on the device.

    `bases` holds each cell's 2 × 2 matrix Q, which takes (u, v) to the voltages (E, I).
    """

    def of_a_member(sums: Sums, w: Array, basis: Array) -> Sums:
        voltage = basis[0, 0] * w.real + basis[0, 1] * w.imag
        return {name: SIGNALS[name].add(each, w, voltage, window) for name, each in sums.items()}

    return jax.vmap(jax.vmap(of_a_member, (0, 1, None)), (0, 1, 0))(sums, samples, bases)


def signal_results(
    sums: Sums,
    summaries: dict[str, tuple[SignalSummary, ...]],
    sampling: Sampling,
    escaped: NDArray[np.bool_],
    *,
    keeps_signals: bool,
) -> dict[str, NDArray]:
    """Return each signal's summaries, and the whole signal if it is kept. A member that escaped has NaN."""
    results = {}
    for name, each in sums.items():
        with np.errstate(all="ignore"):
            is_lost = escaped.reshape(escaped.shape + (1,) * len(SIGNALS[name].within))
            values = np.where(is_lost, np.nan, SIGNALS[name].result(each, sampling))
            for summary in summaries[name]:
                results[summary.name] = np.where(escaped, np.nan, summary.of(values, sampling))
        if keeps_signals:
            results[name] = values
    return results
