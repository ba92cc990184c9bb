"""What a phase diagram costs and how right it is, against a uniform grid of interpolated probabilities."""

import math
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline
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
    """A diagram of the binary gate over δ, and z* on a log scale."""

    coupler: str
    scheme: str
    delta: tuple[float, float]
    threshold: tuple[float, float]

    def diagram(self, members: int, **options: Any) -> xr.Dataset:
        over = {"delta": self.delta, "threshold": self.threshold}
        return jf.phase_diagram(
            self.coupler, jf.binary, over=over, members=members, scheme=self.scheme, **options
        )

    def sweep(self, positions: NDArray, members: int, **options: Any) -> NDArray:
        """The simulated probability at positions of shape (position, 2), which run from 0 to 1."""
        points = {
            "delta": np.interp(positions[:, 0], (0, 1), self.delta),
            "threshold": np.exp(np.interp(positions[:, 1], (0, 1), np.log(self.threshold))),
        }
        result = jf.sweep(
            self.coupler, jf.binary, points=points, members=members, scheme=self.scheme, **options
        )
        return result[VARIABLE].values


CASES = {
    "A": Case("A", "cartesian", (110, 174), (0.2, 3.2)),
    "C": Case("C", "cartesian", (165, 261), (0.2, 50)),
    "A, published": Case("A", "published", (110, 174), (40, 640)),
}


def rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def grid_corners(positions: NDArray, shape: tuple[int, int]) -> tuple[NDArray, NDArray]:
    """A uniform grid's four nodes round each position, as (position, 4, 2), and their bilinear weights."""
    intervals = np.subtract(shape, 1)
    first = np.minimum(np.floor(positions * intervals), intervals - 1)
    corners = first[:, None] + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    return corners / intervals, (1 - np.abs(corners - (positions * intervals)[:, None])).prod(axis=2)


def smallest_grid(probability: NDArray, error: float) -> tuple[int, int]:
    """The uniform grid of fewest cells that follows a map's transition with this error.

    The diagram's own map stands in for the truth, so that every shape can be tried. It is smoother than the
    truth, which favours the grid.
    """
    side = np.linspace(0, 1, len(probability))
    spline = RectBivariateSpline(side, side, ndtri(np.clip(probability, 1e-3, 1 - 1e-3)))
    nodes = np.argwhere((probability > 0.02) & (probability < 0.98))
    # Positions between the nodes, so that no grid is right merely by sharing them.
    generator = np.random.default_rng(0)
    positions = generator.choice(nodes, 1000) + generator.uniform(-0.5, 0.5, (1000, 2))
    positions = np.clip(positions / (len(side) - 1), 0, 1)
    truth = ndtr(spline.ev(*positions.T))
    sizes = np.unique(np.geomspace(2, 200, 50).astype(int)).tolist()
    for shape in sorted(((x, y) for x in sizes for y in sizes), key=math.prod):
        corners, weights = grid_corners(positions, shape)
        if rms((ndtr(spline.ev(corners[..., 0], corners[..., 1])) * weights).sum(axis=1) - truth) <= error:
            return shape
    return sizes[-1], sizes[-1]


def measure(
    case: Case, diagram: xr.Dataset, count: int, *, runs_the_grid: bool = True, **options: Any
) -> list[str]:
    """A row of the table. The errors are against direct sweeps of the same members, at random nodes."""
    probability, members = diagram[VARIABLE].values, diagram.attrs["members"]
    # These reach past the transition, so that the direct sweep decides which nodes lie in it.
    is_near = (probability > 0.005) & (probability < 0.995)
    # One order of all the nodes, so that two diagrams of a case are tried at much the same ones.
    shuffled = np.random.default_rng(0).permutation(np.argwhere(np.ones_like(is_near)))
    nodes = shuffled[is_near[tuple(shuffled.T)]][:count]
    positions, estimate = nodes / (len(probability) - 1), probability[tuple(nodes.T)]
    truth = case.sweep(positions, members, **options)
    counts = (truth > 0.02) & (truth < 0.98)
    error = rms((estimate - truth)[counts])
    shape, grid_error = smallest_grid(probability, max(error, TARGET_ERROR)), "not run"
    if runs_the_grid:
        # Only the grid's nodes round those positions need to be simulated.
        corners, weights = grid_corners(positions[counts], shape)
        needed, indices = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
        at_corners = case.sweep(needed, members, **options)[indices.reshape(weights.shape)]
        grid_error = f"{rms((at_corners * weights).sum(axis=1) - truth[counts]):.3f}"
    runs = diagram.attrs["member_runs"]
    return [
        f"{members}",
        f"{runs:,}",
        f"{error:.3f} at {counts.sum()} points",
        f"{diagram['interpolation_error'].item():.3f}",
        "{} × {}".format(*shape),
        grid_error,
        f"{math.prod(shape) * members / runs:.1f}×",
    ]


def counts(report: Report) -> None:
    """The member-runs of each case's diagram, checks and all, and of the uniform grid with the same error."""
    rows = []
    for name, case in CASES.items():
        options = {"duration": report.size(0.5, 0.1), "progress": False}
        diagram = case.diagram(report.size(512, 8), **options)
        rows.append([name, *measure(case, diagram, report.size(100, 8), **options)])
    header = (
        "case",
        "members",
        "member-runs",
        "error",
        "its own estimate",
        "uniform grid",
        "its error",
        "saving",
    )
    report.table(header, rows)


def times(report: Report) -> None:
    """The first case from the shell, with nothing compiled, beside diffrax on the uniform grid."""
    case, members, duration = CASES["A"], report.size(512, 8), report.size(0.5, 0.1)
    command = [
        sys.executable,
        "-m",
        "jaxfield",
        "diagram",
        "--coupler",
        case.coupler,
        "--inhibition",
        "binary",
    ]
    command += ["--delta={}:{}".format(*case.delta), "--threshold={}:{}".format(*case.threshold)]
    command += [f"--members={members}", f"--duration={duration}"]
    with tempfile.TemporaryDirectory() as folder:
        ours, _ = timed(lambda: subprocess.run([*command, "--out", folder], check=True, capture_output=True))
        shape = smallest_grid(jf.load(folder)[VARIABLE].values, TARGET_ERROR)
    deltas, thresholds = tuple(np.linspace(*case.delta, 8)), tuple(np.geomspace(*case.threshold, 8))
    work = Work("cartesian", "binary", deltas, thresholds, report.size(32, 2), duration)
    compiling, run = timed(lambda: by_diffrax("Heun", work, _DIFFRAX_STEP))
    theirs = compiling + timed(run)[0] * math.prod(shape) * members / (len(work.cells) * work.members)
    report.say(
        f"On {machine()}, jaxfield diagram takes {ours:.0f} s from the shell, checks and figure included. "
        f"diffrax would take {theirs:.0f} s to step a uniform grid of {shape[0]} × {shape[1]} cells, with no "
        f"measures, as scaled from {len(work.cells)} cells × {work.members} members. That is "
        f"{theirs / ours:.0f} times as long."
    )
