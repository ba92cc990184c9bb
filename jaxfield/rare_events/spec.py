"""A rare event, and the score that leads members towards it."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxfield.errors import InputError
from jaxfield.measures.built_in import Summary
from jaxfield.problem.events import BUILT_IN_EVENTS, NETWORK_EVENTS, EventSet
from jaxfield.validation import choice, short_repr

OWN_SCORE = "score"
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
    """A measure's late mean or final value, with the sign that makes it rise towards the event."""

    measure: str
    is_late: bool
    sign: int

    @classmethod
    def checked(cls, text: object, summaries: Sequence[object]) -> "Score":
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
    """One way to have the event: these flags all hold or fail. With several scores, each serves one flag."""

    flags: tuple[tuple[str, bool], ...]
    scores: tuple[Score, ...]


@dataclass(frozen=True)
class RareEventSpec:
    """The event is that of any of `routes`, which exclude each other. `members` are in each population."""

    variable: str
    routes: tuple[Route, ...]
    members: int
    event_set: EventSet

    @classmethod
    def checked(
        cls, variable: object, score: object, members: int, event_set: EventSet, summaries: Sequence[object]
    ) -> "RareEventSpec":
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
            routes = [Route(((name, holds),), (Score.checked(score, summaries),))]
        else:
            routes = [
                Route(tuple(flags.items()), tuple(Score.checked(each, summaries) for each in scores.split()))
                for flags, scores in _BUILT_IN_SCORES[variable.removeprefix("p_")]
            ]
        return cls(variable, tuple(routes), members, event_set)

    @property
    def score_names(self) -> str:
        """The scores of all the routes, as a result stores them."""
        return " ".join(
            f"{'-' if score.sign < 0 else ''}{'late' if score.is_late else 'final'}_{score.measure}"
            for route in self.routes
            for score in route.scores
        )
