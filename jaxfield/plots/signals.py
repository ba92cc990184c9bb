"""What experimenters measure: voltages, spectra, and how sites go together."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfield.errors import InputError
from jaxfield.plots import time_courses
from jaxfield.plots.style import (
    BLUE,
    ORANGE,
    axes_or_new,
    axis_label,
    caption,
    escape_math,
    next_colour,
    set_site_ticks,
    wrap_title,
)
from jaxfield.plots.time_courses import choose_member
from jaxfield.results.kinds import check_kind
from jaxfield.results.labels import site_labels
from jaxfield.results.manifest import Manifest
from jaxfield.stats.intervals import StoppingRule, mean_interval
from jaxfield.validation import choice, whole_number

# The signals of pairs of sites, with the colour map and the lowest value of each.
_OF_PAIRS = {
    "phase_locking": ("viridis", 0),
    "amplitude_correlation": ("RdBu_r", -1),
    "correlation": ("RdBu_r", -1),
}


def voltages(
    run: xr.Dataset, site: int | str = 0, member: int | None = None, *, ax: Axes | None = None
) -> Axes:
    """One site's E and I over time.

    Args:
        run: From `simulate` with the signal "voltages". Its times are `sample_time`.
        site: Its number or its label.
        member: By default the first that was kept.

    Returns:
        The axes.

    Example:
        jf.plots.voltages(jf.simulate("E", duration=0.2, members=1, signals="voltages"))
    """
    _check_has_signal(run, "E", "voltages")
    index, name = _find_site(run, site)
    member = choose_member(run, member)
    chosen = run[["E", "I"]].sel(trajectory=member).isel(site=index)
    ax = axes_or_new(ax, (7.0, 2.8))
    for variable, colour in (("E", ORANGE), ("I", BLUE)):
        ax.plot(run["sample_time"], chosen[variable], color=colour, linewidth=0.9, label=variable)
    ax.set(xlabel="time (s)", ylabel=f"voltage at {name}", xlim=run["sample_time"].values[[0, -1]])
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_title(wrap_title(caption(run, member), ax), fontsize="medium")
    return ax


def power(run: xr.Dataset, site: int | str | None = None, *, ax: Axes | None = None) -> Axes:
    """The members' mean spectrum of E, with its 95 % interval. Call it again on one `ax` to compare.

    Args:
        run: From `simulate` with the signal "power".
        site: Its number or its label. By default, the mean over the sites.

    Returns:
        The axes.

    Example:
        jf.plots.power(jf.simulate("E", duration=1, signals="power"))
    """
    _check_has_signal(run, "power", "power")
    if site is None:
        spectra, name = run["power"].mean("site", skipna=False), "mean of the sites"
    else:
        index, name = _find_site(run, site)
        spectra = run["power"].isel(site=index)
    values = spectra.transpose("hertz", "member").values
    present = np.ones(values.shape, bool)
    mean, low, high = mean_interval(
        values, present, StoppingRule.for_width(None, values.shape[1]).alpha(present.sum(-1))
    )
    ax = axes_or_new(ax)
    colour = next_colour(ax)
    ax.plot(run["hertz"], mean, color=colour, gid="curve", linewidth=1.2, label=name)
    ax.fill_between(
        run["hertz"], np.maximum(low, mean.min() / 10), high, color=colour, alpha=0.2, linewidth=0
    )
    ax.set(
        xlabel=axis_label(run["hertz"]),
        ylabel="power of E (1/Hz)",
        yscale="log",
        xlim=run["hertz"].values[[0, -1]],
    )
    ax.legend(frameon=False, fontsize="small")
    ax.set_title(wrap_title(caption(run), ax), fontsize="medium")
    return ax


def connectivity(run: xr.Dataset, variable: str = "phase_locking", *, ax: Axes | None = None) -> Axes:
    """The members' mean matrix of a signal of each two sites, with the sites' labels.

    Args:
        run: From `simulate` with that signal.
        variable: "phase_locking", "amplitude_correlation", or "correlation", the functional connectivity.

    Returns:
        The axes.

    Example:
        jf.plots.connectivity(jf.simulate("F", duration=1, members=8, signals="phase_locking"))
    """
    variable = choice("variable", variable, _OF_PAIRS)
    _check_has_signal(run, variable, variable)
    (colours, least), ax = _OF_PAIRS[variable], axes_or_new(ax, (5.6, 4.8))
    image = ax.imshow(
        run[variable].mean("member", skipna=False), cmap=colours, vmin=least, vmax=1, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=axis_label(run[variable]), shrink=0.8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_label_text("site")
        set_site_ticks(axis, site_labels(run))
    ax.set_title(wrap_title(caption(run), ax), fontsize="medium")
    return ax


def draw_run(run: xr.Dataset, variable: str | None = None, member: int | None = None) -> Figure | Axes:
    """Draw the figure that suits `variable` of a run: a signal's own, a measure's bands, or the overview."""
    if variable is None or variable.startswith("p_"):
        return time_courses.run(run, member)
    # A measure of the user's, which has a value at each time, may have the name of a signal.
    if variable not in run or "time" not in run[variable].dims:
        if variable == "voltages":
            return voltages(run, member=member)
        if variable == "power":
            return power(run)
        if variable in _OF_PAIRS:
            return connectivity(run, variable)
    return time_courses.bands(run, variable)


def _check_has_signal(run: xr.Dataset, variable: str, signal: str) -> None:
    """Refuse anything but a run that was asked for `signal`, and so holds `variable`."""
    check_kind(run, "run")
    if signal not in Manifest.of(run).config.signals or variable not in run:
        raise InputError(f"This run has no {signal}. Simulate it with signals={signal!r}.")


def _find_site(run: xr.Dataset, site: int | str) -> tuple[int, str]:
    """Return the index and the printed name of a site, which is given by its number or its label."""
    labels = site_labels(run)
    if isinstance(site, str) and labels:
        index = labels.index(site if site in labels else choice("site", site, labels))
    else:
        index = whole_number("site", site, at_least=0, at_most=run.sizes["site"] - 1)
    return index, escape_math(labels[index]) if labels else f"site {index}"
