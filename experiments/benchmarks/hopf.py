"""The Hopf network with delays, beside neurolib at the longest step that is as accurate."""

import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import jaxfield as jf
from experiments.benchmarks.comparisons import ACCURACY, HEADER, agreement, relative_error
from experiments.benchmarks.neurolib_peer import HopfModel, run_member, run_members
from experiments.benchmarks.work import CORES, Timing, machine, timed_twice, times_and_ratios
from experiments.report import Report

_STEPS_TRIED = 1e-3 * 0.88 ** np.arange(30)
_TRIAL_DURATION, _FINE_STEP = 0.1, 1e-5


def invented_model(regions: int) -> HopfModel:
    """Regions in a box of a brain's size, all joined, at 40 Hz and just below the bifurcation."""
    random = np.random.default_rng(0)
    places = random.uniform(0, 1, (regions, 3)) * [140, 110, 80]
    lengths = np.linalg.norm(places[:, None] - places, axis=-1)
    weights = random.lognormal(size=lengths.shape) * np.exp(-lengths / 20) * (lengths > 0)
    weights /= weights.sum(1, keepdims=True)
    return HopfModel(weights, lengths, speed=10.0, bifurcation=-5.0, frequency=40.0, sigma=1.0, strength=25.0)


def by_jaxfield(model: HopfModel, starts: NDArray, duration: float, **options: Any) -> xr.Dataset:
    """Make the field, and run one member from each complex start."""
    start = {"amplitude": np.abs(starts), "phase": np.angle(starts)}
    field = jf.Field.hopf(**vars(model))
    return jf.simulate(field, jf.cubic, delta=1, duration=duration, start=start, progress=False, **options)


def _by_neurolib(
    model: HopfModel, starts: NDArray, duration: float, dt: float
) -> tuple[Timing, NDArray, NDArray]:
    """Run a share of the members on each core, and return the timing, amplitudes and correlations."""
    shares = np.array_split(np.arange(len(starts)), CORES)
    run = partial(run_members, model, duration=duration, dt=dt)
    with ProcessPoolExecutor(CORES, get_context("spawn")) as processes:
        done = processes.map(run, [starts[share] for share in shares], shares)
        seconds, compiling, amplitudes, correlations = zip(*done, strict=True)
    return Timing(max(seconds), max(compiling)), np.concatenate(amplitudes), np.concatenate(correlations)


def _likeness(first: NDArray, second: NDArray) -> float:
    """Pearson's correlation, over the pairs of sites, between two ensembles' mean correlations."""
    pairs = np.triu_indices(first.shape[-1], 1)
    return float(np.corrcoef(first.mean(0)[pairs], second.mean(0)[pairs])[0, 1])


def hopf(report: Report) -> None:
    """Each side's error is that of its amplitudes without noise, against itself at a far shorter step."""
    regions, members, duration = report.size((80, 256, 4.0), (8, 16, 0.4))
    model = invented_model(regions)
    starts = np.exp(1j * np.random.default_rng(1).uniform(0, math.tau, (members, regions)))
    our_timing, run = timed_twice(lambda: by_jaxfield(model, starts, duration, signals="correlation"))

    calm = replace(model, sigma=0.0)
    our_steps = ({"dt": run.attrs["dt"]}, {"dt": 10 * _FINE_STEP, "dtype": "float64"})
    usual, fine = (by_jaxfield(calm, starts[:1], _TRIAL_DURATION, **each) for each in our_steps)
    our_error = relative_error(usual["final_amplitude"].values, fine["final_amplitude"].values)
    reference = np.abs(run_member(calm, starts[0], _TRIAL_DURATION, _FINE_STEP, 0)[:, -1])
    for dt in (_TRIAL_DURATION / np.round(_TRIAL_DURATION / _STEPS_TRIED)).tolist():
        error = relative_error(np.abs(run_member(calm, starts[0], _TRIAL_DURATION, dt, 0)[:, -1]), reference)
        if error <= ACCURACY:
            break

    timing, amplitudes, theirs = _by_neurolib(model, starts, duration, dt)
    ours, half = run["correlation"].values, members // 2
    across, within = (_likeness(theirs[:half], other[half:]) for other in (ours, theirs))
    report.say(
        f"jaxfield's own error is {100 * our_error:.2f} %, at a step of {run.attrs['dt']:g} s. The mean "
        f"correlations of {half} of neurolib's members correlate at {across:.4f} with those of as many of "
        f"jaxfield's, and at {within:.4f} with those of its own other members. {machine()}."
    )
    row = [
        f"{regions} regions, {members} members, {duration:g} s",
        f"neurolib, {dt:.1e}, {100 * error:.2f} %",
        *times_and_ratios(timing, our_timing),
        agreement(run["final_median_amplitude"].values[None], np.median(amplitudes, -1)[None]),
    ]
    report.table(HEADER, [row])
