"""Conduction delays, and the growth rates of a field that has them.

In the frame that turns with the carrier ω, a mode grows as exp(zt), where z makes this singular:

    diag(z + λ + iΔ) − C ∘ exp(iωd) ∘ exp(−zd)

The roots are the eigenvalues of the equation's generator, which acts on a history that is held at
Chebyshev's points (Breda, Maset and Vermiglio, 2005).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError

MOST_SITES = {"lattice": 16_384, "network": 1_024}
LONGEST_DELAY = 1.0
# A weaker connection is below float32's rounding, and would only lengthen the history.
_NEGLIGIBLE_SHARE = 1e-9
_SPARE_POINTS, _MOST_POINTS = 7, 400
_LARGEST_DENSE_PROBLEM, _LARGEST_DENSE_FALLBACK = 300, 4000
_ROOTS_KEPT, _FEWEST_STEPS = 6, 12
_ARNOLDI = {"ncv": 30, "maxiter": 40, "tol": 1e-9}
_PADE_POLES = (2 + 1j * math.sqrt(2), 2 - 1j * math.sqrt(2))


@dataclass(frozen=True)
class Connections:
    """The connections of a field with delays, as seen in the frame that turns with the carrier.

    Both arrays are (N, N), or if `is_lattice` they are kernels in the lattice's shape.

    Attributes:
        weights: C ∘ exp(iωd), in 1/s.
        delays: d, in seconds.
    """

    weights: NDArray[np.complex128]
    delays: NDArray[np.float64]
    is_lattice: bool

    @classmethod
    def from_coupling(
        cls, coupling: NDArray, delays: NDArray, carrier: float, *, is_lattice: bool
    ) -> "Connections":
        """Turn real weights by their delays at the `carrier`, in rad/s. Negligible ones are dropped."""
        counts = np.abs(coupling) > _NEGLIGIBLE_SHARE * np.abs(coupling).max()
        delays = np.where(counts, delays, 0)
        return cls(np.where(counts, coupling, 0) * np.exp(1j * carrier * delays), delays, is_lattice)

    def reach(self, rate: float = 0.0) -> float:
        """A bound on the coupling's part in any root whose real part is at least `rate`, in 1/s."""
        sizes = np.abs(self.weights) * np.exp(np.minimum(-rate * self.delays, 50))
        return float(sizes.sum() if self.is_lattice else math.sqrt(sizes.sum(0).max() * sizes.sum(1).max()))

    @property
    def norm(self) -> float:
        """The largest singular value of `weights`, in 1/s."""
        if self.is_lattice:
            return float(np.abs(np.fft.fftn(self.weights)).max())
        return float(np.linalg.norm(self.weights, 2))


def fastest_roots(connections: Connections, decay: NDArray) -> NDArray[np.complex128]:
    """The roots z with the largest real parts, in 1/s: one for each wave of a lattice, or a network's few.

    The history gets more points until they are enough for the roots that were found.

    Args:
        decay: λ + iΔ in 1/s, as one number or one for each site.
    """
    import scipy.linalg  # noqa: F401 - so that its own threads are limited too
    from threadpoolctl import threadpool_limits

    solve = _roots_by_wave if connections.is_lattice else _roots_of_network
    connections = connections if connections.is_lattice else _keep_loops(connections)
    points, rate, roots = 0, 0.0, np.empty(0, complex)
    while True:
        radius = float(np.abs(decay).max()) + connections.reach(rate)
        span = max(float(connections.delays.max()), 2 / max(radius, 1))
        # exp(zt) needs about |z| span / 2 points, and each one beyond those adds digits.
        if (needed := math.ceil(0.6 * radius * span) + _SPARE_POINTS) <= points:
            return roots
        if needed > _MOST_POINTS:
            raise InputError(
                f"Delays of up to {span:.3g} s are too long for the growth rate to be found at this "
                "coupling. Raise speed, or lower strength."
            )
        points = needed + 2
        # The products are so small that threads would only wait for each other.
        with threadpool_limits(1):
            roots = solve(connections, decay, span, points)
        rate = min(float(roots.real.max()), 0.0)


def _keep_loops(connections: Connections) -> Connections:
    """Keep only a network's connections that lie on a loop.

    The others move no root, but they make repeated roots, which rounding would scatter.
    """
    from scipy.sparse.csgraph import connected_components

    _, groups = connected_components(connections.weights != 0, connection="strong")
    is_within = groups[:, None] == groups
    return Connections(connections.weights * is_within, connections.delays * is_within, is_lattice=False)


def _differentiation_matrix(span: float, points: int) -> NDArray[np.float64]:
    """The matrix of d/dt, for values at Chebyshev's points from 0 back to −span."""
    times, weights = _chebyshev_points(span, points)
    matrix = weights / weights[:, None] / (times[:, None] - times + np.eye(points))
    return matrix - np.diag(matrix.sum(1))


def _chebyshev_points(span: float, points: int) -> tuple[NDArray, NDArray]:
    """Chebyshev's points from 0 back to −span seconds, and their barycentric weights."""
    weights = (-1.0) ** np.arange(points)
    weights[[0, -1]] /= 2
    return span / 2 * (np.cos(np.linspace(0, np.pi, points)) - 1), weights


def _interpolation_weights(
    connections: Connections, span: float, points: int
) -> Iterator[NDArray[np.complex128]]:
    """For each of Chebyshev's points, the coupling through which its values stand in for delayed ones."""

    def term(time: float, weight: float) -> NDArray[np.float64]:
        gap = -connections.delays - time
        return weight / np.where(gap == 0, 1e-200, gap)

    nodes = list(zip(*_chebyshev_points(span, points), strict=True))
    total = sum(term(*node) for node in nodes)
    return (connections.weights * (term(*node) / total) for node in nodes)


def _roots_by_wave(
    connections: Connections, decay: NDArray, span: float, points: int
) -> NDArray[np.complex128]:
    """The fastest root of each of a lattice's waves, which are independent and so are solved one by one."""
    half = tuple(slice(side // 2 + 1) for side in connections.weights.shape)
    first_rows = np.stack(
        [np.fft.fftn(share)[half] for share in _interpolation_weights(connections, span, points)], axis=-1
    )
    first_rows[..., 0] -= decay
    rest = _differentiation_matrix(span, points)[1:]

    def fastest(first_row: NDArray) -> complex:
        roots = np.linalg.eigvals(np.vstack([first_row, rest]))
        return roots[roots.real.argmax()]

    return np.apply_along_axis(fastest, -1, first_rows)


def _roots_of_network(
    connections: Connections, decay: NDArray, span: float, points: int
) -> NDArray[np.complex128]:
    """A network's fastest few roots, fastest first. A large one's come from Arnoldi's method."""
    sites = len(connections.weights)
    first_rows = np.hstack(list(_interpolation_weights(connections, span, points)))
    first_rows[:, :sites] -= np.diag(np.broadcast_to(decay, sites))
    generator, size, roots = (
        _Generator(first_rows, _differentiation_matrix(span, points)[1:]),
        sites * points,
        None,
    )
    if not connections.weights.any():
        roots = -np.broadcast_to(decay, sites)
    elif size > _LARGEST_DENSE_PROBLEM:
        roots = _rightmost_roots(generator, span, float(np.abs(decay).max()) + connections.reach())
    if roots is None and size > _LARGEST_DENSE_FALLBACK:
        raise InputError(
            "The growth rate with these delays could not be found. Raise speed, or give fewer sites."
        )
    if roots is None:
        roots = np.linalg.eigvals(np.vstack([first_rows, np.kron(generator.rest, np.eye(sites))]))
    return np.sort_complex(roots)[::-1][: min(sites, _ROOTS_KEPT)]


class _Generator(NamedTuple):
    """The operator G that gives the rate of change of a history, which has the shape (points, N).

    Attributes:
        first_rows: (N, points · N). It is the field's equation, which gives the change at time 0.
        rest: (points − 1, points). It is d/dt at the earlier points, which moves the history along.
    """

    first_rows: NDArray
    rest: NDArray

    def __call__(self, history: NDArray) -> NDArray:
        return np.vstack([self.first_rows @ history.ravel(), self.rest @ history])

    def resolvent(self, pole: complex) -> Callable[[NDArray], NDArray]:
        """A function that applies (pole − G)⁻¹ to a history, by eliminating all but the first point."""
        sites, count = len(self.first_rows), len(self.rest)
        of_rest = np.linalg.inv(pole * np.eye(count) - self.rest[:, 1:])
        profile = np.concatenate([[1], of_rest @ self.rest[:, 0]])
        of_first = np.linalg.inv(pole * np.eye(sites) - profile @ self.first_rows.reshape(sites, -1, sites))

        def solve(given: NDArray) -> NDArray:
            partial = np.vstack([np.zeros(sites), of_rest @ given[1:]])
            return partial + np.outer(profile, of_first @ (given[0] + self.first_rows @ partial.ravel()))

        return solve


def _rightmost_roots(generator: _Generator, span: float, radius: float) -> NDArray[np.complex128] | None:
    """The eigenvalues of G with the largest real parts, or None if the search doesn't converge.

    They belong to the largest eigenvalues of exp(Gt), which Arnoldi's method finds. `radius` bounds their
    size, in 1/s.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs  # slow to import

    step, shape = 0.5 / radius, (len(generator.rest) + 1, len(generator.first_rows))
    # Padé's (1, 2) form of exp(G · step), in partial fractions. It damps the roots that are too fast.
    fractions = [(-(3 + pole) / (pole - 2) / step, generator.resolvent(pole / step)) for pole in _PADE_POLES]

    def advance(flat: NDArray) -> NDArray:
        history: Any = flat.reshape(shape)
        for _ in range(max(_FEWEST_STEPS, math.ceil(span / step))):
            history = sum(weight * solve(history) for weight, solve in fractions)
        return history.ravel()

    size = math.prod(shape)
    start = np.exp(1j * np.arange(size) ** 2.0)
    try:
        _, vectors = eigs(
            LinearOperator((size, size), advance, dtype=complex), _ROOTS_KEPT, v0=start, **_ARNOLDI
        )
    except ArpackError:
        return None
    return np.array(
        [np.vdot(each, generator(each.reshape(shape))) / np.vdot(each, each) for each in vectors.T]
    )
