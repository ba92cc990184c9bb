"""The tilt, which favours members that are nearing a rare event, and how pilot populations tune it.

A tilt is a potential V of a member's history. A tilted population samples paths in proportion to exp(V)
times their true probability. Any V gives an unbiased estimate, so what is fitted here affects only the
variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from jaxfield.problem.time_grid import TimeGrid
from jaxfield.rare_events.spec import Score

# A tilt is good enough when the share of a pilot's members that have the event lies between these.
ENOUGH_SUCCESSES, TOO_MANY_SUCCESSES = 0.1, 0.9
# A pilot with a smaller share than this aims the next at the members that came nearest.
_NEAREST_SHARE = 0.05
# From one pilot to the next, the mean score may move by about this many standard deviations.
_LARGEST_SHIFT = 1.25
_LEAST_GROWTH = 1.1
_NEIGHBOURING_TIMES = 6
_RIDGE = 1e-2
_LARGEST_FEATURE = 1e15
_LEAST_LOG_AMPLITUDE = float(np.log(1e-300))


@dataclass(frozen=True)
class Tilt:
    """V = strength · min(the part of the score so far + a forecast of its remaining part, level).

    Attributes:
        score: What rises as a member nears the event.
        strength: One number, or one for each population, in units of 1 / score. At 0 nothing is favoured.
        forecast: The coefficients of a linear forecast, with the shape (judged time, feature), or None for
            no forecast.
        level: A score that is high enough for the event. Members that went further would only crowd out
            the others.
    """

    score: Score
    strength: float | NDArray = 0.0
    forecast: NDArray | None = None
    level: float = np.inf


class Transitions(NamedTuple):
    """How the members of one pilot moved over each interval between judged times.

    Attributes:
        before: Their features at the interval's start, after any resampling, as (feature, interval, member).
        after: The same at its end.
    """

    before: NDArray
    after: NDArray


def score_weights(score: Score, time_grid: TimeGrid) -> NDArray:
    """The signed weights, one for each judged time, with which a measure's values add up to the score."""
    steps = time_grid.judged_steps()
    is_counted = np.isin(steps, time_grid.late_steps() if score.is_late else steps[-1:])
    return score.sign * is_counted / is_counted.sum()


def features_of(measures: Sequence[Any], names: Sequence[str], numpy: ModuleType = np) -> Any:
    """Stack the measures that have these names along a first axis, as scores and forecasts use them.

    A feature is a measure that has been made finite, except that the median amplitude's is its logarithm.
    The last is the constant 1. `numpy` is NumPy on the host, and `jax.numpy` on the device.
    """
    features = []
    for name, measure in zip(names, measures, strict=True):
        values = measure.astype(float)
        if name == "median_amplitude":
            with np.errstate(divide="ignore"):
                values = numpy.maximum(numpy.log(values), _LEAST_LOG_AMPLITUDE)
        features.append(numpy.where(numpy.isfinite(values), values, 0))
    stacked = numpy.stack([*features, numpy.ones_like(features[0])])
    return numpy.clip(stacked, -_LARGEST_FEATURE, _LARGEST_FEATURE)


def fit_forecast(pilots: list[Transitions], feature: int, weights: NDArray, strength: float) -> NDArray:
    """The coefficients, (judged time, feature), that best predict the part of the score still to come.

    They are fitted by regression, backwards in time and one interval at a time. Resampling changes where
    the members are, but not how they move from there, so the transitions of tilted pilots need no weights.

    Args:
        pilots: The transitions of each pilot.
        feature: The index of the feature from which the score is made.
        weights: From `score_weights`.
        strength: That of the tilt in which the forecast will be used.
    """
    befores, afters = (np.concatenate(each, axis=-1) for each in zip(*pilots, strict=True))
    sizes, coefficients = np.abs(befores).mean(-1), np.zeros((len(weights), len(befores)))
    for stage in reversed(range(len(weights) - 1)):
        # At one time most members are clones, and a fit to their quirks would mislead the next pilot.
        near = slice(max(stage - _NEIGHBOURING_TIMES, 0), stage + _NEIGHBOURING_TIMES + 1)
        before, after = (each[:, near].reshape(len(each), -1) for each in (befores, afters))
        regression = _RidgeRegression(before, sizes[:, near].mean(-1))
        target = weights[stage + 1] * after[feature] + coefficients[stage + 1] @ after
        residual = target - target.mean() - regression.slopes(target) @ regression.centred
        # ln E exp(k X) / k is E X + k Var X / 2 to second order: a state is worth more if more can happen.
        slopes = regression.slopes(target + strength * residual**2 / 2)
        # Beyond some strength that expectation is infinite, and the forecast would grow without limit.
        coefficients[stage] = slopes * min(1, target.std() / max((slopes @ regression.centred).std(), 1e-300))
        coefficients[stage, -1] = target.mean() - coefficients[stage] @ regression.means
    return coefficients


class _RidgeRegression:
    """Ridge regression on standardised features, for any number of targets.

    Args:
        inputs: The features, as (feature, sample).
        sizes: The mean absolute value of each.
    """

    def __init__(self, inputs: NDArray, sizes: NDArray) -> None:
        self.means = inputs.mean(-1)
        self.centred = inputs - self.means[:, None]
        covariance = self.centred @ self.centred.T / inputs.shape[-1]
        spread = np.sqrt(covariance.diagonal())
        # A feature that differs only by rounding predicts nothing.
        self._scale = np.where(spread > 1e-5 * sizes, 1 / np.maximum(spread, 1e-300), 0)
        self._gram = self._scale[:, None] * covariance * self._scale + _RIDGE * np.eye(len(spread))

    def slopes(self, target: NDArray) -> NDArray:
        """The slope on each feature, in its original units."""
        products = self.centred @ (target - target.mean()) / len(target)
        return self._scale * np.linalg.solve(self._gram, self._scale * products)


def next_strength(
    strength: float, scores: NDArray, log_weights: NDArray, successes: NDArray[np.bool_], spread: float
) -> float:
    """The strength for the next pilot, at which the mean score would be that of members with the event.

    Args:
        strength: That of the last pilot.
        scores: Its members' scores, with the shape (member,).
        log_weights: The importance weights that undo its tilt.
        successes: Which of its members had the event.
        spread: The standard deviation of the score with no tilt.
    """
    if successes.mean() >= _NEAREST_SHARE:
        aim = softmax(log_weights[successes]) @ scores[successes]
    else:
        aim = np.quantile(scores, 1 - _NEAREST_SHARE)
    if successes.mean() > TOO_MANY_SUCCESSES:
        least = strength / 2
    elif successes.mean() >= ENOUGH_SUCCESSES:
        least = strength
    else:
        # A population lags behind its weights, which alone would therefore ask for too little.
        least = strength * _LEAST_GROWTH
    candidates = np.linspace(least, least + _LARGEST_SHIFT / max(spread, scores.std()), 201)
    mean_scores = softmax(log_weights + candidates[:, None] * scores, axis=-1) @ scores
    return float(candidates[min(np.searchsorted(mean_scores, aim), len(candidates) - 1)])
