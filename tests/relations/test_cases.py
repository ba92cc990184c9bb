"""The cases bring together every two features that can meet, and jaxfield refuses those that can't."""

from itertools import combinations

import pytest

import jaxfield as jf
from tests.relations.cases import CASES, REFUSED_PAIRS, complete_case, generate_cases
from tests.relations.features import FEATURES, REQUIRED_KINDS


def test_every_two_features_meet_unless_they_are_alternatives_or_refused():
    for first, second in combinations(FEATURES, 2):
        can_meet = first.kind != second.kind and frozenset([first.name, second.name]) not in REFUSED_PAIRS
        do_meet = any(first.name in case.names and second.name in case.names for case in CASES)
        assert do_meet == can_meet, (first.name, second.name)


def test_every_case_is_a_whole_call():
    for case in CASES:
        assert {feature.kind for feature in case.features} >= set(REQUIRED_KINDS), str(case)


def test_the_cases_are_always_the_same():
    assert generate_cases() == CASES


@pytest.mark.parametrize("pair", REFUSED_PAIRS, ids=lambda pair: "+".join(sorted(pair)))
def test_two_features_that_cannot_meet_are_refused_with_the_cause(pair, computed):
    arguments = complete_case(pair).arguments()
    with pytest.raises(jf.InputError, match=REFUSED_PAIRS[pair]):
        jf.sweep(**arguments)
    assert not computed
