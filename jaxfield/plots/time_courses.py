"""A run over time: one member's sites, as an image or a film, or the whole ensemble's spread."""

import math
import re
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Wedge

from jaxfield.errors import InputError
from jaxfield.plots.style import (
    BLUE,
    GREY,
    axes_or_new,
    axis_label,
    caption,
    new_figure,
    next_colour,
    set_phase_ticks,
    set_site_ticks,
)
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.kinds import check_kind
from jaxfield.results.labels import fields_of, has_a_network, site_labels
from jaxfield.results.manifest import Manifest, kind_of
from jaxfield.validation import choice, number, short_repr

_WIDE_SIZE = (7.0, 2.8)
_RANGE_FOR_A_LOG_SCALE = 30
_SHORT_LABELS = {
    "entropy": "sample entropy",
    "median_amplitude": "median amplitude",
    "order": "spatial order",
    "synchrony": "phase synchrony",
    "inhibition_spent": "mean δ·g (1/s)",
}
_SHEET_SIZE = (5.2, 4.6)
_SITE_LABELS = {"phase": "phase θ (rad)", "amplitude": "amplitude Z"}
_RECORDS_PER_CYCLE = 8


def phase(
    run: xr.Dataset, member: int | None = None, *, rotating: bool | None = None, ax: Axes | None = None
) -> Axes:
    """One member's phases over time. The run must have kept its trajectory.

    With `rotating`, the pairs' common rotation is taken out. That is the default when there are too
    few records to follow it, since aliasing would then draw stripes that aren't there.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.binary, delta=140, threshold=2, duration=0.2, trajectories=1)
        jf.plots.phase(run)
    """
    values, label = _select_phases(run, member, rotating)
    ax = axes_or_new(ax, _WIDE_SIZE)
    set_phase_ticks(_draw_sites_over_time(ax, run, values, label, cmap="twilight", vmin=0, vmax=math.tau))
    return ax


def amplitude(run: xr.Dataset, member: int | None = None, *, ax: Axes | None = None) -> Axes:
    """One member's amplitudes over time, on a log scale if they grow or decay far.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.binary, delta=140, threshold=2, duration=0.2, trajectories=1)
        jf.plots.amplitude(run)
    """
    values = _select_trajectory(run, "amplitude", member)
    typical = values.median("site")
    low, high = float(typical[min(1, len(typical) - 1) :].min()), float(values.max())
    norm = LogNorm(low / 2, high) if low > 0 and typical.max() > _RANGE_FOR_A_LOG_SCALE * low else None
    ax = axes_or_new(ax, _WIDE_SIZE)
    _draw_sites_over_time(ax, run, values, "amplitude Z", cmap="magma", norm=norm)
    return ax


def entropy(run: xr.Dataset, member: int | None = None, *, ax: Axes | None = None) -> Axes:
    """One member's sample entropy over time, with the cut-off for a pattern.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.binary, delta=140, threshold=2, duration=0.2, trajectories=1)
        jf.plots.entropy(run)
    """
    return _draw_member_measure(run, "entropy", member, ax)


def _synchrony(run: xr.Dataset, member: int | None = None, *, ax: Axes | None = None) -> Axes:
    return _draw_member_measure(run, "synchrony", member, ax)


def _draw_member_measure(run: xr.Dataset, variable: str, member: int | None, ax: Axes | None) -> Axes:
    """Draw one member's value of a measure over time."""
    member = choose_member(run, member)
    ax = axes_or_new(ax, _WIDE_SIZE)
    ax.plot(run["time"], run[variable].sel(member=member), color=BLUE, linewidth=1)
    return _label_time_course(ax, run, variable, member)


def bands(run: xr.Dataset, variable: str = "entropy", *, ax: Axes | None = None) -> Axes:
    """The members' median over time, in the bands that hold the middle 50 % and 90 % of them.

    `variable` is "entropy", "median_amplitude", "order", "synchrony", "inhibition_spent", or one of
    your own measures.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.binary, delta=140, threshold=2, duration=0.2, trajectories=1)
        jf.plots.bands(run, "order")
    """
    check_kind(run, "run")
    variable = choice("variable", variable, [*_SHORT_LABELS, *Manifest.of(run).measures])
    ax = axes_or_new(ax, _WIDE_SIZE)
    values = run[variable].transpose("member", "time").values
    lowest, low, middle, high, highest = np.quantile(
        values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest"
    )
    colour, label = next_colour(ax), f"median of {len(values):,} members"
    ax.plot(run["time"], middle, color=colour, gid="curve", linewidth=1.2, label=label)
    for below, above, alpha, label in (
        (low, high, 0.35, "middle 50 %"),
        (lowest, highest, 0.15, "middle 90 %"),
    ):
        ax.fill_between(run["time"], below, above, color=colour, alpha=alpha, linewidth=0, label=label)
    if variable == "median_amplitude" and 0 < _RANGE_FOR_A_LOG_SCALE * lowest.min() < highest.max():
        ax.set_yscale("log")
    return _label_time_course(ax, run, variable)


def run(run: xr.Dataset, member: int | None = None) -> Figure:
    """One member's phase, amplitude and entropy. Without trajectories, the ensemble's bands.

    For a torus, the phase and amplitude are those at the end. A network has its synchrony in place of
    its entropy.

    Returns:
        The figure.

    Example:
        run = jf.simulate("A", jf.binary, delta=140, threshold=2, duration=0.2, trajectories=1)
        jf.plots.run(run)
    """
    check_kind(run, "run")
    if "row" in run.coords:
        figure = new_figure((8, 6))
        named = figure.subplot_mosaic("pa;ee", height_ratios=(2, 1))
        snapshot(run, "phase", member=member, ax=named["p"]).set_title("")
        snapshot(run, "amplitude", member=member, ax=named["a"]).set_title("")
        entropy(run, member, ax=named["e"]).set_title("")
        figure.suptitle(caption(run, choose_member(run, member)), fontsize="medium")
        return figure
    figure = new_figure((7, 6.6))
    panels = figure.subplots(3, sharex=True)
    is_network = has_a_network(run)
    if "phase" in run:
        for draw, ax in zip((phase, amplitude, _synchrony if is_network else entropy), panels, strict=True):
            draw(run, member, ax=ax)
    else:
        others = ("synchrony", "inhibition_spent") if is_network else ("entropy", "order")
        for variable, ax in zip(("median_amplitude", *others), panels, strict=True):
            bands(run, variable, ax=ax)
    for ax in panels[1:]:
        ax.set_title("")
    for ax in panels[:-1]:
        ax.set_xlabel("")
    return figure


def _draw_sites_over_time(
    ax: Axes, run: xr.Dataset, values: xr.DataArray, label: str, **colours: Any
) -> Colorbar:
    """Draw `values` (time, site) as an image, and return its colour bar, which is called `label`."""
    mesh = ax.pcolormesh(
        run["time"], run["site"], values.transpose("site", "time"), rasterized=True, **colours
    )
    ax.set(xlabel=axis_label(run["time"]), ylabel="site", xlim=run["time"].values[[0, -1]])
    set_site_ticks(ax.yaxis, site_labels(run), run["site"].values.tolist())
    ax.set_title(caption(run, _member_of(run, values)), fontsize="medium")
    return ax.figure.colorbar(mesh, ax=ax, label=label, aspect=12, pad=0.02)


def _label_time_course(ax: Axes, run: xr.Dataset, variable: str, member: int | None = None) -> Axes:
    """Give the axes of a measure over time their labels, limits, caption and legend."""
    warn_of_site_order(run, variable)
    if variable == "entropy":
        cutoff = Manifest.of(run).config.entropy_cutoff
        ax.axhline(cutoff, color=GREY, linestyle="--", linewidth=0.8, label=f"cut-off {cutoff:g}")
    if ax.get_yscale() == "linear" and variable in _SHORT_LABELS:
        ax.set_ylim(bottom=0)
    ax.set(
        xlabel=axis_label(run["time"]),
        ylabel=_SHORT_LABELS.get(variable, variable),
        xlim=run["time"].values[[0, -1]],
    )
    ax.set_title(caption(run, member), fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def snapshot(
    run: xr.Dataset,
    variable: str = "phase",
    *,
    time: float | None = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A sheet's "phase" or "amplitude" at the end, or at the record nearest to `time` in a trajectory.

    Returns:
        The axes.

    Example:
        sheet = jf.Field.torus("B", shape=24)
        run = jf.simulate(sheet, jf.static, bound=-5, members=1, duration=0.1, trajectories=1)
        jf.plots.snapshot(run, "amplitude", time=0.05)
    """
    check_kind(run, "run")
    if "row" not in run.coords:
        raise InputError("This figure needs the run of a torus. Use plots.phase for any other field.")
    variable = choice("variable", variable, _SITE_LABELS)
    if time is not None:
        values = _select_trajectory(run, variable, member).sel(time=number("time", time), method="nearest")
        member = _member_of(run, values)
    else:
        member = choose_member(run, member)
        values = run[f"final_{variable}"].sel(member=member).assign_coords(time=run["time"][-1])
    ax = axes_or_new(ax, _SHEET_SIZE)
    image = _blank_sheet(ax, run, variable, _SITE_LABELS[variable], float(values.max()))
    _show_sites(image, run, values, member)
    return ax


def animation(run: xr.Dataset, variable: str = "phase", *, member: int | None = None) -> FuncAnimation:
    """A film of one member's "phase" or "amplitude" on a ring or a torus, with a frame for each record.

    The run must have kept the member's trajectory. Write the film to a file with its `save` method.

    Returns:
        Matplotlib's animation.

    Example:
        run = jf.simulate("A", jf.binary, delta=140, threshold=2, duration=0.2, trajectories=1)
        jf.plots.animation(run.isel(time=slice(0, None, 25))).save("ring.gif", writer="pillow")
    """
    check_kind(run, "run")
    if has_a_network(run):
        raise InputError(
            "An animation needs a ring or a torus, since a network's sites have no positions. "
            "Use plots.phase or plots.amplitude."
        )
    variable = choice("variable", variable, _SITE_LABELS)
    if variable == "phase":
        values, label = _select_phases(run, member, None)
    else:
        values, label = _select_trajectory(run, variable, member), _SITE_LABELS[variable]
    draw_blank = _blank_sheet if "row" in run.coords else _blank_ring
    ax = axes_or_new(None, _SHEET_SIZE)
    image = draw_blank(ax, run, variable, label, float(values.max()))
    figure: Any = ax.figure
    member = _member_of(run, values)
    return FuncAnimation(
        figure, lambda frame: _show_sites(image, run, values[frame], member), len(values), interval=80
    )


def _blank_sheet(ax: Axes, run: xr.Dataset, variable: str, label: str, largest: float) -> Artist:
    """Add an empty image of the torus, with a colour bar. Amplitudes are scaled up to `largest`."""
    blank = np.zeros((int(run["row"].max()) + 1, int(run["column"].max()) + 1))
    image = ax.imshow(blank, origin="lower", interpolation="nearest")
    ax.set(xlabel="column", ylabel="row")
    return _with_colour_bar(image, variable, label, largest)


def _blank_ring(ax: Axes, run: xr.Dataset, variable: str, label: str, largest: float) -> Artist:
    """Like `_blank_sheet`, but add a ring with a segment for each site, clockwise from the top."""
    sites = fields_of(run)[0].sites
    degrees = 360 / sites
    segments = [
        Wedge((0, 0), 1, 90 - (site + 0.5) * degrees, 90 - (site - 0.5) * degrees, width=0.35)
        for site in run["site"].values
    ]
    ring = PatchCollection(segments, array=np.zeros(len(segments)), edgecolors="face", linewidths=0.3)
    ax.add_collection(ring)
    for site in {quarter * sites // 4 for quarter in range(4)}:
        angle = math.tau * site / sites
        ax.text(0.42 * math.sin(angle), 0.54 * math.cos(angle), f"site {site}", ha="center", va="center")
    ax.set(xlim=(-1.02, 1.02), ylim=(-1.02, 1.02), aspect="equal")
    ax.set_axis_off()
    return _with_colour_bar(ring, variable, label, largest)


def _with_colour_bar(image: Any, variable: str, label: str, largest: float) -> Artist:
    """Give an image the colours of phases, or of amplitudes up to `largest`, and a bar called `label`."""
    colours, top = ("twilight", math.tau) if variable == "phase" else ("magma", largest)
    image.set(cmap=colours, clim=(0, top))
    bar = image.figure.colorbar(image, ax=image.axes, label=label, shrink=0.8)
    if variable == "phase":
        set_phase_ticks(bar)
    return image


def _show_sites(image: Any, run: xr.Dataset, values: xr.DataArray, member: int | None) -> list[Artist]:
    """Fill the image with `values` (site,) and title it with their time. An animation needs the list."""
    image.set_array(values.values.reshape(image.get_array().shape))
    # The member goes on the line of the time, since a square image has no room for a long line.
    title = re.sub(r", (?=(replay of )?member \d)", "\n", caption(run, member))
    image.axes.set_title(f"{title}, t = {float(values['time']):.4f} s", fontsize="medium")
    return [image]


def _member_of(run: xr.Dataset, values: xr.DataArray) -> int | None:
    """Return the number of the member whose trajectory `values` is. A rare event's have no such number."""
    return int(values["trajectory"]) if kind_of(run) == "run" else None


def choose_member(run: xr.Dataset, member: int | None) -> int:
    """Return `member` if the run has it, or by default the number of the run's first member."""
    check_kind(run, "run")
    numbers = np.ravel(run["member"])
    if member is not None and member not in numbers:
        raise InputError(
            f"member must be one of the run's {len(numbers)}, from {numbers.min()} to {numbers.max()}, "
            f"got {short_repr(member)}. Give one of those."
        )
    return int(numbers[0]) if member is None else member


def _select_trajectory(run: xr.Dataset, name: str, member: int | None) -> xr.DataArray:
    """Return a member's "amplitude" or "phase" as (time, site). The default is the first that was kept."""
    check_kind(run, "run", "tail")
    member = int(run["trajectory"][0]) if member is None and name in run else member or 0
    if name in run and run[name].ndim > 3:
        raise InputError(
            f"The result has trajectories for several values of {run[name].dims[0]}. Choose one with sel."
        )
    if name not in run or member not in run["trajectory"]:
        raise InputError(
            f"The run kept no trajectory for member {short_repr(member)}. "
            "Run it with trajectories=N, which keeps members 0 to N − 1, or replay that member."
        )
    return run[name].sel(trajectory=member).transpose("time", "site")


def _select_phases(run: xr.Dataset, member: int | None, rotating: bool | None) -> tuple[xr.DataArray, str]:
    """Return a member's phases (time, site) in radians, and their label.

    The pairs' common rotation is taken out if `rotating`, or by default if the records can't follow it.
    """
    values = _select_trajectory(run, "phase", member)
    omega = fields_of(run)[0].pair.angular_frequency
    if rotating is None:
        rotating = bool(np.diff(run["time"]).max(initial=0) * omega > math.tau / _RECORDS_PER_CYCLE)
    if rotating:
        return (values + omega * run["time"]) % math.tau, "phase θ + ωt (rad)"
    return values, "phase θ (rad)"
