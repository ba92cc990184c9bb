"""What `rare` is asked for: the event, the routes by which it can happen, and the scores that lead there."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxfield.errors import InputError
from jaxfield.measures.built_in import Summary
from jaxfield.problem.events import BUILT_IN_EVENTS, NETWORK_EVENTS, EventSet
from jaxfield.validation import choice, short_repr

# The name of the measure that a user's score function becomes.
OWN_SCORE = "score"
# For an event about patterns, a population also keeps the part of its estimate that synchrony gave.
LOG_SYNCHRONISED = "log_synchronised"
# For each built-in event, its routes: the conditions of each, and its scores with spaces between.
_BUILT_IN_SCORES = {
    "pattern": [({"pattern": True}, "-late_entropy")],
    "not_pattern": [({"pattern": False}, "late_entropy")],
    "bounded": [({"bounded": True}, "-final_median_amplitude")],
    "not_bounded": [({"bounded": False}, "final_median_amplitude")],
    "bounded_pattern": [({"pattern": True, "bounded": True}, "-late_entropy -final_median_amplitude")],
    "synchrony": [({"synchrony": True}, "late_synchrony")],
    "not_synchrony": [({"synchrony": False}, "-late_synchrony")],
    "not_bounded_pattern": [
        ({"pattern": False}, "late_entropy"),
        ({"pattern": True, "bounded": False}, "final_median_amplitude"),
    ],
}


@dataclass(frozen=True)
class Score:
    """A number that rises as a member nears the event.

    It is `sign`, 1 or −1, times a measure's mean over the last fifth of the run if `is_late`, and otherwise
    times its final value.
    """

    measure: str
    is_late: bool
    sign: int

    @property
    def variable(self) -> str:
        """The member's number from which the score is made, such as "late_entropy"."""
        return f"late_{self.measure}" if self.is_late else f"final_{self.measure}"

    def __str__(self) -> str:
        return f"-{self.variable}" if self.sign < 0 else self.variable

    @classmethod
    def from_arguments(cls, text: object, summaries: Sequence[object]) -> "Score":
        """Read a score such as "-late_entropy", which must name one of the late_ or final_ `summaries`."""
        if not isinstance(text, str):
            raise InputError(
                f"score must be a function or a name, got {short_repr(text)}. Give, say, '-late_entropy'."
            )
        text = text.strip().replace("−", "-")
        known = [each.name for each in summaries if isinstance(each, Summary) and each.name != "late_slope"]
        when, _, measure = choice("score", text.removeprefix("-"), known).partition("_")
        return cls(measure, when == "late", -1 if text.startswith("-") else 1)


@dataclass(frozen=True)
class Route:
    """One way to have the event, which is estimated with its own tilt.

    Attributes:
        conditions: Pairs of an event's name and whether it must hold or fail. A member must meet them all.
        scores: One score, or one for each condition. The pilots then choose that of the rarest condition.
    """

    conditions: tuple[tuple[str, bool], ...]
    scores: tuple[Score, ...]


@dataclass(frozen=True)
class RareEventSpec:
    """A rare event, and the size of the populations that estimate its probability.

    Attributes:
        variable: The probability's name in the result, such as "p_not_bounded".
        routes: The ways to have the event. They exclude each other, so their probabilities add up.
        members: The size of a population.
        event_set: The events that the routes' conditions name.
    """

    variable: str
    routes: tuple[Route, ...]
    members: int
    event_set: EventSet

    @classmethod
    def from_arguments(
        cls, variable: object, score: object, members: int, event_set: EventSet, summaries: Sequence[object]
    ) -> "RareEventSpec":
        """Check the arguments `variable` and `score` of `rare`, and find the routes to that event."""
        names = [event.name for event in event_set.events]
        outcomes = {f"not_{name}": (name, False) for name in names} | {name: (name, True) for name in names}
        variable = choice("variable", variable, [f"p_{name}" for name in outcomes])
        name, holds = outcomes[variable.removeprefix("p_")]
        if score is None and name not in (*BUILT_IN_EVENTS, *NETWORK_EVENTS):
            raise InputError(
                f"{variable} needs a score that rises towards the event. Give a function of a member's "
                "state, or a name such as 'late_order' or '-final_median_amplitude'."
            )
        if callable(score):
            text = event_set.definitions.get(name) or BUILT_IN_EVENTS.get(name, "")
            score = f"late_{OWN_SCORE}" if "late_" in text and "final_" not in text else f"final_{OWN_SCORE}"
        if score is not None:
            routes = [Route(((name, holds),), (Score.from_arguments(score, summaries),))]
        else:
            routes = [
                Route(
                    tuple(flags.items()),
                    tuple(Score.from_arguments(each, summaries) for each in scores.split()),
                )
                for flags, scores in _BUILT_IN_SCORES[variable.removeprefix("p_")]
            ]
        return cls(variable, tuple(routes), members, event_set)

    @property
    def counts_synchrony_as_pattern(self) -> bool:
        """Whether the event speaks of a pattern, and doesn't itself set synchrony apart."""
        name = self.variable.removeprefix("p_")
        text = f"{name} {self.event_set.definitions.get(name)}"
        return "pattern" in text and "synchrony" not in text

    @property
    def score_names(self) -> str:
        """The scores of all the routes, as a result stores them."""
        return " ".join(str(score) for route in self.routes for score in route.scores)
