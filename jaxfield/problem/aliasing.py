"""Checking that the samples of a call's signals can follow everything that is in them.

A rhythm above half of the sampling rate shows as a slower one, its alias. A field's own rhythm is known,
and the samples are planned for it. A stimulus or a user's scheme may bring any other, so then every step is
sampled, and what is left to check is whether the steps themselves are short enough.

Each cell is judged by itself, so a sweep is warned of exactly when one of its cells would be alone.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from numpy.typing import NDArray

from jaxfield.errors import AccuracyWarning, InputError, warn
from jaxfield.measures.signals import (
    FEWEST_SAMPLES,
    SAMPLES_PER_CYCLE,
    TRUSTED_SHARE,
    VOLTAGES,
    Sampling,
    peak_offset,
)
from jaxfield.measures.turns import wrapped
from jaxfield.model.field import Field
from jaxfield.precision import computing_in
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.problem import Problem
from jaxfield.problem.stimulus import STIMULUS_DTYPE, Stimulus
from jaxfield.problem.time_grid import TimeGrid, highest_frequency
from jaxfield.schemes.base import TIME, Params, Scheme
from jaxfield.schemes.noise import seed_key
from jaxfield.validation import round_down
from jaxfield.xla_options import repeatable_jit

# With fewer steps than this in a cycle of the field's own rhythm, signals are refused.
_FEWEST_STEPS_PER_CYCLE = 4
# A stimulus is examined in frames that last this many samples, at this many points in each. The ratio is not
# a round number, so that the points don't fall in step with a round frequency and miss it.
_SAMPLES_PER_FRAME, _POINTS_PER_FRAME = 32, 495
_VALUES_AT_ONCE = 2**19
# A spectral line is ignored if its effect has less than this share of the power of the strongest.
_FAINTEST_LINE = 1e-3
# A user's scheme is tried from this many starts, with a step that is this share of the run's.
_TRIAL_STARTS, _TRIAL_STEP = 16, 1 / 256


class _Group(NamedTuple):
    """The cells that have one field and one gate, and so the same steps and samples."""

    cells: NDArray
    field: Field
    gate: Inhibition
    time_grid: TimeGrid
    sampling: Sampling


class Rhythms(NamedTuple):
    """The frequencies, in Hz, of the strongest and of the fastest rhythm in something. 0 means none."""

    strongest: float
    fastest: float


def _groups(problem: Problem) -> Iterator[_Group]:
    """Yield every cell of a call that has signals, in its group."""
    grid, cells = problem.grid, np.arange(problem.grid.size)
    keys = grid.variants_of(cells) * len(problem.gates) + grid.gates_of(cells)
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        variant, gate_index = divmod(int(keys[group[0]]), len(problem.gates))
        field, gate = grid.variants[variant], problem.gates[gate_index]
        time_grid = problem.time_grid(field, gate)
        assert time_grid.sampling
        yield _Group(group, field, gate, time_grid, time_grid.sampling)


def check_sampling(problem: Problem) -> None:
    """Refuse steps that are too long or too few for the signals, and warn of rhythms that would alias."""
    if not problem.config.signals:
        return
    groups = list(_groups(problem))
    _check_steps_per_cycle(groups)
    _check_number_of_samples(groups, problem.config.duration)
    if not problem.rules.samples_unknown_rhythms:
        _warn_of_older_sampling(problem, groups)
        return
    if problem.stimulus:
        source = f"The stimulus {problem.stimulus.name!r}"
        _warn_of_aliases(problem, source, _rhythms_of_stimuli(problem, problem.stimulus, groups))
    if problem.own_scheme:
        source = f"The scheme {problem.own_scheme.name!r}"
        _warn_of_aliases(problem, source, _rhythms_of_schemes(problem, groups))


def _check_steps_per_cycle(groups: list[_Group]) -> None:
    """Refuse steps that can't follow a field's own rhythm, and advise one that suits every cell."""
    too_fast = [
        (hertz, group.time_grid.dt)
        for group in groups
        if _FEWEST_STEPS_PER_CYCLE * (hertz := highest_frequency(group.field)) * group.time_grid.dt > 1
    ]
    if too_fast:
        hertz, dt = max(too_fast)
        fastest = max(highest_frequency(group.field) for group in groups)
        raise InputError(
            f"Steps of {dt:.3g} s are too long to sample signals of {hertz:.3g} Hz. "
            f"Give dt={round_down(1 / (SAMPLES_PER_CYCLE * fastest)):g} or less."
        )


def _check_number_of_samples(groups: list[_Group], duration: float) -> None:
    """Refuse a run whose second half holds too few samples."""
    if any(group.sampling.length < FEWEST_SAMPLES for group in groups):
        needed = 2 * FEWEST_SAMPLES * max(group.sampling.interval for group in groups)
        raise InputError(
            f"signals needs a duration of at least {needed:.2g} s, got {duration:g}. Give a longer one."
        )


def _warn_of_older_sampling(problem: Problem, groups: list[_Group]) -> None:
    """Warn if a folder of format 2 goes on sampling for the field's rhythm, where there may be others."""
    samplings = [group.sampling for group in groups if problem.stepping.has_unknown_rhythm(group.field)]
    if samplings:
        warn(
            "The folder was begun by a release whose signals miss any rhythm that the scheme or the coupling "
            f"makes above about {min(each.hertz[-1] for each in samplings):.0f} Hz, and its new members are "
            "sampled alike. If there may be one, give another out.",
            AccuracyWarning,
        )


def _warn_of_aliases(problem: Problem, source: str, found: Iterator[tuple[Sampling, Rhythms]]) -> None:
    """Warn once if some cell has a rhythm that its samples can't follow. `found` has an entry for each."""
    # Amplitudes and differences of phase swing twice in a cycle, and a readable trace needs as many samples.
    harmonic = 1 if problem.config.signals == ("power",) else 2
    failures, longest_step = [], math.inf
    for sampling, rhythms in found:
        followed, hertz = max((rhythms.fastest,) * 2, (harmonic * rhythms.strongest, rhythms.strongest))
        if not followed:
            continue
        step = TRUSTED_SHARE / (2 * followed)
        longest_step = min(longest_step, step)
        if sampling.interval > step:
            failures.append((sampling.interval / step, hertz, sampling.interval))
    if failures:
        _, hertz, interval = max(failures)
        warn(
            f"{source} has a rhythm of about {float(f'{hertz:.2g}'):g} Hz{_where(len(failures), problem)}, "
            f"which samples {interval:.3g} s apart can't follow. The signals may show a slower alias in its "
            f"place. Give dt={round_down(TRUSTED_SHARE * longest_step):g} or less.",
            AccuracyWarning,
        )


def warn_of_doubtful_peaks(problem: Problem, numbers: Mapping[str, NDArray]) -> None:
    """Warn of spectra that peak at an end of their band. `numbers` has the members', cell by cell."""
    if "power" not in problem.config.signals or "peak_frequency" not in numbers:
        return
    peaks = numbers["peak_frequency"].reshape(problem.grid.size, -1)
    _warn_of_edge_peaks(problem, peaks)
    if problem.rules.peaks_double_zero_hertz and (count := int((peaks == 0).sum())):
        warn(
            f"The spectra of {count:,} members peak at 0 Hz, whose power this folder counts twice, as the "
            "release that began it did. For their right peak_power and peak_frequency, give another out.",
            AccuracyWarning,
        )


def _warn_of_edge_peaks(problem: Problem, peaks: NDArray) -> None:
    """Warn if some of these peak frequencies, as (cell, member), are at the top of their band."""
    cells, edges = 0, []
    for group in _groups(problem):
        is_at_edge = (peaks[group.cells] > TRUSTED_SHARE * group.sampling.hertz[-1]).any(-1)
        if is_at_edge.any():
            cells += int(is_at_edge.sum())
            edges.append(group.sampling)
    if not edges:
        return
    sampling = max(edges, key=lambda each: each.interval)
    remedy = "The spectrum may be too flat to have a clear peak, so give a longer duration."
    if sampling.stride == 1 and sampling.frequencies == sampling.length // 2:
        remedy = f"To see beyond it, give dt={round_down(sampling.interval / 2):g} or less."
    warn(
        f"The spectrum of some members{_where(cells, problem)} peaks near {sampling.hertz[-1]:.0f} Hz, where "
        f"it ends, so their peak_frequency may be the flank or the alias of a faster rhythm. {remedy}",
        AccuracyWarning,
    )


def _where(cells: int, problem: Problem) -> str:
    return f" in {cells:,} of {problem.grid.size:,} cells" if problem.grid.size > 1 else ""


def _rhythms_of_stimuli(
    problem: Problem, stimulus: Stimulus, groups: list[_Group]
) -> Iterator[tuple[Sampling, Rhythms]]:
    """Yield the stimulus's rhythms in each cell, over the part of the run that the signals use."""

    def at(time: jax.Array, values: Mapping[str, float]) -> jax.Array:
        return jnp.asarray(stimulus.function(time, **values), time.dtype).ravel()

    at_times = repeatable_jit(jax.vmap(at, (0, None)))
    known: dict[object, Rhythms] = {}
    for cells, field, _, time_grid, sampling in groups:
        first = 0 if VOLTAGES in problem.config.signals else sampling.late_steps[0]
        span = tuple(time_grid.time(np.array([first, time_grid.steps])).tolist())
        sites, of_cells = 1 if stimulus.is_uniform else field.sites, problem.grid.values_of(cells)
        setting = (sites, span, sampling.interval, highest_frequency(field))
        for index in range(len(cells)):
            values = {name: float(of_cells[name][index]) for name in stimulus.parameters}
            if (key := (setting, *values.values())) not in known:
                with computing_in(STIMULUS_DTYPE):
                    known[key] = find_rhythms(lambda times, values=values: at_times(times, values), *setting)
            yield sampling, known[key]


def find_rhythms(
    drive: Callable[..., NDArray], sites: int, span: tuple[float, ...], interval: float, corner: float
) -> Rhythms:
    """Find the spectral lines of a stimulus, in short frames so that a burst counts as a steady tone does.

    A line is a peak whose effect stands above the typical one in the band that the samples follow. So a
    single pulse or edge, whose effect falls smoothly with the frequency as that of the noise does, has no
    fast line.

    Args:
        drive: Returns the stimulus as (time, site), given times in seconds.
        sites: The number of values that it gives for each time.
        span: The first and the last time that matter.
        interval: The seconds between the signals' samples.
        corner: The field's own frequency in Hz. Above it, a site's response falls as 1 / frequency.
    """
    points, seconds = _POINTS_PER_FRAME, _SAMPLES_PER_FRAME * interval
    offsets, hertz = np.arange(points) / points * seconds, np.arange(points // 2 + 1) / seconds
    taper, gain = np.sin(np.pi * offsets / seconds) ** 2, 1 / (1 + (hertz / corner) ** 2)
    last = span[1] - seconds
    starts = np.linspace(min(span[0], last), last, math.ceil(2 * (span[1] - span[0]) / seconds))
    at_once = min(max(1, _VALUES_AT_ONCE // (points * sites)), len(starts))
    largest, line_effects, line_hertz = 0.0, [], []
    for first in range(0, len(starts), at_once):
        # The last frame is repeated, so that every call has the shape that was compiled.
        times = starts.take(np.arange(first, first + at_once), mode="clip")[:, None] + offsets
        frames = np.asarray(drive(times.ravel())).reshape(at_once, points, -1)
        with np.errstate(all="ignore"):
            # Measured from one of its own values, a constant is exactly 0.
            frames = frames - frames[:, :1]
            waves = scipy.fft.rfft((frames - frames.mean(1, keepdims=True)) * taper[:, None], axis=1)
            # A stimulus that isn't finite is refused where it is integrated.
            power = np.nan_to_num((waves.real**2 + waves.imag**2).max(-1), posinf=0)
        effect = power * gain
        largest = max(largest, effect.max())
        below, at, above = power[:, :-2], power[:, 1:-1], power[:, 2:]
        floor = np.median(effect[:, : _SAMPLES_PER_FRAME // 2], axis=-1, keepdims=True)
        is_line = (at > below) & (at >= above) & (effect[:, 1:-1] > floor.clip(_FAINTEST_LINE * largest))
        line_effects.append(effect[:, 1:-1][is_line])
        line_hertz.append((hertz[1:-1] + peak_offset(below, at, above) / seconds)[is_line])
    effects, frequencies = np.concatenate(line_effects), np.concatenate(line_hertz)
    matters = effects > _FAINTEST_LINE * largest
    if not matters.any():
        return Rhythms(0.0, 0.0)
    # The strongest effect may be that of a slow change, which makes no line.
    strongest = frequencies[effects.argmax()] if effects.max() > largest / 2 else 0.0
    return Rhythms(float(strongest), float(frequencies[matters].max()))


def _rhythms_of_schemes(problem: Problem, groups: list[_Group]) -> Iterator[tuple[Sampling, Rhythms]]:
    """Yield the rate at which a user's scheme turns the phases at the start, in each cell."""
    assert problem.own_scheme
    dtype, turns_of_cells = problem.config.dtype, repeatable_jit(_turns_per_step)
    for cells, field, gate, time_grid, sampling in groups:
        values = problem.grid.values_of(cells)
        params = {name: values[name] for name in ("delta", *gate.parameters, *problem.own_scheme.parameters)}
        if gate.takes_time:
            params[TIME] = np.full(len(cells), time_grid.time(np.array(0)))
        with computing_in(dtype):
            scheme = problem.stepping.method.build(field, gate.gate, dt=time_grid.dt, dtype=dtype)
            arrays = jax.tree.map(partial(np.asarray, dtype=dtype), (params, values["start_amplitude"]))
            turns = np.asarray(turns_of_cells(scheme, *arrays))
        for hertz in (turns / time_grid.dt).tolist():
            yield sampling, Rhythms(hertz, hertz)


def _turns_per_step(scheme: Scheme, params: Params, start_amplitude: jax.Array) -> jax.Array:
    """Return, for each cell, the turns that the fastest site's phase would make in a step without noise.

    Whole turns can't be seen in the step itself, so this takes two far shorter ones from a random start, one
    twice the other. A site counts only if it turns twice as far in the longer.
    """
    silence = (jnp.zeros(scheme.sites, scheme.dtype),) * 2

    def of_a_start(params: Params, start_amplitude: jax.Array, key: jax.Array) -> jax.Array:
        state = scheme.init(key, start_amplitude)

        def rate(share: jax.Array) -> jax.Array:
            later = replace(scheme, dt=share * scheme.dt).advance(silence, state, params)
            return wrapped(later.turns - state.turns) / share

        longer, shorter = jax.vmap(rate)(jnp.array([_TRIAL_STEP, _TRIAL_STEP / 2], scheme.dtype))
        return jnp.where(jnp.abs(longer - shorter) < jnp.abs(shorter) / 10, jnp.abs(shorter), 0)

    def of_a_cell(cell: tuple[Params, jax.Array]) -> jax.Array:
        keys = jnp.stack([seed_key(seed) for seed in range(_TRIAL_STARTS)])
        # A phase may race in one state, as it does near the origin, but a rhythm shows in nearly all.
        return jnp.sort(jax.vmap(partial(of_a_start, *cell))(keys), axis=0)[_TRIAL_STARTS // 4].max()

    return jax.lax.map(of_a_cell, (params, start_amplitude))
