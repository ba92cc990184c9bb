"""A field by itself: its coupling, and the growth rate of each of its modes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxfield.model.field import Field, as_field, has_waves, is_lattice
from jaxfield.plots.style import GREY, axes_or_new, escape_math, new_figure, next_colour, set_site_ticks


def kernel(field: Field | str, *, ax: Axes | None = None) -> Axes:
    """The coupling against distance, or a network's matrix. Call it again on one `ax` to compare rings.

    Returns:
        The axes.

    Example:
        jf.plots.kernel("B", ax=jf.plots.kernel("A"))
    """
    field, ax, label = as_field(field), axes_or_new(ax), "coupling C (1/s)"
    if not is_lattice(field):
        _draw_matrix(ax, field, field.matrix, (0, 0), ("from site", "to site", label), downward=True)
        for axis in (ax.xaxis, ax.yaxis):
            set_site_ticks(axis, field.labels)
        return ax
    centred, first = np.fft.fftshift(field.kernel), [-(side // 2) for side in field.shape]
    if len(field.shape) == 2:
        return _draw_matrix(ax, field, centred, (first[0], first[1]), ("columns away", "rows away", label))
    return _draw_profile(
        ax, field, first[0] + np.arange(field.sites), centred, ".-", ("distance (sites)", label)
    )


def spectrum(field: Field | str, *, ax: Axes | None = None) -> Axes:
    """Each mode's growth rate without inhibition. Call it again on one `ax` to compare fields.

    Returns:
        The axes.

    Example:
        jf.plots.spectrum(jf.Field.random(100))
    """
    field, ax, label = as_field(field), axes_or_new(ax), "growth rate (1/s)"
    rates = field.spectrum
    if not has_waves(field):
        return _draw_profile(ax, field, -rates.imag, rates.real, ".", ("shift of frequency (rad/s)", label))
    if len(field.shape) == 2:
        return _draw_matrix(ax, field, rates, (0, 0), ("cycles along a row", "cycles along a column", label))
    return _draw_profile(ax, field, np.arange(len(rates)), rates, ".-", ("cycles round the ring", label))


def draw_fields(fields: list[Field]) -> Figure:
    """Draw the fields' couplings beside their spectra. Rings share their axes, and each sheet has a row."""
    rows = len(fields) if len(fields[0].shape) == 2 else 1
    figure = new_figure((11, 4.4 * rows))
    panels = figure.subplots(rows, 2, squeeze=False)
    for index, field in enumerate(fields):
        left, right = panels[index % rows]
        kernel(field, ax=left)
        spectrum(field, ax=right)
    return figure


def _describe_field(field: Field) -> str:
    return escape_math(f"field {field.name}, λ* = {field.growth_rate:.4g} /s")


def _draw_profile(
    ax: Axes, field: Field, x: np.ndarray, y: np.ndarray, style: str, labels: tuple[str, str]
) -> Axes:
    """Draw one field's `y` against `x`, beside any others on `ax`. `labels` are those of x and y."""
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(
        x,
        y,
        style,
        color=next_colour(ax),
        gid="curve",
        markersize=4,
        linewidth=1,
        label=_describe_field(field),
    )
    ax.set(xlabel=labels[0], ylabel=labels[1])
    ax.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def _draw_matrix(
    ax: Axes,
    field: Field,
    values: np.ndarray,
    first: tuple[int, int],
    labels: tuple[str, str, str],
    *,
    downward: bool = False,
) -> Axes:
    """Draw `values` (row, column) in colours centred on 0, with the row and column numbered from `first`.

    `labels` are those of x, y and the colour bar. With `downward`, the first row is at the top.
    """
    rows, columns = (start + np.arange(side) for start, side in zip(first, values.shape, strict=True))
    mesh = ax.pcolormesh(columns, rows, values, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True)
    ax.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    ax.yaxis.set_inverted(downward)
    ax.set_title(_describe_field(field), fontsize="medium")
    ax.figure.colorbar(mesh, ax=ax, label=labels[2])
    return ax
