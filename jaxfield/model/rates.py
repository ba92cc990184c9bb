"""A field's growth rates, and the bounds on them that limit the step. All are in 1/s.

The functions take a field's three parts, so that `Field` can call them and their results can be cached.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.additions import Additions
from jaxfield.model.coupling import Coupling, Lattice, circulant, distances, whole_matrix
from jaxfield.model.delays import LONGEST_DELAY, MOST_SITES, Connections, fastest_roots
from jaxfield.model.pair import Oscillator

_MILLIMETRES_IN_A_METRE = 1000


def has_waves(coupling: Coupling, additions: Additions) -> bool:
    """Whether the modes are waves, as they are on a lattice whose sites all have the same frequency."""
    return isinstance(coupling, Lattice) and not additions.hertz.ndim


def connections(coupling: Coupling, pair: Oscillator, additions: Additions, *, by_waves: bool) -> Connections:
    """The weights and delays of a field that has delays.

    A lattice's are kernels if `by_waves`, and otherwise whole matrices like a network's.
    """
    assert additions.speed
    if isinstance(coupling, Lattice):
        weights, lengths = coupling.kernel(), distances(coupling.shape) * (additions.spacing or 0)
        weights, lengths = (weights, lengths) if by_waves else (circulant(weights), circulant(lengths))
    else:
        assert additions.lengths
        weights, lengths = coupling.matrix(), additions.lengths.values
    delays = lengths / _MILLIMETRES_IN_A_METRE / additions.speed
    return Connections.from_coupling(weights, delays, pair.angular_frequency, is_lattice=by_waves)


def check_delays(coupling: Coupling, pair: Oscillator, additions: Additions) -> None:
    """Refuse delays whose history would be too large."""
    by_waves, sites = has_waves(coupling, additions), math.prod(coupling.shape)
    if sites > (most := MOST_SITES["lattice" if by_waves else "network"]):
        raise InputError(f"With delays such a field may have {most:,} sites, got {sites:,}. Give fewer.")
    longest = connections(coupling, pair, additions, by_waves=isinstance(coupling, Lattice)).delays.max()
    if longest > LONGEST_DELAY:
        raise InputError(
            f"The longest delay is {longest:.3g} s, and the limit is {LONGEST_DELAY:g} s. Check that lengths "
            "are in millimetres and speed in m/s."
        )


def spectrum(coupling: Coupling, pair: Oscillator, additions: Additions) -> NDArray[Any]:
    """The growth rates of the modes without inhibition, read-only and laid out as `Field.spectrum` says."""
    values: NDArray[Any]
    if additions.speed:
        values = _delayed_spectrum(coupling, pair, additions, 0.0)
    elif isinstance(coupling, Lattice) and has_waves(coupling, additions):
        values = np.fft.rfftn(coupling.kernel()).real[: coupling.shape[0] // 2 + 1] - pair.damping
    else:
        matrix: NDArray[Any] = whole_matrix(coupling)
        if additions.detuning:
            matrix = matrix - np.diag(np.broadcast_to(1j * math.tau * additions.hertz, len(matrix)))
        values = np.sort_complex(np.linalg.eigvals(matrix))[::-1] - pair.damping
    values.flags.writeable = False
    return values


# A sweep's fields are made again when its result is loaded or drawn.
@lru_cache(maxsize=1024)
def _delayed_spectrum(
    coupling: Coupling, pair: Oscillator, additions: Additions, delta: float
) -> NDArray[Any]:
    """The spectrum of a field with delays, with every site damped by `delta` more."""
    by_waves = has_waves(coupling, additions)
    decay = pair.damping + delta + 1j * math.tau * additions.hertz
    roots = fastest_roots(connections(coupling, pair, additions, by_waves=by_waves), decay)
    return roots.real if by_waves else roots


@lru_cache(maxsize=1024)
def delayed_delta(coupling: Coupling, pair: Oscillator, additions: Additions, bound: float) -> float:
    """The δ that leaves this growth rate. With delays, δ lowers the rate by less than itself."""
    from scipy.optimize import brentq  # slow to import

    def excess(delta: float) -> float:
        return float(_delayed_spectrum(coupling, pair, additions, delta).real.max()) - bound

    low, high = 0.0, excess(0.0)
    while high and (left := excess(high)) > 0:
        low, high = high, 2 * high + left
    return brentq(excess, low, high, xtol=1e-7) if high else 0.0


def norm(coupling: Coupling, pair: Oscillator, additions: Additions) -> float:
    """‖C‖, the largest singular value. With delays it is that of C ∘ exp(iωd), if that is larger."""
    if isinstance(coupling, Lattice):
        plain = float(np.abs(np.fft.rfftn(coupling.kernel()).real).max())
    else:
        plain = math.sqrt(np.linalg.eigvalsh(coupling.matrix().T @ coupling.matrix())[-1])
    if not additions.speed:
        return plain
    return max(plain, connections(coupling, pair, additions, by_waves=isinstance(coupling, Lattice)).norm)
