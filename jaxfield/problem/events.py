"""Events: statements that are true or false of each member, given the numbers that are stored for it.

A probability is the share of a cell's members that have an event. Three events are built in, and the user may
add others, as text or as functions.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.measures.quantities import TIMES, with_interval
from jaxfield.problem.conditions import Condition, Numbers, Truth
from jaxfield.problem.config import Config
from jaxfield.problem.exact_values import ComputedValues, ExactValues, as_data_array
from jaxfield.validation import identifier, short_repr, suggestion

BUILT_IN_EVENTS = {
    "pattern": "late_entropy < entropy_cutoff",
    "bounded": "final_median_amplitude <= ceiling and not escaped",
    "bounded_pattern": "pattern and bounded",
}
# Above this late synchrony, a member counts as synchronised.
SYNCHRONY_LEVEL = 0.8
# A network's sites have no order, so its results have these too. A user's event of the same name wins.
NETWORK_EVENTS = {"synchrony": f"late_synchrony > {SYNCHRONY_LEVEL}"}
_TRIAL_MEMBERS = 6


@dataclass(frozen=True)
class Vocabulary:
    """The numbers that an event may use.

    Attributes:
        variables: The names of those that each member has, such as "late_entropy".
        parameters: The names of those that its cell has, such as "threshold".
        cutoffs: The values of "entropy_cutoff" and "ceiling".
    """

    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    cutoffs: Mapping[str, float]

    @classmethod
    def of(cls, config: Config, variables: Iterable[str], parameters: Iterable[str]) -> "Vocabulary":
        """The vocabulary of a result that has these settings, members' variables and parameters."""
        cutoffs = {"entropy_cutoff": config.entropy_cutoff, "ceiling": config.ceiling}
        return cls(tuple(variables), tuple(parameters), cutoffs)

    @property
    def names(self) -> list[str]:
        return [*self.variables, *self.parameters, *self.cutoffs]

    @property
    def continuous(self) -> list[str]:
        """The variables that are known not to be counts. A measure's final value, or a flag, may be one."""
        return [
            name
            for name in self.variables
            if name == "final_median_amplitude" or not name.startswith(("final_", "is_"))
        ]


@dataclass(frozen=True)
class TextEvent:
    """An event that is written as text, and so can be stored with a result and judged again."""

    name: str
    condition: Condition

    @property
    def definition(self) -> str:
        return self.condition.text

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth], present: NDArray[np.bool_]) -> Truth:
        return self.condition.truth(numbers, flags)


@dataclass(frozen=True)
class FunctionEvent:
    """An event that is a user's function of the members' numbers. A result keeps only its flags.

    Attributes:
        reads: The names of the earlier events that the function has been seen to read.
    """

    name: str
    function: Callable[[Any], Any]
    reads: set[str]
    definition = None

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth], present: NDArray[np.bool_]) -> Truth:
        """Judge the members that are `present`. One that read NaN and got False is left undecided."""
        members = _MemberValues({**numbers, **{name: truth.holds for name, truth in flags.items()}}, present)
        holds = np.zeros(present.shape, bool)
        if present.any():
            holds[present] = self._call(members, int(present.sum()))
            self._warn_of_times_read_as_nan(members, holds[present])
        self.reads.update(name for name in flags if {name, f"is_{name}"} & members.read)
        read_nan = np.zeros(present.shape, bool)
        for name in members.read - {*TIMES, *flags}:
            read_nan |= np.isnan(numbers[name])
        return Truth(holds, ~holds & ~read_nan)

    def _warn_of_times_read_as_nan(self, members: "_MemberValues", holds: NDArray[np.bool_]) -> None:
        """Warn if the function copied a time that never came to a plain array, where it isn't late.

        Only then does its answer depend on whether such a time is stored as NaN or as infinity.
        """
        other = members.with_never_as_infinity()
        if other is not None and (self._call(other, len(holds)) != holds).any():
            warn(
                f"The event {self.name!r} copies a time that never came to a plain array, as np.asarray, "
                "where and astype do. There it is NaN, which fails every comparison, and is no longer later "
                "than any other time. Say what it should count as, with m['formed_at'].fillna(np.inf) or "
                "m['formed_at'].isnull().",
                ResultWarning,
            )

    def _call(self, members: "_MemberValues", count: int) -> NDArray[np.bool_]:
        try:
            answer = np.asarray(self.function(members))
        except InputError as error:
            raise InputError(f"The event {self.name!r} {error}") from None
        except Exception as error:
            raise InputError(
                f"The event {self.name!r} failed ({type(error).__name__}: {error}). It is given arrays of "
                "members, so join conditions with & and |, in brackets."
            ) from error
        if answer.shape != (count,) or answer.dtype != bool:
            raise InputError(
                f"The event {self.name!r} must give true or false for each member, got {answer.dtype} of "
                f"shape {answer.shape} for {count}. Return a comparison, such as m['late_order'] > 0.5."
            )
        return answer

    def check_judges_singly(self, numbers: Collection[str], flags: Collection[str]) -> None:
        """Refuse a function that judges invented members otherwise together than one by one."""
        rising = np.geomspace(0.01, 1000, _TRIAL_MEMBERS)
        values = dict.fromkeys(numbers, rising)
        truths = dict.fromkeys(flags, Truth(rising > 1, rising <= 1))
        together = self.truth(values, truths, rising > 0).holds
        alone = [self.truth(values, truths, rising == each).holds.any() for each in rising]
        if together.tolist() != alone:
            raise InputError(
                f"The event {self.name!r} judges a member by the others, for instance by their mean or "
                "median. The members would then not be independent trials, and the confidence interval would "
                "be wrong. Compare with a fixed number."
            )


@dataclass(frozen=True)
class RecordedEvent:
    """A function event of a stored result, of which only the flags are left.

    Attributes:
        reads: The earlier events that the function read, or None if the result doesn't say.
    """

    name: str
    reads: frozenset[str] | None
    definition = None

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth], present: NDArray[np.bool_]) -> Truth:
        holds = np.asarray(numbers[f"is_{self.name}"], bool)
        return Truth(holds, ~holds)


Event = TextEvent | FunctionEvent | RecordedEvent


class _MemberValues(Mapping[str, xr.DataArray]):
    """What a function event is given: each number as an array over the members that have been computed."""

    def __init__(self, values: Numbers, present: NDArray[np.bool_]) -> None:
        self._values, self._present = values, present
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self._values:
            raise InputError(f"reads the unknown name {name!r}. {suggestion(name, self._values)}")
        self.read.add(name)
        values = np.broadcast_to(self._values[name], self._present.shape)[self._present]
        if isinstance(self._values[name], ExactValues):
            values = values.view(type(self._values[name]))
        return as_data_array(values, "member", name)

    __getattr__ = __getitem__

    def with_never_as_infinity(self) -> "_MemberValues | None":
        """The same values, with infinity for each time that never came, or None if no such time was read."""
        changed = {}
        for name in self.read:
            times = self._values[name]
            if isinstance(times, ExactValues) and (np.isnan(times) & self._present).any():
                changed[name] = times.never_as_infinity().view(ComputedValues)
        return _MemberValues({**self._values, **changed}, self._present) if changed else None

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@dataclass(frozen=True)
class EventSet:
    """All the events of a result. The built-in ones come first, and each may use those before it."""

    vocabulary: Vocabulary
    events: tuple[Event, ...]

    @classmethod
    def parse(cls, definitions: Mapping[str, object], vocabulary: Vocabulary) -> "EventSet":
        """The built-in events and these, each of which is text, a function or a `RecordedEvent`."""
        numbers, flags = vocabulary.names, ["escaped", "patterned"]
        events = []
        for name, definition in [*BUILT_IN_EVENTS.items(), *definitions.items()]:
            if name in flags or (name in numbers and name not in BUILT_IN_EVENTS):
                raise InputError(f"The event's name {name!r} is already in use. Choose another.")
            events.append(_parse_event(name, definition, vocabulary, flags))
            flags.append(name)
        return cls(vocabulary, tuple(events))

    @classmethod
    def parse_available(cls, definitions: Mapping[str, object], vocabulary: Vocabulary) -> "EventSet":
        """Like `parse`, but leave out a function that was lost (None) and whatever needs what is missing."""
        available: dict[str, object] = {}
        for name, definition in definitions.items():
            with suppress(InputError):
                cls.parse(available | {name: definition}, vocabulary)
                available[name] = definition
        return cls.parse(available, vocabulary)

    @property
    def own_events(self) -> tuple[Event, ...]:
        """The events that aren't built in."""
        return self.events[len(BUILT_IN_EVENTS) :]

    @property
    def definitions(self) -> dict[str, str | None]:
        """The text of each of `own_events`, or None for a function."""
        return {event.name: event.definition for event in self.own_events}

    def without_network_events(self) -> "EventSet":
        """These events, less those that a network gets by default."""
        kept = [each for each in self.events if (each.name, each.definition) not in NETWORK_EVENTS.items()]
        return replace(self, events=tuple(kept))

    def truths(self, numbers: Numbers, present: NDArray[np.bool_]) -> dict[str, Truth]:
        """Judge every member by every event.

        `numbers` holds the vocabulary's variables and parameters, as arrays that broadcast to `present`,
        which says which members have been computed. For the others, no event holds and none fails.
        """
        escaped = ~np.isnan(numbers["escape_time"])
        flags = {"escaped": Truth(escaped, ~escaped)}
        exact = [name for name in (*TIMES, *self.vocabulary.parameters) if name in numbers]
        numbers = {**numbers, **self.vocabulary.cutoffs}
        numbers |= {name: np.asarray(numbers[name]).view(ExactValues) for name in exact}
        for event in self.events:
            holds, fails = event.truth(numbers, flags, present)
            flags[event.name] = Truth(holds & present, fails & present)
            flags["patterned"] = flags["pattern"]
            if f"is_{event.name}" in numbers:
                # A later event may read these stored flags, which are outdated if this one was redefined.
                numbers[f"is_{event.name}"] = flags[event.name].holds
        return {event.name: flags[event.name] for event in self.events}


def _parse_event(name: object, definition: object, vocabulary: Vocabulary, flags: Collection[str]) -> Event:
    """Check one event, which may compare the names in `vocabulary` and use the earlier events in `flags`."""
    if isinstance(definition, RecordedEvent):
        return definition
    name = identifier("An event's name", name)
    if isinstance(definition, str):
        title = f"The event {name!r}"
        return TextEvent(
            name, Condition.parse(title, definition, vocabulary.names, flags, vocabulary.continuous)
        )
    if not callable(definition):
        raise InputError(
            f"The event {name!r} must be text or a function, got {short_repr(definition)}. "
            "Give, say, 'late_order > 0.5 and bounded'."
        )
    event = FunctionEvent(name, definition, reads=set())
    event.check_judges_singly(vocabulary.names, flags)
    return event


def named_events(events: object) -> dict[str, object]:
    """Check that the argument `events` is a dict or None, and give it as a dict."""
    if not isinstance(events, Mapping | None):
        raise InputError(
            f"events must be a dict, got {short_repr(events)}. "
            "Give, say, {'locked': 'late_synchrony > 0.8'}."
        )
    return dict(events or {})


def event_variables(name: str) -> list[str]:
    """The variables that one of the user's events adds to a result."""
    return [*with_interval(f"p_{name}", name), f"is_{name}"]


def check_no_clash(added: Iterable[tuple[str, str]], taken: Collection[str]) -> None:
    """Refuse a new variable whose name is taken. `added` has pairs of a name and what asked for it."""
    names = set(taken)
    for name, owner in added:
        if name in names:
            raise InputError(
                f"{owner} would add {name!r} to the result, which has that name already. Rename it."
            )
        names.add(name)
