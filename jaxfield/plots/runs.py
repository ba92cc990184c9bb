"""A run over time: one member's sites, or the whole ensemble's spread."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxfield.checks import InputError, choice, shown
from jaxfield.model.field import Field
from jaxfield.plots.style import BLUE, GREY, axes, axis_label, caption, check_content

_WIDE = (7.0, 2.8)
_RECORDS_PER_CYCLE = 8
_RANGE_FOR_A_LOG_SCALE = 30
_SHORT_LABELS = {
    "entropy": "sample entropy",
    "median_amplitude": "median amplitude",
    "order": "spatial order",
}


def phase(run: xr.Dataset, member: int = 0, *, rotating: bool | None = None, ax: Axes | None = None) -> Axes:
    """One member's phases over time. The run must have kept its trajectory.

    With `rotating`, the pairs' common rotation is taken out. That is the default when there are too
    few records to follow it, since aliasing would then draw stripes that aren't there.
    """
    values, label = _trajectory(run, "phase", member), "phase θ (rad)"
    omega = Field.from_json(run.attrs["field"]).pair.angular_frequency
    if rotating is None:
        rotating = bool(np.diff(run["time"]).max(initial=0) * omega > math.tau / _RECORDS_PER_CYCLE)
    if rotating:
        values, label = (values + omega * run["time"]) % math.tau, "phase θ + ωt (rad)"
    ax = axes(ax, _WIDE)
    bar = _image(ax, run, values, label, cmap="twilight", vmin=0, vmax=math.tau)
    bar.set_ticks([0, math.pi, math.tau], labels=["0", "π", "2π"])
    return ax


def amplitude(run: xr.Dataset, member: int = 0, *, ax: Axes | None = None) -> Axes:
    """One member's amplitudes over time, on a log scale if they grow or decay far."""
    values = _trajectory(run, "amplitude", member)
    typical = values.median("site")
    low, high = float(typical[min(1, len(typical) - 1) :].min()), float(values.max())
    norm = LogNorm(low / 2, high) if low > 0 and typical.max() > _RANGE_FOR_A_LOG_SCALE * low else None
    ax = axes(ax, _WIDE)
    _image(ax, run, values, "amplitude Z", cmap="magma", norm=norm)
    return ax


def entropy(run: xr.Dataset, member: int = 0, *, ax: Axes | None = None) -> Axes:
    """One member's sample entropy over time, with the cut-off for a pattern."""
    check_content(run, "run")
    if member not in run["member"]:
        raise InputError(
            f"member must be one of the run's {run.sizes['member']}, got {shown(member)}. Count from 0."
        )
    ax = axes(ax, _WIDE)
    ax.plot(run["time"], run["entropy"].sel(member=member), color=BLUE, linewidth=1)
    return _finished(ax, run, "entropy")


def bands(run: xr.Dataset, variable: str = "entropy", *, ax: Axes | None = None) -> Axes:
    """The members' median over time, in the bands that hold the middle 50 % and 90 % of them.

    `variable` is "entropy", "median_amplitude" or "order".
    """
    check_content(run, "run")
    variable, ax = choice("variable", variable, _SHORT_LABELS), axes(ax, _WIDE)
    values = run[variable].transpose("member", "time").values
    lowest, low, middle, high, highest = np.quantile(
        values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0, method="nearest"
    )
    (line,) = ax.plot(run["time"], middle, linewidth=1.2, label=f"median of {len(values):,} members")
    for below, above, alpha, label in (
        (low, high, 0.35, "middle 50 %"),
        (lowest, highest, 0.15, "middle 90 %"),
    ):
        ax.fill_between(
            run["time"], below, above, color=line.get_color(), alpha=alpha, linewidth=0, label=label
        )
    if variable == "median_amplitude" and 0 < _RANGE_FOR_A_LOG_SCALE * lowest.min() < highest.max():
        ax.set_yscale("log")
    return _finished(ax, run, variable)


def run(run: xr.Dataset, member: int = 0) -> Figure:
    """One member's phase, amplitude and entropy. Without trajectories, the ensemble's bands."""
    check_content(run, "run")
    figure, panels = plt.subplots(3, figsize=(7, 6.6), sharex=True, layout="constrained")
    if "phase" in run:
        for draw, ax in zip((phase, amplitude, entropy), panels, strict=True):
            draw(run, member, ax=ax)
    else:
        for variable, ax in zip(("median_amplitude", "entropy", "order"), panels, strict=True):
            bands(run, variable, ax=ax)
    for ax in panels[1:]:
        ax.set_title("")
    for ax in panels[:-1]:
        ax.set_xlabel("")
    return figure


def _trajectory(run: xr.Dataset, name: str, member: int) -> xr.DataArray:
    check_content(run, "run")
    if name not in run or member not in run["trajectory"]:
        raise InputError(
            f"The run kept no trajectory for member {shown(member)}. Simulate with trajectories above that number."
        )
    return run[name].sel(trajectory=member)


def _image(ax: Axes, run: xr.Dataset, values: xr.DataArray, label: str, **colours: Any) -> Any:
    mesh = ax.pcolormesh(
        run["time"], run["site"], values.transpose("site", "time"), rasterized=True, **colours
    )
    ax.set(xlabel=axis_label(run["time"]), ylabel="site", xlim=run["time"].values[[0, -1]])
    ax.set_title(caption(run), fontsize="medium")
    return ax.figure.colorbar(mesh, ax=ax, label=label, aspect=12, pad=0.02)


def _finished(ax: Axes, run: xr.Dataset, variable: str) -> Axes:
    if variable == "entropy":
        ax.axhline(run.attrs["entropy_cutoff"], color=GREY, linestyle="--", linewidth=0.8, label="cut-off")
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)
    ax.set(xlabel=axis_label(run["time"]), ylabel=_SHORT_LABELS[variable], xlim=run["time"].values[[0, -1]])
    ax.set_title(caption(run), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax
