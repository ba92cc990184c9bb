"""A sweep's question as plain data, which is enough to label its results without the user's functions."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from jaxfield.model.field import Field
from jaxfield.problem.config import Attributes, member_variables
from jaxfield.problem.events import Cutoffs, EventSet
from jaxfield.problem.grid import Grid
from jaxfield.problem.problem import Problem, event_numbers
from jaxfield.problem.start import Start
from jaxfield.rare_events.spec import POPULATION_VARIABLES, RareEventSpec
from jaxfield.stats.intervals import StoppingRule

# What json.loads gives.
Plain = dict[str, Any]


def digest(description: object) -> str:
    """A short name for any JSON value."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def outline(field: Field) -> Plain:
    """A field as a folder's description has it. Weights are there by their checksum alone."""
    return json.loads(
        field.to_json(), object_hook=lambda part: {key: x for key, x in part.items() if key != "values"}
    )


def has_arrays(plain: Plain) -> bool:
    """Whether an outline lacks some of its field."""
    return any(isinstance(part, dict) and "checksum" in part for part in (plain, *plain.values()))


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which cells, how many members of each, and under what settings.

    `search_looks` is set where a boundary's search chooses the cells and their members. For a rare event
    `relative_error` is set, and what is counted as a member is a whole population.
    """

    settings: Attributes
    grid: Grid
    members: int
    ci_width: float | None
    event_set: EventSet
    start: Start | None
    search_looks: StoppingRule | None = None
    relative_error: float | None = None

    @classmethod
    def of(cls, problem: Problem, ci_width: float | None, search_looks: StoppingRule | None) -> "Request":
        settings = problem.attributes() | {"independent_cells": int(problem.independent_cells)}
        if problem.start:
            settings["start_checksum"] = problem.start.checksum
        return cls(
            settings=settings,
            grid=problem.grid,
            members=problem.members,
            ci_width=ci_width,
            event_set=problem.event_set,
            start=problem.start,
            search_looks=search_looks,
        )

    def of_a_rare_event(self, rarity: RareEventSpec, relative_error: float) -> "Request":
        """The same cells, as populations."""
        return replace(self, settings=self.settings | rarity.attributes(), relative_error=relative_error)

    @property
    def variables(self) -> list[str]:
        """The numbers that are kept of each member."""
        return list(POPULATION_VARIABLES) if self.relative_error else member_variables(self.settings)

    @cached_property
    def looks(self) -> StoppingRule:
        return self.search_looks or StoppingRule.for_width(self.ci_width, self.members)

    @cached_property
    def name(self) -> str:
        """The same for two requests that need the same members. Judging matters only to early stopping."""
        events = [self.event_set.definitions] if self.event_set.own_events else []
        stopping = self.ci_width and [self.ci_width, asdict(self.event_set.cutoffs), *events]
        return digest([self.grid.labels, self.members, stopping])

    def to_plain(self) -> Plain:
        """As the stored format has it."""
        return {
            "settings": self.settings,
            "fields": [outline(field) for field in self.grid.fields],
            "gates": list(self.grid.gates),
            "values": [[name, list(values)] for name, values in self.grid.values.items()],
            "axes": list(self.grid.axes),
            "field_parameters": [list(each) for each in self.grid.field_parameters.items()],
            "members": self.members,
            "ci_width": self.ci_width,
            **asdict(self.event_set.cutoffs),
            "events": [list(each) for each in self.event_set.definitions.items()],
            "search_looks": self.search_looks and self.search_looks.to_plain(),
            "relative_error": self.relative_error,
        }

    @classmethod
    def from_plain(cls, plain: Plain, fields: tuple[Field, ...], start: Start | None) -> "Request":
        """The request, with those of its events that are text and need no function."""
        values = {name: tuple(values) for name, values in plain["values"]}
        grid = Grid(
            fields, tuple(plain["gates"]), values, tuple(plain["axes"]), dict(plain["field_parameters"])
        )
        numbers = event_numbers(plain["settings"], grid)
        cutoffs = Cutoffs(plain["entropy_cutoff"], plain["ceiling"])
        return cls(
            settings=plain["settings"],
            grid=grid,
            members=plain["members"],
            ci_width=plain["ci_width"],
            event_set=EventSet.of_text(cutoffs, dict(plain["events"]), numbers),
            start=start,
            search_looks=plain["search_looks"] and StoppingRule.from_plain(plain["search_looks"]),
            relative_error=plain.get("relative_error"),
        )
