"""Telling the user of verdicts that a longer run, a shorter step or another tolerance might overturn."""

import json
import math
import re

import numpy as np
import xarray as xr

from jaxfield.errors import AccuracyWarning, ResultWarning, warn
from jaxfield.model.gates import GATES
from jaxfield.results.labels import event_definitions, has_a_network
from jaxfield.schemes.registry import METHODS

# An amplitude is squared, and so is lost well above the least number of its dtype.
_LEAST_AMPLITUDE = {"float32": 1e-17, "float64": 1e-150}
_BIAS_DURATION = 0.2
_SYNCHRONISED = 1 - 1e-6


def run_diagnostics(result: xr.Dataset) -> None:
    """Every question calls this on its members, so that all give the same warnings."""
    _warn_of_growth(result)
    _warn_of_undefined_entropy(result)
    _warn_of_undecided_events(result)
    warn_of_hard_gates(result)
    _warn_of_bias(result)
    _warn_of_rounding(result)


def warn_of_site_order(result: xr.Dataset, variable: str) -> None:
    """Warn if this variable reads a network's sites as a ring."""
    text = f"{variable} {event_definitions(result).get(variable.removeprefix('p_'))}"
    if has_a_network(result) and re.search(r"pattern|entropy|(late|final)_(order|wavenumber)|^order", text):
        warn(
            f"{variable} depends on the order of a network's sites, which it reads as a ring. Synchrony "
            "doesn't.",
            ResultWarning,
        )


def _warn_of_growth(result: xr.Dataset) -> None:
    growing = result["still_growing"]
    if growing.values.any():
        computed = int(result["final_median_amplitude"].notnull().any("member").sum())
        where = f" in {int(growing.sum())} of {computed} cells" if growing.ndim else ""
        # Every member follows a stimulus alike, so their spread can't tell its swings from growth.
        driven = ", unless that is a swing of the stimulus" if "stimulus_function" in result.attrs else ""
        warn(
            f"Members counted as bounded{where} are still clearly growing at the end{driven}. "
            "See still_growing, and give a longer duration.",
            ResultWarning,
        )


def _warn_of_undefined_entropy(result: xr.Dataset) -> None:
    is_undefined = np.isnan(result["late_entropy"].values) & ~np.isnan(
        result["final_median_amplitude"].values
    )
    if unmatched := int(is_undefined.sum()):
        warn(
            f"The entropy of {unmatched:,} members is undefined, because there are under m + 2 sites or no "
            "two templates match. They count as having no pattern. See r and m in entropy_options.",
            ResultWarning,
        )


def _warn_of_undecided_events(result: xr.Dataset) -> None:
    for name in event_definitions(result):
        if undecided := result[f"p_{name}"].attrs.get("members_undecided"):
            warn(
                f"For {undecided:,} members the event {name!r} depends on a value that is NaN, as "
                "late_slope is once a member escapes. They stay in its denominator, and count as not "
                "having it.",
                ResultWarning,
            )


def warn_of_hard_gates(result: xr.Dataset) -> None:
    """Warn if the step lost a user's gate."""
    if "dt_needed" in result.data_vars and (count := int(result["dt_needed"].count())):
        warn(
            f"The step didn't follow the gate for {count:,} "
            f"{'members' if 'member' in result.dims else 'cells'}, because g is far above 1, is too steep "
            "or depends too much on other sites. That can bias amplitudes by over 1 %. Shorten dt until "
            f"this warning goes: try {float(result['dt_needed'].min()):.1g}.",
            AccuracyWarning,
        )


def _warn_of_bias(result: xr.Dataset) -> None:
    """Where a probability is steep, enough members can resolve the step's bias."""
    method = METHODS.get(result.attrs["scheme"])
    is_constant = (
        name in GATES and GATES[name].level is not None for name in result.attrs["inhibition"].split(", ")
    )
    if method is None or "rules_version" not in result.attrs or all(is_constant):
        return
    dt = result.attrs.get("dt", method.default_step)
    # A longer run averages its members over more time, and so makes the transition steeper.
    bias = (
        method.probability_bias_per_second * dt * math.sqrt(max(1, result.attrs["duration"] / _BIAS_DURATION))
    )
    names = [str(name) for name in result.data_vars if str(name).startswith("p_") and f"{name}_low" in result]
    estimates = [
        (result[name].values, result[f"{name}_high"].values - result[f"{name}_low"].values) for name in names
    ]
    # The bias shrinks with the slope towards 0 and 1.
    shares = [width / 2 / (bias * 4 * p * (1 - p) + 1e-30) for p, width in estimates]
    if (share := float(np.nanmin([np.nanmin(np.append(each, 1)) for each in shares]))) < 1:
        warn(
            f"Some intervals are narrower than the bias of the step, which can reach {bias:.2g} where a "
            "probability is near 1/2. To keep it within them, give "
            f"dt={_rounded_down(share * dt):g}.",
            AccuracyWarning,
        )


def _rounded_down(value: float) -> float:
    scale = 10.0 ** math.floor(math.log10(value))
    return math.floor(value / scale) * scale


def _warn_of_rounding(result: xr.Dataset) -> None:
    least = _LEAST_AMPLITUDE[result.attrs["dtype"]]
    if vanished := int((result["final_median_amplitude"].values < least).sum()):
        warn(
            f"The amplitude of {vanished:,} members fell below {least:g}, where {result.attrs['dtype']} "
            "loses it, so their slopes and phases mean nothing. Give some noise, a shorter duration or a "
            "larger start.",
            AccuracyWarning,
        )
    if "rules_version" in result.attrs or not json.loads(result.attrs["entropy_options"])["relative"]:
        return
    is_patterned = result["late_entropy"] < result.attrs["entropy_cutoff"]
    if false := int(np.sum(is_patterned & (result["late_synchrony"] > _SYNCHRONISED))):
        warn(
            f"{false:,} members that count as patterned are synchronised, and in results of format 1 their "
            "entropy may measure only rounding. Run them again, in a new folder.",
            ResultWarning,
        )
