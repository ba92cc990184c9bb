"""A sweep's estimates: a curve for one axis, a map for two, and panels of maps for more."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from jaxfield.errors import InputError
from jaxfield.plots.boundaries import draw_boundary, warn_of_other_settings
from jaxfield.plots.estimates import Estimates
from jaxfield.plots.scales import positions
from jaxfield.plots.style import (
    GREY,
    axes,
    caption,
    check_content,
    is_text,
    next_colour,
    setting,
    shared_legend,
    wrapped,
)
from jaxfield.results.labels import leading_probability

_MOST_PANELS = 24
# Beside one other axis, these give a curve for each value.
_AXES_OF_CURVES = ("variable", "inhibition")
_WIDE_SHARE_OF_THE_SCALE = 0.2


def probability(
    sweep: xr.Dataset,
    variable: str | Sequence[str] | None = None,
    *,
    boundary: xr.Dataset | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw a probability, a measure's mean or a difference, over the axes that have several values.

    One axis gives a curve with its 95 % interval, and two a map, with the first axis across. More give
    a panel for each value of the leading axes. A dot marks a cell that is uncertain, a cross one that
    lacks members, and a triangle one whose bounded members are still growing.

    Args:
        sweep: A result of `sweep` or of `compare`.
        variable: Any p_NAME, or a late_ or final_ value, whose mean is drawn. A list gives a curve or a
            panel for each. By default "p_bounded_pattern", or for a network "p_synchrony".
        boundary: A result of `jaxfield.boundary`, to draw over a curve or a single map.

    Returns:
        The axes, or an array of them for several panels.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.plots.probability(grid, ["p_pattern", "p_bounded"])
    """
    check_content(sweep, "sweep", "comparison")
    if variable is None:
        variable = leading_probability(sweep) if boundary is None else "p_bounded_pattern"
    shown = Estimates.of(sweep, variable)
    dims = [str(dim) for dim in shown.table["value"].dims if shown.table.sizes[dim] > 1]
    table = shown.table.squeeze().drop_vars([] if "variable" in dims else "variable", errors="ignore")
    shown = replace(shown, table=table.sortby([dim for dim in dims if not is_text(table[dim])]))
    title = _title(sweep, caption(shown.table))
    if boundary is not None and (len(dims) not in (1, 2) or any(is_text(table[dim]) for dim in dims)):
        raise InputError(
            "A boundary is drawn over one or two axes of numbers. Choose values first, with sel."
        )
    if len(dims) > 2:
        return _panels(shown, dims, title, ax)
    ax = axes(ax, (5.6, 4.4))
    if of_curves := next((dim for dim in _AXES_OF_CURVES if dim in dims and len(dims) == 2), None):
        for value in shown.table[of_curves].values:
            _curve(ax, shown.at(**{of_curves: value}), setting(of_curves, value))
    elif len(dims) == 2:
        ax.figure.colorbar(_map(ax, shown, dims[0], dims[1]), ax=ax, label=shown.label)
    else:
        _curve(ax, shown if dims else replace(shown, table=shown.table.expand_dims("field")))
    if boundary is not None:
        draw_boundary(ax, boundary, dims[0], dims[1] if len(dims) == 2 else None)
        warn_of_other_settings("boundary", boundary, shown.table.assign_attrs(variable=variable))
    ax.set_title(wrapped(title, ax), fontsize="medium")
    _legend_below(ax)
    return ax


def _title(result: xr.Dataset, caption: str) -> str:
    counts = np.concatenate(
        [np.ravel(result[name]) for name in ("members", "members_a", "members_b") if name in result]
    )
    members = f"{counts.max():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
    parts = [f"{result.attrs['duration']:g} s"] if "duration" in result.attrs else []
    parts += [f"{members} members", *["unfinished"] * (not np.all(result.get("finished", True)))]
    return caption + (", " if "\n" in caption else "\n") + ", ".join(parts)


def _legend_below(ax: Axes) -> None:
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        # The ticks' labels may be tall, so the legend hangs from the axis's own label.
        ax.figure.draw_without_rendering()  # type: ignore[union-attr]
        bottom = ax.transAxes.inverted().transform(ax.xaxis.label.get_window_extent())[0, 1]
        inches, fits_twice = ax.bbox.width / ax.figure.dpi, max(map(len, entries)) < 25
        columns = 3 if inches > 4 else 2 if inches > 2.5 and fits_twice else 1
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, bottom)}
        ax.legend(entries.values(), entries, ncols=columns, frameon=False, fontsize="small", **place)


def _marks(ax: Axes, table: xr.Dataset, x: np.ndarray, y: np.ndarray) -> None:
    for name, marker in (("lacks_members", "X"), ("still_growing", "^")):
        if (where := table[name].values).any():
            label = name.replace("_", " ")
            ax.scatter(x[where], y[where], 28, "white", marker=marker, edgecolors=GREY, label=label, zorder=3)


def _mark_growth_rate(ax: Axes, shown: Estimates, dim: str, edges: np.ndarray, *, is_across: bool) -> None:
    """Beyond δ = λ*, full inhibition is enough to stop the growth."""
    if dim == "delta" and (rate := shown.growth_rate) is not None and edges[0] < rate < edges[-1]:
        line = ax.axvline if is_across else ax.axhline
        line(rate, color="0.55", linestyle="--", linewidth=1, label=f"δ = λ* = {rate:.4g}")


def _curve(ax: Axes, shown: Estimates, label: str | None = None) -> None:
    value, low, high = (shown.table[name].values for name in ("value", "low", "high"))
    (dim,), colour = shown.table["value"].dims, next_colour(ax)
    x, edges = positions(ax.xaxis, shown.table[dim])
    if is_text(shown.table[dim]):
        earlier = sum(line.get_gid() == "curve" for line in ax.lines)
        x, errors = x + 0.08 * earlier, [value - low, high - value]
        label = label or "estimate and 95 % interval"
        ax.errorbar(x, value, errors, fmt="o", color=colour, capsize=4, label=label)[0].set_gid("curve")
        ax.set_xlim(edges[0], edges[-1])
    else:
        ax.plot(x, value, "o-", color=colour, gid="curve", markersize=4, label=label)
        ax.fill_between(
            x, low, high, color=colour, alpha=0.2, linewidth=0, label=None if label else "95 % interval"
        )
        _mark_growth_rate(ax, shown, str(dim), x[[0, -1]], is_across=True)
    _marks(ax, shown.table, x, np.nan_to_num(value, nan=sum(shown.limits) / 2))
    ax.set_ylabel(shown.label)
    if shown.is_probability:
        ax.set_ylim(-0.04, 1.04)
    if shown.is_difference:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)


def _map(
    ax: Axes, shown: Estimates, across: str, up: str, limits: tuple[float, float] | None = None
) -> QuadMesh:
    table, (least, most) = shown.table.transpose(up, across), limits or shown.limits
    (x, x_edges), (y, y_edges) = positions(ax.xaxis, table[across]), positions(ax.yaxis, table[up])
    colours = plt.get_cmap("RdBu_r" if shown.is_difference else "viridis").with_extremes(bad="0.85")
    mesh = ax.pcolormesh(
        x_edges, y_edges, table["value"].values, cmap=colours, vmin=least, vmax=most, rasterized=True
    )
    x, y = np.meshgrid(x, y)
    wide = _WIDE_SHARE_OF_THE_SCALE * (most - least)
    if shown.is_difference:
        uncertain, label = ((table["low"] <= 0) & (table["high"] >= 0)).values, "interval holds 0"
    else:
        uncertain, label = (table["high"] - table["low"] > wide).values, f"interval wider than {wide:.2g}"
    if (uncertain := uncertain & ~table["lacks_members"].values).any():
        size = min(9.0, 3000 / uncertain.size)
        ax.scatter(x[uncertain], y[uncertain], size, "white", edgecolors=GREY, linewidths=0.5, label=label)
    _mark_growth_rate(ax, shown, across, x_edges, is_across=True)
    _mark_growth_rate(ax, shown, up, y_edges, is_across=False)
    _marks(ax, table, x, y)
    return mesh


def _panels(shown: Estimates, dims: list[str], title: str, ax: Axes | None) -> np.ndarray:
    # δ against z* is the map that people know, so other axes make the panels.
    *outer, across, up = sorted(dims, key=lambda dim: dim in ("delta", "bound", "threshold"))
    places = list(itertools.product(*(shown.table[dim].values for dim in outer)))
    if ax is not None or len(places) > _MOST_PANELS:
        raise InputError(
            f"The axes {', '.join(dims)} need {len(places)} panels, and there is room for "
            f"{_MOST_PANELS if ax is None else 1}. Choose values first, as in sweep.isel({outer[0]}=0)."
        )
    rows = math.ceil(len(places) / 4)
    columns = math.ceil(len(places) / rows)
    figure = plt.figure(figsize=(3.3 * columns + 1, 2.9 * rows + 1), layout="constrained")
    panels = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(len(places))])
    for panel, place in zip(panels, places, strict=True):
        mesh = _map(panel, shown.at(**dict(zip(outer, place, strict=True))), across, up, shown.limits)
        panel.set_title(wrapped(", ".join(map(setting, outer, place)), panel), fontsize="medium")
        panel.tick_params(labelsize="small")
        panel.set_ylabel(panel.get_ylabel() if panel.get_subplotspec().is_first_col() else "")
    figure.colorbar(mesh, ax=panels, label=shown.label)
    figure.suptitle(title, fontsize="medium")
    shared_legend(figure)
    return panels
