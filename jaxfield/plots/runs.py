"""A run over time: one member's sites, or the whole ensemble's spread."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxfield.plots.scales import site_ticks
from jaxfield.plots.sheets import snapshot
from jaxfield.plots.style import (
    BLUE,
    GREY,
    axes,
    axis_label,
    caption,
    check_content,
    next_colour,
    phase_ticks,
)
from jaxfield.plots.trajectories import chosen_member, phases, trajectory
from jaxfield.problem.config import own_measure_names
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.labels import has_a_network, labels_of
from jaxfield.validation import choice

_WIDE = (7.0, 2.8)
_RANGE_FOR_A_LOG_SCALE = 30
_SHORT_LABELS = {
    "entropy": "sample entropy",
    "median_amplitude": "median amplitude",
    "order": "spatial order",
    "synchrony": "phase synchrony",
    "inhibition_spent": "mean δ·g (1/s)",
}


def phase(
    run: xr.Dataset, member: int | None = None, *, rotating: bool | None = None, ax: Axes | None = None
) -> Axes:
    """One member's phases over time. The run must have kept its trajectory.

    With `rotating`, the pairs' common rotation is taken out. That is the default when there are too
    few records to follow it, since aliasing would then draw stripes that aren't there.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.saturation, delta=140, threshold=5, members=8, trajectories=1)
        jf.plots.phase(run)
    """
    values, label = phases(run, member, rotating)
    ax = axes(ax, _WIDE)
    phase_ticks(_image(ax, run, values, label, cmap="twilight", vmin=0, vmax=math.tau))
    return ax


def amplitude(run: xr.Dataset, member: int | None = None, *, ax: Axes | None = None) -> Axes:
    """One member's amplitudes over time, on a log scale if they grow or decay far.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.saturation, delta=140, threshold=5, members=8, trajectories=1)
        jf.plots.amplitude(run)
    """
    values = trajectory(run, "amplitude", member)
    typical = values.median("site")
    low, high = float(typical[min(1, len(typical) - 1) :].min()), float(values.max())
    norm = LogNorm(low / 2, high) if low > 0 and typical.max() > _RANGE_FOR_A_LOG_SCALE * low else None
    ax = axes(ax, _WIDE)
    _image(ax, run, values, "amplitude Z", cmap="magma", norm=norm)
    return ax


def entropy(run: xr.Dataset, member: int | None = None, *, ax: Axes | None = None) -> Axes:
    """One member's sample entropy over time, with the cut-off for a pattern.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.saturation, delta=140, threshold=5, members=8, trajectories=1)
        jf.plots.entropy(run)
    """
    return _of_one_member(run, "entropy", member, ax)


def _synchrony(run: xr.Dataset, member: int | None = None, *, ax: Axes | None = None) -> Axes:
    return _of_one_member(run, "synchrony", member, ax)


def _of_one_member(run: xr.Dataset, variable: str, member: int | None, ax: Axes | None) -> Axes:
    member = chosen_member(run, member)
    ax = axes(ax, _WIDE)
    ax.plot(run["time"], run[variable].sel(member=member), color=BLUE, linewidth=1)
    return _finished(ax, run, variable)


def bands(run: xr.Dataset, variable: str = "entropy", *, ax: Axes | None = None) -> Axes:
    """The members' median over time, in the bands that hold the middle 50 % and 90 % of them.

    `variable` is "entropy", "median_amplitude", "order", "synchrony", "inhibition_spent", or one of
    your own measures.

    Returns:
        The axes.

    Example:
        run = jf.simulate("A", jf.saturation, delta=140, threshold=5, members=8, trajectories=1)
        jf.plots.bands(run, "order")
    """
    check_content(run, "run")
    variable = choice("variable", variable, [*_SHORT_LABELS, *own_measure_names(run.attrs)])
    ax = axes(ax, _WIDE)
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
    return _finished(ax, run, variable)


def run(run: xr.Dataset, member: int | None = None) -> Figure:
    """One member's phase, amplitude and entropy. Without trajectories, the ensemble's bands.

    For a torus, the phase and amplitude are those at the end. A network has its synchrony in place of
    its entropy.

    Returns:
        The figure.

    Example:
        run = jf.simulate("A", jf.saturation, delta=140, threshold=5, members=8, trajectories=1)
        jf.plots.run(run)
    """
    check_content(run, "run")
    if "row" in run.coords:
        figure, named = plt.subplot_mosaic(
            "pa;ee", figsize=(8, 6), height_ratios=(2, 1), layout="constrained"
        )
        snapshot(run, "phase", member=member, ax=named["p"]).set_title("")
        snapshot(run, "amplitude", member=member, ax=named["a"]).set_title("")
        entropy(run, member, ax=named["e"]).set_title("")
        figure.suptitle(caption(run), fontsize="medium")
        return figure
    figure, panels = plt.subplots(3, figsize=(7, 6.6), sharex=True, layout="constrained")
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


def _image(ax: Axes, run: xr.Dataset, values: xr.DataArray, label: str, **colours: Any) -> Any:
    mesh = ax.pcolormesh(
        run["time"], run["site"], values.transpose("site", "time"), rasterized=True, **colours
    )
    ax.set(xlabel=axis_label(run["time"]), ylabel="site", xlim=run["time"].values[[0, -1]])
    site_ticks(ax.yaxis, labels_of(run), run["site"].values.tolist())
    ax.set_title(caption(run), fontsize="medium")
    return ax.figure.colorbar(mesh, ax=ax, label=label, aspect=12, pad=0.02)


def _finished(ax: Axes, run: xr.Dataset, variable: str) -> Axes:
    warn_of_site_order(run, variable)
    if variable == "entropy":
        ax.axhline(run.attrs["entropy_cutoff"], color=GREY, linestyle="--", linewidth=0.8, label="cut-off")
    if ax.get_yscale() == "linear" and variable in _SHORT_LABELS:
        ax.set_ylim(bottom=0)
    ax.set(
        xlabel=axis_label(run["time"]),
        ylabel=_SHORT_LABELS.get(variable, variable),
        xlim=run["time"].values[[0, -1]],
    )
    ax.set_title(caption(run), fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax
