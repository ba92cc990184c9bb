"""Make the paper's table and figures, test its claims, and map what it could only sample.

Finished runs are kept in the folder, so the same command goes on after a break.
"""

import warnings

from experiments.paper import causes, claims, figures, growth, maps, synchrony
from experiments.report import main

# Several of the paper's runs are meant to be caught while growing.
warnings.filterwarnings("ignore", ".*still clearly growing")
# The part "synchrony" measures what this does to the claims.
warnings.filterwarnings("ignore", ".*synchronised")
main(
    "paper",
    __doc__,
    {
        "table": figures.table,
        "figures": figures.figures,
        "growth": growth.growth,
        "claims": claims.claims,
        "synchrony": synchrony.synchrony,
        "maps": maps.maps,
        "causes": causes.causes,
    },
)
