"""What the figures share: colours, labels and captions."""

import math
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes

from jaxfield.errors import InputError
from jaxfield.results.labels import parameter_names
from jaxfield.validation import short_repr

# From the colour-blind-safe palette of Okabe and Ito.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = *COLOURS[:2], "#666666"
_CHARACTERS_TO_AN_INCH = 14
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


def is_text(coordinate: xr.DataArray) -> bool:
    """Whether the values are names."""
    return coordinate.dtype.kind not in "iuf"


def wrapped(title: str, ax: Axes) -> str:
    """The title in lines that fit over the axes."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = max(int(inches * _CHARACTERS_TO_AN_INCH), 20)
    # A line never breaks within "δ = 140".
    lines = (textwrap.fill(line.replace(" = ", "\0=\0"), width) for line in title.splitlines())
    return "\n".join(lines).replace("\0", " ")


def setting(name: Any, value: Any) -> str:
    """One fixed value, such as "z* = 300"."""
    if not isinstance(value, str):
        return plain(f"{_SYMBOLS.get(name, name)} = {value:.6g}")
    return {"variable": value, "inhibition": plain(value)}.get(name, plain(f"{name} {value}"))


def caption(result: xr.Dataset) -> str:
    """The scheme and the inhibition, then whatever else is fixed."""
    names = ("field", *parameter_names(result))
    fixed = {name: result[name].item() for name in names if name in result.coords and not result[name].ndim}
    inhibition = result.attrs.get("inhibition")
    if "inhibition" in result.coords:
        inhibition = None if result["inhibition"].ndim else result["inhibition"].item()
    heading = [f"{result.attrs['scheme']} scheme"] if "scheme" in result.attrs else []
    if result.attrs["content"] == "comparison":
        heading.insert(0, f"({result.attrs['a'] or 'a'}) − ({result.attrs['b'] or 'b'})")
        inhibition = None if "inhibition=" in heading[0] else inhibition
        heading[0] = heading[0].replace("inhibition=", "")
    if inhibition:
        heading.append("no inhibition" if inhibition == "none" else f"{inhibition} inhibition")
    if fixed.get("start_amplitude") == 0:
        del fixed["start_amplitude"]
    if inhibition == "none":
        fixed.pop("delta", None)
    details = ", ".join(setting(name, value) for name, value in fixed.items())
    return f"{plain(', '.join(heading))}\n{details}".strip()


def check_content(result: Any, *contents: str) -> None:
    """Refuse a result of the wrong kind."""
    found = result.attrs.get("content") if isinstance(result, xr.Dataset) else None
    if found not in contents:
        maker = {"run": "simulate", "calibration": "calibrate", "tail": "rare"}.get(contents[0], contents[0])
        raise InputError(
            f"This figure needs a {contents[0]}, got {found or short_repr(result)}. Give a result of {maker}."
        )
