"""The tasks that a worker computes for one cell of a rare event: its pilots, and then its populations.

Pilots are populations that serve only to choose a tilt for each route to the event. They are left out of
the estimate, because a tilt that was chosen from the same members would bias it.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from jaxfield.engine.stepper import Control, compute
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed
from jaxfield.measures.built_in import Measure, optional_names
from jaxfield.model.field import is_lattice
from jaxfield.precision import computing_in
from jaxfield.problem.events import SYNCHRONY_LEVEL
from jaxfield.rare_events.particles import Populations, evolve_populations
from jaxfield.rare_events.spec import LOG_SYNCHRONISED, RareEventSpec, Route, Score
from jaxfield.rare_events.tilts import (
    ENOUGH_SUCCESSES,
    TOO_MANY_SUCCESSES,
    Tilt,
    Transition,
    fit_forecast,
    next_strength,
    score_weights,
)

# Each route has its own range of member numbers, and the pilots another, so that none shares noise.
MEMBERS_OF_A_ROUTE = 2**29
_FIRST_PILOT_MEMBER = 2**31
_MOST_PILOTS, _PILOTS_FITTED = 10, 3
# Odd populations get this share of the strength. A tilt that misleads shows as a gap between the halves.
_GENTLER = 0.75
# An event that this share of a pilot's members has is within reach of plain sampling.
_NOT_RARE = 0.03
# It foretells the median amplitude better than the median itself does. No user's measure can have this name.
_POWER = Measure("_log_power", lambda state: jnp.log((state.amplitude**2).mean()), "")


@dataclass(frozen=True)
class PopulationTask:
    """Consecutive populations of one cell. A task with no tilts runs that cell's pilots instead.

    Attributes:
        block: The cell, as a batch of one member.
        values: The cell's parameters, which events may compare.
        spec: The event, and the size of a population.
        populations: The numbers of the populations, which decide their noise.
        tilts: One for each route.
        pilots: How many pilots it took to find those tilts.
        keeps_trajectory: Whether to return the path of one member of the first population.
    """

    block: BatchTask
    values: dict[str, NDArray]
    spec: RareEventSpec
    populations: range
    tilts: tuple[Tilt, ...] = ()
    pilots: int = 0
    keeps_trajectory: bool = False

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of cells and of members that the task computes."""
        return 1, len(self.populations) * self.spec.members * len(self.spec.routes)

    def evolve(
        self, first_member: int, count: int, tilt: Tilt, device: jax.Device, control: Control
    ) -> Populations:
        """Run `count` populations in one batch, whose members are numbered from `first_member`."""
        members = count * self.spec.members
        block = replace(
            self.block,
            measures=(*self.block.measures, _POWER),
            shape=BatchShape(1, members),
            member_numbers=first_member + np.arange(members),
            start=self.block.start.of_members(np.zeros(members, int)),
        )
        # Adding a built-in measure must not change the forecasts, and with them what a seed gives.
        scored = {score.measure for route in self.spec.routes for score in route.scores}
        ignored = frozenset(optional_names() - scored - block.users_names)
        return evolve_populations(
            block,
            self.spec.members,
            tilt,
            device,
            control,
            keeps_frames=self.keeps_trajectory,
            ignored=ignored,
        )

    def conditions_met(self, route: Route, ended: Populations) -> NDArray[np.bool_]:
        """Whether each member meets each of the route's conditions, as (condition, population, member)."""
        truths = self.spec.event_set.truths(self.values | ended.numbers, np.ones(ended.founders.shape, bool))
        return np.array([truths[name].holds == holds for name, holds in route.conditions])

    def with_tilts(self, found: Computed) -> "PopulationTask":
        """This task under the tilts that its pilots found."""
        columns = (found.arrays[name] for name in ("score", "strength", "forecast", "level"))
        tilts = tuple(
            Tilt(route.scores[score], strength, forecast, level)
            for route, score, strength, forecast, level in zip(self.spec.routes, *columns, strict=True)
        )
        return replace(self, tilts=tilts, pilots=int(found.arrays["pilots"].sum()))


@compute.register
def _compute_population_task(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    with computing_in(task.block.config.dtype), jax.default_device(device):
        if task.tilts:
            return _run_populations(task, device, control)
        return _run_pilots(task, device, control)


def _run_pilots(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    """Find each route's tilt. The arrays have a row for each route, and `with_tilts` reads them."""
    rows = []
    for index, route in enumerate(task.spec.routes):
        first_member = _FIRST_PILOT_MEMBER + index * MEMBERS_OF_A_ROUTE
        tilt, pilots = _find_tilt(task, route, first_member, device, control)
        rows.append(
            {
                "score": route.scores.index(tilt.score),
                "strength": tilt.strength,
                "forecast": tilt.forecast,
                "level": tilt.level,
                "pilots": pilots,
            }
        )
    return Computed({name: np.array([row[name] for row in rows]) for name in rows[0]}, {}, frozenset())


def _find_tilt(
    task: PopulationTask, route: Route, first_member: int, device: jax.Device, control: Control
) -> tuple[Tilt, int]:
    """Run pilots, the first with no tilt and each later one with a stronger, until enough take the route.

    Returns:
        The tilt under which the share of members that took the route was nearest to a half, and the number
        of pilots that were run.
    """
    tilt, strength, spread = Tilt(route.scores[0]), 0.0, 0.0
    tried: list[tuple[float, Tilt]] = []
    transitions: list[list[Transition]] = []
    for pilot in range(1, _MOST_PILOTS + 1):
        ended = task.evolve(first_member + pilot * task.spec.members, 1, tilt, device, control)
        conditions = task.conditions_met(route, ended)[:, 0]
        successes = np.logical_and.reduce(conditions)
        share = float(successes.mean())
        transitions = [*transitions, ended.transitions][-_PILOTS_FITTED:]
        if pilot == 1:
            # Where each condition has its own score, that of the rarest leads.
            score = route.scores[min(int(conditions.mean(-1).argmin()), len(route.scores) - 1)]
            weights = score_weights(score, task.block.time_grid)
            tilt = Tilt(score, forecast=fit_forecast(transitions, score.measure, weights, 0.0))
        scores = _final_scores(score, ended)[0]
        if pilot == 1:
            spread = float(scores.std())
        if successes.any():
            tilt = replace(tilt, level=float(np.quantile(scores[successes], 0.25)))
        tried.append((share, tilt))

        needs_no_tilt = pilot == 1 and share >= _NOT_RARE
        # A noisy score keeps the share low, however strong the tilt is.
        has_levelled_off = sum(earlier >= _NOT_RARE for earlier, _ in tried) > 2
        is_good = ENOUGH_SUCCESSES <= share <= TOO_MANY_SUCCESSES
        if is_good or needs_no_tilt or has_levelled_off or spread == 0:
            break
        strength = next_strength(strength, scores, ended.log_weights[0], successes, spread)
        forecast = fit_forecast(transitions, score.measure, weights, strength)
        tilt = replace(tilt, strength=strength, forecast=forecast)
    _, best = min(reversed(tried), key=lambda trial: abs(trial[0] - 0.5))
    return best, len(tried)


def _final_scores(score: Score, ended: Populations) -> NDArray:
    """Each member's score at the end of the run, as (population, member)."""
    values = ended.numbers[score.variable].astype(float)
    if score.measure == "median_amplitude":
        values = np.log(np.maximum(values, 1e-300))
    return score.sign * np.nan_to_num(values, posinf=0, neginf=0)


def _is_synchronised_pattern(task: PopulationTask, ended: Populations) -> NDArray[np.bool_]:
    """Whether each member's entropy calls it patterned although it is synchronised."""
    is_patterned = ended.numbers["late_entropy"] < task.block.config.entropy_cutoff
    return is_patterned & (ended.numbers["late_synchrony"] > SYNCHRONY_LEVEL)


def _run_populations(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    """Each population's estimate and diagnostics, as arrays of shape (1, population).

    A population is run once for each route. The routes exclude each other, so their estimates add up, and
    their members are laid side by side as (population, route × member).
    """
    size, count = task.spec.members, len(task.populations)
    shares_of_strength = np.repeat(np.where(np.array(task.populations) % 2, _GENTLER, 1), size)
    runs, successes_by_route = [], []
    for index, (route, tilt) in enumerate(zip(task.spec.routes, task.tilts, strict=True)):
        first_member = index * MEMBERS_OF_A_ROUTE + task.populations.start * size
        alternating = replace(tilt, strength=tilt.strength * shares_of_strength)
        runs.append(task.evolve(first_member, count, alternating, device, control))
        successes_by_route.append(task.conditions_met(route, runs[-1]).all(0))
    successes = np.hstack(successes_by_route)
    log_weights = np.where(successes, np.hstack([run.log_weights for run in runs]), -np.inf)
    founders = np.hstack([run.founders + index * run.founders.size for index, run in enumerate(runs)])
    with np.errstate(divide="ignore", invalid="ignore"):
        arrays = {
            "log_estimate": logsumexp(log_weights, axis=-1) - np.log(size),
            "effective_members": np.nan_to_num(1 / (softmax(log_weights, axis=-1) ** 2).sum(-1)),
            "ancestors": np.array([len(set(row[had])) for row, had in zip(founders, successes, strict=True)]),
            "score_strength": np.full(count, max(np.max(tilt.strength) for tilt in task.tilts)),
            "pilots": np.full(count, task.pilots),
        }
    if "dt_needed" in runs[0].numbers:
        arrays["dt_needed"] = np.fmin.reduce(np.hstack([run.numbers["dt_needed"] for run in runs]), axis=-1)
    if task.spec.counts_synchrony_as_pattern and is_lattice(task.block.fields[0]):
        is_false_pattern = np.hstack([_is_synchronised_pattern(task, run) for run in runs])
        with np.errstate(divide="ignore"):
            total = logsumexp(np.where(is_false_pattern, log_weights, -np.inf), axis=-1)
        arrays[LOG_SYNCHRONISED] = total - np.log(size)
    frames: Arrays = {}
    if task.keeps_trajectory and successes[0].any():
        # Members of one population are relatives, so it gives only one, which is drawn by weight.
        generator = np.random.default_rng(task.populations.start)
        route_index, member = divmod(generator.choice(successes.shape[1], p=softmax(log_weights[0])), size)
        frames = {name: values[member][None] for name, values in runs[route_index].frames.items()}
    dtype = task.block.config.dtype
    return Computed(
        {name: values[None].astype(dtype) for name, values in arrays.items()},
        frames,
        frozenset([BatchShape(1, count * size)]),
    )
