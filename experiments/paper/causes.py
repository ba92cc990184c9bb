"""Which of the differences between `published` and the equations makes them disagree.

The noise's size is set through σ. `polar` scales its Itô terms with σ², as it should. Those of
`published` are 20,000 times too small for its noise at any σ. So the two can be changed one at a time.
"""

import math
from typing import Any

import jaxfield as jf
from experiments.paper.runs import CASES, GROWTH, kept_run
from experiments.report import Report, bracketed, mean_interval, share_interval

_STEP = 5e-5
_LOUDER = 1 / math.sqrt(_STEP)
# (noise, Itô terms, step): scheme, factor on σ, dt
_VARIANTS = {
    ("1", "right", "`cartesian`"): ("cartesian", 1, None),
    ("1", "right", "Euler, 5e-5"): ("polar", 1, _STEP),
    ("1", "unscaled", "Euler, 5e-5"): ("published", 1 / _LOUDER, _STEP),
    ("141", "right", "`cartesian`"): ("cartesian", _LOUDER, None),
    ("141", "right", "Euler, 5e-5"): ("polar", _LOUDER, _STEP),
    ("141", "unscaled", "Euler, 5e-5 (`published`)"): ("published", 1, _STEP),
    ("141", "unscaled", "Euler, 1.25e-5"): ("published", 1, _STEP / 4),
}
_OUTCOMES = (
    "F: median Z at 1 s",
    "static, Λ* = −0.001: late entropy",
    "Λ* = 10: P(growth)",
    "binary, z* = 100: late entropy",
)


def causes(report: Report) -> None:
    """Four of the paper's results under each variant."""
    rows = []
    for labels, (scheme, factor, dt) in _VARIANTS.items():
        sigma = jf.EIPair().sigma_e * factor
        pair = jf.EIPair(sigma_e=sigma, sigma_i=sigma)
        cases: list[dict[str, Any]] = [
            CASES["none-F"],
            CASES["static-A"],
            {"field": "A", "bound": 10, **GROWTH},
            CASES["binary-100"],
        ]
        weak, static, growing, plastic = (
            kept_run(
                report, **case | {"field": jf.Field.ring(case["field"], pair=pair)}, scheme=scheme, dt=dt
            )
            for case in cases
        )
        amplitude = bracketed(mean_interval(weak["final_median_amplitude"]))
        entropies = [bracketed(mean_interval(run["late_entropy"]), ".2f") for run in (static, plastic)]
        rows.append(
            [
                *labels,
                amplitude,
                entropies[0],
                bracketed(share_interval(~growing["bounded"]), ".2f"),
                entropies[1],
            ]
        )
    report.table(["noise", "Itô terms", "step", *_OUTCOMES], rows)
