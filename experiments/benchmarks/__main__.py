"""Time jaxfield and its peers in turn on the same work, and measure its scaling and step bias."""

import os
import warnings

from experiments.benchmarks import comparisons, delays, diagram, hopf, rare, scaling, step_bias
from experiments.report import main

warnings.filterwarnings(
    "ignore", ".*(still clearly growing|near the ceiling|narrower than the bias|are synchronised|line of)"
)
# Compiling is part of what is measured.
os.environ["JAXFIELD_CACHE"] = "off"
main(
    "benchmarks",
    __doc__,
    {
        "published": comparisons.published,
        "cartesian": comparisons.cartesian,
        "delays": delays.delays,
        "hopf": hopf.hopf,
        "entropy": comparisons.entropy,
        "cores": scaling.cores,
        "scaling": scaling.scaling,
        "start": scaling.start,
        "extras": scaling.extras,
        "million": scaling.million,
        "adaptive": scaling.adaptive,
        "diagram": diagram.counts,
        "diagram-time": diagram.times,
        "rare": rare.gain,
        "rare-bias": rare.bias,
        "bias": step_bias.bias,
    },
)
