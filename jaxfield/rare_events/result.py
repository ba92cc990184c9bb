"""The populations of a rare event as a labelled result, and the warnings that go with it.

The table has a row for each cell and a column for each population. `Particles.variables` are its numbers.
"""

from collections import Counter

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import ResultWarning, warn
from jaxfield.measures.quantities import PROBABILITIES, with_interval
from jaxfield.problem.design import Particles
from jaxfield.problem.events import SYNCHRONY_LEVEL
from jaxfield.rare_events.estimates import (
    Decision,
    apply_stopping_rule,
    interval_after_stopping,
    pool_estimates,
    population_looks,
)
from jaxfield.rare_events.spec import LOG_SYNCHRONISED
from jaxfield.results import labels
from jaxfield.results.diagnostics import warn_of_hard_gates
from jaxfield.results.manifest import Manifest, described_variable
from jaxfield.results.member_table import MemberTable
from jaxfield.stats.intervals import ALPHA, StoppingRule

_NOTABLE_SHARE = 0.01
_DESCRIPTIONS = {
    "status": "what the search found",
    "relative_error": "standard error over the estimate",
    "populations": "independent populations in the estimate",
    "member_runs": "members computed, with the pilots'",
    "effective_populations": "effective sample size of the populations",
    "largest_share": "the largest population's share of the estimate",
    "effective_members": "effective members with the event, in a typical population",
    "ancestors": "first members from which those descend",
    "score_strength": "strength of the push towards the event",
}
_WARNINGS = {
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


def decide_cell(table: MemberTable, cell: int) -> Decision:
    """Apply the stopping rule to a cell's populations, as far as they are known without a gap."""
    design, known = _particle_design(table), int(np.logical_and.accumulate(table.known[cell]).sum())
    effective_members = table.numbers["effective_members"][cell, :known]
    return apply_stopping_rule(
        _first_estimates(table, cell, known), effective_members, design.members, design.relative_error
    )


def tail_dataset(table: MemberTable, manifest: Manifest) -> xr.Dataset:
    """The result of `rare`, finished or not: each cell's probability, interval, status and diagnostics."""
    grid, variable = table.grid, _particle_design(table).variable
    rows = [_summarize_cell(table, cell) for cell in range(grid.size)]
    title = PROBABILITIES.get(variable, f"P({variable.removeprefix('p_').replace('not_', 'not ')})")
    descriptions = _DESCRIPTIONS | {
        name: each.description for name, each in with_interval(variable, title).items()
    }
    variables = {}
    for name in rows[0]:
        values = np.reshape([row[name] for row in rows], grid.shape)
        variables[name] = described_variable(grid.axes, values, descriptions[name])
    if "dt_needed" in table.numbers:
        shortest = np.fmin.reduce(table.numbers["dt_needed"], -1)
        variables["dt_needed"] = xr.Variable(grid.axes, shortest.reshape(grid.shape))
    return labels.add_descriptions(labels.build_result(variables, grid, manifest))


def warn_of_tail(result: xr.Dataset) -> None:
    """Say which estimates fall short, and why."""
    for status, count in Counter(result["status"].values.ravel().tolist()).items():
        if status in _WARNINGS:
            where = f"In {count} of {result['status'].size} cells" if result["status"].ndim else "Here"
            warn(f"{where}, {_WARNINGS[status]}.", ResultWarning)
    warn_of_hard_gates(result)


def warn_of_synchronised_patterns(table: MemberTable) -> None:
    """Warn if a pattern's probability is partly that of synchrony, which the entropy takes for a pattern."""
    if LOG_SYNCHRONISED not in table.numbers:
        return
    shares = []
    for cell in range(table.grid.size):
        count = decide_cell(table, cell).populations
        parts = np.exp(table.numbers[LOG_SYNCHRONISED][cell, :count].astype(float))
        is_known = ~np.isnan(parts)  # Older folders lack it.
        if total := _first_estimates(table, cell, count)[is_known].sum():
            shares.append(parts[is_known].sum() / total)
    if (largest := max(shares, default=0)) >= _NOTABLE_SHARE:
        warn(
            f"Up to {100 * largest:.0f} % of {_particle_design(table).variable} comes from members that "
            "count as patterned but are synchronised. To leave them out, ask for the event "
            f"'pattern and late_synchrony <= {SYNCHRONY_LEVEL}', with score='-late_entropy'.",
            ResultWarning,
        )


def _particle_design(table: MemberTable) -> Particles:
    assert isinstance(table.design, Particles)
    return table.design


def _first_estimates(table: MemberTable, cell: int, populations: int) -> NDArray:
    return np.exp(table.numbers["log_estimate"][cell, :populations].astype(float))


def _summarize_cell(table: MemberTable, cell: int) -> dict[str, str | float]:
    """One cell's value of each variable of the result, from the populations at which it stopped."""
    design, (status, count) = _particle_design(table), decide_cell(table, cell)
    estimates = _first_estimates(table, cell, count)
    pooled = pool_estimates(estimates)
    medians = {
        name: float(np.median(table.numbers[name][cell, :count])) if count else np.nan
        for name in design.variables
    }
    is_untilted = design.routes == 1 and not table.numbers["score_strength"][cell, :count].any()
    if is_untilted and pooled.estimate > 0:
        estimate, low, high = _binomial_estimate(pooled.estimate, count, design)
    else:
        estimate, (low, high) = pooled.estimate, interval_after_stopping(estimates)
    populations_run = count * design.routes + np.nan_to_num(medians["pilots"])
    return {
        design.variable: min(estimate, 1.0) if estimate > 0 else np.nan,
        f"{design.variable}_low": low,
        f"{design.variable}_high": high,
        "status": status,
        "relative_error": pooled.relative_error,
        "populations": count,
        "member_runs": int(design.population_size * populations_run),
        "effective_populations": pooled.effective_populations,
        "largest_share": pooled.largest_share,
        **{name: medians[name] for name in ("effective_members", "ancestors", "score_strength")},
    }


def _binomial_estimate(mean: float, populations: int, design: Particles) -> tuple[float, float, float]:
    """(estimate, low, high) from populations that had no tilt.

    Their members are those of a plain sweep, so their count has an exact interval. The error rate is divided
    equally among the looks.
    """
    trials = populations * design.population_size
    successes = round(mean * trials)
    looks = tuple(design.population_size * look for look in population_looks(design.members))
    low, high = StoppingRule(looks, (ALPHA / len(looks),) * len(looks)).interval(successes, trials)
    return successes / trials, float(low), float(high)
