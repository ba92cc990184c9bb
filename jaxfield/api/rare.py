"""Probabilities that are too small for plain sampling."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxfield.engine.batching import member_values
from jaxfield.engine.machine import check_memory
from jaxfield.engine.tasks import BatchShape, BatchTask, Tile
from jaxfield.errors import (
    InputError,
    ResultWarning,
    warn,
)
from jaxfield.measures.built_in import MemberState
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.gates import no_inhibition
from jaxfield.problem.call import (
    Call,
    DType,
    Events,
    Fields,
    Gates,
    Measures,
    NumberOrAxis,
    PathLike,
    Signals,
    StartArrays,
    StimulusFunction,
)
from jaxfield.problem.config import member_summaries
from jaxfield.problem.design import Particles
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.time_grid import JUDGED_TIMES
from jaxfield.rare_events.estimates import FIRST_LOOK, population_looks
from jaxfield.rare_events.populations import MEMBERS_OF_A_ROUTE, PopulationTask
from jaxfield.rare_events.result import decide_cell, tail_dataset, warn_of_tail
from jaxfield.rare_events.spec import OWN_SCORE, RareEventSpec
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.labels import add_descriptions
from jaxfield.running import Runner, open_runner
from jaxfield.schemes.custom import CustomScheme
from jaxfield.validation import number, whole_number

_FEWEST_MEMBERS = 32
_TYPICAL_PILOTS = 5
_SITES_IN_A_GPU_BATCH = 2**20


def rare(
    field: Fields,
    inhibition: Gates = no_inhibition,
    *,
    variable: str = "p_pattern",
    score: str | Callable[[MemberState], Any] | None = None,
    relative_error: float = 0.2,
    populations: int = 256,
    members: int = 256,
    trajectories: int = 0,
    delta: NumberOrAxis | None = None,
    bound: NumberOrAxis | None = None,
    threshold: NumberOrAxis | None = None,
    start_amplitude: NumberOrAxis = 0.0,
    start: StartArrays | None = None,
    duration: float = 0.5,
    scheme: str | CustomScheme = "cartesian",
    seed: int = 0,
    stimulus: StimulusFunction | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    out: PathLike | None = None,
    insist: bool | None = None,
    client: Any = None,
    independent_cells: bool = False,
    dt: float | None = None,
    dtype: DType = "float32",
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    progress: bool | None = None,
    **gate_parameters: NumberOrAxis,
) -> xr.Dataset:
    """A probability down to about 1e-9, with a 95 % interval, over a grid.

    Members run in populations. Those that near the event are cloned and the others dropped, and weights
    undo that push exactly. Pilots choose the push, and are left out of the estimate. The arguments are
    those of `sweep`, and:

    Args:
        variable: p_NAME for a built-in event or one of `events`, or p_not_NAME for its complement.
        score: What rises as a member nears the event. The built-in events need none. It is the name of a
            late_ or final_ value, with "-" before it if it must fall, or a JAX function of a member's state.
        relative_error: A cell stops once its standard error is this share of its estimate.
        populations: The budget: the most that a cell may take, beside up to ten pilots.
        members: In each population. More make a hard case easier.
        trajectories: How many trajectories that had the event to keep for each cell. Each costs a population.
        dt: By default the scheme's own, but 2.5e-4 s for "cartesian", since a tail magnifies the step's bias.

    Returns:
        A Dataset with `variable`, its `_low` and `_high`, diagnostics, and `status`: "met", "budget spent",
        "untrusted" or "not reached". All but the first also warn.

    Example:
        tail = jf.rare("A", jf.binary, delta=140, threshold=[0.6, 0.65], duration=0.1, relative_error=0.5)
        print(tail["p_pattern"].values, tail["status"].values)
    """
    call = Call.of(rare, locals())
    if callable(score):
        if not isinstance(measures, Mapping | None) or OWN_SCORE in (measures or {}):
            raise InputError(
                f"measures must be a dict that leaves the name {OWN_SCORE!r} to the score. Give one."
            )
        call = call.with_arguments(measures={**(measures or {}), OWN_SCORE: score})
    size = whole_number("members", members, at_least=_FEWEST_MEMBERS, at_most=2**16)
    budget = whole_number(
        "populations", populations, at_least=FIRST_LOOK, at_most=MEMBERS_OF_A_ROUTE // size // 2
    )
    wanted_error = number("relative_error", relative_error, above=0)
    design = Particles(members=budget, population_size=size, relative_error=wanted_error)
    problem = _with_a_short_step(Problem.from_call(call, design=design))
    summaries = member_summaries(problem.config, [measure.name for measure in problem.measures])
    rarity = RareEventSpec.checked(variable, score, size, problem.event_set, summaries)
    design = replace(design, variable=rarity.variable, score=rarity.score_names, routes=len(rarity.routes))
    kept = _checked_trajectories(trajectories, problem, size)
    with open_runner(replace(problem, design=design)) as runner:
        estimator = _Estimator(runner, rarity)
        estimator.estimate(wanted_error)
        result = tail_dataset(runner.table, runner.manifest())
        result = estimator.with_trajectories(result, kept) if kept else result
        if runner.store:
            runner.store.finish(result)
    warn_of_tail(result)
    warn_of_site_order(result, rarity.variable)
    return result


def _with_a_short_step(problem: Problem) -> Problem:
    method = problem.stepping.method
    default_step = method.shortest_default_step or method.default_step
    return problem.with_stepping(method=replace(method, default_step=default_step), kept_records=JUDGED_TIMES)


def _checked_trajectories(trajectories: object, problem: Problem, size: int) -> int:
    kept = whole_number("trajectories", trajectories, at_least=0, at_most=FIRST_LOOK)
    if kept and len(shapes_of(problem.grid)) > 1:
        raise InputError(
            "trajectories needs fields of one shape, and these have several. Ask for each in turn."
        )
    sites = max(field.sites for field in problem.grid.variants)
    frames = (4 * size + kept * problem.grid.size) * (JUDGED_TIMES + 1) * bool(kept)
    values = max(
        member_values(field, problem.time_grid(field, problem.gates[0]), problem.config.signals)
        for field in problem.grid.variants
    )
    check_memory(
        16.0 * (sites * frames + 8 * size * values),
        f"members={size:,} with trajectories={kept}",
        "Lower one of those.",
    )
    return kept


class _Estimator:
    """Runs each cell's pilots when they are first needed, and then its populations."""

    def __init__(self, runner: Runner, rarity: RareEventSpec) -> None:
        self._runner, self._rarity = runner, rarity
        self._piloted: dict[int, PopulationTask] = {}

    def estimate(self, wanted_error: float) -> None:
        """Bring the cells to each look in turn, leaving behind those that may stop."""
        runner, table = self._runner, self._runner.table
        runner.bar.most = (~table.known).sum() * self._rarity.members * len(self._rarity.routes)
        for look in population_looks(runner.problem.design.members):
            cells = [
                cell for cell in range(len(table.known)) if decide_cell(table, cell).status == "unfinished"
            ]
            cells = [cell for cell in cells if not table.known[cell, :look].all()]
            self._pilot(cells)
            tasks = list(self._tasks(cells, look))
            runner.bar.expect(sum(task.size[1] for _, task in tasks))
            runner.run_tasks(tasks)

    def _pilot(self, cells: list[int]) -> None:
        problem, tasks = self._runner.problem, {}
        for cell in set(cells) - self._piloted.keys():
            block = BatchTask.of(problem, Tile(np.array([cell]), range(1), BatchShape(1, 1)))
            tasks[cell] = PopulationTask(
                block, problem.grid.values_of(np.array([cell])), self._rarity, range(_TYPICAL_PILOTS)
            )
        self._runner.bar.expect(sum(task.size[1] for task in tasks.values()))
        with closing(self._runner.workers.completed(tasks.items())) as results:
            self._piloted |= {cell: tasks[cell].with_tilts(found) for cell, found in results}

    def _tasks(self, cells: list[int], look: int) -> Iterator[tuple[Tile, PopulationTask]]:
        known, is_cpu = self._runner.table.known, self._runner.workers.platform == "cpu"
        for cell in cells:
            task = self._piloted[cell]
            # A GPU needs several populations to be busy. Any beyond this look serve the next.
            fits = _SITES_IN_A_GPU_BATCH // (self._rarity.members * task.block.fields[0].sites)
            together = 1 if is_cpu else int(np.clip(fits, 1, FIRST_LOOK // 2))
            for first in range(0, look, together):
                if not known[cell, first : min(first + together, look)].all():
                    span = range(first, first + together)
                    yield (
                        Tile(np.array([cell]), span, BatchShape(1, together)),
                        replace(task, populations=span),
                    )

    def with_trajectories(self, result: xr.Dataset, kept: int) -> xr.Dataset:
        """One from each of the populations that are drawn by their share of the estimate, run again."""
        table, grid = self._runner.table, self._runner.problem.grid
        counts, chosen = result["populations"].values.ravel(), {}
        for cell in np.flatnonzero(result[self._rarity.variable].values.ravel() > 0).tolist():
            noise = np.random.default_rng(0).gumbel(size=counts[cell])
            chosen[cell] = np.argsort(-(table.numbers["log_estimate"][cell, : counts[cell]] + noise))[
                :kept
            ].tolist()
        self._pilot(list(chosen))
        tasks = [
            (
                (cell, place),
                replace(self._piloted[cell], populations=range(first, first + 1), keeps_trajectory=True),
            )
            for cell, firsts in chosen.items()
            for place, first in enumerate(firsts)
        ]
        clocks = {
            self._runner.problem.time_grid(field, gate)
            for field in grid.variants
            for gate in self._runner.problem.gates
        }
        times = min((time_grid.time(time_grid.judged_steps()) for time_grid in clocks), key=len)
        shape = (grid.size, kept, len(times), grid.variants[0].sites)
        paths = {
            name: np.full(shape, np.nan, self._runner.problem.config.dtype) for name in ("amplitude", "phase")
        }
        self._runner.bar.expect(sum(task.size[1] for _, task in tasks))
        with closing(self._runner.workers.completed(tasks)) as results:
            for place, computed in results:
                for name, frames in computed.trajectories.items():
                    paths[name][place] = frames[
                        0, np.linspace(0, frames.shape[1] - 1, len(times)).round().astype(int)
                    ]
        if missing := sum(bool(np.isnan(paths["phase"][place]).any()) for place, _ in tasks):
            warn(
                f"{missing} of the trajectories are NaN, because their populations had no member with the "
                "event.",
                ResultWarning,
            )
        dims = (*grid.axes, "trajectory", "time", "site")
        variables = {name: (dims, x.reshape(*grid.shape, *shape[1:])) for name, x in paths.items()}
        return add_descriptions(
            result.assign(variables).assign_coords(trajectory=range(kept), time=times, site=range(shape[-1]))
        )
