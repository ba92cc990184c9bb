"""A torus at one time, or as a film."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from jaxfield.errors import InputError
from jaxfield.plots.style import axes, caption, check_content, phase_ticks
from jaxfield.plots.trajectories import chosen_member, phases, trajectory
from jaxfield.validation import choice, number

_SIZE = (5.2, 4.6)
_LABELS = {"phase": "phase θ (rad)", "amplitude": "amplitude Z"}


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
        sheet = jf.Field.torus("B", shape=32)
        run = jf.simulate(sheet, jf.saturation, delta=200, threshold=50, members=1, trajectories=1)
        jf.plots.snapshot(run, "amplitude", time=0.1)
    """
    variable = _checked(run, variable)
    if time is not None:
        values = trajectory(run, variable, member).sel(time=number("time", time), method="nearest")
    else:
        values = (
            run[f"final_{variable}"]
            .sel(member=chosen_member(run, member))
            .assign_coords(time=run["time"][-1])
        )
    ax = axes(ax, _SIZE)
    _show(_canvas(ax, run, variable, _LABELS[variable], float(values.max())), run, values)
    return ax


def animation(run: xr.Dataset, variable: str = "phase", *, member: int | None = None) -> FuncAnimation:
    """A sheet's trajectory with a frame for each record. Keep it with `.save("sheet.gif")`.

    Returns:
        Matplotlib's animation.

    Example:
        sheet = jf.Field.torus("B", shape=32)
        run = jf.simulate(sheet, jf.saturation, delta=200, threshold=50, members=1, trajectories=1)
        jf.plots.animation(run.isel(time=slice(10))).save("sheet.gif", writer="pillow")
    """
    variable = _checked(run, variable)
    if variable == "phase":
        values, label = phases(run, member, None)
    else:
        values, label = trajectory(run, variable, member), _LABELS[variable]
    ax = axes(None, _SIZE)
    image = _canvas(ax, run, variable, label, float(values.max()))
    figure: Any = ax.figure
    return FuncAnimation(figure, lambda frame: _show(image, run, values[frame]), len(values), interval=80)


def _checked(run: xr.Dataset, variable: str) -> str:
    check_content(run, "run")
    if "row" not in run.coords:
        raise InputError("This figure needs the run of a torus. Use plots.phase for any other field.")
    return choice("variable", variable, _LABELS)


def _canvas(ax: Axes, run: xr.Dataset, variable: str, label: str, largest: float) -> AxesImage:
    blank = np.zeros((int(run["row"].max()) + 1, int(run["column"].max()) + 1))
    colours, top = ("twilight", math.tau) if variable == "phase" else ("magma", largest)
    image = ax.imshow(blank, colours, vmin=0, vmax=top, origin="lower", interpolation="nearest")
    ax.set(xlabel="column", ylabel="row")
    bar = ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    if variable == "phase":
        phase_ticks(bar)
    return image


def _show(image: Any, run: xr.Dataset, values: xr.DataArray) -> list[AxesImage]:
    image.set_data(values.values.reshape(image.get_array().shape))
    image.axes.set_title(f"{caption(run)}\nt = {float(values['time']):.4f} s", fontsize="medium")
    return [image]
