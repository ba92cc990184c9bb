"""The interacting particle method of Del Moral and Garnier (2005), whose particles are members.

A population's members run side by side. At each judged time, a stage, a member's weight is multiplied by
exp(V_now − V_before), where V is the tilt. When the weights have become uneven the population is
resampled: members are cloned or dropped in proportion to their weights. The estimate is the product of the
mean weights at the resamplings, times the weighted mean of exp(−V_end) over the members that have the
event. It is unbiased for any V.

Noise belongs to an index in the batch, and not to a member's state, so a clone has its own at once.

Weighting and resampling run on the device, so the host never waits for a stage. It fetches each stage's
measures and parents, and pieces the members' histories together at the end.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxfield.engine.compiling import call
from jaxfield.engine.program import BatchState
from jaxfield.engine.stepper import Control, Stepper
from jaxfield.engine.summaries import summarize
from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.precision import computing_in
from jaxfield.rare_events.tilts import Tilt, Transitions, features_of, score_weights

# Resampling adds noise of its own, so it waits until the effective sample size is below this share.
_LEAST_EFFECTIVE_SHARE = 0.7
# Every stage ends a call to the device, and a call makes room for a record in each of its segments.
_SEGMENTS_PER_CALL = 8


class Populations(NamedTuple):
    """The members at the end of a run. Each has the history of its own line of ancestors.

    Attributes:
        numbers: The members' late and final values, which events compare, as (cell, population, member).
        log_weights: The logarithms of importance weights, as (cell, population, member). The sum of the
            weights of the members with an event, over the population's size, estimates its probability.
        founders: The index in its cell at which each member's line began, as (cell, population, member).
        measures: Each measure before resampling, as (cell, index in the cell, stage).
        parents: The index that each member was then copied from, as (cell, index in the cell, stage).
        frames: The first cell's amplitudes and phases, as (index in the cell, stage, site), if they are kept.
    """

    numbers: Arrays
    log_weights: NDArray
    founders: NDArray
    measures: Arrays
    parents: NDArray
    frames: Arrays

    def transitions(self, cell: int, names: Sequence[str]) -> Transitions:
        """How the features that have these names moved in one cell, from which forecasts are fitted."""
        features = features_of([self.measures[name][cell].T for name in names], names)
        resampled = np.take_along_axis(features, self.parents[cell].T[None], axis=-1)
        return Transitions(resampled[:, :-1], features[:, 1:])


class _Steering(NamedTuple):
    """The tilts of a batch's populations, as arrays for the device. Each starts with the axis of cells.

    Attributes:
        score: The weights with which the features add up to the score, as (cell, stage, feature).
        forecast: Those with which they foretell the rest of it, likewise.
        level: As in `Tilt`, for each cell.
        strength: As in `Tilt`, as (cell, population).
        offsets: Uniform random numbers, as (cell, population, stage). Each resampling uses the next one.
    """

    score: Any
    forecast: Any
    level: Any
    strength: Any
    offsets: Any


class _Weights(NamedTuple):
    """What the method carries from stage to stage. The first three are (cell, population, member).

    Attributes:
        score_so_far: The part of each member's score that its stages so far have given.
        potential: Its V at the last stage.
        log_weights: The logarithm of its weight.
        resamplings: How often each (cell, population) has been resampled.
    """

    score_so_far: Any
    potential: Any
    log_weights: Any
    resamplings: Any


def evolve_populations(
    task: BatchTask,
    size: int,
    tilts: Sequence[Tilt],
    names: tuple[str, ...],
    device: jax.Device,
    control: Control,
) -> Populations:
    """Run the members of each of a batch's cells as independent populations of `size` consecutive members.

    Args:
        tilts: One for each cell.
        names: The measures from which the features are made, in their order.
    """
    # Coarser weights would change which members are cloned, and with that what a seed gives.
    precision = "float32" if device.platform == "tpu" else "float64"
    steering = _steering(task, size, tilts, names, precision)
    shape = (*steering.strength.shape, size)
    zeros = partial(np.zeros, shape, precision)
    weights = _Weights(zeros(), zeros(), zeros(), np.zeros(shape[:-1], np.int32))
    stage_of_step = {step: stage for stage, step in enumerate(task.time_grid.judged_steps().tolist())}
    parents_by_stage: list[NDArray] = []
    with Stepper(task, device, control) as stepper:
        with computing_in(precision):
            steering = jax.device_put(steering, device)
        for step, recorded, row in stepper.calls(set(stage_of_step), _SEGMENTS_PER_CALL):
            if step not in stage_of_step:
                continue
            if task.keeps_trajectory.any():
                stepper.keep_frame()
            measured = [recorded[name] for name in names], np.int32(row), np.int32(stage_of_step[step])
            with computing_in(precision):
                stepper.batch, weights, parents = call(
                    device, _select_members, stepper.batch, weights, steering, *measured, names=names
                )
            stepper.fetch(parents, parents_by_stage)
    log_weights = np.asarray(weights.log_weights) - np.asarray(weights.potential)
    return _follow_lines(stepper, np.stack(parents_by_stage), log_weights)


def _steering(
    task: BatchTask, size: int, tilts: Sequence[Tilt], names: Sequence[str], precision: str
) -> _Steering:
    """Lay out the cells' tilts and random numbers. The cells that pad the batch repeat the last one."""
    stages, first_members = len(task.time_grid.judged_steps()), task.member_numbers[::size].tolist()
    score, forecast = np.zeros((2, len(tilts), stages, len(names) + 1))
    for cell, tilt in enumerate(tilts):
        score[cell, :, names.index(tilt.score.measure)] = score_weights(tilt.score, task.time_grid)
        if tilt.forecast is not None:
            forecast[cell] = tilt.forecast
    level = [tilt.level for tilt in tilts]
    strength = [np.broadcast_to(tilt.strength, len(first_members)) for tilt in tilts]
    offsets = [
        [np.random.default_rng([*key, first]).random(stages) for first in first_members]
        for key in task.cell_keys.tolist()
    ]
    arrays = (np.asarray(each, precision) for each in (score, forecast, level, strength, offsets))
    return _Steering(*(each[np.minimum(np.arange(task.shape.cells), len(each) - 1)] for each in arrays))


def _select_members(
    batch: BatchState,
    weights: _Weights,
    steering: _Steering,
    tables: list[Array],
    row: Array,
    stage: Array,
    *,
    names: tuple[str, ...],
) -> tuple[BatchState, _Weights, Array]:
    """Weight the members at one stage, and resample the populations that need it. It runs on the device.

    Args:
        tables: The measures that have these `names`, as (segment, cell, member). The stage's are in `row`.

    Returns:
        The batch and the weights after resampling, and each member's parent as (cell, index in the cell).
    """
    cells, populations, size = shape = weights.log_weights.shape
    features = features_of([table[row].reshape(shape) for table in tables], names, jnp)

    def combined(coefficients: Array) -> Array:
        return (coefficients[:, stage].T[..., None, None] * features).sum(0)

    score_so_far = weights.score_so_far + combined(steering.score)
    expected_score = jnp.minimum(score_so_far + combined(steering.forecast), steering.level[:, None, None])
    potential = steering.strength[..., None] * expected_score
    log_weights = weights.log_weights + potential - weights.potential

    offset = jnp.take_along_axis(steering.offsets, weights.resamplings[..., None], axis=-1)[..., 0]
    goes_on = stage < steering.score.shape[1] - 1
    over_populations = jax.vmap(jax.vmap(_resample, (0, 0, None)), (0, 0, None))
    parents, log_weights, is_resampled = over_populations(log_weights, offset, goes_on)
    score_so_far, potential = (jnp.take_along_axis(each, parents, -1) for each in (score_so_far, potential))
    weights = _Weights(score_so_far, potential, log_weights, weights.resamplings + is_resampled)

    parents = (parents + size * jnp.arange(populations, dtype=parents.dtype)[:, None]).reshape(cells, -1)
    copy_parents = jax.vmap(lambda values, indices: values[indices])
    return jax.tree.map(lambda values: copy_parents(values, parents), batch), weights, parents


def _resample(log_weights: Array, offset: Array, is_allowed: Array) -> tuple[Array, Array, Array]:
    """Resample one population systematically, if its weights are too uneven.

    Evenly spaced marks, shifted by the uniform random number `offset`, are laid along the cumulative weights,
    and each picks the member on which it falls.

    Returns:
        Each member's parent, its new log weight, and whether the population was resampled. If so, all get
        the mean weight, which carries the normalising constant along.
    """
    size, total = len(log_weights), jax.nn.logsumexp(log_weights)
    shares, members = jnp.exp(log_weights - total), jnp.arange(size, dtype=jnp.int32)
    is_resampled = is_allowed & (1 / (shares**2).sum() < _LEAST_EFFECTIVE_SHARE * size)
    picked = jnp.minimum(jnp.searchsorted(jnp.cumsum(shares), (offset + members) / size), size - 1)
    return (
        jnp.where(is_resampled, picked, members),
        jnp.where(is_resampled, total - np.log(size), log_weights),
        is_resampled,
    )


def _follow_lines(stepper: Stepper, parents: NDArray, log_weights: NDArray) -> Populations:
    """Piece each final member's history together from its ancestors', and summarise it.

    `parents` is (stage, cell, index in the cell). The cells that pad the batch are dropped.
    """
    cells = stepper.task.size[0]
    ancestors, indices = np.empty_like(parents), np.arange(parents.shape[-1])[None]
    for stage in reversed(range(len(parents))):
        ancestors[stage] = indices = np.take_along_axis(parents[stage], indices, axis=-1)
    # One flat index serves every measure, and reads each in the order in which it lies in memory.
    row_starts = np.arange(0, parents.size, parents.shape[-1]).reshape(*parents.shape[:-1], 1)
    flat, measures = row_starts + ancestors, stepper.series()
    series = {
        name: np.moveaxis(np.moveaxis(values, -1, 0).take(flat), 0, -1) for name, values in measures.items()
    }
    # These are (cell, final member, stage): the index that the member's ancestor had when it was measured.
    ancestors = np.moveaxis(ancestors, 0, -1)
    numbers, frames = summarize(stepper.task, series, stepper.batch), stepper.trajectories()

    def by_population(values: NDArray) -> NDArray:
        return values.reshape(log_weights.shape)[:cells]

    return Populations(
        numbers={name: by_population(values) for name, values in numbers.items() if values.ndim == 2},
        log_weights=by_population(log_weights),
        founders=by_population(ancestors[..., 0]),
        measures=measures,
        parents=np.moveaxis(parents, 0, -1),
        frames={
            name: np.take_along_axis(frames[name], ancestors[0, ..., None], axis=0)
            for name in ("amplitude", "phase")
            if name in frames
        },
    )
