"""What a member's records say of its outcome: whether it is still growing, and when its pattern formed."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

ENTROPY_CUTOFF = 0.4
CEILING = 1e4
# A member is frozen above this amplitude. Between two checks it grows by e⁵ at most, and is then squared.
ESCAPE_AMPLITUDE = {"float32": 1e16, "float64": 1e150}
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


def formation_times(
    time: NDArray, entropy: NDArray, cutoff: float, dwell: float, earlier: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """When each member formed a pattern, and when it then lost it, in seconds. NaN means never.

    A pattern forms at the first time from which the entropy stays below the cut-off for `dwell` seconds. It
    is lost at the first later time from which the entropy stays at or above the cut-off as long.

    Args:
        entropy: With `time` along its last axis.
        earlier: Of a run that ended at the first time, four columns for each member: its two times, its last
            entropy, and the seconds for which that had been on one side of the cut-off.
    """
    lasted = time_on_one_side(time, entropy, cutoff, earlier)
    # Rounding must not ask for one more record where the dwell is a whole number of them.
    has_dwelt = lasted >= dwell - 1e-6 * max(dwell, (time[-1] - time[0]) / len(time))
    began = np.where(lasted > time - time[0], time - lasted, time[_first_of_each_stretch(entropy, cutoff)])

    def first_time(holds: NDArray[np.bool_], column: int) -> NDArray:
        found = np.take_along_axis(began, holds.argmax(-1)[..., None], -1)[..., 0]
        found = np.where(holds.any(-1), found, np.nan)
        return found if earlier is None else np.fmin(earlier[..., column], found)

    formed_at = first_time(has_dwelt & (entropy < cutoff), 0)
    return formed_at, first_time(has_dwelt & (entropy >= cutoff) & (began > formed_at[..., None]), 1)


def time_on_one_side(
    time: NDArray, entropy: NDArray, cutoff: float, earlier: NDArray | None = None
) -> NDArray:
    """At each time, the seconds for which the entropy has stayed on its present side of the cut-off.

    The arguments are those of `formation_times`.
    """
    first = _first_of_each_stretch(entropy, cutoff)
    lasted = time - time[first]
    if earlier is None:
        return lasted
    goes_on = _side(earlier[..., 2], cutoff) == _side(entropy[..., 0], cutoff)
    return lasted + (first == 0) * np.where(goes_on, earlier[..., 3], 0)[..., None]


def _side(entropy: NDArray, cutoff: float) -> NDArray:
    """−1 below the cut-off, 1 at or above it, and 0 for NaN."""
    return (entropy >= cutoff).astype(np.int8) - (entropy < cutoff)


def _first_of_each_stretch(entropy: NDArray, cutoff: float) -> NDArray:
    """At each index along the last axis, the index since which the entropy has been on the same side."""
    side = _side(entropy, cutoff)
    has_crossed = np.diff(side, prepend=side[..., :1]) != 0
    return np.maximum.accumulate(has_crossed * np.arange(entropy.shape[-1]), axis=-1)
