"""jaxfield beside its peers, with a check that they give the same statistics."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

import jaxfield as jf
from experiments.benchmarks.jax_peers import Ready, bare_matmul, by_diffrax, by_vbjax, plain_jax
from experiments.benchmarks.work import (
    FIELD,
    MORE_ON_A_GPU,
    ON_CPU,
    PAPER_STEP,
    TIMES_HEADER,
    Timing,
    Work,
    machine,
    timed,
    timed_twice,
    times_and_ratios,
)
from experiments.report import Report

Peer = Callable[[Work, float], Ready]
HEADER = ("work", "peer", *TIMES_HEADER, "amplitudes")
# Each is 6 % shorter than the one before. Heun's error in the growth rate, ω⁴Δt³/8, rules out longer ones.
_STEPS_TRIED = {"saturation": 4e-4 * 0.94 ** np.arange(34), "static": 1.2e-4 * 0.94 ** np.arange(15)}
ACCURACY = 0.01


def _grid(report: Report, low: float, high: float) -> tuple[float, ...]:
    return tuple(np.linspace(low, high, report.size(8 if ON_CPU else 17, 2)))


@cache
def _our_run(work: Work) -> tuple[Timing, NDArray]:
    return timed_twice(work.by_jaxfield)


def relative_error(amplitude: NDArray, reference: NDArray) -> float:
    """The root mean square error of these amplitudes, over the root mean square of the reference."""
    return float(np.linalg.norm(amplitude - reference) / np.linalg.norm(reference))


def agreement(ours: NDArray, theirs: NDArray) -> str:
    """Members are independent and cells are not, so each member's mean over the cells is one sample."""
    differences = np.log(theirs / ours).mean(0)
    mean, error = differences.mean(), differences.std(ddof=1) / np.sqrt(len(differences))
    verdict = "agree" if abs(mean) <= ACCURACY + 4 * error else "DIFFER"
    return f"{verdict} ({100 * mean:+.1f} ± {100 * error:.1f} %)"


@cache
def _peer_run(work: Work, peer: Peer, dt: float) -> tuple[Timing, NDArray]:
    """The peer's timing, and each member's final median amplitude."""
    compiling, run = timed(lambda: peer(work, dt))
    seconds, (amplitude, _) = timed(run)
    return Timing(seconds, compiling), np.median(amplitude, -1)


def _row(title: str, work: Work, name: str, peer: Peer, dt: float, *, is_the_model: bool = True) -> list[str]:
    theirs, amplitude = _peer_run(replace(work, is_own_gate=False), peer, dt)
    ours, our_amplitude = _our_run(work)
    verdict = agreement(our_amplitude, amplitude) if is_the_model else ""
    return [title, name, *times_and_ratios(theirs, ours), verdict]


def published(report: Report) -> None:
    """The scheme `published` against plain JAX, Numba and the bare matmul."""
    from experiments.benchmarks.numba_peer import by_numba

    duration, members = report.size(0.5, 0.02), report.size(64 * MORE_ON_A_GPU, 32)
    grid = Work(
        "published", "saturation", _grid(report, 110, 145), _grid(report, 100, 310), members, duration
    )
    cell = replace(
        grid, deltas=(120.0,), thresholds=(300.0,), members=report.size(1024 * MORE_ON_A_GPU**2, 32)
    )
    of_grid, of_cell = f"{len(grid.cells)} cells × {members} members", f"1 cell × {cell.members:,} members"
    report.say(f"`published`, saturation, {duration} s. {machine()}.")
    rows = [
        _row(of_grid, grid, "plain JAX", plain_jax, PAPER_STEP),
        *([_row(of_grid, grid, "Numba", by_numba, PAPER_STEP)] if ON_CPU else []),
        _row(of_grid, grid, "bare matmul", bare_matmul, PAPER_STEP, is_the_model=False),
        _row(of_cell, cell, "plain JAX", plain_jax, PAPER_STEP),
    ]
    report.table(HEADER, rows)


def _ends(values: tuple[float, ...]) -> tuple[float, ...]:
    return tuple({values[0], values[-1]})


def _error(amplitude: NDArray, reference: NDArray) -> float:
    return float(np.nan_to_num(np.abs(amplitude.mean(1) / reference.mean(1) - 1).max(), nan=np.inf))


def _longest_accurate_step(
    peer: Peer, trial: Work, reference: NDArray, tried: NDArray
) -> tuple[float, float]:
    """The first that is accurate, or else the last. Each is made to divide the duration."""
    for dt in (trial.duration / np.round(trial.duration / tried)).tolist():
        error = _error(np.median(peer(trial, dt)()[0], -1), reference)
        if error <= ACCURACY:
            break
    return dt, error


def cartesian(report: Report) -> None:
    """The scheme `cartesian` against diffrax and vbjax, each at its longest step that is good to 1 %.

    Accuracy is the worst corner cell's mean amplitude against a much finer step. All start from the same
    large amplitudes, so the noise, which they don't share, hardly enters into it.
    """
    peers: dict[str, Peer] = {
        "diffrax Heun": partial(by_diffrax, "Heun"),
        "vbjax Heun": by_vbjax,
    }
    deltas, thresholds = _grid(report, FIELD.delta_for(-1e-3), 140), _grid(report, 100, 310)
    plastic = Work(
        "cartesian",
        "saturation",
        deltas,
        thresholds,
        report.size(256 * MORE_ON_A_GPU, 4),
        report.size(0.5, 0.02),
        50,
    )
    static = Work(
        "cartesian",
        "static",
        deltas[:1],
        (0.0,),
        report.size(256 * MORE_ON_A_GPU**3, 8),
        report.size(2.0, 0.02),
        5000,
    )
    rows, errors = [], []
    for work in (plastic, static):
        # Before the trials, which would compile a part of it.
        _our_run(work)
        trial = replace(
            work, deltas=_ends(work.deltas), thresholds=_ends(work.thresholds), members=report.size(16, 4)
        )
        if work is plastic:
            # Over a longer run the noise would pass for a peer's error, and force too short a step on it.
            trial = replace(trial, duration=work.duration / 2)
        finest = {"scheme": "cartesian-explicit", "dt": 1e-5} if work is plastic else {}
        reference = trial.by_jaxfield(dtype="float64", **finest)
        errors.append(f"{100 * _error(trial.by_jaxfield(), reference):.2f} % ({work.gate})")
        steps = {
            name: _longest_accurate_step(
                peer, trial, reference, _STEPS_TRIED[work.gate][report.size(0, -1) :]
            )
            for name, peer in peers.items()
        }
        for name, (dt, error) in steps.items():
            title = f"{work.gate}, {len(work.cells)} × {work.members} members, {work.duration:g} s"
            label = f"{name}, Δt = {dt:.3g}, off by {100 * error:.2g} %"
            rows.append(_row(title, work, label, peers[name], dt))
            if work is plastic:
                rows.append(
                    _row(
                        "the same, as a user's gate", replace(work, is_own_gate=True), label, peers[name], dt
                    )
                )
    report.say(f"`cartesian`. At its default step jaxfield is off by {' and '.join(errors)}. {machine()}.")
    report.table(HEADER, rows)


def entropy(report: Report) -> None:
    """Sample entropy of many series, against antropy in a loop."""
    import antropy

    series = (
        np.random.default_rng(0).uniform(0, 2 * np.pi, (report.size(100_000, 2000), 100)).astype(np.float32)
    )
    rows64 = series.astype(float)
    tolerances = rows64.std(-1, ddof=1)

    def loop(count: int) -> NDArray:
        pairs = zip(rows64[:count], tolerances, strict=False)
        return np.array([antropy.sample_entropy(row, order=1, tolerance=r) for row, r in pairs])

    compiling, _ = timed(lambda: loop(1))
    seconds, theirs = timed(lambda: loop(len(series)))
    timing, ours = timed_twice(lambda: jf.sample_entropy(series))
    row = [f"{len(series):,} series of 100", "antropy", *times_and_ratios(Timing(seconds, compiling), timing)]
    # In float32 a pair that lies at the tolerance can fall on the other side, and one pair is 1e-3.
    difference = np.abs(ours - theirs).max()
    verdict = "agree" if difference < 3e-3 else "DIFFER"
    report.table([*HEADER[:-1], "values"], [[*row, f"{verdict} (within {difference:.0e})"]])
