"""Table 1, the kernel figures and every simulation figure."""

import matplotlib.pyplot as plt
import numpy as np

import jaxfield as jf
from experiments.paper.runs import CASES, GROWTH, GROWTH_COUNTS, SCHEMES, case, kept_run
from experiments.report import Report

_TABLE_1 = {"A": 115.8, "B": 137.8, "C": 175.1, "D": 189.0, "E": -3.462, "F": -0.0004060, "G": 0.01516}


def table(report: Report) -> None:
    """The growth rates, which agree if they are within one unit of the paper's fourth digit."""
    rows = []
    for coupler, printed in _TABLE_1.items():
        rate = jf.Field.ring(coupler).growth_rate
        unit = 10 ** (np.floor(np.log10(abs(printed))) - 3)
        rows.append(
            [coupler, f"{printed:#.4g}", f"{rate:.8g}", "yes" if abs(rate - printed) <= unit else "no"]
        )
    report.table(["coupler", "paper's λ* (1/s)", "ours", "agree"], rows)
    for couplers in ("ABCD", "EFG"):
        figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
        for coupler in couplers:
            jf.plots.kernel(coupler, ax=ax)
        report.figure(f"kernels-{couplers}", figure)


def figures(report: Report) -> None:
    """The first member of each case under both schemes, and the runs at positive Λ*."""
    names = list(CASES)[:: report.size(1, 7)]
    for scheme in SCHEMES:
        for name in names:
            report.figure(f"{name}-{scheme}", jf.plots.run(case(report, name, scheme)))
        _positive_bounds(report, scheme)
    report.say(f"Drew {len(names)} cases and the box plots under each of {' and '.join(SCHEMES)}.")


def _positive_bounds(report: Report, scheme: str) -> None:
    figure, panels = plt.subplots(1, len(GROWTH_COUNTS), figsize=(12, 3.8), sharey=True, layout="constrained")
    for ax, (bound, (_, made)) in zip(panels, GROWTH_COUNTS.items(), strict=True):
        # A seed for each Λ*, since the paper's runs are all independent.
        run = kept_run(
            report, field="A", **GROWTH, bound=bound, scheme=scheme, seed=bound, members=32, trajectories=32
        )
        ax.boxplot(run["final_amplitude"].values[:made].T, flierprops={"marker": "+", "markersize": 3})
        ax.set(title=f"Λ* = {bound} /s", xlabel="run", yscale="log")
        for outcome, members in (("grows", ~run["bounded"]), ("dies", run["bounded"])) if bound == 10 else ():
            if members.any():
                report.figure(
                    f"bound-10-{outcome}-{scheme}", jf.plots.run(run, int(members.argmax("member")))
                )
            else:
                report.say(f"Under {scheme}, none of {members.size} runs at Λ* = 10 {outcome}.")
    panels[0].set_ylabel(f"amplitudes at {run.attrs['duration']:g} s")
    figure.suptitle(f"{scheme} scheme, static inhibition, field A, from amplitude 1000", fontsize="medium")
    report.figure(f"boxes-{scheme}", figure)
