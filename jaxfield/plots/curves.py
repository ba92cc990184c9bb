"""The results that are drawn as curves: a rare event's tail, survival over time, and a calibration."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfield.errors import InputError
from jaxfield.plots.boundaries import warn_of_other_settings
from jaxfield.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    add_shared_legend,
    axes_or_new,
    axis_label,
    caption,
    format_setting,
    is_text,
    legend_entries,
    new_figure,
    next_colour,
    outcome_caption,
    wrap_title,
)
from jaxfield.results.kinds import check_kind, rare_variable
from jaxfield.results.manifest import Manifest
from jaxfield.storage.netcdf import as_dataset

# The means that a calibration follows, each with the setting that holds its target.
_MEANS = {"median_amplitude": "target_amplitude", "order": "target_order", "inhibition_spent": None}


def tail(result: xr.Dataset, sweep: xr.Dataset | None = None, *, ax: Axes | None = None) -> Axes:
    """A result of `jaxfield.rare` along its last axis of numbers, with a curve for each value of any others.

    A hollow marker is an estimate that can't be trusted, and a cross on the axis a cell that wasn't reached.

    Args:
        sweep: One of the same model. Its curve is drawn too, in its 95 % band, wherever it is above 0.

    Returns:
        The axes.

    Example:
        tail = jf.rare("A", jf.binary, delta=140, threshold=[0.6, 0.65], duration=0.1, relative_error=0.5)
        jf.plots.tail(tail)
    """
    check_kind(result, "tail")
    variable = rare_variable(result)
    result = result.drop_dims(["time", "site", "trajectory"], errors="ignore")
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
    cells = [
        dict(zip(others, values, strict=True))
        for values in itertools.product(*(result[dim].values for dim in others))
    ]
    if len(cells) > len(COLOURS):
        raise InputError(
            f"There are {len(cells)} curves, and room for {len(COLOURS)}. Choose values first, with sel."
        )
    ax = axes_or_new(ax, (5.6, 4.4))
    for cell in cells:
        colour = next_colour(ax)
        _draw_tail_curve(
            ax, result.sel(cell), variable, colour, ", ".join(map(format_setting, cell, cell.values()))
        )
        if sweep is not None:
            _draw_plain_sampling(ax, _matching_curve(sweep, cell, variable, across), variable, colour)
    if sweep is not None:
        warn_of_other_settings("tail", result, sweep.squeeze(), ignored=("dt",))
    ax.set(yscale="log", xlabel=axis_label(result[across]), ylabel=axis_label(result[variable]))
    ax.set_ylim(top=min(ax.get_ylim()[1], 2))
    ax.set_title(wrap_title(outcome_caption(result), ax), fontsize="medium")
    entries = legend_entries(ax)
    ax.legend(entries.values(), entries, frameon=False, fontsize="small")
    return ax


def _draw_tail_curve(ax: Axes, curve: xr.Dataset, variable: str, colour: str, label: str) -> None:
    """Draw the estimates along a tail's one axis with their intervals, and mark those in doubt."""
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
        on_the_axis: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.scatter(x[missed], 0 * x[missed], 30, colour, marker="x", label="not reached", **on_the_axis)


def _matching_curve(
    sweep: xr.Dataset, cell: dict[Hashable, object], variable: str, across: Hashable
) -> xr.Dataset:
    """Return a sweep's `variable` and its interval along `across`, at the values in `cell`.

    The probability that an event doesn't happen, p_not_NAME, is taken from the sweep's p_NAME.
    """
    check_kind(sweep, "sweep")
    if variable not in sweep and (whole := variable.replace("p_not_", "p_")) in sweep:
        ends = {"": "", "_low": "_high", "_high": "_low"}
        sweep = sweep.assign({variable + end: 1 - sweep[whole + other] for end, other in ends.items()})
    try:
        curve = sweep[[variable + end for end in ("", "_low", "_high")]].sel(cell).squeeze()
    except KeyError as error:
        raise InputError(
            f"The sweep lacks {variable} or one of the tail's values ({error}). Give one that has them."
        ) from error
    if curve[variable].dims != (across,):
        raise InputError(
            f"The sweep must have the axis {across}, and no other that the tail lacks. Choose with sel."
        )
    return curve.sortby(str(across))


def _draw_plain_sampling(ax: Axes, curve: xr.Dataset, variable: str, colour: str) -> None:
    """Draw a sweep's curve in its band, wherever it is above 0 and so fits on a log axis."""
    curve = curve.where(curve[variable] > 0)
    x, band = curve[curve[variable].dims[0]], (curve[f"{variable}_low"], curve[f"{variable}_high"])
    ax.plot(x, curve[variable], "--", color=colour, linewidth=1)
    ax.plot([], [], "--", color=GREY, linewidth=1, label="plain sampling")
    ax.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)


def survival(shares: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """A result of `jaxfield.survival`: a curve for each cell, in its 95 % interval.

    Returns:
        The axes.

    Example:
        timed = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2, dwell=0.02)
        jf.plots.survival(jf.survival(timed))
    """
    check_kind(shares, "survival")
    shares = shares.squeeze([dim for dim, size in shares.sizes.items() if size == 1 and dim != "time"])
    dims = [dim for dim in shares["share"].dims if dim != "time"]
    cells = list(itertools.product(*(shares[dim].values for dim in dims)))
    if len(cells) > len(COLOURS):
        raise InputError(
            f"There are {len(cells)} cells, and room for {len(COLOURS)} curves. Choose values first, as in "
            f"shares.isel({dims[0]}=0)."
        )
    ax = axes_or_new(ax)
    for values in cells:
        cell, colour = shares.sel(dict(zip(dims, values, strict=True))), next_colour(ax)
        label = ", ".join(map(format_setting, dims, values)) or "share, in its 95 % interval"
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
    ax.set_title(wrap_title(outcome_caption(shares), ax), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax


def calibration(fit: Any) -> Figure:
    """The loss, each fitted number and the ensemble's means at each iteration, with the fresh check.

    Returns:
        The figure.

    Example:
        fit = jf.calibrate("A", jf.saturation, fit={"threshold": 10}, delta=140, target_amplitude=15,
                           duration=0.1, iterations=10)
        jf.plots.calibration(fit)
    """
    fit = as_dataset(fit)
    check_kind(fit, "calibration")
    record = Manifest.of(fit).others
    names = ["loss", *(name for name in record["fitted"].split(", ") if name in fit), *_MEANS]
    rows = math.ceil(len(names) / 3)
    figure = new_figure((9.5, 1 + 2.3 * rows))
    chosen = record["chosen_iteration"]
    for index, name in enumerate(names, 1):
        ax = figure.add_subplot(rows, 3, index, xlabel="iteration", ylabel=axis_label(fit[name]))
        ax.plot(fit["iteration"], fit[name], ".-", color=BLUE, markersize=3, linewidth=1)
        ax.axvline(chosen, color=GREY, linewidth=0.6, label="answer")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.yaxis.label.set_fontsize("small")
        if (target := _MEANS.get(name)) and target in record:
            ax.axhline(record[target], color=GREY, linestyle="--", linewidth=0.8, label="target")
        if name in _MEANS:
            mean, low, high = (float(fit[f"check_{name}{end}"]) for end in ("", "_low", "_high"))
            label = "fresh members, with 95 % interval"
            ax.errorbar(chosen, mean, [[mean - low], [high - mean]], fmt="o", color=ORANGE, label=label)
        if 0 < 30 * fit[name].min() < fit[name].max():
            ax.set_yscale("log")
    outcome = {1: "aim met", 0: "aim not met"}.get(record.get("met", -1), "own loss")
    figure.suptitle(f"{caption(fit)}: {outcome}", fontsize="medium")
    add_shared_legend(figure)
    return figure
