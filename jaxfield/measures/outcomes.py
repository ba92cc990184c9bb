"""What a member's records say of its outcome: whether it is still growing, and when its pattern formed."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

ENTROPY_CUTOFF = 0.4
CEILING = 1e4
_CLEAR_GROWTH = math.log(1.25)


def log_slope(time: NDArray, amplitude: NDArray) -> NDArray:
    """Return the least-squares slope of ln(amplitude) along the last axis, in 1/s, or NaN for one time."""
    if len(time) < 2:
        return np.full(amplitude.shape[:-1], np.nan)
    centred = time - time.mean()
    logarithm = np.log(np.maximum(amplitude, np.finfo(amplitude.dtype).tiny), dtype=float)
    return (logarithm * centred).sum(-1) / (centred**2).sum()


def still_growing(late_slope: NDArray, bounded: NDArray[np.bool_], duration: float) -> NDArray[np.bool_]:
    """Whether the bounded members, along the last axis, are clearly growing.

    That is so when their mean slope is above zero at one-sided 99.9 % confidence, and would raise the
    amplitude by a quarter in another run of the same length.
    """
    count = bounded.sum(-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.where(bounded, late_slope, 0).sum(-1, dtype=float) / count
        squares = (np.where(bounded, late_slope - mean[..., None], 0) ** 2).sum(-1)
        margin = stdtrit(count - 1, 0.999) * np.sqrt(squares / (count - 1) / count)
        return np.asarray((mean > margin) & (mean * duration > _CLEAR_GROWTH))


def formation_times(time: NDArray, entropy: NDArray, cutoff: float, dwell: float) -> tuple[NDArray, NDArray]:
    """(formed_at, lost_at) from entropies with `time` along their last axis. NaN means never.

    A pattern forms at the first time from which the entropy stays below the cut-off for `dwell`
    seconds. It is lost at the first later time from which the entropy stays at or above it as long.
    """
    formed_at = _first_lasting(time, entropy < cutoff, dwell)
    lost_at = _first_lasting(time, (entropy >= cutoff) & (time > formed_at[..., None]), dwell)
    return formed_at, lost_at


def _first_lasting(time: NDArray, holds: NDArray[np.bool_], dwell: float) -> NDArray:
    """The first time such that `holds` is true at every record up to one that is `dwell` or more later."""
    # Rounding must not ask for one more record where the dwell is a whole number of them.
    ends = np.searchsorted(time, time + dwell - 1e-6 * (time[-1] - time[0]) / len(time))
    starts = np.flatnonzero(ends < len(time))
    failures = np.cumsum(~holds, axis=-1)
    lasts = holds[..., starts] & (failures[..., ends[starts]] == failures[..., starts])
    return np.where(lasts.any(-1), time[lasts.argmax(-1)], np.nan)
