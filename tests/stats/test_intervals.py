"""Intervals and stopping rules, against scipy and by simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxfield.stats.intervals import StoppingRule, clopper_pearson


@pytest.mark.parametrize("successes", [0, 1, 20, 63, 64])
def test_intervals_are_exact(successes):
    assert_allclose(clopper_pearson(successes, 64), stats.binomtest(successes, 64).proportion_ci(), atol=1e-9)


@pytest.mark.parametrize(("width", "cap"), [(0.1, 10_000), (0.1, 200), (0.25, 10_000)])
def test_intervals_keep_their_coverage_under_early_stopping(width, cap):
    looks, random = StoppingRule.for_width(width, cap), np.random.default_rng(0)
    for p in [0.001, 0.01, 0.03, 0.06, *np.linspace(0.1, 0.9, 9), 0.97, 0.999]:
        successes = random.binomial(np.diff([0, *looks.members]), p, (4000, len(looks.members))).cumsum(1)
        low, high = looks.interval(successes, np.array(looks.members))
        may_stop = high - low <= width
        assert cap < 400 or may_stop[:, -1].all()
        may_stop[:, -1] = True
        covered = ((low <= p) & (p <= high))[np.arange(4000), may_stop.argmax(1)]
        assert covered.mean() >= 0.95, p
