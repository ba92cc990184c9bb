"""Taking one member's sites over time out of a run."""

import json
import math

import numpy as np
import xarray as xr

from jaxfield.errors import InputError
from jaxfield.model.pair import EIPair
from jaxfield.plots.style import check_content
from jaxfield.validation import short_repr

_RECORDS_PER_CYCLE = 8


def chosen_member(run: xr.Dataset, member: int | None) -> int:
    """`member`, or by default the run's first."""
    check_content(run, "run")
    numbers = np.ravel(run["member"])
    if member is not None and member not in numbers:
        raise InputError(
            f"member must be one of the run's {len(numbers)}, from {numbers.min()} to {numbers.max()}, "
            f"got {short_repr(member)}. Give one of those."
        )
    return int(numbers[0]) if member is None else member


def trajectory(run: xr.Dataset, name: str, member: int | None) -> xr.DataArray:
    """The member's "amplitude" or "phase", with the axes (time, site)."""
    check_content(run, "run", "tail")
    member = int(run["trajectory"][0]) if member is None and name in run else member or 0
    if name in run and run[name].ndim > 3:
        raise InputError(
            f"The result has trajectories for several values of {run[name].dims[0]}. Choose one with sel."
        )
    if name not in run or member not in run["trajectory"]:
        raise InputError(
            f"The run kept no trajectory for member {short_repr(member)}. "
            "Give trajectories above that number."
        )
    return run[name].sel(trajectory=member).transpose("time", "site")


def phases(run: xr.Dataset, member: int | None, rotating: bool | None) -> tuple[xr.DataArray, str]:
    """The phases and their label, less the pairs' rotation if asked or if the records can't follow it."""
    values = trajectory(run, "phase", member)
    omega = EIPair(**json.loads(run.attrs["field"])["pair"]).angular_frequency
    if rotating is None:
        rotating = bool(np.diff(run["time"]).max(initial=0) * omega > math.tau / _RECORDS_PER_CYCLE)
    if rotating:
        return (values + omega * run["time"]) % math.tau, "phase θ + ωt (rad)"
    return values, "phase θ (rad)"
