"""Taking one member's sites over time out of a run."""

import json
import math

import numpy as np
import xarray as xr

from jaxfield.checks import InputError, shown
from jaxfield.model.pair import EIPair
from jaxfield.plots.style import check_content

_RECORDS_PER_CYCLE = 8


def trajectory(run: xr.Dataset, name: str, member: int) -> xr.DataArray:
    """The member's "amplitude" or "phase", with the axes (time, site)."""
    check_content(run, "run")
    if name not in run or member not in run["trajectory"]:
        raise InputError(
            f"The run kept no trajectory for member {shown(member)}. Give trajectories above that number."
        )
    return run[name].sel(trajectory=member).transpose("time", "site")


def phases(run: xr.Dataset, member: int, rotating: bool | None) -> tuple[xr.DataArray, str]:
    """The phases and their label, less the pairs' rotation if asked or if the records can't follow it."""
    values = trajectory(run, "phase", member)
    omega = EIPair(**json.loads(run.attrs["field"])["pair"]).angular_frequency
    if rotating is None:
        rotating = bool(np.diff(run["time"]).max(initial=0) * omega > math.tau / _RECORDS_PER_CYCLE)
    if rotating:
        return (values + omega * run["time"]) % math.tau, "phase θ + ωt (rad)"
    return values, "phase θ (rad)"
