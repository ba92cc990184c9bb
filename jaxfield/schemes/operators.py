"""Multiplying the sites' values by a matrix, in the way that is cheapest for its size and symmetry."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jaxtyping import Array, ArrayLike, Float

from jaxfield.model.coupling import circulant

# Above this many sites an FFT beats the matrix on a CPU.
MOST_SITES_FOR_A_MATRIX = 512


def _matmul(x: Array, matrix: ArrayLike) -> Array:
    # The default on recent GPUs is TF32, whose error would swamp a growth rate of -0.001.
    return jnp.matmul(x, matrix, precision=jax.lax.Precision.HIGHEST)


@register_dataclass
@dataclass(frozen=True)
class Dense:
    """Any matrix. It is kept transposed, so that a batch of members is one plain product."""

    transposed: ArrayLike

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        return _matmul(x, self.transposed)


@register_dataclass
@dataclass(frozen=True)
class Halved:
    """A matrix [[A, B], [B, A]], as on a ring of even size, in half the arithmetic.

    The sum of opposite sites is multiplied by (A + B)/2 and their difference by (A − B)/2.
    """

    of_sum: ArrayLike
    of_difference: ArrayLike

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        near, far = jnp.split(x, 2, axis=-1)
        even, odd = _matmul(near + far, self.of_sum), _matmul(near - far, self.of_difference)
        return jnp.concatenate([even + odd, even - odd], axis=-1)


@register_dataclass
@dataclass(frozen=True)
class Fourier:
    """A symmetric circulant matrix, by its eigenvalues, at a cost of N log N."""

    eigenvalues: ArrayLike

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        return jnp.fft.irfft(jnp.fft.rfft(x) * self.eigenvalues, x.shape[-1])


@register_dataclass
@dataclass(frozen=True)
class Hartley:
    """The matrix of `ring_modes`, by FFT."""

    def __call__(self, x: Float[Array, "*batch site"]) -> Float[Array, "*batch site"]:
        waves = jnp.fft.fft(x, norm="ortho")
        return waves.real - waves.imag


Operator = Dense | Halved | Fourier | Hartley


def ring_operator(eigenvalues: Float[np.ndarray, "wave"], sites: int, dtype: str) -> Operator:
    """The matrix that scales the wave with k = 0 … N // 2 cycles round the ring by `eigenvalues[k]`."""
    if sites > MOST_SITES_FOR_A_MATRIX:
        return Fourier(eigenvalues.astype(dtype))
    matrix = circulant(np.fft.irfft(eigenvalues, sites))
    # A GPU is limited by the number of kernels that it launches, not by the arithmetic.
    if sites % 2 or jax.default_backend() != "cpu":
        return Dense(matrix.astype(dtype))
    near, far = np.split(matrix[: sites // 2], 2, axis=1)
    return Halved(((near + far) / 2).astype(dtype), ((near - far) / 2).astype(dtype))


def ring_modes(sites: int, dtype: str) -> Operator:
    """The Hartley transform: the ring's real, orthonormal eigenvectors. It is its own inverse."""
    if sites > MOST_SITES_FOR_A_MATRIX:
        return Hartley()
    angle = 2 * np.pi * np.outer(np.arange(sites), np.arange(sites)) / sites
    return Dense(((np.cos(angle) + np.sin(angle)) / np.sqrt(sites)).astype(dtype))
