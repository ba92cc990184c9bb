"""Running a rare event over a grid: each cell's pilots, its populations look by look, and trajectories."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.batching import member_values
from jaxfield.engine.machine import check_memory
from jaxfield.engine.tasks import BatchShape, BatchTask, Tile
from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.time_grid import JUDGED_TIMES, TimeGrid
from jaxfield.rare_events.estimates import FIRST_LOOK, population_looks
from jaxfield.rare_events.populations import PopulationTask
from jaxfield.rare_events.result import decide_cell, tail_dataset, warn_of_synchronised_patterns, warn_of_tail
from jaxfield.rare_events.spec import RareEventSpec
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.labels import add_descriptions
from jaxfield.running import Runner, open_runner

# What the progress bar expects, since the number of pilots isn't known until they have run.
_TYPICAL_PILOTS = 5
# A GPU needs several populations in a batch to be busy.
_SITES_IN_A_GPU_BATCH, _MOST_POPULATIONS_IN_A_BATCH = 2**20, 8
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
    """

    def __init__(self, runner: Runner, spec: RareEventSpec) -> None:
        self._runner, self._spec = runner, spec
        self._tilted_tasks: dict[int, PopulationTask] = {}

    def run_until_all_cells_stop(self) -> None:
        """Bring the cells to each look in turn, leaving behind those that the stopping rule has stopped."""
        runner, table = self._runner, self._runner.table
        runner.bar.most = (~table.known).sum() * table.design.member_runs_of_a_sample
        for look in population_looks(table.design.members):
            lacking = np.flatnonzero(~table.known[:, :look].all(-1)).tolist()
            cells = [cell for cell in lacking if decide_cell(table, cell).status == "unfinished"]
            self._find_tilts(cells)
            tasks = [task for cell in cells for task in self._missing_tasks(cell, look)]
            runner.bar.expect(sum(task.size[1] for _, task in tasks))
            runner.run_tasks(tasks)

    def add_trajectories(self, result: xr.Dataset, count: int) -> xr.Dataset:
        """Add the amplitudes and phases of `count` members that had the event, for each cell that has any.

        Populations are drawn by their share of the estimate and run again, and each gives one member. The
        times are those of the cell with the fewest, and other cells give their frames nearest to them.
        """
        problem, grid = self._runner.problem, self._runner.problem.grid
        cells = np.flatnonzero(result[self._spec.variable].values.ravel() > 0).tolist()
        self._find_tilts(cells)
        tasks = {}
        for cell in cells:
            for index, population in enumerate(self._draw_populations(cell, count)):
                alone = range(population, population + 1)
                tasks[cell, index] = replace(
                    self._tilted_tasks[cell], populations=alone, keeps_trajectory=True
                )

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

    def _find_tilts(self, cells: list[int]) -> None:
        """Run the pilots of those of these cells that have no tilts yet."""
        problem, tasks = self._runner.problem, {}
        for cell in sorted(set(cells) - self._tilted_tasks.keys()):
            block = BatchTask.of(problem, Tile(np.array([cell]), range(1), BatchShape(1, 1)))
            values = problem.grid.values_of(np.array([cell]))
            tasks[cell] = PopulationTask(block, values, self._spec, range(_TYPICAL_PILOTS))
        self._runner.bar.expect(sum(task.size[1] for task in tasks.values()))
        with closing(self._runner.workers.completed(tasks.items())) as results:
            for cell, found in results:
                self._tilted_tasks[cell] = tasks[cell].with_tilts(found)

    def _missing_tasks(self, cell: int, look: int) -> Iterator[tuple[Tile, PopulationTask]]:
        """The tasks that bring a cell to this look. Populations that a batch has beyond it serve the next."""
        task, together = self._tilted_tasks[cell], 1
        if self._runner.workers.platform != "cpu":
            fitting = _SITES_IN_A_GPU_BATCH // (self._spec.members * task.block.fields[0].sites)
            together = int(np.clip(fitting, 1, _MOST_POPULATIONS_IN_A_BATCH))
        for first in range(0, look, together):
            if not self._runner.table.known[cell, first : min(first + together, look)].all():
                populations = range(first, first + together)
                tile = Tile(np.array([cell]), populations, BatchShape(1, together))
                yield tile, replace(task, populations=populations)

    def _draw_populations(self, cell: int, count: int) -> list[int]:
        """Draw without replacement, in proportion to the estimates, by the Gumbel top-k method."""
        table = self._runner.table
        log_estimates = table.numbers["log_estimate"][cell, : decide_cell(table, cell).populations]
        keys = log_estimates + np.random.default_rng(0).gumbel(size=len(log_estimates))
        return np.argsort(-keys)[:count].tolist()


def _judged_times(time_grid: TimeGrid) -> NDArray:
    return time_grid.time(time_grid.judged_steps())
