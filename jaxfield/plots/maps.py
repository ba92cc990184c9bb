"""A sweep's estimates: a curve for one axis, a map for two, and panels of maps for more."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from jaxfield.diagram.contours import trace_contour
from jaxfield.errors import InputError
from jaxfield.model.field import additions_of
from jaxfield.plots import wavenumbers
from jaxfield.plots.boundaries import draw_boundary, warn_of_other_settings
from jaxfield.plots.diagram import draw_contour_over
from jaxfield.plots.style import (
    GREY,
    add_legend_below,
    add_shared_legend,
    axes_or_new,
    axis_label,
    caption,
    format_setting,
    is_text,
    new_figure,
    next_colour,
    scale_axis,
    wrap_title,
)
from jaxfield.problem.grid import POINT
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.kinds import check_kind, declared_kind, describe_cutoffs
from jaxfield.results.labels import fields_of, leading_estimate, leading_probability, scattered_parameters
from jaxfield.results.manifest import Manifest, update_manifest
from jaxfield.results.probabilities import stopping_rule_of
from jaxfield.stats.intervals import mean_interval
from jaxfield.validation import choice

_ENDS = {"value": "", "low": "_low", "high": "_high"}
_MOST_PANELS = 24
# Beside one other axis, these give a curve for each value.
_AXES_OF_CURVES = ("variable", "inhibition")
_WIDE_SHARE_OF_THE_SCALE = 0.2


@dataclass(frozen=True)
class Estimates:
    """What a map or a curve shows: a probability, a measure's mean or a difference, with its interval.

    Attributes:
        table: For each cell, its `value`, the ends `low` and `high` of its 95 % interval, and whether it
            `lacks_members` or is `still_growing`.
        label: What the value is, for an axis or a colour bar.
        is_probability: Whether the values lie from 0 to 1.
        is_difference: Whether they are differences between two results.
    """

    table: xr.Dataset
    label: str
    is_probability: bool
    is_difference: bool

    @classmethod
    def of(cls, result: xr.Dataset, variable: str | Sequence[str]) -> "Estimates":
        """Take a variable from a sweep or a comparison. Several get a dimension of their own, "variable"."""
        check_kind(result, "sweep", "comparison")
        if isinstance(variable, str) or not isinstance(variable, Sequence):
            return cls._of_variable(result, choice("variable", variable, _drawable_variables(result)))
        if not variable:
            raise InputError("variable is an empty list. Give at least one name.")
        parts = [cls.of(result, name) for name in variable]
        labels = xr.DataArray([part.label for part in parts], dims="variable", name="variable")
        table = xr.concat([part.table for part in parts], labels, coords="minimal", compat="override")
        is_probability = all(part.is_probability for part in parts)
        label = "difference" if parts[0].is_difference else "probability" if is_probability else "estimate"
        return cls(table, label if len(parts) > 1 else parts[0].label, is_probability, parts[0].is_difference)

    @classmethod
    def _of_variable(cls, result: xr.Dataset, name: str) -> "Estimates":
        is_difference, is_mean = declared_kind(result).is_difference, "member" in result[name].dims
        warn_of_site_order(result, name)
        if is_mean:
            table, label = _mean_estimates(result, name), f"mean {name}"
        else:
            table = xr.Dataset({key: result[name + end] for key, end in _ENDS.items()})
            is_mean = not name.startswith("p_")
            label = f"difference in mean {name}" if is_mean and is_difference else axis_label(result[name])
        nowhere = xr.zeros_like(table["value"], bool)
        manifest = Manifest.of(result)
        is_about_bounds = "bounded" in f"{name} {manifest.events.get(name[2:])}"
        table["lacks_members"] = ~result["finished"] if "finished" in result else nowhere
        table["still_growing"] = result.get("still_growing", nowhere) & is_about_bounds
        return cls(manifest.attach(table), label, not is_difference and not is_mean, is_difference)

    def at(self, **values: object) -> "Estimates":
        """Return the estimates at these values of the axes."""
        return replace(self, table=self.table.sel(values))

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of a colour scale."""
        if self.is_probability:
            return 0.0, 1.0
        values = self.table["value"].values
        values = values[np.isfinite(values)]
        if self.is_difference:
            reach = float(np.abs(values).max(initial=0)) or 1.0
            return -reach, reach
        return (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)

    @property
    def growth_rate(self) -> float | None:
        """λ*, if all the cells have the same, and it is also the δ that stops their growth."""
        rates = set()
        with suppress(InputError):
            rates = {
                None if additions_of(field).speed else field.growth_rate for field in fields_of(self.table)
            }
        return rates.pop() if len(rates) == 1 else None


def _drawable_variables(result: xr.Dataset) -> list[str]:
    """Name the variables that have an interval, and the members' numbers whose mean can be given one."""
    with_intervals = [str(name) for name in result.data_vars if f"{name}_low" in result]
    if "member" not in result.dims:
        return with_intervals
    return with_intervals + [
        each.name for each in Manifest.of(result).summaries if each.name in result.data_vars
    ]


def _mean_estimates(sweep: xr.Dataset, name: str) -> xr.Dataset:
    """Return each cell's mean over its members, with its interval.

    A member that is NaN makes its cell's mean NaN, so that none is left out unseen.
    """
    values = sweep[name].transpose(..., "member")
    present = sweep["final_median_amplitude"].transpose(*values.dims).notnull().values
    columns = mean_interval(values.values, present, stopping_rule_of(sweep).alpha(present.sum(-1)))
    cells = values.isel(member=0, drop=True)
    return xr.Dataset({key: cells.copy(data=column) for key, column in zip(_ENDS, columns, strict=True)})


def probability(
    sweep: xr.Dataset,
    variable: str | Sequence[str] | None = None,
    *,
    boundary: xr.Dataset | None = None,
    contour: xr.Dataset | float | None = None,
    ax: Axes | None = None,
) -> Any:
    """Draw a probability, a measure's mean or a difference, over the axes that have several values.

    One axis gives a curve with its 95 % interval, and two a map, with the first axis across. More give
    a panel for each value of the leading axes, and points of two parameters give coloured dots.
    A dot marks a cell that is uncertain, a cross one that
    lacks members, and a triangle one whose bounded members are still growing.

    Args:
        sweep: A result of `sweep` or of `compare`.
        variable: Any p_NAME, or a late_ or final_ value, whose mean is drawn. "final_wavenumber" gives the
            share of the members that have each wavenumber. A list gives a curve or a panel for each.
            By default "p_bounded_pattern", or for a network "p_synchrony", or with `measured_correlation`
            the mean fit.
        boundary: A result of `jaxfield.boundary`, to draw over a curve or a single map.
        contour: A result of `jaxfield.contour`, or the level of one, such as 0.5, to draw over a single map.

    Returns:
        The axes, or an array of them for several panels.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.plots.probability(grid, ["p_pattern", "p_bounded"])
    """
    check_kind(sweep, "sweep", "comparison")
    if variable is None:
        variable = leading_estimate(sweep) if contour is None else leading_probability(sweep)
        variable = variable if boundary is None else "p_bounded_pattern"
    shown = Estimates.of(sweep, variable)
    if wavenumbers.has_shares(sweep, variable):
        shown = Estimates(wavenumbers.add_shares(shown.table, sweep), "share of members", True, False)
    dims = [str(dim) for dim in shown.table["value"].dims if shown.table.sizes[dim] > 1]
    table = shown.table.squeeze().drop_vars([] if "variable" in dims else "variable", errors="ignore")
    shown = replace(shown, table=table.sortby([dim for dim in dims if not is_text(table[dim])]))
    title = _title(sweep, shown)
    if boundary is not None and (len(dims) not in (1, 2) or any(is_text(table[dim]) for dim in dims)):
        raise InputError(
            "A boundary is drawn over one or two axes of numbers. Choose values first, with sel."
        )
    if contour is not None and not isinstance(contour, xr.Dataset):
        contour = trace_contour(sweep, variable, contour)
    if contour is not None and len(dims) != 2:
        raise InputError("A contour is drawn over a map of two axes. Choose values first, with sel.")
    if len(dims) > 2:
        return _draw_panels(shown, dims, title, ax)
    is_new_figure = ax is None
    ax = axes_or_new(ax, (5.6, 4.4))
    of_curves = next((dim for dim in _AXES_OF_CURVES if dim in dims and len(dims) == 2), None)
    if of_curves and not wavenumbers.are_in(shown.table):
        for value in shown.table[of_curves].values:
            _draw_curve(ax, shown.at(**{of_curves: value}), format_setting(of_curves, value))
    elif len(dims) == 2:
        _add_colour_bar(_draw_map(ax, shown, dims[0], dims[1]), ax, shown)
    elif dims == [POINT] and len(scattered := scattered_parameters(sweep)) == 2:
        _add_colour_bar(_draw_points(ax, shown, *scattered), ax, shown)
    else:
        _draw_curve(ax, shown if dims else replace(shown, table=shown.table.expand_dims("field")))
    if boundary is not None:
        draw_boundary(ax, boundary, dims[0], dims[1] if len(dims) == 2 else None)
        warn_of_other_settings("boundary", boundary, update_manifest(shown.table, variable=variable))
    if contour is not None:
        check_kind(contour, "contour")
        draw_contour_over(ax, contour, dims)
        warn_of_other_settings("contour", contour, update_manifest(shown.table, variable=variable))
    figure: Any = ax.get_figure(root=True)
    # The title and the legend must fit the width that the labels and the colour bar leave.
    figure.draw_without_rendering()
    ax.set_title(wrap_title(title, ax), fontsize="medium")
    legend_height = add_legend_below(ax)
    if is_new_figure:
        figure.set_figheight(figure.get_figheight() + legend_height)
    return ax


def _title(result: xr.Dataset, shown: Estimates) -> str:
    """Write the caption of what is shown, with its duration, members, cut-off and ceiling."""
    names = [name for name in ("members", "members_a", "members_b") if name in result]
    counts = np.concatenate([np.ravel(result[name]) for name in names])
    members = f"{counts.max():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
    manifest = Manifest.of(result)
    parts = [f"{manifest.config.duration:g} s"] if manifest.has("duration") else []
    parts.append(f"{members} members")
    if not np.all(result.get("finished", True)):
        parts.append("unfinished")
    heading, _, fixed = caption(shown.table).partition("\n")
    lines = [heading, ", ".join(filter(None, [fixed, *parts])), describe_cutoffs(result)]
    return "\n".join(filter(None, lines))


def _add_colour_bar(colours: Collection, panels: Any, shown: Estimates) -> None:
    """Put the key to a map's colours beside its axes, or beside an array of them."""
    bar = np.ravel(panels)[0].figure.colorbar(colours, ax=panels, label=shown.label)
    if wavenumbers.are_in(shown.table):
        wavenumbers.label_colour_bar(bar, shown.table)


def _mark_doubtful_cells(ax: Axes, table: xr.Dataset, x: np.ndarray, y: np.ndarray) -> None:
    """Mark the cells that lack members or are still growing. `x` and `y` have the table's shape."""
    for name, marker in (("lacks_members", "X"), ("still_growing", "^")):
        if (where := table[name].values).any():
            label = name.replace("_", " ")
            ax.scatter(x[where], y[where], 28, "white", marker=marker, edgecolors=GREY, label=label, zorder=3)


def _mark_growth_rate(ax: Axes, shown: Estimates, dim: str, edges: np.ndarray, *, is_across: bool) -> None:
    """Draw the line δ = λ*, beyond which full inhibition stops the growth, if it lies within `edges`."""
    if dim == "delta" and (rate := shown.growth_rate) is not None and edges[0] < rate < edges[-1]:
        line = ax.axvline if is_across else ax.axhline
        line(rate, color="0.55", linestyle="--", linewidth=1, label=f"δ = λ* = {rate:.4g}")


def _draw_curve(ax: Axes, shown: Estimates, label: str | None = None) -> None:
    """Draw estimates along one axis: a curve in its band over numbers, or error bars over names."""
    if wavenumbers.are_in(shown.table):
        for name, table in wavenumbers.curves(shown.table):
            _draw_curve(ax, replace(shown, table=table), name)
        return
    value, low, high = (shown.table[name].values for name in ("value", "low", "high"))
    (dim,), colour = shown.table["value"].dims, next_colour(ax)
    x, edges = scale_axis(ax.xaxis, shown.table[dim])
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
    _mark_doubtful_cells(ax, shown.table, x, np.nan_to_num(value, nan=sum(shown.limits) / 2))
    ax.set_ylabel(shown.label)
    if shown.is_probability:
        ax.set_ylim(-0.04, 1.04)
    if shown.is_difference:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)


def _draw_map(
    ax: Axes, shown: Estimates, across: str, up: str, limits: tuple[float, float] | None = None
) -> Collection:
    """Draw estimates over two axes in colours that span `limits`, and put a dot on each uncertain cell."""
    table, (least, most) = shown.table.transpose(up, across, ...), limits or shown.limits
    (x, x_edges), (y, y_edges) = scale_axis(ax.xaxis, table[across]), scale_axis(ax.yaxis, table[up])
    colours = plt.get_cmap("RdBu_r" if shown.is_difference else "viridis").with_extremes(bad="0.85")
    mesh: Collection
    if wavenumbers.are_in(table):
        mesh = wavenumbers.draw_cells(ax, table, x_edges, y_edges)
    else:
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
    _mark_doubtful_cells(ax, table, x, y)
    return mesh


def _draw_points(ax: Axes, shown: Estimates, across: str, up: str) -> Collection:
    """Draw estimates at scattered points as coloured dots."""
    table, (least, most) = shown.table, shown.limits
    colours = "RdBu_r" if shown.is_difference else "viridis"
    if wavenumbers.are_in(table):
        dots = wavenumbers.draw_points(ax, table, across, up)
    else:
        dots = ax.scatter(table[across], table[up], 90, table["value"], cmap=colours, vmin=least, vmax=most)
    ax.set(xlabel=axis_label(table[across]), ylabel=axis_label(table[up]))
    _mark_doubtful_cells(ax, table, table[across].values, table[up].values)
    return dots


def _draw_panels(shown: Estimates, dims: list[str], title: str, ax: Axes | None) -> np.ndarray:
    """Draw a map for each combination of the other axes' values, and return the array of panels."""
    # δ against z* is the map that people know, so other axes make the panels.
    *outer, across, up = sorted(dims, key=lambda dim: dim in ("delta", "bound", "threshold"))
    slices = list(itertools.product(*(shown.table[dim].values for dim in outer)))
    if ax is not None or len(slices) > _MOST_PANELS:
        raise InputError(
            f"The axes {', '.join(dims)} need {len(slices)} panels, and there is room for "
            f"{_MOST_PANELS if ax is None else 1}. Choose values first, as in sweep.isel({outer[0]}=0)."
        )
    rows = math.ceil(len(slices) / 4)
    columns = math.ceil(len(slices) / rows)
    figure = new_figure((3.3 * columns + 1, 2.9 * rows + 1.2))
    panels = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(len(slices))])
    for panel, values in zip(panels, slices, strict=True):
        mesh = _draw_map(panel, shown.at(**dict(zip(outer, values, strict=True))), across, up, shown.limits)
        panel.set_title(wrap_title(", ".join(map(format_setting, outer, values)), panel), fontsize="medium")
        panel.tick_params(labelsize="small")
        panel.set_ylabel(panel.get_ylabel() if panel.get_subplotspec().is_first_col() else "")
    _add_colour_bar(mesh, panels, shown)
    figure.suptitle(title, fontsize="medium")
    add_shared_legend(figure)
    return panels
