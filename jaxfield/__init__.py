"""Ensembles of a stochastic neural field in JAX, and the probability that a phase pattern forms."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that `jaxfield --help` doesn't wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
