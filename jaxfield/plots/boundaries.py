"""A boundary, by itself or over a sweep, and the check that the two were found alike."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes

from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.plots.style import (
    BLUE,
    ORANGE,
    axes_or_new,
    axis_label,
    is_text,
    outcome_caption,
    set_name_ticks,
    wrap_title,
)
from jaxfield.results.kinds import check_kind
from jaxfield.results.labels import parameter_names
from jaxfield.results.manifest import Manifest

_OUTLINE = [patheffects.withStroke(linewidth=3.5, foreground="white")]
# The stored settings that decide what a probability means.
_DECIDING = (
    "scheme",
    "inhibition",
    "duration",
    "dt",
    "entropy_options",
    "entropy_cutoff",
    "ceiling",
    "start_checksum",
    "variable",
)


def boundary(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The boundary along its second axis, or without one the probabilities that the search found.

    Returns:
        The axes.

    Example:
        edge = jf.boundary("A", jf.binary, delta=140, search={"threshold": (0.4, 1.2)}, duration=0.2)
        jf.plots.boundary(edge)
    """
    check_kind(result, "boundary")
    manifest, result = Manifest.of(result), result.squeeze()
    name, variable = manifest.search, manifest.variable
    ax = axes_or_new(ax, (5.6, 4.2))
    if result["boundary"].ndim:
        across = result["boundary"].dims[0]
        draw_boundary(ax, result, across, name)
        ax.set(xlabel=axis_label(result[across]), ylabel=axis_label(result[name]))
    else:
        ax.plot(result[name], result[variable], "o", color=BLUE, markersize=4, label="values tried")
        draw_boundary(ax, result, name, None)
        ax.set(xlabel=axis_label(result[name]), ylabel=axis_label(result[variable]), ylim=(-0.04, 1.04))
    ax.set_title(wrap_title(outcome_caption(result), ax), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax


def draw_boundary(ax: Axes, result: xr.Dataset, across: Hashable, up: Hashable | None) -> None:
    """Draw a boundary with its intervals, on axes whose dimensions are `across` and `up`.

    `up` is None where the vertical axis shows the probability, and the boundary is then drawn at its level.
    """
    check_kind(result, "boundary")
    manifest, result = Manifest.of(result), result.squeeze()
    name, level = manifest.search, manifest.level
    needed = {name, *result["boundary"].dims}
    if name not in (across, up) or not needed <= {across, up}:
        raise InputError(
            f"The boundary needs the axes {' and '.join(sorted(map(str, needed)))}, and the figure has "
            f"{across} and {up or 'the probability'}. Choose values first, with sel."
        )
    value, low, high = (np.atleast_1d(result[f"boundary{end}"]) for end in ("", "_low", "_high"))
    other = up if name == across else across
    locations = np.array([level]) if other is None else np.atleast_1d(result[other].values)
    has_names = other is not None and is_text(result[other])
    if has_names:
        set_name_ticks(ax.yaxis if name == across else ax.xaxis, locations.tolist())
        locations = np.arange(len(locations))
    order = np.argsort(locations)
    errors = np.array([value - low, high - value])[:, order]
    along = locations[order]
    x, y, bars = (value[order], along, "xerr") if name == across else (along, value[order], "yerr")
    label = f"{axis_label(result[manifest.variable])} = {level:g}, with 95 % interval"
    style: dict[str, Any] = {bars: errors, "color": ORANGE, "markersize": 4, "path_effects": _OUTLINE}
    ax.errorbar(x, y, fmt="o" if has_names else "o-", label=label, **style)


def warn_of_other_settings(
    kind: str, drawn: xr.Dataset, sweep: xr.Dataset, ignored: Collection[str] = ()
) -> None:
    """Warn if `drawn`, a "boundary" or "tail" by `kind`, doesn't answer the same question as the sweep.

    The settings in `ignored`, and those that are an axis of either result, may differ.
    """
    there, here = _deciding_settings(drawn.squeeze()), _deciding_settings(sweep)
    ignored = {*ignored, *map(str, sweep.dims), *map(str, drawn.dims)}
    unlike = [
        f"its {name} differs"
        if name == "field's definition"
        else f"{name} is {there.get(name)}, not {here.get(name)}"
        for name in dict.fromkeys([*there, *here])
        if name not in ignored and there.get(name) != here.get(name)
    ]
    if unlike:
        warn(
            f"The {kind} was found with other settings than the sweep under it: {'; '.join(unlike)}.",
            ResultWarning,
        )


def _deciding_settings(result: xr.Dataset) -> dict[str, object]:
    """Return the settings and fixed parameters that decide what a result's probabilities mean."""
    manifest = Manifest.of(result)
    stored = manifest.to_attrs()
    settings = {name: stored[name] for name in _DECIDING if name in stored}
    settings["field's definition"] = manifest.field
    for name in ("field", "inhibition", *parameter_names(result)):
        if name in result.coords and not result[name].ndim:
            settings[name] = result[name].item()
    if "field_definition" in result.coords and not result["field_definition"].ndim:
        settings["field's definition"] = result["field_definition"].item()
    return settings
