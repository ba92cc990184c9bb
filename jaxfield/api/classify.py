"""Judging a result's members again."""

import json

import xarray as xr

from jaxfield.api.simulate import Events
from jaxfield.errors import ResultWarning, warn
from jaxfield.problem.config import checked_entropy_options
from jaxfield.problem.events import (
    Cutoffs,
    Event,
    EventSet,
    RecordedEvent,
    check_no_clash,
    event_variables,
    named_events,
)
from jaxfield.problem.preflight import warn_of_cutoff
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.labels import event_definitions, fields_of
from jaxfield.results.probabilities import Members, add_probabilities, check_has_members, recorded_judging


def classify(
    result: xr.Dataset,
    *,
    entropy_cutoff: float | None = None,
    ceiling: float | None = None,
    events: Events | None = None,
) -> xr.Dataset:
    """A run or a sweep, judged again with another cut-off, ceiling or events. Nothing is simulated.

    Args:
        result: From `simulate`, `sweep` or `load`.
        entropy_cutoff: Noise scores about 0.7 and a clear pattern 0.1. By default the result's own.
        ceiling: The largest median amplitude that is bounded. By default the result's own.
        events: As in `simulate`. They join the result's own, and replace any of the same name.

    Returns:
        A copy of the result, with its probabilities and intervals counted again.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.classify(grid, events={"three": "final_wavenumber == 3 and bounded"})["p_three"]
    """
    recorded = recorded_judging(check_has_members("result", result))
    cutoffs = Cutoffs.checked(
        recorded.cutoffs.entropy_cutoff if entropy_cutoff is None else entropy_cutoff,
        recorded.cutoffs.ceiling if ceiling is None else ceiling,
    )
    before = result
    if result.attrs.get("dwell_cutoff", cutoffs.entropy_cutoff) != cutoffs.entropy_cutoff:
        result = result.drop_vars(["formed_at", "lost_at"], errors="ignore")
        result.attrs = {
            key: x for key, x in result.attrs.items() if key not in ("pattern_dwell", "dwell_cutoff")
        }
        warn(
            "formed_at and lost_at were found with another entropy_cutoff, and are left out. They need a "
            "new run.",
            ResultWarning,
        )
    numbers = Members.of(result).numbers
    # A function's flags may have depended on the old cut-offs.
    still_true = {
        event.name: _definition(event)
        for event in recorded.own_events
        if event.definition or cutoffs == recorded.cutoffs
    }
    given = named_events(events)
    kept = EventSet.of_text(cutoffs, still_true | given, numbers).definitions
    event_set = EventSet.checked(
        cutoffs, {name: x for name, x in still_true.items() if name in kept} | given, numbers
    )
    earlier = [variable for name in event_definitions(before) for variable in event_variables(name)]
    new = [(variable, f"The event {name!r}") for name in given for variable in event_variables(name)]
    check_no_clash(new, set(map(str, result.variables)) - set(earlier))
    if lost := [name for name in event_definitions(before) if name not in event_set.definitions]:
        warn(
            f"The events {', '.join(lost)} can't be judged again from what is stored, and are left out. "
            "Give them again.",
            ResultWarning,
        )
    result = add_probabilities(result, event_set).drop_vars(
        [x for name in lost for x in event_variables(name)], errors="ignore"
    )
    options = checked_entropy_options(json.loads(result.attrs["entropy_options"]))
    warn_of_cutoff(cutoffs.entropy_cutoff, options, {field.shape for field in fields_of(result)})
    run_diagnostics(result)
    return result


def _definition(event: Event) -> str | RecordedEvent:
    return event.definition or RecordedEvent(event.name)
