"""Probabilities over a grid of parameters."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from jaxfield.api.simulate import Events, Measures, Signals, Stimulus
from jaxfield.errors import (
    InputError,
    ResultWarning,
    warn,
)
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate, no_inhibition
from jaxfield.problem.call import Arguments
from jaxfield.problem.problem import Problem
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.member_table import MemberTable
from jaxfield.running import running
from jaxfield.schemes.custom import CustomScheme
from jaxfield.validation import number

Axis = float | Iterable[float]
Fields = Field | str | Iterable[Field | str]
Gates = Gate | str | list[Gate | str] | tuple[Gate | str, ...] | Mapping[str, Gate | str]


def sweep(
    field: Fields,
    inhibition: Gates = no_inhibition,
    *,
    delta: Axis | None = None,
    bound: Axis | None = None,
    threshold: Axis | None = None,
    start_amplitude: Axis = 0.0,
    start: Mapping[str, ArrayLike] | None = None,
    members: int | None = None,
    ci_width: float | None = None,
    duration: float = 0.5,
    scheme: str | CustomScheme = "cartesian",
    seed: int = 0,
    stimulus: Stimulus | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    out: str | os.PathLike[str] | None = None,
    insist: bool | None = None,
    client: Any = None,
    independent_cells: bool = False,
    dt: float | None = None,
    dtype: DTypeLike = "float32",
    records: int = 100,
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    batch_size: int | None = None,
    progress: bool | None = None,
    **gate_parameters: Axis,
) -> xr.Dataset:
    """P(pattern), P(bounded), P(bounded pattern) and your own events, with 95 % intervals, over a grid.

    Any of the field, the gate, δ, Λ*, z*, the start amplitude and the parameters of the gate, the stimulus,
    the field and its pair becomes a dimension when it is a sequence. The arguments are those of `simulate`,
    and:

    Args:
        inhibition: One gate, a list of them, or a dict that names them.
        signals: Each member keeps peak_frequency and peak_power, mean_phase_locking, or
            mean_amplitude_correlation.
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
    arguments = Arguments(
        question=sweep,
        keywords=gate_parameters,
        field=field,
        inhibition=inhibition,
        delta=delta,
        bound=bound,
        threshold=threshold,
        start_amplitude=start_amplitude,
        start=start,
        members=members,
        duration=duration,
        scheme=scheme,
        seed=seed,
        stimulus=stimulus,
        measures=measures,
        signals=signals,
        events=events,
        dwell=dwell,
        insist=insist,
        independent_cells=independent_cells,
        dt=dt,
        dtype=dtype,
        records=records,
        entropy_options=entropy_options,
        entropy_cutoff=entropy_cutoff,
        ceiling=ceiling,
        batch_size=batch_size,
        progress=progress,
    )
    problem = Problem.checked(arguments)
    with running(problem, out, client, ci_width=_checked_width(ci_width)) as runner:
        runner.bar.most = (~runner.table.known).sum()
        # Bring the cells to each look in turn, leaving behind those that may stop.
        cells, reached = np.arange(problem.grid.size), 0
        for look in runner.table.request.looks.members:
            runner.compute(cells, range(reached, look))
            cells, reached = runner.table.going_on(cells, look), look
        result = runner.dataset()
        if runner.store:
            runner.store.finish(result)
    run_diagnostics(result)
    _warn_of_wide_intervals(runner.table)
    return result


def _checked_width(ci_width: object) -> float | None:
    if ci_width is None:
        return None
    width = number("ci_width", ci_width)
    if not 1e-3 <= width < 1:
        raise InputError(f"ci_width must be from 0.001 to below 1, got {width:g}. Give a width such as 0.1.")
    return width


def _warn_of_wide_intervals(table: MemberTable) -> None:
    request, cap = table.request, table.request.looks.members[-1]
    if wide := len(table.going_on(np.flatnonzero(table.members_wanted() == cap), cap)):
        warn(
            f"{wide} of {request.grid.size} cells reached members={cap} with an interval wider than "
            f"ci_width={request.ci_width:g}. Raise members.",
            ResultWarning,
        )
