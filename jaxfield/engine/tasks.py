"""The unit of work: some cells that share a gate and their steps, times some members."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jaxfield.measures.built_in import Measure
from jaxfield.model.field import Field
from jaxfield.model.gates import is_at_most_one
from jaxfield.problem.config import Config
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.problem import Problem
from jaxfield.problem.start import Start
from jaxfield.problem.stimulus import Stimulus
from jaxfield.problem.time_grid import Stepping, TimeGrid
from jaxfield.schemes.base import Method, Scheme
from jaxfield.schemes.noise import seed_key

Arrays = dict[str, NDArray]


class BatchShape(NamedTuple):
    """The size of a compiled batch, and whether each cell has a field of its own. Rounding depends on it."""

    cells: int
    members: int
    has_several_fields: bool = False

    def __str__(self) -> str:
        size = f"{self.cells}x{self.members}"
        return f"{size} fields" if self.has_several_fields else size

    @classmethod
    def from_text(cls, text: str) -> "BatchShape":
        """The reverse of `str`, which is how results store a shape."""
        size, _, fields = text.strip().partition(" ")
        cells, members = size.split("x")
        return cls(int(cells), int(members), bool(fields))


class Task(Protocol):
    """What a worker can be given. `stepper.compute` has a function for each kind."""

    @property
    def size(self) -> tuple[int, int]:
        """The number of its cells, and of the members of each."""


class Tile(NamedTuple):
    """Some of a grid's cells times a range of members, and the shape of the batch that holds them."""

    cells: NDArray
    members: range
    shape: BatchShape


class Computed(NamedTuple):
    """The results of a task.

    Attributes:
        arrays: With the axes (cell, member, …).
        trajectories: With the axes (kept member, time, …).
        shapes: Those of the batches that computed it, which are smaller than asked if memory was short.
        environment: The versions and the device of the cluster's worker that computed it, if one did.
    """

    arrays: Arrays
    trajectories: Arrays
    shapes: frozenset[BatchShape]
    environment: dict[str, str] | None = None


@dataclass(frozen=True, kw_only=True)
class BatchTask:
    """Cells × members that are computed from start to finish as one batch. It is all that a worker needs.

    Attributes:
        measures: The user's measures.
        users_names: The names that the user has taken, to which a built-in measure may give way.
        shape: The size of the compiled batch, to which the cells and members are padded.
        fields: One for each cell, like the values in `params`, `stimulus_values` and `start_amplitude`.
        params: δ, and the parameters of the gate and of a user's scheme.
        cell_keys: The random key of each cell, or a single row if the cells share their noise.
        member_numbers: They select the members' noise.
        start: With a row for each member.
        keeps_trajectory: For each (cell, member).
    """

    stepping: Stepping
    inhibition: Inhibition
    measures: tuple[Measure, ...]
    users_names: frozenset[str]
    stimulus: Stimulus | None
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
        """The task that computes a tile. The problem's first `trajectories` members keep theirs."""
        grid, cells, indices = problem.grid, tile.cells, np.array(tile.members)
        gate, values = problem.gates[grid.gates_of(cells)[0]], grid.values_of(cells)
        fields = tuple(grid.variants[variant] for variant in grid.variants_of(cells))
        of_the_scheme = problem.own_scheme.parameters if problem.own_scheme else ()
        of_the_stimulus = problem.stimulus.parameters if problem.stimulus else ()
        seed = problem.config.seed
        keys = (
            grid.independent_keys(cells, seed) if problem.config.independent_cells else seed_key(seed)[None]
        )
        return cls(
            stepping=problem.stepping,
            inhibition=gate,
            measures=problem.measures,
            users_names=problem.users_names,
            stimulus=problem.stimulus,
            time_grid=problem.time_grid(fields[0], gate),
            shape=tile.shape,
            fields=fields,
            params={name: values[name] for name in ("delta", *gate.parameters, *of_the_scheme)},
            stimulus_values={name: values[name] for name in of_the_stimulus},
            start_amplitude=values["start_amplitude"],
            cell_keys=keys,
            member_numbers=problem.numbers_of_members(indices),
            start=(problem.start or Start()).of_members(indices),
            keeps_trajectory=np.broadcast_to(indices < trajectories, (len(cells), len(indices))),
        )

    @property
    def size(self) -> tuple[int, int]:
        """The cells and members that were asked for, without the padding."""
        return len(self.fields), len(self.member_numbers)

    @property
    def config(self) -> Config:
        return self.stepping.config

    @property
    def method(self) -> Method:
        """What the scheme that steps this gate declares about itself."""
        return self.stepping.method_for(self.inhibition.kind)

    @property
    def is_exact(self) -> bool:
        """Whether the cells are stepped by the model's exact transition."""
        return self.stepping.is_exact(self.fields[0], self.inhibition.kind)

    @property
    def keeps_records(self) -> bool:
        """Whether the measures over time and the last state are kept, as they are in a run."""
        return self.stepping.kept_records is not None

    @property
    def monitors_gate(self) -> bool:
        """Whether to track how well the step follows the gate. `cubic` passes 1, and a user's may too."""
        can_be_judged = (
            self.stepping.rules.monitors_gates and self.method.accurate_rate_times_step is not None
        )
        is_known = self.inhibition.built_in_name is not None and is_at_most_one(self.inhibition.function)
        return can_be_judged and not is_known

    def build_scheme(self, field: Field) -> Scheme:
        """The pure scheme that steps one member of this field."""
        build = self.method.build_exact if self.is_exact and self.method.build_exact else self.method.build
        scheme = build(field, self.inhibition.gate, dt=self.time_grid.dt, dtype=self.config.dtype)
        return scheme.for_stimulus(field) if self.stimulus else scheme

    def part(self, cells: slice, members: slice, shape: BatchShape) -> "BatchTask":
        """Some of the cells and members, as a task of another shape."""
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
