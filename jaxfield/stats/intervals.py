"""Confidence intervals for a probability, for a difference of two, and for a mean.

A trial is one member of an ensemble, and a success is a member that has the event. `alpha` is the chance
that a two-sided interval misses the truth. The functions work on all the cells of a grid at once.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtri, stdtrit

Numbers = NDArray | np.number | int | float
# An array, or the scalar that NumPy gives for a single cell.
Values = np.ndarray | np.number

ALPHA = 0.05
# How alpha is divided among the looks.
# The first look settles the many cells near 0 or 1, and the last the costly ones near 1/2.
_ALPHA_SHARES = (0.3, 0.15, 0.15, 0.4)
_MEMBER_MULTIPLE = 16
_BISECTIONS = 48


def clopper_pearson(successes: Numbers, trials: Numbers, alpha: Numbers = ALPHA) -> tuple[NDArray, NDArray]:
    """The exact binomial interval (low, high). It misses p with a chance of at most alpha, whatever p is.

    With no trials it is [0, 1].
    """
    successes, misses, tail = np.asarray(successes), np.subtract(trials, successes), np.divide(alpha, 2)
    low = betaincinv(np.maximum(successes, 1), misses + 1, tail)
    high = betaincinv(successes + 1, np.maximum(misses, 1), 1 - tail)
    return np.where(successes > 0, low, 0.0), np.where(misses > 0, high, 1.0)


@dataclass(frozen=True)
class StoppingRule:
    """A group-sequential design: the sample sizes, or looks, at which a cell may stop taking members.

    The 5 % error rate is divided among the looks (Bonferroni). So all their intervals hold at once with
    95 % confidence, and the one at which a cell stops does too, whatever made it stop there.

    Attributes:
        members: The total number of members at each look, in increasing order.
        alphas: The error rate of each look's interval.
    """

    members: tuple[int, ...]
    alphas: tuple[float, ...]

    @classmethod
    def for_width(cls, width: float | None, cap: int) -> "StoppingRule":
        """Up to four looks for an interval no wider than `width`, with at most `cap` members.

        The first look is enough for a probability of 0 or 1, and the last for one of 1/2, which needs the
        most. Looks that coincide pool their alphas. With no `width` there is one look, at `cap`.
        """
        if width is None:
            return cls((cap,), (ALPHA,))
        alphas = [ALPHA * share for share in _ALPHA_SHARES]
        first, last = _members_needed(0.0, width, alphas[0]), _members_needed(0.5, width, alphas[-1])
        sizes = [
            _round_up_members(size) for size in np.geomspace(first, max(first, min(last, cap)), len(alphas))
        ]
        spent: dict[int, float] = {}
        for size, alpha in zip(sizes, alphas, strict=True):
            spent[min(size, cap)] = spent.get(min(size, cap), 0) + alpha
        return cls(tuple(spent), tuple(spent.values()))

    @classmethod
    def from_plain(cls, plain: list[list[int | float]]) -> "StoppingRule":
        """Rebuild a rule from the lists that `to_plain` gives."""
        return cls(tuple(int(members) for members, _ in plain), tuple(alpha for _, alpha in plain))

    def to_plain(self) -> list[list[int | float]]:
        """The rule as JSON can hold it: [members, alpha] for each look."""
        return [list(look) for look in zip(self.members, self.alphas, strict=True)]

    def alpha(self, trials: Numbers) -> NDArray:
        """The error rate of the look that `trials` has reached, or is on its way to."""
        look = np.minimum(np.searchsorted(self.members, trials), len(self.members) - 1)
        return np.asarray(np.take(self.alphas, look))

    def interval(self, successes: Numbers, trials: Numbers) -> tuple[NDArray, NDArray]:
        """The Clopper–Pearson interval (low, high) at the error rate of the look for `trials`."""
        return clopper_pearson(successes, trials, self.alpha(trials))


def _round_up_members(members: float) -> int:
    return _MEMBER_MULTIPLE * math.ceil(members / _MEMBER_MULTIPLE - 1e-9)


def _members_needed(fraction: float, width: float, alpha: float) -> int:
    """The least multiple of 16 at which this share of successes has an interval no wider than `width`."""

    def is_enough(multiples: int) -> bool:
        trials = multiples * _MEMBER_MULTIPLE
        low, high = clopper_pearson(fraction * trials, trials, alpha)
        return bool(high - low <= width)

    return _MEMBER_MULTIPLE * bisect_left(range(2**27), True, lo=1, key=is_enough)


def tango_interval(only_a: Values, only_b: Values, pairs: Values, alpha: Values) -> tuple[Values, Values]:
    """The score interval for p_a − p_b from paired members (Tango, Statistics in Medicine 17, 1998).

    `only_a` counts the pairs in which a has the event and b doesn't, and `only_b` the reverse. Half a pair
    of continuity correction keeps the coverage up where few pairs disagree.
    """
    return -_tango_upper(only_b, only_a, pairs, alpha), _tango_upper(only_a, only_b, pairs, alpha)


def _tango_upper(only_a: Values, only_b: Values, pairs: Values, alpha: Values) -> Values:
    """The largest difference that the score test doesn't reject, found by bisection."""
    z = ndtri(1 - alpha / 2)
    inside = (only_a - only_b) / pairs
    outside = np.ones_like(inside)
    for _ in range(_BISECTIONS):
        difference = (inside + outside) / 2
        # The likeliest chance of "only b", given this difference, is the root of a quadratic.
        linear = (2 * pairs - only_a + only_b) * difference - only_a - only_b
        constant = -only_b * difference * (1 - difference)
        chance = (np.sqrt(np.maximum(linear**2 - 8 * pairs * constant, 0)) - linear) / (4 * pairs)
        variance = pairs * np.maximum(2 * chance + difference * (1 - difference), 0)
        is_rejected = pairs * difference - (only_a - only_b) - 0.5 > z * np.sqrt(variance)
        inside = np.where(is_rejected, inside, difference)
        outside = np.where(is_rejected, difference, outside)
    return outside


def newcombe_interval(
    a: tuple[Values, Values, Values], b: tuple[Values, Values, Values], correlation: Values
) -> tuple[Values, Values]:
    """The interval for a − b, by Newcombe's square-and-add method (Statistics in Medicine 17, 1998).

    `a` and `b` are each (estimate, low, high). `correlation` is that of the two estimates, which is 0 for
    independent samples.
    """

    def add_margins(first: Values, second: Values) -> Values:
        return np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0))

    (p_a, low_a, high_a), (p_b, low_b, high_b) = a, b
    difference = p_a - p_b
    return difference - add_margins(p_a - low_a, high_b - p_b), difference + add_margins(
        high_a - p_a, p_b - low_b
    )


def phi_coefficient(both: Values, only_a: Values, only_b: Values, pairs: Values) -> Values:
    """The phi coefficient: the correlation of paired yes-or-no outcomes, with Newcombe's correction.

    The arguments count the pairs in which both, only a and only b have the event, and all the pairs.
    The result is 0 where either outcome never varies.
    """
    neither = pairs - both - only_a - only_b
    excess = both * neither - only_a * only_b
    excess = np.where(excess > 0, np.maximum(excess - pairs / 2, 0), excess)
    margins = (both + only_a) * (both + only_b) * (neither + only_a).astype(float) * (neither + only_b)
    return excess / np.sqrt(np.where(margins > 0, margins, np.inf))


def mean_interval(values: Values, present: np.ndarray, alpha: Values) -> tuple[Values, ...]:
    """The mean and its Student's t interval, as (mean, low, high).

    `values` and the mask `present` have the shape (..., member). The ends are NaN with under two members.
    """
    count = present.sum(-1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = np.where(present, values, 0).sum(-1, dtype=float) / count
        squares = (np.where(present, values - mean[..., None], 0) ** 2).sum(-1)
        margin = stdtrit(count - 1, 1 - alpha / 2) * np.sqrt(squares / (count - 1) / count)
        return mean, mean - margin, mean + margin


def correlation_of(a: Values, b: Values, present: np.ndarray) -> Values:
    """Pearson's correlation over the last axis, of the members that the mask `present` selects.

    It is 0 where it is undefined.
    """
    count = present.sum(-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        a, b = (np.where(present, x, 0).astype(float) for x in (a, b))
        a, b = (np.where(present, x - x.sum(-1, keepdims=True) / count, 0) for x in (a, b))
        correlation = (a * b).sum(-1) / np.sqrt((a**2).sum(-1) * (b**2).sum(-1))
    return np.where(np.isfinite(correlation), correlation, 0)
