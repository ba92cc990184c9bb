"""A first state that is given as arrays, in place of the random one."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.problem.config import ESCAPE_AMPLITUDE
from jaxfield.problem.functions import Shape
from jaxfield.validation import choice, refuse_masked, short_repr


class Start(NamedTuple):
    """Each array has a row for each member, or one row for all. What is None is as in any other run.

    Attributes:
        escaped: Whether a member is frozen from the start.
        memory: The gate's, flattened.
        scheme_state: The scheme's own numbers, flattened. They restore a member to the last bit.
        history: What the delays still have to deliver, flattened.
        rounding: How far, relative to their size, those may be from the amplitude and phase that they
            are saved with. Beyond it the user has edited these, and these count.
    """

    amplitude: NDArray | None = None
    phase: NDArray | None = None
    escaped: NDArray | None = None
    memory: NDArray | None = None
    scheme_state: NDArray | None = None
    rounding: NDArray | None = None
    history: NDArray | None = None

    def of_members(self, places: NDArray) -> "Start":
        """A row for each of the members at these places."""
        return Start(*(None if rows is None else rows[np.minimum(places, len(rows) - 1)] for rows in self))

    @property
    def arrays(self) -> dict[str, NDArray]:
        """Those of the amplitude and the phase that are given."""
        given = {"amplitude": self.amplitude, "phase": self.phase}
        return {name: rows for name, rows in given.items() if rows is not None}

    @property
    def checksum(self) -> str:
        """Taken in float32, so that arrays computed again on another machine count as the same."""
        digest = hashlib.sha256()
        for name, rows in self.arrays.items():
            with np.errstate(over="ignore"):
                digest.update(f"{name}{rows.shape}".encode() + (rows.astype("<f4") + np.float32(0)).tobytes())
        return digest.hexdigest()[:16]


def rows_given(start: object, shape: Shape) -> int | None:
    """The number of members that a dict of arrays is for, if it says."""
    for value in start.values() if isinstance(start, Mapping) and not hasattr(start, "attrs") else ():
        if len(held := _array("start", value).shape) > 1 and held != shape and held[0] > 1:
            return held[0]
    return None


def checked_start(start: object, shapes: Sequence[Shape], members: int, dtype: str) -> Start:
    """From a dict with "amplitude", "phase" or both."""
    if hasattr(start, "attrs"):
        raise InputError(
            "Only simulate goes on from a run. To start each cell from where a run ended, give "
            "start={'amplitude': run['final_amplitude'], 'phase': run['final_phase']}."
        )
    if not isinstance(start, Mapping) or not start:
        raise InputError(
            f"start must be a run or a dict of arrays, got {short_repr(start)}. Give "
            "{'amplitude': z, 'phase': theta}."
        )
    if len(shapes) > 1:
        raise InputError("start needs fields of one shape, and these have several. Sweep each in turn.")
    rows = {
        choice("key of start", name, ["amplitude", "phase"]): _rows(
            f"start[{name!r}]", value, shapes[0], members
        )
        for name, value in start.items()
    }
    limit = ESCAPE_AMPLITUDE[dtype]
    if "amplitude" in rows and not 0 <= rows["amplitude"].min() <= rows["amplitude"].max() < limit:
        raise InputError(
            f"start['amplitude'] must be from 0 to below {limit:g}, got {rows['amplitude'].min():g} to "
            f"{rows['amplitude'].max():g}. For a negative value, give its size and add π to the phase."
        )
    return Start(**rows)


def _array(name: str, value: object) -> NDArray:
    refuse_masked(name, value)
    if "member" in getattr(value, "dims", ()):
        value = value.transpose("member", ...)  # type: ignore[attr-defined]
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give rows of one length.") from error
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(
            f"{name} must hold finite real numbers, got {short_repr(value)}. Give an array of them."
        )
    return array.astype(float)


def _rows(name: str, value: object, shape: Shape, members: int) -> NDArray:
    array, sites = _array(name, value), int(np.prod(shape))
    if array.shape in ((), (sites,), shape):
        return np.broadcast_to(array.ravel(), (1, sites))
    if array.shape[0] in (1, members) and array.shape[1:] in ((sites,), shape):
        return array.reshape(-1, sites)
    raise InputError(
        f"{name} must have the shape ({sites},) for the sites, or ({members}, {sites}) for members × sites, "
        f"got {array.shape}. Make it agree with the field and with members."
    )
