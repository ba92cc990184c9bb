"""A first state that is given in place of the random one."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.outcomes import ESCAPE_AMPLITUDE
from jaxfield.problem.functions import Shape
from jaxfield.validation import choice, refuse_masked, short_repr


@dataclass(frozen=True)
class Start:
    """The members' first state. Each array has a row for each member, or one row for all of them.

    What is None starts as in any other run. A user gives only the first two, and the others come from a run
    that is continued.

    Attributes:
        amplitude: Z at each site.
        phase: θ at each site, in radians.
        escape_time: When a member was frozen, which it then stays, or NaN.
        memory: The gate's memory, flattened.
        scheme_state: The scheme's own variables, flattened. They restore a member to the last bit.
        history: What the delays still have to deliver, flattened.
        dwell_times: Four columns: `formed_at`, `lost_at`, the last entropy, and the seconds for which it has
            been on that side of the cut-off.
        saved_dtype: The precision of the run that saved these.
    """

    amplitude: NDArray | None = None
    phase: NDArray | None = None
    escape_time: NDArray | None = None
    memory: NDArray | None = None
    scheme_state: NDArray | None = None
    history: NDArray | None = None
    dwell_times: NDArray | None = None
    saved_dtype: str | None = None

    def of_members(self, indices: NDArray) -> "Start":
        """A row for each of these members. An index beyond the last row gets that row."""
        arrays = {name: rows for name, rows in vars(self).items() if isinstance(rows, np.ndarray)}
        return replace(self, **{name: x[np.minimum(indices, len(x) - 1)] for name, x in arrays.items()})

    @property
    def arrays(self) -> dict[str, NDArray]:
        """Those of the amplitude and the phase that are given."""
        given = {"amplitude": self.amplitude, "phase": self.phase}
        return {name: rows for name, rows in given.items() if rows is not None}

    @property
    def checksum(self) -> str:
        """A checksum of `arrays` in float32, so that the same arrays from another machine count as equal."""
        digest = hashlib.sha256()
        for name, rows in self.arrays.items():
            with np.errstate(over="ignore"):
                digest.update(f"{name}{rows.shape}".encode() + (rows.astype("<f4") + np.float32(0)).tobytes())
        return digest.hexdigest()[:16]


def rows_given(start: object, shape: Shape) -> int | None:
    """The number of members for which the argument `start` has rows, or None if it doesn't say."""
    if not isinstance(start, Mapping) or isinstance(start, xr.Dataset):
        return None
    for value in start.values():
        given = _finite_array("start", value).shape
        if len(given) > 1 and given != shape and given[0] > 1:
            return given[0]
    return None


def parse_start(start: object, shapes: Sequence[Shape], members: int, dtype: str) -> Start:
    """Check the argument `start`, a dict with "amplitude", "phase" or both, against the fields' shapes."""
    if isinstance(start, xr.Dataset):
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
    rows = {}
    for name, value in start.items():
        key = choice("key of start", name, ["amplitude", "phase"])
        rows[key] = _as_rows(f"start[{name!r}]", value, shapes[0], members)
    limit = ESCAPE_AMPLITUDE[dtype]
    if "amplitude" in rows and not 0 <= rows["amplitude"].min() <= rows["amplitude"].max() < limit:
        raise InputError(
            f"start['amplitude'] must be from 0 to below {limit:g}, got {rows['amplitude'].min():g} to "
            f"{rows['amplitude'].max():g}. For a negative value, give its size and add π to the phase."
        )
    return Start(rows.get("amplitude"), rows.get("phase"))


def _finite_array(name: str, value: object) -> NDArray[np.float64]:
    """The user's value as finite float64 numbers, with a labelled member axis first."""
    refuse_masked(name, value)
    if isinstance(value, xr.DataArray | xr.Variable) and "member" in value.dims:
        value = value.transpose("member", ...)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give rows of one length.") from error
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(
            f"{name} must hold finite real numbers, got {short_repr(value)}. Give an array of them."
        )
    return array.astype(float)


def _as_rows(name: str, value: object, shape: Shape, members: int) -> NDArray[np.float64]:
    """The value with the axes (member, site), or (1, site) if all the members share it."""
    array, sites = _finite_array(name, value), math.prod(shape)
    if array.shape in ((), (sites,), shape):
        return np.broadcast_to(array.ravel(), (1, sites))
    if array.shape[0] in (1, members) and array.shape[1:] in ((sites,), shape):
        return array.reshape(-1, sites)
    raise InputError(
        f"{name} must have the shape ({sites},) for the sites, or ({members}, {sites}) for members × sites, "
        f"got {array.shape}. Make it agree with the field and with members."
    )
