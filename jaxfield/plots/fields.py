"""A field's kernel and spectrum."""

import numpy as np
from matplotlib.axes import Axes

from jaxfield.model.field import Field, as_field
from jaxfield.plots.style import GREY, axes, plain


def kernel(field: Field | str, *, ax: Axes | None = None) -> Axes:
    """The coupling against the distance round the ring. Call it again on one `ax` to compare fields."""
    field, ax = as_field(field), axes(ax)
    offset = np.arange(field.sites) - field.sites // 2
    return _curve(ax, field, offset, field.kernel[offset], "distance (sites)", "coupling C (1/s)")


def spectrum(field: Field | str, *, ax: Axes | None = None) -> Axes:
    """The uninhibited growth rate of each wave. Call it again on one `ax` to compare fields."""
    field, ax = as_field(field), axes(ax)
    rates = field.spectrum
    return _curve(ax, field, np.arange(len(rates)), rates, "cycles round the ring", "growth rate (1/s)")


def _curve(ax: Axes, field: Field, x: np.ndarray, y: np.ndarray, xlabel: str, ylabel: str) -> Axes:
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(
        x,
        y,
        ".-",
        markersize=4,
        linewidth=1,
        label=plain(f"field {field.name}, λ* = {field.growth_rate:.4g} /s"),
    )
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return ax
