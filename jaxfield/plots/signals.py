"""What experimenters measure: voltages, spectra, and how sites go together."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxfield.errors import InputError
from jaxfield.plots.scales import site_ticks
from jaxfield.plots.style import (
    BLUE,
    ORANGE,
    axes,
    axis_label,
    caption,
    check_content,
    next_colour,
    plain,
    wrapped,
)
from jaxfield.plots.trajectories import chosen_member
from jaxfield.problem.config import signal_names
from jaxfield.results.labels import labels_of
from jaxfield.stats.intervals import StoppingRule, mean_interval
from jaxfield.validation import choice, whole_number

_OF_PAIRS = {"phase_locking": ("viridis", 0), "amplitude_correlation": ("RdBu_r", -1)}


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
    _check_has(run, "E", "voltages")
    place, name = _site(run, site)
    chosen, ax = (
        run[["E", "I"]].sel(trajectory=chosen_member(run, member)).isel(site=place),
        axes(ax, (7.0, 2.8)),
    )
    for variable, colour in (("E", ORANGE), ("I", BLUE)):
        ax.plot(run["sample_time"], chosen[variable], color=colour, linewidth=0.9, label=variable)
    ax.set(xlabel="time (s)", ylabel=f"voltage at {name}", xlim=run["sample_time"].values[[0, -1]])
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_title(wrapped(caption(run), ax), fontsize="medium")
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
    _check_has(run, "power", "power")
    if site is None:
        spectra, name = run["power"].mean("site", skipna=False), "mean of the sites"
    else:
        place, name = _site(run, site)
        spectra = run["power"].isel(site=place)
    values = spectra.transpose("hertz", "member").values
    present = np.ones(values.shape, bool)
    mean, low, high = mean_interval(
        values, present, StoppingRule.for_width(None, values.shape[1]).alpha(present.sum(-1))
    )
    ax = axes(ax)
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
    ax.set_title(wrapped(caption(run), ax), fontsize="medium")
    return ax


def connectivity(run: xr.Dataset, variable: str = "phase_locking", *, ax: Axes | None = None) -> Axes:
    """The members' mean matrix of phase locking or of amplitude correlation, with the sites' labels.

    Args:
        run: From `simulate` with that signal.
        variable: "phase_locking" or "amplitude_correlation".

    Returns:
        The axes.

    Example:
        jf.plots.connectivity(jf.simulate("F", duration=1, members=8, signals="phase_locking"))
    """
    variable = choice("variable", variable, _OF_PAIRS)
    _check_has(run, variable, variable)
    (colours, least), ax = _OF_PAIRS[variable], axes(ax, (5.6, 4.8))
    image = ax.imshow(
        run[variable].mean("member", skipna=False), cmap=colours, vmin=least, vmax=1, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=axis_label(run[variable]), shrink=0.8)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_label_text("site")
        site_ticks(axis, labels_of(run))
    ax.set_title(wrapped(caption(run), ax), fontsize="medium")
    return ax


def _check_has(run: xr.Dataset, variable: str, signal: str) -> None:
    check_content(run, "run")
    if signal not in signal_names(run.attrs) or variable not in run:
        raise InputError(f"This run has no {signal}. Simulate it with signals={signal!r}.")


def _site(run: xr.Dataset, site: int | str) -> tuple[int, str]:
    """Its place and its name."""
    labels = labels_of(run)
    if isinstance(site, str) and labels:
        place = labels.index(site if site in labels else choice("site", site, labels))
    else:
        place = whole_number("site", site, at_least=0, at_most=run.sizes["site"] - 1)
    return place, plain(labels[place]) if labels else f"site {place}"
