"""The error of an interpolated map, measured at points that it was not made from, and its intervals.

There are two measurements. Many unused points have only the scouts, which are the first few members, and
they show where the error lies. A few unused points in the transition have all the members, and they show
how large it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri, stdtrit

from jaxfield.diagram.interpolation import SHAPE, Classify, Samples, Surface, in_transition
from jaxfield.stats.intervals import ALPHA, clopper_pearson

SCOUTS = 32
# The scouts' measurement is noisy, so it is averaged over about this many nodes each way.
_SMOOTHING_NODES = 1.5
# The mean of P(1 − P) across a transition that has the shape of a normal distribution function.
_MEAN_VARIANCE = 0.135


def squared_bias(differences: NDArray) -> NDArray[np.float64]:
    """An unbiased estimate of the squared mean of differences that have the members on their last axis.

    Jitter alone makes it zero on average, and so it can be negative.
    """
    members = differences.shape[-1]
    noise = differences.var(axis=-1, dtype=float) / max(members - 1, 1)
    return differences.mean(axis=-1, dtype=float) ** 2 - noise


@dataclass(frozen=True)
class ScoutedError:
    """How one probability's map would change if the unused points were used too, by the scouts alone.

    Attributes:
        before: The probability at each node, from the used points.
        after: The same from all the points.
        squared: At each node the square of the change, with the part that is only jitter taken off.
    """

    before: NDArray[np.float64]
    after: NDArray[np.float64]
    squared: NDArray[np.float64]


def scouted_errors(
    samples: Samples, classify: Classify, watched: Sequence[str], names: Sequence[str]
) -> dict[str, ScoutedError]:
    """The scouts' measurement of the error in each of the named events."""
    scouts = samples.first_members(SCOUTS)
    before = Surface(scouts.select(scouts.used), classify, watched).member_estimates(names)
    after = Surface(scouts, classify, watched).member_estimates(names)
    return {
        name: ScoutedError(
            before[name].mean(axis=1, dtype=float),
            after[name].mean(axis=1, dtype=float),
            squared_bias(after[name] - before[name]),
        )
        for name in names
    }


@dataclass(frozen=True)
class HeldOutError:
    """The error in one probability's transition, at unused points that have all the members.

    Attributes:
        total: The root mean square of the simulated probability less the interpolated one.
        bias: The same without the part that is only jitter, which no further point would remove.
        points: How many points measured it. With none, both errors are 0.
    """

    total: float
    bias: float
    points: int


def held_out_errors(
    samples: Samples, classify: Classify, watched: Sequence[str], names: Sequence[str]
) -> dict[str, HeldOutError]:
    """The error in each of the named events. Only points in that event's transition count."""
    errors = dict.fromkeys(names, HeldOutError(0.0, 0.0, 0))
    is_held_out = ~samples.used & (samples.members == samples.members.max())
    if not is_held_out.any():
        return errors
    held_out = samples.select(is_held_out)
    simulated = classify(held_out.nodes, held_out.filled_values())
    used = samples.select(samples.used)
    for name, estimates in Surface(used, classify, watched, held_out.nodes).member_estimates(names).items():
        estimates = estimates[:, np.arange(samples.members.max()) % estimates.shape[1]]
        counts = in_transition(estimates.mean(axis=1)) | in_transition(simulated[name].mean(axis=1))
        differences = simulated[name] - estimates
        counts |= np.abs(differences.mean(axis=1)) > 0.5
        if counts.any():
            total = np.sqrt((differences[counts].mean(axis=1) ** 2).mean())
            bias = np.sqrt(max(squared_bias(differences[counts]).mean(), 0))
            errors[name] = HeldOutError(float(total), float(bias), int(counts.sum()))
    return errors


def _effective_members(surface: Surface) -> NDArray[np.float64]:
    """At each position, the number of members whose sampling error is that of the interpolated estimate.

    The corners of its triangle have either the scouts or all the members, of which the scouts are a part.
    """
    members = surface.samples.members
    on_scouts = surface.linear(members < members.max())
    return 1 / (1 / members.max() + on_scouts**2 * (1 / members.min() - 1 / members.max()))


def _intervals(
    probability: NDArray, members: NDArray, scouted: ScoutedError, held_out: HeldOutError
) -> tuple[NDArray, NDArray]:
    """The ends of the 95 % interval at each node, with the errors of sampling and of interpolation.

    The first is that of the exact binomial interval. The second is the larger of the two measurements.
    They are independent, and so are added in quadrature.
    """
    smoothed = gaussian_filter(scouted.squared.reshape(SHAPE), _SMOOTHING_NODES).ravel()
    local = ndtri(1 - ALPHA / 2) * np.sqrt(np.maximum(smoothed, 0))
    overall = stdtrit(max(held_out.points, 2), 1 - ALPHA / 2) * held_out.bias
    ends = []
    for side, end in zip((-1, 1), clopper_pearson(probability * members, members), strict=True):
        # An error in the members' values moves a probability most near 1/2, and hardly at all near 0 or 1.
        variance = np.maximum(end * (1 - end), probability * (1 - probability))
        margin = np.hypot(end - probability, np.maximum(local, overall * np.sqrt(variance / _MEAN_VARIANCE)))
        ends.append(np.clip(probability + side * margin, 0, 1))
    return ends[0], ends[1]


@dataclass(frozen=True)
class EventMap:
    """One event's probability at every node, with the ends of its 95 % interval.

    Attributes:
        error: The `total` of its `HeldOutError`, or NaN if no point could measure that.
    """

    probability: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    error: float


@dataclass(frozen=True)
class Maps:
    """The map of each event, and at each node the number of members that the maps are worth."""

    events: dict[str, EventMap]
    members: NDArray[np.float64]


def estimate_maps(samples: Samples, classify: Classify, watched: Sequence[str]) -> Maps:
    """Interpolate every event from the used points, and take its error from the others."""
    surface = Surface(samples.select(samples.used), classify, watched)
    probabilities, members = surface.probabilities(), _effective_members(surface)
    scouted = scouted_errors(samples, classify, watched, list(probabilities))
    held_out = held_out_errors(samples, classify, watched, list(probabilities))
    events = {}
    for name, probability in probabilities.items():
        low, high = _intervals(probability, members, scouted[name], held_out[name])
        events[name] = EventMap(
            probability, low, high, held_out[name].total if held_out[name].points else np.nan
        )
    return Maps(events, members)
