"""The share of the members to which something has happened, over time."""

import itertools

import xarray as xr
from matplotlib.axes import Axes

from jaxfield.errors import InputError
from jaxfield.plots.style import (
    COLOURS,
    axes,
    axis_label,
    caption,
    check_content,
    next_colour,
    setting,
    wrapped,
)


def survival(shares: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A result of `jaxfield.survival`: a curve for each cell, in its 95 % interval.

    Returns:
        The axes.

    Example:
        timed = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2, dwell=0.02)
        jf.plots.survival(jf.survival(timed))
    """
    check_content(shares, "survival")
    shares = shares.squeeze([dim for dim, size in shares.sizes.items() if size == 1 and dim != "time"])
    dims = [dim for dim in shares["share"].dims if dim != "time"]
    places = list(itertools.product(*(shares[dim].values for dim in dims)))
    if len(places) > len(COLOURS):
        raise InputError(
            f"There are {len(places)} cells, and room for {len(COLOURS)} curves. Choose values first, as in "
            f"shares.isel({dims[0]}=0)."
        )
    ax = axes(ax)
    for place in places:
        cell, colour = shares.sel(dict(zip(dims, place, strict=True))), next_colour(ax)
        label = ", ".join(map(setting, dims, place)) or "share, in its 95 % interval"
        ax.step(cell["time"], cell["share"], where="post", color=colour, gid="curve", label=label)
        ax.fill_between(
            cell["time"],
            cell["share_low"],
            cell["share_high"],
            step="post",
            color=colour,
            alpha=0.2,
            linewidth=0,
        )
    ax.set(xlabel=axis_label(shares["time"]), ylabel=axis_label(shares["share"]), ylim=(-0.04, 1.04))
    ax.set_title(wrapped(caption(shares), ax), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax
