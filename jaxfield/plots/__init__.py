"""Datasets in, figures out. A function that draws one panel takes an optional `ax` and returns it."""

from jaxfield.plots.fields import kernel, spectrum
from jaxfield.plots.maps import probability
from jaxfield.plots.runs import amplitude, bands, entropy, phase, run

__all__ = ["amplitude", "bands", "entropy", "kernel", "phase", "probability", "run", "spectrum"]
