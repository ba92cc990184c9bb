"""A field: EI pairs and the coupling between them."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError, choice, number, shown
from jaxfield.model.coupling import COUPLERS, MexicanHatRing, circulant
from jaxfield.model.pair import EIPair

_PAPER_RING = {"b2": 1.0, "d1": 5.0, "strength": 8.0, "sites": 100}
_MOST_SITES_IN_A_MATRIX = 16_384


@dataclass(frozen=True, repr=False)
class Field:
    """Identical EI pairs, linearly coupled. Make one with `Field.ring`.

    Everything here is computed in NumPy float64, whatever a run's precision: coupler F's growth rate
    is the difference of two numbers that agree to four digits.
    """

    _coupling: MexicanHatRing
    pair: EIPair
    name: str

    @classmethod
    def ring(
        cls,
        coupler: str | None = None,
        *,
        b1: float | None = None,
        d2: float | None = None,
        b2: float = 1.0,
        d1: float = 5.0,
        strength: float = 8.0,
        sites: int = 100,
        pair: EIPair | None = None,
        name: str | None = None,
    ) -> "Field":
        """A ring with C_kj = strength · (b1 exp(−(x/d1)²) − b2 exp(−(x/d2)²)) and a zero diagonal.

        Give one of the paper's couplers, "A" to "G", or else `b1` and `d2`. The distance x and the
        widths are in sites, and `strength` is in 1/s. `name` labels the field in results and figures.
        """
        if coupler is not None:
            coupler = choice("coupler", coupler, COUPLERS)
            if b1 is not None or d2 is not None:
                raise InputError(f"coupler={coupler!r} sets b1 and d2. Give the coupler or those, not both.")
            b1, d2 = COUPLERS[coupler]["b1"], COUPLERS[coupler]["d2"]
        if b1 is None or d2 is None:
            raise InputError(f"A ring needs a coupler ('A' to 'G') or both b1 and d2, got {b1=}, {d2=}.")
        if pair is not None and not isinstance(pair, EIPair):
            raise InputError(f"pair must be an EIPair, got {shown(pair)}. Make one with EIPair(...).")
        if name is not None and not (isinstance(name, str) and name and name.isprintable()):
            raise InputError(f"name must be one line of text, got {shown(name)}. Give a short label.")
        coupling = MexicanHatRing(b1=b1, d2=d2, b2=b2, d1=d1, strength=strength, sites=sites)
        pair = pair or EIPair()
        return cls(coupling, pair, name or _default_name(coupler, coupling, pair))

    def __repr__(self) -> str:
        return f"<Field {self.name!r}: {self.sites} sites, growth rate {self.growth_rate:.6g} /s>"

    @property
    def sites(self) -> int:
        """N, the number of pairs."""
        return self._coupling.sites

    @property
    def kernel(self) -> NDArray[np.float64]:
        """The coupling from the site 0, 1, …, N − 1 places further round the ring, in 1/s."""
        return self._coupling.kernel()

    @property
    def matrix(self) -> NDArray[np.float64]:
        """C, where C[k, j] is the coupling from site j to site k, in 1/s."""
        if self.sites > _MOST_SITES_IN_A_MATRIX:
            raise InputError(
                f"The whole matrix is given for up to {_MOST_SITES_IN_A_MATRIX:,} sites, and this field has "
                f"{self.sites:,}. Use its kernel, which is the first row."
            )
        return circulant(self.kernel)

    @property
    def spectrum(self) -> NDArray[np.float64]:
        """The uninhibited growth rate of the wave with 0, 1, …, N // 2 cycles round the ring, in 1/s."""
        return np.fft.rfft(self.kernel).real - self.pair.damping

    @cached_property
    def growth_rate(self) -> float:
        """λ* = max Re eig(C) − λ, in 1/s. Without inhibition the amplitude grows when it is positive."""
        return float(self.spectrum.max())

    def delta_for(self, bound: float) -> float:
        """The δ = λ* − Λ* at which full inhibition leaves the growth rate `bound` (Λ*), in 1/s."""
        bound = number("bound", bound)
        if bound > self.growth_rate:
            raise InputError(
                f"bound must be at most the growth rate of field {self.name!r}, {self.growth_rate:.6g}, got "
                f"{bound:g}, which would need a negative delta. Give a lower bound."
            )
        return self.growth_rate - bound

    def to_json(self) -> str:
        """The whole field as text, as results record it. `Field.from_json` reads it back."""
        return json.dumps(
            {"kind": "ring", "name": self.name, **asdict(self._coupling), "pair": asdict(self.pair)},
            ensure_ascii=False,
        )

    @classmethod
    def from_json(cls, text: str) -> "Field":
        """The field that `to_json` wrote, such as a run's `attrs["field"]`."""
        try:
            description = json.loads(text)
            choice("kind of field", description.pop("kind"), ["ring"])
            return cls.ring(pair=EIPair(**description.pop("pair")), **description)
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{shown(text)} is not a field. Give the text from Field.to_json.") from error


def _default_name(coupler: str | None, coupling: MexicanHatRing, pair: EIPair) -> str:
    """The coupler's letter and whatever differs from the paper."""
    paper = {**_PAPER_RING, **COUPLERS.get(coupler or "", {}), **asdict(EIPair())}
    values = {**asdict(coupling), **asdict(pair)}
    changes = [f"{key}={value:.10g}" for key, value in values.items() if value != paper.get(key)]
    return " ".join([coupler or "ring", *changes])


def as_field(field: object) -> Field:
    """`field` itself, or the paper's ring with that coupler."""
    if isinstance(field, str):
        return Field.ring(field)
    if not isinstance(field, Field):
        raise InputError(f"field must be a Field, got {shown(field)}. Make one with Field.ring('A').")
    return field
