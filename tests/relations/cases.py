"""Choosing few cases in which every two features that can meet do, and turning a case into arguments."""

import random
from dataclasses import dataclass
from itertools import combinations

from tests.relations.features import FEATURES, REQUIRED_KINDS, USUAL_ARGUMENTS

BY_NAME = {feature.name: feature for feature in FEATURES}
# The cases of the quick tests.
QUICK = (
    "cartesian float-memory matrix delays drive measure dwell events swept-noise",
    "own-scheme integer-memory torus shared-noise start-arrays partial float64 swept-delta",
)
# The engine's fast paths each need many features to be absent, which covering the pairs doesn't ensure.
FAST_PATHS = (
    "cartesian static ring signals dwell swept-delta",
    "explicit no-gate torus measure start-arrays gpu-layout swept-noise",
    "cartesian own-gate ring independent measure wide-batches swept-delta",
)
CANDIDATES_FOR_EACH_CASE = 20


@dataclass(frozen=True)
class Case:
    """Features that are tried together, by name, in the order of the table."""

    names: tuple[str, ...]

    @classmethod
    def from_names(cls, names):
        return cls(tuple(sorted(names, key=list(BY_NAME).index)))

    def __str__(self):
        return "+".join(self.names)

    @property
    def features(self):
        return [BY_NAME[name] for name in self.names]

    @property
    def pairs(self):
        return {frozenset(pair) for pair in combinations(self.names, 2)}

    def arguments(self, changing=None):
        """The arguments of the case's sweep.

        With `changing`, that feature's function computes something else. The answer is then None if the
        feature has nothing to change. A step removes an argument by giving it the value None.
        """
        arguments = dict(USUAL_ARGUMENTS)
        for feature in self.features:
            step = feature.changed if feature is changing else feature.step
            if step is None or (added := step(arguments)) is None:
                return None
            arguments = {name: value for name, value in (arguments | added).items() if value is not None}
        return arguments


REFUSED_PAIRS = {
    frozenset([feature.name, other]): word for feature in FEATURES for other, word in feature.refuses.items()
}
POSSIBLE_PAIRS = {
    frozenset([first.name, second.name])
    for first, second in combinations(FEATURES, 2)
    if first.kind != second.kind
} - REFUSED_PAIRS.keys()


def complete_case(names, unmet=frozenset(), generator=None):
    """A case with these features, and of each other kind the one that meets the most `unmet` pairs.

    An optional kind is left out where it would meet none. `generator` shuffles the kinds and breaks ties,
    which otherwise go by the order of the table.
    """
    names, features = list(names), list(FEATURES)
    if generator:
        features.sort(key=lambda _: generator.random())
    for kind in dict.fromkeys(feature.kind for feature in features):
        gains = {}
        for feature in features:
            if feature.kind == kind:
                pairs = [frozenset([feature.name, name]) for name in names]
                if POSSIBLE_PAIRS.issuperset(pairs):
                    gains[feature.name] = sum(pair in unmet for pair in pairs)
        if gains and (kind in REQUIRED_KINDS or max(gains.values())):
            names.append(max(gains, key=gains.get))
    return Case.from_names(names)


def generate_cases():
    """The chosen cases, and then one after another that meets many of the pairs that are still unmet.

    No case holds two schemes or two gates, so there are at least as many cases as pairs of those. Each new
    case therefore grows from such a pair while one is left, and the other pairs are met along the way.
    """
    cases = [Case.from_names(text.split()) for text in (*QUICK, *FAST_PATHS)]
    unmet = POSSIBLE_PAIRS.difference(*(case.pairs for case in cases))
    # Python promises that `random()` gives the same numbers in every version.
    generator, order = random.Random(0), list(BY_NAME)
    while unmet:
        first = min(unmet, key=lambda pair: sorted(map(order.index, pair), reverse=True))
        candidates = [complete_case(sorted(first), unmet, generator) for _ in range(CANDIDATES_FOR_EACH_CASE)]
        cases.append(max(candidates, key=lambda case: _worth(case.pairs & unmet)))
        unmet -= cases[-1].pairs
    return cases


def _worth(pairs):
    """Pairs of two required kinds count first, since a case has room for only one of each."""
    return sum(all(BY_NAME[name].kind in REQUIRED_KINDS for name in pair) for pair in pairs), len(pairs)


CASES = generate_cases()
