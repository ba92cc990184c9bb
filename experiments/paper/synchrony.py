"""The claims about coupler C, judged again with synchrony set apart from patterns.

C's fastest wave is the uniform one, so its ring tends to synchronise. The entropy's tolerance is relative
to the spread of the phases, so the fading ripple on a synchronised ring passes for a pattern.
"""

import xarray as xr

from experiments.paper.claims import MOSTLY, verdict
from experiments.paper.runs import SCHEMES, case
from experiments.report import Report, bracketed, share_interval

# A ring is synchronised when the length of the mean of exp(iθ) over its sites is above this.
_SYNCHRONISED = 0.8


def _ends_synchronised(run: xr.Dataset) -> xr.DataArray:
    return run["late_synchrony"] > _SYNCHRONISED


def _ends_with_a_pattern(run: xr.Dataset) -> xr.DataArray:
    return run["patterned"] & ~_ends_synchronised(run)


def _pattern_comes_and_goes(run: xr.Dataset) -> xr.DataArray:
    has_pattern = (run["entropy"] < run.attrs["entropy_cutoff"]) & (run["synchrony"] <= _SYNCHRONISED)
    return has_pattern.any("time") & ~_ends_with_a_pattern(run)


def synchrony(report: Report) -> None:
    """For each claim and scheme, the share of runs that synchronise, and the verdict without them."""
    claims = [
        ("no inhibition: a pattern by 0.06 s", "none-C", _ends_with_a_pattern),
        ("static: a pattern comes and goes", "static-C", _pattern_comes_and_goes),
    ]
    rows = []
    for words, name, agrees in claims:
        for scheme in SCHEMES:
            run = case(report, name, scheme)
            synchronised, agreeing = share_interval(_ends_synchronised(run)), share_interval(agrees(run))
            judged = f"{bracketed(agreeing)} {verdict(agreeing, MOSTLY)}"
            rows.append([words, scheme, bracketed(synchronised), judged])
    report.table(["coupler C", "scheme", "end synchronised", "the claim, with synchrony set apart"], rows)
