"""Locating where a monotone probability crosses a level, by bisection with exact tests.

The interval runs from the last point shown to lie on one side of the level to the first shown to lie on
the other. It misses the crossing only if some test is wrong. Until one is, every point at which that
could happen lies on the path that a search without noise would take, which is fixed. So the 5 % risk is
split among that path's points alone, and this holds even when all points share their noise.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jaxfield.stats.intervals import ALPHA, StoppingRule

FIRST_SCAN = 4  # intervals
_FIRST_LOOK, _GROWTH_OF_LOOKS = 16, 4


@dataclass(frozen=True)
class Bracket:
    """Places on the grid. `low` and `high` are None unless a crossing was shown."""

    status: str
    low: int | None = None
    high: int | None = None


def looks_for(intervals: int, cap: int) -> StoppingRule:
    """The members after which a point may be settled. The last look has at least half of its risk."""
    alpha = ALPHA / (FIRST_SCAN + 1 + math.log2(intervals / FIRST_SCAN))
    early = [size for power in range(16) if 2 * (size := _FIRST_LOOK * _GROWTH_OF_LOOKS**power) <= cap]
    alphas = [alpha / 2 / len(early) for _ in early]
    return StoppingRule((*early, cap), (*alphas, alpha - sum(alphas)))


def search(intervals: int) -> Generator[list[int], dict[int, int], Bracket]:
    """Yields places to test, and is sent every side so far: −1 below the level, 1 above, 0 too close."""
    scan = list(range(0, intervals + 1, intervals // FIRST_SCAN))
    side = yield scan
    settled = [place for place in scan if side[place]]
    changes = [(left, right) for left, right in pairwise(settled) if side[left] != side[right]]
    if not changes:
        if len(settled) < len(scan):
            return Bracket("undecided")
        return Bracket("above throughout" if side[0] > 0 else "below throughout")
    (low, high), gap = changes[0], intervals // FIRST_SCAN
    while gap := gap // 2:
        side = yield [low + gap, high - gap]
        low, high = low + gap * (side[low + gap] == side[low]), high - gap * (side[high - gap] == side[high])
    return Bracket("crossing" if len(changes) == 1 else "several crossings", low, high)


def estimate(values: NDArray, successes: NDArray, trials: NDArray, level: float) -> float:
    """Where the monotone fit to a bracket's tested points meets the level."""
    from scipy.optimize import isotonic_regression  # slow to import

    values, weights = values[trials > 0], trials[trials > 0]
    excess = successes[trials > 0] / weights - level
    fit = isotonic_regression(excess * np.sign(excess[-1] - excess[0]), weights=weights)
    # One point for each flat stretch, at its centre.
    centres = [np.average(values[a:b], weights=weights[a:b]) for a, b in pairwise(fit.blocks)]
    return float(np.interp(0, fit.x[fit.blocks[:-1]], centres))
