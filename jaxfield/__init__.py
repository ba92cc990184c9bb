"""Ensembles of a stochastic neural field in JAX, and the probability that a phase pattern forms."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxfield.version import __version__

if TYPE_CHECKING:
    from jaxfield import plots
    from jaxfield.api.boundary import boundary
    from jaxfield.api.classify import classify
    from jaxfield.api.compare import compare
    from jaxfield.api.load import load
    from jaxfield.api.rare import rare
    from jaxfield.api.replay import replay
    from jaxfield.api.simulate import simulate
    from jaxfield.api.survival import survival
    from jaxfield.api.sweep import sweep
    from jaxfield.calibration.calibrate import calibrate
    from jaxfield.calibration.result import Calibration
    from jaxfield.measures.entropy import sample_entropy
    from jaxfield.measures.order import phase_synchrony, spatial_order
    from jaxfield.model.field import Field
    from jaxfield.model.gates import StatefulGate, binary, homeostatic, no_inhibition, saturation, static
    from jaxfield.model.pair import EIPair
    from jaxfield.readers.networks import read_matrix
    from jaxfield.schemes.cartesian_explicit import cartesian
    from jaxfield.schemes.custom import CustomScheme
    from jaxfield.schemes.polar import polar, published
    from jaxfield.schemes.rollout import rollout
    from jaxfield.storage.netcdf import save
    from jaxfield.validation import InputError

__all__ = [
    "Calibration", "CustomScheme", "EIPair", "Field", "InputError", "StatefulGate", "__version__", "binary",
    "boundary", "calibrate", "cartesian", "classify", "compare", "homeostatic", "load", "no_inhibition",
    "phase_synchrony", "plots", "polar", "published", "rare",
    "read_matrix", "replay", "rollout", "sample_entropy",
    "saturation", "save", "simulate", "spatial_order", "static", "survival", "sweep",
]  # fmt: skip

# Names are imported on first use, so that `jaxfield --help` doesn't wait for JAX.
_HOMES = {
    "calibration.calibrate": ["calibrate"],
    "calibration.result": ["Calibration"],
    "validation": ["InputError"],
    "api.simulate": ["simulate"],
    "api.classify": ["classify"],
    "api.compare": ["compare"],
    "api.rare": ["rare"],
    "api.replay": ["replay"],
    "api.survival": ["survival"],
    "schemes.custom": ["CustomScheme"],
    "readers.networks": ["read_matrix"],
    "storage.netcdf": ["save"],
    "measures.entropy": ["sample_entropy"],
    "measures.order": ["phase_synchrony", "spatial_order"],
    "model.field": ["Field"],
    "model.gates": ["StatefulGate", "binary", "homeostatic", "no_inhibition", "saturation", "static"],
    "model.pair": ["EIPair"],
    "schemes.cartesian_explicit": ["cartesian"],
    "schemes.polar": ["polar", "published"],
    "schemes.rollout": ["rollout"],
    "api.boundary": ["boundary"],
    "api.load": ["load"],
    "api.sweep": ["sweep"],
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
