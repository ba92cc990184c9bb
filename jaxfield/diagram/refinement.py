"""Choosing which nodes to simulate, and how many members to give each.

The scouts, which are the first 32 members, go first. They try the midpoint of every edge between used
points along which anything changes, and a midpoint is itself used if the map would be wrong without it.
Then the used points in and beside the transition get all the members. Last, fresh points test the map with
all the members, and it is refined again if they find it less accurate than about its sampling error.

Every choice follows from the members alone. So the same call asks for the same points again, which is how
it resumes, and a call with more members starts from the same points.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, minimum_filter

from jaxfield.diagram.accuracy import SCOUTS, ScoutedError, held_out_errors, scouted_errors
from jaxfield.diagram.interpolation import (
    INTERVALS,
    NODES,
    SHAPE,
    Classify,
    Samples,
    Simulate,
    Surface,
    edges_of,
    in_transition,
    locate,
    node_indices,
    triangulate,
)

FIRST_SPACING = 16
# The first points and the centres between them leave no disc of this diameter empty, as a share of a range.
SMALLEST_FEATURE = FIRST_SPACING / INTERVALS
_SCOUTING_ROUNDS, _TESTING_ROUNDS = 4, 3
_TEST_POINTS = 12
_MOST_NEW_POINTS = 48
# A test is passed with an error of this over the root of the members, which is about the sampling error.
_TOLERANCE_OF_ONE_MEMBER, _LEAST_TOLERANCE = 0.6, 0.01
_ERROR_THAT_SCOUTS_MISS = 0.05
# A point gets all the members if it has this much weight at some node of the transition.
_WEIGHT_THAT_MATTERS = 0.3


def refine(simulate: Simulate, classify: Classify, tolerances: Mapping[str, float], members: int) -> Samples:
    """Simulate the points that a map needs.

    Args:
        simulate: Is called once for each round, with all of that round's points.
        classify: Classifies members.
        tolerances: For each event whose transition is to be found, the root mean square error there at
            which the scouts stop refining. Only the first event's transition gets all the members.
        members: The members of a point in the transition.
    """
    return _Refinement(simulate, classify, tolerances, members).run()


class _Refinement:
    """The points so far, and the steps that add to them."""

    def __init__(
        self, simulate: Simulate, classify: Classify, tolerances: Mapping[str, float], members: int
    ) -> None:
        self._simulate, self._classify, self._watched = simulate, classify, list(tolerances)
        # So few members can't show an error that is much below their sampling error.
        least = 0.5 / np.sqrt(members) if members < SCOUTS else 0
        self._tolerances = {name: max(tolerance, least) for name, tolerance in tolerances.items()}
        self._members, self._scouts = members, min(members, SCOUTS)
        offsets = NODES % FIRST_SPACING
        corners, centres = (
            NODES[(offsets == 0).all(axis=1)],
            NODES[(offsets == FIRST_SPACING // 2).all(axis=1)],
        )
        nodes = np.concatenate([corners, centres])
        values = simulate(nodes, self._scouts)
        self._samples = Samples(
            nodes,
            {name: self._padded(each) for name, each in values.items()},
            np.full(len(nodes), self._scouts),
            np.arange(len(nodes)) < len(corners),
        )

    def run(self) -> Samples:
        """Scout, and then fill in and test until the map is accurate or the rounds are spent."""
        variable = self._watched[0]
        tolerance = max(_TOLERANCE_OF_ONE_MEMBER / np.sqrt(self._members), _LEAST_TOLERANCE)
        errors = self._scout()
        for _ in range(_SCOUTING_ROUNDS):
            if not self._use_worst_midpoints(errors):
                break
            errors = self._scout()
        if tolerance < _ERROR_THAT_SCOUTS_MISS:
            # A failed test costs more than these points, so the scouts' faint signs are acted on at once.
            self._use_more_points(errors[variable])
            errors = self._scout()
        for rounds_left in reversed(range(_TESTING_ROUNDS)):
            self._test(errors[variable], np.random.default_rng(rounds_left))
            bias = held_out_errors(self._samples, self._classify, self._watched, [variable])[variable].bias
            if bias <= tolerance or not rounds_left:
                break
            self._use_more_points(errors[variable])
            errors = self._scout()
        return self._samples.first_members(int(self._samples.members.max()))

    def _scout(self) -> dict[str, ScoutedError]:
        """Send the scouts to the midpoints of the edges along which anything changes."""
        used = self._samples.select(self._samples.used).first_members(self._scouts)
        flags = self._classify(used.nodes, used.values)
        edges = edges_of(triangulate(used.nodes))
        changes = np.zeros(len(edges), bool)
        for name in self._watched:
            changes |= (flags[name][edges[:, 0]] != flags[name][edges[:, 1]]).any(axis=1)
        self._give(used.nodes[edges[changes]].sum(axis=1) // 2, self._scouts)
        return scouted_errors(self._samples, self._classify, self._watched, self._watched)

    def _use_worst_midpoints(self, errors: dict[str, ScoutedError]) -> bool:
        """Use the fewest midpoints that bring each error within its tolerance. False if none is needed."""
        chosen = []
        for name, error in errors.items():
            indicators = _error_indicators(error, self._samples)
            allowed = self._tolerances[name] ** 2 * _transition_nodes(error).sum()
            chosen.append(_worst(indicators, indicators.sum() - allowed))
        self._use(nodes := np.concatenate(chosen))
        return bool(len(nodes))

    def _use_more_points(self, error: ScoutedError) -> None:
        """Use the midpoints with most of the scouts' error, and the points of any earlier test."""
        tested = self._samples.nodes[self._samples.members > self._scouts]
        indicators = np.maximum(_error_indicators(error, self._samples), 0)
        self._use(np.concatenate([tested, _worst(indicators, 0.7 * indicators.sum())]))

    def _use(self, nodes: NDArray) -> None:
        self._give(nodes, self._scouts)
        is_chosen = np.isin(node_indices(self._samples.nodes), node_indices(nodes))
        self._samples = replace(self._samples, used=self._samples.used | is_chosen)

    def _test(self, error: ScoutedError, generator: np.random.Generator) -> None:
        """Give all the members to the points that the transition rests on, and to fresh ones within it."""
        is_free = _transition_nodes(error)
        is_free[node_indices(self._samples.nodes[self._samples.used])] = False
        free = np.flatnonzero(is_free)
        count = min(_TEST_POINTS, len(free))
        # One node is drawn from each of so many equal parts of the transition, and afresh for each test.
        fresh = NODES[
            free[((np.arange(count) + generator.random(count)) * len(free) / max(count, 1)).astype(int)]
        ]
        self._give(np.concatenate([self._supports(), fresh]), self._members)
        # The other members may show a tail of the transition that the scouts missed.
        self._give(self._supports(), self._members)

    def _supports(self) -> NDArray[np.int_]:
        """The used points that have much weight somewhere in the transition."""
        used = self._samples.select(self._samples.used)
        surface = Surface(used, self._classify, self._watched)
        stencil = surface.stencil.select(_is_changing(surface.probabilities()[self._watched[0]]))
        return used.nodes[np.unique(stencil.corners[stencil.linear >= _WEIGHT_THAT_MATTERS])]

    def _give(self, nodes: NDArray, members: int) -> None:
        """Bring these nodes up to so many members. A node that is new starts as unused."""
        samples = self._samples
        rows = np.full(len(NODES), -1)
        rows[node_indices(samples.nodes)] = np.arange(len(samples.nodes))
        wanted = np.unique(node_indices(nodes))
        wanted = wanted[(rows[wanted] < 0) | (samples.members[rows[wanted]] < members)]
        if not len(wanted):
            return
        new = wanted[rows[wanted] < 0]
        rows[new] = len(samples.nodes) + np.arange(len(new))
        values = {}
        for name, computed in self._simulate(NODES[wanted], members).items():
            values[name] = np.pad(samples.values[name], ((0, len(new)), (0, 0)))
            values[name][rows[wanted]] = self._padded(computed)
        counts = np.pad(samples.members, (0, len(new)))
        counts[rows[wanted]] = members
        nodes = np.concatenate([samples.nodes, NODES[new]])
        self._samples = Samples(nodes, values, counts, np.pad(samples.used, (0, len(new))))

    def _padded(self, values: NDArray) -> NDArray:
        return np.pad(values, ((0, 0), (0, self._members - values.shape[1])), constant_values=np.nan)


def _error_indicators(error: ScoutedError, samples: Samples) -> NDArray[np.float64]:
    """Each node's error indicator, which is the squared error that using the node would put right.

    A node's error is shared among the midpoints of its triangle's edges. An edge's part is what a bend
    along it would cause there: its squared length, times the node's weights on its two ends.
    """
    used, changed = samples.nodes[samples.used], np.flatnonzero(error.squared)
    corners, weights = locate(triangulate(used), NODES[changed])
    starts, ends = used[corners], used[np.roll(corners, 1, axis=1)]
    midpoints = node_indices(((starts + ends) // 2).reshape(-1, 2))
    parts = weights * np.roll(weights, 1, axis=1) * ((ends - starts) ** 2).sum(axis=2)
    parts[np.isin(midpoints, node_indices(used)).reshape(parts.shape)] = 0
    parts /= np.maximum(parts.sum(axis=1, keepdims=True), 1e-12)
    return np.bincount(midpoints, (parts * error.squared[changed, None]).ravel(), len(NODES)).astype(float)


def _worst(indicators: NDArray, amount: float) -> NDArray[np.int_]:
    """The fewest nodes whose error indicators add up to this amount, within the limit of one round."""
    order = np.argsort(-indicators, kind="stable")[:_MOST_NEW_POINTS]
    total_before = np.cumsum(indicators[order]) - indicators[order]
    return NODES[order[(total_before < amount) & (indicators[order] > 1e-6)]]


def _is_changing(probability: NDArray) -> NDArray[np.bool_]:
    """Whether each node is in a transition, or beside a jump that is too sharp to have any node in it."""
    image = probability.reshape(SHAPE)
    return in_transition(probability) | (maximum_filter(image, 3) - minimum_filter(image, 3) > 0.9).ravel()


def _transition_nodes(error: ScoutedError) -> NDArray[np.bool_]:
    """The nodes that the scouts put in a transition, with or without the unused points."""
    return _is_changing(error.before) | _is_changing(error.after)
