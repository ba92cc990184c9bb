"""A dry run: what a call would compute, and the memory, disk and time that it would take.

A public function checks its arguments as usual, and calls `stop_if_dry_run` just before it would compute or
write. Within `dry_run_of` that ends the call, and hands over the problem.
"""

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
from numpy.typing import NDArray

from jaxfield.engine.batching import Batcher, step_work
from jaxfield.engine.tasks import BatchTask, Tile
from jaxfield.engine.workers import Workers, local_workers
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.folder import Folder
from jaxfield.storage.matching import apply_folders_rules, check_folder_matches, open_folder
from jaxfield.storage.request import request_of

# A member that takes more site-steps than this is timed on a shorter run.
_MOST_WORK_TO_TIME = 2e8
# Building a Dataset and saving it each copy the numbers. A folder has them in its pieces and in its result.
_COPIES_IN_MEMORY, _COPIES_ON_DISK = 3, 2
_BYTES_OF_A_TABLES_ROW = 250
# The headers of the files, and a figure.
_BYTES_OF_ANY_RESULT = 1.5e5

_is_dry_run = ContextVar("is_dry_run", default=False)


@dataclass(frozen=True)
class Workload:
    """How much a call computes. A member-run is one member from the start to the end.

    Attributes:
        least: The member-runs if every cell stops as early as it can.
        most: The member-runs if none stops early.
        result_bytes: The size of whatever the result holds beyond a few numbers for each member.
    """

    least: float
    most: float
    result_bytes: float = 0.0


@dataclass(frozen=True, kw_only=True)
class DryRun:
    """What a dry run found.

    Attributes:
        workload: What is left to compute.
        stored: The member-runs that the folder already holds.
        steps: For each gate's name, the shortest and the longest step among its cells, in seconds.
        seconds: The time on this machine for the least and for the most work, with the compiling.
    """

    problem: Problem
    workload: Workload
    stored: int
    steps: dict[str, tuple[float, float]]
    device: str
    memory_bytes: float
    disk_bytes: float
    seconds: tuple[float, float]


class _Stop(Exception):
    """Ends a public function in a dry run. Its arguments are the problem and the workload."""


def stop_if_dry_run(problem: Problem, workload: Workload) -> None:
    """In a dry run, end the call here. Otherwise do nothing."""
    if _is_dry_run.get():
        raise _Stop(problem, workload)


def dry_run_of(call: Callable[[], object]) -> DryRun:
    """Make a dry run of a call to a public function. It gives every error and warning of the checks."""
    token = _is_dry_run.set(True)
    try:
        call()
    except _Stop as stop:
        return _plan(*stop.args)
    finally:
        _is_dry_run.reset(token)
    raise AssertionError("The function has no dry run.")


def check_before_computing(problem: Problem, out: Path | None) -> tuple[Problem, Folder | None]:
    """Read the folder `out` and run the preflight checks. The problem comes back under the folder's rules."""
    folder = open_folder(out) if out else None
    if folder:
        problem = apply_folders_rules(problem, folder)
    run_preflight_checks(problem)
    return problem, folder


def _plan(problem: Problem, workload: Workload) -> DryRun:
    """Check the problem as the real call would, read its folder, and time a few batches."""
    # Only a sweep's members are kept in a table, and only those are read from a folder.
    is_a_sweep = problem.stepping.kept_records is None or not problem.design.keeps_members
    problem, folder = check_before_computing(problem, problem.execution.out if is_a_sweep else None)
    size, rows, stored = workload.result_bytes, 0, 0
    if is_a_sweep:
        table = MemberTable.for_problem(problem)
        if folder:
            folder.fill(table, check_folder_matches(problem, request_of(table), folder), lambda _: True)
        # Which stored members a diagram will need is known only as its rounds go by.
        if not problem.design.goes_in_rounds:
            stored = int(table.known.sum()) * problem.design.member_runs_of_a_sample
        samples = workload.most / problem.design.member_runs_of_a_sample
        size += samples * sum(each.itemsize for each in table.numbers.values())
        rows = problem.grid.size
    left = replace(workload, least=max(0, workload.least - stored), most=max(0, workload.most - stored))
    with local_workers(lambda _: None) as workers:
        timings = [_time_gate(problem, gate, workers) for gate in range(len(problem.gates))]
    compiling = sum(seconds for seconds, _ in timings)
    each = float(np.mean([seconds for _, seconds in timings]))
    return DryRun(
        problem=problem,
        workload=left,
        stored=stored,
        steps=_steps_of_each_gate(problem),
        device=workers.environment["device"],
        # By now this process holds JAX, the programs and a batch on each core.
        memory_bytes=psutil.Process().memory_info().rss + _COPIES_IN_MEMORY * size,
        disk_bytes=_BYTES_OF_ANY_RESULT
        + size * (_COPIES_ON_DISK if is_a_sweep else 1)
        + rows * _BYTES_OF_A_TABLES_ROW,
        seconds=(compiling + each * left.least, compiling + each * left.most),
    )


def _steps_of_each_gate(problem: Problem) -> dict[str, tuple[float, float]]:
    steps = {}
    for gate in problem.gates:
        lengths = [problem.time_grid(field, gate).dt for field in problem.grid.variants]
        steps[gate.name] = min(lengths), max(lengths)
    return steps


def _time_gate(problem: Problem, gate: int, workers: Workers) -> tuple[float, float]:
    """The seconds to compile for the gate of this index, and those for its average member-run.

    One batch is computed to compile it, and then one on each core or device at once. Other fields than that
    batch's are taken to cost in proportion to their site-steps.
    """
    grid = problem.grid
    cells = np.flatnonzero(grid.gates_of(np.arange(grid.size)) == gate)
    work = _site_steps(problem, gate)[grid.variants_of(cells)]
    groups = Batcher(problem, workers.platform, workers.devices).groups_of(cells)
    cells = cells[groups == groups[work.argmax()]]
    if work.max() > _MOST_WORK_TO_TIME:
        config = replace(problem.config, duration=problem.config.duration * _MOST_WORK_TO_TIME / work.max())
        # A saved state may fit only the steps of the whole run.
        problem = replace(problem, start=None).with_stepping(config=config)
    members = problem.design.members * problem.design.member_runs_of_a_sample
    shape = Batcher(problem, workers.platform, workers.devices).shape(cells, members)
    tile = Tile(cells[: shape.cells], range(min(shape.members, members)), shape)
    task = BatchTask.of(problem, tile)

    def seconds_for(batches: int) -> float:
        began = time.perf_counter()
        list(workers.completed([(None, task)] * batches))
        return time.perf_counter() - began

    with_compiling, side_by_side = seconds_for(1), seconds_for(workers.devices)
    timed_work = _site_steps(problem, gate)[grid.variants_of(tile.cells)].sum() * len(tile.members)
    return max(0, with_compiling - side_by_side), side_by_side * work.mean() / (workers.devices * timed_work)


def _site_steps(problem: Problem, gate: int) -> NDArray[np.float64]:
    """The work of one member-run under the gate of this index, for each variant of the field."""
    fields, inhibition = problem.grid.variants, problem.gates[gate]
    return np.array([problem.time_grid(each, inhibition).steps * step_work(each) for each in fields], float)
