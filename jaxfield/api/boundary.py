"""The value of one parameter at which a probability crosses a level."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.gates import no_inhibition
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.problem.call import (
    RESERVED,
    Call,
    DType,
    Events,
    Fields,
    Gates,
    MatrixOrFile,
    Measures,
    NumberOrAxis,
    PathLike,
    Signals,
    StartArrays,
    StimulusFunction,
)
from jaxfield.problem.design import Bisection, Fixed
from jaxfield.problem.problem import Problem
from jaxfield.results.diagnostics import run_diagnostics, warn_of_site_order
from jaxfield.results.labels import add_descriptions
from jaxfield.results.manifest import annotate, annotations_of, update_manifest
from jaxfield.running import Runner, open_runner
from jaxfield.schemes.custom import CustomScheme
from jaxfield.stats import bisection
from jaxfield.storage.folder import BOUNDARY
from jaxfield.validation import choice, number, probability_level, short_repr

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
    delta: NumberOrAxis | None = None,
    bound: NumberOrAxis | None = None,
    threshold: NumberOrAxis | None = None,
    start_amplitude: NumberOrAxis | None = None,
    start: StartArrays | None = None,
    members: int = 256,
    duration: float = 0.5,
    scheme: str | CustomScheme = "cartesian",
    seed: int = 0,
    stimulus: StimulusFunction | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    measured_correlation: MatrixOrFile | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    out: PathLike | None = None,
    insist: bool | None = None,
    client: Any = None,
    dt: float | None = None,
    dtype: DType = "float32",
    records: int = 100,
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    batch_size: int | None = None,
    progress: bool | None = None,
    **gate_parameters: NumberOrAxis,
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
    call = Call.of(boundary, locals())
    name, values = _candidate_values(search, resolution)
    level = probability_level(level)
    problem = Problem.from_call(_with_search_axis(call, name, values))
    most = problem.design.members
    problem = replace(problem, design=Bisection(most, bisection.rule_for_search(len(values) - 1, most)))
    name = name if name in problem.grid.axes else name.removesuffix("_")
    variable = choice("variable", variable, [f"p_{event.name}" for event in problem.event_set.events])
    workload = _workload(problem, len(values))
    stop_if_dry_run(problem, workload)
    with open_runner(problem) as runner:
        runner.bar.most = workload.most
        crossings = _Searches(runner, name, variable, level).run()
        tried = runner.dataset()
        result = _build_boundary(tried, crossings, name, variable)
        result = update_manifest(result, design=Fixed(most), search=name, variable=variable, level=level)
        if runner.store:
            runner.store.finish(result, BOUNDARY)
    run_diagnostics(tried)
    warn_of_site_order(tried, variable)
    for status, count in Counter(crossing.status for crossing in crossings).items():
        if status in _FINDINGS:
            where = f"In {count} of {len(crossings)} searches, along" if result["status"].ndim else "Along"
            span = f"{name} from {values[0]:g} to {values[-1]:g}"
            warn(f"{where} {span}, {variable} {_FINDINGS[status].format(level=level)}.", ResultWarning)
    return result


def _workload(problem: Problem, candidates: int) -> Workload:
    """Each search scans its candidate values, and then halves the range towards each end of the interval."""
    searches, sizes = problem.grid.size // candidates, problem.design.stopping_rule.members
    scanned = bisection.FIRST_SCAN + 1
    most_tried = min(candidates, scanned + 2 * math.ceil(math.log2(candidates)))
    return Workload(searches * scanned * sizes[0], searches * most_tried * sizes[-1])


def _with_search_axis(call: Call, name: str, values: NDArray) -> Call:
    """The call, with the values that the search may try as one of its axes."""
    if call.get(name) is not None:
        raise InputError(f"{name} is given both in search and by itself. Give it once.")
    if name in RESERVED - {"delta", "bound", "threshold", "start_amplitude"}:
        raise InputError(
            f"{name} can't be searched. Search delta, bound, or a parameter of the gate or the field."
        )
    return call.with_parameters({name: values})


def _candidate_values(search: Any, resolution: float | None) -> tuple[str, NDArray]:
    """The parameter to search, and 2ⁿ + 1 evenly spaced values of it, of which the search tries a few."""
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
    return str(name), np.linspace(
        low, high, 1 + 2 ** math.ceil(math.log2(max(needed, bisection.FIRST_SCAN)) - 1e-9)
    )


class _Crossing(NamedTuple):
    """What one search found, under the names of the result's variables. The numbers are NaN if nothing."""

    boundary: float
    boundary_low: float
    boundary_high: float
    status: str


class _Searches:
    """The searches along the axis `name`, one for each combination of the other axes' values."""

    def __init__(self, runner: Runner, name: str, variable: str, level: float) -> None:
        self._runner, self._variable, self._level = runner, variable, level
        grid = runner.problem.grid
        cells = np.moveaxis(np.arange(grid.size).reshape(grid.shape), grid.axes.index(name), -1)
        self._values = np.array(grid.values[name])
        # The cells of each search, in the order of the values.
        self._lines = cells.reshape(-1, len(self._values))
        # A cell's side is 1 once it is known to lie above the level, and −1 below.
        self._successes, self._trials, self._sides = np.zeros((3, grid.size), int)

    def run(self) -> list[_Crossing]:
        """Run the searches side by side, so that they share batches."""
        lines, count = self._lines, len(self._values)
        searches = [bisection.bracket_crossing(count - 1) for _ in lines]
        to_test = dict(enumerate(map(next, searches)))
        brackets: dict[int, bisection.Bracket] = {}
        while to_test:
            self._test(np.unique(np.concatenate([lines[line, to_test[line]] for line in to_test])))
            for line in list(to_test):
                try:
                    to_test[line] = searches[line].send(dict(enumerate(self._sides[lines[line]].tolist())))
                except StopIteration as end:
                    brackets[line] = end.value
                    del to_test[line]
        # A folder may hold more members than these searches looked at.
        self._runner.table.keep_first(self._trials)
        return [self._crossing(cells, brackets[line]) for line, cells in enumerate(lines)]

    def _test(self, cells: NDArray) -> None:
        """Give each cell members until its interval leaves out the level, or it has had them all."""
        table, rule = self._runner.table, self._runner.problem.design.stopping_rule
        cells, reached = cells[self._trials[cells] == 0], 0
        for size in rule.members:
            self._runner.compute(cells, range(reached, size))
            successes = table.successes(cells, size)[self._variable]
            low, high = rule.interval(successes, size)
            self._successes[cells], self._trials[cells] = successes, size
            self._sides[cells] = (low > self._level).astype(int) - (high < self._level)
            cells, reached = cells[self._sides[cells] == 0], size

    def _crossing(self, cells: NDArray, bracket: bisection.Bracket) -> _Crossing:
        if bracket.low is None or bracket.high is None:
            return _Crossing(math.nan, math.nan, math.nan, bracket.status)
        within = slice(bracket.low, bracket.high + 1)
        values, tested = self._values[within], cells[within]
        estimate = bisection.estimate_crossing(
            values, self._successes[tested], self._trials[tested], self._level
        )
        return _Crossing(estimate, values[0], values[-1], bracket.status)


def _build_boundary(tried: xr.Dataset, crossings: list[_Crossing], name: str, variable: str) -> xr.Dataset:
    """The crossings, beside the probability at each value that was tried."""
    result = tried[[variable, "members", "still_growing"]].transpose(..., name)
    dims, shape = result[variable].dims[:-1], result[variable].shape[:-1]
    columns = {
        key: xr.Variable(dims, np.reshape([getattr(each, key) for each in crossings], shape))
        for key in _Crossing._fields
    }
    result = add_descriptions(result.assign(columns)[[*columns, *result.data_vars]])
    for key in ("boundary", "boundary_low", "boundary_high"):
        annotate(result.variables[key], **annotations_of(result[name]))
    return update_manifest(result, kind="boundary")
