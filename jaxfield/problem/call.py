"""A call to a public function as the user made it, before anything is checked."""

import inspect
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from jaxfield.errors import InputError
from jaxfield.measures.built_in import MemberState
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate
from jaxfield.problem.config import SETTINGS
from jaxfield.problem.grid import columns_of, is_table
from jaxfield.validation import as_path, switch, whole_number

# The types in the public signatures. `help` shows these names, so each should explain itself.
NumberOrAxis = float | Iterable[float]
Fields = Field | str | Iterable[Field | str]
Gates = Gate | str | list[Gate | str] | tuple[Gate | str, ...] | Mapping[str, Gate | str]
Points = Mapping[str, ArrayLike] | Any  # A DataFrame will do too.
StartArrays = Mapping[str, ArrayLike]
Measures = Mapping[str, Callable[[MemberState], Any]]
Events = Mapping[str, str | Callable[[Any], Any]]
StimulusFunction = Callable[..., Any]
Signals = str | Sequence[str]
PathLike = str | os.PathLike[str]
MatrixOrFile = ArrayLike | PathLike  # A DataFrame will do too.
DType = DTypeLike

# The arguments of the first release, which a gate's parameter can't be named after. Never add to this set.
RESERVED = frozenset([
    "field", "inhibition", "delta", "bound", "threshold", "start_amplitude", "start", "members", "duration",
    "scheme", "seed", "dt", "dtype", "records", "trajectories", "entropy_options", "entropy_cutoff",
    "ceiling", "ci_width", "independent_cells", "out", "client", "batch_size", "progress",
])  # fmt: skip
# Released gates may have a parameter with the name of any later argument, so these give way to the gate.
YIELDING = (
    *("measures", "events", "stimulus", "insist", "points"),
    *(name for name in SETTINGS if name not in RESERVED),
)
# Of the reserved names, these are parameters, which may differ from cell to cell.
RESERVED_PARAMETERS = ("delta", "bound", "threshold", "start_amplitude")


@dataclass(frozen=True)
class Call:
    """A public function and what it was given.

    Attributes:
        arguments: The values of the parameters that it names. None means not given, and is left out.
        keywords: Its other keywords, which are parameters of the gate, the stimulus, the scheme or the field.
    """

    function: Callable[..., object]
    arguments: Mapping[str, Any]
    keywords: Mapping[str, Any]

    @classmethod
    def of(cls, function: Callable[..., object], values: Mapping[str, Any]) -> "Call":
        """The call in which `function`'s parameters have these values, which are usually its `locals()`."""
        arguments, keywords = {}, {}
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                keywords = dict(values.get(name, {}))
            elif values.get(name) is not None:
                arguments[name] = values[name]
        return cls(function, arguments, keywords)

    def get(self, name: str) -> Any:
        """What was given under this name, as an argument or as a keyword, or None."""
        return self.keywords.get(name, self.arguments.get(name))

    def with_arguments(self, **arguments: Any) -> "Call":
        """This call with other values for these arguments. None takes one out."""
        merged = {**self.arguments, **arguments}
        return replace(self, arguments={name: value for name, value in merged.items() if value is not None})

    def with_parameters(self, values: Mapping[str, Any]) -> "Call":
        """This call with more of the model's parameters, each put where the user would have put it."""
        call = self.with_arguments(**{name: value for name, value in values.items() if name in RESERVED})
        keywords = {name: value for name, value in values.items() if name not in RESERVED}
        return replace(call, keywords={**self.keywords, **keywords})

    def take(self, *names: str) -> tuple["Call", dict[str, Any]]:
        """This call without these arguments, which are never numbers, and the values of those that it has.

        A number under such a name is for the user's function, and stays as a keyword. The argument itself can
        then be given with an underscore.
        """
        keywords, taken = dict(self.keywords), {}
        for name in names:
            if isinstance(value := self.arguments.get(name), numbers.Real):
                keywords[name], value = value, None
            if (value := keywords.pop(f"{name}_", value)) is not None:
                taken[name] = value
        return replace(self.with_arguments(**dict.fromkeys(names)), keywords=keywords), taken

    def expand_points(self) -> tuple["Call", list[str]]:
        """This call with each column of its `points` as a parameter of its own, and those columns' names."""
        call, keywords = self, dict(self.keywords)
        if is_table(points := keywords.get("points_")):
            del keywords["points_"]
        elif is_table(points := self.arguments.get("points")):
            call = self.with_arguments(points=None)
        else:
            return self, []
        columns = columns_of(points)
        for name in columns:
            if name in RESERVED and name not in RESERVED_PARAMETERS:
                raise InputError(
                    f"{name} can't differ from point to point. Only delta, bound, start_amplitude and the "
                    "parameters of the gate, the stimulus, the scheme and the field can."
                )
            value = call.get(name)
            is_default = name == "start_amplitude" and isinstance(value, numbers.Real) and value == 0
            if value is not None and not is_default:
                raise InputError(f"{name} is given both as one that varies and by itself. Give it once.")
        return replace(call, keywords=keywords).with_parameters(columns), list(columns)

    @property
    def parameter_names(self) -> list[str]:
        """The parameters that the function names, and so the only ones that a message may advise."""
        parameters = inspect.signature(self.function).parameters.values()
        return [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]

    @property
    def stimulus(self) -> Any:
        """The stimulus under either of its spellings, or None."""
        return self.keywords.get("stimulus_", self.arguments.get("stimulus"))


@dataclass(frozen=True, kw_only=True)
class Execution:
    """Where and how a call is computed. It is never stored, and changes no number beyond its rounding.

    Attributes:
        out: The folder to save in.
        client: A Dask client, or a scheduler's address.
        batch_size: The most members on a device at once. None leaves it to the engine.
        progress: Whether to show a bar. None shows one in a terminal or a notebook.
        insist: Whether to go on in `out` even if it can't be told that the user's functions are unchanged.
    """

    out: Path | None = None
    client: Any = None
    batch_size: int | None = None
    progress: bool | None = None
    insist: bool = False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "Execution":
        """Check those of a call's arguments that say how it is computed."""
        checks: dict[str, Callable[[str, Any], Any]] = {
            "out": as_path,
            "client": lambda _, client: client,
            "batch_size": lambda name, size: whole_number(name, size, at_least=1),
            "progress": switch,
            "insist": switch,
        }
        given = [name for name in checks if arguments.get(name) is not None]
        return cls(**{name: checks[name](name, arguments[name]) for name in given})
