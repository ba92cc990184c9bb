"""Real populations of an event whose probability is 1e-9, from which the tests of coverage resample.

`python -m tests.rare_events.population_pool` simulates them again, which takes some minutes.
"""

from unittest import mock

import numpy as np

import jaxfield as jf
from jaxfield.rare_events import result
from tests.helpers import DATA
from tests.rare_events.test_rare import of_power

POOL = DATA / "populations-1e-9.csv"
HEADER = "estimate, effective members; made by python -m tests.rare_events.population_pool"


def simulate_pool(populations=1024):
    """A row for each population, with its estimate and its effective members."""
    with mock.patch.object(result, "apply_stopping_rule", wraps=result.apply_stopping_rule) as rule:
        # The error is out of reach, so that the whole budget is spent.
        jf.rare(**of_power(1e-9), populations=populations, relative_error=1e-6)
    return np.transpose(rule.call_args.args[:2])


if __name__ == "__main__":
    np.savetxt(POOL, simulate_pool(), fmt="%.4g", delimiter=",", header=HEADER)
