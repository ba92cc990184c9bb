"""The measured functional connectivity to which each member's correlations are compared."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.model.coupling import Weights
from jaxfield.model.field import Field
from jaxfield.readers.matrices import labelled_matrix, match_labels, order_by_label
from jaxfield.readers.networks import read_network
from jaxfield.readers.reading import Network, ReadOptions

NAME = "measured_correlation"
# A matrix that was saved with few digits is symmetric, and within ±1, only to about this.
_ROUNDING = 2e-3


def measured_pairs(given: Any, fields: Sequence[Field]) -> Weights:
    """Return the value for each pair of sites, in the order of `np.triu_indices`.

    `given` is a matrix, a file, or a `Network` that was read from one. Its diagonal is ignored, and one
    triangle is enough. If it and the fields have labels, it is put in the fields' order.
    """
    matrix, labels = _read(given)
    for field in fields:
        if field.sites != len(matrix):
            raise InputError(
                f"{NAME} has {len(matrix):,} sites, and the field {field.name!r} has {field.sites:,}. "
                "Give a row and a column for each site."
            )
    orders = {field.labels for field in fields} - {None}
    if len(orders) > 1:
        raise InputError(
            f"The fields' sites differ in their labels, so no one {NAME} fits. Sweep them apart."
        )
    if labels and orders:
        order = order_by_label(NAME, labels, orders.pop())
        matrix = matrix[np.ix_(order, order)]
    # In float32, so that another machine's rounding of the same data gives the same folder.
    return Weights(_checked_pairs(matrix).astype(np.float32))


def _read(given: Any) -> tuple[NDArray[np.float64], Sequence[object] | None]:
    """The matrix, and its labels if it has any."""
    if isinstance(given, str | os.PathLike):
        given = read_measured(given)
    if isinstance(given, Network):
        return given.matrix, given.labels
    if isinstance(given, xr.DataArray) and "label" in given.coords and given.dims == ("site", "other_site"):
        # A run's own matrix, whose labels are along its rows alone.
        in_order = given.sel(other_site=given["site"].values)
        return _without_blanks(in_order.values), given["label"].values.tolist()
    if hasattr(given, "columns"):
        # The diagonal can be found only once the columns are in the rows' order.
        if order := match_labels(given.columns, given.index):
            given = given.iloc[:, order]
        if _is_square_of_floats(given):
            given = type(given)(_without_blanks(np.asarray(given)), given.index, given.columns)
    elif _is_square_of_floats(given):
        given = _without_blanks(np.asarray(given))
    return labelled_matrix(NAME, given)


def _is_square_of_floats(given: Any) -> bool:
    """Whether this is a matrix that could have blanks. Anything else is left for `labelled_matrix`."""
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        return False
    is_square = values.ndim == 2 and values.shape[0] == values.shape[1]
    return is_square and values.dtype.kind == "f" and not np.ma.is_masked(given)


def _without_blanks(matrix: NDArray) -> NDArray:
    """The matrix with 0 on its diagonal, and in a triangle that is all NaN. Any other gap is refused.

    Many tools leave NaN on the diagonal, and Fisher's transform makes it infinite.
    """
    side = np.sign(np.subtract(*np.indices(matrix.shape)))
    is_blank = side == 0
    for triangle in (side > 0, side < 0):
        if np.isnan(matrix[triangle]).all():
            is_blank |= triangle
            break
    filled = np.where(is_blank, 0, matrix)
    if not np.isfinite(filled).all():
        first, second = np.argwhere(~np.isfinite(filled))[0] + 1
        raise InputError(
            f"{NAME} must be finite, but isn't for sites {first} and {second} (counting from 1). Leave out "
            "of both it and the field any site that wasn't measured."
        )
    return filled


def read_measured(path: str | os.PathLike[str], part: str | None = None) -> Network:
    """Read a file of correlations as it is laid out. `part` names the variable or sheet."""
    return read_network(path, ReadOptions(part, symmetric=False, ignores_diagonal=True))


def _checked_pairs(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """The entries above the diagonal, which must agree with those below it unless each pair is given once."""
    rows, columns = np.triu_indices(len(matrix), 1)
    above, below = matrix[rows, columns], matrix[columns, rows]
    if not (above * below).any():
        above = below = above + below
    if (gaps := np.abs(above - below)).max(initial=0) > _ROUNDING:
        worst = gaps.argmax()
        raise InputError(
            f"{NAME} must be symmetric, but sites {rows[worst] + 1} and {columns[worst] + 1} (counting from "
            f"1) have {above[worst]:g} one way and {below[worst]:g} the other. Give correlations."
        )
    if len(np.unique(above)) < 2:
        raise InputError(f"{NAME} is the same for every pair of sites, so no fit is defined. Give another.")
    if (largest := np.abs(above).max()) > 1 + _ROUNDING:
        warn(
            f"{NAME} reaches {largest:.3g}, which no correlation does. It is used as it is. If it holds "
            "Fisher's z, give its tanh.",
            InputWarning,
        )
    return (above + below) / 2
