"""What the readers of networks share: how to read a file, what was found, and doubts about it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxfield.errors import (
    InputError,
    InputWarning,
    warn,
)
from jaxfield.validation import choice, switch, whole_number

_LAYOUTS = ("matrix", "transposed", "labelled", "edges")


class Network(NamedTuple):
    """`matrix` may still be sparse. `is_settled` if the file itself says which way its connections run."""

    matrix: Any
    labels: list[str] | None = None
    lengths: Any = None
    is_settled: bool = False


@dataclass(frozen=True)
class Reading:
    """The arguments of `read_matrix`. If `is_strict`, what could be read in two ways is refused."""

    name: str | None = None
    layout: str | None = None
    symmetric: bool | None = None
    subject: int | None = None
    is_strict: bool = False

    @classmethod
    def checked(
        cls, name: object, layout: object, symmetric: object, subject: object, *, is_strict: bool
    ) -> "Reading":
        return cls(
            None if name is None else str(name),
            None if layout is None else choice("layout", layout, _LAYOUTS),
            None if symmetric is None else switch("symmetric", symmetric),
            None if subject is None else whole_number("subject", subject, at_least=0),
            is_strict,
        )

    def doubt(self, cause: str, taken: str, remedy: str) -> None:
        """Refuse, or warn of the reading that is `taken`."""
        if self.is_strict:
            raise InputError(f"{cause}. {remedy}")
        warn(f"{cause}. {taken}. {remedy}", InputWarning)

    def check_no_name(self, place: str) -> None:
        if self.name is not None:
            raise InputError(f"{place} holds one matrix, so name={self.name!r} picks nothing. Leave it out.")
