"""Ensembles of a stochastic neural field in JAX, and the probability that a phase pattern forms."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxfield.version import __version__

if TYPE_CHECKING:
    from jaxfield import plots
    from jaxfield.checks import InputError
    from jaxfield.ensemble.simulate import simulate
    from jaxfield.ensemble.verdicts import classify
    from jaxfield.files.results import save
    from jaxfield.measures.entropy import sample_entropy
    from jaxfield.measures.order import spatial_order
    from jaxfield.model.field import Field
    from jaxfield.model.gates import binary, no_inhibition, saturation, static
    from jaxfield.model.pair import EIPair
    from jaxfield.schemes.cartesian import cartesian
    from jaxfield.schemes.polar import polar, published
    from jaxfield.schemes.rollout import rollout
    from jaxfield.sweeps.loading import load
    from jaxfield.sweeps.sweep import sweep

__all__ = [
    "EIPair", "Field", "InputError", "__version__", "binary", "cartesian", "classify", "load",
    "no_inhibition", "plots", "polar", "published", "rollout", "sample_entropy", "saturation", "save",
    "simulate", "spatial_order", "static", "sweep",
]  # fmt: skip

# Names are imported on first use, so that `jaxfield --help` doesn't wait for JAX.
_HOMES = {
    "checks": ["InputError"],
    "ensemble.simulate": ["simulate"],
    "ensemble.verdicts": ["classify"],
    "files.results": ["save"],
    "measures.entropy": ["sample_entropy"],
    "measures.order": ["spatial_order"],
    "model.field": ["Field"],
    "model.gates": ["binary", "no_inhibition", "saturation", "static"],
    "model.pair": ["EIPair"],
    "schemes.cartesian": ["cartesian"],
    "schemes.polar": ["polar", "published"],
    "schemes.rollout": ["rollout"],
    "sweeps.loading": ["load"],
    "sweeps.sweep": ["sweep"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return import_module("jaxfield.plots")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"jaxfield.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'jaxfield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
