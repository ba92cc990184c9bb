"""The calls that release 0.2 stored in `tests/data/format-2` and beside it. Never store them again."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfield as jf
from tests.helpers import DATA

STORED = DATA / "format-2"


def mine(amplitude):
    return jnp.full_like(amplitude, jnp.median(amplitude) > 1.25) * jax.nn.sigmoid(amplitude / 0.3)


SWEEP = {
    "field": "A",
    "inhibition": {"mine": mine, "binary": jf.binary},
    "delta": 140,
    "threshold": 1.0,
    "d2": [15, 19.1],
    "start": {"phase": 2 * np.pi * 3 * np.arange(100) / 100},
    "measures": {"peak": lambda state: state.amplitude.max()},
    "events": {"tall": "final_peak > 2 and bounded"},
    "dwell": 0.01,
    "members": 4,
    "duration": 0.1,
}
STORED_RUN = DATA / "format-2-run.nc"
RUN = {
    "field": jf.Field.from_matrix(
        np.arange(36).reshape(6, 6) % 5,
        normalize="rows",
        strength=60,
        lengths=np.arange(36).reshape(6, 6),
        speed=4,
        labels=list("abcdef"),
    ).replace(detuning=np.arange(6)),
    "inhibition": jf.saturation,
    "delta": 100,
    "threshold": 5,
    "signals": ["power", "phase_locking"],
    "members": 2,
    "duration": 0.1,
}

if __name__ == "__main__":
    jf.sweep(**SWEEP, out=STORED)
    jf.save(jf.simulate(**RUN), STORED_RUN)
