"""The kinds of result. Each is declared here once, with its table, its figure and its files.

A new kind of result needs only a row in `KINDS`. `jaxfield.save` then writes its table, and the command
line draws it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import xarray as xr

from jaxfield.errors import InputError
from jaxfield.measures.quantities import names_of_signals
from jaxfield.problem.design import Particles
from jaxfield.results.labels import outcome_shares
from jaxfield.results.manifest import Manifest, kind_of
from jaxfield.validation import short_repr

_DIMS_OF_A_STATE = ("site", "slot", "state_slot", "history_slot", "trajectory")
_A_FIGURE = "This figure"


@dataclass(frozen=True)
class Kind:
    """One kind of result, such as a run or a sweep.

    Attributes:
        name: What a stored result calls its content.
        made_by: The public function that returns it.
        table: Gives the variables of a result that go in its CSV table, which has a row for each
            combination of their dimensions.
        figure: The function that draws its usual figure, as "module:function". It is named and not
            imported, so that saving a result doesn't wait for Matplotlib.
        figure_options: Which of the keywords `variable`, `member` and `contour` that function takes.
        figure_file: The name of that figure in the result's folder, for a kind that has a folder.
        folder_files: The names of the result itself in that folder.
        is_difference: Whether its estimates are differences between two other results.
    """

    name: str
    made_by: str
    table: Callable[[xr.Dataset], xr.Dataset]
    figure: str
    figure_options: tuple[str, ...] = ()
    figure_file: str = "figure.png"
    folder_files: tuple[str, ...] = ("result.nc", "table.csv")
    is_difference: bool = False


def _drop_details(result: xr.Dataset, *dims: str) -> xr.Dataset:
    """Drop what no table holds (states, signals and the field's definition), and anything along `dims`."""
    dropped = {*_DIMS_OF_A_STATE, *dims, *names_of_signals(Manifest.of(result).config.signals)}
    return result.drop_dims(dropped, errors="ignore").drop_vars("field_definition", errors="ignore")


def _drop_records(result: xr.Dataset) -> xr.Dataset:
    return _drop_details(result, "time")


def _cell_rows(sweep: xr.Dataset) -> xr.Dataset:
    return _drop_details(sweep, "time", "member")


def _member_rows(run: xr.Dataset) -> xr.Dataset:
    """Keep each member's numbers, and drop the probabilities, which belong to the whole ensemble."""
    table = _drop_records(run)
    return table.drop_vars([name for name, x in table.items() if str(name).startswith("p_") and not x.ndim])


def _search_rows(boundary: xr.Dataset) -> xr.Dataset:
    """Keep each search's answer, and drop the values that it tried."""
    return _drop_details(boundary, "time", str(Manifest.of(boundary).search))


def _node_rows(diagram: xr.Dataset) -> xr.Dataset:
    """Keep the maps, with a column for each outcome's share and one that says they are interpolated."""
    table = _drop_details(diagram, "point", "member", "line_probe", "line_check", "region_probe", "outcome")
    shares = {
        f"share_{each['outcome'].item()}": each.drop_vars("outcome") for each in outcome_shares(diagram)
    }
    return table.assign(shares).assign(interpolated=True)


KINDS = {
    kind.name: kind
    for kind in (
        Kind("run", "simulate", _member_rows, "jaxfield.plots.signals:draw_run", ("variable", "member")),
        Kind("sweep", "sweep", _cell_rows, "jaxfield.plots:probability", ("variable", "contour"), "map.png"),
        Kind(
            "boundary",
            "boundary",
            _search_rows,
            "jaxfield.plots:boundary",
            figure_file="boundary.png",
            folder_files=("boundary.nc",),
        ),
        Kind(
            "diagram",
            "phase_diagram",
            _node_rows,
            "jaxfield.plots:phase_diagram",
            ("variable",),
            "diagram.png",
        ),
        Kind("contour", "contour", _drop_details, "jaxfield.plots.diagram:draw_contour"),
        Kind("tail", "rare", _drop_records, "jaxfield.plots:tail", figure_file="tail.png"),
        Kind(
            "comparison",
            "compare",
            _drop_records,
            "jaxfield.plots:probability",
            ("variable",),
            is_difference=True,
        ),
        Kind("survival", "survival", _drop_details, "jaxfield.plots:survival"),
        Kind("calibration", "calibrate", _drop_records, "jaxfield.plots:calibration"),
    )
}


def declared_kind(result: xr.Dataset) -> Kind:
    """Return the kind of a result."""
    return check_kind(result, *KINDS, user="This")


def check_kind(result: object, *names: str, user: str = _A_FIGURE) -> Kind:
    """Return the kind of `result`, which must be one of `names`. The error says that `user` needs it."""
    found = kind_of(result)
    if found is None or found not in names:
        remedy = f"Give a result of {KINDS[names[0]].made_by}."
        if user == _A_FIGURE and found in KINDS:
            module, _, function = KINDS[found].figure.partition(":")
            if module == "jaxfield.plots":
                remedy += f" A {found} is drawn by plots.{function}."
        raise InputError(
            f"{user} needs a {' or a '.join(names)}, got {found or short_repr(result)}. {remedy}"
        )
    return KINDS[found]


def describe_cutoffs(result: xr.Dataset) -> str:
    """Say how a result's members were judged, as in "entropy cut-off = 0.4, ceiling = 10000".

    The text is empty for a result that records neither.
    """
    titles = {"entropy_cutoff": "entropy cut-off", "ceiling": "ceiling"}
    manifest = Manifest.of(result)
    stated = [name for name in titles if manifest.has(name)]
    return ", ".join(f"{titles[name]} = {getattr(manifest.config, name):.12g}" for name in stated)


def rare_variable(tail: xr.Dataset) -> str:
    """Return the name of the probability that a tail estimates, such as "p_not_bounded"."""
    design = Manifest.of(tail).design
    assert isinstance(design, Particles)
    return design.variable
