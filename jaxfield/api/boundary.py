"""The value of one parameter at which a probability crosses a level."""

import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxfield.api.simulate import Events, Measures, Signals, Stimulus
from jaxfield.api.sweep import Axis, Fields, Gates
from jaxfield.errors import (
    InputError,
    ResultWarning,
    warn,
)
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.gates import no_inhibition
from jaxfield.problem.call import RESERVED, Arguments
from jaxfield.problem.continuation import with_defaults
from jaxfield.problem.problem import Problem
from jaxfield.results import labels
from jaxfield.results.diagnostics import run_diagnostics, warn_of_site_order
from jaxfield.running import Runner, running
from jaxfield.schemes.custom import CustomScheme
from jaxfield.stats.bisection import FIRST_SCAN, Bracket, estimate, looks_for
from jaxfield.stats.bisection import search as bisection
from jaxfield.storage.folder import BOUNDARY
from jaxfield.validation import choice, number, short_repr

_INTERVALS, _MOST_INTERVALS = 64, 4096
_FINDINGS = {
    "above throughout": "does not cross {level:g}: it is above at all five points scanned. Move the range",
    "below throughout": "does not cross {level:g}: it is below at all five points scanned. Move the range",
    "undecided": "comes near {level:g} but no crossing is shown. Widen the range or raise members",
    "several crossings": "crosses {level:g} more than once, and the first is given. Narrow the range",
}


def boundary(
    field: Fields,
    inhibition: Gates = no_inhibition,
    *,
    search: Mapping[str, tuple[float, float]],
    level: float = 0.5,
    variable: str = "p_bounded_pattern",
    resolution: float | None = None,
    delta: Axis | None = None,
    bound: Axis | None = None,
    threshold: Axis | None = None,
    start_amplitude: Axis | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    members: int = 256,
    duration: float = 0.5,
    scheme: str | CustomScheme = "cartesian",
    seed: int = 0,
    stimulus: Stimulus | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    out: str | os.PathLike[str] | None = None,
    insist: bool | None = None,
    client: Any = None,
    dt: float | None = None,
    dtype: DTypeLike = "float32",
    records: int = 100,
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    batch_size: int | None = None,
    progress: bool | None = None,
    **gate_parameters: Axis,
) -> xr.Dataset:
    """Where a probability crosses `level` along one parameter, with a 95 % interval. No gradient is used.

    The probability is taken to be monotone over the range. Any other argument given as a sequence
    becomes a dimension, with a search for each of its values. The arguments are those of `sweep`, and:

    Args:
        search: The parameter and its range, such as {"threshold": (100, 300)}.
        variable: "p_bounded_pattern", "p_pattern", "p_bounded", or p_NAME for one of `events`.
        resolution: The widest spacing of the values that may be tried. By default 1/64 of the range.
        members: The most at one value. Values far from the crossing take 16.
        out: A folder to save in as the search goes. The same call resumes it. It is a sweep's folder
            with only the values tried, and the result is its boundary.nc.

    Returns:
        `boundary`, `boundary_low` and `boundary_high`, which are NaN where no crossing was shown, with
        `status`, and the probability, `members` and `still_growing` at each value tried.

    Example:
        jf.boundary("A", jf.binary, delta=140, search={"threshold": (0.4, 1.2)}, duration=0.2, members=64)
    """
    arguments = Arguments(
        question=boundary,
        keywords=gate_parameters,
        field=field,
        inhibition=inhibition,
        delta=delta,
        bound=bound,
        threshold=threshold,
        start_amplitude=start_amplitude,
        start=start,
        members=members,
        duration=duration,
        scheme=scheme,
        seed=seed,
        stimulus=stimulus,
        measures=measures,
        signals=signals,
        events=events,
        dwell=dwell,
        insist=insist,
        dt=dt,
        dtype=dtype,
        records=records,
        entropy_options=entropy_options,
        entropy_cutoff=entropy_cutoff,
        ceiling=ceiling,
        batch_size=batch_size,
        progress=progress,
    )
    name, values = _searched_values(search, resolution)
    if not 0 < (level := number("level", level)) < 1:
        raise InputError(f"level must lie between 0 and 1, got {level:g}. Give a probability such as 0.5.")
    problem = Problem.checked(with_defaults(_searching(arguments, name, values)))
    name = name if name in problem.grid.axes else name.removesuffix("_")
    variable = choice("variable", variable, [f"p_{event.name}" for event in problem.event_set.events])
    with running(problem, out, client, search_looks=looks_for(len(values) - 1, problem.members)) as runner:
        brackets = _Search(runner, name, variable, level).brackets()
        tried = runner.dataset()
        result = _labelled(tried, brackets, name, variable, level)
        if runner.store:
            runner.store.finish(result, BOUNDARY)
    run_diagnostics(tried)
    warn_of_site_order(tried, variable)
    for status, count in Counter(result["status"].values.ravel()).items():
        if status in _FINDINGS:
            where = (
                f"In {count} of {result['status'].size} searches, along" if result["status"].ndim else "Along"
            )
            span = f"{name} from {values[0]:g} to {values[-1]:g}"
            warn(f"{where} {span}, {variable} {_FINDINGS[status].format(level=level)}.", ResultWarning)
    return result


def _searching(arguments: Arguments, name: str, values: NDArray) -> Arguments:
    """The arguments, with the values that may be tried as an axis."""
    if arguments.value_of(name) is not None:
        raise InputError(f"{name} is given both in search and by itself. Give it once.")
    if name in RESERVED - {"delta", "bound", "threshold", "start_amplitude"}:
        raise InputError(
            f"{name} can't be searched. Search delta, bound, or a parameter of the gate or the field."
        )
    return arguments.with_values({name: values})


def _searched_values(search: Any, resolution: float | None) -> tuple[str, NDArray]:
    try:
        ((name, (first, last)),) = search.items()
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"search must be one name and its range, got {short_repr(search)}. "
            f"Give {{'threshold': (100, 300)}}."
        ) from error
    low, high = sorted(number(f"Each end of the range of {name}", end) for end in (first, last))
    if low == high:
        raise InputError(f"The range of {name} must have two ends, got {low:g} twice. Widen it.")
    needed = _INTERVALS if resolution is None else (high - low) / number("resolution", resolution, above=0)
    if needed > _MOST_INTERVALS:
        raise InputError(
            f"resolution must be at least 1/{_MOST_INTERVALS} of the range, got {resolution:g}. Raise it."
        )
    return str(name), np.linspace(low, high, 1 + 2 ** math.ceil(math.log2(max(needed, FIRST_SCAN)) - 1e-9))


@dataclass
class _Search:
    """The searches along one axis, one for each cell of the others."""

    runner: Runner
    name: str
    variable: str
    level: float

    def __post_init__(self) -> None:
        grid = self.runner.problem.grid
        cells = np.moveaxis(np.arange(grid.size).reshape(grid.shape), grid.axes.index(self.name), -1)
        self._values = np.array(grid.values[self.name])
        self._lines = cells.reshape(-1, len(self._values))
        self._hits, self._trials, self._sides = np.zeros((3, grid.size), int)

    def brackets(self) -> list[tuple[float, float, float, str]]:
        """(crossing, low, high, status) of each. They run side by side, to share batches."""
        lines = self._lines
        # A search scans the range, and then halves it towards each end of the interval.
        tried = min(len(self._values), FIRST_SCAN + 1 + 2 * math.log2(len(self._values)))
        self.runner.bar.most = len(lines) * tried * self.runner.problem.members
        searches = [bisection(len(self._values) - 1) for _ in lines]
        asked = dict(enumerate(map(next, searches)))
        brackets: dict[int, Bracket] = {}
        while asked:
            self._test(np.unique(np.concatenate([lines[line, asked[line]] for line in asked])))
            for line in list(asked):
                try:
                    asked[line] = searches[line].send(dict(enumerate(self._sides[lines[line]].tolist())))
                except StopIteration as end:
                    brackets[line] = end.value
                    del asked[line]
        # A folder may hold more members than these searches looked at.
        self.runner.table.keep_first(self._trials)
        return [self._as_values(cells, brackets[line]) for line, cells in enumerate(lines)]

    def _test(self, cells: NDArray) -> None:
        """Give each cell members until its interval leaves out the level, or it has had them all."""
        cells, reached, looks = cells[self._trials[cells] == 0], 0, self.runner.table.request.looks
        for look in looks.members:
            self.runner.compute(cells, range(reached, look))
            successes = self.runner.table.successes(cells, look)[self.variable]
            low, high = looks.interval(successes, look)
            self._hits[cells], self._trials[cells] = successes, look
            self._sides[cells] = (low > self.level).astype(int) - (high < self.level)
            cells, reached = cells[self._sides[cells] == 0], look

    def _as_values(self, cells: NDArray, bracket: Bracket) -> tuple[float, float, float, str]:
        if bracket.low is None or bracket.high is None:
            return math.nan, math.nan, math.nan, bracket.status
        within = slice(bracket.low, bracket.high + 1)
        values, tested = self._values[within], cells[within]
        crossing = estimate(values, self._hits[tested], self._trials[tested], self.level)
        return crossing, values[0], values[-1], bracket.status


def _labelled(
    tried: xr.Dataset, brackets: list[tuple[float, float, float, str]], name: str, variable: str, level: float
) -> xr.Dataset:
    """The result, from the sweep of the values that were tried."""
    result = tried[[variable, "members", "still_growing"]].transpose(..., name)
    *dims, _ = result[variable].dims
    found = zip(
        ("boundary", "boundary_low", "boundary_high", "status"), zip(*brackets, strict=True), strict=True
    )
    columns = {
        key: xr.Variable(dims, np.reshape(column, result[variable].shape[:-1])) for key, column in found
    }
    result = result.assign(columns)[[*columns, *result.data_vars]]
    result.attrs = {
        key: value for key, value in tried.attrs.items() if key not in ("search_looks", "independent_cells")
    }
    result = labels.add_descriptions(
        result.assign_attrs(content="boundary", search=name, variable=variable, level=level)
    )
    for key in ("boundary", "boundary_low", "boundary_high"):
        result[key].attrs |= result[name].attrs
    return result
