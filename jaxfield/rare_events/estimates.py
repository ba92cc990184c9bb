"""A small probability from independent populations, whose estimates are unbiased but skewed."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from jaxfield.stats.intervals import ALPHA

FIRST_LOOK = 16
# With fewer than this carrying the estimate, its spread says little of what was missed.
_FEWEST_POPULATIONS = 12
# Populations in which only a few members count are far more skewed, and more of them are needed.
_FEWEST_MEMBERS, _FEWEST_THIN_POPULATIONS = 12, 32
_RESAMPLES = 2000


class Tail(NamedTuple):
    """`effective_populations` is how many equal estimates would be as even as these."""

    estimate: float
    relative_error: float
    effective_populations: float
    largest_share: float

    @classmethod
    def of(cls, estimates: NDArray) -> "Tail":
        """NaN throughout if no population reached the event."""
        if not estimates.any() or len(estimates) < 2:
            return cls(math.nan, math.nan, 0.0, math.nan)
        shares = estimates / estimates.sum()
        error = shares.std(ddof=1) * math.sqrt(len(shares))
        return cls(float(estimates.mean()), float(error), float(1 / (shares**2).sum()), float(shares.max()))

    def is_trusted(self, effective_members: float) -> bool:
        """Given the effective number of members with the event in a typical population."""
        needed = _FEWEST_POPULATIONS if effective_members >= _FEWEST_MEMBERS else _FEWEST_THIN_POPULATIONS
        return self.effective_populations >= needed


def halves_agree(estimates: NDArray) -> bool:
    """Whether the even and the odd populations, which are pushed differently, are within three errors."""
    even, odd = Tail.of(estimates[::2]), Tail.of(estimates[1::2])
    return (
        abs(math.log(even.estimate / odd.estimate))
        <= 3 * math.hypot(even.relative_error, odd.relative_error) + 1e-6
    )


def skewed_interval(estimates: NDArray) -> tuple[float, float]:
    """The wider, at each end, of Student's interval for the mean's logarithm and the bootstrap-t interval.

    A skewed sample that has missed its large values has both a low mean and a small spread. The
    bootstrap-t allows for that by reaching further up.
    """
    tail, count = Tail.of(estimates), len(estimates)
    if math.isnan(tail.estimate):
        return 0.0, math.nan
    drawn = (estimates / tail.estimate)[np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))]
    errors = np.maximum(drawn.std(-1, ddof=1) / math.sqrt(count), 1e-30)
    lowest, highest = np.quantile((drawn.mean(-1) - 1) / errors, [ALPHA / 2, 1 - ALPHA / 2])
    factor = math.exp(stdtrit(count - 1, 1 - ALPHA / 2) * tail.relative_error)
    low = min(1 / factor, 1 - highest * tail.relative_error)
    high = max(factor, 1 - lowest * tail.relative_error)
    return max(tail.estimate * float(low), 0.0), min(tail.estimate * float(high), 1.0)


def looks_up_to(budget: int) -> list[int]:
    """The numbers of populations at which a cell may stop. Each is half as many again as the last."""
    looks = [min(FIRST_LOOK, budget)]
    while looks[-1] < budget:
        looks.append(min(looks[-1] * 3 // 2, budget))
    return looks
