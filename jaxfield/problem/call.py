"""A call's arguments, as the user gave them. `Job.checked` turns them into typed values."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from dataclasses import field as attribute
from typing import Any

from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.gates import no_inhibition
from jaxfield.schemes.registry import DEFAULT_SCHEME

_NOT_AN_ARGUMENT = {"role": "none"}
# Released gates may have a parameter with the name of any later argument.
_YIELDS_TO_A_GATE = {"role": "yields"}


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """`question` is the function that was called, and `keywords` are those that it doesn't name."""

    question: Callable[..., object] = attribute(metadata=_NOT_AN_ARGUMENT)
    keywords: Mapping[str, object] = attribute(metadata=_NOT_AN_ARGUMENT)
    field: object
    inhibition: object = no_inhibition
    delta: object = None
    bound: object = None
    threshold: object = None
    start_amplitude: object = 0.0
    start: object = None
    members: object = None
    duration: object = 0.5
    scheme: object = DEFAULT_SCHEME
    seed: object = 0
    dt: object = None
    dtype: object = "float32"
    records: object = 100
    trajectories: object = 0
    entropy_options: object = None
    entropy_cutoff: object = ENTROPY_CUTOFF
    ceiling: object = CEILING
    ci_width: object = None
    independent_cells: object = False
    out: object = None
    client: object = None
    batch_size: object = None
    progress: object = None
    measures: object = attribute(default=None, metadata=_YIELDS_TO_A_GATE)
    events: object = attribute(default=None, metadata=_YIELDS_TO_A_GATE)
    dwell: object = attribute(default=None, metadata=_YIELDS_TO_A_GATE)
    stimulus: object = attribute(default=None, metadata=_YIELDS_TO_A_GATE)
    signals: object = attribute(default=None, metadata=_YIELDS_TO_A_GATE)
    insist: object = attribute(default=None, metadata=_YIELDS_TO_A_GATE)

    def value_of(self, name: str) -> object:
        """What was given under this name, as an argument or a keyword, or None."""
        return self.keywords.get(name, getattr(self, name) if name in (*RESERVED, *YIELDING) else None)

    def with_values(self, values: Mapping[str, Any]) -> "Arguments":
        """These arguments with more parameters, each put where a call would put it."""
        named = {name: value for name, value in values.items() if name in RESERVED}
        keywords = {name: value for name, value in values.items() if name not in RESERVED}
        return replace(self, **named, keywords={**self.keywords, **keywords})

    @property
    def named_by_the_question(self) -> list[str]:
        """The arguments that a message may advise."""
        parameters = inspect.signature(self.question).parameters.values()
        return [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]


RESERVED = frozenset(each.name for each in fields(Arguments) if not each.metadata)
YIELDING = tuple(each.name for each in fields(Arguments) if each.metadata == _YIELDS_TO_A_GATE)
