"""Simulating a diagram's points. Each round of them is a sweep over scattered points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.diagram.axes import Axis, parameters_at
from jaxfield.diagram.interpolation import Samples, Simulate, Values
from jaxfield.problem.aliasing import warn_of_doubtful_peaks
from jaxfield.problem.grid import label
from jaxfield.problem.problem import Problem
from jaxfield.results.member_table import MemberTable
from jaxfield.running import Runner


class Sampler:
    """Computes members at any points under one problem's settings, and computes none twice.

    Args:
        runner: Lends its workers and its progress bar to every round.
        problem: Its grid says which two parameters vary. Its folder, if it has one, keeps the members.
    """

    def __init__(self, runner: Runner, problem: Problem) -> None:
        self._runner, self._problem = runner, problem
        self._manifest = runner.manifest()
        # For each point's pair of values, the numbers of its members so far.
        self._known: dict[tuple[float, ...], Values] = {}

    @property
    def member_runs(self) -> int:
        """The members that have been asked for, whether they were computed now or found in the folder."""
        return sum(map(self._members_at, self._known))

    def simulate(self, points: Mapping[str, NDArray], members: int) -> Values:
        """The first members of these points, which are given as each parameter's values."""
        keys = self._keys(points)
        if lacking := [key for key in dict.fromkeys(keys) if self._members_at(key) < members]:
            self._compute(lacking, members)
        names = self._problem.event_set.vocabulary.variables
        values = {name: np.array([self._known[key][name][:members] for key in keys]) for name in names}
        if "bound" in self._problem.grid.values:
            # δ then follows from the axes, and an event may read it.
            values["delta"] = np.array([self._known[key]["delta"][:members] for key in keys])
        return values

    def on(self, axes: Sequence[Axis]) -> Simulate:
        """`simulate`, for positions on the grid of these axes."""
        return lambda positions, members: self.simulate(parameters_at(axes, positions), members)

    def dataset(self, axes: Sequence[Axis], samples: Samples) -> xr.Dataset:
        """These points as the result of a sweep, with exact intervals."""
        keys = self._keys(parameters_at(axes, samples.nodes))
        problem = self._problem_at(keys)
        table = MemberTable.for_problem(problem)
        self._fill(table, keys)
        table.keep_first(samples.members)
        warn_of_doubtful_peaks(problem, table.numbers)
        return table.dataset(self._manifest)

    def _keys(self, points: Mapping[str, NDArray]) -> list[tuple[float, ...]]:
        columns = [map(float, map(label, points[name])) for name in self._problem.grid.scattered]
        return list(zip(*columns, strict=True))

    def _members_at(self, key: tuple[float, ...]) -> int:
        return len(self._known[key]["late_entropy"]) if key in self._known else 0

    def _problem_at(self, keys: list[tuple[float, ...]]) -> Problem:
        grid = self._problem.grid
        return replace(
            self._problem, grid=grid.at_points(dict(zip(grid.scattered, np.array(keys).T, strict=True)))
        )

    def _fill(self, table: MemberTable, keys: list[tuple[float, ...]]) -> None:
        """Put the members of earlier rounds into a table of these points."""
        for cell, key in enumerate(keys):
            if key in self._known:
                arrays = {name: each[None] for name, each in self._known[key].items() if name != "delta"}
                table.add(np.array([cell]), 0, arrays, inherited=True)

    def _compute(self, keys: list[tuple[float, ...]], members: int) -> None:
        cells = np.arange(len(keys))
        with self._runner.next_round(self._problem_at(keys)) as runner:
            self._fill(runner.table, keys)
            runner.compute(cells, range(members))
            self._manifest = runner.manifest()
        deltas = runner.table.grid.values_of(cells)["delta"]
        for cell, key in enumerate(keys):
            numbers = {name: each[cell, :members].copy() for name, each in runner.table.numbers.items()}
            self._known[key] = numbers | {"delta": np.broadcast_to(deltas[cell], members)}
