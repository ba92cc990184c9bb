"""Events: what may or may not be true of a member, given the numbers that are stored for it."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.quantities import TIMES, with_interval
from jaxfield.problem.conditions import Condition, Numbers, Truth
from jaxfield.validation import identifier, number, short_repr, suggestion

_TRIAL_MEMBERS = 6


@dataclass(frozen=True)
class TextEvent:
    """An event that is kept with the result, since it is only text."""

    name: str
    condition: Condition

    @property
    def definition(self) -> str:
        return self.condition.text

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth], present: NDArray[np.bool_]) -> Truth:
        # What never happened is later than any time.
        times = {name: np.nan_to_num(numbers[name], nan=np.inf) for name in TIMES if name in numbers}
        return self.condition.truth({**numbers, **times}, flags)


@dataclass(frozen=True)
class FunctionEvent:
    """A user's function of the members' values. A result keeps only its flags."""

    name: str
    function: Callable[[Any], Any]
    definition = None

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth], present: NDArray[np.bool_]) -> Truth:
        members = _Members({**numbers, **{name: truth.holds for name, truth in flags.items()}}, present)
        holds = np.zeros(present.shape, bool)
        if present.any():
            holds[present] = self._flags(members, int(present.sum()))
        read_nan = np.zeros(present.shape, bool)
        for name in members.read - {*TIMES, *flags}:
            read_nan |= np.isnan(numbers[name])
        return Truth(holds, ~holds & ~read_nan)

    def _flags(self, members: "_Members", count: int) -> NDArray[np.bool_]:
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

    def check(self, numbers: Collection[str], flags: Collection[str]) -> None:
        """Try it on invented members, together and one by one."""
        rising = np.geomspace(0.01, 1000, _TRIAL_MEMBERS)
        values = dict.fromkeys(numbers, rising)
        truths = dict.fromkeys(flags, Truth(rising > 1, rising <= 1))
        together = self.truth(values, truths, rising > 0).holds
        alone = [self.truth(values, truths, rising == each).holds.any() for each in rising]
        if together.tolist() != alone:
            raise InputError(
                f"The event {self.name!r} judges a member by the others, as a mean or a median of them "
                "does, so its interval would be wrong. Compare with a fixed number."
            )


@dataclass(frozen=True)
class RecordedEvent:
    """A function event of which only the flags are left."""

    name: str
    definition = None

    def truth(self, numbers: Numbers, flags: Mapping[str, Truth], present: NDArray[np.bool_]) -> Truth:
        holds = np.asarray(numbers[f"is_{self.name}"], bool)
        return Truth(holds, ~holds)


Event = TextEvent | FunctionEvent | RecordedEvent


class _Members(Mapping[str, xr.DataArray]):
    """What a function event is given: each variable along one dimension, over the members computed."""

    def __init__(self, values: Numbers, present: NDArray[np.bool_]) -> None:
        self._values, self._present = values, present
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self._values:
            raise InputError(f"reads the unknown name {name!r}. {suggestion(name, self._values)}")
        self.read.add(name)
        values = np.broadcast_to(self._values[name], self._present.shape)[self._present]
        return xr.DataArray(values, dims="member", name=name)

    __getattr__ = __getitem__

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def checked_event(
    name: object, definition: object, numbers: Collection[str], flags: Collection[str]
) -> Event:
    """An event that may use these numbers and flags."""
    name = identifier("An event's name", name)
    if isinstance(definition, str):
        return TextEvent(name, Condition.parsed(f"The event {name!r}", definition, numbers, flags))
    if not callable(definition):
        raise InputError(
            f"The event {name!r} must be text or a function, got {short_repr(definition)}. "
            "Give, say, 'late_order > 0.5 and bounded'."
        )
    event = FunctionEvent(name, definition)
    event.check(numbers, flags)
    return event


BUILT_IN_EVENTS = {
    "pattern": "late_entropy < entropy_cutoff",
    "bounded": "final_median_amplitude <= ceiling and not escaped",
    "bounded_pattern": "pattern and bounded",
}
# A network's sites have no order, so its results have these too. A user's event of the same name wins.
NETWORK_EVENTS = {"synchrony": "late_synchrony > 0.8"}


@dataclass(frozen=True)
class Cutoffs:
    """The two numbers in the built-in events."""

    entropy_cutoff: float
    ceiling: float

    @classmethod
    def checked(cls, entropy_cutoff: object, ceiling: object) -> "Cutoffs":
        return cls(number("entropy_cutoff", entropy_cutoff, above=0), number("ceiling", ceiling, above=0))


@dataclass(frozen=True)
class EventSet:
    """`events` starts with the built-in ones. Each may use the flags of those before it."""

    cutoffs: Cutoffs
    events: tuple[Event, ...]

    @classmethod
    def checked(cls, cutoffs: Cutoffs, events: object, numbers: Collection[str]) -> "EventSet":
        """`events` is a dict or None. They may use `numbers`, which are a member's or its cell's."""
        names, flags = [*numbers, *asdict(cutoffs)], ["escaped", "patterned"]
        checked: list[Event] = []
        for name, definition in [*BUILT_IN_EVENTS.items(), *named_events(events).items()]:
            if name in flags or (name in names and name not in BUILT_IN_EVENTS):
                raise InputError(f"The event's name {name!r} is already in use. Choose another.")
            is_recorded = isinstance(definition, RecordedEvent)
            checked.append(definition if is_recorded else checked_event(name, definition, names, flags))  # type: ignore[arg-type]
            flags.append(name)
        return cls(cutoffs, tuple(checked))

    @classmethod
    def of_text(
        cls, cutoffs: Cutoffs, definitions: Mapping[str, object], numbers: Collection[str]
    ) -> "EventSet":
        """With those of a result's events that can still be judged. None stands for a lost function."""
        kept: dict[str, object] = {}
        for name, definition in definitions.items():
            with suppress(InputError):
                cls.checked(cutoffs, kept | {name: definition}, numbers)
                kept[name] = definition
        return cls.checked(cutoffs, kept, numbers)

    @property
    def own_events(self) -> tuple[Event, ...]:
        """The user's."""
        return self.events[len(BUILT_IN_EVENTS) :]

    @property
    def definitions(self) -> dict[str, str | None]:
        """The text of each of the user's events, or None for a function."""
        return {event.name: event.definition for event in self.own_events}

    def without_network_events(self) -> "EventSet":
        """As under the first rules, where they had no part in stopping a cell."""
        kept = (
            event for event in self.events if (event.name, event.definition) not in NETWORK_EVENTS.items()
        )
        return EventSet(self.cutoffs, tuple(kept))

    def attributes(self) -> dict[str, str | float]:
        """As a result records them."""
        events = (
            {"event_definitions": json.dumps(self.definitions, ensure_ascii=False)} if self.own_events else {}
        )
        return asdict(self.cutoffs) | events

    def truths(self, numbers: Numbers, present: NDArray[np.bool_]) -> dict[str, Truth]:
        """Each event for each member. For a member that isn't present, none holds and none fails."""
        escaped = ~np.isnan(numbers["escape_time"])
        numbers, flags = {**numbers, **asdict(self.cutoffs)}, {"escaped": Truth(escaped, ~escaped)}
        for event in self.events:
            holds, fails = event.truth(numbers, flags, present)
            flags[event.name] = Truth(holds & present, fails & present)
            flags["patterned"] = flags["pattern"]
        return {event.name: flags[event.name] for event in self.events}


def named_events(events: object) -> dict[str, object]:
    """The argument `events`, which is a dict or None."""
    if not isinstance(events, Mapping | None):
        raise InputError(
            f"events must be a dict, got {short_repr(events)}. "
            f"Give, say, {{'locked': 'late_synchrony > 0.8'}}."
        )
    return dict(events or {})


def event_variables(name: str) -> list[str]:
    """The variables that one of the user's events adds to a result."""
    return [*with_interval(f"p_{name}", name), f"is_{name}"]


def check_no_clash(new: Iterable[tuple[str, str]], taken: Collection[str]) -> None:
    """Refuse a (variable, what asked for it) whose name a result already uses."""
    names = set(taken)
    for name, owner in new:
        if name in names:
            raise InputError(
                f"{owner} would add {name!r} to the result, which has that name already. Rename it."
            )
        names.add(name)
