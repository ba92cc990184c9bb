"""A phase diagram's figure, and a contour by itself or over a map."""

import textwrap
from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy import ndimage

from jaxfield.diagram.contours import Contour, trace_contour
from jaxfield.diagram.lines import is_geometric
from jaxfield.diagram.outcomes import OUTCOMES
from jaxfield.diagram.parts import NOT_WHOLE, SIMULATED, axes_of, in_usual_order
from jaxfield.diagram.result import transient_points
from jaxfield.diagram.trust import FINER, LEVEL, LONGER
from jaxfield.errors import InputError
from jaxfield.plots.style import (
    ORANGE,
    axes_or_new,
    axis_label,
    caption,
    escape_math,
    new_figure,
    outcome_caption,
    wrap_title,
)
from jaxfield.results.kinds import check_kind, describe_cutoffs
from jaxfield.results.labels import growth_rates_of, outcome_shares
from jaxfield.results.manifest import Manifest

# In inches. The smallest text is still 5.5 points when the figure is scaled to a column of 86 mm.
_SIZE, _FONT_SIZE, _TITLE_CHARACTERS = (5.5, 4.5), 9, 78
# From the palette of Okabe and Ito. They differ in lightness too, and so survive being printed in grey.
_OUTCOME_COLOURS = {"noise": "#F2F2F2", "pattern": "#56B4E9", "synchrony": "#F0E442", "runaway": "#D55E00"}
# A black line shows on all of this scale.
_BLUES = LinearSegmentedColormap.from_list("probability", ["white", "#9CCBE8", "#1480BE"])
_SMOOTH: dict[str, Any] = {"shading": "gouraud", "rasterized": True}
_BAND_COLOUR, _BAND_OPACITY, _HATCH = "#E69F00", 0.25, "////"
_LINE_STYLES = (
    ("", "solid"),
    ("; moves with the cut-offs", (0, (7, 1.2))),
    ("; moves with duration or step", (0, (1.8, 1.5))),
)
_GROWTH_RATE_COLOUR = "0.35"
_HALO = [patheffects.withStroke(linewidth=2.2, foreground="white")]
# An outcome is named in a region's label if it has this share there, and in the legend if it has anywhere.
_SHARE_TO_LABEL, _SHARE_TO_LIST = 0.15, 0.05
# In nodes: the radius of a disc that a region must hold to be labelled, and a letter's width and height.
_ROOM_FOR_A_LABEL, _LETTER = 5, (3.9, 8.0)
# In nodes: the width of the Gaussian that smooths the border between two wavenumbers.
_BORDER_SMOOTHING = 2
Legend = dict[str, Artist]


def phase_diagram(diagram: xr.Dataset, variable: str | None = None) -> Figure:
    """Draw a probability with its 50 % line and 95 % band, beside the outcomes.

    The line is broken where one of the diagram's checks moved it out of its band. Dots are the simulated
    points. A cross is a point whose probability changes with twice the duration. Each outcome's colour is
    mixed by its share, and k is the commonest wavenumber of the patterns, whose regions a white line parts.
    Hatching marks where members count as bounded, but are still growing at the end.

    Args:
        diagram: A result of `jaxfield.phase_diagram`.
        variable: Any p_NAME. By default the diagram's own.

    Returns:
        The figure. It is saved as PDF or SVG with real text.

    Example:
        diagram = jf.phase_diagram("A", jf.binary, members=32, duration=0.2)
        jf.plots.phase_diagram(diagram).savefig("diagram.pdf")
    """
    check_kind(diagram, "diagram")
    diagram = in_usual_order(diagram)
    if tuple(outcome_shares(diagram)["outcome"].values) != OUTCOMES:
        raise InputError(NOT_WHOLE)
    across, up = (diagram[axis.name] for axis in axes_of(diagram))
    contour = Contour.of(diagram, variable)
    # A notebook turns its display on at the first figure, and leaving the context would turn that off again.
    figure = new_figure(_SIZE)
    with plt.rc_context({"font.size": _FONT_SIZE, "hatch.linewidth": 0.5}):
        left, right = figure.subplots(1, 2, sharex=True, sharey=True)
        mesh = left.pcolormesh(across, up, contour.table.T, cmap=_BLUES, vmin=0, vmax=1, **_SMOOTH)
        scale = left.inset_axes((0.12, 1.04, 0.85, 0.04))
        bar = figure.colorbar(mesh, cax=scale, location="top")
        bar.set_ticks([0, 0.5, 1], labels=["0", "0.5", "1"])
        bar.set_label(axis_label(contour.table))
        line = trace_contour(diagram, variable, LEVEL)
        remark = "" if "moved_by" in line else "; not checked"
        legend = _draw_band(left, contour)
        legend |= {title + remark: handle for title, handle in _draw_line(left, line).items()}
        legend |= _draw_points(left, diagram) | _draw_transients(left, diagram)
        outcomes = _draw_outcomes(right, diagram)
        legend |= _mixture_legend(diagram) | _draw_wavenumber_borders(right, diagram)
        legend |= _draw_growth(right, diagram) | _draw_growth_rate([left, right], diagram)
        for ax, letter in ((left, "a"), (right, "b")):
            ax.set(xlabel=axis_label(across), xlim=across.values[[0, -1]], ylim=up.values[[0, -1]])
            ax.text(0, 1.03, letter, transform=ax.transAxes, weight="bold", size=_FONT_SIZE + 2)
            _scale_axes(ax, across.values, up.values)
        left.set_ylabel(axis_label(up))
        compact: dict[str, Any] = {
            "frameon": False,
            "handlelength": 1.6,
            "columnspacing": 1.2,
            "handletextpad": 0.5,
        }
        right.legend(
            outcomes.values(), outcomes, loc="lower center", bbox_to_anchor=(0.55, 0.99), ncols=2, **compact
        )
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=2, **compact)
        figure.suptitle(_title(diagram), size=_FONT_SIZE)
    return figure


def _title(diagram: xr.Dataset) -> str:
    """Name the field, the scheme, the gate, the duration, the members and the cut-offs."""
    manifest = Manifest.of(diagram)
    heading, _, fixed = caption(diagram).partition("\n")
    first = ", ".join(filter(None, [fixed, heading, f"{manifest.config.duration:g} s"]))
    second = f"up to {int(diagram[SIMULATED + 'members'].max()):,} members, {describe_cutoffs(diagram)}"
    return "\n".join(textwrap.fill(line, _TITLE_CHARACTERS) for line in (first, second))


def _scale_axes(ax: Axes, across: np.ndarray, up: np.ndarray) -> None:
    """Make each axis logarithmic if its values are, with plain numbers at its ticks."""
    for axis, set_scale, values in ((ax.xaxis, ax.set_xscale, across), (ax.yaxis, ax.set_yscale, up)):
        if is_geometric(values):
            set_scale("log")
            decades = np.log10(values[-1] / values[0])
            is_roomy = decades < (2.5 if axis is ax.yaxis else 1.5)
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_roomy else (1,)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())


def _draw_band(ax: Axes, contour: Contour) -> Legend:
    """Fill the region in which the probability may equal the level."""
    # The band may be thinner than a cell, so each of its two edges is found on a finer grid.
    table, level_set = contour.table, contour.level_set
    indices = [np.linspace(0, size - 1, (size - 1) * max(1, 512 // size) + 1) for size in table.shape]
    grid = np.meshgrid(*indices)
    above, below = (
        ndimage.map_coordinates(each, grid, order=1) for each in (level_set.above, level_set.below)
    )
    outside = np.maximum(above, below)
    if not (outside < 0).any():
        return {}
    across, up = (contour.values_at(axis, each) for axis, each in enumerate(indices))
    ax.contourf(across, up, outside, [np.nanmin(outside) - 1, 0], colors=[_BAND_COLOUR], alpha=_BAND_OPACITY)
    for edge in (above, below):
        if np.nanmin(edge) < 0 < np.nanmax(edge):
            ax.contour(across, up, edge, [0], colors=[_BAND_COLOUR], linewidths=0.8, zorder=1.8)
    return {
        "95 % band": Patch(facecolor=(_BAND_COLOUR, _BAND_OPACITY), edgecolor=_BAND_COLOUR, linewidth=0.8)
    }


def _draw_line(ax: Axes, line: xr.Dataset, names: list[str] | None = None, **style: Any) -> Legend:
    """Draw each piece of a contour, broken where it moves. `names` are the parameters across and up."""
    across, up = (line[name].values for name in names or _parameters_of(line))
    checks = line["moved_by"].values if "moved_by" in line else np.full(len(across), "")
    kinds = np.where(np.isin(checks, [LONGER, FINER]), 2, checks != "")
    title, handles = f"{100 * (Manifest.of(line).level or LEVEL):g} % line", {}
    # A stretch has one piece and one style, and runs on to the next vertex so as to leave no gap.
    pieces = line["piece_of_line"].values
    starts = np.flatnonzero(np.diff(pieces, prepend=-1) | np.diff(kinds, prepend=0))
    for start, end in zip(starts, [*starts[1:], len(pieces)], strict=False):
        end += end < len(pieces) and pieces[end] == pieces[start]
        remark, dashes = _LINE_STYLES[kinds[start]]
        options: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": dashes} | style
        (handles[title + remark],) = ax.plot(across[start:end], up[start:end], **options)
    return dict(sorted(handles.items()))


def _parameters_of(line: xr.Dataset) -> list[str]:
    return [str(name) for name in line.data_vars if f"{name}_low" in line]


def _draw_points(ax: Axes, diagram: xr.Dataset) -> Legend:
    """Dot the simulated points that the maps are interpolated from."""
    across, up = (
        diagram[SIMULATED + axis.name].values[diagram["point_is_used"].values] for axis in axes_of(diagram)
    )
    (dots,) = ax.plot(across, up, "o", color="0.3", markersize=1.2, markeredgewidth=0, zorder=1.5)
    return {"point interpolated from": dots}


def _draw_transients(ax: Axes, diagram: xr.Dataset) -> Legend:
    """Cross the points far from the line at which a longer run changes the probability."""
    transients = transient_points(diagram)
    if not transients.sizes["region_probe"]:
        return {}
    across, up = (transients[axis.name] for axis in axes_of(diagram))
    (crosses,) = ax.plot(across, up, "X", color="black", markeredgecolor="white", markeredgewidth=0.5)
    return {"P changes with the duration": crosses}


def _draw_outcomes(ax: Axes, diagram: xr.Dataset) -> Legend:
    """Mix the outcomes' colours by their shares, and label each large region."""
    across, up = (diagram[axis.name].values for axis in axes_of(diagram))
    shares = outcome_shares(diagram).values
    colours = np.einsum("oxy,oc->yxc", shares, [to_rgb(_OUTCOME_COLOURS[name]) for name in OUTCOMES])
    ax.pcolormesh(across, up, np.clip(colours, 0, 1), **_SMOOTH)
    _label_regions(ax, across, up, diagram)
    present = [name for name, share in zip(OUTCOMES, shares, strict=True) if share.max() >= _SHARE_TO_LIST]
    return {name: Patch(facecolor=_OUTCOME_COLOURS[name], edgecolor="0.4", linewidth=0.5) for name in present}


def _mixture_legend(diagram: xr.Dataset) -> Legend:
    """A swatch for each pair of outcomes that share a region, in the colour that is typical of it."""
    shares = outcome_shares(diagram).values
    legend: Legend = {}
    colours = np.array([to_rgb(_OUTCOME_COLOURS[name]) for name in OUTCOMES])
    for one, other in combinations(range(len(OUTCOMES)), 2):
        is_mixed = np.minimum(shares[one], shares[other]) >= _SHARE_TO_LABEL
        if _room_in(is_mixed).max() >= _ROOM_FOR_A_LABEL:
            colour = np.clip(shares[:, is_mixed].mean(axis=1) @ colours, 0, 1)
            legend[f"{OUTCOMES[one]} and {OUTCOMES[other]}, mixed"] = Patch(
                facecolor=colour, edgecolor="0.4", linewidth=0.5
            )
    return legend


def _room_in(is_inside: np.ndarray) -> np.ndarray:
    """Each node's distance, in nodes, from the outside of a region."""
    return ndimage.distance_transform_edt(np.pad(is_inside, 1))[1:-1, 1:-1]


def _draw_wavenumber_borders(ax: Axes, diagram: xr.Dataset) -> Legend:
    """Part the large regions of patterns that differ in their commonest wavenumber."""
    has_patterns = outcome_shares(diagram).sel(outcome="pattern").values >= _SHARE_TO_LABEL
    wavenumbers = np.where(has_patterns, diagram["wavenumber"].values, np.nan)
    regions = [wavenumbers == each for each in np.unique(wavenumbers[has_patterns])]
    regions = [each for each in regions if _room_in(each).max() >= _ROOM_FOR_A_LABEL]
    if len(regions) < 2:
        return {}
    across, up = (diagram[axis.name].values for axis in axes_of(diagram))
    # Smoothing takes off the grid's steps, and the specks where two wavenumbers are about as common.
    weights = np.array([ndimage.gaussian_filter(each.astype(float), _BORDER_SMOOTHING) for each in regions])
    for index, weight in enumerate(weights):
        lead = np.ma.masked_where(~has_patterns, weight - np.delete(weights, index, axis=0).max(axis=0))
        if lead.min() < 0 < lead.max():
            ax.contour(across, up, lead.T, [0], colors="white", linewidths=1)
    outline = [patheffects.withStroke(linewidth=5, foreground=_OUTCOME_COLOURS["pattern"])]
    return {"change of wavenumber k": Line2D([], [], color="white", linewidth=1, path_effects=outline)}


def _label_regions(ax: Axes, across: np.ndarray, up: np.ndarray, diagram: xr.Dataset) -> None:
    """Label each region that has its own mix of outcomes and its own wavenumber, if the label fits in it."""
    shares, wavenumbers = outcome_shares(diagram).values, diagram["wavenumber"].values
    is_shown = shares >= _SHARE_TO_LABEL
    shown_wavenumbers = np.where(is_shown[OUTCOMES.index("pattern")], wavenumbers, -1)
    traits = np.concatenate([is_shown, shown_wavenumbers[None]]).reshape(len(OUTCOMES) + 1, -1)
    regions = np.unique(traits, axis=1, return_inverse=True)[1].reshape(wavenumbers.shape)
    for region in range(regions.max() + 1):
        is_clear = (regions == region) & ~diagram["still_growing"].values
        room = _room_in(is_clear)
        if room.max() < _ROOM_FOR_A_LABEL:
            continue
        x, y = _middle_of(room == room.max())
        lines = _region_label(shares[:, x, y], wavenumbers[x, y]).splitlines()
        size = np.ceil(np.multiply(_LETTER, [max(map(len, lines)) + 1, len(lines)])).astype(int)
        for rotation, box in ((0, size), (90, size[::-1])):
            fits = ndimage.minimum_filter(is_clear, box, mode="constant")
            if fits.any():
                x, y = _middle_of(fits)
                text = _region_label(shares[:, x, y], wavenumbers[x, y])
                ax.text(across[x], up[y], text, ha="center", va="center", rotation=rotation, in_layout=False)
                break


def _middle_of(is_inside: np.ndarray) -> list[int]:
    """The node of a region that is nearest to its centre."""
    nodes = np.argwhere(is_inside)
    return nodes[np.linalg.norm(nodes - nodes.mean(axis=0), axis=1).argmin()].tolist()


def _region_label(shares: np.ndarray, wavenumber: float) -> str:
    """Name the outcomes at one place, with their shares if they are mixed."""
    shown = [index for index in np.argsort(-shares) if shares[index] >= _SHARE_TO_LABEL]
    lines = []
    for index in shown:
        lines.append(OUTCOMES[index] + (f" {100 * shares[index]:.0f} %" if len(shown) > 1 else ""))
        if OUTCOMES[index] == "pattern":
            lines.append(f"k = {wavenumber:.3g}")
    return "\n".join(lines)


def _draw_growth(ax: Axes, diagram: xr.Dataset) -> Legend:
    """Hatch the region whose bounded members are still growing."""
    growing = diagram["still_growing"]
    if not growing.any():
        return {}
    across, up = (diagram[dim] for dim in growing.dims)
    ax.contourf(across, up, growing.values.T.astype(float), [0.5, 1.5], colors="none", hatches=[_HATCH])
    return {"bounded, still growing": Patch(facecolor="none", edgecolor="black", hatch=_HATCH, linewidth=0)}


def _draw_growth_rate(panels: list[Axes], diagram: xr.Dataset) -> Legend:
    """Draw where δ equals λ*, beyond which full inhibition stops all growth."""
    template, rates = diagram["still_growing"], growth_rates_of(diagram)
    if rates is None:
        return {}
    excess = (diagram["delta"] - rates).broadcast_like(template).transpose(*template.dims)
    if not excess.min() < 0 < excess.max():
        return {}
    across, up = (diagram[dim] for dim in template.dims)
    for ax in panels:
        ax.contour(
            across, up, excess.T, [0], colors=_GROWTH_RATE_COLOUR, linewidths=0.8, linestyles="dashdot"
        )
    label = "δ = λ*" if rates.ndim else f"δ = λ* = {rates.item():.4g}"
    return {label: Line2D([], [], color=_GROWTH_RATE_COLOUR, linewidth=0.8, linestyle="dashdot")}


def draw_contour_over(ax: Axes, line: xr.Dataset, dims: list[str]) -> None:
    """Draw a contour, with bars across its band, on axes whose parameters are `dims`."""
    manifest = Manifest.of(line)
    if sorted(dims) != sorted(_parameters_of(line)):
        raise InputError(
            f"The contour needs the axes {' and '.join(_parameters_of(line))}, and the figure has "
            f"{' and '.join(dims)}. Choose values first, with sel."
        )
    for handle in _draw_line(ax, line, dims, color=ORANGE, linewidth=1.5, path_effects=_HALO).values():
        handle.set_label(
            escape_math(f"P({str(manifest.variable)[2:].replace('_', ' ')}) = {manifest.level:g}")
        )
    _draw_band_ends(ax, line, dims)


def _draw_band_ends(ax: Axes, line: xr.Dataset, dims: list[str]) -> None:
    """Draw the band's width at each vertex, along whichever axis it is the narrower."""
    across, up = (line[name].values for name in dims)
    ends = []
    for end in ("_low", "_high"):
        ends.append(
            [np.column_stack([line[dims[0] + end], up]), np.column_stack([across, line[dims[1] + end]])]
        )
    # Both are (axis, vertex, 2).
    low, high = np.array(ends)
    ax.autoscale_view()
    on_paper = [ax.transData.transform(each.reshape(-1, 2)).reshape(each.shape) for each in (low, high)]
    narrower = np.nan_to_num(np.linalg.norm(on_paper[1] - on_paper[0], axis=2), nan=np.inf).argmin(axis=0)
    vertices = np.arange(len(across))
    segments = np.stack([low[narrower, vertices], high[narrower, vertices]], axis=1)
    bars = LineCollection(list(segments), colors=ORANGE, linewidths=1, alpha=0.6, label="95 % band")
    ax.add_collection(bars, autolim=False)


def draw_contour(line: xr.Dataset) -> Axes:
    """Draw a result of `jaxfield.contour` by itself."""
    check_kind(line, "contour")
    ax, dims = axes_or_new(None), _parameters_of(line)
    draw_contour_over(ax, line, dims)
    ax.set(xlabel=axis_label(line[dims[0]]), ylabel=axis_label(line[dims[1]]))
    ax.set_title(wrap_title(outcome_caption(line), ax), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax
