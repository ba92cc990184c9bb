"""Populations of members that are weighted and resampled as they run (Del Moral and Garnier, 2005).

At each judged time a member's weight is multiplied by exp(V_now − V_before). The estimate is the product
of the mean weights at the resamplings, times the weighted mean of exp(−V_end) over the members that have
the event. It is unbiased for any V. Noise belongs to a place in the batch, so a clone has its own at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from jaxfield.engine import program
from jaxfield.engine.compiling import call
from jaxfield.engine.stepper import Control, Stepper
from jaxfield.engine.summaries import summarize
from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.rare_events.spec import Score

# Resampling adds noise of its own, so it waits until the effective share of members is below this.
_LEAST_EFFECTIVE_SHARE = 0.7
_LARGEST_FEATURE = 1e15


@dataclass(frozen=True)
class Tilt:
    """V = strength · min(the score's part so far + a forecast of its remaining part, level).

    `forecast` has, for each judged time, a coefficient for each of `features`. At `level` the score is
    high enough for the event, and members that went further would only take the others' places.
    """

    score: Score
    strength: Any = 0.0  # one number, or one for each member
    forecast: NDArray | None = None
    level: float = np.inf

    def gains(self, block: BatchTask) -> NDArray:
        """The weight of the score's measure at each judged time."""
        steps = block.time_grid.judged_steps()
        counts = np.isin(steps, block.time_grid.late_steps() if self.score.is_late else steps[-1:])
        return self.score.sign * counts / counts.sum()


class Populations(NamedTuple):
    """The members at the end, each with the history of its own ancestors. They are (population, member).

    Attributes:
        log_weights: The mean of these weights over the members with an event estimates its probability.
        founders: The place at which each member's line began.
        moves: For each interval between judged times, every member's features before and after it.
    """

    numbers: Arrays
    log_weights: NDArray
    founders: NDArray
    moves: list[tuple[Arrays, Arrays]]
    frames: Arrays


def features(measured: Arrays) -> Arrays:
    """The measures, in the form in which scores and forecasts use them."""
    values = {name: each.astype(float) for name, each in measured.items()}
    values["median_amplitude"] = np.log(np.maximum(values["median_amplitude"], 1e-300))
    return {
        name: np.clip(np.nan_to_num(x, posinf=0, neginf=0), -_LARGEST_FEATURE, _LARGEST_FEATURE)
        for name, x in values.items()
    }


def as_matrix(values: Arrays) -> NDArray:
    """With the axes (member, feature). The last feature is a constant."""
    columns = [values[name] for name in sorted(values)]
    return np.stack([*columns, np.ones_like(columns[0])], axis=-1)


def _resampled(batch: program.BatchState, parents: jax.Array) -> program.BatchState:
    return jax.tree.map(lambda values: values[:, parents], batch)


def _stages(stepper: Stepper, keeps_frames: bool) -> Iterator[tuple[Arrays, Arrays]]:
    """The one cell's measures at each judged time, and its states if they are wanted."""
    judged = set(stepper.task.time_grid.judged_steps().tolist())
    for step, recorded in stepper.calls(judged):
        if step in judged:
            state = stepper.arrays() if keeps_frames else {}
            frame: Arrays = {name: state[name][0] for name in ("amplitude", "phase") if name in state}
            yield {name: rows[-1, 0] for name, rows in recorded.items()}, frame


def evolved(
    block: BatchTask,
    size: int,
    tilt: Tilt,
    device: jax.Device,
    control: Control,
    *,
    keeps_frames: bool = False,
) -> Populations:
    """Run the block's one cell as populations of `size` consecutive members."""
    stepper, gains, members = Stepper(block, device, control), tilt.gains(block), block.size[1]
    seeds = ([*block.cell_keys[0].tolist(), first] for first in block.member_numbers[::size].tolist())
    generators = [np.random.default_rng(seed) for seed in seeds]
    so_far, potential, log_weights = np.zeros((3, members))
    moves: list[tuple[Arrays, Arrays]] = []
    history, lines, before = [], [], None
    for stage, (measured, frame) in enumerate(_stages(stepper, keeps_frames)):
        now = features(measured)
        so_far = so_far + gains[stage] * now[tilt.score.measure]
        to_come = 0 if tilt.forecast is None else as_matrix(now) @ tilt.forecast[stage]
        earlier, potential = potential, tilt.strength * np.minimum(so_far + to_come, tilt.level)
        log_weights = log_weights + potential - earlier
        parents = np.arange(members)
        if stage < len(gains) - 1:
            parents, log_weights = _selected(log_weights.reshape(-1, size), generators)
        if (parents != np.arange(members)).any():
            stepper.batch = call(device, _resampled, stepper.batch, parents.astype(np.int32))
        moves += [] if before is None else [(before, now)]
        so_far, potential, before = (
            so_far[parents],
            potential[parents],
            {name: x[parents] for name, x in now.items()},
        )
        history.append((measured, frame))
        lines.append(parents)

    places = _ancestry(lines)
    series, frames = (
        {
            name: np.stack([each[name][place] for each, place in zip(kept, places, strict=True)], axis=1)
            for name in kept[0]
        }
        for kept in zip(*history, strict=True)
    )
    numbers = summarize(block, {name: x[None] for name, x in series.items()}, stepper.batch)
    return Populations(
        numbers={name: x[0].reshape(-1, size) for name, x in numbers.items() if x.ndim == 2},
        log_weights=(log_weights - potential).reshape(-1, size),
        founders=places[0].reshape(-1, size),
        moves=moves,
        frames=frames,
    )


def _selected(log_weights: NDArray, generators: list[np.random.Generator]) -> tuple[NDArray, NDArray]:
    """Each place's parent and weight after systematic resampling of the populations that need it."""
    size = log_weights.shape[1]
    parents, after = np.arange(log_weights.size).reshape(log_weights.shape), log_weights.copy()
    for row, generator in enumerate(generators):
        total = logsumexp(log_weights[row])
        shares = np.exp(log_weights[row] - total)
        if 1 / (shares**2).sum() < _LEAST_EFFECTIVE_SHARE * size:
            marks = (generator.random() + np.arange(size)) / size
            parents[row] = parents[row, np.minimum(np.searchsorted(np.cumsum(shares), marks), size - 1)]
            after[row] = total - np.log(size)
    return parents.ravel(), after.ravel()


def _ancestry(lines: list[NDArray]) -> list[NDArray]:
    """For each stage, the place that each final member's ancestor had when it was measured."""
    places, place = [], np.arange(len(lines[0]))
    for parents in reversed(lines):
        place = parents[place]
        places.append(place)
    return places[::-1]


# Each pilot that misses the event aims the next at the members that came nearest.
_NEAREST_SHARE = 0.05
_MOST_SPREADS_A_ROUND = 1.25
ENOUGH_HITS, TOO_MANY_HITS = 0.1, 0.9
_LEAST_GROWTH = 1.1
_NEIGHBOURING_TIMES = 6
_RIDGE = 1e-2


def forecast(
    moves: list[list[tuple[Arrays, Arrays]]], measure: str, gains: NDArray, strength: float
) -> NDArray:
    """For each judged time, the features' coefficients that best predict the score's remaining part.

    It is fitted backwards, one interval at a time. Selection changes where the members are, but not how they
    move from there, so the pilots' moves can be used as they come.
    """
    befores, afters = (
        np.array([[as_matrix(move[end]) for move in pilot] for pilot in moves]) for end in (0, 1)
    )
    measured = np.array([[move[1][measure] for move in pilot] for pilot in moves])
    coefficients = np.zeros((len(gains), befores.shape[-1]))
    for stage in reversed(range(len(gains) - 1)):
        # At one time most members are clones, and a fit to their quirks would mislead the next pilot.
        near = slice(max(stage - _NEIGHBOURING_TIMES, 0), stage + _NEIGHBOURING_TIMES + 1)
        before, after = (each[:, near].reshape(-1, each.shape[-1]) for each in (befores, afters))
        target = gains[stage + 1] * measured[:, near].ravel() + after @ coefficients[stage + 1]
        surprise = target - target.mean() - (before - before.mean(0)) @ _slopes(before, target)
        # ln E exp(k X) / k is E X + k Var X / 2 to second order: a state is worth more if more can happen.
        slopes = _slopes(before, target + strength * surprise**2 / 2)
        # Beyond some strength that expectation is infinite, and the forecast would grow without limit.
        coefficients[stage] = slopes * min(1, target.std() / max((before @ slopes).std(), 1e-300))
        coefficients[stage, -1] = np.mean(target - before @ coefficients[stage])
    return coefficients


def _slopes(inputs: NDArray, target: NDArray) -> NDArray:
    spread = inputs.std(0)
    # A feature that differs only by rounding predicts nothing.
    scale = np.where(spread > 1e-5 * np.abs(inputs).mean(0), 1 / np.maximum(spread, 1e-300), 0)
    standard = (inputs - inputs.mean(0)) * scale
    gram = standard.T @ standard / len(inputs) + _RIDGE * np.eye(len(scale))
    return scale * np.linalg.solve(gram, standard.T @ (target - target.mean()) / len(inputs))


def next_strength(
    strength: float, scores: NDArray, log_weights: NDArray, successes: NDArray[np.bool_], spread: float
) -> float:
    """The strength at which the typical member would score as those with the event do.

    `log_weights` take the pilot's members back to an untilted ensemble, whose scores have this `spread`.
    """
    if successes.mean() >= _NEAREST_SHARE:
        aim = softmax(log_weights[successes]) @ scores[successes]
    else:
        aim = np.quantile(scores, 1 - _NEAREST_SHARE)
    # A population lags behind its weights, which alone would therefore ask for too little.
    least = (
        strength / 2
        if successes.mean() > TOO_MANY_HITS
        else strength * (1 if successes.mean() >= ENOUGH_HITS else _LEAST_GROWTH)
    )
    candidates = np.linspace(least, least + _MOST_SPREADS_A_ROUND / max(spread, scores.std()), 201)
    typical = softmax(log_weights + candidates[:, None] * scores, axis=-1) @ scores
    return float(candidates[min(np.searchsorted(typical, aim), len(candidates) - 1)])
