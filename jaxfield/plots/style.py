"""What the figures share: the kind of figure, colours, labels, captions, legends and ticks."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from jaxfield.results.kinds import declared_kind, describe_cutoffs
from jaxfield.results.labels import parameter_names
from jaxfield.results.manifest import Manifest, quantity_of

# From the colour-blind-safe palette of Okabe and Ito.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = *COLOURS[:2], "#666666"
_REAL_TEXT = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
_CHARACTERS_TO_AN_INCH, _WIDEST_LEGEND_LABEL = 13, 28
_SYMBOLS = {"delta": "δ", "bound": "Λ*", "threshold": "z*", "start_amplitude": "start amplitude"}
_MOST_TICKS, _SITE_LABELS_TO_AN_INCH = 9, 7
# About what fits across a panel, and beside one.
_CHARACTERS_ACROSS, _CHARACTERS_BESIDE = 44, 18


class RealTextFigure(Figure):
    """A figure that is saved as PDF, PostScript or SVG with real text, which can be searched and edited.

    By default Matplotlib writes Type 3 fonts and outlines, which many journals refuse. It reads the
    settings for that only while it saves, so they are changed for just that long.
    """

    def savefig(self, fname: Any, **options: Any) -> None:  # type: ignore[override]
        """Save the figure, as `matplotlib.figure.Figure.savefig` does."""
        # PdfPages embeds its fonts later, when it closes, and they must be of the type that its pages use.
        settings: Any = {} if isinstance(fname, PdfPages) else _REAL_TEXT
        with plt.rc_context(settings):
            super().savefig(fname, **options)


def new_figure(size: tuple[float, float]) -> Figure:
    """Return an empty figure of this width and height, in inches. Every figure of ours starts here."""
    return plt.figure(figsize=size, layout="constrained", FigureClass=RealTextFigure)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5.6, 3.8)) -> Axes:
    """Return `ax`, or if that is None the axes of a new figure of this size, in inches."""
    return new_figure(size).add_subplot() if ax is None else ax


def next_colour(ax: Axes) -> str:
    """Return the colour for another curve on `ax`. Each curve must be marked with the gid "curve"."""
    return COLOURS[sum(line.get_gid() == "curve" for line in ax.lines) % len(COLOURS)]


def legend_entries(*panels: Axes) -> dict[str, Artist]:
    """Return one handle for each distinct label on these axes."""
    entries: dict[str, Artist] = {}
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    return entries


def add_legend_below(ax: Axes) -> float:
    """Hang a legend under the axes, if they have anything to explain, and return its height in inches.

    The layout would shrink axes whose legend is wider than they are, so it gets only as many columns as
    fit. The figure must already have been laid out.
    """
    entries = legend_entries(ax)
    if not entries:
        return 0.0
    figure = ax.figure
    # The ticks' labels may be tall, so the legend hangs from the axis's own label.
    drop = (ax.xaxis.label.get_window_extent().y0 - ax.bbox.y0) / figure.dpi
    anchor = ax.transAxes + ScaledTranslation(0, drop, figure.dpi_scale_trans)
    characters = int(np.clip(ax.bbox.width / figure.dpi * _CHARACTERS_TO_AN_INCH, 16, _WIDEST_LEGEND_LABEL))
    labels = [textwrap.fill(label, characters) for label in entries]
    for columns in (3, 2, 1):
        legend = ax.legend(
            entries.values(),
            labels,
            ncols=columns,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=anchor,
            frameon=False,
            fontsize="small",
            columnspacing=1.0,
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            break
    return legend.get_window_extent().height / figure.dpi


def add_shared_legend(figure: Figure) -> None:
    """Put one legend under all the panels, if they have anything to explain."""
    if entries := legend_entries(*figure.axes):
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small"
        )


def set_phase_ticks(bar: Colorbar) -> None:
    """Label a colour bar of phases at 0, π and 2π."""
    bar.set_ticks([0, math.pi, math.tau], labels=["0", "π", "2π"])


def escape_math(text: object) -> str:
    """Return text that Matplotlib won't read as mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(variable: xr.DataArray) -> str:
    """Return a variable's description, with its units if it has any."""
    description, units = quantity_of(variable)
    return escape_math(description if units == "1" else f"{description} ({units})")


def is_text(coordinate: xr.DataArray) -> bool:
    """Say whether a coordinate's values are names, and not numbers."""
    return coordinate.dtype.kind not in "iuf"


def wrap_title(title: str, ax: Axes) -> str:
    """Break a title into lines that fit over the axes."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = max(int(inches * _CHARACTERS_TO_AN_INCH), 20)
    # A line never breaks within "δ = 140" or "0.5 s".
    unbroken = title.replace(" = ", "\0=\0").replace(" s,", "\0s,").splitlines()
    lines = (textwrap.fill(line, width, break_on_hyphens=False) for line in unbroken)
    return "\n".join(lines).replace("\0", " ")


def format_setting(name: Any, value: Any) -> str:
    """Write one fixed value, such as "z* = 300" or "field A"."""
    if not isinstance(value, str):
        return escape_math(f"{_SYMBOLS.get(name, name)} = {value:.6g}")
    return {"variable": value, "inhibition": escape_math(value)}.get(name, escape_math(f"{name} {value}"))


def caption(result: xr.Dataset, member: int | None = None) -> str:
    """Describe a result in two lines: its scheme and inhibition, and then its fixed parameters.

    The second line ends with `member`, for a figure of one member. A replay always names its member.
    """
    names = ("field", *parameter_names(result))
    fixed = {name: result[name].item() for name in names if name in result.coords and not result[name].ndim}
    manifest = Manifest.of(result)
    inhibition = manifest.inhibition
    if "inhibition" in result.coords:
        inhibition = None if result["inhibition"].ndim else result["inhibition"].item()
    heading = []
    if declared_kind(result).is_difference:
        sides = f"({manifest.a or 'a'}) − ({manifest.b or 'b'})"
        heading.append(sides.replace("inhibition=", ""))
        if "inhibition=" in sides:
            inhibition = None
    if manifest.has("scheme"):
        heading.append(f"{manifest.config.scheme} scheme")
    if inhibition:
        heading.append("no inhibition" if inhibition == "none" else f"{inhibition} inhibition")
    if fixed.get("start_amplitude") == 0:
        del fixed["start_amplitude"]
    if inhibition == "none":
        fixed.pop("delta", None)
    details = [format_setting(name, value) for name, value in fixed.items()]
    if manifest.matched is not None and np.size(result.coords.get("member", ())) == 1:
        doubt = "" if manifest.matched else " (not matched)"
        details.append(f"replay of member {result['member'].item()}{doubt}")
    elif member is not None:
        details.append(f"member {member}")
    return f"{escape_math(', '.join(heading))}\n{', '.join(details)}".strip()


def outcome_caption(result: xr.Dataset) -> str:
    """Return the `caption` of a figure that counts outcomes, with a line for its cut-off and ceiling."""
    return f"{caption(result)}\n{describe_cutoffs(result)}".strip()


def scale_axis(axis: Axis, coordinate: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Label, scale and tick an axis for a coordinate, whose values are names or increasing numbers.

    Returns:
        The centres of the n cells along the axis, and their n + 1 edges.
    """
    values = coordinate.values
    axis.set_label_text(axis_label(coordinate))
    if is_text(coordinate):
        set_name_ticks(axis, values.tolist())
        return np.arange(len(values)), np.arange(len(values) + 1) - 0.5
    # Log scale, if the values are geometric or that spaces them much more evenly.
    of_logarithms = _unevenness(np.log(values)) if values[0] > 0 else np.inf
    logarithmic = 2 * of_logarithms < _unevenness(values) or of_logarithms < 1.01 < _unevenness(values)
    scaled = np.log(values) if logarithmic else values
    beyond = np.concatenate([[2 * scaled[0] - scaled[1]], scaled, [2 * scaled[-1] - scaled[-2]]])
    edges = (beyond[:-1] + beyond[1:]) / 2
    if logarithmic:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    if (len(values) <= _MOST_TICKS or logarithmic) and _unevenness(scaled) < 4:
        _set_value_ticks(axis, values, logarithmic)
    return values, np.exp(edges) if logarithmic else edges


def _set_value_ticks(axis: Axis, values: np.ndarray, logarithmic: bool) -> None:
    """Put a tick at each value. If they don't fit, a log axis keeps its powers of ten, which read best."""
    digits = 3 if logarithmic else 4
    texts = np.array([f"{float(f'{value:.{digits}g}'):g}" for value in values])
    room = _count_ticks_that_fit(axis, max(map(len, texts)))
    if logarithmic and len(values) > room:
        exponents = np.log10(values)
        is_power_of_ten = np.isclose(exponents, np.round(exponents), atol=1e-6)
        if is_power_of_ten.sum() >= 3:
            values, texts = values[is_power_of_ten], texts[is_power_of_ten]
    every = math.ceil(len(values) / room)
    axis.set_ticks(values[::every], texts[::every].tolist())
    axis.set_minor_locator(NullLocator())


def _count_ticks_that_fit(axis: Axis, characters: int) -> int:
    """Return how many labels of this length fit along the axis, leaving an inch for a colour bar."""
    if axis.axis_name == "y":  # type: ignore[attr-defined]
        return _MOST_TICKS
    inches = axis.axes.bbox.width / axis.axes.figure.dpi - 1
    return int(np.clip(inches / (0.085 * characters + 0.1), 3, _MOST_TICKS))


def set_name_ticks(axis: Axis, names: list[object]) -> None:
    """Put the names at 0, 1, …, wrapped or slanted so that none overprints another."""
    labels = [escape_math(textwrap.fill(str(name), _CHARACTERS_BESIDE)) for name in names]
    longest = max(len(line) for label in labels for line in label.splitlines())
    is_crowded = axis.axis_name == "x" and (longest + 1) * len(names) > _CHARACTERS_ACROSS  # type: ignore[attr-defined]
    if is_crowded:
        labels = [
            escape_math(textwrap.shorten(str(name), 2 * _CHARACTERS_BESIDE, placeholder="…"))
            for name in names
        ]
        labels = labels if len(set(labels)) == len(labels) else [escape_math(name) for name in names]
        axis.set_ticks(
            range(len(names)), labels, rotation=40, ha="right", rotation_mode="anchor", size="small"
        )
    else:
        axis.set_ticks(range(len(names)), labels)


def set_site_ticks(axis: Axis, labels: Sequence[str] | None, indices: Sequence[int] | None = None) -> None:
    """Name as many of the sites as there is room for. They lie at `indices`, or else at 0, 1, …."""
    if not labels:
        return
    box, is_across = axis.axes.bbox, axis.axis_name == "x"  # type: ignore[attr-defined]
    is_square = axis.axes.get_aspect() != "auto"
    inches = (0.65 * box.width if is_across or is_square else box.height) / axis.axes.figure.dpi
    every = slice(None, None, math.ceil(len(labels) / max(_SITE_LABELS_TO_AN_INCH * inches, 1)))
    names = [escape_math(name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}") for name in labels[every]]
    ticks = (indices or range(len(labels)))[every]
    axis.set_ticks(ticks, names, size="x-small", rotation=90 if is_across else 0)


def _unevenness(values: np.ndarray) -> float:
    """Return the widest gap between neighbouring values over the narrowest, which is 1 if they are even."""
    return np.diff(values).max() / np.diff(values).min()
