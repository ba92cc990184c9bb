"""What the figures share: colours, labels and captions."""

import math
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes

from jaxfield.checks import InputError, shown

# From the colour-blind-safe palette of Okabe and Ito.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = *COLOURS[:2], "#666666"
_SYMBOLS = {"delta": "δ", "bound": "Λ*", "threshold": "z*", "start_amplitude": "start amplitude"}


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 3.8)) -> Axes:
    """`ax`, or those of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def next_colour(ax: Axes) -> str:
    """The colour for another curve on `ax`. Each curve is marked with the gid "curve"."""
    return COLOURS[sum(line.get_gid() == "curve" for line in ax.lines) % len(COLOURS)]


def shared_legend(figure: Any) -> None:
    """One legend under all the panels, if they have anything to explain."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        entries |= {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small"
        )


def phase_ticks(bar: Any) -> None:
    """Label a colour bar of phases."""
    bar.set_ticks([0, math.pi, math.tau], labels=["0", "π", "2π"])


def plain(text: Any) -> str:
    """Text that Matplotlib won't read as mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(variable: xr.DataArray) -> str:
    """A variable's description, with its units if it has any."""
    units = variable.attrs.get("units", "1")
    return plain(variable.attrs.get("long_name", variable.name)) + (f" ({units})" if units != "1" else "")


def setting(name: Any, value: Any) -> str:
    """One fixed value, such as "z* = 300"."""
    return plain(f"field {value}" if name == "field" else f"{_SYMBOLS.get(name, name)} = {value:.6g}")


def caption(result: xr.Dataset) -> str:
    """The scheme and the inhibition, then whatever else is fixed."""
    inhibition = result.attrs["inhibition"]
    gate = "no inhibition" if inhibition == "none" else f"{inhibition} inhibition"
    fixed = {name: value.item() for name, value in result.coords.items() if value.ndim == 0}
    for name in ("member", "trajectory", "field_definition"):
        fixed.pop(name, None)
    if fixed.get("start_amplitude") == 0:
        del fixed["start_amplitude"]
    if inhibition == "none" or "bound" in result.coords:
        fixed.pop("delta", None)
    details = ", ".join(setting(name, value) for name, value in fixed.items())
    return f"{result.attrs['scheme']} scheme, {plain(gate)}\n{details}".strip()


def check_content(result: Any, content: str) -> None:
    """Refuse a result of the wrong kind."""
    found = result.attrs.get("content") if isinstance(result, xr.Dataset) else None
    if found != content:
        maker = {"run": "simulate", "calibration": "calibrate"}.get(content, content)
        raise InputError(
            f"This figure needs a {content}, got {found or shown(result)}. Give a result of {maker}."
        )
