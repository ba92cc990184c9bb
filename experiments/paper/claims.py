"""The paper's claims, each as a statistic and the range in which the claim puts it.

A claim holds if the statistic's 95 % interval lies inside that range, fails if it lies outside, and is
otherwise undecided.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from experiments.paper.growth import count_interval, growth_sweep
from experiments.paper.runs import GATES, GROWTH_COUNTS, SCHEMES, case
from experiments.report import Report, bracketed, mean_interval, share_interval

Interval = tuple[float, ...]
MOSTLY, SELDOM = (0.5, 1.0), (0.0, 0.5)


@dataclass(frozen=True)
class Claim:
    """`measure` takes the result of `source`, which is a case's name or "growth"."""

    words: str
    statistic: str
    allowed: tuple[float, float]
    source: str
    measure: Callable[[xr.Dataset], Interval]


def verdict(interval: Interval, allowed: tuple[float, float]) -> str:
    """The rule."""
    _, low, high = interval
    if allowed[0] <= low and high <= allowed[1]:
        return "holds"
    return "**fails**" if high < allowed[0] or allowed[1] < low else "undecided"


def _within(factor: float, value: float) -> tuple[float, float]:
    return value / factor, value * factor


def _patterned(run: xr.Dataset) -> Interval:
    return share_interval(run["patterned"])


def _largest_amplitude(run: xr.Dataset) -> Interval:
    return tuple(np.exp(mean_interval(np.log(run["final_amplitude"].max("site")))))


def _mean_amplitude(run: xr.Dataset) -> Interval:
    return mean_interval(run["final_amplitude"].mean("site"))


def _gained_then_lost(run: xr.Dataset) -> Interval:
    return share_interval((run["entropy"].min("time") < run.attrs["entropy_cutoff"]) & ~run["patterned"])


def _amplitude_pattern(run: xr.Dataset) -> Interval:
    """The strongest wave's share of the amplitudes' variance round the ring. White noise gives 0.09."""
    power = np.abs(np.fft.rfft(run["final_amplitude"].values.astype(float))[:, 1:]) ** 2
    return mean_interval(power.max(-1) / power.sum(-1))


def _grew(sweep: xr.Dataset) -> xr.DataArray:
    return sweep["final_median_amplitude"] > sweep.attrs["ceiling"]


def _growth_at(bound: int) -> Callable[[xr.Dataset], Interval]:
    return lambda sweep: share_interval(_grew(sweep).sel(bound=bound))


def _pattern_goes_with_growth(sweep: xr.Dataset) -> Interval:
    patterned = sweep["late_entropy"] < sweep.attrs["entropy_cutoff"]
    return share_interval((patterned == _grew(sweep)).sel(bound=10))


def _without_plasticity() -> Iterator[Claim]:
    for c in "ABCD":
        yield Claim(f"{c}, no inhibition: a pattern by 0.06 s", "P(pattern)", MOSTLY, f"none-{c}", _patterned)
    for c, power in (("A", 4), ("D", 5)):
        words, allowed = (
            f"{c} reaches amplitudes of order 1e{power} at 0.06 s",
            (10**power / 10**0.5, 10**power * 10),
        )
        yield Claim(words, "largest Z", allowed, f"none-{c}", _largest_amplitude)
    yield Claim("F stays near amplitude 200", "mean Z", _within(1.5, 200), "none-F", _mean_amplitude)
    for c in "EFG":
        yield Claim(f"{c}, no inhibition: no pattern", "P(pattern)", SELDOM, f"none-{c}", _patterned)
    for c in "EFG":
        words = f"{c} from 5000: a pattern comes and goes"
        yield Claim(words, "share of runs", MOSTLY, f"from-5000-{c}", _gained_then_lost)
    for c in "ABCD":
        words = f"{c}, static at Λ* = −0.001: a pattern comes and goes"
        yield Claim(words, "share of runs", MOSTLY, f"static-{c}", _gained_then_lost)
    for bound, (grew, made) in GROWTH_COUNTS.items():
        words = f"Λ* = {bound}: growth in {grew} of {made} runs"
        yield Claim(words, "P(growth)", count_interval(grew, made)[1:], "growth", _growth_at(bound))
    words = "Λ* = 10: a pattern if and only if growth"
    yield Claim(words, "share of runs", (0.9, 1.0), "growth", _pattern_goes_with_growth)


def _with_plasticity() -> Iterator[Claim]:
    for gate in GATES:
        yield Claim(
            f"{gate}, z* = 300: a bounded, clear pattern",
            "P(both)",
            MOSTLY,
            f"{gate}-300",
            lambda run: share_interval(run["patterned"] & run["bounded"]),
        )
        yield Claim(
            f"{gate}, z* = 100: a weak pattern, with high entropy",
            "late entropy",
            (0.4, 1.0),
            f"{gate}-100",
            lambda run: mean_interval(run["late_entropy"]),
        )
        for z in (100, 300):
            words = f"{gate}, z* = {z}: amplitudes about {z}"
            yield Claim(words, "mean Z", _within(1.5, z), f"{gate}-{z}", _mean_amplitude)
        words = f"{gate}, z* = 300: no amplitude pattern"
        yield Claim(words, "one wave's share of var Z", (0.0, 0.25), f"{gate}-300", _amplitude_pattern)


def claims(report: Report) -> None:
    """The table of claims, with a count of the verdicts."""
    rows, verdicts = [], []
    for claim in (*_without_plasticity(), *_with_plasticity()):
        intervals = [
            claim.measure(
                growth_sweep(report, scheme)
                if claim.source == "growth"
                else case(report, claim.source, scheme)
            )
            for scheme in SCHEMES
        ]
        verdicts.append([verdict(interval, claim.allowed) for interval in intervals])
        allowed = "{:.3g} to {:.3g}".format(*claim.allowed).replace("e+0", "e")
        found = (f"{bracketed(each)} {word}" for each, word in zip(intervals, verdicts[-1], strict=True))
        rows.append([claim.words, f"{claim.statistic}: {allowed}", *found])
    report.table(["the paper", "read as", *SCHEMES], rows)
    for scheme, words in zip(SCHEMES, zip(*verdicts, strict=True), strict=True):
        holding, failing = words.count("holds"), words.count("**fails**")
        report.say(f"Under `{scheme}`, {holding} of {len(words)} claims hold and {failing} fail.")
