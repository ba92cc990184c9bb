"""Computing the members that a request still needs, here or on a cluster, and saving them as they come."""

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.batching import Batcher
from jaxfield.engine.cluster import check_client, cluster_workers
from jaxfield.engine.machine import unused_gpu
from jaxfield.engine.progress import Progress
from jaxfield.engine.tasks import BatchShape, BatchTask, Task, Tile
from jaxfield.engine.workers import Workers, local_workers
from jaxfield.errors import (
    DeviceWarning,
    InputError,
    warn,
)
from jaxfield.problem.config import Attributes
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from jaxfield.problem.request import Request
from jaxfield.rare_events.spec import RareEventSpec
from jaxfield.results.labels import provenance
from jaxfield.results.member_table import MemberTable
from jaxfield.stats.intervals import StoppingRule
from jaxfield.storage.matching import opened_folder, under_its_rules
from jaxfield.storage.store import Store, provenance_of
from jaxfield.validation import as_path


@dataclass(frozen=True)
class Runner:
    """Fills a tally."""

    problem: Problem
    table: MemberTable
    store: Store | None
    workers: Workers
    batcher: Batcher
    bar: Progress
    shapes_used: set[BatchShape] = field(default_factory=set)

    def compute(self, cells: NDArray, members: range) -> None:
        """Make these members of these cells known."""
        self.bar.expect(int((~self.table.known[cells, members.start : members.stop]).sum()))
        tasks = (
            (tile, BatchTask.of(self.problem, tile))
            for tile in tiles(self.table, cells, members, self.batcher)
        )
        self.take(tasks)

    def take(self, tasks: Iterable[tuple[Tile, Task]]) -> None:
        """Compute these, and count and save each as it ends."""
        with closing(self.workers.completed(tasks)) as results:
            for tile, computed in results:
                self.table.add(tile.cells, tile.members.start, computed.arrays)
                self.shapes_used.update(computed.shapes)
                if self.store:
                    self.store.add(tile, computed, self.workers.environment)

    def provenance(self) -> Attributes:
        """Every device, version and shape of batch that has computed part of the tally."""
        if self.store:
            return provenance_of(self.store.description)
        return provenance([self.workers.environment], self.shapes_used)

    def dataset(self) -> xr.Dataset:
        """The members so far."""
        return self.table.dataset(self.provenance())


@contextmanager
def running(
    problem: Problem,
    out: object,
    client: object,
    *,
    ci_width: float | None = None,
    search_looks: StoppingRule | None = None,
    rarity: RareEventSpec | None = None,
    relative_error: float = 0.0,
) -> Iterator[Runner]:
    """A runner whose finished work is saved however the block ends."""
    if client is not None:
        check_client(client)
    elif advice := unused_gpu():
        warn(advice, DeviceWarning)
    folder = None if out is None else opened_folder(as_path("out", out))
    problem = under_its_rules(problem, folder) if folder else problem
    run_preflight_checks(problem)
    request = Request.of(problem, ci_width, search_looks)
    table = MemberTable(request.of_a_rare_event(rarity, relative_error) if rarity else request)
    store = Store(folder, problem, table) if folder else None
    try:
        with (
            Progress(problem.progress) as bar,
            local_workers(bar.report) if client is None else cluster_workers(client, bar.report) as workers,
        ):
            try:
                yield Runner(
                    problem, table, store, workers, Batcher(problem, workers.platform, workers.devices), bar
                )
            finally:
                if store:
                    store.save()
    except (KeyboardInterrupt, OSError, MemoryError, InputError) as error:
        if store and (table.known.any() or not isinstance(error, InputError)):
            error.add_note(f"The work saved so far is in {store.path}. Run the same again to go on.")
        raise


def tiles(table: MemberTable, cells: NDArray, members: range, batcher: Batcher) -> Iterator[Tile]:
    """The tiles that these members of these cells still need.

    Rounding may depend on a member's place in its batch. So the cutting looks only at what other
    requests left, which this one never changes, and a resumed sweep gets the tiles of an unbroken one.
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
    """The cells that lack each (batcher's group, first member, last member + 1)."""
    lacking = ~table.inherited[cells, members.start : members.stop]
    rows, edges = np.nonzero(np.diff(lacking, prepend=False, append=False))
    owners, spans = cells[rows[::2]], (edges.reshape(-1, 2) + members.start).tolist()
    rectangles: dict[tuple[int, int, int], list[int]] = {}
    for cell, group, (first, stop) in zip(
        owners.tolist(), batcher.groups_of(owners).tolist(), spans, strict=True
    ):
        rectangles.setdefault((group, first, stop), []).append(cell)
    return rectangles
