"""One ensemble, with its records over time."""

from __future__ import annotations

from collections.abc import Mapping

import xarray as xr

from jaxfield.api.continuation import continued_problem
from jaxfield.errors import InputError
from jaxfield.measures.signals import VOLTAGES
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate
from jaxfield.problem.call import (
    Call,
    DType,
    Events,
    MatrixOrFile,
    Measures,
    Signals,
    StartArrays,
    StimulusFunction,
)
from jaxfield.problem.problem import Problem
from jaxfield.running import run_ensemble
from jaxfield.schemes.custom import CustomScheme
from jaxfield.validation import whole_number


def simulate(
    field: Field | str | None = None,
    inhibition: Gate | str | None = None,
    *,
    delta: float | None = None,
    bound: float | None = None,
    threshold: float | None = None,
    start_amplitude: float = 0.0,
    start: xr.Dataset | StartArrays | None = None,
    members: int | None = None,
    duration: float = 0.5,
    scheme: str | CustomScheme | None = None,
    seed: int | None = None,
    dt: float | None = None,
    dtype: DType | None = None,
    records: int = 100,
    trajectories: int = 0,
    stimulus: StimulusFunction | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    measured_correlation: MatrixOrFile | None = None,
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
            gate, parameters, scheme, seed, step, precision, cut-offs and dwell hold unless you give others.
        members: How many. By default 64, or as many as `start` has.
        duration: In seconds.
        scheme: "cartesian" (the equations, and the default), "cartesian-explicit", "polar",
            "published" (which gives the paper's results), or a `CustomScheme`.
        seed: A member's noise depends on this, its number and the step alone. By default 0.
        dt: The longest step, in seconds. By default the scheme's own.
        dtype: "float32", the default, or "float64".
        records: How many evenly spaced times after the start to keep. The steps must fall on them and on
            each hundredth of the run, so a number that doesn't divide 100 can make the steps shorter,
            which gives other noise.
        trajectories: For how many members to keep every site's amplitude and phase at each record.
        stimulus: A JAX function `P(time, ...)`, added to τ_E dE/dt: one value, or one for each site. Its
            keywords are given like the gate's. At the pair's frequency, P = 22 holds a free site at Z = 1.
        measures: JAX functions by name, each from a member's state to one number. The state has
            `amplitude`, `phase`, `inhibition` (δ·g), `memory` and `shape`. The result has NAME over
            time, late_NAME (the mean over the last fifth) and final_NAME.
        signals: What to compute from the second half of the run: "power" (the spectrum of E); "correlation"
            (of E), "amplitude_correlation" and "phase_locking", between each two sites; and
            "metastability". Also "voltages", which keeps E and I, sampled fast enough to follow the rhythm,
            for the members that have trajectories, or else for the first.
        measured_correlation: A measured functional connectivity, as a matrix, a DataFrame or a file. Each
            member then has `correlation_fit`: Pearson's correlation, over the pairs of sites, between
            that matrix and the member's own "correlation".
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
    call = Call.of(simulate, locals())
    kept = whole_number("trajectories", call.arguments.get("trajectories", 0), at_least=0)
    if isinstance(start, xr.Dataset):
        problem = continued_problem(call, start)
    elif field is None:
        raise InputError("There is no field. Give one, such as 'A', or an earlier run as start.")
    else:
        problem = Problem.from_call(call, is_one_run=True)
    if VOLTAGES in problem.config.signals:
        kept = max(kept, 1)
    return run_ensemble(problem, min(kept, problem.design.members))
