"""The Mexican-hat coupling on a ring."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import number, whole_number

COUPLERS = {
    "A": {"b1": 2.6, "d2": 19.1},
    "B": {"b1": 4.1, "d2": 9.1},
    "C": {"b1": 3.6, "d2": 3.6},
    "D": {"b1": 4.1, "d2": 19.1},
    "E": {"b1": 1.1, "d2": 5.1},
    "F": {"b1": 1.1, "d2": 6.1175},
    "G": {"b1": 1.1, "d2": 6.12},
}
MOST_SITES = 2**20


@dataclass(frozen=True, kw_only=True)
class MexicanHatRing:
    """C_kj = strength · (b1 exp(−(x/d1)²) − b2 exp(−(x/d2)²)) at ring distance x, and C_kk = 0."""

    b1: float
    d2: float
    b2: float
    d1: float
    strength: float
    sites: int

    def __post_init__(self) -> None:
        for name in ("b1", "b2", "strength"):
            object.__setattr__(self, name, number(name, getattr(self, name), at_least=0))
        for name in ("d1", "d2"):
            object.__setattr__(self, name, number(name, getattr(self, name), above=0))
        object.__setattr__(self, "sites", whole_number("sites", self.sites, at_least=3, at_most=MOST_SITES))

    def kernel(self) -> NDArray[np.float64]:
        """The first row of C."""
        offset = np.arange(self.sites)
        x = np.minimum(offset, self.sites - offset)
        hat = self.b1 * np.exp(-((x / self.d1) ** 2)) - self.b2 * np.exp(-((x / self.d2) ** 2))
        return np.where(x == 0, 0.0, self.strength * hat)


def circulant(row: NDArray[np.float64]) -> NDArray[np.float64]:
    """The matrix whose rows are `row`, turned one site further each."""
    site = np.arange(len(row))
    return row[site - site[:, None]]
