"""A diagram's two axes, and the survey that finds their ranges when the user gives none.

The survey is a coarse sweep with a few members, over widely spread values of each parameter. The range is the
stretch of those values over which the answer changes, with a margin on each side.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfield.diagram.interpolation import INTERVALS
from jaxfield.errors import InputError
from jaxfield.validation import number, short_repr

SURVEY_MEMBERS = 16
FOUND_FOR_YOU = ("delta", "bound", "threshold")
_RATIO_FOR_A_LOG_AXIS = 10
_LEAST_RELATIVE_WIDTH = 1e-4
# Values of δ as multiples of λ*, near which most happens. A field that barely grows takes the least scale.
_SURVEYED_DELTAS = (0, 0.3, 0.5, 0.6, 0.68, 0.76, 0.84, 0.92, 1, 1.1, 1.3, 1.6, 2.2, 3)
# A range always reaches the value at this index, since the threshold matters only where δ is well above λ*.
_INDEX_OF_A_STRONG_DELTA = _SURVEYED_DELTAS.index(1.6)
_LEAST_DELTA_SCALE = 20.0
_MOST_THRESHOLDS = 20
# Neighbouring values differ if the answer changes between them by this share of the most that it does.
_SHARE_OF_LARGEST_CHANGE = 0.25
# How many values are kept (below, above) those that differ.
_MARGINS = {"delta": (1, 2), "bound": (2, 1), "threshold": (2, 2)}


@dataclass(frozen=True)
class Axis:
    """A parameter and its range. A positive range whose ends differ tenfold is spaced logarithmically."""

    name: str
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _RATIO_FOR_A_LOG_AXIS * self.low

    def values_at(self, positions: ArrayLike) -> NDArray[np.float64]:
        """The parameter's values at these positions on the grid, which run from 0 to `INTERVALS`."""
        share = np.asarray(positions) / INTERVALS
        if self.is_logarithmic:
            return self.low ** (1 - share) * self.high**share
        return self.low * (1 - share) + self.high * share

    def positions_of(self, values: NDArray) -> NDArray[np.float64]:
        """The reverse of `values_at`."""
        if self.is_logarithmic:
            return INTERVALS * np.log(values / self.low) / math.log(self.high / self.low)
        return INTERVALS * (values - self.low) / (self.high - self.low)


def parameters_at(axes: Sequence[Axis], positions: NDArray) -> dict[str, NDArray[np.float64]]:
    """Each parameter's values at positions of shape (position, 2)."""
    return {axis.name: axis.values_at(column) for axis, column in zip(axes, positions.T, strict=True)}


def parse_axes(over: object) -> dict[str, Axis | None]:
    """The two axes that the argument `over` names. None stands for one whose range is to be found."""
    if not isinstance(over, Mapping) or len(over) != 2:
        raise InputError(
            f"over must name two parameters, got {short_repr(over)}. Give, say, "
            "{'delta': (110, 175), 'threshold': None}, where None has the range found for you."
        )
    return {str(name): _parse_axis(str(name), ends) for name, ends in over.items()}


def _parse_axis(name: str, ends: object) -> Axis | None:
    if ends is None:
        if name in FOUND_FOR_YOU:
            return None
        raise InputError(f"Only the ranges of {', '.join(FOUND_FOR_YOU)} can be found. Give that of {name}.")
    if not isinstance(ends, list | tuple | np.ndarray) or np.shape(np.array(ends, object)) != (2,):
        raise InputError(
            f"The range of {name} must be its two ends, got {short_repr(ends)}. Give (low, high)."
        )
    low, high = sorted(number(f"Each end of the range of {name}", end) for end in ends)
    if high - low <= _LEAST_RELATIVE_WIDTH * max(abs(low), abs(high)):
        raise InputError(f"The range of {name}, {low:g} to {high:g}, is too narrow to map. Widen it.")
    return Axis(name, low, high)


def deltas_to_survey(growth_rate: float, largest: float) -> NDArray[np.float64]:
    """The values of δ to survey, in 1/s. Those far above λ* stop at the `largest` that the step allows."""
    scale = max(growth_rate, _LEAST_DELTA_SCALE)
    return np.unique(np.minimum(scale * np.array(_SURVEYED_DELTAS), max(largest, 1.1 * scale)))


def thresholds_to_survey(noise_amplitude: float, ceiling: float) -> NDArray[np.float64]:
    """The values of z* to survey. They double, from well below the noise to well below the ceiling."""
    high = ceiling / 4
    low = min(noise_amplitude / 8 or 0.01, high / 64)
    return np.geomspace(low, high, min(round(math.log2(high / low)) + 1, _MOST_THRESHOLDS))


def choose_axes(
    given: Mapping[str, Axis | None],
    surveyed: Mapping[str, NDArray],
    answers: Sequence[NDArray],
    is_bounded: NDArray,
) -> list[Axis]:
    """The axes, with each missing range taken from the survey.

    Args:
        given: From `parse_axes`.
        surveyed: The rising values of each parameter that were surveyed.
        answers: Probabilities on the grid of those values, with any others along a last axis. The first
            that changes anywhere decides. If none does, a range is all that was surveyed.
        is_bounded: On the same grid, whether every member was.
    """
    answer = next((each for each in answers if np.ptp(each, axis=(0, 1)).max() > 0), answers[0])
    axes = {name: axis for name, axis in given.items() if axis}
    # The threshold goes first, because most of its values lie far from anything of interest.
    for name in sorted(given.keys() - axes.keys(), key=lambda name: name != "threshold"):
        index = list(given).index(name)
        steps = np.abs(np.diff(answer, axis=index)).sum(axis=2)
        # Members that grow unchecked reach the ceiling a little sooner from each higher threshold. That
        # would stretch the range over all that was surveyed, and show nothing new.
        of_bounded = steps * np.delete(is_bounded, 0, index) * np.delete(is_bounded, -1, index)
        changes = (of_bounded if name == "threshold" and of_bounded.any() else steps).sum(axis=1 - index)
        differing = np.flatnonzero(changes >= _SHARE_OF_LARGEST_CHANGE * changes.max())
        below, above = _MARGINS[name]
        first, last, top = differing[0] - below, differing[-1] + 1 + above, len(surveyed[name]) - 1
        if name == "delta":
            last = max(last, _INDEX_OF_A_STRONG_DELTA)
        elif name == "bound":
            first = min(first, top - _INDEX_OF_A_STRONG_DELTA)
        kept = np.arange(max(first, 0), min(last, top) + 1)
        answer, is_bounded = answer.take(kept, index), is_bounded.take(kept, index)
        axes[name] = _round_inwards(name, *surveyed[name][kept[[0, -1]]])
    return [axes[name] for name in given]


def _round_inwards(name: str, low: float, high: float) -> Axis:
    """An axis whose ends are round numbers, and lie within what was surveyed and so checked."""

    def rounded(end: float, direction: int) -> float:
        size = end if name == "threshold" else high - low
        digits = 1 - math.floor(math.log10(size))
        return round(direction * math.ceil(direction * end * 10**digits - 1e-9) / 10**digits, digits)

    return Axis(name, rounded(low, 1), rounded(high, -1))
