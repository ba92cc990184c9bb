"""The paper's simulations, each as an ensemble that is computed once and then kept."""

import hashlib
from typing import Any

import xarray as xr

import jaxfield as jf
from experiments.report import Report

SCHEMES = ("published", "cartesian")
GATES = ("binary", "saturation")
BOUND = -1e-3
# Λ*: (runs that grew, runs made)
GROWTH_COUNTS = {8: (1, 9), 9: (1, 9), 10: (3, 9), 11: (3, 9), 12: (4, 10)}
GROWTH = {"inhibition": "static", "start_amplitude": 1000, "duration": 2.0}
_FROM_5000 = {"start_amplitude": 5000, "ceiling": 1e5}

CASES: dict[str, dict[str, Any]] = {
    **{f"none-{c}": {"field": c, "duration": 0.06} for c in "ABCD"},
    **{f"none-{c}": {"field": c, "duration": 1.0} for c in "EFG"},
    **{f"from-5000-{c}": {"field": c, "duration": 3.0, **_FROM_5000} for c in "EFG"},
    **{
        f"static-{c}": {"field": c, "inhibition": "static", "bound": BOUND, "duration": 1.0, **_FROM_5000}
        for c in "ABCD"
    },
    **{
        f"{gate}-{z}": {"field": "A", "inhibition": gate, "bound": BOUND, "threshold": z, "duration": 0.5}
        for gate in GATES
        for z in (100, 200, 300)
    },
}


def kept_run(report: Report, **arguments: Any) -> xr.Dataset:
    """`jf.simulate`, or its saved result. The quick size also runs for a tenth of the time."""
    arguments = {"members": report.size(256, 4)} | arguments
    arguments["duration"] /= report.size(1, 10)
    name = hashlib.sha256(repr(sorted(arguments.items())).encode()).hexdigest()[:16]
    path = report.folder / "data" / f"{name}.nc"
    try:
        return jf.load(path)
    except jf.InputError:
        run = jf.simulate(**arguments)
        jf.save(run, path, overwrite=True)
        return run


def case(report: Report, name: str, scheme: str) -> xr.Dataset:
    """One of `CASES`, with the first member's whole trajectory."""
    return kept_run(report, **CASES[name], scheme=scheme, records=report.size(200, 20), trajectories=1)


def kept_sweep(report: Report, name: str, **arguments: Any) -> xr.Dataset:
    """`jf.sweep` of coupler A into a folder of that name."""
    arguments["duration"] /= report.size(1, 10)
    return jf.sweep("A", **arguments, out=report.folder / "data" / (name + "-quick" * report.quick))
