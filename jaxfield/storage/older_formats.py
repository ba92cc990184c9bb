"""Reading a folder of format 1 as one of today's."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.model.gates import GATES
from jaxfield.problem.request import Plain, Request
from jaxfield.stats.bisection import FIRST_SCAN, looks_for
from jaxfield.stats.intervals import StoppingRule
from jaxfield.storage.netcdf import read_netcdf

# The key of the one gate that such a folder has.
ONLY_GATE = ""


def migrated(description: Plain) -> Plain:
    """A description in today's form. It keeps its `format_version` until something is added."""
    if description["format_version"] > 1:
        return description
    settings = description["request"]["settings"]
    name = settings["inhibition"]
    gate = {
        "names": [name],
        "built_in": None,
        "level": GATES[name].level if name in GATES else None,
        "dt": settings.get("dt"),
        "programs": [],
        "probes": [probe | {"shape": [probe["sites"]], "near": []} for probe in description["gate_probes"]],
    }
    added = {"gates": [name], "field_parameters": [], "events": [], "search_looks": None}
    return {key: value for key, value in description.items() if key != "gate_probes"} | {
        "request": description["request"] | added,
        "lineages": [description["lineage"]],
        "axes_used": description["request"]["axes"],
        "gate_keys": [ONLY_GATE],
        "gates": {ONLY_GATE: gate},
        "functions": {},
        "batch_shapes": [],
    }


def looks_of_a_search(request: Request, known: NDArray[np.bool_], boundary_file: Path) -> StoppingRule | None:
    """The looks, if a boundary's search left these members. Format 1 didn't say so itself."""
    grid, searched = request.grid, None
    if request.ci_width is not None or known.all():
        return None
    with suppress(InputError):
        found = read_netcdf(boundary_file)
        searched = found.attrs["search"] if found.attrs["members"] == request.members else None
    tried = np.asarray(known.any(-1)).reshape(grid.shape)
    for axis, name in enumerate(grid.axes):
        values = np.array(grid.values.get(name, ()))
        intervals = len(values) - 1
        is_a_range = intervals >= FIRST_SCAN and intervals.bit_count() == 1
        if is_a_range and np.allclose(values, np.linspace(values[0], values[-1], len(values))):
            along = np.moveaxis(tried, axis, 0).reshape(len(values), -1).any(-1)
            # A search leaves gaps between the values that it tries, and a sweep goes through them in order.
            if name == searched or (np.diff(along.astype(int)) > 0).sum() > 1:
                return looks_for(intervals, request.members)
    return None
