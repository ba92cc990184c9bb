"""The Hopf network, which is the usual whole-brain model, in the terms of an ordinary field.

With w = u + iv at each site, and with the gate `cubic` supplying the term in δ:

    dw_k = [(a_k − iω_k − δ |w_k|²) w_k + K Σ_j W_kj (w_j(t − d_kj) − w_k(t))] dt + σ (dW₁ + i dW₂)

All the sites of a field share one oscillator, which here is given the means of a and ω. The difference of a_k
from its mean goes on the diagonal of the coupling, as does −K Σ_j W_kj. That of ω_k is the field's detuning.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.additions import Additions, align_with_sites, check_site_values
from jaxfield.model.coupling import Diffusive, Weights
from jaxfield.readers.matrices import label_text, labelled_matrix, order_by_label
from jaxfield.readers.networks import read_network
from jaxfield.readers.reading import Network, ReadOptions
from jaxfield.validation import number, suggestion

# These may have a value for each site.
SITE_PARAMETERS = ("bifurcation", "frequency")
_KEYWORDS_OF_READING = ("part", "layout", "symmetric", "subject")


@dataclass(frozen=True, kw_only=True)
class HopfOscillator:
    """The linear part of one site of a Hopf network. It stands where other fields have an `EIPair`.

    Attributes:
        bifurcation: a, in 1/s. A site oscillates by itself above 0, and only rings with the noise below it.
        frequency: ω / 2π, in Hz.
        sigma: σ, the noise on each of u and v, in 1/√s.
    """

    bifurcation: float = -0.02
    frequency: float = 0.05
    sigma: float = 0.02

    def __post_init__(self) -> None:
        # Adding 0 turns −0.0 into 0.0, so that equal fields are stored alike.
        object.__setattr__(self, "bifurcation", number("bifurcation", self.bifurcation) + 0.0)
        object.__setattr__(self, "frequency", number("frequency", self.frequency, above=0))
        object.__setattr__(self, "sigma", number("sigma", self.sigma, at_least=0))

    @property
    def damping(self) -> float:
        """λ = −a, in 1/s."""
        return -self.bifurcation

    @property
    def angular_frequency(self) -> float:
        """ω, in rad/s."""
        return math.tau * self.frequency

    @property
    def basis(self) -> NDArray[np.float64]:
        """The identity, since the voltages (E, I) of this model are (u, v) themselves."""
        return np.eye(2)

    @property
    def noise_matrix(self) -> NDArray[np.floating]:
        """σ times the identity, which takes (dW₁, dW₂) to the noise on (u, v)."""
        return self.sigma * np.eye(2)


class HopfParts(NamedTuple):
    """The three parts of a field that is a Hopf network."""

    coupling: Diffusive
    oscillator: HopfOscillator
    additions: Additions

    @property
    def bifurcation(self) -> NDArray[np.float64]:
        """a in 1/s, with the shape () if all sites share it, and otherwise (N,)."""
        of_sites = self.coupling.bifurcations
        return of_sites.values if of_sites else np.array(self.oscillator.bifurcation)

    def with_changes(self, changes: Mapping[str, Any]) -> "HopfParts":
        """A copy with the changes of `Field.replace`.

        A `frequency` replaces that of every site, and so the detuning too. Any change to the detuning comes
        after that, as `bifurcation_shift` comes after `bifurcation`.
        """
        coupling, oscillator, additions = self
        if "labels" in changes:
            # First, because values for each site are sorted by the labels.
            additions = additions.with_changes({"labels": changes["labels"]}, coupling)
        if "strength" in changes:
            coupling = coupling.with_changes({"strength": changes["strength"]})
        if "sigma" in changes:
            oscillator = replace(oscillator, sigma=changes["sigma"])
        if "frequency" in changes:
            hertz = _site_values("frequency", changes["frequency"], coupling, additions)
            number("frequency", hertz.min(), above=0)
            oscillator = replace(oscillator, frequency=_mean(hertz))
            additions = additions.with_changes({"detuning": hertz - oscillator.frequency}, coupling)
        if changes.keys() & {"bifurcation", "bifurcation_shift"}:
            given = changes.get("bifurcation", self.bifurcation)
            shift = number("bifurcation_shift", changes.get("bifurcation_shift", 0))
            values = _site_values("bifurcation", given, coupling, additions) + shift
            oscillator = replace(oscillator, bifurcation=_mean(values))
            coupling = replace(coupling, bifurcations=Weights(values) if values.ndim else None)
        return HopfParts(coupling, oscillator, additions.with_changes(changes, coupling))


def read_connectome(weights: Any, lengths: Any, reading: Mapping[str, Any]) -> Network:
    """The arguments of `Field.hopf`, each a matrix or a file, as one network whose diagonal is 0.

    `reading` says how to read the weights. A file of lengths is mirrored or transposed as they are.
    """
    for keyword in reading:
        if keyword not in _KEYWORDS_OF_READING:
            known = (*_KEYWORDS_OF_READING, *SITE_PARAMETERS, "sigma", "strength", "lengths", "speed")
            raise InputError(f"Unknown argument {keyword!r}. {suggestion(keyword, (*known, 'normalize'))}")
    given = (reading.get(keyword) for keyword in _KEYWORDS_OF_READING)
    options = ReadOptions.from_arguments(*given, part_keyword="part", is_strict=True)
    if isinstance(weights, str | os.PathLike):
        network = read_network(weights, options)
    elif used := [keyword for keyword, value in reading.items() if value is not None]:
        raise InputError(f"{used[0]} says how to read a file, and weights is not one. Leave it out.")
    else:
        matrix, labels = labelled_matrix("weights", weights)
        network = Network(matrix, None if labels is None else [label_text(each) for each in labels])
    if isinstance(lengths, str | os.PathLike):
        found = read_network(lengths, replace(options, part=None, subject=None))
        lengths = found.matrix if found.lengths is None else found.lengths
        if found.labels:
            order = order_by_label("lengths", found.labels, network.labels)
            lengths = lengths[np.ix_(order, order)]
    elif lengths is not None:
        lengths = labelled_matrix("lengths", lengths, network.labels)[0]
    return network._replace(
        matrix=network.matrix - np.diag(np.diag(network.matrix)),
        lengths=network.lengths if lengths is None else lengths,
    )


def _site_values(name: str, value: Any, coupling: Diffusive, additions: Additions) -> NDArray[np.float64]:
    """A user's number or numbers as (N,) in the order of the sites, or as () if all sites have the same."""
    checked = check_site_values(name, align_with_sites(name, value, additions.labels, coupling.shape))
    if not isinstance(checked, Weights):
        return np.array(checked)
    values, (sites,) = checked.values, coupling.shape
    if len(values) != sites:
        raise InputError(
            f"{name} has {len(values):,} values, and the field has {sites:,} sites. Give one number, or one "
            f"for each site. To try several values, give {name} to sweep."
        )
    return values if np.ptp(values) else np.array(values[0])


def _mean(values: NDArray[np.float64]) -> float:
    """The mean, rounded alike on every machine, since a folder compares it exactly."""
    return math.fsum(values.ravel()) / values.size
