"""The kinds of coupling C between sites, in 1/s, and the default names of fields.

A lattice is a ring or a torus. Its coupling depends only on distance, so it is given by a kernel: the
coupling from each site to the first, in the lattice's shape. A network is given by its whole (N, N) matrix,
in which C[k, j] is the coupling from site j to site k.

Every kind has a `shape`, a `kind` under which it is stored, the `parameters` that `Field.replace` can change,
and `with_changes`, which changes them.
"""

import base64
import hashlib
import math
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, get_args

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.readers.matrices import MOST_NETWORK_SITES
from jaxfield.validation import choice, number, refuse_masked, short_repr, whole_number

_LARGEST_WEIGHT = 1e30


class Weights:
    """A read-only float64 copy of an array, which compares and hashes by its values.

    This lets a frozen dataclass hold an array and still be the key of a cache.
    """

    def __init__(self, values: NDArray) -> None:
        self.values = np.array(values, "<f8", order="C") + 0.0
        self.values.flags.writeable = False
        if (largest := np.abs(self.values).max()) > _LARGEST_WEIGHT:
            raise InputError(f"Weights must be within ±{_LARGEST_WEIGHT:g}, got {largest:g}. Scale them.")
        self._digest = hashlib.sha256(self.values.data).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weights) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self._digest)

    @property
    def checksum(self) -> str:
        """A hash of the values in float32, so that it survives another machine's rounding."""
        return hashlib.sha256((self.values.astype("<f4") + np.float32(0)).data).hexdigest()[:16]

    def to_plain(self) -> dict[str, Any]:
        """The array as JSON values: little-endian float64 in row order, compressed by zlib, in base 64."""
        packed = base64.b64encode(zlib.compress(self.values.data, 1)).decode()
        return {"shape": list(self.values.shape), "checksum": self.checksum, "values": packed}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Weights":
        """The array that `to_plain` wrote."""
        unpacked = zlib.decompress(base64.b64decode(plain["values"]))
        return cls(np.frombuffer(unpacked, "<f8").reshape(plain["shape"]))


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
FEWEST_SITES = 3
Parameter = float | tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class MexicanHat:
    """The paper's kernel: near excitation less wider inhibition.

    C_kj = strength · (b1 exp(−(x/d1)²) − b2 exp(−(x/d2)²)) at a distance of x sites, and C_kk = 0.
    """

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

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The values that can be changed. A ring's size is called `sites`, and a torus's `shape`."""
        values = dict(vars(self))
        if len(self.shape) == 1:
            (values["sites"],) = values.pop("shape")
        return values

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """A copy with some of `parameters` changed."""
        values = dict(changes)
        if "sites" in values:
            values["shape"] = (values.pop("sites"),)
        elif "shape" in values:
            values["shape"] = sheet_shape(values["shape"])
        return replace(self, **values)

    def kernel(self) -> NDArray[np.float64]:
        """The coupling from each site to the first, in the lattice's shape."""
        x = distances(self.shape)
        hat = self.b1 * np.exp(-((x / self.d1) ** 2)) - self.b2 * np.exp(-((x / self.d2) ** 2))
        return np.where(x == 0, 0.0, self.strength * hat)


@dataclass(frozen=True, kw_only=True)
class GivenWeights:
    """A coupling whose values came from the user. `weights` already includes the factor `strength`."""

    weights: Weights
    strength: float = field(default=1.0, compare=False)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"strength": self.strength}

    def with_changes(self, changes: Mapping[str, object]) -> Self:
        """A copy whose weights are rescaled to another `strength`."""
        strength = number("strength", changes["strength"], at_least=0)
        if self.strength == 0:
            raise InputError(
                "These weights are all 0, from strength=0. Make the field with another strength."
            )
        weights = Weights(self.weights.values * (strength / self.strength))
        return replace(self, weights=weights, strength=strength)


@dataclass(frozen=True, kw_only=True)
class GivenKernel(GivenWeights):
    """A lattice's kernel, kept as the values that the user's function of distance gave."""

    kind: ClassVar[str] = "kernel"

    @classmethod
    def from_function(cls, function: Any, shape: tuple[int, ...], strength: float) -> "GivenKernel":
        """Evaluate a function at every distance on the lattice but 0, where the coupling is 0."""
        x = distances(lattice_shape(shape))
        try:
            returned = function(x[x > 0])
            answer = np.broadcast_to(returned, x.size - 1)
        except Exception as error:
            raise InputError(
                "kernel must be a function that gives a number for each distance in an array "
                f"({type(error).__name__}: {error}). Write it with NumPy, and np.where in place of `if`."
            ) from error
        refuse_masked("What kernel returns", returned)
        if answer.dtype.kind not in "biuf" or not np.isfinite(answer).all():
            index = np.argmin(np.isfinite(answer)) if answer.dtype.kind == "f" else 0
            raise InputError(
                f"kernel must give finite real numbers, got {answer[index]} at distance "
                f"{x[x > 0][index]:g}. Mend the function."
            )
        values = np.zeros(x.shape)
        values[x > 0] = answer
        strength = number("strength", strength, at_least=0)
        return cls(weights=Weights(strength * values), strength=strength)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.values.shape

    def kernel(self) -> NDArray[np.float64]:
        return self.weights.values


@dataclass(frozen=True, kw_only=True)
class GivenMatrix(GivenWeights):
    """A network whose (N, N) matrix came from the user. Its diagonal is kept."""

    kind: ClassVar[str] = "matrix"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.values.shape[:1]

    def matrix(self) -> NDArray[np.float64]:
        return self.weights.values


@dataclass(frozen=True, kw_only=True)
class Diffusive:
    """The coupling of a Hopf network, K Σ_j W_kj (w_j − w_k), which pulls each site towards its sources.

    Attributes:
        weights: W, whose diagonal is 0.
        strength: K, in 1/s.
        bifurcations: Each site's bifurcation parameter in 1/s, if they differ. The field's oscillator has
            their mean, and the rest of each is on the diagonal of C.
    """

    kind: ClassVar[str] = "hopf"
    weights: Weights
    strength: float = 1.0
    bifurcations: Weights | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "strength", number("strength", self.strength, at_least=0))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.values.shape[:1]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {"strength": self.strength}

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        return replace(self, **changes)

    def matrix(self) -> NDArray[np.float64]:
        """C = K (W − diag(row sums of W)) + diag(a_k − their mean). Its diagonal is never delayed."""
        matrix = self.strength * self.weights.values
        excess = self.bifurcations.values - self.bifurcations.values.mean() if self.bifurcations else 0.0
        return matrix + np.diag(excess - matrix.sum(1))


@dataclass(frozen=True, kw_only=True)
class BalancedRandom:
    """A random network with exponentially distributed weights, each row of which sums to zero.

    It keeps Dale's law: each site either only excites or only inhibits.
    """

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

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict(vars(self))

    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        return replace(self, **changes)

    def matrix(self) -> NDArray[np.float64]:
        """Draw the (N, N) matrix, which is the same every time."""
        count = round(self.excitatory_fraction * self.sites)
        # NumPy has frozen this generator's stream, so a stored seed always gives the same network.
        sizes = np.random.RandomState(self.seed).exponential(size=(self.sites, self.sites))
        np.fill_diagonal(sizes, 0)
        excitation, inhibition = sizes[:, :count], sizes[:, count:]
        inhibition *= -excitation.sum(1, keepdims=True) / inhibition.sum(1, keepdims=True)
        # The variances in a row add up to N · count / (N − count), which is the spectral radius squared.
        return sizes * self.strength * math.sqrt((self.sites - count) / (self.sites * count))


Lattice = MexicanHat | GivenKernel
NetworkCoupling = GivenMatrix | Diffusive | BalancedRandom
Coupling = Lattice | NetworkCoupling


def coupling_to_plain(coupling: Coupling) -> dict[str, Any]:
    """The coupling's values as JSON values, without its kind. Those that are unset or usual are left out."""
    plain = dict(vars(coupling))
    if "weights" not in plain:
        return plain
    extras = {} if plain["strength"] == 1 else {"strength": plain["strength"]}
    if plain.get("bifurcations"):
        extras["bifurcations"] = plain["bifurcations"].to_plain()
    return plain["weights"].to_plain() | extras


def coupling_from_plain(kind: str, plain: dict[str, Any]) -> Coupling:
    """The coupling of this kind whose values `coupling_to_plain` gave."""
    values = plain
    if "values" in plain:
        values = {"weights": Weights.from_plain(plain), "strength": plain.get("strength", 1.0)}
    if "bifurcations" in plain:
        values["bifurcations"] = Weights.from_plain(plain["bifurcations"])
    return {each.kind: each for each in get_args(Coupling)}[kind](**values)


def sheet_shape(shape: Any) -> tuple[int, ...]:
    """A torus's (rows, columns), from those or from the side of a square."""
    sides = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
    if len(sides) != 2:
        raise InputError(f"shape must be (rows, columns), got {short_repr(shape)}. Give two numbers.")
    return sides


def lattice_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The sides of a ring or a torus as whole numbers. One that is too small or too large is refused."""
    name = "sites" if len(shape) == 1 else "Each side of shape"
    shape = tuple(whole_number(name, side, at_least=FEWEST_SITES, at_most=MOST_SITES) for side in shape)
    if math.prod(shape) > MOST_SITES:
        raise InputError(f"shape must hold at most {MOST_SITES:,} sites, got {shape}. Give a smaller one.")
    return shape


def distances(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The shortest distance in sites from the first site to each, in the lattice's shape."""
    offsets = np.indices(shape, sparse=True)
    return np.sqrt(sum(np.minimum(x, side - x) ** 2 for x, side in zip(offsets, shape, strict=True)))


def circulant(kernel: NDArray[np.float64]) -> NDArray[np.float64]:
    """The (N, N) matrix that has `kernel` round every site, the sites being numbered row by row."""
    coordinates = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    return kernel[tuple(along - along[:, None] for along in coordinates)]


def whole_matrix(coupling: Coupling) -> NDArray[np.float64]:
    """The (N, N) matrix C of any kind of coupling."""
    return circulant(coupling.kernel()) if isinstance(coupling, Lattice) else coupling.matrix()


PAPER_SITES = 100
_PAPER_HAT = {"b2": 1.0, "d1": 5.0}
# By the number of dimensions. A site of a sheet has many more neighbours.
_DEFAULT_STRENGTH = {1: 8.0, 2: 1.0}


def make_lattice(
    shape: tuple[int, ...], coupler: str | None, hat: dict[str, Any], kernel: Any, strength: Any
) -> tuple[Lattice, str]:
    """A ring's or a torus's coupling and its default name, from the arguments of `Field.ring`.

    Args:
        shape: (sites,) or (rows, columns).
        hat: The values of b1, d2, b2 and d1, with None for those that weren't given.
    """
    hat = {key: value for key, value in hat.items() if value is not None}
    lattice: Lattice
    if kernel is not None:
        if coupler is not None or hat:
            other = "coupler" if coupler is not None else next(iter(hat))
            raise InputError(f"kernel replaces the Mexican hat, so {other} has no effect. Give one of them.")
        lattice = GivenKernel.from_function(kernel, shape, 1.0 if strength is None else strength)
        label = f"kernel {lattice.weights.checksum[:6]}"
    else:
        usual = {**_PAPER_HAT, "strength": _DEFAULT_STRENGTH[len(shape)]}
        if coupler is not None:
            coupler = choice("coupler", coupler, COUPLERS)
            if hat.keys() & {"b1", "d2"}:
                raise InputError(f"coupler={coupler!r} sets b1 and d2. Give the coupler or those, not both.")
            usual |= COUPLERS[coupler]
        elif not hat.keys() >= {"b1", "d2"}:
            raise InputError(f"A field needs a coupler ('A' to 'G') or both b1 and d2, got {hat or 'none'}.")
        values = usual | hat | ({} if strength is None else {"strength": strength})
        lattice = MexicanHat(**values, shape=shape)
        changes = name_suffix({key: x for key, x in vars(lattice).items() if key != "shape"}, usual)
        label = (coupler or "hat") + changes
    if len(shape) == 2:
        return lattice, "{} torus {}x{}".format(label, *lattice.shape)
    return lattice, label + name_suffix({"sites": lattice.shape[0]}, {"sites": PAPER_SITES})


def name_suffix(values: Mapping[str, Any], usual: Mapping[str, Any]) -> str:
    """The end of a field's name, such as " d2=10 speed=5", which lists the values that aren't usual."""
    return "".join(_name_part(key, value) for key, value in values.items() if value != usual.get(key))


def update_name(name: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    """A field's name after a change. Each new value replaces its earlier mention, or else is appended."""
    for key, value in after.items():
        if value != before[key]:
            pattern = r" torus \d+x\d+" if isinstance(value, tuple) else rf" {key}=\S+"
            name, found = re.subn(pattern, _name_part(key, value), name)
            name += "" if found else _name_part(key, value)
    return name


def _name_part(key: str, value: Any) -> str:
    """One parameter as a field's name shows it, with a space before it."""
    if isinstance(value, tuple):
        return " torus {}x{}".format(*value)
    return f" {key}={value:.10g}" if isinstance(value, int | float) else f" {key}={value}"
