"""The interacting particle method of Del Moral and Garnier (2005), whose particles are members.

A population's members run side by side. At each judged time, a stage, a member's weight is multiplied by
exp(V_now − V_before), where V is the tilt. When the weights have become uneven the population is
resampled: members are cloned or dropped in proportion to their weights. The estimate is the product of the
mean weights at the resamplings, times the weighted mean of exp(−V_end) over the members that have the
event. It is unbiased for any V.

Noise belongs to an index in the batch, and not to a member's state, so a clone has its own at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from jaxfield.engine import program
from jaxfield.engine.compiling import call
from jaxfield.engine.stepper import Control, Stepper
from jaxfield.engine.summaries import summarize
from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.rare_events.tilts import Tilt, Transition, design_matrix, features_of, score_weights

# Resampling adds noise of its own, so it waits until the effective sample size is below this share.
_LEAST_EFFECTIVE_SHARE = 0.7


class Populations(NamedTuple):
    """The members at the end of a run. Each has the history of its own line of ancestors.

    Attributes:
        numbers: The members' late and final values, which events compare, as (population, member).
        log_weights: The logarithms of importance weights, as (population, member). The sum of the weights of
            the members with an event, over the population's size, estimates that event's probability.
        founders: The index in the batch at which each member's line began, as (population, member).
        transitions: One for each interval between judged times, from which forecasts are fitted.
        frames: The amplitudes and phases, as (index in the batch, judged time, site), if they were kept.
    """

    numbers: Arrays
    log_weights: NDArray
    founders: NDArray
    transitions: list[Transition]
    frames: Arrays


def evolve_populations(
    task: BatchTask,
    size: int,
    tilt: Tilt,
    device: jax.Device,
    control: Control,
    *,
    keeps_frames: bool = False,
    ignored: frozenset[str] = frozenset(),
) -> Populations:
    """Run a batch of one cell as independent populations, each of `size` consecutive members.

    The measures that are `ignored` are kept, but have no part in the forecast.
    """
    stepper, members = Stepper(task, device, control), task.size[1]
    weights = score_weights(tilt.score, task.time_grid)
    seeds = ([*task.cell_keys[0].tolist(), first] for first in task.member_numbers[::size].tolist())
    generators = [np.random.default_rng(seed) for seed in seeds]
    score_so_far, potential, log_weights = np.zeros((3, members))
    transitions: list[Transition] = []
    measures_by_stage, frames_by_stage, parents_by_stage = [], [], []
    earlier_features: Arrays = {}
    for stage, (measures, frame) in enumerate(_run_stages(stepper, keeps_frames)):
        features = features_of({name: values for name, values in measures.items() if name not in ignored})
        if stage > 0:
            transitions.append((earlier_features, features))

        score_so_far = score_so_far + weights[stage] * features[tilt.score.measure]
        score_to_come = 0 if tilt.forecast is None else design_matrix(features) @ tilt.forecast[stage]
        new_potential = tilt.strength * np.minimum(score_so_far + score_to_come, tilt.level)
        log_weights = log_weights + new_potential - potential

        parents = np.arange(members)
        if stage < len(weights) - 1:
            parents, log_weights = _resample(log_weights.reshape(-1, size), generators)
        if (parents != np.arange(members)).any():
            stepper.batch = call(device, _copy_parents, stepper.batch, parents.astype(np.int32))
        score_so_far, potential = score_so_far[parents], new_potential[parents]
        earlier_features = {name: values[parents] for name, values in features.items()}

        measures_by_stage.append(measures)
        frames_by_stage.append(frame)
        parents_by_stage.append(parents)

    ancestors = _trace_ancestors(parents_by_stage)
    series = _follow_lines(measures_by_stage, ancestors)
    numbers = summarize(task, {name: values[None] for name, values in series.items()}, stepper.batch)
    return Populations(
        numbers={name: values[0].reshape(-1, size) for name, values in numbers.items() if values.ndim == 2},
        log_weights=(log_weights - potential).reshape(-1, size),
        founders=ancestors[0].reshape(-1, size),
        transitions=transitions,
        frames=_follow_lines(frames_by_stage, ancestors),
    )


def _run_stages(stepper: Stepper, keeps_frames: bool) -> Iterator[tuple[Arrays, Arrays]]:
    """Advance to each judged time, and yield the members' measures, and their states if they are wanted."""
    judged = set(stepper.task.time_grid.judged_steps().tolist())
    for step, recorded in stepper.calls(judged):
        if step in judged:
            state = stepper.arrays() if keeps_frames else {}
            frame: Arrays = {name: state[name][0] for name in ("amplitude", "phase") if name in state}
            yield {name: rows[-1, 0] for name, rows in recorded.items()}, frame


def _resample(log_weights: NDArray, generators: list[np.random.Generator]) -> tuple[NDArray, NDArray]:
    """Systematic resampling of those populations whose weights, (population, member), are too uneven.

    Returns:
        For each index in the batch, the index of its parent and its new log weight. The members of a
        resampled population all get its mean weight, which carries the normalising constant along.
    """
    size = log_weights.shape[1]
    parents, after = np.arange(log_weights.size).reshape(log_weights.shape), log_weights.copy()
    totals = logsumexp(log_weights, axis=-1)
    for row, generator in enumerate(generators):
        shares = np.exp(log_weights[row] - totals[row])
        if 1 / (shares**2).sum() < _LEAST_EFFECTIVE_SHARE * size:
            marks = (generator.random() + np.arange(size)) / size
            parents[row] = parents[row, np.minimum(np.searchsorted(np.cumsum(shares), marks), size - 1)]
            after[row] = totals[row] - np.log(size)
    return parents.ravel(), after.ravel()


def _copy_parents(batch: program.BatchState, parents: jax.Array) -> program.BatchState:
    """Give each member the whole state of its parent, on the device."""
    return jax.tree.map(lambda values: values[:, parents], batch)


def _trace_ancestors(parents_by_stage: list[NDArray]) -> list[NDArray]:
    """For each stage, the index that each final member's ancestor had when it was measured."""
    ancestors, indices = [], np.arange(len(parents_by_stage[0]))
    for parents in reversed(parents_by_stage):
        indices = parents[indices]
        ancestors.append(indices)
    return ancestors[::-1]


def _follow_lines(values_by_stage: list[Arrays], ancestors: list[NDArray]) -> Arrays:
    """Each final member's history, as (member, stage, ...), pieced together from its ancestors' values."""
    histories = {}
    for name in values_by_stage[0]:
        stages = [values[name][indices] for values, indices in zip(values_by_stage, ancestors, strict=True)]
        histories[name] = np.stack(stages, axis=1)
    return histories
