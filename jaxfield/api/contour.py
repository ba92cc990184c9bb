"""The line on which a probability has some level, from a result that is already computed."""

from __future__ import annotations

import xarray as xr

from jaxfield.api.load import load
from jaxfield.diagram.contours import trace_contour
from jaxfield.errors import ResultWarning, warn
from jaxfield.problem.call import PathLike
from jaxfield.results.diagnostics import warn_of_site_order
from jaxfield.results.manifest import Manifest


def contour(result: xr.Dataset | PathLike, variable: str | None = None, level: float = 0.5) -> xr.Dataset:
    """The line on which a probability equals `level`, with its 95 % band. Nothing is simulated.

    Of a whole diagram, the band is where the interval holds the level. Of a sweep, or a part of a diagram,
    nothing is known between the cells, so the band reaches to the nearest that are surely on each side.

    Args:
        result: A diagram, or a sweep that has several values of just two parameters, or the path of either.
        variable: Any p_NAME. By default a diagram's own, "p_synchrony" of a network's sweep, or else
            "p_bounded_pattern".
        level: A probability between 0 and 1.

    Returns:
        A Dataset along the dimension "vertex", with each parameter's value under its own name. NAME_low and
        NAME_high are the band's ends along that parameter while the other is held fixed, and are NaN where
        the band runs off the map. `piece_of_line` numbers the separate pieces, the longest first. A
        diagram's own 50 % line also has `moved_by`: the first check that moved that part out of its band,
        or empty text if none did.

    Example:
        grid = jf.sweep("A", jf.binary, delta=[130, 150], threshold=[0.5, 0.7, 1], duration=0.2)
        line = jf.contour(grid)
        line["delta"], line["threshold"]
    """
    result = result if isinstance(result, xr.Dataset) else load(result)
    line = trace_contour(result, variable, level)
    manifest = Manifest.of(line)
    warn_of_site_order(result, str(manifest.variable))
    if not line.sizes["vertex"]:
        warn(
            f"{manifest.variable} never crosses {manifest.level:g} here, so there is no line.", ResultWarning
        )
    return line
