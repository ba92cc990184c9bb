"""The line on which a map of probabilities has some level, and the 95 % band round it.

Positions here are fractional indices into the map.
"""

from dataclasses import dataclass

import contourpy
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

_ALMOST_ONE = 1 - 1e-9
_LEAST_PROBABILITY = 0.005


@dataclass(frozen=True)
class LevelSet:
    """Three maps whose zeros are the line and the two edges of its band. NaN marks a cell that is missing.

    Attributes:
        excess: Is positive where the probability is above the level.
        above: Is positive where it is surely so, because its whole interval is.
        below: Is positive where it is surely below the level.
    """

    excess: NDArray[np.float64]
    above: NDArray[np.float64]
    below: NDArray[np.float64]

    @classmethod
    def of_smooth_map(cls, probability: NDArray, low: NDArray, high: NDArray, level: float) -> "LevelSet":
        """For a diagram, whose nodes are so close that its intervals can be interpolated between them."""
        return cls(_excess(probability, level), _excess(low, level), -_excess(high, level))

    @classmethod
    def of_grid(cls, probability: NDArray, low: NDArray, high: NDArray, level: float) -> "LevelSet":
        """For a sweep. Nothing is known between its cells, so the band reaches to the first that are sure."""
        above, below = (low > level).astype(np.float64), (high < level).astype(np.float64)
        return cls(_excess(probability, level), above - _ALMOST_ONE, below - _ALMOST_ONE)

    def pieces(self) -> list[NDArray[np.float64]]:
        """The line's separate pieces, the longest first, each of shape (vertex, 2)."""
        generator = contourpy.contour_generator(z=np.ma.masked_invalid(self.excess.T), line_type="Separate")
        return sorted((np.asarray(piece) for piece in generator.lines(0.0)), key=len, reverse=True)

    def band_along(self, axis: int, vertex: NDArray) -> tuple[float, float]:
        """Where the band ends on each side of a vertex, along one axis. NaN if it runs off the map."""
        edges = []
        for margins in (self.above, self.below):
            across = np.moveaxis(margins, axis, 1)
            row = min(int(vertex[1 - axis]), len(across) - 2)
            share = vertex[1 - axis] - row
            edges.append(zeros_of((1 - share) * across[row] + share * across[row + 1]))
        ends = np.concatenate(edges)
        before, after = ends[ends <= vertex[axis]], ends[ends >= vertex[axis]]
        return float(before.max()) if len(before) else np.nan, float(after.min()) if len(after) else np.nan


def probit(probability: NDArray, least: float = _LEAST_PROBABILITY) -> NDArray[np.float64]:
    """The normal quantile of a probability, which is kept `least` away from 0 and 1 so as to be finite."""
    return ndtri(np.clip(probability, least, 1 - least))


def _excess(probability: NDArray, level: float) -> NDArray[np.float64]:
    """A probability's excess over the level as a probit, in which a transition is nearly straight."""
    least = min(_LEAST_PROBABILITY, level / 2, (1 - level) / 2)
    return probit(probability, least) - ndtri(level)


def zeros_of(values: NDArray) -> NDArray[np.float64]:
    """The fractional indices at which a sequence, joined by straight lines, changes sign."""
    before = np.flatnonzero(np.diff(values > 0) & ~np.isnan(np.diff(values)))
    return before + values[before] / (values[before] - values[before + 1])


def is_geometric(values: NDArray) -> bool:
    """Whether rising values are spaced more evenly in their logarithms than as they are."""
    if len(values) < 3 or values[0] <= 0:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.max() / ratios.min() < steps.max() / steps.min())


def values_between(values: NDArray, indices: NDArray) -> NDArray[np.float64]:
    """The values of a rising coordinate at fractional indices."""
    if is_geometric(values):
        return np.exp(np.interp(indices, np.arange(len(values)), np.log(values)))
    return np.interp(indices, np.arange(len(values)), values)
