"""The statistics of a rare event: when to stop, and the interval for the probability.

Each population gives an independent and unbiased estimate of the probability, and the answer is their
mean. The estimates are skewed: most are too low, and a few are very high. A sample that has missed the
high ones has both a low mean and a small spread, so it looks precise just when it is wrong.

Everything here is a pure function of those estimates, an array of shape (population,).
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from jaxfield.stats.intervals import ALPHA

Status = Literal["met", "budget spent", "untrusted", "not reached", "unfinished"]

FIRST_LOOK = 16  # populations
# With a smaller effective sample size than this, the spread says little of what was missed.
_FEWEST_POPULATIONS = 12
# Populations in which only a few members count are far more skewed, and more of them are needed.
_FEWEST_MEMBERS, _FEWEST_THIN_POPULATIONS = 12, 32
_RESAMPLES = 2000


class PooledEstimate(NamedTuple):
    """The mean of the populations' estimates w, and how evenly they contribute to it.

    Attributes:
        estimate: The mean of w.
        relative_error: Its standard error, divided by the mean.
        effective_populations: The effective sample size, (Σw)² / Σw².
        largest_share: max w / Σw.
    """

    estimate: float
    relative_error: float
    effective_populations: float
    largest_share: float


class Decision(NamedTuple):
    """What the stopping rule found for a cell, and how many of its first populations make its estimate."""

    status: Status
    populations: int


def pool_estimates(estimates: NDArray) -> PooledEstimate:
    """Average the estimates. The mean is NaN if there are fewer than two, or if none reached the event."""
    if not estimates.any() or len(estimates) < 2:
        return PooledEstimate(math.nan, math.nan, 0.0, math.nan)
    shares = estimates / estimates.sum()
    return PooledEstimate(
        estimate=float(estimates.mean()),
        relative_error=float(shares.std(ddof=1) * math.sqrt(len(shares))),
        effective_populations=float(1 / (shares**2).sum()),
        largest_share=float(shares.max()),
    )


def population_looks(budget: int) -> list[int]:
    """The numbers of populations at which a cell may stop: 16, 24, 36 and so on, and last the budget."""
    looks = [min(FIRST_LOOK, budget)]
    while looks[-1] < budget:
        looks.append(min(looks[-1] * 3 // 2, budget))
    return looks


def apply_stopping_rule(
    estimates: NDArray, effective_members: NDArray, budget: int, wanted_error: float
) -> Decision:
    """Stop at the first look at which the mean can be trusted and is precise enough.

    Populations beyond that look are ignored, so the answer doesn't depend on how many happen to be known.

    Args:
        estimates: Those of the first populations, in order and without gaps. If there are too few to
            decide, the status is "unfinished".
        effective_members: For each of them, the effective sample size of its members that had the event.
        budget: The most populations that the cell may take.
        wanted_error: The relative standard error that is precise enough.
    """
    for look in population_looks(budget):
        if len(estimates) < look:
            return Decision("unfinished", len(estimates))
        pooled = pool_estimates(estimates[:look])
        if math.isnan(pooled.estimate):
            return Decision("not reached", look)
        is_thin = np.median(effective_members[:look]) < _FEWEST_MEMBERS
        needed = _FEWEST_THIN_POPULATIONS if is_thin else _FEWEST_POPULATIONS
        is_trusted = pooled.effective_populations >= needed and halves_agree(estimates[:look])
        if is_trusted and pooled.relative_error <= wanted_error:
            return Decision("met", look)
    return Decision("budget spent" if is_trusted else "untrusted", budget)


def halves_agree(estimates: NDArray) -> bool:
    """Whether the means of the even and the odd populations are within three standard errors.

    The two halves are tilted with different strengths. Both are unbiased, so a gap between them shows that
    at least one has missed its high values.
    """
    even, odd = pool_estimates(estimates[::2]), pool_estimates(estimates[1::2])
    gap = abs(math.log(even.estimate / odd.estimate))
    return gap <= 3 * math.hypot(even.relative_error, odd.relative_error) + 1e-6


def interval_after_stopping(estimates: NDArray) -> tuple[float, float]:
    """The 95 % interval for the probability, from the populations at which the stopping rule stopped.

    The rule stops when the spread is small, so it favours samples that lack their share of high values,
    and an interval for a fixed sample size is then too low. The upper end is raised to allow for them.
    No interval for a mean holds for every distribution, so the coverage is established by simulation.
    With no estimate, the interval is (0, NaN).
    """
    mean = pool_estimates(estimates).estimate
    if math.isnan(mean):
        return 0.0, math.nan
    low, high = fixed_sample_interval(estimates)
    return max(low, 0.0), min(high + _unseen_contribution(estimates), 1.0)


def fixed_sample_interval(estimates: NDArray) -> tuple[float, float]:
    """The wider, at each end, of Student's interval for the mean's logarithm and the bootstrap-t interval.

    It is a 95 % interval for the mean of a skewed sample whose size was chosen beforehand.
    """
    pooled, count = pool_estimates(estimates), len(estimates)
    draws = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    resamples = (estimates / pooled.estimate)[draws]
    errors = np.maximum(resamples.std(-1, ddof=1) / math.sqrt(count), 1e-30)
    lowest_t, highest_t = np.quantile((resamples.mean(-1) - 1) / errors, [ALPHA / 2, 1 - ALPHA / 2])
    factor = math.exp(stdtrit(count - 1, 1 - ALPHA / 2) * pooled.relative_error)
    low = min(1 / factor, 1 - highest_t * pooled.relative_error)
    high = max(factor, 1 - lowest_t * pooled.relative_error)
    return pooled.estimate * float(low), pooled.estimate * float(high)


def _unseen_contribution(estimates: NDArray) -> float:
    """How much higher the mean would be with the high values that this sample may have missed.

    A sample of n misses, one time in 40, a tail that holds a share 1 − 0.025^(1/n) ≈ 3.7 / n of the
    distribution. That share is given the largest value seen. Estimates that vary by less than their mean
    are less skewed, so for them the allowance shrinks with their coefficient of variation.
    """
    unseen_share = 1 - (ALPHA / 2) ** (1 / len(estimates))
    ratios = estimates / estimates.mean()
    return float(unseen_share * (estimates.max() - estimates.mean()) * min(ratios.std(ddof=1), 1))
