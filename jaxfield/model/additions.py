"""The optional parts of a field, which the paper's lacks: detuning, shared noise, delays and labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import (
    InputError,
    InputWarning,
    warn,
)
from jaxfield.model.coupling import Coupling, Diffusive, Lattice, Weights, whole_matrix
from jaxfield.readers.matrices import (
    MOST_NETWORK_SITES,
    label_text,
    labelled_matrix,
    order_by_label,
    square_matrix,
)
from jaxfield.validation import number, refuse_masked, short_repr

# `replace` takes these too, but they can't be axes.
ARRAYS = ("lengths", "labels")
_OF_ANY_FIELD = ("detuning", "detuning_scale", "detuning_shift", "speed")
OF_A_LATTICE = ("noise_width", "spacing")
# The units of the parameters that may have a value for each site.
_OF_EACH_SITE = {"detuning": "Hz", "frequency": "Hz", "bifurcation": "1/s"}


@dataclass(frozen=True, kw_only=True)
class Additions:
    """The optional parts of a field. The defaults add nothing to the paper's model.

    Attributes:
        detuning: The Hz by which the sites' frequency differs from the pair's: one number, or (N,).
        noise_width: The number of sites over which a ring's or a torus's noise is smoothed.
        lengths: A network's (N, N) lengths of connections, in mm.
        spacing: The mm between neighbours on a ring or a torus.
        speed: The speed of conduction, in m/s. A field has delays if and only if this is set.
        labels: A name for each site.
    """

    detuning: float | Weights = 0.0
    noise_width: float = 0.0
    lengths: Weights | None = None
    spacing: float | None = None
    speed: float | None = None
    labels: tuple[str, ...] | None = None

    @staticmethod
    def parameters_for(coupling: Coupling) -> tuple[str, ...]:
        """The names of the additions that can be axes in a field with this coupling."""
        return _OF_ANY_FIELD + (OF_A_LATTICE if isinstance(coupling, Lattice) else ())

    def with_changes(self, changes: Mapping[str, Any], coupling: Coupling) -> "Additions":
        """A copy with those of `changes` that are additions, checked against the coupling.

        The detuning is first replaced, then scaled and then shifted.
        """
        labels = _check_labels("labels", changes["labels"]) if "labels" in changes else self.labels
        changes = {name: align_with_sites(name, x, labels, coupling.shape) for name, x in changes.items()}
        changes["labels"] = labels
        values = {name: check(name, changes[name]) for name, check in _CHECKS.items() if name in changes}
        if "detuning_scale" in changes:
            detuning = values.get("detuning", self.detuning)
            values["detuning"] = _scale_detuning(
                detuning, number("detuning_scale", changes["detuning_scale"])
            )
        if "detuning_shift" in changes:
            detuning = values.get("detuning", self.detuning)
            hertz = detuning.values if isinstance(detuning, Weights) else detuning
            shift = number("detuning_shift", changes["detuning_shift"])
            values["detuning"] = check_site_values("detuning", hertz + shift)
        if values.get("lengths") and isinstance(coupling, Diffusive):
            # The diagonal of such a coupling is a site's own present state.
            lengths = values["lengths"].values
            values["lengths"] = Weights(lengths - np.diag(np.diag(lengths)))
        new = replace(self, **values)
        new._check_fit(coupling)
        if values.get("lengths"):
            _warn_of_a_triangle(values["lengths"].values, whole_matrix(coupling))
        return new

    def _check_fit(self, coupling: Coupling) -> None:
        """Refuse additions that are for another number of sites or another kind of coupling."""
        sites = int(np.prod(coupling.shape))
        counts = {
            "detuning": len(self.detuning.values) if isinstance(self.detuning, Weights) else sites,
            "lengths": len(self.lengths.values) if self.lengths else sites,
            "labels": sites if self.labels is None else len(self.labels),
        }
        for name, count in counts.items():
            if count != sites:
                raise InputError(
                    f"{name} is for {count:,} sites, and the field has {sites:,}. Make them agree."
                )
        if isinstance(self.detuning, Weights) and sites > MOST_NETWORK_SITES:
            raise InputError(
                f"A detuning for each site is limited to {MOST_NETWORK_SITES:,} sites, got {sites:,}. Give "
                "fewer."
            )
        if self.lengths and isinstance(coupling, Lattice):
            raise InputError("lengths is for a network. Give a ring or a torus its spacing, in millimetres.")
        if self.speed is not None and not self.has_distances:
            needed = "spacing" if isinstance(coupling, Lattice) else "lengths"
            raise InputError(f"speed needs the distances between the sites. Give {needed}, in millimetres.")

    @property
    def has_distances(self) -> bool:
        """Whether the lengths of the connections are known, so that a speed would give delays."""
        return self.lengths is not None or self.spacing is not None

    @property
    def in_use(self) -> tuple[str, ...]:
        """The additions that change the equations, by the names that a scheme declares support for."""
        used = {"detuning": self.detuning, "noise_width": self.noise_width, "delays": self.speed}
        return tuple(name for name, value in used.items() if value)

    @property
    def hertz(self) -> NDArray[np.float64]:
        """The detuning in Hz, with the shape () if all sites share it, and otherwise (N,)."""
        return self.detuning.values if isinstance(self.detuning, Weights) else np.array(self.detuning)

    @property
    def values_for_name(self) -> dict[str, float | str | None]:
        """The values as a field's name shows them. An array is shown by the start of its checksum."""
        detuning = self.detuning.checksum[:6] if isinstance(self.detuning, Weights) else self.detuning
        return {
            "detuning": detuning,
            "noise_width": self.noise_width,
            "spacing": self.spacing,
            "speed": self.speed,
        }

    def to_plain(self) -> dict[str, Any]:
        """The additions as JSON values. Unset ones are left out, so a plain field's text is format 1's."""
        return {
            name: value.to_plain() if isinstance(value, Weights) else value
            for name, value in vars(self).items()
            if value
        }

    @classmethod
    def pop_from_plain(cls, plain: dict[str, Any]) -> dict[str, Any]:
        """Remove the additions from a field's JSON values, and return the changes that restore them."""
        values = {name: plain.pop(name) for name in _CHECKS if name in plain}
        return {
            name: Weights.from_plain(x).values if isinstance(x, dict) else x for name, x in values.items()
        }


def align_with_sites(name: str, value: Any, labels: tuple[str, ...] | None, shape: tuple[int, ...]) -> Any:
    """One change's value in the order of the sites.

    A DataFrame of lengths, or a Series with a value for each site, is sorted by its labels. Such values in
    two dimensions must have the torus's shape. Any other value is returned as it is.
    """
    if name == "lengths" and value is not None:
        return labelled_matrix(name, value, labels)[0]
    if name not in _OF_EACH_SITE:
        return value
    sides = tuple(side for side in getattr(value, "shape", ()) if side > 1)
    if len(sides) > 1 and sides != shape:
        raise InputError(f"{name} has the shape {sides}, and the field {shape}. Make them agree.")
    if hasattr(value, "iloc"):
        return value.iloc[order_by_label(name, list(value.index), labels)]
    return value


def _warn_of_a_triangle(lengths: NDArray, weights: NDArray) -> None:
    """Warn if the lengths fill one triangle only, and so leave connections without their delay."""
    is_a_triangle = not (np.triu(lengths, 1).any() and np.tril(lengths, -1).any())
    if is_a_triangle and (count := int(((weights != 0) & (lengths == 0) & (lengths.T > 0)).sum())):
        warn(
            f"lengths holds one triangle, so {count:,} connections have no delay though their reverse has "
            "one. Read it with symmetric=True, or give both triangles.",
            InputWarning,
        )


def _scale_detuning(detuning: float | Weights, factor: float) -> float | Weights:
    """The detuning times a factor. Scaling none at all is refused, since it would do nothing."""
    if not detuning:
        raise InputError("detuning_scale is a factor on the detuning, and there is none. Give detuning too.")
    return check_site_values(
        "detuning", factor * (detuning.values if isinstance(detuning, Weights) else detuning)
    )


def check_site_values(name: str, value: Any) -> float | Weights:
    """A user's value for all the sites, as one finite number, or for each, as a flat array of them."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "shape", None) == ():
        return number(name, value) + 0.0
    refuse_masked(name, value)
    try:
        values = np.asarray(value, float).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold numbers, got {short_repr(value)}. Give one for each site."
        ) from error
    if not values.size or not np.isfinite(values).all():
        raise InputError(
            f"{name} must hold finite numbers, got {short_repr(value)}. Give one for each site, in "
            f"{_OF_EACH_SITE[name]}."
        )
    return Weights(values)


def _check_lengths(name: str, value: Any) -> Weights | None:
    """A user's lengths in mm, as a square matrix with no negative entry."""
    if value is None:
        return None
    lengths = square_matrix(name, value)
    if lengths.min() < 0:
        raise InputError(f"{name} must be at least 0, got {lengths.min():g}. Give millimetres.")
    return Weights(lengths)


def _check_labels(name: str, value: Any) -> tuple[str, ...] | None:
    """A user's labels, each as one line of text."""
    if value is None:
        return None
    if isinstance(value, str | set | frozenset) or not isinstance(value, Iterable):
        raise InputError(
            f"{name} must be a list, got {short_repr(value)}. Give a name for each site, in order."
        )
    return tuple(map(label_text, value))


def _positive_or_none(name: str, value: Any) -> float | None:
    return None if value is None else number(name, value, above=0)


_CHECKS: dict[str, Any] = {
    "detuning": check_site_values,
    "noise_width": lambda name, value: number(name, value, at_least=0),
    "lengths": _check_lengths,
    "spacing": _positive_or_none,
    "speed": _positive_or_none,
    "labels": _check_labels,
}
