"""Reading a diagram back from its Dataset, which the user may have sliced, sorted or transposed."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxfield.diagram.axes import Axis
from jaxfield.diagram.interpolation import SHAPE
from jaxfield.errors import InputError
from jaxfield.problem.grid import POINT
from jaxfield.results.manifest import update_manifest
from jaxfield.validation import number

SIMULATED = "simulated_"
NOT_WHOLE = "This needs a whole diagram, and got a part of one. Select from it afterwards."
# A value may be typed as it is printed, to six digits.
_PRINTED_PRECISION = 1e-5


def axes_of(diagram: xr.Dataset) -> list[Axis]:
    """The two axes of a diagram, whose maps must be whole."""
    if not {"effective_members", "point_is_used", "still_growing", "wavenumber"} <= diagram.keys():
        raise InputError(NOT_WHOLE)
    maps = diagram["effective_members"]
    if maps.shape != SHAPE or POINT not in diagram.dims:
        raise InputError(NOT_WHOLE)
    return [Axis(str(name), diagram[name].min().item(), diagram[name].max().item()) for name in maps.dims]


def in_usual_order(diagram: xr.Dataset) -> xr.Dataset:
    """A diagram whose maps are whole, with rising axes, and the members on the last dimension."""
    names = [axis.name for axis in axes_of(diagram)]
    return diagram.sortby(names).transpose(..., "member", missing_dims="ignore")


def simulated_points(diagram: xr.Dataset) -> xr.Dataset:
    """What a diagram really simulated, as the result of a sweep over scattered points."""
    names = [str(name) for name in diagram.variables if str(name).startswith(SIMULATED)]
    plain = {name: name.removeprefix(SIMULATED) for name in names}
    points = diagram[[name for name in names if name in diagram.data_vars]]
    if not points.data_vars:
        raise InputError(NOT_WHOLE)
    # Selecting a place on the maps leaves its values behind as coordinates, which no point need have.
    points = points.drop_vars(plain.values(), errors="ignore").rename(plain)
    return update_manifest(points, kind="sweep", variable=None, member_runs=None)


def check_was_simulated(diagram: xr.Dataset, values: Mapping[str, object]) -> None:
    """Refuse a place on the maps that is only interpolated, and name the nearest simulated point.

    The place is given by the `values` of the axes, or has been selected from the diagram.
    """
    place = {}
    for name in diagram.coords:
        simulated = diagram.coords.get(f"{SIMULATED}{name}")
        if simulated is not None and simulated.dims == (POINT,):
            if name in values:
                place[str(name)] = number(str(name), values[str(name)])
            elif not diagram[name].ndim and POINT not in values:
                place[str(name)] = diagram[name].item()
    if not place:
        return
    wanted = np.array(list(place.values()))
    points = np.column_stack([diagram[SIMULATED + name] for name in place])
    is_there = np.isclose(points, wanted, rtol=_PRINTED_PRECISION, atol=0).all(axis=1)
    if is_there.any() and place.keys() <= values.keys():
        return
    index = _nearest(place, points)
    given, nearest = (
        ", ".join(f"{name}={value:.6g}" for name, value in zip(place, row, strict=True))
        for row in (wanted, points[index])
    )
    raise InputError(
        f"The maps are interpolated, so {given} doesn't choose any members. The nearest simulated point is "
        f"at {nearest}. Give point={diagram[POINT].values[index]}."
    )


def _nearest(place: Mapping[str, float], points: np.ndarray) -> int:
    """The row of `points`, with a column for each parameter of `place`, that is drawn nearest to it."""
    squares = np.zeros(len(points))
    for (name, value), column in zip(place.items(), points.T, strict=True):
        axis = Axis(name, column.min(), column.max())
        if axis.low < axis.high:
            squares += (
                axis.positions_of(column) - axis.positions_of(np.clip(value, axis.low, axis.high))
            ) ** 2
    return int(squares.argmin())
