"""Datasets in, figures out. A function that draws one panel takes an optional `ax` and returns it."""

from jaxfield.plots.boundaries import boundary
from jaxfield.plots.curves import calibration, survival, tail
from jaxfield.plots.diagram import phase_diagram
from jaxfield.plots.kernels import kernel, spectrum
from jaxfield.plots.maps import probability
from jaxfield.plots.signals import connectivity, power, voltages
from jaxfield.plots.time_courses import amplitude, animation, bands, entropy, phase, run, snapshot

__all__ = [
    "amplitude", "animation", "bands", "boundary", "calibration", "connectivity", "entropy", "kernel",
    "phase", "phase_diagram", "power", "probability", "run", "snapshot", "spectrum", "survival", "tail",
    "voltages",
]  # fmt: skip
