"""The populations of a rare event as a labelled result."""

from collections import Counter

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import ResultWarning, warn
from jaxfield.measures.quantities import PROBABILITIES, with_interval
from jaxfield.problem.design import Particles
from jaxfield.rare_events.estimates import Tail, halves_agree, looks_up_to, skewed_interval
from jaxfield.results import labels
from jaxfield.results.diagnostics import warn_of_hard_gates
from jaxfield.results.manifest import Manifest, described_variable
from jaxfield.results.member_table import MemberTable
from jaxfield.stats.intervals import StoppingRule

_DESCRIPTIONS = {
    "status": "what the search found",
    "relative_error": "standard error over the estimate",
    "populations": "independent populations in the estimate",
    "member_runs": "members computed, with the pilots'",
    "effective_populations": "equal populations that would be as even",
    "largest_share": "the largest population's share of the estimate",
    "effective_members": "effective members with the event, in a typical population",
    "ancestors": "first members from which those descend",
    "score_strength": "strength of the push towards the event",
}
_FINDINGS = {
    "not reached": (
        "no member had the event. It is out of reach, which doesn't show it to be impossible. Give more "
        "members or another score, or values at which it is less rare"
    ),
    "untrusted": (
        "the populations disagree too much, so the estimate can't be trusted and may be far too low. Give "
        "more members or populations, or a better score"
    ),
    "budget spent": "the populations ran out before relative_error was met. The interval still holds",
    "unfinished": "populations are missing. Run it again to go on",
}


def _estimates(table: MemberTable, cell: int, populations: int) -> NDArray:
    return np.exp(table.numbers["log_estimate"][cell, :populations].astype(float))


def status_of(table: MemberTable, cell: int, wanted_error: float) -> tuple[str, int]:
    """Where the cell stands, and how many of its populations count."""
    for look in (looks := looks_up_to(table.design.members)):
        if not table.known[cell, :look].all():
            return "unfinished", int(np.argmin(table.known[cell]))
        tail = Tail.of(_estimates(table, cell, look))
        if np.isnan(tail.estimate):
            return "not reached", look
        is_trusted = tail.is_trusted(float(np.median(table.numbers["effective_members"][cell, :look])))
        is_trusted &= halves_agree(_estimates(table, cell, look))
        if is_trusted and tail.relative_error <= wanted_error:
            return "met", look
    return "budget spent" if is_trusted else "untrusted", looks[-1]


def _row(table: MemberTable, cell: int, wanted_error: float) -> dict[str, object]:
    status, count = status_of(table, cell, wanted_error)
    design, estimates = table.design, _estimates(table, cell, count)
    assert isinstance(design, Particles)
    tail, size, variable = Tail.of(estimates), design.population_size, design.variable
    typical = {
        name: float(np.median(x[cell, :count])) if count else np.nan for name, x in table.numbers.items()
    }
    estimate, (low, high) = tail.estimate, skewed_interval(estimates)
    if estimate > 0 and not table.numbers["score_strength"][cell, :count].any() and design.routes == 1:
        # Nothing was pushed, so these are a sweep's members, and their count has an exact interval.
        looks, successes = looks_up_to(table.design.members), round(estimate * count * size)
        alphas = StoppingRule(tuple(size * each for each in looks), (0.05 / len(looks),) * len(looks))
        estimate, (low, high) = (
            successes / (count * size),
            map(float, alphas.interval(successes, count * size)),
        )
    return {
        f"{variable}": min(estimate, 1.0) if estimate > 0 else np.nan,
        f"{variable}_low": low,
        f"{variable}_high": high,
        "status": status,
        "relative_error": tail.relative_error,
        "populations": count,
        "member_runs": int(size * (count * design.routes + np.nan_to_num(typical["pilots"]))),
        "effective_populations": tail.effective_populations,
        "largest_share": tail.largest_share,
        **{name: typical[name] for name in ("effective_members", "ancestors", "score_strength")},
    }


def tail_dataset(table: MemberTable, manifest: Manifest) -> xr.Dataset:
    """The result, finished or not."""
    design, grid = table.design, table.grid
    assert isinstance(design, Particles)
    wanted_error, variable = design.relative_error, design.variable
    rows = [_row(table, cell, wanted_error) for cell in range(grid.size)]
    title = PROBABILITIES.get(variable, f"P({variable.removeprefix('p_').replace('not_', 'not ')})")
    descriptions = _DESCRIPTIONS | {
        name: each.description for name, each in with_interval(variable, title).items()
    }
    variables = {
        name: described_variable(
            grid.axes, np.reshape([row[name] for row in rows], grid.shape), descriptions[name]
        )
        for name in rows[0]
    }
    if "dt_needed" in table.numbers:
        variables["dt_needed"] = xr.Variable(
            grid.axes, np.fmin.reduce(table.numbers["dt_needed"], -1).reshape(grid.shape)
        )
    return labels.add_descriptions(labels.build_result(variables, grid, manifest))


def warn_of_tail(result: xr.Dataset) -> None:
    """Say which estimates fall short, and why."""
    for status, count in Counter(result["status"].values.ravel().tolist()).items():
        if status in _FINDINGS:
            where = f"In {count} of {result['status'].size} cells" if result["status"].ndim else "Here"
            warn(f"{where}, {_FINDINGS[status]}.", ResultWarning)
    warn_of_hard_gates(result)
