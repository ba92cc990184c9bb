"""Running a rare event over a grid: each cell's pilots, its populations look by look, and trajectories."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.batching import member_values
from jaxfield.engine.tasks import BatchShape, BatchTask, Tile
from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.time_grid import JUDGED_TIMES, TimeGrid
from jaxfield.rare_events.estimates import FIRST_LOOK, population_looks
from jaxfield.rare_events.populations import PopulationTask, Tuning
from jaxfield.rare_events.result import decide_cell, tail_dataset, warn_of_synchronised_patterns, warn_of_tail
from jaxfield.rare_events.spec import RareEventSpec
from jaxfield.resources import check_memory
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.labels import add_descriptions
from jaxfield.running import Runner, open_runner

# What the progress bar expects, since the number of pilots isn't known until they have run.
_TYPICAL_PILOTS = 5
# A GPU needs several populations and cells in a batch to be busy. A larger batch would waste more on its
# padding, once only a few cells need more populations.
_SITES_IN_A_GPU_BATCH, _MOST_POPULATIONS_IN_A_BATCH = 2**20, 8
# The most complex numbers in a batch of several cells, with their histories, signals and coupling matrices.
_VALUES_IN_A_GPU_BATCH = 2**24
_BYTES_OF_A_COMPLEX_NUMBER = 16.0


def estimate_rare_event(problem: Problem, spec: RareEventSpec, trajectories: int) -> xr.Dataset:
    """The result of `rare`, with so many trajectories for each cell. The problem's design is `Particles`."""
    problem = _with_short_default_step(problem)
    if trajectories and len(shapes_of(problem.grid)) > 1:
        raise InputError(
            "trajectories needs fields of one shape, and these have several. Ask for each in turn."
        )
    _check_populations_fit_in_memory(problem, spec.members, trajectories)
    each = problem.grid.size * problem.design.member_runs_of_a_sample
    least, most = (each * (_TYPICAL_PILOTS + count) for count in (FIRST_LOOK, problem.design.members))
    stop_if_dry_run(problem, Workload(least, most))
    with open_runner(problem) as runner:
        estimator = _Estimator(runner, spec)
        estimator.run_until_all_cells_stop()
        result = tail_dataset(runner.table, runner.manifest())
        if trajectories:
            result = estimator.add_trajectories(result, trajectories)
        if runner.store:
            runner.store.finish(result)
    warn_of_tail(result)
    warn_of_synchronised_patterns(runner.table)
    warn_of_site_order(result, spec.variable)
    return result


def _with_short_default_step(problem: Problem) -> Problem:
    """Default to the scheme's shortest step, since a tail magnifies its bias, and record each judged time."""
    method = problem.stepping.method
    default_step = method.shortest_default_step or method.default_step
    return problem.with_stepping(method=method.variant(default_step=default_step), kept_records=JUDGED_TIMES)


def _check_populations_fit_in_memory(problem: Problem, members: int, trajectories: int) -> None:
    """Refuse populations that wouldn't fit in the costliest cell, over all the fields and gates."""
    values_of_a_member = max(
        member_values(field, problem.time_grid(field, gate), problem.config.signals)
        for field in problem.grid.variants
        for gate in problem.gates
    )
    values = _MOST_POPULATIONS_IN_A_BATCH * members * values_of_a_member
    if trajectories:
        # A population's whole history is held, in a few copies, until the line that is kept is known.
        paths = 4 * members + trajectories * problem.grid.size
        values += paths * (JUDGED_TIMES + 1) * max(field.sites for field in problem.grid.variants)
    check_memory(
        _BYTES_OF_A_COMPLEX_NUMBER * values,
        f"members={members:,} with trajectories={trajectories}",
        "Lower one of those.",
    )


class _Estimator:
    """Fills the runner's table with populations.

    A cell's pilots are run only when it first needs a population, so a finished folder costs nothing. They
    aren't stored, because the seed gives the same ones again.

    Rounding may depend on a cell's position in its batch. So which cells share one never depends on what the
    folder held already, and a resumed call gets the batches of an unbroken one.
    """

    def __init__(self, runner: Runner, spec: RareEventSpec) -> None:
        self._runner, self._spec = runner, spec
        self._tunings: dict[int, Tuning] = {}
        cells = np.arange(runner.problem.grid.size)
        group_of_cell = runner.batcher.groups_of(cells)
        # The cells of each group can share a batch.
        self._groups = [cells[group_of_cell == group] for group in np.unique(group_of_cell)]

    def run_until_all_cells_stop(self) -> None:
        """Bring the cells to each look in turn, leaving behind those that the stopping rule has stopped."""
        runner, table = self._runner, self._runner.table
        runner.bar.most = (~table.known).sum() * table.design.member_runs_of_a_sample
        going_on = np.arange(table.grid.size)
        for look in population_looks(table.design.members):
            tiles = list(self._missing_tiles(going_on, look))
            self._find_tunings({cell for tile in tiles for cell in tile.cells.tolist()})
            tasks = [(tile, self._tuned_task(tile)) for tile in tiles]
            runner.bar.expect(sum(math.prod(task.size) for _, task in tasks))
            runner.run_tasks(tasks)
            decisions = (decide_cell(table, cell) for cell in going_on.tolist())
            going_on = going_on[
                [each.status == "unfinished" or each.populations > look for each in decisions]
            ]
            if not len(going_on):
                break

    def add_trajectories(self, result: xr.Dataset, count: int) -> xr.Dataset:
        """Add the amplitudes and phases of `count` members that had the event, for each cell that has any.

        Populations are drawn by their share of the estimate and run again, and each gives one member. The
        times are those of the cell with the fewest, and other cells give their frames nearest to them.
        """
        problem, grid = self._runner.problem, self._runner.problem.grid
        cells = np.flatnonzero(result[self._spec.variable].values.ravel() > 0).tolist()
        self._find_tunings(set(cells))
        tasks = {}
        for cell in cells:
            for index, population in enumerate(self._draw_populations(cell, count)):
                alone = Tile(np.array([cell]), range(population, population + 1), BatchShape(1, 1))
                tasks[cell, index] = replace(self._tuned_task(alone), keeps_trajectory=True)

        time_grids = [problem.time_grid(field, gate) for field in grid.variants for gate in problem.gates]
        times, sites = min(map(_judged_times, time_grids), key=len), grid.variants[0].sites
        shape = (count, len(times), sites)
        paths = {
            name: np.full((grid.size, *shape), np.nan, problem.config.dtype)
            for name in ("amplitude", "phase")
        }
        self._runner.bar.expect(sum(task.size[1] for task in tasks.values()))
        with closing(self._runner.workers.completed(tasks.items())) as results:
            for key, computed in results:
                nearest = np.abs(_judged_times(tasks[key].block.time_grid) - times[:, None]).argmin(-1)
                for name, frames in computed.trajectories.items():
                    paths[name][key] = frames[0, nearest]
        if missing := sum(bool(np.isnan(paths["phase"][key]).any()) for key in tasks):
            warn(
                f"{missing} of the trajectories are NaN, because their populations had no member with the "
                "event.",
                ResultWarning,
            )

        dims = (*grid.axes, "trajectory", "time", "site")
        variables = {name: (dims, values.reshape(*grid.shape, *shape)) for name, values in paths.items()}
        result = result.assign(variables).assign_coords(
            trajectory=range(count), time=times, site=range(sites)
        )
        return add_descriptions(result)

    def _task(self, tile: Tile) -> PopulationTask:
        """The task for a tile whose members are populations. Until it is tuned, it runs pilots."""
        problem = self._runner.problem
        block = BatchTask.of(problem, Tile(tile.cells, range(1), tile.shape._replace(members=1)))
        return PopulationTask(block, problem.grid.values_of(tile.cells), self._spec, tile.members)

    def _tuned_task(self, tile: Tile) -> PopulationTask:
        return replace(self._task(tile), tunings=tuple(self._tunings[cell] for cell in tile.cells.tolist()))

    def _find_tunings(self, cells: set[int]) -> None:
        """Run the pilots of those of these cells that have no tuning yet, and of any in their batches."""
        untuned, tiles = cells - self._tunings.keys(), []
        for group in self._groups:
            shape = self._batch_shape(group, most_populations=1)
            rows = (row for row in _in_rows(group, shape.cells) if untuned.intersection(row.tolist()))
            tiles += [Tile(row, range(_TYPICAL_PILOTS), shape) for row in rows]
        tasks = [self._task(tile) for tile in tiles]
        self._runner.bar.expect(sum(math.prod(task.size) for task in tasks))
        with closing(self._runner.workers.completed(enumerate(tasks))) as results:
            for index, found in results:
                self._tunings |= zip(
                    tiles[index].cells.tolist(), tasks[index].tunings_from(found), strict=True
                )

    def _missing_tiles(self, cells: NDArray, look: int) -> Iterator[Tile]:
        """The tiles that bring these cells to this look. A batch's populations beyond it serve the next."""
        for group in self._groups:
            shape = self._batch_shape(group, _MOST_POPULATIONS_IN_A_BATCH)
            for row in _in_rows(np.intersect1d(group, cells), shape.cells):
                for first in range(0, look, shape.members):
                    if not self._runner.table.known[row, first : min(first + shape.members, look)].all():
                        yield Tile(row, range(first, first + shape.members), shape)

    def _batch_shape(self, group: NDArray, most_populations: int) -> BatchShape:
        """How many cells of this group go into a batch, and how many populations of each."""
        if self._runner.workers.platform == "cpu":
            return BatchShape(1, 1)
        problem, variants = self._runner.problem, self._runner.problem.grid.variants_of(group)
        field, gate = problem.grid.variants[variants[0]], problem.gates[problem.grid.gates_of(group)[0]]
        fitting = _SITES_IN_A_GPU_BATCH // (self._spec.members * field.sites)
        populations = int(np.clip(fitting, 1, most_populations))
        has_several_fields = bool((variants != variants[0]).any())
        values = member_values(field, problem.time_grid(field, gate), problem.config.signals)
        values_of_a_cell = populations * self._spec.members * values + has_several_fields * field.sites**2
        most_cells = max(1, min(fitting // populations, _VALUES_IN_A_GPU_BATCH // values_of_a_cell))
        cells = math.ceil(len(group) / math.ceil(len(group) / most_cells))
        return BatchShape(cells, populations, has_several_fields and cells > 1)

    def _draw_populations(self, cell: int, count: int) -> list[int]:
        """Draw without replacement, in proportion to the estimates, by the Gumbel top-k method."""
        table = self._runner.table
        log_estimates = table.numbers["log_estimate"][cell, : decide_cell(table, cell).populations]
        keys = log_estimates + np.random.default_rng(0).gumbel(size=len(log_estimates))
        return np.argsort(-keys)[:count].tolist()


def _in_rows(cells: NDArray, length: int) -> list[NDArray]:
    """Cut the cells into rows of this length. The last may be shorter."""
    return [cells[first : first + length] for first in range(0, len(cells), length)]


def _judged_times(time_grid: TimeGrid) -> NDArray:
    return time_grid.time(time_grid.judged_steps())
