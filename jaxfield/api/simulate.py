"""One ensemble, with its records over time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from jaxfield.engine.batching import Batcher
from jaxfield.engine.machine import check_memory, unused_gpu
from jaxfield.engine.progress import Progress
from jaxfield.engine.signal_sums import values_in_sums
from jaxfield.engine.tasks import Arrays, BatchShape, BatchTask, Computed, Tile
from jaxfield.engine.workers import local_workers
from jaxfield.errors import (
    DeviceWarning,
    InputError,
    warn,
)
from jaxfield.measures.built_in import BUILT_IN, MemberState
from jaxfield.measures.signals import VOLTAGES
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate
from jaxfield.problem.call import Arguments
from jaxfield.problem.continuation import checked_run, inherited, with_defaults
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from jaxfield.problem.time_grid import TimeGrid
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.labels import provenance
from jaxfield.results.runs import earlier_runs, labelled_run
from jaxfield.schemes.custom import CustomScheme
from jaxfield.schemes.delayed import history_slots
from jaxfield.validation import whole_number

Measures = Mapping[str, Callable[[MemberState], Any]]
Events = Mapping[str, str | Callable[[Any], Any]]
Stimulus = Callable[..., Any]
Signals = str | Sequence[str]
_ONLY_CELL = np.array([0])


def simulate(
    field: Field | str | None = None,
    inhibition: Gate | str | None = None,
    *,
    delta: float | None = None,
    bound: float | None = None,
    threshold: float | None = None,
    start_amplitude: float = 0.0,
    start: xr.Dataset | Mapping[str, ArrayLike] | None = None,
    members: int | None = None,
    duration: float = 0.5,
    scheme: str | CustomScheme | None = None,
    seed: int | None = None,
    dt: float | None = None,
    dtype: DTypeLike | None = None,
    records: int = 100,
    trajectories: int = 0,
    stimulus: Stimulus | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float | None = None,
    ceiling: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **gate_parameters: float,
) -> xr.Dataset:
    """Simulate independent members of one field, and record how each one's pattern and amplitude go.

    Args:
        field: A `Field`, or the letter of one of the paper's couplers.
        inhibition: A gate `g(amplitude, threshold, ...)`, a `StatefulGate`, or the name of a built-in one.
            By default there is none. A gate that names `time` is given it, in seconds.
        delta: The inhibition's strength δ, in 1/s. Give this or `bound`. It must pass the field's
            `growth_rate` to stop the growth: 120 to 200 suits coupler A.
        bound: Λ* = λ* − δ, the growth rate left under full inhibition, in 1/s.
        threshold: z*, for a gate that takes it. Try 0.5 to 5 under "cartesian", and 100 to 300 under
            "published".
        start_amplitude: Amplitudes start uniform between this and one more.
        start: A dict with "amplitude", "phase" or both, for the sites or for members × sites. Or an
            earlier run to go on from, with its clock, its noise and its gate's memory. Its field, built-in
            gate, parameters, scheme, seed, step, precision and cut-offs hold unless you give others.
        members: How many. By default 64, or as many as `start` has.
        duration: In seconds.
        scheme: "cartesian" (the equations, and the default), "cartesian-explicit", "polar",
            "published" (which gives the paper's results), or a `CustomScheme`.
        seed: A member's noise depends on this, its number and the step alone. By default 0.
        dt: The longest step, in seconds. By default the scheme's own.
        dtype: "float32", the default, or "float64".
        records: How many times after the start to keep. Members are judged at times of their own.
        trajectories: For how many members to keep every site's amplitude and phase at each record.
        stimulus: A JAX function `P(time, ...)`, added to τ_E dE/dt: one value, or one for each site. Its
            keywords are given like the gate's. At the pair's frequency, P = 22 holds a free site at Z = 1.
        measures: JAX functions by name, each from a member's state to one number. The state has
            `amplitude`, `phase`, `inhibition` (δ·g), `memory` and `shape`. The result has NAME over
            time, late_NAME (the mean over the last fifth) and final_NAME.
        signals: Any of "power" (the spectrum of E), "phase_locking" and "amplitude_correlation" (between
            each two sites), over the second half of the run; and "voltages", which keeps E and I every
            millisecond or less for the members that have trajectories, or else for the first.
        events: By name, text such as "late_synchrony > 0.8 and bounded", or a function of the members'
            values. The result has is_NAME for each member, and p_NAME with its 95 % interval.
        dwell: Adds formed_at and lost_at: when the entropy first stays below, and then above, the
            cut-off for this many seconds.
        entropy_options: Keywords of `sample_entropy`.
        entropy_cutoff: A member is patterned if its mean entropy over the last fifth is below this, 0.4.
        ceiling: A member is bounded if its final median amplitude is at most this, 1e4.
        batch_size: The most members on a device at once. By default it is chosen for the device.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        **gate_parameters: The gate's other keywords, the stimulus's, a `CustomScheme`'s, and those of
            `Field.replace`. One that the gate takes goes to the gate. Add an underscore, as in `noise_`, to
            get past it.

    Returns:
        A Dataset with the dimensions member, time and site.

    Example:
        run = jf.simulate("A", jf.saturation, delta=140, threshold=5, members=16, trajectories=1)
        longer = jf.simulate(start=run, duration=1.0)
    """
    arguments = Arguments(
        question=simulate,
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
        dt=dt,
        dtype=dtype,
        records=records,
        stimulus=stimulus,
        measures=measures,
        signals=signals,
        events=events,
        dwell=dwell,
        entropy_options=entropy_options,
        entropy_cutoff=entropy_cutoff,
        ceiling=ceiling,
        batch_size=batch_size,
        progress=progress,
    )
    earlier = checked_run(start) if isinstance(start, xr.Dataset) else None
    if earlier is not None:
        arguments = inherited(replace(arguments, start=earlier), earlier)
    elif field is None:
        raise InputError("There is no field. Give one, such as 'A', or an earlier run as start.")
    problem = Problem.checked(with_defaults(arguments), is_one_run=True)
    kept = max(
        whole_number("trajectories", trajectories, at_least=0), int(VOLTAGES in problem.settings.signals)
    )
    return run_of(problem, min(kept, problem.members), earlier)


def run_of(problem: Problem, kept: int = 0, earlier: xr.Dataset | None = None) -> xr.Dataset:
    """The job's one run, with the trajectories of the first `kept` members."""
    run_preflight_checks(problem)
    if advice := unused_gpu():
        warn(advice, DeviceWarning)
    time_grid = problem.time_grid(problem.grid.fields[0], problem.gates[0])
    check_size(problem, time_grid, kept)
    with Progress(problem.progress) as bar, local_workers(bar.report) as workers:
        bar.expect(problem.members)
        shape = Batcher(problem, workers.platform, workers.devices).shape(_ONLY_CELL, problem.members)
        arrays, paths, shapes = _gathered(
            workers.completed(_tasks(problem, shape, kept)), problem.members, kept
        )
    attributes = provenance([workers.environment], shapes)
    if earlier is not None:
        escaped_before = earlier["escape_time"].values.astype(problem.settings.dtype)
        arrays["escape_time"] = np.where(np.isnan(escaped_before), arrays["escape_time"], escaped_before)
        attributes["start"] = earlier_runs(earlier, problem.grid.fields[0])
    run = labelled_run(
        problem, time_grid, problem.member_numbers(np.arange(problem.members)), arrays, paths, attributes
    )
    run_diagnostics(run)
    return run


def check_size(problem: Problem, time_grid: TimeGrid, kept: int) -> None:
    """Refuse a run whose records wouldn't fit in memory."""
    sites, times = problem.grid.fields[0].sites, time_grid.records + 1
    series = len(BUILT_IN) + len(problem.settings.measures)
    numbers = problem.members * (series * times + 5 * sites) + 6 * kept * times * sites
    numbers += 2 * problem.members * sites * history_slots(problem.grid.fields[0], time_grid.dt)
    if time_grid.sampling:
        numbers += problem.members * values_in_sums(problem.settings.signals, sites, time_grid.sampling)
        numbers += (
            6 * kept * sites * len(time_grid.sampling.all_steps) * (VOLTAGES in problem.settings.signals)
        )
    check_memory(
        numbers * np.dtype(problem.settings.dtype).itemsize,
        f"members={problem.members:,} with records={time_grid.records:,} and trajectories={kept:,}",
        "Lower one of those, or use sweep, which keeps only a few numbers for each member.",
    )


def _tasks(problem: Problem, shape: BatchShape, kept: int) -> Iterator[tuple[int, BatchTask]]:
    for first in range(0, problem.members, shape.members):
        members = range(first, min(first + shape.members, problem.members))
        yield first, BatchTask.of(problem, Tile(_ONLY_CELL, members, shape), kept)


def _gathered(
    results: Iterable[tuple[int, Computed]], members: int, kept: int
) -> tuple[Arrays, Arrays, set[BatchShape]]:
    """The blocks' arrays and trajectories, joined along the members, and the shapes that computed them."""
    arrays: Arrays = {}
    trajectories: Arrays = {}
    shapes: set[BatchShape] = set()
    for first, computed in results:
        of_the_cell = {name: values[0] for name, values in computed.arrays.items()}
        for whole, part, length in (
            (arrays, of_the_cell, members),
            (trajectories, computed.trajectories, kept),
        ):
            for name, values in part.items():
                if name not in whole:
                    whole[name] = np.empty((length, *values.shape[1:]), values.dtype)
                whole[name][first : first + len(values)] = values
        shapes |= computed.shapes
    return arrays, trajectories, shapes
