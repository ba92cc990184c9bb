"""Locating where a monotone probability crosses a level, by bisection with exact tests.

The parameter's range is cut into a power of two of equal intervals, whose ends are the points 0, 1, 2, ...
A point is tested by whether its confidence interval lies above or below the level.

The bracket runs from the last point shown to lie on one side of the level to the first shown to lie on
the other. It misses the crossing only if some test is wrong. Until one is, every point at which that
could happen lies on the path that a search without noise would take, which is fixed. So the 5 % error rate
is divided among that path's points alone, and this holds even when all points share their noise.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jaxfield.stats.intervals import ALPHA, StoppingRule

# A search begins by testing the ends of this many equal parts of the range.
FIRST_SCAN = 4
_FIRST_LOOK, _GROWTH_OF_LOOKS = 16, 4


@dataclass(frozen=True)
class Bracket:
    """What a search found.

    Attributes:
        status: "crossing", "several crossings", "above throughout", "below throughout" or "undecided".
        low, high: The indices of the points between which the first crossing lies, or None if none was shown.
    """

    status: str
    low: int | None = None
    high: int | None = None


def rule_for_search(intervals: int, cap: int) -> StoppingRule:
    """The stopping rule for each point of a search over so many intervals, with at most `cap` members.

    A point is tested after 16, 64, 256, ... members, and last after `cap`. That last look gets at least half
    of the point's error rate.
    """
    alpha = ALPHA / (FIRST_SCAN + 1 + math.log2(intervals / FIRST_SCAN))
    early, size = [], _FIRST_LOOK
    while 2 * size <= cap:
        early.append(size)
        size *= _GROWTH_OF_LOOKS
    alphas = [alpha / 2 / len(early) for _ in early]
    return StoppingRule((*early, cap), (*alphas, alpha - sum(alphas)))


def bracket_crossing(intervals: int) -> Generator[list[int], dict[int, int], Bracket]:
    """Bracket the crossing. It is a generator, so that the caller can run many searches in one batch.

    It yields the indices of the points to test next. It must then be sent the side of every point tested so
    far: −1 for below the level, 1 for above, and 0 for too close to tell. Each end of the bracket is
    bisected separately, since a stretch of points that are too close may lie between them.
    """
    scan = list(range(0, intervals + 1, intervals // FIRST_SCAN))
    side = yield scan
    decided = [index for index in scan if side[index]]
    changes = [(left, right) for left, right in pairwise(decided) if side[left] != side[right]]
    if not changes:
        if len(decided) < len(scan):
            return Bracket("undecided")
        return Bracket("above throughout" if side[0] > 0 else "below throughout")
    (low, high), gap = changes[0], intervals // FIRST_SCAN
    while gap := gap // 2:
        side = yield [low + gap, high - gap]
        if side[low + gap] == side[low]:
            low += gap
        if side[high - gap] == side[high]:
            high -= gap
    return Bracket("crossing" if len(changes) == 1 else "several crossings", low, high)


def estimate_crossing(values: NDArray, successes: NDArray, trials: NDArray, level: float) -> float:
    """The parameter's value at the crossing, from an isotonic regression of the probability on it.

    The arrays have an entry for each point of a bracket. Points with no trials are left out.
    """
    from scipy.optimize import isotonic_regression  # slow to import

    values, weights = values[trials > 0], trials[trials > 0]
    excess = successes[trials > 0] / weights - level
    fit = isotonic_regression(excess * np.sign(excess[-1] - excess[0]), weights=weights)
    # One point for each flat stretch, at its centre.
    centres = [np.average(values[a:b], weights=weights[a:b]) for a, b in pairwise(fit.blocks)]
    return float(np.interp(0, fit.x[fit.blocks[:-1]], centres))
