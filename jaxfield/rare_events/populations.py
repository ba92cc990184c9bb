"""The work of a rare event: one cell's pilots, and its populations."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from jaxfield.engine.computing import compute
from jaxfield.engine.stepper import Control
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed
from jaxfield.measures.built_in import Measure
from jaxfield.precision import computing_in
from jaxfield.rare_events.particles import (
    ENOUGH_HITS,
    TOO_MANY_HITS,
    Populations,
    Tilt,
    evolved,
    forecast,
    next_strength,
)
from jaxfield.rare_events.spec import RareEventSpec, Route, Score

# Each route has its own range of member numbers, and the pilots another, so that none shares noise.
MEMBERS_OF_A_ROUTE = 2**29
_FIRST_PILOT = 2**31
_MOST_PILOTS, _PILOTS_FITTED = 10, 3
# Every other population is pushed less hard. A push that misleads shows as a gap between the two halves.
_GENTLER = 0.75
_NOT_RARE = 0.03
# It foretells the median amplitude better than the median itself does. No user's measure can have this name.
_POWER = Measure("_log_power", lambda state: jnp.log((state.amplitude**2).mean()), "")


@dataclass(frozen=True)
class PopulationTask:
    """Consecutive populations of one cell. With no tilts, it is that cell's pilots.

    Attributes:
        block: The cell, with one member.
        values: Its parameters, which events may use.
        pilots: How many the tilts took.
    """

    block: BatchTask
    values: dict[str, NDArray]
    rarity: RareEventSpec
    populations: range
    tilts: tuple[Tilt, ...] = ()
    pilots: int = 0
    trajectories: int = 0

    @property
    def size(self) -> tuple[int, int]:
        return 1, len(self.populations) * self.rarity.members * len(self.rarity.routes)

    def run(
        self, first_member: int, count: int, tilt: Tilt, device: jax.Device, control: Control
    ) -> Populations:
        """So many populations, whose members are numbered from `first_member`."""
        members = count * self.rarity.members
        block = replace(
            self.block,
            measures=(*self.block.measures, _POWER),
            shape=BatchShape(1, members),
            member_numbers=first_member + np.arange(members),
            start=self.block.start.of_members(np.zeros(members, int)),
        )
        return evolved(block, self.rarity.members, tilt, device, control, keeps_frames=self.trajectories > 0)

    def flags(self, route: Route, ended: Populations) -> list[NDArray[np.bool_]]:
        """Whether each of the route's conditions is met by each member."""
        truths = self.rarity.event_set.truths(
            self.values | ended.numbers, np.ones(ended.founders.shape, bool)
        )
        return [truths[name].holds == holds for name, holds in route.flags]


@compute.register
def _compute(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    with computing_in(task.block.config.dtype), jax.default_device(device):
        return _estimates(task, device, control) if task.tilts else _pilots(task, device, control)


def with_tilts(task: PopulationTask, found: Computed) -> PopulationTask:
    """The task under the tilts that its pilots found."""
    columns = (found.arrays[name] for name in ("score", "strength", "forecast", "level"))
    tilts = tuple(
        Tilt(route.scores[score], *rest)
        for route, score, *rest in zip(task.rarity.routes, *columns, strict=True)
    )
    return replace(task, tilts=tilts, pilots=int(found.arrays["pilots"].sum()))


def _pilots(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    routes = task.rarity.routes
    found = [
        _piloted(task, route, _FIRST_PILOT + place * MEMBERS_OF_A_ROUTE, device, control)
        for place, route in enumerate(routes)
    ]
    arrays = {
        "score": np.array(
            [route.scores.index(tilt.score) for route, (tilt, _) in zip(routes, found, strict=True)]
        ),
        "strength": np.array([tilt.strength for tilt, _ in found]),
        "forecast": np.array([tilt.forecast for tilt, _ in found]),
        "level": np.array([tilt.level for tilt, _ in found]),
        "pilots": np.array([count for _, count in found]),
    }
    return Computed(arrays, {}, frozenset())


def _piloted(
    task: PopulationTask, route: Route, first: int, device: jax.Device, control: Control
) -> tuple[Tilt, int]:
    """The tilt under which nearest to half of a pilot took this route, and how many pilots were run."""
    tilt, spread, tried = Tilt(route.scores[0]), 0.0, []
    moves: list[list[tuple[Arrays, Arrays]]] = []
    for count in range(1, _MOST_PILOTS + 1):
        ended = task.run(first + count * task.rarity.members, 1, tilt, device, control)
        flags = task.flags(route, ended)
        successes = np.logical_and.reduce(flags)[0]
        if count == 1:
            # Where each flag has a score, the rarer flag leads.
            tilt = Tilt(
                route.scores[min(int(np.argmin([each.mean() for each in flags])), len(route.scores) - 1)]
            )
        scores, moves = _scores(tilt.score, ended)[0], [*moves, ended.moves][-_PILOTS_FITTED:]
        spread, gains = spread or float(scores.std()), tilt.gains(task.block)
        if count == 1:
            tilt = replace(tilt, forecast=forecast(moves, tilt.score.measure, gains, 0.0))
        tilt = replace(tilt, level=float(np.quantile(scores[successes], 0.25))) if successes.any() else tilt
        tried.append((float(successes.mean()), tilt))
        # A noisy score keeps the share of hits low, however hard the members are pushed.
        fair = sum(share >= _NOT_RARE for share, _ in tried)
        if (
            spread == 0
            or (fair and count == 1)
            or ENOUGH_HITS <= successes.mean() <= TOO_MANY_HITS
            or fair > 2
        ):
            break
        strength = next_strength(tilt.strength, scores, ended.log_weights[0], successes, spread)
        tilt = replace(tilt, strength=strength, forecast=forecast(moves, tilt.score.measure, gains, strength))
    return min(reversed(tried), key=lambda each: abs(each[0] - 0.5))[1], count


def _scores(score: Score, ended: Populations) -> NDArray:
    values = ended.numbers[f"{'late' if score.is_late else 'final'}_{score.measure}"].astype(float)
    values = np.log(np.maximum(values, 1e-300)) if score.measure == "median_amplitude" else values
    return score.sign * np.nan_to_num(values, posinf=0, neginf=0)


def _estimates(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    size, count = task.rarity.members, len(task.populations)
    firsts = (place * MEMBERS_OF_A_ROUTE + task.populations.start * size for place in range(len(task.tilts)))
    shares = np.repeat(np.where(np.array(task.populations) % 2, _GENTLER, 1), size)
    tilts = [replace(tilt, strength=tilt.strength * shares) for tilt in task.tilts]
    ended = [task.run(first, count, tilt, device, control) for first, tilt in zip(firsts, tilts, strict=True)]
    successes = np.hstack(
        [np.logical_and.reduce(task.flags(*pair)) for pair in zip(task.rarity.routes, ended, strict=True)]
    )
    log_weights = np.where(successes, np.hstack([each.log_weights for each in ended]), -np.inf)
    founders = np.hstack([each.founders + place * each.founders.size for place, each in enumerate(ended)])
    with np.errstate(divide="ignore", invalid="ignore"):
        arrays = {
            "log_estimate": logsumexp(log_weights, axis=-1) - np.log(size),
            "effective_members": np.nan_to_num(1 / (softmax(log_weights, axis=-1) ** 2).sum(-1)),
            "ancestors": np.array([len(set(row[hit])) for row, hit in zip(founders, successes, strict=True)]),
            "score_strength": np.full(count, max(tilt.strength for tilt in task.tilts)),
            "pilots": np.full(count, task.pilots),
        }
    if "dt_needed" in ended[0].numbers:
        arrays["dt_needed"] = np.fmin.reduce(
            np.hstack([each.numbers["dt_needed"] for each in ended]), axis=-1
        )
    frames = {}
    if task.trajectories and successes[0].any():
        # Members of one population are relatives, so it gives only one.
        member = np.random.default_rng(task.populations.start).choice(
            successes.shape[1], p=softmax(log_weights[0])
        )
        frames = {name: x[member % size][None] for name, x in ended[member // size].frames.items()}
    dtype = task.block.config.dtype
    return Computed(
        {name: x[None].astype(dtype) for name, x in arrays.items()},
        frames,
        frozenset([BatchShape(1, count * size)]),
    )
