"""The stopping rule and the interval that follows it, on estimates whose true mean is known."""

import numpy as np
import pytest

from jaxfield.rare_events.estimates import (
    apply_stopping_rule,
    fixed_sample_interval,
    halves_agree,
    interval_after_stopping,
    population_looks,
)
from tests.rare_events.population_pool import POOL

BUDGET, MANY_MEMBERS, FEW_MEMBERS = 256, 100, 3
TRUTH = 1e-9


def lognormal(sigma):
    return lambda random, size: random.lognormal(-(sigma**2) / 2, sigma, size)


# Each has the mean 1.
SHAPES = {
    "lognormal 0.3": lognormal(0.3),
    "lognormal 1": lognormal(1),
    "lognormal 1.5": lognormal(1.5),
    "exponential": lambda random, size: random.exponential(1, size),
    "gamma 0.25": lambda random, size: random.gamma(0.25, 4, size),
    "Pareto 2.5": lambda random, size: 1.5 * random.pareto(2.5, size),
}


def draw_shape(name, repeats, members=MANY_MEMBERS):
    """Estimates and effective members, as (repeat, population)."""
    estimates = TRUTH * SHAPES[name](np.random.default_rng(0), (repeats, BUDGET))
    return estimates, np.full(estimates.shape, members)


def draw_pool(repeats):
    """The same from real populations, scaled so that the mean of the pool is exactly the truth."""
    estimates, members = np.loadtxt(POOL, delimiter=",", unpack=True)
    # Even and odd populations are tilted differently, so each is drawn from its own half.
    pairs = np.random.default_rng(0).integers(len(estimates) // 2, size=(repeats, BUDGET))
    draws = 2 * pairs + np.arange(BUDGET) % 2
    return estimates[draws] * TRUTH / estimates.mean(), members[draws]


def coverage(draws, status="met", budget=BUDGET, wanted_error=0.2):
    """The share of the repeats with this status whose interval holds the truth, and how many there were."""
    covered = []
    for estimates, members in zip(*draws, strict=True):
        decision = apply_stopping_rule(estimates, members, budget, wanted_error)
        if decision.status == status:
            low, high = interval_after_stopping(estimates[: decision.populations])
            covered.append(low <= TRUTH <= high)
    assert len(covered) >= 100
    return np.mean(covered), len(covered)


def assert_not_below(found, target):
    share, count = found
    assert share >= target - 2 * np.sqrt(target * (1 - target) / count)


def test_the_pool_has_the_closed_forms_mean():
    estimates = np.loadtxt(POOL, delimiter=",")[:, 0]
    assert abs(estimates.mean() - TRUTH) <= 4 * estimates.std() / np.sqrt(len(estimates))


@pytest.mark.slow
def test_met_covers_95_percent_on_real_populations():
    assert coverage(draw_pool(2000))[0] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("members", [MANY_MEMBERS, FEW_MEMBERS])
def test_met_covers_93_percent_on_very_skewed_populations(members):
    assert coverage(draw_shape("lognormal 1.5", 2000, members))[0] >= 0.93


@pytest.mark.parametrize("name", [name for name in SHAPES if name != "lognormal 1.5"])
def test_met_covers_on_other_shapes(name):
    assert_not_below(coverage(draw_shape(name, 300)), 0.95)


@pytest.mark.parametrize(("name", "target"), [("lognormal 1", 0.95), ("lognormal 1.5", 0.93)])
def test_budget_spent_covers(name, target):
    assert_not_below(coverage(draw_shape(name, 400), "budget spent", budget=81, wanted_error=0.05), target)


@pytest.mark.parametrize(("name", "most"), [("lognormal 0.3", 1.2), ("lognormal 1.5", 1.6)])
def test_the_allowance_for_stopping_is_small_unless_the_estimates_are_skewed(name, most):
    samples = draw_shape(name, 50)[0][:, :54]
    ratios = [np.ptp(interval_after_stopping(each)) / np.ptp(fixed_sample_interval(each)) for each in samples]
    assert 1 < np.median(ratios) < most


def test_equal_estimates_have_an_interval_of_no_width():
    assert interval_after_stopping(np.full(16, 0.25)) == pytest.approx((0.25, 0.25))


def test_the_looks_grow_by_half_and_end_at_the_budget():
    assert population_looks(16) == [16]
    assert population_looks(60) == [16, 24, 36, 54, 60]


@pytest.mark.parametrize(
    ("estimates", "members", "wanted_error", "expected"),
    [
        # Estimates of 1, 1, 3, 3, ... have a relative error of 0.5 / √(n − 1), and 0.8 n effective ones.
        ([1, 1, 3, 3] * 14, MANY_MEMBERS, 0.13, ("met", 16)),
        ([1, 1, 3, 3] * 14, MANY_MEMBERS, 0.12, ("met", 24)),
        ([1, 1, 3, 3] * 14, FEW_MEMBERS, 0.13, ("met", 54)),
        ([1, 1, 3, 3] * 14, MANY_MEMBERS, 0.01, ("budget spent", 54)),
        ([1, 1, 3, 3] * 5, MANY_MEMBERS, 0.12, ("unfinished", 20)),
        ([], MANY_MEMBERS, 0.2, ("unfinished", 0)),
        ([1] * 16 + [1000] * 40, MANY_MEMBERS, 0.2, ("met", 16)),
        ([1000] + [1] * 55, MANY_MEMBERS, 9, ("untrusted", 54)),
        ([1, 3] * 28, MANY_MEMBERS, 0.2, ("untrusted", 54)),
        ([0] * 16 + [1] * 40, MANY_MEMBERS, 0.2, ("not reached", 16)),
    ],
)
def test_the_stopping_rule(estimates, members, wanted_error, expected):
    estimates = TRUTH * np.array(estimates)
    assert apply_stopping_rule(estimates, np.full(len(estimates), members), 54, wanted_error) == expected


def test_halves_that_disagree_are_noticed():
    even = np.random.default_rng(0).lognormal(0, 0.5, 32)
    assert halves_agree(even)
    assert not halves_agree(even * np.tile([1, 3], 16))
