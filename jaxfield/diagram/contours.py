"""A line and its band as a Dataset, from a diagram or from a sweep over two parameters."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.diagram.interpolation import SHAPE
from jaxfield.diagram.lines import LevelSet, values_between
from jaxfield.diagram.trust import LEVEL
from jaxfield.errors import InputError
from jaxfield.problem.grid import POINT
from jaxfield.results.kinds import check_kind
from jaxfield.results.labels import leading_probability
from jaxfield.results.manifest import Manifest, described_variable, quantity_of, update_manifest
from jaxfield.validation import choice, probability_level


@dataclass(frozen=True)
class Contour:
    """One level of one probability of a result.

    Attributes:
        table: The probability, along two axes whose values rise.
        level_set: Its line and band, in indices into `table`.
    """

    variable: str
    level: float
    table: xr.DataArray
    level_set: LevelSet

    @classmethod
    def of(cls, result: xr.Dataset, variable: object = None, level: object = LEVEL) -> "Contour":
        """Find the level set that the arguments of `jaxfield.contour` ask for, after checking them."""
        is_diagram = check_kind(result, "sweep", "diagram", user="contour").name == "diagram"
        known = [
            str(name)
            for name in result.data_vars
            if str(name).startswith("p_") and {f"{name}_low", f"{name}_high"} <= result.keys()
        ]
        if variable is None:
            variable = Manifest.of(result).variable if is_diagram else leading_probability(result)
        variable, level = choice("variable", variable, known), probability_level(level)
        table = result[[variable, f"{variable}_low", f"{variable}_high"]].squeeze()
        dims = [str(dim) for dim in table[variable].dims]
        if len(dims) != 2 or POINT in dims or any(table[dim].dtype.kind not in "iuf" for dim in dims):
            remedy = "Choose one value of any other first, with sel."
            if POINT in dims:
                remedy = "Scattered points have no grid, so use phase_diagram."
            raise InputError(
                f"A contour needs a grid of two parameters, and the axes are {', '.join(dims) or 'none'}. "
                f"{remedy}"
            )
        table = table.sortby(dims)
        probability, low, high = (each.transpose(*dims).values for each in table.data_vars.values())
        # A part of a diagram may have been thinned, and then says as little between its values as a sweep.
        make = LevelSet.of_smooth_map if is_diagram and probability.shape == SHAPE else LevelSet.of_grid
        return cls(variable, level, table[variable], make(probability, low, high, level))

    @property
    def dims(self) -> list[str]:
        """The two parameters."""
        return [str(dim) for dim in self.table.dims]

    def values_at(self, axis: int, indices: NDArray) -> NDArray[np.float64]:
        """One parameter's values at fractional indices."""
        return values_between(self.table[self.dims[axis]].values, indices)


def trace_contour(result: xr.Dataset, variable: object, level: object) -> xr.Dataset:
    """The result of `jaxfield.contour`."""
    contour = Contour.of(result, variable, level)
    pieces = contour.level_set.pieces()
    vertices = np.concatenate([np.zeros((0, 2)), *pieces])
    variables = {}
    for axis, name in enumerate(contour.dims):
        description, units = quantity_of(result[name])
        ends = np.reshape([contour.level_set.band_along(axis, vertex) for vertex in vertices], (-1, 2))
        for suffix, text, indices in (
            ("", "", vertices[:, axis]),
            ("_low", ", low end of the 95 % band", ends[:, 0]),
            ("_high", ", high end of the 95 % band", ends[:, 1]),
        ):
            values = contour.values_at(axis, indices)
            variables[name + suffix] = described_variable("vertex", values, description + text, units)
    numbers = np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])
    variables["piece_of_line"] = described_variable("vertex", numbers, "piece of the line")
    manifest = Manifest.of(result)
    if (
        "line_moves" in result.data_vars
        and set(result["line_moves"].dims) == {"line_check", "line_probe"}
        and result["line_moves"].size
        and len(vertices)
        and (contour.variable, contour.level) == (manifest.variable, LEVEL)
    ):
        nearest = _nearest_probes(result, contour, vertices, numbers)
        moves = result["line_moves"].transpose("line_check", "line_probe").values[:, nearest]
        first = np.where(moves.any(axis=0), result["line_check"].values[moves.argmax(axis=0)], "")
        variables["moved_by"] = described_variable(
            "vertex", first, "first check to move the line out of its band"
        )
    fixed = {name: each.variable for name, each in contour.table.coords.items() if not each.ndim}
    line = manifest.attach(xr.Dataset(variables, fixed))
    return update_manifest(line, kind="contour", variable=contour.variable, level=contour.level)


def _nearest_probes(
    diagram: xr.Dataset, contour: Contour, vertices: NDArray, pieces: NDArray
) -> NDArray[np.int_]:
    """For each vertex, the index of the nearest probe on its own piece, or else of the nearest of all."""
    columns = []
    for name in contour.dims:
        values = contour.table[name].values
        columns.append(np.interp(diagram[f"probe_{name}"].values, values, np.arange(len(values))))
    distances = np.linalg.norm(vertices[:, None] - np.column_stack(columns), axis=2)
    is_elsewhere = pieces[:, None] != pieces[distances.argmin(axis=0)]
    return (distances + is_elsewhere * distances.max()).argmin(axis=1)
