"""Computing the members of a `Problem`: as one run in memory, or as a sweep that may be saved as it goes."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.batching import Batcher
from jaxfield.engine.cluster import check_client, cluster_workers
from jaxfield.engine.machine import unused_gpu
from jaxfield.engine.progress import Progress
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed, Task, Tile
from jaxfield.engine.workers import Workers, local_workers
from jaxfield.errors import DeviceWarning, add_note, warn
from jaxfield.measures.built_in import BUILT_IN
from jaxfield.measures.signals import VOLTAGES, values_in_sums
from jaxfield.planning import Workload, check_before_computing, stop_if_dry_run
from jaxfield.problem.aliasing import warn_of_doubtful_peaks
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from jaxfield.resources import check_memory
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.labels import with_provenance
from jaxfield.results.manifest import Manifest
from jaxfield.results.member_table import MemberTable
from jaxfield.results.runs import build_run
from jaxfield.schemes.delayed import history_slots
from jaxfield.storage.folder import Folder
from jaxfield.storage.matching import open_folder
from jaxfield.storage.store import Store, with_folders_provenance


@dataclass(frozen=True)
class Runner:
    """Fills a table with members, and saves them in the folder, if there is one, as they come."""

    problem: Problem
    table: MemberTable
    store: Store | None
    workers: Workers
    batcher: Batcher
    bar: Progress
    shapes_used: set[BatchShape] = field(default_factory=set)
    environments_used: list[dict[str, str]] = field(default_factory=list)

    def compute(self, cells: NDArray, members: range) -> None:
        """Compute those of these members of these cells that aren't known yet."""
        self.bar.expect(int((~self.table.known[cells, members.start : members.stop]).sum()))
        tiles = _missing_tiles(self.table, cells, members, self.batcher)
        self.run_tasks((tile, BatchTask.of(self.problem, tile)) for tile in tiles)

    def run_tasks(self, tasks: Iterable[tuple[Tile, Task]]) -> None:
        """Compute each task, and put its results into its tile of the table."""
        with closing(self.workers.completed(tasks)) as results:
            for tile, computed in results:
                self.table.add(tile.cells, tile.members.start, computed.arrays)
                self.shapes_used.update(computed.shapes)
                environment = computed.environment or self.workers.environment
                if environment not in self.environments_used:
                    self.environments_used.append(environment)
                if self.store:
                    self.store.add(tile, computed, environment)

    @contextmanager
    def next_round(self, problem: Problem) -> Iterator["Runner"]:
        """A runner for another problem, with its own table and folder but these workers and this bar.

        The problem isn't checked again, so its cells must lie among those of this one.
        """
        folder = None if problem.execution.out is None else open_folder(problem.execution.out)
        batcher = Batcher(problem, self.workers.platform, self.workers.devices)
        with _open_table(problem, folder) as (table, store), _saving_at_exit(store):
            yield replace(self, problem=problem, table=table, store=store, batcher=batcher)

    def manifest(self) -> Manifest:
        """The table's manifest, with every device, version and batch shape that has computed part of it."""
        if self.store:
            return with_folders_provenance(self.table.manifest, self.store.description)
        environments = self.environments_used or [self.workers.environment]
        return with_provenance(self.table.manifest, environments, self.shapes_used)

    def dataset(self) -> xr.Dataset:
        """The members so far, as a sweep's result."""
        return self.table.dataset(self.manifest())


@contextmanager
def open_runner(problem: Problem) -> Iterator[Runner]:
    """Check the problem, open its folder and start its workers.

    However the block ends, the work that was finished is saved. Use the runner's own `problem`, which is
    under the rules of the folder.
    """
    out, client = problem.execution.out, problem.execution.client
    if client is None:
        _warn_of_unused_gpu()
    else:
        check_client(client)
    problem, folder = check_before_computing(problem, out)
    with (
        _open_table(problem, folder) as (table, store),
        Progress(problem.execution.progress) as bar,
        local_workers(bar.report) if client is None else cluster_workers(client, bar.report) as workers,
        _saving_at_exit(store),
    ):
        yield Runner(problem, table, store, workers, Batcher(problem, workers.platform, workers.devices), bar)
    warn_of_doubtful_peaks(problem, table.numbers)


@contextmanager
def _open_table(problem: Problem, folder: Folder | None) -> Iterator[tuple[MemberTable, Store | None]]:
    """The problem's table, with what the folder holds. An error in the block is told where the work is."""
    table = MemberTable.for_problem(problem)
    store = Store(folder, problem, table) if folder else None
    try:
        yield table, store
    except (KeyboardInterrupt, Exception) as error:
        is_interruption = isinstance(error, KeyboardInterrupt | OSError | MemoryError)
        if store and (is_interruption or table.known.any()):
            add_note(error, f"The work saved so far is in {store.path}. Run the same again to go on.")
        raise


@contextmanager
def _saving_at_exit(store: Store | None) -> Iterator[None]:
    try:
        yield
    finally:
        if store:
            store.save()


def _warn_of_unused_gpu() -> None:
    if advice := unused_gpu():
        warn(advice, DeviceWarning)


def _missing_tiles(table: MemberTable, cells: NDArray, members: range, batcher: Batcher) -> Iterator[Tile]:
    """Cut these members of these cells into tiles, each of which is one batch, and yield the unknown ones.

    Rounding may depend on a member's position in its batch. So the cutting looks only at what other calls
    left in the folder, which this one never changes, and a resumed sweep gets the tiles of an unbroken one.
    """
    for (_, first, stop), group in _rectangles(table, cells, members, batcher).items():
        shape = batcher.shape(np.array(group), stop - first)
        rows = np.split(np.array(group), range(shape.cells, len(group), shape.cells))
        # All cells advance together, so that an unfinished sweep is a whole map with wider intervals.
        for start in range(first, stop, shape.members):
            end = min(start + shape.members, stop)
            for row in rows:
                if not table.known[row, start:end].all():
                    yield Tile(row, range(start, end), shape)


def _rectangles(
    table: MemberTable, cells: NDArray, members: range, batcher: Batcher
) -> dict[tuple[int, int, int], list[int]]:
    """Group the cells that can share a batch and that other calls left with the same gap in their members.

    Each key is (the batcher's group, the gap's first member, its last member + 1).
    """
    lacking = ~table.inherited[cells, members.start : members.stop]
    rows, edges = np.nonzero(np.diff(lacking, prepend=False, append=False))
    owners, gaps = cells[rows[::2]], (edges.reshape(-1, 2) + members.start).tolist()
    groups = batcher.groups_of(owners).tolist()
    rectangles: dict[tuple[int, int, int], list[int]] = {}
    for cell, group, (first, stop) in zip(owners.tolist(), groups, gaps, strict=True):
        rectangles.setdefault((group, first, stop), []).append(cell)
    return rectangles


def run_ensemble(problem: Problem, trajectories: int = 0) -> xr.Dataset:
    """The run of a problem that has one cell, with the trajectories of its first `trajectories` members."""
    members, cell = problem.design.members, np.array([0])
    _warn_of_unused_gpu()
    size = check_run_fits_in_memory(problem, trajectories)
    stop_if_dry_run(problem, Workload(members, members, result_bytes=size))
    run_preflight_checks(problem)
    with Progress(problem.execution.progress) as bar, local_workers(bar.report) as workers:
        bar.expect(members)
        shape = Batcher(problem, workers.platform, workers.devices).shape(cell, members)
        tiles = (
            Tile(cell, range(first, min(first + shape.members, members)), shape)
            for first in range(0, members, shape.members)
        )
        tasks = ((tile.members.start, BatchTask.of(problem, tile, trajectories)) for tile in tiles)
        whole = _join_batches(workers.completed(tasks), members, trajectories)
    manifest = with_provenance(Manifest.from_problem(problem, "run"), [workers.environment], whole.shapes)
    numbers = problem.numbers_of_members(np.arange(members))
    run = build_run(problem, manifest, numbers, whole.arrays, whole.trajectories)
    run_diagnostics(run)
    warn_of_doubtful_peaks(problem, whole.arrays)
    return run


def check_run_fits_in_memory(problem: Problem, trajectories: int) -> int:
    """The bytes of a run's records, last states and trajectories. Too many for the host are refused."""
    config, members, the_field = problem.config, problem.design.members, problem.grid.fields[0]
    time_grid, sites = problem.time_grid(the_field, problem.gates[0]), the_field.sites
    times, series = time_grid.records + 1, len(BUILT_IN) + len(problem.measures)
    numbers = members * (series * times + 5 * sites + 2 * sites * history_slots(the_field, time_grid.dt))
    numbers += 6 * trajectories * times * sites
    if time_grid.sampling:
        numbers += members * values_in_sums(config.signals, sites, time_grid.sampling)
        if VOLTAGES in config.signals:
            numbers += 6 * trajectories * sites * len(time_grid.sampling.all_steps)
    size = numbers * np.dtype(config.dtype).itemsize
    check_memory(
        size,
        f"members={members:,} with records={time_grid.records:,} and trajectories={trajectories:,}",
        "Lower one of those, or use sweep, which keeps only a few numbers for each member.",
    )
    return size


def _join_batches(batches: Iterable[tuple[int, Computed]], members: int, trajectories: int) -> Computed:
    """Join the results of one cell's batches, each given with its first member, along the members."""
    whole = Computed({}, {}, frozenset())

    def put(arrays: Arrays, name: str, length: int, first: int, values: NDArray) -> None:
        if name not in arrays:
            arrays[name] = np.empty((length, *values.shape[1:]), values.dtype)
        arrays[name][first : first + len(values)] = values

    for first, batch in batches:
        for name, values in batch.arrays.items():
            put(whole.arrays, name, members, first, values[0])
        for name, values in batch.trajectories.items():
            put(whole.trajectories, name, trajectories, first, values)
        whole = whole._replace(shapes=whole.shapes | batch.shapes)
    return whole
