"""The sampling design: how many members each cell gets, and when it may stop."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.stats.intervals import ALPHA, StoppingRule
from jaxfield.validation import number


@dataclass(frozen=True)
class Design:
    """What every design says about itself.

    Attributes:
        members: The most samples that one cell may take.
        kind: The kind of result that a folder of this design holds.
        chooses_cells: Whether a search decides which cells are sampled, so that others stay empty.
        goes_in_rounds: Whether it is one of a series of sweeps, whose points each follow from the last.
        variables: The numbers that are kept of each sample, if they aren't those of an ordinary member.
    """

    members: int
    kind: ClassVar[str] = "sweep"
    chooses_cells: ClassVar[bool] = False
    goes_in_rounds: ClassVar[bool] = False
    variables: ClassVar[tuple[str, ...]] = ()

    @cached_property
    def stopping_rule(self) -> StoppingRule:
        """The sample sizes at which a cell may stop, with the error rate of the interval at each."""
        return StoppingRule.for_width(None, self.members)

    @property
    def keeps_members(self) -> bool:
        """Whether each sample is an ordinary member, which can be judged again by other events."""
        return not self.variables

    @property
    def start_rows(self) -> int:
        """The number of different first states that `start` may give."""
        return self.members

    @property
    def member_runs_of_a_sample(self) -> int:
        """How many members are simulated for one sample."""
        return 1

    def needs_more(self, successes: NDArray, trials: int) -> NDArray[np.bool_]:
        """Whether each cell should go on, given its count of each event as (event, cell)."""
        return np.zeros(successes.shape[1:], bool)

    def to_stored(self) -> dict[str, Any]:
        """The design under the keys that results store. `design_from_stored` is the reverse."""
        return {"members": self.members}

    def must_match(self) -> dict[str, Any]:
        """What decides a sample's value, and so must agree with a folder, by the names that messages use."""
        return {}


@dataclass(frozen=True)
class Fixed(Design):
    """Every cell gets all the members."""


@dataclass(frozen=True)
class Sequential(Design):
    """A cell stops as soon as each of its 95 % intervals is at most `ci_width` wide."""

    ci_width: float

    @classmethod
    def from_arguments(cls, members: int, ci_width: object) -> "Sequential":
        width = number("ci_width", ci_width)
        if not 1e-3 <= width < 1:
            raise InputError(
                f"ci_width must be from 0.001 to below 1, got {width:g}. Give a width such as 0.1."
            )
        return cls(members, width)

    @cached_property
    def stopping_rule(self) -> StoppingRule:
        return StoppingRule.for_width(self.ci_width, self.members)

    def needs_more(self, successes: NDArray, trials: int) -> NDArray[np.bool_]:
        low, high = self.stopping_rule.interval(successes, trials)
        return (high - low).max(0) > self.ci_width

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"ci_width": self.ci_width}


@dataclass(frozen=True)
class Bisection(Design):
    """The search of `boundary` picks the cells, and stops each once it is known to lie on one side."""

    rule: StoppingRule
    chooses_cells: ClassVar[bool] = True

    @cached_property
    def stopping_rule(self) -> StoppingRule:
        return self.rule

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"search_looks": json.dumps(self.rule.to_plain())}


@dataclass(frozen=True)
class Refined(Design):
    """The design of `phase_diagram`. It picks the points, and gives each the scouts or all the members.

    That choice rests on the neighbouring points more than on a point's own count, so each interval is the
    plain one for its number of members.
    """

    scouts: int
    chooses_cells: ClassVar[bool] = True
    goes_in_rounds: ClassVar[bool] = True

    @cached_property
    def stopping_rule(self) -> StoppingRule:
        sizes = tuple(sorted({self.scouts, self.members}))
        return StoppingRule(sizes, (ALPHA,) * len(sizes))

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"scouting_members": self.scouts}


@dataclass(frozen=True, kw_only=True)
class Particles(Design):
    """The design of `rare`. Each sample is a whole population, which gives one estimate of the probability.

    Attributes:
        population_size: The members in each population.
        relative_error: A cell stops once its standard error is this share of its estimate.
        variable: The probability, such as "p_not_bounded".
        score: The names of the values that steer the members towards the event.
        routes: The number of ways to have the event that are estimated apart, and then added.
    """

    population_size: int
    relative_error: float
    variable: str = ""
    score: str = ""
    routes: int = 1
    kind: ClassVar[str] = "tail"
    # The first is a logarithm, so that float32 can hold it.
    variables: ClassVar[tuple[str, ...]] = (
        "log_estimate",
        "effective_members",
        "ancestors",
        "score_strength",
        "pilots",
    )

    @property
    def start_rows(self) -> int:
        """All members share their start, because they take each other's places."""
        return 1

    @property
    def member_runs_of_a_sample(self) -> int:
        return self.population_size * self.routes

    def to_stored(self) -> dict[str, Any]:
        return {key: getattr(self, name) for name, key in _KEYS_OF_PARTICLES.items()}

    def must_match(self) -> dict[str, Any]:
        return {"the variable of rare": self.variable, "score": self.score, "members": self.population_size}


_KEYS_OF_PARTICLES = {
    "variable": "rare_variable",
    "score": "rare_score",
    "population_size": "population_size",
    "routes": "routes",
    "members": "most_populations",
    "relative_error": "relative_error",
}


def design_from_stored(stored: Mapping[str, Any]) -> Design:
    """The design that `to_stored` wrote. A comparison of results with different members has none."""
    if "rare_variable" in stored:
        return Particles(**{name: stored[key] for name, key in _KEYS_OF_PARTICLES.items()})
    members = int(stored.get("members", 0))
    if "search_looks" in stored:
        return Bisection(members, StoppingRule.from_plain(json.loads(stored["search_looks"])))
    if "scouting_members" in stored:
        return Refined(members, int(stored["scouting_members"]))
    if "ci_width" in stored:
        return Sequential(members, float(stored["ci_width"]))
    return Fixed(members)
