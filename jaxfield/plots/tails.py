"""A rare event's probability, on a log axis."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxfield.errors import InputError
from jaxfield.plots.boundaries import warn_of_other_settings
from jaxfield.plots.style import (
    COLOURS,
    GREY,
    axes,
    axis_label,
    caption,
    check_content,
    is_text,
    next_colour,
    setting,
    wrapped,
)


def tail(result: xr.Dataset, sweep: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
    """A result of `jaxfield.rare` along its last axis of numbers, with a curve for each value of any others.

    A hollow marker is an estimate that can't be trusted, and a cross on the axis a cell that wasn't reached.

    Args:
        sweep: One of the same model. Its curve is drawn too, in its 95 % band, wherever it has hits.

    Returns:
        The axes.

    Example:
        tail = jf.rare("A", jf.binary, delta=140, threshold=[0.6, 0.65], duration=0.1, relative_error=0.5)
        jf.plots.tail(tail)
    """
    check_content(result, "tail")
    variable, result = (
        result.attrs["rare_variable"],
        result.drop_dims(["time", "site", "trajectory"], errors="ignore"),
    )
    along = [dim for dim in result[variable].dims if not is_text(result[dim])]
    if not along:
        raise InputError(
            "This figure needs an axis of numbers. Give rare a sequence, such as threshold=[0.5, 0.6]."
        )
    across = max(reversed(along), key=lambda dim: result.sizes[dim])
    result = result.squeeze(
        [dim for dim, size in result.sizes.items() if size == 1 and dim != across]
    ).sortby(across)
    others = [dim for dim in result[variable].dims if dim != across]
    places = [
        dict(zip(others, values, strict=True))
        for values in itertools.product(*(result[dim].values for dim in others))
    ]
    if len(places) > len(COLOURS):
        raise InputError(
            f"There are {len(places)} curves, and room for {len(COLOURS)}. Choose values first, with sel."
        )
    ax = axes(ax, (5.6, 4.4))
    for place in places:
        colour = next_colour(ax)
        _estimates(ax, result.sel(place), variable, colour, ", ".join(map(setting, place, place.values())))
        if sweep is not None:
            _plain_sampling(ax, _matching(sweep, place, variable, across), variable, colour)
    if sweep is not None:
        warn_of_other_settings("tail", result, sweep.squeeze(), ignored=("dt",))
    ax.set(yscale="log", xlabel=axis_label(result[across]), ylabel=axis_label(result[variable]))
    ax.set_ylim(top=min(ax.get_ylim()[1], 2))
    ax.set_title(wrapped(caption(result), ax), fontsize="medium")
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    ax.legend(entries.values(), entries, frameon=False, fontsize="small")
    return ax


def _estimates(ax: Axes, curve: xr.Dataset, variable: str, colour: str, label: str) -> None:
    x, status = curve[curve[variable].dims[0]].values, curve["status"].values
    p, low, high = (curve[variable + end].values for end in ("", "_low", "_high"))
    ax.plot(
        x,
        p,
        "o-",
        color=colour,
        gid="curve",
        markersize=4,
        linewidth=1,
        label=label or "rare, with 95 % interval",
    )
    ax.vlines(x, np.maximum(low, p / 100), high, color=colour, linewidth=1)
    if (doubted := np.isin(status, ["untrusted", "unfinished"])).any():
        ax.scatter(x[doubted], p[doubted], 30, "white", edgecolors=GREY, zorder=3, label="not to be trusted")
    if (missed := status == "not reached").any():
        place = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.scatter(x[missed], 0 * x[missed], 30, colour, marker="x", label="not reached", **place)  # type: ignore[arg-type]


def _matching(sweep: xr.Dataset, place: dict, variable: str, across: object) -> xr.Dataset:
    check_content(sweep, "sweep")
    if variable not in sweep and (whole := variable.replace("p_not_", "p_")) in sweep:
        ends = {"": "", "_low": "_high", "_high": "_low"}
        sweep = sweep.assign({variable + end: 1 - sweep[whole + other] for end, other in ends.items()})
    try:
        curve = sweep[[variable + end for end in ("", "_low", "_high")]].sel(place).squeeze()
    except KeyError as error:
        raise InputError(
            f"The sweep lacks {variable} or one of the tail's values ({error}). Give one that has them."
        ) from error
    if curve[variable].dims != (across,):
        raise InputError(
            f"The sweep must have the axis {across}, and no other that the tail lacks. Choose with sel."
        )
    return curve.sortby(str(across))


def _plain_sampling(ax: Axes, curve: xr.Dataset, variable: str, colour: str) -> None:
    curve = curve.where(curve[variable] > 0)
    x, band = curve[curve[variable].dims[0]], (curve[f"{variable}_low"], curve[f"{variable}_high"])
    ax.plot(x, curve[variable], "--", color=colour, linewidth=1)
    ax.plot([], [], "--", color=GREY, linewidth=1, label="plain sampling")
    ax.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
