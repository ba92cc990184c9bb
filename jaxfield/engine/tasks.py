"""A block is the unit of work: some cells with one gate and one clock, times some members."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxfield.model.field import Field
from jaxfield.problem.config import Settings
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.problem import Problem
from jaxfield.problem.start import Start
from jaxfield.problem.time_grid import TimeGrid
from jaxfield.schemes.noise import seed_key

Arrays = dict[str, NDArray]


class BatchShape(NamedTuple):
    """The size of a compiled batch, and whether each cell has a field of its own. Rounding depends on it."""

    cells: int
    members: int
    has_several_fields: bool = False

    def __str__(self) -> str:
        return f"{self.cells}x{self.members}" + " fields" * self.has_several_fields

    @classmethod
    def from_text(cls, text: str) -> "BatchShape":
        size, _, fields = text.strip().partition(" ")
        cells, members = size.split("x")
        return cls(int(cells), int(members), bool(fields))


class Task(Protocol):
    """What a worker can be given."""

    @property
    def size(self) -> tuple[int, int]:
        """Its cells, and the members of each."""


class Tile(NamedTuple):
    """Cells of a grid times a range of members, and the shape of the batch that holds them."""

    cells: NDArray
    members: range
    shape: BatchShape


class Computed(NamedTuple):
    """A block's results.

    Attributes:
        arrays: With the axes (cell, member, …).
        trajectories: With the axes (kept member, time, …).
        shapes: Those of the batches that computed it, which are smaller than asked if memory was short.
    """

    arrays: Arrays
    trajectories: Arrays
    shapes: frozenset[BatchShape]


@dataclass(frozen=True, kw_only=True)
class BatchTask:
    """Cells × members, computed from start to finish as one batch of the size `shape`, which may pad them.

    Attributes:
        fields: Each cell's, as are `params`, `stimulus_values` and `start_amplitude`.
        cell_keys: One row if the cells share their noise.
        start: With a row for each member.
        keeps_trajectory: For each (cell, member).
    """

    settings: Settings
    inhibition: Inhibition
    time_grid: TimeGrid
    shape: BatchShape
    fields: tuple[Field, ...]
    params: Arrays
    stimulus_values: Arrays
    start_amplitude: NDArray
    cell_keys: NDArray[np.uint32]
    member_numbers: NDArray
    start: Start
    keeps_trajectory: NDArray[np.bool_]

    @classmethod
    def of(cls, problem: Problem, tile: Tile, trajectories: int = 0) -> "BatchTask":
        """The work for a tile. The job's first `trajectories` members keep theirs."""
        grid, cells, places = problem.grid, tile.cells, np.array(tile.members)
        gate, values = problem.gates[grid.gates_of(cells)[0]], grid.values_of(cells)
        fields = tuple(grid.variants[variant] for variant in grid.variants_of(cells))
        scheme_parameters = problem.own_scheme.parameters if problem.own_scheme else ()
        seed, stimulus = problem.settings.seed, problem.settings.stimulus
        return cls(
            settings=problem.settings,
            inhibition=gate,
            time_grid=problem.time_grid(fields[0], gate),
            shape=tile.shape,
            fields=fields,
            params={name: values[name] for name in ("delta", *gate.parameters, *scheme_parameters)},
            stimulus_values={name: values[name] for name in (stimulus.parameters if stimulus else ())},
            start_amplitude=values["start_amplitude"],
            cell_keys=grid.independent_keys(cells, seed)
            if problem.independent_cells
            else seed_key(seed)[None],
            member_numbers=problem.member_numbers(places),
            start=(problem.start or Start()).of_members(places),
            keeps_trajectory=np.broadcast_to(places < trajectories, (len(cells), len(places))),
        )

    @property
    def size(self) -> tuple[int, int]:
        """The cells and members that were asked for."""
        return len(self.fields), len(self.member_numbers)

    def part(self, cells: slice, members: slice, shape: BatchShape) -> "BatchTask":
        """Some of the cells and members, as a block of another shape."""
        return replace(
            self,
            shape=shape,
            fields=self.fields[cells],
            params={name: values[cells] for name, values in self.params.items()},
            stimulus_values={name: values[cells] for name, values in self.stimulus_values.items()},
            start_amplitude=self.start_amplitude[cells],
            cell_keys=self.cell_keys[cells] if len(self.cell_keys) > 1 else self.cell_keys,
            member_numbers=self.member_numbers[members],
            start=self.start.of_members(np.arange(self.size[1])[members]),
            keeps_trajectory=self.keeps_trajectory[cells, members],
        )
