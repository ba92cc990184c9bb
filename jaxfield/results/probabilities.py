"""Judging members by events, and counting them into probabilities."""

import json
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.outcomes import still_growing
from jaxfield.problem.conditions import Truth
from jaxfield.problem.config import member_variables
from jaxfield.problem.events import Cutoffs, EventSet, RecordedEvent
from jaxfield.results.labels import add_descriptions, event_definitions, parameter_names
from jaxfield.stats.intervals import StoppingRule
from jaxfield.validation import short_repr


class Members(NamedTuple):
    """A result's numbers as arrays that broadcast to `dims`, whose last is "member"."""

    dims: tuple[Hashable, ...]
    numbers: dict[str, NDArray]
    present: NDArray[np.bool_]

    @classmethod
    def of(cls, result: xr.Dataset) -> "Members":
        template = result.variables["final_median_amplitude"].transpose(..., "member")
        names = [*member_variables(result.attrs), *(f"is_{name}" for name in event_definitions(result))]
        names = [*parameter_names(result), "delta", *names]
        numbers = {
            name: result.variables[name].set_dims(template.dims).values
            for name in names
            if name in result.variables
        }
        return cls(template.dims, numbers, ~np.isnan(template.values))


def check_has_members(name: str, result: object) -> xr.Dataset:
    """`result`, if it is a run or a sweep with its members."""
    if not isinstance(result, xr.Dataset) or "late_entropy" not in result or "member" not in result.dims:
        raise InputError(
            f"{name} must be a run or a sweep, got {short_repr(result)}. Give one with its members."
        )
    if "content" not in result.attrs:
        raise InputError(
            f"{name} has lost its attrs, which say how it was judged. Keep them, or copy them back."
        )
    return result


def stopping_rule_of(result: xr.Dataset) -> StoppingRule:
    """The numbers of members at which the result's cells might have stopped."""
    if "search_looks" in result.attrs:
        return StoppingRule.from_plain(json.loads(result.attrs["search_looks"]))
    return StoppingRule.for_width(result.attrs.get("ci_width"), int(result.attrs["members"]))


def recorded_judging(result: xr.Dataset) -> EventSet:
    """How a result was judged, with the flags that it keeps in place of its function events."""
    definitions: Mapping[str, object] = {
        name: RecordedEvent(name) if text is None and f"is_{name}" in result else text
        for name, text in event_definitions(result).items()
    }
    cutoffs = Cutoffs(result.attrs["entropy_cutoff"], result.attrs["ceiling"])
    return EventSet.of_text(cutoffs, definitions, Members.of(result).numbers)


def truths_of(result: xr.Dataset) -> tuple[Members, dict[str, Truth]]:
    """A result's members, and each of its events for each of them."""
    members = Members.of(result)
    return members, recorded_judging(result).truths(members.numbers, members.present)


def add_probabilities(result: xr.Dataset, event_set: EventSet) -> xr.Dataset:
    """`result` with the variables that follow from its members. All of those are in each denominator."""
    members = Members.of(result)
    truths = event_set.truths(members.numbers, members.present)
    escaped, trials = ~np.isnan(members.numbers["escape_time"]), members.present.sum(-1)
    slope, duration = members.numbers["late_slope"], result.attrs["duration"]
    of_cells = {"still_growing": still_growing(slope, truths["bounded"].holds, duration)}
    of_members = {f"is_{event.name}": truths[event.name].holds for event in event_set.own_events}
    if result.attrs["content"] == "run":
        of_members |= {
            "patterned": truths["pattern"].holds,
            "bounded": truths["bounded"].holds,
            "escaped": escaped,
        }
    else:
        of_cells |= {"members": trials, "members_escaped": escaped.sum(-1)}
    looks = stopping_rule_of(result)
    for name, truth in truths.items():
        successes = truth.holds.sum(-1)
        of_cells[f"p_{name}"] = np.where(trials > 0, successes / np.maximum(trials, 1), np.nan)
        of_cells[f"p_{name}_low"], of_cells[f"p_{name}_high"] = looks.interval(successes, trials)
    variables = {name: (members.dims[:-1], values) for name, values in of_cells.items()}
    result = result.assign(variables | {name: (members.dims, values) for name, values in of_members.items()})
    for event in event_set.own_events:
        holds, fails = truths[event.name]
        if undecided := int((members.present & ~holds & ~fails).sum()):
            result[f"p_{event.name}"].attrs["members_undecided"] = undecided
    result.attrs = {name: value for name, value in result.attrs.items() if name != "event_definitions"}
    return add_descriptions(result.assign_attrs(event_set.attributes()))
