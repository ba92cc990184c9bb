"""What a phase diagram costs and how right it is, against a uniform grid of interpolated probabilities."""

import itertools
import math
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import map_coordinates
from scipy.special import ndtr, ndtri

import jaxfield as jf
from experiments.benchmarks.jax_peers import by_diffrax
from experiments.benchmarks.work import Work, machine, timed
from experiments.report import Report

VARIABLE, TARGET_ERROR = "p_bounded_pattern", 0.03
# The longest step at which Heun's method has amplitudes within 1 %, as the part `cartesian` finds it.
_DIFFRAX_STEP = 2.6e-4


@dataclass(frozen=True)
class Case:
    """A diagram of the binary gate over δ, and z* on a log scale.

    The slower cases have fewer members or shorter runs. No case has seed 0, on which the method was tuned.
    """

    coupler: str
    scheme: str
    delta: tuple[float, float]
    threshold: tuple[float, float]
    members: int
    duration: float
    seed: int

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that the diagram and the direct sweep share."""
        names = ("scheme", "members", "duration", "seed")
        return {name: getattr(self, name) for name in names} | {"progress": False}

    def diagram(self, folder: Path) -> xr.Dataset:
        """Make the diagram, in a folder of its own within this one, from which it can go on."""
        over = {"delta": self.delta, "threshold": self.threshold}
        out = folder / f"diagram-{self.coupler}-{self.scheme}-{self.duration:g}s-{self.seed}"
        return jf.phase_diagram(self.coupler, jf.binary, over=over, out=out, **self.settings)

    def sweep(self, points: dict[str, NDArray]) -> NDArray:
        """The simulated probability at these points, from the diagram's own members."""
        return jf.sweep(self.coupler, jf.binary, points=points, **self.settings)[VARIABLE].values


CASES = [
    Case("A", "cartesian", (110, 174), (0.2, 3.2), members=512, duration=0.5, seed=1),
    Case("A", "cartesian", (110, 174), (0.2, 3.2), members=512, duration=0.5, seed=2),
    Case("C", "cartesian", (165, 261), (0.2, 50), members=128, duration=0.5, seed=1),
    Case("A", "published", (110, 174), (40, 640), members=128, duration=0.2, seed=1),
]


def rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def in_transition(probability: NDArray) -> NDArray[np.bool_]:
    return (probability > 0.02) & (probability < 0.98)


def smallest_grid(probability: NDArray, error: float) -> tuple[int, ...]:
    """The uniform grid of fewest cells whose bilinear interpolation follows a transition with this error.

    The diagram's own map stands in for the truth, so that every shape can be tried. It is smoother than the
    truth, which favours the grid.
    """
    side = np.linspace(0, 1, len(probability))
    spline = RectBivariateSpline(side, side, ndtri(np.clip(probability, 1e-3, 1 - 1e-3)))
    # Positions between the nodes, so that no grid is right merely by sharing them.
    generator = np.random.default_rng(0)
    positions = generator.choice(np.argwhere(in_transition(probability)), 1000)
    positions = np.clip((positions + generator.uniform(-0.5, 0.5, positions.shape)) / (len(side) - 1), 0, 1)
    truth = ndtr(spline.ev(*positions.T))
    for shape in sorted(itertools.product(range(2, len(side) + 1), repeat=2), key=math.prod):
        cells = ndtr(spline(*(np.linspace(0, 1, size) for size in shape)))
        if rms(map_coordinates(cells, (positions * np.subtract(shape, 1)).T, order=1) - truth) <= error:
            return shape
    return probability.shape


def error_in_transition(case: Case, diagram: xr.Dataset, count: int) -> NDArray:
    """The diagram less a direct sweep, at those of `count` random nodes that lie in the transition."""
    probability = diagram[VARIABLE].values
    # These reach past the transition, so that the direct sweep decides which nodes lie in it.
    near = np.argwhere((probability > 0.005) & (probability < 0.995))
    across, up = np.random.default_rng(case.seed).permutation(near)[:count].T
    truth = case.sweep(
        {"delta": diagram["delta"].values[across], "threshold": diagram["threshold"].values[up]}
    )
    return (probability[across, up] - truth)[in_transition(truth)]


def counts(report: Report) -> None:
    """The member-runs of each case's diagram, checks and all, and the uniform grids that it stands for."""
    rows = []
    for case in report.size(CASES, [replace(CASES[0], members=8, duration=0.1)]):
        diagram = case.diagram(report.folder)
        errors, runs = error_in_transition(case, diagram, report.size(60, 16)), diagram.attrs["member_runs"]
        grids = [smallest_grid(diagram[VARIABLE].values, error) for error in (rms(errors), TARGET_ERROR)]
        rows.append(
            [
                f"{case.coupler}, `{case.scheme}`, {case.duration:g} s, seed {case.seed}",
                case.members,
                f"{runs:,}",
                f"{rms(errors):.3f} at {len(errors)} values",
                f"{diagram['interpolation_error'].item():.3f}",
                *(f"{x} × {y}: {x * y * case.members / runs:.1f}×" for x, y in grids),
            ]
        )
    grids_header = ("grid with that error", f"grid with an error of {TARGET_ERROR:g}")
    report.table(("case", "members", "member-runs", "error", "its own estimate", *grids_header), rows)


def times(report: Report) -> None:
    """The first case from the shell, with nothing compiled, beside diffrax on the uniform grid."""
    case = report.size(CASES[0], replace(CASES[0], members=8, duration=0.1))
    flags = (
        f"--coupler {case.coupler} --inhibition binary --members {case.members} --duration {case.duration} "
        "--seed {} --delta {}:{} --threshold {}:{}".format(case.seed, *case.delta, *case.threshold)
    )
    command = [sys.executable, "-m", "jaxfield", "diagram", *flags.split()]
    with tempfile.TemporaryDirectory() as folder:
        ours, _ = timed(lambda: subprocess.run([*command, "--out", folder], check=True, capture_output=True))
        shape = smallest_grid(jf.load(folder)[VARIABLE].values, TARGET_ERROR)
    deltas = tuple(np.linspace(case.delta[0], case.delta[1], 8))
    thresholds = tuple(np.geomspace(case.threshold[0], case.threshold[1], 8))
    work = Work("cartesian", "binary", deltas, thresholds, report.size(32, 2), case.duration)
    compiling, run = timed(lambda: by_diffrax("Heun", work, _DIFFRAX_STEP))
    theirs = compiling + timed(run)[0] * math.prod(shape) * case.members / (len(work.cells) * work.members)
    report.say(
        f"On {machine()}, jaxfield diagram takes {ours:.0f} s from the shell, checks and figure included. "
        f"diffrax would take {theirs:.0f} s to step a uniform grid of {shape[0]} × {shape[1]} cells, with no "
        f"measures, as scaled from {len(work.cells)} cells × {work.members} members. That is "
        f"{theirs / ours:.0f} times as long."
    )
