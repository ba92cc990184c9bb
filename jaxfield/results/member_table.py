"""The members of a sweep that are known so far, whether from this call or from its folder."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.tasks import Arrays
from jaxfield.measures.built_in import optional_names
from jaxfield.problem.config import member_variables
from jaxfield.problem.design import Design
from jaxfield.problem.events import EventSet
from jaxfield.problem.grid import Grid
from jaxfield.problem.problem import Problem
from jaxfield.problem.start import Start
from jaxfield.resources import check_memory
from jaxfield.results.labels import build_result, start_variables
from jaxfield.results.manifest import Manifest
from jaxfield.results.probabilities import add_probabilities

# Beside its numbers, a member takes flags and temporary arrays. A cell takes its probabilities, its name in a
# folder and its row of the table. Each of the user's own events adds to both.
_BYTES_OF_A_MEMBER, _BYTES_OF_A_MEMBERS_EVENT = 24.0, 2.0
_BYTES_OF_A_CELL, _BYTES_OF_A_CELLS_EVENT = 800.0, 150.0


class MemberTable:
    """The numbers of each member of each cell, with all that is needed to label them as a result.

    Attributes:
        numbers: An array (cell, member) for each variable, which is NaN until the member is computed.
        known: Whether each (cell, member) has been computed.
        inherited: Whether it was computed for some other call that used the same folder.
    """

    def __init__(self, manifest: Manifest, grid: Grid, event_set: EventSet, start: Start | None) -> None:
        self.manifest, self.grid, self.event_set, self.start = manifest, grid, event_set, start
        self._dtype = np.dtype(manifest.config.dtype)
        shape = (grid.size, self.design.stopping_rule.members[-1])
        names = self.design.variables or member_variables(
            manifest.config, manifest.measures, [*manifest.events, *grid.values]
        )
        events = len(event_set.own_events)
        of_a_member = (
            len(names) * self._dtype.itemsize + _BYTES_OF_A_MEMBER + events * _BYTES_OF_A_MEMBERS_EVENT
        )
        check_memory(
            shape[0] * (shape[1] * of_a_member + _BYTES_OF_A_CELL + events * _BYTES_OF_A_CELLS_EVENT),
            f"{shape[0]:,} cells with members={shape[1]:,}",
            "Give fewer members or values.",
        )
        self.numbers = {name: np.full(shape, np.nan, self._dtype) for name in names}
        # Members that were stored before a built-in measure was added don't have it.
        self._unseen = optional_names() & {*names}
        self.known = np.zeros(shape, bool)
        self.inherited = np.zeros(shape, bool)

    @classmethod
    def for_problem(cls, problem: Problem) -> "MemberTable":
        """An empty table for the problem's members."""
        checksum = problem.start.checksum if problem.start else None
        manifest = replace(Manifest.from_problem(problem), start_checksum=checksum)
        return cls(manifest, problem.grid, problem.event_set, problem.start)

    @property
    def design(self) -> Design:
        return self.manifest.design

    def add(self, cells: NDArray, first_member: int, arrays: Arrays, *, inherited: bool = False) -> None:
        """Take in consecutive members of some cells, as arrays (cell, member).

        Members that are already known stay as they are. Cells numbered −1, and members beyond the table's
        last, belong to other calls and are passed over.
        """
        count = min(next(iter(arrays.values())).shape[1], self.known.shape[1] - first_member)
        ours = cells >= 0
        if count <= 0 or not ours.any():
            return
        index = cells[ours], slice(first_member, first_member + count)
        for name, values in arrays.items():
            if name not in self.numbers:
                self.numbers[name] = np.full(self.known.shape, np.nan, self._dtype)
            table = self.numbers[name]
            table[index] = np.where(self.known[index], table[index], values[ours, :count])
        self._unseen -= arrays.keys()
        self.known[index] = True
        self.inherited[index] |= inherited

    def keep_first(self, members: NDArray) -> None:
        """Forget all but so many of each cell's members."""
        surplus = np.arange(self.known.shape[1]) >= members[:, None]
        self.known[surplus] = False
        for values in self.numbers.values():
            values[surplus] = np.nan

    def successes(self, cells: NDArray, members: int) -> dict[str, NDArray]:
        """For each probability, by name, how many of these cells' first `members` members have its event."""
        numbers = {name: values[:, None] for name, values in self.grid.values_of(cells).items()}
        numbers |= {name: values[cells, :members] for name, values in self.numbers.items()}
        truths = self.event_set.truths(numbers, self.known[cells, :members])
        return {f"p_{name}": truth.holds.sum(-1) for name, truth in truths.items()}

    def cells_needing_more(self, cells: NDArray, members: int) -> NDArray:
        """Those of `cells` whose first `members` members are all known, and aren't enough for the design."""
        cells = cells[self.known[cells, :members].all(-1)]
        successes = np.array([*self.successes(cells, members).values()])
        return cells[self.design.needs_more(successes, members)]

    def members_wanted(self) -> NDArray:
        """For each cell, the sample size at which it stopped, or to which it is on its way."""
        sizes, cells = self.design.stopping_rule.members, np.arange(self.grid.size)
        if self.design.chooses_cells:
            # Only the search knows why it stopped. A cell that it never tried wants the first size.
            return np.take(sizes, np.minimum(np.searchsorted(sizes, self.known.sum(-1)), len(sizes) - 1))
        wanted = np.full_like(cells, sizes[0])
        for reached, following in pairwise(sizes):
            cells = self.cells_needing_more(cells, reached)
            wanted[cells] = following
        return wanted

    def dataset(self, manifest: Manifest) -> xr.Dataset:
        """The members so far as a sweep's result. `manifest` is the table's own, with its provenance."""
        grid, wanted = self.grid, self.members_wanted()
        width = int(wanted.max())
        surplus = np.arange(width) >= wanted[:, None]
        finished = (self.known[:, :width] | surplus).all(-1)
        variables = {"finished": xr.Variable(grid.axes, finished.reshape(grid.shape))}
        # The result shares the table's memory, unless another call's members must be hidden from it.
        has_surplus = (surplus & self.known[:, :width]).any()
        for name, numbers in self.numbers.items():
            values = np.where(surplus, np.nan, numbers[:, :width]) if has_surplus else numbers[:, :width]
            variables[name] = xr.Variable((*grid.axes, "member"), values.reshape(*grid.shape, width))
        if self.start:
            variables |= start_variables(self.start, width)
        result = build_result(variables, grid, manifest, {"member": xr.Variable("member", np.arange(width))})
        result = add_probabilities(result, self.event_set).drop_vars(self._unseen)
        return result[sorted(result.data_vars, key=lambda name: not str(name).startswith("p_"))]
