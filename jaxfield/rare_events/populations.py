"""The tasks that a worker computes for some cells of a rare event: their pilots, and then their populations.

Pilots are populations that serve only to choose a tilt for each route to the event. They are left out of
the estimate, because a tilt that was chosen from the same members would bias it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import logsumexp, softmax

from jaxfield.engine.stepper import Control, compute
from jaxfield.engine.summaries import measured_steps
from jaxfield.engine.tasks import Arrays, BatchTask, Computed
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
    Transitions,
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


class Tuning(NamedTuple):
    """What a cell's pilots found: a tilt for each route, and how many pilots that took in all."""

    tilts: tuple[Tilt, ...]
    pilots: int


@dataclass(frozen=True)
class PopulationTask:
    """Consecutive populations of cells that share a batch. With no tunings it runs their pilots instead.

    Attributes:
        block: The cells, as a batch of one member each.
        values: The cells' parameters, which events may compare, with a value for each cell.
        spec: The event, and the size of a population.
        populations: The numbers of the populations, which decide their noise.
        tunings: One for each cell.
        keeps_trajectory: Whether to return the path of one member of the first population and cell.
    """

    block: BatchTask
    values: dict[str, NDArray]
    spec: RareEventSpec
    populations: range
    tunings: tuple[Tuning, ...] = ()
    keeps_trajectory: bool = False

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of cells, and of the members of each, that the task computes."""
        return self.block.size[0], len(self.populations) * self.spec.members * len(self.spec.routes)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The measures from which scores and forecasts are made."""
        names = {measure.name for measures in measured_steps(self.block) for measure in measures}
        # Adding a built-in measure must not change the forecasts, and with them what a seed gives.
        scored = {score.measure for route in self.spec.routes for score in route.scores}
        ignored = optional_names() - scored - self.block.users_names
        return tuple(sorted({*names, _POWER.name} - ignored))

    def evolve(
        self, first_member: int, count: int, tilts: Sequence[Tilt], device: jax.Device, control: Control
    ) -> Populations:
        """Run `count` populations of each cell under its tilt, with members numbered from `first_member`."""
        members = count * self.spec.members
        block = replace(
            self.block,
            measures=(*self.block.measures, _POWER),
            shape=self.block.shape._replace(members=members),
            member_numbers=first_member + np.arange(members),
            start=self.block.start.of_members(np.zeros(members, int)),
            keeps_trajectory=np.full((self.size[0], members), self.keeps_trajectory),
        )
        return evolve_populations(block, self.spec.members, tilts, self.feature_names, device, control)

    def conditions_met(self, route: Route, ended: Populations) -> NDArray[np.bool_]:
        """Whether members meet each of the route's conditions, as (condition, cell, population, member)."""
        numbers = {name: values[:, None, None] for name, values in self.values.items()} | ended.numbers
        truths = self.spec.event_set.truths(numbers, np.ones(ended.founders.shape, bool))
        return np.array([truths[name].holds == holds for name, holds in route.conditions])

    def tunings_from(self, found: Computed) -> list[Tuning]:
        """Each cell's tuning, from the results of its pilots."""
        tunings = []
        for cell, pilots in enumerate(found.arrays["pilots"]):
            columns = (found.arrays[name][cell] for name in ("score", "strength", "forecast", "level"))
            tilts = tuple(
                Tilt(route.scores[score], strength, forecast, level)
                for route, score, strength, forecast, level in zip(self.spec.routes, *columns, strict=True)
            )
            tunings.append(Tuning(tilts, int(pilots.sum())))
        return tunings


@compute.register
def _compute_population_task(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    with computing_in(task.block.config.dtype), jax.default_device(device):
        if task.tunings:
            return _run_populations(task, device, control)
        return _run_pilots(task, device, control)


def _run_pilots(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    """Find each cell's tilt for each route. `tunings_from` reads the arrays, which are (cell, route, …)."""
    by_route = []
    for index, route in enumerate(task.spec.routes):
        searches = [_TiltSearch(task, route, cell) for cell in range(task.size[0])]
        for pilot in range(1, _MOST_PILOTS + 1):
            first_member = _FIRST_PILOT_MEMBER + index * MEMBERS_OF_A_ROUTE + pilot * task.spec.members
            # A cell whose search is over keeps its place in the batch, and its pilot is ignored.
            ended = task.evolve(first_member, 1, [search.tilt for search in searches], device, control)
            conditions = task.conditions_met(route, ended)
            for search in searches:
                if not search.is_over:
                    search.learn_from(ended, conditions[:, search.cell, 0])
            if all(search.is_over for search in searches):
                break
        by_route.append([search.findings() for search in searches])
    arrays = {
        name: np.stack([np.array([found[name] for found in by_cell]) for by_cell in by_route], axis=1)
        for name in by_route[0][0]
    }
    return Computed(arrays, {}, frozenset())


class _TiltSearch:
    """One cell's search for a tilt that leads along one route.

    The first pilot has no tilt, and each later one a stronger, until enough of its members take the route.

    Attributes:
        cell: The cell's index in its task.
        tilt: That of the next pilot.
        is_over: Whether no more pilots are needed.
    """

    def __init__(self, task: PopulationTask, route: Route, cell: int) -> None:
        self.cell, self._route, self._names = cell, route, task.feature_names
        self._time_grid = task.block.time_grid
        no_forecast = np.zeros((len(self._time_grid.judged_steps()), len(self._names) + 1))
        self.tilt, self.is_over = Tilt(route.scores[0], 0.0, no_forecast), False
        self._untilted_spread = 0.0
        # For each pilot so far, the share of its members that took the route, and its tilt.
        self._tried: list[tuple[float, Tilt]] = []
        self._transitions: list[Transitions] = []

    def learn_from(self, ended: Populations, conditions: NDArray[np.bool_]) -> None:
        """Take in the pilot that ran under `tilt`, whose `conditions` are (condition, member), and go on."""
        is_first, tilt, successes = not self._tried, self.tilt, np.logical_and.reduce(conditions)
        if is_first:
            # Where each condition has its own score, that of the rarest leads.
            rarest = min(int(conditions.mean(-1).argmin()), len(self._route.scores) - 1)
            tilt = replace(tilt, score=self._route.scores[rarest])
        scores, share = _final_scores(tilt.score, ended)[self.cell, 0], float(successes.mean())
        if is_first:
            self._untilted_spread = float(scores.std())
        if successes.any():
            tilt = replace(tilt, level=float(np.quantile(scores[successes], 0.25)))
        self._tried.append((share, tilt))

        needs_no_tilt = is_first and share >= _NOT_RARE
        # A noisy score keeps the share low, however strong the tilt is.
        has_levelled_off = sum(earlier >= _NOT_RARE for earlier, _ in self._tried) > 2
        is_good = ENOUGH_SUCCESSES <= share <= TOO_MANY_SUCCESSES
        is_hopeless = self._untilted_spread == 0 or len(self._tried) == _MOST_PILOTS
        self.is_over = is_good or needs_no_tilt or has_levelled_off or is_hopeless
        if self.is_over:
            return
        self._transitions = [*self._transitions, ended.transitions(self.cell, self._names)][-_PILOTS_FITTED:]
        log_weights, weights = ended.log_weights[self.cell, 0], score_weights(tilt.score, self._time_grid)
        strength = next_strength(float(tilt.strength), scores, log_weights, successes, self._untilted_spread)
        forecast = fit_forecast(self._transitions, self._names.index(tilt.score.measure), weights, strength)
        self.tilt = replace(tilt, strength=strength, forecast=forecast)

    def findings(self) -> dict[str, ArrayLike]:
        """The number of pilots, and the tilt under which the share that took the route was nearest a half."""
        _, best = min(reversed(self._tried), key=lambda trial: abs(trial[0] - 0.5))
        assert best.forecast is not None
        return {
            "score": self._route.scores.index(best.score),
            "strength": best.strength,
            "forecast": best.forecast,
            "level": best.level,
            "pilots": len(self._tried),
        }


def _final_scores(score: Score, ended: Populations) -> NDArray:
    """Each member's score at the end of the run, as (cell, population, member)."""
    values = ended.numbers[score.variable].astype(float)
    if score.measure == "median_amplitude":
        values = np.log(np.maximum(values, 1e-300))
    return score.sign * np.nan_to_num(values, posinf=0, neginf=0)


def _is_synchronised_pattern(task: PopulationTask, ended: Populations) -> NDArray[np.bool_]:
    """Whether each member's entropy calls it patterned although it is synchronised."""
    is_patterned = ended.numbers["late_entropy"] < task.block.config.entropy_cutoff
    return is_patterned & (ended.numbers["late_synchrony"] > SYNCHRONY_LEVEL)


def _run_populations(task: PopulationTask, device: jax.Device, control: Control) -> Computed:
    """Each population's estimate and diagnostics, as arrays of shape (cell, population).

    A population is run once for each route. The routes exclude each other, so their estimates add up, and
    their members are laid side by side as (cell, population, route × member).
    """
    size, count = task.spec.members, len(task.populations)
    shares_of_strength = np.where(np.array(task.populations) % 2, _GENTLER, 1)
    runs, successes_by_route = [], []
    for index, route in enumerate(task.spec.routes):
        first_member = index * MEMBERS_OF_A_ROUTE + task.populations.start * size
        tilts = [tuning.tilts[index] for tuning in task.tunings]
        alternating = [replace(tilt, strength=tilt.strength * shares_of_strength) for tilt in tilts]
        runs.append(task.evolve(first_member, count, alternating, device, control))
        successes_by_route.append(task.conditions_met(route, runs[-1]).all(0))
    successes = np.dstack(successes_by_route)
    log_weights = np.where(successes, np.dstack([run.log_weights for run in runs]), -np.inf)
    founders = np.dstack([run.founders + index * count * size for index, run in enumerate(runs)])
    strongest = [max(np.max(tilt.strength) for tilt in tuning.tilts) for tuning in task.tunings]
    with np.errstate(divide="ignore", invalid="ignore"):
        arrays = {
            "log_estimate": logsumexp(log_weights, axis=-1) - np.log(size),
            "effective_members": np.nan_to_num(1 / (softmax(log_weights, axis=-1) ** 2).sum(-1)),
            "ancestors": _count_distinct(founders, successes),
            "score_strength": np.outer(strongest, np.ones(count)),
            "pilots": np.outer([tuning.pilots for tuning in task.tunings], np.ones(count)),
        }
    if "dt_needed" in runs[0].numbers:
        arrays["dt_needed"] = np.fmin.reduce(np.dstack([run.numbers["dt_needed"] for run in runs]), axis=-1)
    if task.spec.counts_synchrony_as_pattern and is_lattice(task.block.fields[0]):
        is_false_pattern = np.dstack([_is_synchronised_pattern(task, run) for run in runs])
        with np.errstate(divide="ignore"):
            total = logsumexp(np.where(is_false_pattern, log_weights, -np.inf), axis=-1)
        arrays[LOG_SYNCHRONISED] = total - np.log(size)
    frames: Arrays = {}
    if task.keeps_trajectory and successes[0, 0].any():
        # Members of one population are relatives, so it gives only one, which is drawn by weight.
        generator, chances = np.random.default_rng(task.populations.start), softmax(log_weights[0, 0])
        route_index, member = divmod(generator.choice(len(chances), p=chances), size)
        frames = {name: values[member][None] for name, values in runs[route_index].frames.items()}
    return Computed(
        {name: values.astype(task.block.config.dtype) for name, values in arrays.items()},
        frames,
        frozenset([task.block.shape._replace(members=count * size)]),
    )


def _count_distinct(indices: NDArray, is_counted: NDArray[np.bool_]) -> NDArray:
    """Along the last axis, how many different `indices` are counted. None of them may be negative."""
    ordered = np.sort(np.where(is_counted, indices, -1), axis=-1)
    return np.count_nonzero(np.diff(ordered, prepend=-1), axis=-1)
