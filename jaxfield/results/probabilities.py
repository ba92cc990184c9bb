"""Judging a result's members by its events, and counting them into probabilities with intervals."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.outcomes import still_growing
from jaxfield.measures.quantities import MEAN_FIT
from jaxfield.measures.signals import FIT
from jaxfield.problem.conditions import Truth
from jaxfield.problem.events import EventSet, FunctionEvent, RecordedEvent, Vocabulary
from jaxfield.results.labels import add_descriptions, parameter_names
from jaxfield.results.manifest import Manifest, annotate, annotations_of, kind_of
from jaxfield.stats.intervals import StoppingRule, mean_interval
from jaxfield.validation import short_repr


class Members(NamedTuple):
    """A result's members as plain arrays, which broadcast to `dims`, the last of which is "member".

    Attributes:
        numbers: Each member's numbers and stored flags, and its cell's parameters.
        present: Whether each member has been computed. A cell that stopped early has fewer than others.
    """

    dims: tuple[Hashable, ...]
    numbers: dict[str, NDArray]
    present: NDArray[np.bool_]
    vocabulary: Vocabulary

    @classmethod
    def of(cls, result: xr.Dataset) -> "Members":
        """The members of a run or a sweep."""
        manifest, template = Manifest.of(result), result.variables["final_median_amplitude"]
        template = template.transpose(..., "member")
        variables = [*manifest.member_variables, *(f"is_{name}" for name in manifest.events)]
        variables = [name for name in variables if name in result.variables]
        parameters = [name for name in (*parameter_names(result), "delta") if name in result.variables]
        numbers = {
            name: result.variables[name].set_dims(template.dims).values for name in (*parameters, *variables)
        }
        vocabulary = Vocabulary.of(manifest.config, variables, parameters)
        return cls(template.dims, numbers, ~np.isnan(template.values), vocabulary)


def check_has_members(name: str, result: object) -> xr.Dataset:
    """Return the argument `result` if it is a run or a sweep that still has its members."""
    if kind_of(result) == "diagram":
        raise InputError(f"{name} must be a run or a sweep, got a diagram. Sweep the points that you need.")
    if not isinstance(result, xr.Dataset) or "late_entropy" not in result or "member" not in result.dims:
        raise InputError(
            f"{name} must be a run or a sweep, got {short_repr(result)}. Give one with its members."
        )
    if kind_of(result) is None:
        raise InputError(
            f"{name} has lost its attrs, which say how it was judged. Keep them, or copy them back."
        )
    return result


def stopping_rule_of(result: xr.Dataset) -> StoppingRule:
    """The sample sizes at which the result's cells might have stopped, which its intervals allow for."""
    return Manifest.of(result).design.stopping_rule


def stored_events(result: xr.Dataset) -> dict[str, str | RecordedEvent | None]:
    """The result's own events: their text, or for a function its flags, or None if those are lost too."""
    events: dict[str, str | RecordedEvent | None] = dict(Manifest.of(result).events)
    for name, text in events.items():
        if text is None and f"is_{name}" in result:
            reads = annotations_of(result[f"is_{name}"]).get("events_read")
            events[name] = RecordedEvent(name, None if reads is None else frozenset(reads.split()))
    return events


def judge_members(result: xr.Dataset) -> tuple[Members, dict[str, Truth]]:
    """A result's members, and whether each of its events holds for each of them."""
    members = Members.of(result)
    event_set = EventSet.parse_available(stored_events(result), members.vocabulary)
    return members, event_set.truths(members.numbers, members.present)


def add_probabilities(result: xr.Dataset, event_set: EventSet) -> xr.Dataset:
    """`result` with each event's flags, probability and 95 % interval, and with the state of each cell.

    Every member that was computed is in each denominator.
    """
    manifest, members = Manifest.of(result), Members.of(result)
    truths = event_set.truths(members.numbers, members.present)
    escaped, trials = ~np.isnan(members.numbers["escape_time"]), members.present.sum(-1)
    is_growing = still_growing(
        members.numbers["late_slope"], truths["bounded"].holds, manifest.config.duration
    )
    of_cells: dict[str, NDArray] = {"still_growing": is_growing}
    of_members = {f"is_{event.name}": truths[event.name].holds for event in event_set.own_events}
    if manifest.kind == "run":
        of_members |= {"patterned": truths["pattern"].holds, "bounded": truths["bounded"].holds}
        of_members["escaped"] = escaped
    else:
        of_cells |= {"members": trials, "members_escaped": escaped.sum(-1)}
    for name, truth in truths.items():
        successes = truth.holds.sum(-1)
        low, high = manifest.design.stopping_rule.interval(successes, trials)
        estimate = np.where(trials > 0, successes / np.maximum(trials, 1), np.nan)
        of_cells |= {f"p_{name}": estimate, f"p_{name}_low": low, f"p_{name}_high": high}
    if manifest.config.measured_correlation is not None and manifest.kind != "run":
        alpha = manifest.design.stopping_rule.alpha(trials)
        fit = mean_interval(members.numbers[FIT], members.present, alpha)
        of_cells |= zip(MEAN_FIT, map(np.asarray, fit), strict=True)
    result = result.assign({name: (members.dims[:-1], values) for name, values in of_cells.items()})
    result = result.assign({name: (members.dims, values) for name, values in of_members.items()})
    for event in event_set.own_events:
        holds, fails = truths[event.name]
        if undecided := int((members.present & ~holds & ~fails).sum()):
            annotate(result.variables[f"p_{event.name}"], members_undecided=undecided)
        if isinstance(event, FunctionEvent | RecordedEvent) and event.reads is not None:
            annotate(result.variables[f"is_{event.name}"], events_read=" ".join(sorted(event.reads)))
    return add_descriptions(replace(manifest, events=event_set.definitions).attach(result))
