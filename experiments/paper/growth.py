"""The probability of growth under static inhibition, against Λ*."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from experiments.paper.runs import GROWTH, GROWTH_COUNTS, SCHEMES, kept_sweep
from experiments.report import Report, share_interval


def growth_sweep(report: Report, scheme: str) -> xr.Dataset:
    """A member has grown if it is not bounded: its median amplitude ends above 1e4."""
    bounds = [0, 1, 2, 3, 4, 6, *GROWTH_COUNTS, 14, 17, 20]
    return kept_sweep(
        report, f"growth-{scheme}", **GROWTH, bound=bounds, members=report.size(1024, 4), scheme=scheme
    )


def count_interval(grew: int, made: int) -> tuple[float, float, float]:
    """What one of the paper's counts says of the probability."""
    return share_interval(np.arange(made) < grew)


def growth(report: Report) -> None:
    """Both schemes' curves, with the paper's counts drawn over them."""
    figure, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for scheme in SCHEMES:
        result = growth_sweep(report, scheme)
        members = result.attrs["members"]
        ax.plot(
            result["bound"], 1 - result["p_bounded"], ".-", label=f"{scheme}, {members:,} members a point"
        )
        ax.fill_between(
            result["bound"], 1 - result["p_bounded_high"], 1 - result["p_bounded_low"], alpha=0.25
        )
    share, low, high = np.array([count_interval(*count) for count in GROWTH_COUNTS.values()]).T
    errors = [share - low, high - share]
    ax.errorbar(list(GROWTH_COUNTS), share, errors, fmt="ks", ms=4, lw=0.8, label="the paper's 9 or 10 runs")
    ax.set(xlabel="adjusted bound Λ* (1/s)", ylabel="P(growth), with 95 % interval", xticks=range(0, 21, 2))
    ax.set_title(
        f"static inhibition, field A, from amplitude 1000, {result.attrs['duration']:g} s", size="medium"
    )
    ax.legend(frameon=False, fontsize="small", loc=(0.18, 0.73))
    report.figure("growth", figure)
    report.say("Drew P(growth) against Λ*. The claims table has its values at the paper's Λ*.")
