"""Probabilities over a grid of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import ResultWarning, warn
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.gates import no_inhibition
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.problem.call import (
    Call,
    DType,
    Events,
    Fields,
    Gates,
    MatrixOrFile,
    Measures,
    NumberOrAxis,
    PathLike,
    Points,
    Signals,
    StartArrays,
    StimulusFunction,
)
from jaxfield.problem.design import Sequential
from jaxfield.problem.problem import Problem
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.member_table import MemberTable
from jaxfield.running import open_runner
from jaxfield.schemes.custom import CustomScheme


def sweep(
    field: Fields,
    inhibition: Gates = no_inhibition,
    *,
    delta: NumberOrAxis | None = None,
    bound: NumberOrAxis | None = None,
    threshold: NumberOrAxis | None = None,
    start_amplitude: NumberOrAxis = 0.0,
    points: Points | None = None,
    start: StartArrays | None = None,
    members: int | None = None,
    ci_width: float | None = None,
    duration: float = 0.5,
    scheme: str | CustomScheme = "cartesian",
    seed: int = 0,
    stimulus: StimulusFunction | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    measured_correlation: MatrixOrFile | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    out: PathLike | None = None,
    insist: bool | None = None,
    client: Any = None,
    independent_cells: bool = False,
    dt: float | None = None,
    dtype: DType = "float32",
    records: int = 100,
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    batch_size: int | None = None,
    progress: bool | None = None,
    **gate_parameters: NumberOrAxis,
) -> xr.Dataset:
    """P(pattern), P(bounded), P(bounded pattern) and your own events, with 95 % intervals, over a grid.

    Any of the field, the gate, δ, Λ*, z*, the start amplitude and the parameters of the gate, the stimulus,
    the field and its pair becomes a dimension when it is a sequence. The arguments are those of `simulate`,
    and:

    Args:
        inhibition: One gate, a list of them, or a dict that names them.
        points: Scattered points in place of a grid: a dict or a DataFrame with a column for each parameter
            that varies. They lie along the dimension "point", and any other sequence is still an axis.
        signals: Each member keeps only a signal's summaries, such as peak_frequency or mean_correlation.
        measured_correlation: Each member keeps its `correlation_fit`, and each cell has their mean as
            `mean_correlation_fit`, with a 95 % interval.
        start: A dict of arrays, from which every cell starts.
        members: For each cell. With `ci_width` it is the most that a cell may take.
        ci_width: Stop a cell once all of its intervals are this narrow. They stay valid.
        out: A folder to save in as the sweep goes. The same call resumes it, and a call with more
            members or values computes only what is new.
        insist: Go on in `out` even where it can't be told whether your functions are unchanged.
        client: A Dask client, or a scheduler's address, whose workers do the computing.
        independent_cells: Give each cell noise of its own. By default member m has the same noise in
            every cell, which is faster and makes maps smooth, and each cell's interval is still valid.
        records: How many times `replay` keeps by default. It has no effect on the sweep.

    Returns:
        A Dataset with each p_NAME, p_NAME_low and p_NAME_high for each cell, and each measure's late_
        and final_ values for each member.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8, 1], d2=[15, 19.1],
                        events={"three": "final_wavenumber == 3"})
    """
    problem = Problem.from_call(Call.of(sweep, locals()))
    sizes = problem.design.stopping_rule.members
    stop_if_dry_run(problem, Workload(problem.grid.size * sizes[0], problem.grid.size * sizes[-1]))
    with open_runner(problem) as runner:
        runner.bar.most = (~runner.table.known).sum()
        # Bring the cells to each sample size in turn, leaving behind those that may stop.
        cells, reached = np.arange(problem.grid.size), 0
        for size in sizes:
            cells = runner.table.cells_needing_more(cells, reached) if reached else cells
            runner.compute(cells, range(reached, size))
            reached = size
        result = runner.dataset()
        if runner.store:
            runner.store.finish(result)
    run_diagnostics(result)
    if isinstance(problem.design, Sequential):
        _warn_of_wide_intervals(runner.table, cells, problem.design)
    return result


def _warn_of_wide_intervals(table: MemberTable, cells: NDArray, design: Sequential) -> None:
    """`cells` are those that went on to the last sample size."""
    most = design.stopping_rule.members[-1]
    if count := len(table.cells_needing_more(cells, most)):
        warn(
            f"{count} of {table.grid.size} cells reached members={most} with an interval wider than "
            f"ci_width={design.ci_width:g}. Raise members.",
            ResultWarning,
        )
