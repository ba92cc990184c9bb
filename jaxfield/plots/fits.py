"""A calibration's course."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfield.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    axis_label,
    caption,
    check_content,
    shared_legend,
)
from jaxfield.storage.netcdf import as_dataset

_MEANS = {"median_amplitude": "target_amplitude", "order": "target_order", "inhibition_spent": None}


def calibration(fit: Any) -> Figure:
    """The loss, each fitted number and the ensemble's means at each iteration, with the fresh check.

    Returns:
        The figure.

    Example:
        fit = jf.calibrate("A", jf.saturation, fit={"threshold": 10}, delta=140, target_amplitude=15,
                           duration=0.1, iterations=10)
        jf.plots.calibration(fit)
    """
    fit = as_dataset(fit)
    check_content(fit, "calibration")
    names = ["loss", *(name for name in fit.attrs["fitted"].split(", ") if name in fit), *_MEANS]
    figure = plt.figure(figsize=(9.5, 1 + 2.3 * -(-len(names) // 3)), layout="constrained")
    chosen = fit.attrs["chosen_iteration"]
    for place, name in enumerate(names, 1):
        ax = figure.add_subplot(
            -(-len(names) // 3), 3, place, xlabel="iteration", ylabel=axis_label(fit[name])
        )
        ax.plot(fit["iteration"], fit[name], ".-", color=BLUE, markersize=3, linewidth=1)
        ax.axvline(chosen, color=GREY, linewidth=0.6, label="answer")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.yaxis.label.set_fontsize("small")
        if _MEANS.get(name) in fit.attrs:
            ax.axhline(fit.attrs[_MEANS[name]], color=GREY, linestyle="--", linewidth=0.8, label="target")
        if name in _MEANS:
            mean, low, high = (float(fit[f"check_{name}{end}"]) for end in ("", "_low", "_high"))
            label = "fresh members, with 95 % interval"
            ax.errorbar(chosen, mean, [[mean - low], [high - mean]], fmt="o", color=ORANGE, label=label)
        if 0 < 30 * fit[name].min() < fit[name].max():
            ax.set_yscale("log")
    outcome = {1: "aim met", 0: "aim not met"}.get(fit.attrs.get("met"), "own loss")
    figure.suptitle(f"{caption(fit)}: {outcome}", fontsize="medium")
    shared_legend(figure)
    return figure
