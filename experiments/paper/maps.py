"""P(bounded pattern) over δ and z*, and how much it owes to the way it is judged."""

from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxfield as jf
from experiments.paper.runs import GATES, SCHEMES, kept_sweep
from experiments.report import COLOURS, Report

_THRESHOLDS = {"published": np.linspace(80, 200, 13), "cartesian": np.geomspace(0.1, 6.4, 13)}
_DELTAS = {"published": np.linspace(100, 140, 9), "cartesian": np.linspace(100, 180, 9)}
_DURATION, _OTHER_DURATIONS, _OTHER_CUTOFFS = 0.5, (0.25, 2.0), (0.3, 0.5)
_ORDER_CUTOFF, _DELTA_QUOTED = 0.25, 140


def _map(report: Report, scheme: str, gate: str, duration: float) -> xr.Dataset:
    every = report.size(1, 4)
    axes = {"delta": _DELTAS[scheme][::every], "threshold": _THRESHOLDS[scheme][::every]}
    name = f"map-{scheme}-{gate}-{duration:g}"
    return kept_sweep(
        report, name, inhibition=gate, **axes, members=report.size(64, 4), duration=duration, scheme=scheme
    )


def _variants(report: Report, usual: xr.Dataset) -> dict[str, xr.DataArray]:
    scheme, gate = usual.attrs["scheme"], usual.attrs["inhibition"]
    results = {"as usual": usual}
    results |= {f"cut-off {cutoff}": jf.classify(usual, entropy_cutoff=cutoff) for cutoff in _OTHER_CUTOFFS}
    results |= {f"{time:g} s": _map(report, scheme, gate, time) for time in _OTHER_DURATIONS}
    ordered = (usual["late_order"] > _ORDER_CUTOFF) & (
        usual["final_median_amplitude"] <= usual.attrs["ceiling"]
    )
    by_entropy = {name: result["p_bounded_pattern"] for name, result in results.items()}
    return by_entropy | {f"order above {_ORDER_CUTOFF}": ordered.mean("member")}


def _crossing(p: xr.DataArray) -> str:
    """The z* at which a row first reaches one half, by linear interpolation."""
    row = p.sel(delta=_DELTA_QUOTED)
    above = int(np.argmax(row.values >= 0.5))
    around = slice(above - 1, above + 1)
    return f"{np.interp(0.5, row[around], row['threshold'][around]):.3g}" if above else "none"


def maps(report: Report) -> None:
    """Four maps, and for each the line P = 1/2 under other cut-offs, durations and the order measure."""
    (whole, tiles), (moved, lines) = (
        plt.subplots(2, 2, figsize=(10, 8), layout="constrained") for _ in range(2)
    )
    rows: list[list[Any]] = []
    for (scheme, gate), tile, ax in zip(product(SCHEMES, GATES), tiles.flat, lines.flat, strict=True):
        usual = _map(report, scheme, gate, _DURATION)
        jf.plots.probability(usual, ax=tile)
        variants = _variants(report, usual)
        for (name, p), colour, style in zip(
            variants.items(), COLOURS[::-1], ["-", "--", "--", ":", ":", "-."], strict=False
        ):
            ax.contour(p["delta"], p["threshold"], p.T, [0.5], colors=colour, linestyles=style)
            ax.plot([], [], style, color=colour, label=name)
        ax.set(
            xlabel="δ (1/s)",
            ylabel="z*",
            title=f"{scheme} scheme, {gate} inhibition",
            yscale=tile.get_yscale(),
        )
        agree = (usual["late_order"] > _ORDER_CUTOFF) == (
            usual["late_entropy"] < usual.attrs["entropy_cutoff"]
        )
        rows.append([scheme, gate, *map(_crossing, variants.values()), f"{float(agree.mean()):.2f}"])
    moved.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    moved.suptitle("Where P(bounded pattern) = 1/2")
    report.figure("maps", whole)
    report.figure("maps-moved", moved)
    report.say(f"The z* at which P(bounded pattern) reaches 1/2 at δ = {_DELTA_QUOTED}:")
    report.table(["scheme", "gate", *variants, "members on which order and entropy agree"], rows)
