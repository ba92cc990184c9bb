"""The parts of a search for a crossing, with no noise."""

import numpy as np
import pytest

from jaxfield.stats.bisection import Bracket, bracket_crossing, estimate_crossing, rule_for_search


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("unclear", [0, 1, 7])
def test_the_bracket_is_the_tightest_that_the_tests_allow(unclear, direction):
    for low in range(32 - unclear):
        sides = direction * np.repeat([-1, 0, 1], [low + 1, unclear, 32 - low - unclear])
        searching = bracket_crossing(32)
        next(searching)
        with pytest.raises(StopIteration) as end:
            while True:
                searching.send(dict(enumerate(sides)))
        assert end.value.value == Bracket("crossing", low, low + unclear + 1)


@pytest.mark.parametrize(("cap", "looks"), [(31, (31,)), (32, (16, 32)), (1000, (16, 64, 256, 1000))])
def test_the_nine_points_on_a_path_through_64_intervals_share_the_error_rate(cap, looks):
    rule = rule_for_search(64, cap)
    assert rule.members == looks
    assert 9 * sum(rule.alphas) == pytest.approx(0.05)


@pytest.mark.parametrize(("successes", "crossing"), [([10, 0, 30, 70], 2.5), ([90, 0, 60, 20], 2.25)])
def test_the_crossing_is_interpolated_between_tested_points(successes, crossing):
    trials = np.array([100, 0, 100, 100])
    assert estimate_crossing(np.arange(4.0), np.array(successes), trials, 0.5) == pytest.approx(crossing)
