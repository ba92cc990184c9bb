"""The difference between two results."""

from __future__ import annotations

from dataclasses import replace

import xarray as xr

from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.measures.quantities import Quantity, with_interval
from jaxfield.results.comparison import Side, align, differences, distinguishing_values, shares_noise
from jaxfield.results.manifest import Manifest, described_variable, quantity_of
from jaxfield.results.probabilities import check_has_members


def compare(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """a − b for each probability and each measure's mean, with 95 % intervals.

    Where the two share their noise (the same seed and steps, and cells that aren't independent), member m
    of one is paired with member m of the other, which narrows the intervals. A difference is shown to be real
    where its interval leaves out 0. Each interval holds for its own cell, so 1 in 20 of a map's may miss.

    Args:
        a: A run or a sweep, or a slice of one.
        b: Another. They are compared at the values that both have on an axis. An axis that only one has is
            compared with the other throughout.

    Returns:
        A Dataset with NAME, NAME_low and NAME_high for each p_, late_ and final_ variable that both have,
        and `paired`, `members_a` and `members_b` for each cell.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.compare(grid.sel(threshold=0.8), grid.sel(threshold=0.6))["p_pattern_low"]
    """
    a, b, template = align(check_has_members("a", a), check_has_members("b", b))
    first, second = Side.of(a, template), Side.of(b, template)
    _warn_of_unlike_judging(Manifest.of(a), Manifest.of(b))
    if not first.present.any() or not second.present.any():
        raise InputError(
            "One of a and b has no members at the values that they share. Finish its sweep first."
        )
    dims = template.dims[:-1]
    paired = shares_noise(a, b, template) & (first.present & second.present).any(-1)
    result = xr.Dataset(coords=template.drop_vars("member").coords)
    for name, interval in differences(first, second, paired):
        title, units = quantity_of(a[name]) if name in a else Quantity(name)
        quantities = with_interval(name, f"difference in {title}", units)
        for (key, quantity), values in zip(quantities.items(), interval, strict=True):
            result[key] = described_variable(dims, values, *quantity)
    result["paired"] = described_variable(dims, paired, "the members share their noise")
    for name, side in (("a", first), ("b", second)):
        result[f"members_{name}"] = described_variable(dims, side.present.sum(-1), f"members of {name}")
    manifest = Manifest.of(a).shared_with(Manifest.of(b), "comparison")
    return replace(manifest, a=distinguishing_values(a, b), b=distinguishing_values(b, a)).attach(result)


def _warn_of_unlike_judging(a: Manifest, b: Manifest) -> None:
    """Warn if a probability of the same name means one thing in a and another in b."""
    settings = ["entropy_cutoff", "ceiling", "entropy_options"]
    shared_texts = [text for name, text in a.events.items() if text and name in b.events]
    if any("formed_at" in text or "lost_at" in text for text in shared_texts):
        settings.append("dwell")
    unlike = [name for name in settings if getattr(a.config, name) != getattr(b.config, name)]
    unlike += [f"the event {name!r}" for name, text in a.events.items() if b.events.get(name, text) != text]
    if unlike:
        warn(
            f"a and b differ in {' and '.join(unlike)}, so they aren't judged alike. See classify.",
            ResultWarning,
        )
