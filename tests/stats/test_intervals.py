"""Intervals, stopping rules and correlations, against scipy, closed forms and simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxfield.stats.intervals import (
    ALPHA,
    StoppingRule,
    clopper_pearson,
    correlation_of,
    mean_interval,
    newcombe_interval,
    phi_coefficient,
)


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


@pytest.mark.parametrize(("width", "cap"), [(None, 50), (0.1, 10_000), (0.1, 100), (0.1, 5), (0.9, 64)])
def test_a_stopping_rule_spends_the_whole_error_rate_within_its_cap(width, cap):
    rule = StoppingRule.for_width(width, cap)
    assert sum(rule.alphas) == pytest.approx(ALPHA)
    assert (np.diff([0, *rule.members]) > 0).all()
    assert rule.members[-1] <= cap
    assert StoppingRule.from_plain(rule.to_plain()) == rule


def test_means_and_correlations_leave_out_absent_members():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 3, 20))
    present = random.random((3, 20)) < 0.7
    a[~present] = np.nan
    intervals, correlations = (
        np.transpose(mean_interval(a, present, np.array(0.1))),
        correlation_of(a, b, present),
    )
    for cell, kept in enumerate(present):
        sample = a[cell, kept]
        expected = stats.ttest_1samp(sample, 0).confidence_interval(0.9)
        assert_allclose(intervals[cell], [sample.mean(), *expected])
        assert_allclose(correlations[cell], stats.pearsonr(sample, b[cell, kept]).statistic)


@pytest.mark.parametrize(("correlation", "margin"), [(0, 0.5), (1, 0.1), (-1, 0.7)])
def test_symmetric_margins_add_as_standard_errors_do(correlation, margin):
    a, b = map(tuple, np.array([[2, 1.7, 2.3], [1, 0.6, 1.4]]))
    interval = newcombe_interval(a, b, np.array(correlation))
    assert_allclose(interval, [1 - margin, 1 + margin])


def test_phi_is_pearsons_correlation_shrunk_only_when_positive():
    def pearson(counts):
        return stats.pearsonr(np.repeat([1, 1, 0, 0], counts), np.repeat([1, 0, 1, 0], counts)).statistic

    assert_allclose(phi_coefficient(*map(np.array, (2, 9, 7, 20))), pearson([2, 9, 7, 2]))
    # Half of the 20 pairs comes off the cross product 8 · 7 − 2 · 3.
    assert_allclose(phi_coefficient(*map(np.array, (8, 2, 3, 20))), pearson([8, 2, 3, 7]) * 40 / 50)
    assert phi_coefficient(*map(np.array, (12, 8, 0, 20))) == 0
