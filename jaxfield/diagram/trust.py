"""How far a diagram changes under other settings: a longer run, a shorter step, other cut-offs.

A probe of the 50 % line is a short stretch that crosses it at a right angle. A few points along the probe are
simulated under the usual settings and under each of the others, and the line is found again from each.
Distances are in nodes of the grid, and are positive towards the side where the probability is higher.

A region can be a transient while its line stays put. So a few points far from the line are run for longer
too, and there the probabilities themselves are compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, map_coordinates, maximum_filter
from scipy.special import stdtrit

from jaxfield.diagram.interpolation import INTERVALS, Classify, Simulate, Values, values_along
from jaxfield.diagram.lines import LevelSet, zeros_of

LEVEL = 0.5
PROBE_MEMBERS = 48
# The names of the checks that simulate again. The others only classify again.
LONGER, FINER = "twice the duration", "half the step"
# A line that moves by this share of the diagram's side changes what the diagram says.
CONCLUSIVE_SHIFT = 0.1
# So does a probability that changes by this much, far from the line.
CONCLUSIVE_CHANGE = 0.2
_MOST_PROBES, _PROBES_ON_EACH_SIDE, _LEAST_SPACING = 6, 4, 12
_LEAST_REACH, _MOST_REACH = 2.0, 10.0
# A line that has left the probe's own reach is looked for at these distances.
_FAR = np.array([13.0, 26.0])
_STEPS_ALONG_A_PROBE = 129
# There are some thirty comparisons, so each must be strict.
_FALSE_ALARM = 0.001


class Check(NamedTuple):
    """One way to simulate and classify members.

    Attributes:
        moves_growth: Whether it is bound to move the edge of a region that is still growing. That region is
            marked as such, so its moving is no news.
        applies: False if it changes a cut-off that the event doesn't use.
    """

    name: str
    simulate: Simulate
    classify: Classify
    moves_growth: bool = False
    applies: bool = True


@dataclass(frozen=True)
class Probes:
    """What the checks found.

    Attributes:
        centres: Where each probe crosses the line, of shape (probe, 2).
        normals: Its direction, a unit vector.
        band: Half the width of the line's band there.
        shifts: How far each check moves the line, of shape (check, probe). It is infinite if the line is
            no longer within reach, and NaN if the probability is too flat to place it or the check
            doesn't apply.
        moves: Whether that is more than chance, and more than the band.
        overturns: Whether it is so far that a conclusion would change.
    """

    checks: list[str]
    centres: NDArray[np.float64]
    normals: NDArray[np.float64]
    band: NDArray[np.float64]
    shifts: NDArray[np.float64]
    moves: NDArray[np.bool_]
    overturns: NDArray[np.bool_]


def probe_line(
    line: LevelSet, growing: NDArray, variable: str, usual: Check, checks: Sequence[Check], members: int
) -> Probes | None:
    """Try each check at a few places on the line. None if there is no line.

    Args:
        line: Of the map of the event `variable`, at `LEVEL`.
        growing: The map of where bounded members are still growing.
        usual: The diagram's own settings.
        members: For each point of a probe.
    """
    if not (pieces := line.pieces()):
        return None
    vertices = np.concatenate(pieces)
    centres = vertices[_spread_out(vertices, _MOST_PROBES)]
    gradients = np.column_stack([_at(each, centres) for each in np.gradient(gaussian_filter(line.excess, 1))])
    steepness = np.linalg.norm(gradients, axis=1)
    normals = np.where(steepness[:, None] > 0, gradients, [0, 1]) / np.where(steepness, steepness, 1)[:, None]
    # A probe reaches to where the probit has changed by about 1.5.
    reach = np.clip(1.5 / np.maximum(steepness, 1e-9), _LEAST_REACH, _MOST_REACH)
    probes = [_Probe(*each) for each in zip(centres, normals, reach, strict=True)]

    flags, places = _find_line(probes, usual, variable, members)
    shifts, is_real = np.zeros((len(checks), len(probes))), np.zeros((len(checks), len(probes)), bool)
    for row, check in enumerate(checks):
        other_flags, other_places = _find_line(probes, check, variable, members)
        is_real[row] = _differs_from_zero(other_flags - flags)
        shifts[row] = other_places - np.where(np.isfinite(places), places, 0)
    shifts[np.isinf(shifts) & ~is_real] = np.nan
    shifts[[not check.applies for check in checks]] = np.nan

    band = np.array([probe.half_width_of_band(line) for probe in probes])
    moves = is_real & (np.abs(shifts) > band)
    is_expected = np.outer([check.moves_growth for check in checks], _is_by_growth(growing, centres))
    overturns = moves & (np.abs(shifts) > CONCLUSIVE_SHIFT * INTERVALS) & ~is_expected
    # A single probe beside a corner of the line can lose it after a small move, so it takes two to agree.
    overturns &= overturns.sum(axis=1, keepdims=True) >= min(2, len(probes))
    return Probes([check.name for check in checks], centres, normals, band, shifts, moves, overturns)


@dataclass(frozen=True)
class RegionProbes:
    """What a longer run changes far from the line.

    Attributes:
        points: The number of each simulated point that was tried.
        changes: The probability there after the longer run, less that of the same members after the usual.
        overturns: Whether that is more than chance, and so large that a conclusion would change.
    """

    points: NDArray[np.int_]
    changes: NDArray[np.float64]
    overturns: NDArray[np.bool_]


def probe_regions(
    line: LevelSet, growing: NDArray, variable: str, usual: Check, longer: Check, members: int, nodes: NDArray
) -> RegionProbes | None:
    """Try a longer run at a few of the simulated `nodes` on each side of the line. None if none is suitable.

    A node must be so far from the line that a harmless shift of it explains no change there, and outside the
    region that is known to be still growing. The other arguments are those of `probe_line`.
    """
    vertices = np.concatenate([np.zeros((0, 2)), *line.pieces()])
    distances = np.linalg.norm(nodes[:, None] - vertices, axis=2).min(axis=1, initial=np.inf)
    is_suitable = (distances > CONCLUSIVE_SHIFT * INTERVALS) & ~_is_by_growth(growing, nodes)
    if not is_suitable.any():
        return None
    is_above = _at(line.excess, nodes) > 0
    sides = [np.flatnonzero(is_suitable & side) for side in (is_above, ~is_above)]
    chosen = [side[_spread_out(nodes[side], _PROBES_ON_EACH_SIDE)] for side in sides if len(side)]
    points = np.sort(np.concatenate(chosen))
    before, after = (
        check.classify(nodes[points], check.simulate(nodes[points], members))[variable].astype(float)
        for check in (usual, longer)
    )
    changes = (after - before).mean(axis=1)
    overturns = _differs_from_zero(after - before) & (np.abs(changes) > CONCLUSIVE_CHANGE)
    return RegionProbes(points, changes, overturns)


def _is_by_growth(growing: NDArray, positions: NDArray) -> NDArray[np.bool_]:
    """Whether each position is within two nodes of the region that is still growing."""
    return _at(maximum_filter(growing, 5).astype(float), positions) > 0


@dataclass(frozen=True)
class _Probe:
    """The stretch across the line at `centre`, along the unit vector `normal`, for `reach` nodes each way."""

    centre: NDArray
    normal: NDArray
    reach: float

    def within_grid(self, distances: NDArray) -> NDArray[np.float64]:
        """These distances, cut short at the grid's border, rising and each once."""
        moving = self.normal != 0
        ends = (np.array([[0], [INTERVALS]]) - self.centre[moving]) / self.normal[moving]
        return np.unique(np.clip(distances, ends.min(axis=0).max(), ends.max(axis=0).min()).round(2))

    def positions(self, distances: NDArray) -> NDArray[np.float64]:
        return np.clip(self.centre + distances[:, None] * self.normal, 0, INTERVALS).round(2)

    def half_width_of_band(self, line: LevelSet) -> float:
        distances = self.within_grid(np.arange(-_FAR[-1], _FAR[-1], 0.02))
        positions = self.positions(distances)
        sure = distances[(_at(line.above, positions) > 0) | (_at(line.below, positions) > 0)]
        return float(sure[sure > 0].min(initial=distances[-1]) - sure[sure < 0].max(initial=distances[0])) / 2

    def crossing(self, distances: NDArray, values: Values, classify: Classify, variable: str) -> float:
        """The distance of the nearest line, from the members at these distances.

        If there is none, it is infinite, with the sign of the side to which the line has gone.
        """
        fine = np.linspace(distances[0], distances[-1], _STEPS_ALONG_A_PROBE)
        flags = classify(self.positions(fine), values_along(values, distances, fine))[variable]
        excess = flags.mean(axis=1) - LEVEL
        crossings = np.interp(zeros_of(excess), np.arange(len(fine)), fine)
        if not len(crossings):
            return -np.inf if excess[0] > 0 else np.inf
        return float(crossings[np.abs(crossings).argmin()])


def _find_line(
    probes: Sequence[_Probe], check: Check, variable: str, members: int
) -> tuple[NDArray, NDArray]:
    """(each member's mean flag within each probe's reach, the line's distance along each probe)."""

    def simulate(distances: list[NDArray]) -> list[Values]:
        positions = [probe.positions(each) for probe, each in zip(probes, distances, strict=True)]
        values, ends = (
            check.simulate(np.concatenate(positions), members),
            np.cumsum([0, *map(len, positions)]),
        )
        return [{name: each[start:end] for name, each in values.items()} for start, end in pairwise(ends)]

    def crossings(distances: list[NDArray], values: list[Values]) -> list[float]:
        rows = zip(probes, distances, values, strict=True)
        return [probe.crossing(along, each, check.classify, variable) for probe, along, each in rows]

    distances = [probe.within_grid(probe.reach * np.array([-1.0, 0, 1])) for probe in probes]
    values = simulate(distances)
    flags = [
        check.classify(probe.positions(along), each)[variable].mean(axis=0)
        for probe, along, each in zip(probes, distances, values, strict=True)
    ]
    places = crossings(distances, values)
    if np.isinf(places).any():
        for index in np.flatnonzero(np.isinf(places)).tolist():
            further = np.append(distances[index], np.sign(places[index]) * _FAR)
            distances[index] = probes[index].within_grid(further)
        places = crossings(distances, simulate(distances))
    return np.array(flags), np.array(places)


def _differs_from_zero(differences: NDArray) -> NDArray[np.bool_]:
    """Whether the mean over the members, along the last axis, is more than chance, by Student's t."""
    members = differences.shape[-1]
    # Members that all agree are no proof while they are few.
    error = np.maximum(differences.std(axis=-1) / np.sqrt(max(members - 1, 1)), 1 / (3 * members))
    return np.abs(differences.mean(axis=-1)) > stdtrit(max(members - 1, 1), 1 - _FALSE_ALARM / 2) * error


def _spread_out(positions: NDArray, most: int) -> NDArray[np.int_]:
    """The indices of a few positions that lie far from each other, and off the border if any do."""
    is_inner = ((positions >= 2 * _LEAST_REACH) & (positions <= INTERVALS - 2 * _LEAST_REACH)).all(axis=1)
    candidates = np.flatnonzero(is_inner) if is_inner.any() else np.arange(len(positions))
    chosen = [candidates[len(candidates) // 2]]
    while len(chosen) < most:
        distances = np.linalg.norm(positions[candidates, None] - positions[chosen], axis=2).min(axis=1)
        if distances.max() < _LEAST_SPACING:
            break
        chosen.append(candidates[distances.argmax()])
    return np.array(chosen)


def _at(image: NDArray, positions: NDArray) -> NDArray[np.float64]:
    return map_coordinates(image, positions.T, order=1, mode="nearest")
