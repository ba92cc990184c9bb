"""The share of a cell's members that end with each wavenumber, for `plots.probability`.

A mean wavenumber misleads: if half of the members have 2 cycles and half have 4, none has 3. So along one
axis each wavenumber gets a curve, and on a map each cell is divided among the wavenumbers by their shares.
The shares are kept in the table of a `maps.Estimates`, along a dimension of their own.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize

from jaxfield.plots.style import COLOURS
from jaxfield.results.probabilities import stopping_rule_of

_VARIABLE = "final_wavenumber"
# These names have spaces, so that no parameter of a user's can have one of them.
_DIM = "wavenumber shown"
_COLUMNS = {"value": "its share", "low": "its share's low", "high": "its share's high"}
# The commonest wavenumbers get a colour each, and all the others share the last.
_MOST_WAVENUMBERS, _COLOUR_OF_OTHERS = 6, "0.75"
# The area of a point's disc in square points, and the share of a cell's side that its bars fill.
_DISC_AREA, _FILLED_SIDE = 260, 0.92


def has_shares(result: xr.Dataset, variable: object) -> bool:
    """Say whether `variable` is the members' wavenumber. A comparison has only a difference of means."""
    return isinstance(variable, str) and variable == _VARIABLE and "member" in result[_VARIABLE].dims


def are_in(table: xr.Dataset) -> bool:
    """Say whether `add_shares` has added to this table."""
    return _DIM in table.dims


def add_shares(table: xr.Dataset, sweep: xr.Dataset) -> xr.Dataset:
    """Add the shares of the commonest wavenumbers and of all others, with their exact 95 % intervals.

    The table's own estimate becomes each cell's least certain share, by which a map marks uncertain cells.
    """
    values = sweep[_VARIABLE].transpose(*table["value"].dims, "member").values
    present = sweep["final_median_amplitude"].transpose(*table["value"].dims, "member").notnull().values
    found, counts = np.unique(values[present & ~np.isnan(values)], return_counts=True)
    chosen = np.sort(found[np.argsort(-counts, kind="stable")[:_MOST_WAVENUMBERS]])
    flags = [*(values == each for each in chosen), ~np.isin(values, chosen)]
    successes, trials = np.array([(each & present).sum(-1) for each in flags]), present.sum(-1)
    low, high = stopping_rule_of(sweep).interval(successes, trials)
    columns = {"value": successes / np.where(trials > 0, trials, np.nan), "low": low, "high": high}
    widest, dims = (high - low).argmax(0)[None], table["value"].dims
    for name, column in columns.items():
        least_certain = np.take_along_axis(column, widest, 0)[0]
        table = table.assign({_COLUMNS[name]: ((_DIM, *dims), column), name: (dims, least_certain)})
    return table.assign_coords({_DIM: [*(f"{each:.4g}" for each in chosen), "other"]})


def curves(table: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield a label and a plain table of estimates for each wavenumber that some member has."""
    for name in table[_DIM].values:
        one = table.sel({_DIM: name}, drop=True)
        if (one[_COLUMNS["value"]] > 0).any():
            label = "other wavenumbers" if name == "other" else f"wavenumber {name}"
            yield label, one.assign({column: one[share] for column, share in _COLUMNS.items()})


def _cumulative_shares(table: xr.Dataset) -> np.ndarray:
    """Return the summed shares up to each wavenumber, as (wavenumber, *cells). They are 0 without members."""
    return np.nan_to_num(table[_COLUMNS["value"]].transpose(_DIM, *table["value"].dims).values).cumsum(0)


def _colours(table: xr.Dataset) -> dict:
    """Return Matplotlib's keywords that colour the indices 0, 1, … of the wavenumbers."""
    count = table.sizes[_DIM]
    colours = ListedColormap([*COLOURS[: count - 1], _COLOUR_OF_OTHERS])
    return {"cmap": colours, "norm": Normalize(-0.5, count - 0.5)}


def draw_cells(ax: Axes, table: xr.Dataset, x_edges: np.ndarray, y_edges: np.ndarray) -> PolyCollection:
    """Fill each cell of a map from left to right with a bar for each wavenumber, as wide as its share.

    The table's cells are (up, across).
    """
    ends = _cumulative_shares(table)
    starts = np.concatenate([np.zeros_like(ends[:1]), ends[:-1]])
    index, row, column = np.nonzero(ends > starts)

    def position(edges: np.ndarray, cell: np.ndarray, share: np.ndarray | float, scale: str) -> np.ndarray:
        scaled = np.log(edges) if scale == "log" else edges
        inside = scaled[cell] + np.diff(scaled)[cell] * (0.5 + _FILLED_SIDE * (share - 0.5))
        return np.exp(inside) if scale == "log" else inside

    left, right = (position(x_edges, column, x[index, row, column], ax.get_xscale()) for x in (starts, ends))
    bottom, top = (position(y_edges, row, share, ax.get_yscale()) for share in (0.0, 1.0))
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
    bars = PolyCollection(list(corners), array=index, linewidths=0, **_colours(table))
    ax.add_collection(bars)
    ax.set(xlim=x_edges[[0, -1]], ylim=y_edges[[0, -1]])
    return bars


def draw_points(ax: Axes, table: xr.Dataset, across: str, up: str) -> PathCollection:
    """Draw each scattered point as a disc, with a ring for each wavenumber whose area is its share."""
    areas = _DISC_AREA * _cumulative_shares(table)
    # The largest discs come first, so that the smaller ones lie on top of them.
    index, point = (each[::-1] for each in np.nonzero(np.diff(areas, axis=0, prepend=0)))
    x, y = table[across].values[point], table[up].values[point]
    return ax.scatter(x, y, areas[index, point], index, linewidths=0, **_colours(table))


def label_colour_bar(bar: Colorbar, table: xr.Dataset) -> None:
    """Name the wavenumber of each colour."""
    bar.set_ticks(range(table.sizes[_DIM]), labels=table[_DIM].values.tolist())
    bar.set_label("wavenumber (area = share of members)")
