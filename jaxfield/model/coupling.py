"""The couplings: kernels on a ring or a torus, and networks given by a whole matrix."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError, number, whole_number
from jaxfield.model.weights import Weights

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
# A network's eigenvalues and propagator cost N³.
MOST_NETWORK_SITES = 4096
FEWEST_SITES = 3


@dataclass(frozen=True, kw_only=True)
class MexicanHat:
    """C_kj = strength · (b1 exp(−(x/d1)²) − b2 exp(−(x/d2)²)) at distance x, and C_kk = 0."""

    kind: ClassVar[str] = "mexican hat"
    b1: float
    d2: float
    b2: float
    d1: float
    strength: float
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        for name in ("b1", "b2", "strength"):
            object.__setattr__(self, name, number(name, getattr(self, name), at_least=0))
        for name in ("d1", "d2"):
            object.__setattr__(self, name, number(name, getattr(self, name), above=0))
        object.__setattr__(self, "shape", lattice_shape(self.shape))

    def kernel(self) -> NDArray[np.float64]:
        x = distances(self.shape)
        hat = self.b1 * np.exp(-((x / self.d1) ** 2)) - self.b2 * np.exp(-((x / self.d2) ** 2))
        return np.where(x == 0, 0.0, self.strength * hat)


@dataclass(frozen=True, kw_only=True)
class GivenKernel:
    """The values that a user's function of the distance took."""

    kind: ClassVar[str] = "kernel"
    weights: Weights

    @classmethod
    def sampled(cls, function: Any, shape: tuple[int, ...], strength: float) -> "GivenKernel":
        """The function is never asked for distance 0, where the coupling is 0."""
        x = distances(lattice_shape(shape))
        try:
            answer = np.broadcast_to(function(x[x > 0]), x.size - 1)
        except Exception as error:
            raise InputError(
                "kernel must be a function that gives a number for each distance in an array "
                f"({type(error).__name__}: {error}). Write it with NumPy, and np.where in place of `if`."
            ) from error
        if answer.dtype.kind not in "biuf" or not np.isfinite(answer).all():
            place = np.argmin(np.isfinite(answer)) if answer.dtype.kind == "f" else 0
            raise InputError(
                f"kernel must give finite real numbers, got {answer[place]} at distance "
                f"{x[x > 0][place]:g}. Mend the function."
            )
        values = np.zeros(x.shape)
        values[x > 0] = answer
        return cls(weights=Weights(number("strength", strength, at_least=0) * values))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.values.shape

    def kernel(self) -> NDArray[np.float64]:
        return self.weights.values


@dataclass(frozen=True, kw_only=True)
class GivenMatrix:
    """A user's matrix, diagonal and all."""

    kind: ClassVar[str] = "matrix"
    weights: Weights

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.values.shape[:1]

    def matrix(self) -> NDArray[np.float64]:
        return self.weights.values


@dataclass(frozen=True, kw_only=True)
class BalancedRandom:
    """Exponentially distributed weights that keep Dale's law, with each row summing to zero."""

    kind: ClassVar[str] = "random"
    sites: int
    strength: float
    excitatory_fraction: float
    seed: int

    def __post_init__(self) -> None:
        checked = {
            "sites": whole_number("sites", self.sites, at_least=4, at_most=MOST_NETWORK_SITES),
            "strength": number("strength", self.strength, at_least=0),
            "excitatory_fraction": number("excitatory_fraction", self.excitatory_fraction),
            "seed": whole_number("seed", self.seed, at_least=0, at_most=2**32 - 1),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not 2 <= round(self.excitatory_fraction * self.sites) <= self.sites - 2:
            raise InputError(
                f"excitatory_fraction must leave two of the {self.sites} sites to each sign, got "
                f"{self.excitatory_fraction:g}. Give a value nearer to 0.5."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.sites,)

    def matrix(self) -> NDArray[np.float64]:
        count = round(self.excitatory_fraction * self.sites)
        # NumPy has frozen this generator's stream, so a stored seed always gives the same network.
        sizes = np.random.RandomState(self.seed).exponential(size=(self.sites, self.sites))
        np.fill_diagonal(sizes, 0)
        excitation, inhibition = sizes[:, :count], sizes[:, count:]
        inhibition *= -excitation.sum(1, keepdims=True) / inhibition.sum(1, keepdims=True)
        # The variances in a row add up to N · count / (N − count), which is the spectral radius squared.
        return sizes * self.strength * math.sqrt((self.sites - count) / (self.sites * count))


Lattice = MexicanHat | GivenKernel
Coupling = Lattice | GivenMatrix | BalancedRandom


def lattice_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The lengths of a ring or a torus, checked."""
    name = "sites" if len(shape) == 1 else "Each side of shape"
    shape = tuple(whole_number(name, side, at_least=FEWEST_SITES, at_most=MOST_SITES) for side in shape)
    if math.prod(shape) > MOST_SITES:
        raise InputError(f"shape must hold at most {MOST_SITES:,} sites, got {shape}. Give a smaller one.")
    return shape


def distances(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The shortest distance from the first site to each site."""
    offsets = np.indices(shape, sparse=True)
    return np.sqrt(sum(np.minimum(x, side - x) ** 2 for x, side in zip(offsets, shape, strict=True)))


def circulant(kernel: NDArray[np.float64]) -> NDArray[np.float64]:
    """The matrix that has `kernel` round every site, the sites being numbered row by row."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    return kernel[tuple(place - place[:, None] for place in places)]
