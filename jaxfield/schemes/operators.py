"""Multiplying the sites' values by a matrix, in the way that is cheapest for its size and symmetry.

An operator is a pytree that holds the matrix in some form, and applies it along the last axis when called.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import lru_cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, Float

from jaxfield.fusion import stored_on_cpu
from jaxfield.model.coupling import circulant
from jaxfield.model.field import Field, additions_of, is_lattice
from jaxfield.schemes.base import STATIC, Leaf

# Above this many sites an FFT beats the matrix on a CPU.
MOST_SITES_FOR_A_MATRIX = 448
# Each batch builds its scheme, and a large network's operator takes seconds.
_OPERATORS_KEPT = 8


def _matmul(x: Array, matrix: Leaf) -> Array:
    # The default on recent GPUs is TF32, whose error would swamp a growth rate of -0.001.
    return jnp.matmul(x, matrix, precision=jax.lax.Precision.HIGHEST)


@register_dataclass
@dataclass(frozen=True)
class Dense:
    """Any matrix. It is kept transposed, so that a batch of members is one plain product."""

    transposed: Leaf

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        return _matmul(x, self.transposed)

    def first_half_of_the_rows(self) -> Array:
        """Return the first N/2 rows. The matrix must be symmetric."""
        return self.transposed[..., : self.transposed.shape[-1] // 2, :]


@register_dataclass
@dataclass(frozen=True)
class Halved:
    """A matrix [[A, B], [B, A]], as on a ring of even size, in half the arithmetic.

    The sum of opposite sites is multiplied by (A + B)/2 and their difference by (A − B)/2.
    """

    for_sum: Leaf
    for_difference: Leaf

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        near, far = jnp.split(x, 2, axis=-1)
        even, odd = _matmul(near + far, self.for_sum), _matmul(near - far, self.for_difference)
        return jnp.concatenate([even + odd, even - odd], axis=-1)

    def first_half_of_the_rows(self) -> Array:
        """Return [A, B]."""
        return jnp.concatenate(
            [self.for_sum + self.for_difference, self.for_sum - self.for_difference], axis=-1
        )


@register_dataclass
@dataclass(frozen=True)
class Fourier:
    """A symmetric convolution on a ring or a torus, by its eigenvalues, at a cost of N log N."""

    eigenvalues: Leaf
    shape: tuple[int, ...] = attribute(metadata=STATIC)

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        axes = tuple(range(-len(self.shape), 0))
        waves = jnp.fft.rfftn(x.reshape(*x.shape[:-1], *self.shape), axes=axes)
        return jnp.fft.irfftn(waves * self.eigenvalues, self.shape, axes).reshape(x.shape)


@register_dataclass
@dataclass(frozen=True)
class Hartley:
    """The matrix of `lattice_modes`, by FFT."""

    shape: tuple[int, ...] = attribute(metadata=STATIC)

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        axes = tuple(range(-len(self.shape), 0))
        waves = jnp.fft.fftn(x.reshape(*x.shape[:-1], *self.shape), axes=axes, norm="ortho")
        return (waves.real - waves.imag).reshape(x.shape)


@register_dataclass
@dataclass(frozen=True)
class Scaling:
    """A multiple of the identity."""

    factor: Leaf

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        return self.factor * x


Operator = Callable[[Array], Array]


def wave_rates(field: Field) -> Float[np.ndarray, "*wave"]:
    """The growth rate of every wave on a ring or a torus, in the order of an FFT."""
    return np.fft.fftn(field.kernel).real - field.pair.damping


@lru_cache(maxsize=_OPERATORS_KEPT)
def coupling_operator(field: Field, dtype: str) -> Operator:
    """The operator of the coupling matrix C, in 1/s."""
    if is_lattice(field):
        return _convolution(wave_rates(field) + field.pair.damping, dtype)
    return Dense(np.ascontiguousarray(field.matrix.T, dtype))


@lru_cache(maxsize=_OPERATORS_KEPT)
def propagator(field: Field, dt: float, dtype: str) -> Operator:
    """The operator of exp((C − λ) Δt), without any coupling that is delayed."""
    if additions_of(field).speed:
        return Scaling(np.asarray(math.exp(-field.pair.damping * dt), dtype))
    if is_lattice(field):
        return _convolution(np.exp(wave_rates(field) * dt), dtype)
    from scipy.linalg import expm  # slow to import, and a ring never needs it

    return Dense((math.exp(-field.pair.damping * dt) * expm(field.matrix.T * dt)).astype(dtype))


@lru_cache(maxsize=_OPERATORS_KEPT)
def smoothing_operator(field: Field, dtype: str) -> Operator | None:
    """The operator that gives white noise its correlation between sites, or None if it has none.

    Sites x apart correlate as exp(−x² / 4 width²), summed over the ways round the field.
    """
    if not (width := additions_of(field).noise_width):
        return None
    powers = []
    for side in field.shape:
        # Far beyond the field's own size, every site has the same noise.
        scale = 2 * min(width, 2.0 * side)
        rounds = math.ceil(6 * scale / side)
        x = np.arange(-rounds * side, rounds * side).reshape(-1, side)
        correlation = np.exp(-((x / scale) ** 2)).sum(0)
        powers.append(np.maximum(np.fft.fft(correlation / correlation[0]).real, 0))
    return _convolution(np.sqrt(reduce(np.multiply.outer, powers)), dtype)


def _convolution(eigenvalues: Float[np.ndarray, "*wave"], dtype: str) -> Operator:
    """The cheapest operator for the symmetric convolution that has these eigenvalues, in an FFT's order."""
    shape, sites = eigenvalues.shape, eigenvalues.size
    if sites > MOST_SITES_FOR_A_MATRIX:
        return Fourier(eigenvalues[..., : shape[-1] // 2 + 1].astype(dtype), shape)
    matrix = circulant(np.fft.ifftn(eigenvalues).real)
    # A GPU is limited by the number of kernels that it launches, not by the arithmetic.
    if shape[0] % 2 or jax.default_backend() != "cpu":
        return Dense(matrix.astype(dtype))
    near, far = np.split(matrix[: sites // 2], 2, axis=1)
    return Halved(((near + far) / 2).astype(dtype), ((near - far) / 2).astype(dtype))


@lru_cache(maxsize=_OPERATORS_KEPT)
def lattice_modes(shape: tuple[int, ...], dtype: str) -> Operator:
    """The Hartley transform: a lattice's real, orthonormal eigenvectors. It is its own inverse."""
    sites = math.prod(shape)
    if sites > MOST_SITES_FOR_A_MATRIX:
        return Hartley(shape)
    positions = np.indices(shape).reshape(len(shape), sites)
    angle = 2 * np.pi * (positions.T / shape) @ positions
    return Dense(((np.cos(angle) + np.sin(angle)) / np.sqrt(sites)).astype(dtype))


_HADAMARD = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


def orbits(sites: int) -> np.ndarray:
    """Group a ring's sites in orbits of four, which its reflection and its half turn map onto each other.

    Returns the sites' indices, with the axes (quarter, orbit).
    """
    first = np.arange(sites // 4)
    return np.stack([first, sites - 1 - first, sites // 2 + first, sites // 2 - 1 - first])


@register_dataclass
@dataclass(frozen=True)
class Quartered:
    """A symmetric convolution on a ring, in a quarter of the arithmetic.

    Sums and differences over each of the ring's `orbits` split the matrix into four blocks of side N/4. It
    acts on a batch with the axes (group, quarter, orbit, lane), where groups and lanes are cells and members
    in either order. `blocks` has the axes (group, block, orbit, orbit).
    """

    blocks: Leaf

    @classmethod
    def of(cls, operator: Dense | Halved, sites: int, groups: int) -> "Quartered":
        """Convert an operator, which must be a symmetric convolution on a ring."""
        rows = operator.first_half_of_the_rows()[..., : sites // 4, :]
        # The block between two quarters depends only on the symmetry that takes one to the other.
        by_symmetry = jnp.moveaxis(rows[..., orbits(sites)], -2, -3)
        # One product over all the groups' lanes would merge two axes, and XLA then stops vectorising.
        return cls(jnp.broadcast_to(_hadamard(by_symmetry) / 4, (groups, *by_symmetry.shape[-3:])))

    def __call__(self, x: Float[Array, "group 4 orbit lane"]) -> Float[Array, "group 4 orbit lane"]:
        # Each value is read for four sums, and would otherwise be computed for each.
        sums = _hadamard(stored_on_cpu(x))
        return _hadamard(jnp.matmul(self.blocks, sums, precision=jax.lax.Precision.HIGHEST))


def _hadamard(x: Float[Array, "*group 4 row column"]) -> Float[Array, "*group 4 row column"]:
    """Take the four signed sums over each orbit, as broadcasts, so that they fuse with their neighbours."""
    signs = _HADAMARD[..., None, None].astype(x.dtype)
    first, *others = (signs[index] * x[..., index : index + 1, :, :] for index in range(4))
    return sum(others, first)
