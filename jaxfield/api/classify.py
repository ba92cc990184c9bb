"""Judging a result's members again."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from jaxfield.diagram.parts import in_usual_order, simulated_points
from jaxfield.diagram.result import rebuild_diagram, warn_of_diagram
from jaxfield.errors import ResultWarning, warn
from jaxfield.problem.call import Events
from jaxfield.problem.events import EventSet, RecordedEvent, check_no_clash, event_variables, named_events
from jaxfield.problem.preflight import warn_of_cutoff
from jaxfield.results.diagnostics import run_diagnostics
from jaxfield.results.labels import fields_of
from jaxfield.results.manifest import Manifest, kind_of
from jaxfield.results.probabilities import Members, add_probabilities, check_has_members, stored_events


def classify(
    result: xr.Dataset,
    *,
    entropy_cutoff: float | None = None,
    ceiling: float | None = None,
    events: Events | None = None,
) -> xr.Dataset:
    """A run, sweep or diagram, judged again with another cut-off, ceiling or events. Nothing is simulated.

    Args:
        result: From `simulate`, `sweep`, `phase_diagram` or `load`. A diagram is interpolated again from
            the points that it has, with its error measured anew. If its line changes, it loses its checks.
        entropy_cutoff: Noise scores about 0.7 and a clear pattern 0.1. By default the result's own.
        ceiling: The largest median amplitude that is bounded. By default the result's own.
        events: As in `simulate`. They join the result's own, and replace any of the same name.

    Returns:
        A copy of the result, with its probabilities and intervals counted again.

    Example:
        grid = jf.sweep("A", jf.binary, delta=140, threshold=[0.6, 0.8], duration=0.2)
        jf.classify(grid, events={"three": "final_wavenumber == 3 and bounded"})["p_three"]
    """
    cutoffs = {"entropy_cutoff": entropy_cutoff, "ceiling": ceiling}
    if kind_of(result) != "diagram":
        result, _ = _judge_again(check_has_members("result", result), cutoffs, events)
        run_diagnostics(result)
        return result
    result = in_usual_order(result)
    points, event_set = _judge_again(check_has_members("result", simulated_points(result)), cutoffs, events)
    diagram = rebuild_diagram(result, points, event_set)
    run_diagnostics(points, is_growth_shown=True)
    warn_of_diagram(diagram)
    return diagram


def _judge_again(
    result: xr.Dataset, cutoffs: Mapping[str, object], events: Events | None
) -> tuple[xr.Dataset, EventSet]:
    """A run or a sweep with its probabilities counted again, and the events that it now has."""
    before = Manifest.of(result)
    config = before.config.with_arguments(cutoffs)
    stored, given = stored_events(result), named_events(events)
    kept = _events_still_valid(stored, given, has_new_cutoffs=config != before.config)
    if config.dwell is not None and config.entropy_cutoff != before.config.entropy_cutoff:
        config = replace(config, dwell=None)
        result = result.drop_vars(["formed_at", "lost_at", "final_dwell"], errors="ignore")
        warn(
            "formed_at and lost_at were found with another entropy_cutoff, and are left out. "
            "They need a new run.",
            ResultWarning,
        )
    result = replace(before, config=config).attach(result)

    # A stored event that needs something which is gone is left out, but one that is given must be right.
    vocabulary = Members.of(result).vocabulary
    available = EventSet.parse_available(kept | given, vocabulary).definitions
    event_set = EventSet.parse({name: kept[name] for name in kept if name in available} | given, vocabulary)
    replaceable = {variable for name in stored for variable in event_variables(name)}
    added = [(variable, f"The event {name!r}") for name in given for variable in event_variables(name)]
    check_no_clash(added, set(map(str, result.variables)) - replaceable)
    if lost := [name for name in stored if name not in event_set.definitions]:
        warn(
            f"The events {', '.join(lost)} can't be judged again from what is stored, and are left out. "
            "Give them again.",
            ResultWarning,
        )
    result = add_probabilities(result, event_set)
    result = result.drop_vars([each for name in lost for each in event_variables(name)], errors="ignore")
    warn_of_cutoff(config, fields_of(result))
    return result, event_set


def _events_still_valid(
    stored: Mapping[str, str | RecordedEvent | None], given: Mapping[str, object], *, has_new_cutoffs: bool
) -> dict[str, object]:
    """The stored events in their order, with those of `given` in their places, less the outdated ones.

    Text can be judged again. Of a function only the flags are left, and they are outdated once a cut-off
    changes, or an event that the function read, or one that such an event reads in turn.
    """
    valid: dict[str, object] = {}
    changed: set[str] = set()
    for name, event in stored.items():
        if name in given:
            valid[name] = given[name]
            if not isinstance(event, str) or given[name] != event:
                changed.add(name)
        elif isinstance(event, str):
            valid[name] = event
            if changed & _names_in_event(event):
                changed.add(name)
        elif event is None or has_new_cutoffs or (changed if event.reads is None else changed & event.reads):
            changed.add(name)
        else:
            valid[name] = event
    return valid


def _names_in_event(text: str) -> set[str]:
    """The names in an event's text. Reading the flags is_NAME counts as reading the event NAME."""
    words = set(re.findall(r"\w+", text))
    return words | {word.removeprefix("is_") for word in words}
