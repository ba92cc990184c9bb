"""The tilt, which favours members that are nearing a rare event, and how pilot populations tune it.

A tilt is a potential V of a member's history. A tilted population samples paths in proportion to exp(V)
times their true probability. Any V gives an unbiased estimate, so what is fitted here affects only the
variance.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from jaxfield.engine.tasks import Arrays
from jaxfield.problem.time_grid import TimeGrid
from jaxfield.rare_events.spec import Score

# Every member's features before and after one interval between judged times, each of shape (member,).
Transition = tuple[Arrays, Arrays]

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


@dataclass(frozen=True)
class Tilt:
    """V = strength · min(the part of the score so far + a forecast of its remaining part, level).

    Attributes:
        score: What rises as a member nears the event.
        strength: One number, or one for each member, in units of 1 / score. At 0 nothing is favoured.
        forecast: The coefficients of a linear forecast, with the shape (judged time, feature).
        level: A score that is high enough for the event. Members that went further would only crowd out
            the others.
    """

    score: Score
    strength: float | NDArray = 0.0
    forecast: NDArray | None = None
    level: float = np.inf


def score_weights(score: Score, time_grid: TimeGrid) -> NDArray:
    """The signed weights, one for each judged time, with which a measure's values add up to the score."""
    steps = time_grid.judged_steps()
    is_counted = np.isin(steps, time_grid.late_steps() if score.is_late else steps[-1:])
    return score.sign * is_counted / is_counted.sum()


def features_of(measures: Arrays) -> Arrays:
    """The measures as scores and forecasts use them: finite, and with the median amplitude's logarithm."""
    values = {name: each.astype(float) for name, each in measures.items()}
    values["median_amplitude"] = np.log(np.maximum(values["median_amplitude"], 1e-300))
    return {
        name: np.clip(np.nan_to_num(x, posinf=0, neginf=0), -_LARGEST_FEATURE, _LARGEST_FEATURE)
        for name, x in values.items()
    }


def design_matrix(features: Arrays) -> NDArray:
    """The features as an array of shape (member, feature), whose last column is the constant 1."""
    columns = [features[name] for name in sorted(features)]
    return np.stack([*columns, np.ones_like(columns[0])], axis=-1)


def fit_forecast(pilots: list[list[Transition]], measure: str, weights: NDArray, strength: float) -> NDArray:
    """The coefficients, (judged time, feature), that best predict the part of the score still to come.

    They are fitted by regression, backwards in time and one interval at a time. Resampling changes where
    the members are, but not how they move from there, so the transitions of tilted pilots need no weights.

    Args:
        pilots: Each pilot's transitions, in order of time.
        measure: The feature from which the score is made.
        weights: From `score_weights`.
        strength: That of the tilt in which the forecast will be used.
    """
    # These have the axes (pilot, interval, member), and the first two also (feature).
    befores = np.array([[design_matrix(before) for before, _ in pilot] for pilot in pilots])
    afters = np.array([[design_matrix(after) for _, after in pilot] for pilot in pilots])
    measured = np.array([[after[measure] for _, after in pilot] for pilot in pilots])
    coefficients = np.zeros((len(weights), befores.shape[-1]))
    for stage in reversed(range(len(weights) - 1)):
        # At one time most members are clones, and a fit to their quirks would mislead the next pilot.
        near = slice(max(stage - _NEIGHBOURING_TIMES, 0), stage + _NEIGHBOURING_TIMES + 1)
        before, after = (each[:, near].reshape(-1, each.shape[-1]) for each in (befores, afters))
        target = weights[stage + 1] * measured[:, near].ravel() + after @ coefficients[stage + 1]
        residual = target - target.mean() - (before - before.mean(0)) @ _ridge_slopes(before, target)
        # ln E exp(k X) / k is E X + k Var X / 2 to second order: a state is worth more if more can happen.
        slopes = _ridge_slopes(before, target + strength * residual**2 / 2)
        # Beyond some strength that expectation is infinite, and the forecast would grow without limit.
        coefficients[stage] = slopes * min(1, target.std() / max((before @ slopes).std(), 1e-300))
        coefficients[stage, -1] = np.mean(target - before @ coefficients[stage])
    return coefficients


def _ridge_slopes(inputs: NDArray, target: NDArray) -> NDArray:
    """The slopes of a ridge regression on the standardised columns of `inputs`, in their original units."""
    spread = inputs.std(0)
    # A feature that differs only by rounding predicts nothing.
    scale = np.where(spread > 1e-5 * np.abs(inputs).mean(0), 1 / np.maximum(spread, 1e-300), 0)
    standard = (inputs - inputs.mean(0)) * scale
    gram = standard.T @ standard / len(inputs) + _RIDGE * np.eye(len(scale))
    return scale * np.linalg.solve(gram, standard.T @ (target - target.mean()) / len(inputs))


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
