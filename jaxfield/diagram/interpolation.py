"""Estimating probabilities everywhere on the grid from the members of a few simulated points.

Member m has the same noise at every point, so its values, such as its late entropy, vary smoothly even
where a probability jumps from 0 to 1. Across such a narrow transition each member's values are
interpolated, and the member is then classified. That fails for members that jitter, or that jump between
two states, because an average of their values is not a value that they take. So wherever neighbouring
points are close enough to resolve the probability itself, the members' flags are interpolated instead.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from threadpoolctl import ThreadpoolController

from jaxfield.diagram.lines import probit

# The grid's nodes are numbered from 0 to INTERVALS along each axis.
INTERVALS = 128
SHAPE = (INTERVALS + 1, INTERVALS + 1)
NODES = np.indices(SHAPE).reshape(2, -1).T

# For each of the members' variables, an array of shape (position, member).
Values = dict[str, NDArray]
# For each event, whether it holds, with the same shape.
Flags = dict[str, NDArray[np.bool_]]
# From positions on the grid, of shape (position, 2), and a number of members, to those members' values.
Simulate = Callable[[NDArray, int], Values]
# From positions and the values there, to the members' flags.
Classify = Callable[[NDArray, Values], Flags]

# Flags are interpolated where the probits of neighbouring points differ by less than the first of these,
# values where they differ by more than the second, and the two estimates are blended in between.
_RESOLVED_STEP, _UNRESOLVED_STEP = 1.0, 2.0
# A positive variable that spans more than this ratio, as an amplitude does, is interpolated in its logarithm.
_RATIO_FOR_A_LOGARITHM = 100
# On a sheet a wavenumber is the length of a vector of whole numbers.
_ALWAYS_DISCRETE = ("final_wavenumber",)
_VALUES_PER_CHUNK = 2**16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


_thread_pools = cache(ThreadpoolController)


@contextmanager
def _on_one_thread() -> Iterator[None]:
    """Keep BLAS to one thread. The matrices here are so small that waking others takes many times longer."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@dataclass(frozen=True)
class Samples:
    """The simulated points.

    Attributes:
        nodes: Each point's place on the grid, of shape (point, 2).
        values: The members' values, of shape (point, member). They are NaN past a point's own members.
        members: How many members each point has. They are always the first ones.
        used: Whether the map is interpolated from the point. The other points measure its error.
    """

    nodes: NDArray[np.int_]
    values: Values
    members: NDArray[np.int_]
    used: NDArray[np.bool_]

    def select(self, points: NDArray) -> "Samples":
        """Only these points, given as a mask or as indices."""
        values = {name: each[points] for name, each in self.values.items()}
        return Samples(self.nodes[points], values, self.members[points], self.used[points])

    def first_members(self, count: int) -> "Samples":
        """The same points with at most so many members."""
        values = {name: each[:, :count] for name, each in self.values.items()}
        return replace(self, values=values, members=np.minimum(self.members, count))

    def filled_values(self) -> Values:
        """The values with no gaps: a point with fewer members than the others repeats those that it has."""
        columns = np.arange(self.members.max()) % self.members[:, None]
        return {name: np.take_along_axis(each, columns, axis=1) for name, each in self.values.items()}


@dataclass(frozen=True)
class Stencil:
    """How to interpolate from the simulated points to some positions.

    Attributes:
        corners: The three points of the triangle round each position, of shape (position, 3).
        linear: The weights of those corners, which are not negative.
        cubic: The weights in a piecewise cubic surface, of shape (position, 3 × point). They apply to the
            points' values and slopes, as `with_slopes` stacks them.
        slopes: From the points' values to their slopes along the two axes, of shape (2 × point, point).
    """

    corners: NDArray[np.int_]
    linear: NDArray[np.float64]
    cubic: csr_array
    slopes: NDArray[np.float64]

    def select(self, positions: NDArray) -> "Stencil":
        """The stencil of only these positions."""
        return Stencil(self.corners[positions], self.linear[positions], self.cubic[positions], self.slopes)

    @_on_one_thread()
    def with_slopes(self, values: NDArray) -> NDArray[np.float32]:
        """Values of shape (point, column), followed by their slopes along each axis."""
        return np.concatenate([values, self.slopes @ values], dtype=np.float32)

    def smooth(self, stacked: NDArray) -> NDArray:
        """Interpolate values, from `with_slopes`, by the cubic, and hold them within the corners' range.

        A cubic would otherwise overshoot beside a jump.
        """
        first, second, third = (stacked[corner] for corner in self.corners.T)
        result = np.maximum(self.cubic @ stacked, np.minimum(np.minimum(first, second), third))
        return np.minimum(result, np.maximum(np.maximum(first, second), third), out=result)


class _Variable:
    """One of the members' variables, of shape (point, member), to be interpolated as suits its values."""

    def __init__(self, name: str, values: NDArray, stencil: Stencil) -> None:
        self._values, self._is_finite = values, np.isfinite(values)
        finite = values[self._is_finite].astype(float)
        # Every large float is a whole number, so those don't count.
        is_whole = (finite == finite.round()) & (np.abs(finite) < 2**16)
        self._is_discrete = name in _ALWAYS_DISCRETE or bool(self._is_finite.all() and is_whole.all())
        # Shares, such as the synchrony, can come very near 0 without being of that kind.
        self._is_wide = bool(finite.size and finite.min() > 0 and finite.max() > 1) and bool(
            finite.max() > _RATIO_FOR_A_LOGARITHM * finite.min()
        )
        self._scaled = np.log(values) if self._is_wide else values
        self._stacked = stencil.with_slopes(np.where(self._is_finite, self._scaled, 0))

    def at(self, stencil: Stencil) -> NDArray:
        """The members' values at the stencil's positions."""
        if self._is_discrete:
            return self._drawn_from_corners(stencil)
        if not self._is_finite.any():
            return self._values[stencil.corners[:, 0]]
        result = stencil.smooth(self._stacked)
        self._mend_gaps(result, stencil)
        with np.errstate(over="ignore"):
            return np.exp(result) if self._is_wide else result

    def _drawn_from_corners(self, stencil: Stencil) -> NDArray:
        """Give each member the value of one corner, in proportion to the weights.

        This is for whole numbers, since halfway between the wavenumbers 2 and 4 no member need have 3.
        """
        members = np.arange(self._values.shape[1])
        draws = (members + 0.5) * _GOLDEN_RATIO % 1
        chosen = (draws > np.cumsum(stencil.linear, axis=1)[:, :2, None]).sum(axis=1)
        return self._values[np.take_along_axis(stencil.corners, chosen, axis=1), members]

    def _mend_gaps(self, result: NDArray, stencil: Stencil) -> None:
        """Deal with members whose value is missing at some point, such as a time that never came.

        Such a member lacks the value wherever its nearest corner does, and otherwise takes the weighted
        mean of the corners that have it.
        """
        members = np.flatnonzero(~self._is_finite.all(axis=0))
        at_corners = self._scaled[:, members][stencil.corners]
        weights = stencil.linear[:, :, None].astype(np.float32) * np.isfinite(at_corners)
        total = (weights * np.where(weights > 0, at_corners, 0)).sum(axis=1)
        nearest = at_corners[np.arange(len(result)), stencil.linear.argmax(axis=1)]
        mean = total / np.maximum(weights.sum(axis=1), 1e-12)
        result[:, members] = np.where(np.isfinite(nearest), mean, nearest)


def triangulate(nodes: NDArray) -> Delaunay:
    """The Delaunay triangles of these nodes."""
    return Delaunay(_sheared(nodes))


def _sheared(positions: NDArray) -> NDArray[np.float64]:
    """Positions under a slight shear, so that rounding never chooses which diagonal divides a square."""
    return positions @ np.array([[1.0, 2.0**-10], [0.0, 1.0]])


def edges_of(triangles: Delaunay) -> NDArray[np.int_]:
    """The two points of each edge, of shape (edge, 2)."""
    pairs = triangles.simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    return np.unique(np.sort(pairs, axis=1), axis=0)


class Surface:
    """The estimates at some positions, by default all the nodes, that follow from a set of points.

    Args:
        samples: The points to interpolate from. They must include the grid's four corners.
        classify: Classifies members.
        watched: The events whose steepness decides between interpolating values and flags. One choice
            serves all the events, so that their probabilities stay consistent with each other.
        positions: Where to estimate, of shape (position, 2).
    """

    def __init__(
        self, samples: Samples, classify: Classify, watched: Sequence[str], positions: NDArray = NODES
    ) -> None:
        self.samples, self.positions = samples, positions
        self._classify, self._watched = classify, watched
        self._values = samples.filled_values()
        self.flags = classify(samples.nodes, self._values)
        self.triangles = triangulate(samples.nodes)
        self.stencil = _stencil(self.triangles, positions)

    @cached_property
    def _share_of_values(self) -> NDArray[np.float64]:
        """At each position, the weight of the estimate from interpolated values, from 0 to 1."""
        probabilities = np.array([self.flags[name].mean(axis=1) for name in self._watched])
        probits = probit(probabilities)
        edges = edges_of(self.triangles)
        steps = np.abs(probits[:, edges[:, 0]] - probits[:, edges[:, 1]]).max(axis=0)
        steepest = np.zeros(len(self.samples.nodes))
        np.maximum.at(steepest, edges, steps[:, None])
        at_points = np.clip((steepest - _RESOLVED_STEP) / (_UNRESOLVED_STEP - _RESOLVED_STEP), 0, 1)
        return self.linear(at_points)

    def linear(self, at_points: NDArray) -> NDArray[np.float64]:
        """Interpolate one number for each point linearly."""
        return (self.stencil.linear * at_points[self.stencil.corners]).sum(axis=1)

    def member_values(self) -> Values:
        """Every member's values at all the positions. They take much memory unless the members are few."""
        return {
            name: _Variable(name, each, self.stencil).at(self.stencil) for name, each in self._values.items()
        }

    def _classified_chunks(self) -> Iterator[tuple[NDArray, Flags]]:
        """Indices of the positions that need interpolated values, and the flags that those values give."""
        needed = np.flatnonzero(self._share_of_values > 0)
        size = max(1, _VALUES_PER_CHUNK // int(self.samples.members.max()))
        variables = {name: _Variable(name, values, self.stencil) for name, values in self._values.items()}
        for first in range(0, len(needed), size):
            chunk = needed[first : first + size]
            stencil = self.stencil.select(chunk)
            values = {name: variable.at(stencil) for name, variable in variables.items()}
            yield chunk, self._classify(self.positions[chunk], values)

    def probabilities(self) -> dict[str, NDArray[np.float64]]:
        """The probability of each event at each position."""
        at_points = np.stack([flags.mean(axis=1) for flags in self.flags.values()], axis=1)
        smooth = self.stencil.smooth(self.stencil.with_slopes(at_points)).astype(float)
        estimates = dict(zip(self.flags, smooth.T, strict=True))
        for chunk, flags in self._classified_chunks():
            share = self._share_of_values[chunk]
            for name, estimate in estimates.items():
                estimate[chunk] += share * (flags[name].mean(axis=1) - estimate[chunk])
        return {name: np.clip(estimate, 0, 1) for name, estimate in estimates.items()}

    def member_estimates(self, names: Sequence[str]) -> dict[str, NDArray[np.float32]]:
        """Each member's part in the probabilities of these events, of shape (position, member).

        Its mean over the members is the probability. Two estimates from the same members can be compared
        member by member, which tells a real difference from jitter.
        """
        estimates = {}
        for name in names:
            flags = self.stencil.with_slopes(self.flags[name].astype(float))
            parts = self.stencil.cubic @ flags
            held = self.stencil.smooth(flags.mean(axis=1, keepdims=True))
            estimates[name] = parts + (held - parts.mean(axis=1, keepdims=True))
        for chunk, classified in self._classified_chunks():
            share = self._share_of_values[chunk, None]
            for name, estimate in estimates.items():
                estimate[chunk] += share * (classified[name] - estimate[chunk])
        return estimates


@_on_one_thread()
def locate(triangles: Delaunay, positions: NDArray) -> tuple[NDArray[np.int_], NDArray[np.float64]]:
    """The corners of the triangle round each position, and their linear weights. Both are (position, 3)."""
    positions = _sheared(positions)
    transforms = triangles.transform
    # The tolerance keeps the nodes on the grid's border inside.
    found = triangles.find_simplex(positions, tol=1e-9)
    two = np.einsum("pij,pj->pi", transforms[found, :2], positions - transforms[found, 2])
    return triangles.simplices[found], np.clip(np.column_stack([two, 1 - two.sum(axis=1)]).round(12), 0, 1)


def _stencil(triangles: Delaunay, positions: NDArray) -> Stencil:
    corners, linear = locate(triangles, positions)
    return Stencil(corners, linear, _cubic_weights(triangles.points, corners, linear), _slopes(triangles))


def _cubic_weights(points: NDArray, corners: NDArray, linear: NDArray) -> csr_array:
    """The weights of the corners' values and slopes in a Hermite cubic (Zienkiewicz's triangle).

    SciPy's Clough-Tocher surface is much the same, but doesn't give its weights, and with thousands of
    columns to interpolate it would take longer than the simulations.
    """
    product = linear.prod(axis=1, keepdims=True)
    of_values = linear**2 * (3 - 2 * linear) + 2 * product
    of_slopes = np.zeros((*corners.shape, 2))
    for shift in (1, 2):
        along_edge = points[np.roll(corners, shift, axis=1)] - points[corners]
        of_slopes += (linear**2 * np.roll(linear, shift, axis=1) + product / 2)[..., None] * along_edge
    count = len(points)
    weights = np.hstack([of_values, of_slopes[..., 0], of_slopes[..., 1]]).astype(np.float32)
    columns = np.hstack([corners, corners + count, corners + 2 * count])
    starts = np.arange(len(corners) + 1) * weights.shape[1]
    return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(corners), 3 * count))


@_on_one_thread()
def _slopes(triangles: Delaunay) -> NDArray[np.float64]:
    """The matrix from values to the slopes at which the cubics along all the edges bend least.

    This is Nielson's minimum norm network. For each point i, the sum over its edges e to the points j of
    e (2 e·slope_i + e·slope_j − 3 (value_j − value_i)) / |e|³ is zero.
    """
    count, edges = triangles.npoints, edges_of(triangles)
    here, there = np.concatenate([edges, edges[:, ::-1]]).T
    along = triangles.points[there] - triangles.points[here]
    weighted = along / np.linalg.norm(along, axis=1, keepdims=True) ** 3
    left, right = np.zeros((2, count, 2, count)), np.zeros((2, count, count))
    for row in range(2):
        np.add.at(right[row], (here, there), 3 * weighted[:, row])
        np.add.at(right[row], (here, here), -3 * weighted[:, row])
        for column in range(2):
            np.add.at(left[row, :, column], (here, here), 2 * weighted[:, row] * along[:, column])
            np.add.at(left[row, :, column], (here, there), weighted[:, row] * along[:, column])
    return splu(csc_array(left.reshape(2 * count, -1))).solve(right.reshape(2 * count, -1))


def values_along(values: Values, known: NDArray, wanted: NDArray) -> Values:
    """Interpolate members linearly along a line, from the rising distances `known` to those `wanted`."""
    before = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
    share = (wanted - known[before]) / (known[before + 1] - known[before])
    corners = np.column_stack([before, before + 1, before + 1])
    linear = np.column_stack([1 - share, share, np.zeros_like(share)])
    weights = np.zeros((len(wanted), len(known)), np.float32)
    np.add.at(weights, (np.arange(len(wanted))[:, None], corners), linear)
    stencil = Stencil(corners, linear, csr_array(weights), slopes=np.zeros((0, len(known))))
    return {name: _Variable(name, each, stencil).at(stencil) for name, each in values.items()}


def in_transition(probability: NDArray) -> NDArray[np.bool_]:
    """Whether a probability is neither plainly 0 nor plainly 1."""
    return (probability > 0.02) & (probability < 0.98)


def node_indices(nodes: NDArray) -> NDArray[np.int_]:
    """The row of `NODES` that each of these nodes has."""
    return nodes[:, 0] * SHAPE[1] + nodes[:, 1]
