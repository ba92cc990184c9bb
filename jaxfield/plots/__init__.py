"""Datasets in, figures out. A function that draws one panel takes an optional `ax` and returns it."""

from jaxfield.plots.fields import kernel, spectrum
from jaxfield.plots.fits import boundary, calibration
from jaxfield.plots.maps import probability
from jaxfield.plots.runs import amplitude, bands, entropy, phase, run
from jaxfield.plots.sheets import animation, snapshot

__all__ = [
    "amplitude", "animation", "bands", "boundary", "calibration", "entropy", "kernel", "phase", "probability",
    "run", "snapshot", "spectrum",
]  # fmt: skip
