"""Warnings about finished results, whose conclusions a longer run or a shorter step might overturn."""

import math
import re

import numpy as np
import xarray as xr

from jaxfield.errors import AccuracyWarning, ResultWarning, warn
from jaxfield.measures.signals import FIT
from jaxfield.problem.events import SYNCHRONY_LEVEL
from jaxfield.problem.time_grid import GateKind
from jaxfield.results.labels import gate_names, has_a_hopf_network, has_a_network, networks_among
from jaxfield.results.manifest import Manifest, annotations_of
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import round_down

# An amplitude is squared, and so is lost well above the least number of its dtype.
_LEAST_AMPLITUDE = {"float32": 1e-17, "float64": 1e-150}
# The duration, in seconds, over which a scheme's bias in a probability was measured.
_BIAS_DURATION = 0.2
_SYNCHRONY_WITHIN_ROUNDING = 1 - 1e-6


def run_diagnostics(result: xr.Dataset, *, is_growth_shown: bool = False) -> None:
    """Give every warning that a run's or a sweep's members call for. All the entry points use this.

    A diagram marks the region that is still growing, and so needs no warning of it.
    """
    manifest = Manifest.of(result)
    if not is_growth_shown:
        _warn_of_growth(result, manifest)
    _warn_of_synchrony(result, manifest)
    _warn_of_undefined_entropy(result)
    _warn_of_undefined_fit(result, manifest)
    _warn_of_undecided_events(result, manifest)
    warn_of_hard_gates(result)
    _warn_of_bias(result, manifest)
    _warn_of_underflow(result, manifest)


def warn_of_site_order(result: xr.Dataset, variable: str) -> None:
    """Warn if this variable reads a network's sites as a ring."""
    text = f"{variable} {Manifest.of(result).events.get(variable.removeprefix('p_'))}"
    if has_a_network(result) and re.search(r"pattern|entropy|(late|final)_(order|wavenumber)|^order", text):
        warn(
            f"{variable} depends on the order of a network's sites, which it reads as a ring. Synchrony "
            "doesn't.",
            ResultWarning,
        )


def _warn_of_growth(result: xr.Dataset, manifest: Manifest) -> None:
    growing = result["still_growing"]
    if growing.values.any():
        computed = int(result["final_median_amplitude"].notnull().any("member").sum())
        where = f" in {int(growing.sum())} of {computed} cells" if growing.ndim else ""
        # Every member follows a stimulus alike, so their spread can't tell its swings from growth.
        driven = ", unless that is a swing of the stimulus" if manifest.stimulus else ""
        warn(
            f"Members counted as bounded{where} are still clearly growing at the end{driven}. "
            "See still_growing, and give a longer duration.",
            ResultWarning,
        )


def _warn_of_synchrony(result: xr.Dataset, manifest: Manifest) -> None:
    """The entropy's tolerance is relative, so it can take the ripple on a synchronised ring for a pattern."""
    config, synchrony = manifest.config, result["late_synchrony"].variable
    is_patterned = result["late_entropy"].variable < config.entropy_cutoff
    may_be_rounding = config.entropy_options.relative and not manifest.rules.entropy_knows_synchrony
    if may_be_rounding and (count := int((is_patterned & (synchrony > _SYNCHRONY_WITHIN_ROUNDING)).sum())):
        warn(
            f"{count:,} members that count as patterned are synchronised, and in results of format 1 their "
            "entropy may measure only rounding. Run them again, in a new folder.",
            AccuracyWarning,
        )
    is_set_apart = any(
        text and "pattern" in text and "synchrony" in text for text in manifest.events.values()
    )
    # A network's results lead with synchrony, and have a warning of their own about patterns.
    count = int((is_patterned & (synchrony > SYNCHRONY_LEVEL) & ~networks_among(result)).sum())
    if count and not is_set_apart:
        warn(
            f"{count:,} of the {int(is_patterned.sum()):,} members that count as patterned are synchronised. "
            "Their entropy is low because of a small ripple, which may fade in a longer run. To leave them "
            f"out, add the event 'pattern and late_synchrony <= {SYNCHRONY_LEVEL}', which classify can do "
            "with no new run.",
            ResultWarning,
        )


def _warn_of_undefined_entropy(result: xr.Dataset) -> None:
    is_undefined = result["late_entropy"].isnull() & result["final_median_amplitude"].notnull()
    if count := int(is_undefined.sum()):
        warn(
            f"The entropy of {count:,} members is undefined, because there are under m + 2 sites or no "
            "two templates match. They count as having no pattern. See r and m in entropy_options.",
            ResultWarning,
        )


def _warn_of_undefined_fit(result: xr.Dataset, manifest: Manifest) -> None:
    if manifest.config.measured_correlation is None:
        return
    if count := int((result[FIT].isnull() & result["final_median_amplitude"].notnull()).sum()):
        warn(
            f"{FIT} is undefined (NaN) for {count:,} members, and so is the mean of their cells. They "
            "escaped, or have a site that doesn't move, or all their sites are correlated alike.",
            ResultWarning,
        )


def _warn_of_undecided_events(result: xr.Dataset, manifest: Manifest) -> None:
    for name in manifest.events:
        if count := annotations_of(result[f"p_{name}"]).get("members_undecided"):
            warn(
                f"For {count:,} members the event {name!r} depends on a value that is NaN (undefined), such "
                "as late_slope after an escape, 0 / 0, or the difference of two times that never came. Those "
                "members count as not having the event, and stay in the denominator of its probability.",
                ResultWarning,
            )


def warn_of_hard_gates(result: xr.Dataset) -> None:
    """Warn if the step was too long for the inhibition that a user's gate applied."""
    if "dt_needed" in result.data_vars and (count := int(result["dt_needed"].count())):
        warn(
            f"The step didn't follow the gate for {count:,} "
            f"{'members' if 'member' in result.dims else 'cells'}, because delta·g·dt was too large, or g is "
            "too steep or depends too much on other sites. That can bias amplitudes by over 1 %. Shorten dt "
            f"until this warning goes: try {round_down(float(result['dt_needed'].min())):g}.",
            AccuracyWarning,
        )


def _warn_of_bias(result: xr.Dataset, manifest: Manifest) -> None:
    """Warn if there are so many members that an interval is narrower than the step's bias."""
    # The bias was measured on the paper's time scale, with gates that have a threshold.
    if manifest.config.scheme not in METHODS or has_a_hopf_network(result):
        return
    stepping, gates = manifest.stepping, gate_names(result).variable
    kinds = [manifest.kind_of_gate(name) for name in gates.values.ravel().tolist()]
    steps = gates.copy(data=np.reshape([stepping.step_of_ei_pairs(kind) for kind in kinds], gates.shape))
    # A constant gate has no such bias. A longer run makes a transition steeper, and so the bias larger.
    is_plastic = gates.copy(data=np.reshape([kind is not GateKind.CONSTANT for kind in kinds], gates.shape))
    steepening = math.sqrt(max(1, manifest.config.duration / _BIAS_DURATION))
    rate = 0 if manifest.rules.cartesian_is_explicit else stepping.method.probability_bias_per_second
    bias = is_plastic * rate * steps * steepening
    steps_needed = []
    for name in map(str, result.data_vars):
        if name.startswith("p_") and f"{name}_low" in result:
            p, low, high = (result.variables[name + end] for end in ("", "_low", "_high"))
            # The bias shrinks with the slope towards 0 and 1.
            share = (high - low) / 2 / (bias * 4 * p * (1 - p) + 1e-30)
            steps_needed += (share * steps).values[share.values < 1].tolist()
    if steps_needed:
        warn(
            f"Some intervals are narrower than the bias of the step, which can reach {float(bias.max()):.2g} "
            "where a probability is near 1/2. To keep it within them, give "
            f"dt={round_down(min(steps_needed)):g}.",
            AccuracyWarning,
        )


def _warn_of_underflow(result: xr.Dataset, manifest: Manifest) -> None:
    dtype = manifest.config.dtype
    if count := int((result["final_median_amplitude"].values < _LEAST_AMPLITUDE[dtype]).sum()):
        warn(
            f"The amplitude of {count:,} members fell below {_LEAST_AMPLITUDE[dtype]:g}, where {dtype} "
            "loses it, so their slopes and phases mean nothing. Give some noise, a shorter duration or a "
            "larger start.",
            AccuracyWarning,
        )
