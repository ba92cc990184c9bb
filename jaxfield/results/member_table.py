"""The members of a request that are known so far."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.engine.machine import check_memory
from jaxfield.engine.tasks import Arrays
from jaxfield.problem.request import Request
from jaxfield.results import labels
from jaxfield.results.probabilities import add_probabilities

_BYTES_TO_JUDGE_A_MEMBER = 24.0


class MemberTable:
    """The numbers for each (cell, member), NaN until they are computed."""

    def __init__(self, request: Request) -> None:
        self.request, self._dtype = request, np.dtype(str(request.settings["dtype"]))
        shape, names = (request.grid.size, request.looks.members[-1]), request.variables
        check_memory(
            shape[0] * shape[1] * (len(names) * self._dtype.itemsize + _BYTES_TO_JUDGE_A_MEMBER),
            f"{shape[0]:,} cells with members={shape[1]:,}",
            "Give fewer members or values.",
        )
        self.numbers = {name: np.full(shape, np.nan, self._dtype) for name in names}
        self.known = np.zeros(shape, bool)
        self.inherited = np.zeros(shape, bool)  # computed for some other request

    def add(self, cells: NDArray, first_member: int, arrays: Arrays, *, inherited: bool = False) -> None:
        """Take in a rectangle of results. Cells numbered −1, and surplus members, are other requests'."""
        count = min(next(iter(arrays.values())).shape[1], self.known.shape[1] - first_member)
        ours = cells >= 0
        if count <= 0 or not ours.any():
            return
        place = cells[ours], slice(first_member, first_member + count)
        for name, values in arrays.items():
            if name not in self.numbers:
                self.numbers[name] = np.full(self.known.shape, np.nan, self._dtype)
            self.numbers[name][place] = np.where(
                self.known[place], self.numbers[name][place], values[ours, :count]
            )
        self.known[place] = True
        self.inherited[place] |= inherited

    def keep_first(self, members: NDArray) -> None:
        """Forget all but so many of each cell's members."""
        surplus = np.arange(self.known.shape[1]) >= members[:, None]
        self.known[surplus] = False
        for values in self.numbers.values():
            values[surplus] = np.nan

    def successes(self, cells: NDArray, members: int) -> dict[str, NDArray]:
        """For each probability, how many of these cells' first members count towards it."""
        numbers = {name: values[:, None] for name, values in self.request.grid.values_of(cells).items()}
        numbers |= {name: values[cells, :members] for name, values in self.numbers.items()}
        truths = self.request.event_set.truths(numbers, self.known[cells, :members])
        return {f"p_{name}": truth.holds.sum(-1) for name, truth in truths.items()}

    def going_on(self, cells: NDArray, members: int) -> NDArray:
        """Those of `cells` whose first `members` members are all known and leave an interval too wide."""
        request = self.request
        if request.ci_width is None:
            return cells[:0]
        cells = cells[self.known[cells, :members].all(-1)]
        low, high = request.looks.interval(np.array([*self.successes(cells, members).values()]), members)
        return cells[(high - low).max(0) > request.ci_width]

    def members_wanted(self) -> NDArray:
        """For each cell, the look at which it stopped or to which it is on its way."""
        looks, cells = self.request.looks.members, np.arange(self.request.grid.size)
        if self.request.search_looks:
            # Only the search knows why it stopped. A value that it never tried wants its first look.
            return np.take(looks, np.minimum(np.searchsorted(looks, self.known.sum(-1)), len(looks) - 1))
        wanted = np.zeros_like(cells)
        for members in looks:
            wanted[cells] = members
            cells = self.going_on(cells, members)
        return wanted

    def dataset(self, provenance: Mapping[str, str | float]) -> xr.Dataset:
        """The labelled result, finished or not."""
        request, grid, wanted = self.request, self.request.grid, self.members_wanted()
        width = int(wanted.max())
        surplus = np.arange(width) >= wanted[:, None]
        finished = (self.known[:, :width] | surplus).all(-1)
        variables = {"finished": xr.Variable(grid.axes, finished.reshape(grid.shape))}
        for name, numbers in self.numbers.items():
            values = np.where(surplus, np.nan, numbers[:, :width]) if surplus.any() else numbers[:, :width]
            variables[name] = xr.Variable((*grid.axes, "member"), values.reshape(*grid.shape, width))
        if request.start:
            variables |= labels.start_variables(request.start, width)
        settings = request.settings | {"members": request.members}
        if request.ci_width is not None:
            settings["ci_width"] = request.ci_width
        if request.search_looks:
            settings["search_looks"] = json.dumps(request.search_looks.to_plain())
        coordinates = labels.coordinates(grid, settings) | {"member": xr.Variable("member", np.arange(width))}
        attributes = labels.attributes("sweep", grid, settings | dict(provenance))
        result = add_probabilities(xr.Dataset(variables, coordinates, attributes), request.event_set)
        return result[sorted(result.data_vars, key=lambda name: not str(name).startswith("p_"))]
