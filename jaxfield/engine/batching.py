"""Choosing which cells share a batch, and how many cells and members go into one.

A batch is a rectangle of cells × members that one compiled program steps together. Each (cell, member) in it
is called a lane. Work is counted in site-steps, which are one step of one site of a plain ring.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfield.engine.tasks import BatchShape
from jaxfield.measures.signals import values_in_sums
from jaxfield.model.field import Field, additions_of, connections_of, is_lattice
from jaxfield.problem.grid import POINT
from jaxfield.problem.problem import Problem
from jaxfield.problem.time_grid import TimeGrid
from jaxfield.schemes.delayed import history_slots
from jaxfield.schemes.operators import MOST_SITES_FOR_A_MATRIX

MOST_SEGMENTS_PER_CALL = 104
_WORK_OF_A_DELAYED_WAVE = 8


def member_values(field: Field, time_grid: TimeGrid, signals: tuple[str, ...]) -> int:
    """Count the complex numbers that a member needs on the device: its state, history, samples and sums."""
    values = field.sites * (1 + history_slots(field, time_grid.dt))
    if time_grid.sampling:
        values += field.sites * MOST_SEGMENTS_PER_CALL
        values += values_in_sums(signals, field.sites, time_grid.sampling) // 2
    return values


def step_work(field: Field) -> int:
    """Estimate the work of one step of one member, in site-steps."""
    return _delayed_work(field) if additions_of(field).speed else field.sites


@lru_cache(maxsize=8)
def _delayed_work(field: Field) -> int:
    """Estimate `step_work` for a field with delays, in which each connection is read apart."""
    connections = connections_of(field)
    if connections.is_lattice:
        return field.sites * _WORK_OF_A_DELAYED_WAVE
    return field.sites * (1 + int(np.count_nonzero(connections.weights, axis=1).max()))


@dataclass(frozen=True)
class _BatchLimits:
    """A platform's good batch sizes, in sites summed over the batch."""

    most: int
    most_with_delays: int  # since the histories share the cache
    most_values: int  # with histories and signals too
    least: int  # a small job is not split below this
    fewest_batches: int  # for each device, so that every core has work
    step_overhead: int  # the fixed cost of a step, as the sites that would take as long
    site_steps: float  # the most work in one batch, since only finished batches are saved
    most_padding: float  # the members computed for each one wanted, in a shape that is used again
    round_shape: tuple[int, int]  # the most (cells, members) in the one shape of a design that goes in rounds


# A CPU batch stays in its core's cache, but outlasts the few milliseconds that Python spends on it.
# A GPU batch fills the device with under 1 GB.
_CPU = _BatchLimits(
    most=25_600,
    most_with_delays=12_800,
    most_values=2**22,
    least=3_200,
    fewest_batches=16,
    step_overhead=1_300,
    site_steps=8e8,
    most_padding=math.inf,
    round_shape=(8, 16),
)
_GPU = _BatchLimits(
    most=2**22,
    most_with_delays=2**22,
    most_values=2**26,
    least=2**17,
    fewest_batches=1,
    step_overhead=2**18,
    site_steps=4e10,
    most_padding=1.3,
    round_shape=(64, 32),
)
# An FFT is vectorised across the batch, which matters more than the cache.
_LANES_OF_AN_FFT = 4
# With this many cells, a field's own batches share their noise well enough.
_CELLS_TO_GO_ALONE = 8
# Reading a cell's own matrix takes as long as stepping this many members.
_MEMBERS_FOR_A_MATRIX = 3
_MOST_MATRIX_ENTRIES = 2**26


def _can_mix(field: Field) -> bool:
    """Say whether this field can share a batch with others. Delays give each arrays of its own size."""
    is_small = is_lattice(field) or field.sites <= MOST_SITES_FOR_A_MATRIX
    return is_small and "delays" not in additions_of(field).in_use


class Batcher:
    """Picks the batches of one job, and remembers their shapes so that it can use them again.

    On a CPU the shapes don't depend on the number of cores or workers, and so neither does the rounding.
    """

    def __init__(self, problem: Problem, platform: str, devices: int) -> None:
        self._problem, self._limits = problem, _CPU if platform == "cpu" else _GPU
        self._devices = 1 if platform == "cpu" else devices
        self._compiled: dict[Hashable, list[BatchShape]] = {}
        self._groups: dict[Hashable, int] = {}

    def groups_of(self, cells: NDArray) -> NDArray:
        """Return a group number for each of these cells. Cells of one group can share a batch."""
        grid = self._problem.grid
        pairs, indices = np.unique(
            grid.variants_of(cells) * len(grid.gates) + grid.gates_of(cells), return_inverse=True
        )
        keys = (self._group_key(*divmod(pair, len(grid.gates))) for pair in pairs.tolist())
        return np.array([self._groups.setdefault(key, len(self._groups)) for key in keys], int)[indices]

    def _group_key(self, variant: int, gate: int) -> Hashable:
        """Return a key that is equal for the variants of the field and the gates that can share a batch."""
        problem, field = self._problem, self._problem.grid.variants[variant]
        cells_of_each = problem.grid.size // (len(problem.grid.variants) * len(problem.gates))
        added = additions_of(field).in_use
        if cells_of_each < _CELLS_TO_GO_ALONE and _can_mix(field):
            return gate, field.shape, is_lattice(field), added, problem.time_grid(field, problem.gates[gate])
        return gate, variant

    def shape(self, cells: NDArray, members: int) -> BatchShape:
        """Choose the batch shape that computes `members` members of these cells, of one group, soonest."""
        problem, variants = self._problem, self._problem.grid.variants_of(cells)
        field, gate = problem.grid.variants[variants[0]], problem.gates[problem.grid.gates_of(cells)[0]]
        time_grid = problem.time_grid(field, gate)
        steps = time_grid.steps * step_work(field) // field.sites
        several = bool((variants != variants[0]).any())
        most = self._most_lanes(field, steps)
        fitting = max(1, self._limits.most_values // member_values(field, time_grid, problem.config.signals))
        most = problem.execution.batch_size or min(most, fitting)
        if problem.design.goes_in_rounds:
            return self._shape_of_every_round(field, most)
        wanted = self._wanted_lanes(field.sites, len(cells) * members)
        # Cells with fields of their own need many members for each matrix, and many cells for the noise.
        # An exact run is so brief that a small batch would mostly wait for Python.
        lanes = most if several or problem.stepping.is_exact(field, gate.kind) else min(most, wanted)

        def cost(batch_cells: ArrayLike, batch_members: ArrayLike) -> NDArray:
            """Return the site-steps that all the batches of this shape need for one step."""
            # Drawing a member's noise costs about as much as stepping it.
            draws = batch_cells if problem.config.independent_cells else 1
            work = np.add(batch_cells, draws) * batch_members
            if several:
                work = work + np.multiply(_MEMBERS_FOR_A_MATRIX, batch_cells)
            batches = np.ceil(np.divide(len(cells), batch_cells)) * np.ceil(np.divide(members, batch_members))
            return batches * (work * field.sites + self._limits.step_overhead)

        # Try each number of cells, with the members split evenly over the batches that they then need.
        matrices = (
            _MOST_MATRIX_ENTRIES // min(field.sites, MOST_SITES_FOR_A_MATRIX) ** 2 if several else lanes
        )
        batch_cells = np.arange(1, min(len(cells), lanes, matrices) + 1)
        batch_members = np.ceil(members / np.ceil(members / (lanes // batch_cells))).astype(int)
        best = np.argmin(cost(batch_cells, batch_members))
        shape = BatchShape(int(batch_cells[best]), int(batch_members[best]), several)

        # A shape that has been compiled already may be sooner, though it fits less well.
        compiled = self._compiled.setdefault((field.sites, several), [])
        for earlier in reversed(compiled):
            # Compiling for a new shape takes about as long as the longest batch.
            saved = (cost(earlier.cells, earlier.members) - cost(shape.cells, shape.members)) * steps
            lanes_computed = math.prod(
                -(-n // size) * size for n, size in zip((len(cells), members), earlier, strict=False)
            )
            is_thrifty = lanes_computed <= self._limits.most_padding * len(cells) * members
            if saved <= self._limits.site_steps and is_thrifty and earlier.cells * earlier.members <= most:
                return earlier
        compiled.append(shape)
        return shape

    def _shape_of_every_round(self, field: Field, lanes: int) -> BatchShape:
        """Choose one shape, of at most so many lanes, that suits any round, so as to compile once."""
        do_fields_vary = POINT in self._problem.grid.variant_dims
        most_cells, most_members = self._limits.round_shape
        if do_fields_vary and not _can_mix(field):
            most_cells, most_members = 1, 2 * most_members
        members = min(most_members, self._problem.design.members, lanes)
        return BatchShape(min(most_cells, lanes // members), members, do_fields_vary and _can_mix(field))

    def _wanted_lanes(self, sites: int, total: int) -> int:
        """Return the lanes in a batch that spread `total` lanes well over the cores or devices."""
        share = -(-total // (self._limits.fewest_batches * self._devices))
        return self._problem.execution.batch_size or max(share, self._limits.least // sites, _LANES_OF_AN_FFT)

    def _most_lanes(self, field: Field, steps: int) -> int:
        """Return the most lanes that fit a batch, and finish soon enough to be saved."""
        brief = self._limits.site_steps / steps
        if self._limits is _GPU:
            brief = max(brief, _GPU.least)
        most = self._limits.most_with_delays if additions_of(field).speed else self._limits.most
        roomy = max(most, _LANES_OF_AN_FFT * field.sites)
        return self._problem.execution.batch_size or max(1, int(min(roomy, brief) // field.sites))
