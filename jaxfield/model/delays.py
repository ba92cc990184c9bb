"""Conduction delays, and the growth rates of a field that has them.

In the frame that turns with the carrier ω, a mode grows as exp(zt), where z makes this singular:

    diag(z + λ + iΔ) − C ∘ exp(iωd) ∘ exp(−zd)

The roots are the eigenvalues of the equation's generator, which acts on a history that is held at
Chebyshev's points (Breda, Maset and Vermiglio, 2005).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError

MOST_SITES = {"lattice": 16_384, "network": 1_024}
LONGEST_DELAY = 1.0
# A weaker connection is below float32's rounding, and would only lengthen the history.
_NEGLIGIBLE_SHARE = 1e-9
_SPARE_POINTS, _MOST_POINTS = 7, 400
# A network's first search covers this much of |z| times the longest delay, which takes about 20 points.
_FIRST_EXTENT = 20.0
_LARGEST_DENSE_PROBLEM, _LARGEST_DENSE_FALLBACK = 120, 4000
_ROOTS_KEPT = 6
# Arnoldi's method keeps this many vectors, and more if it must tell apart many roots that grow alike.
_ARNOLDI_VECTORS, _ARNOLDI_RESTARTS, _ARNOLDI_TOLERANCE = (40, 120), 12, 1e-11
# Padé's form of exp(x) with this many poles is within 2e-4 of it where |x| is at most `_PADE_RADIUS`.
_PADE_POLES, _PADE_RADIUS = 5, 3.0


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

    def relative_to(self, origin: complex) -> "Connections":
        """The connections in the frame that grows and turns as exp(origin · t), where z is z − origin."""
        return replace(self, weights=self.weights * np.exp(-origin * self.delays))

    @property
    def norm(self) -> float:
        """The largest singular value of `weights`, in 1/s."""
        if self.is_lattice:
            return float(np.abs(np.fft.fftn(self.weights)).max())
        return float(np.linalg.norm(self.weights, 2))


def fastest_roots(connections: Connections, decay: NDArray) -> NDArray[np.complex128]:
    """The roots z with the largest real parts, in 1/s: one for each wave of a lattice, or a network's few.

    Args:
        decay: λ + iΔ in 1/s, as one number or one for each site.
    """
    import scipy.linalg  # noqa: F401 - so that its own threads are limited too
    from threadpoolctl import threadpool_limits

    # The products are so small that threads would only wait for each other.
    with threadpool_limits(1):
        if connections.is_lattice:
            return _search_lattice(connections, decay)
        return _search_network(_keep_loops(connections), np.broadcast_to(decay, len(connections.weights)))


def _span(connections: Connections, radius: float) -> float:
    """The length of the history in seconds. One that is far shorter than 1/`radius` would lose digits."""
    return max(float(connections.delays.max()), 2 / max(radius, 1))


def _points_needed(radius: float, span: float) -> int:
    """How many points hold exp(zt) over `span` seconds, for any |z| up to `radius`, in 1/s."""
    # It takes about |z| span / 2 points, and each one beyond those adds digits.
    if (needed := math.ceil(0.6 * radius * span) + _SPARE_POINTS) > _MOST_POINTS:
        raise InputError(
            f"Delays of up to {span:.3g} s are too long for the growth rate to be found at this "
            "coupling. Raise speed, or lower strength."
        )
    return needed


def _search_lattice(connections: Connections, decay: NDArray) -> NDArray[np.complex128]:
    """Find each wave's fastest root, with more points until they are enough for the fastest of all."""
    points, rate, roots = 0, 0.0, np.empty(0, complex)
    while True:
        radius = float(np.abs(decay).max()) + connections.reach(rate)
        span = _span(connections, radius)
        if (needed := _points_needed(radius, span)) <= points:
            return roots
        points = needed + 2
        roots = _roots_by_wave(connections, decay, span, points)
        rate = min(float(roots.real.max()), 0.0)


def _search_network(connections: Connections, decay: NDArray) -> NDArray[np.complex128]:
    """Find a network's fastest few roots, fastest first.

    The roots whose real part is above some floor lie within a known radius of a point on that floor. The
    radius sets the cost, and grows steeply as the floor is lowered, because a delayed input is then
    exp(−floor · d) times as large. So the floor starts high, and is lowered until the roots are above it.
    """
    from scipy.optimize import brentq  # slow to import

    if not connections.weights.any():
        return _fastest_few(-decay, len(decay))
    uncoupled, longest = -float(decay.real.min()), float(connections.delays.max())
    middle_turn, spread = (decay.imag.max() + decay.imag.min()) / 2, float(np.ptp(decay.imag)) / 2
    # No floor brings the radius below what the sites' frequencies and the undelayed connections give.
    least_radius = (
        spread + replace(connections, weights=connections.weights * (connections.delays == 0)).reach()
    )

    def radius_above(floor: float) -> float:
        return connections.reach(floor) + spread + max(uncoupled - floor, 0)

    def lowest_floor(wanted: float, most_radius: float) -> float:
        """Return the floor `wanted`, or a higher one if that is needed to keep within the radius."""
        if radius_above(wanted) <= most_radius:
            return wanted
        rise = 1 / longest if longest else 1.0
        while radius_above(wanted + rise) > most_radius:
            rise *= 2
        return brentq(lambda floor: radius_above(floor) - most_radius, wanted, wanted + rise)

    floor = lowest_floor(uncoupled, least_radius + _FIRST_EXTENT / longest) if longest else uncoupled
    while True:
        # The margin saves a second search for roots just below the floor.
        radius, origin = 1.15 * radius_above(floor), floor - 1j * middle_turn
        roots = origin + _roots_of_network(connections.relative_to(origin), decay + origin, radius)
        # The fastest root must be right, and so must any of the others that grow.
        wanted = max(roots[-1].real, min(roots[0].real, 0))
        if wanted >= floor or radius_above(wanted) + floor - wanted <= radius:
            return roots
        floor = lowest_floor(wanted, 2 * radius)


def _fastest_few(roots: NDArray, sites: int) -> NDArray[np.complex128]:
    return np.sort_complex(roots)[::-1][: min(sites, _ROOTS_KEPT)]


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


def _roots_of_network(connections: Connections, decay: NDArray, radius: float) -> NDArray[np.complex128]:
    """A network's fastest few roots, which are right if they are within `radius` of zero, in 1/s."""
    sites, span = len(decay), _span(connections, radius)
    points = _points_needed(radius, span) + 2
    first_rows = np.hstack(list(_interpolation_weights(connections, span, points)))
    first_rows[:, :sites] -= np.diag(decay)
    generator = _Generator(first_rows, _differentiation_matrix(span, points)[1:])
    roots = _rightmost_roots(generator, span, radius) if sites * points > _LARGEST_DENSE_PROBLEM else None
    if roots is None and sites * points > _LARGEST_DENSE_FALLBACK:
        raise InputError(
            "The growth rate with these delays could not be found. Raise speed, or give fewer sites."
        )
    if roots is None:
        roots = np.linalg.eigvals(np.vstack([first_rows, np.kron(generator.rest, np.eye(sites))]))
    return _fastest_few(roots, sites)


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

    def exponential(self, time: float) -> Callable[[NDArray], NDArray]:
        """A function that applies Padé's form of exp(G · time) to a history. It damps very fast roots.

        That form is a sum of multiples of (pole − G)⁻¹. Each is applied by eliminating all but the first
        point, and they are applied together, along a first axis, so that `first_rows` is read only once.
        """
        poles, residues = (each[:, None, None] / time for each in _pade_fractions())
        sites, count = len(self.first_rows), len(self.rest)
        of_rest = np.linalg.inv(poles * np.eye(count) - self.rest[:, 1:])
        # The history that each resolvent gives for a unit at the first point
        profiles = np.insert(of_rest @ self.rest[:, 0], 0, 1, axis=1)
        coupled = (profiles @ self.first_rows.reshape(sites, -1, sites)).swapaxes(0, 1)
        of_first = residues * np.linalg.inv(poles * np.eye(sites) - coupled)

        def apply(history: NDArray) -> NDArray:
            earlier = of_rest @ history[1:]
            inputs = history[0] + earlier.reshape(len(poles), -1) @ self.first_rows[:, sites:].T
            result = profiles.T @ (of_first @ inputs[..., None])[..., 0]
            result[1:] += np.tensordot(residues.ravel(), earlier, 1)
            return result

        return apply


def _pade_fractions() -> tuple[NDArray, NDArray]:
    """The poles p and residues r of Padé's form of exp(x) that vanishes at infinity, Σ r / (p − x)."""
    order = 2 * _PADE_POLES - 1
    numerator, denominator = (
        np.polynomial.Polynomial(
            [sign**k * math.comb(degree, k) / math.perm(order, k) for k in range(degree + 1)]
        )
        for sign, degree in ((1, _PADE_POLES - 1), (-1, _PADE_POLES))
    )
    poles = denominator.roots()
    return poles, -numerator(poles) / denominator.deriv()(poles)


def _rightmost_roots(generator: _Generator, span: float, radius: float) -> NDArray[np.complex128] | None:
    """The eigenvalues of G with the largest real parts, or None if the search doesn't converge.

    They belong to the largest eigenvalues of exp(Gt), which Arnoldi's method finds. `radius` bounds their
    size, in 1/s.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs  # slow to import

    step, shape = _PADE_RADIUS / radius, (len(generator.rest) + 1, len(generator.first_rows))
    one_step, size = generator.exponential(step), math.prod(shape)

    def advance(flat: NDArray) -> NDArray:
        history = flat.reshape(shape)
        # Over much less than the history's length, the many roots that the delays add would hardly fade.
        for _ in range(math.ceil(span / 2 / step)):
            history = one_step(history)
        return history.ravel()

    operator, start = (
        LinearOperator((size, size), advance, dtype=complex),
        np.exp(1j * np.arange(size) ** 2.0),
    )
    for kept in _ARNOLDI_VECTORS:
        with suppress(ArpackError):
            _, vectors = eigs(
                operator, _ROOTS_KEPT, v0=start, ncv=kept, maxiter=_ARNOLDI_RESTARTS, tol=_ARNOLDI_TOLERANCE
            )
            # The vectors have unit length, so these are their Rayleigh quotients.
            return np.array([np.vdot(each, generator(each.reshape(shape))) for each in vectors.T])
    return None
