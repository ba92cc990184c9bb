"""Checks of users' input. Each error gives the argument, the rule, the value and the remedy."""

import difflib
import keyword
import math
import numbers
import os
import reprlib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxfield.errors import InputError

# How the paper's symbols are usually typed, without case or punctuation.
_SYMBOLS = {"z": "threshold", "zstar": "threshold", "δ": "delta", "lambdastar": "bound"}


def short_repr(value: object) -> str:
    """A repr short enough for a message."""
    short = reprlib.Repr()
    short.maxstring = short.maxother = 80
    return short.repr(value)


def refuse_masked(name: str, value: object) -> None:
    """Refuse masked entries, since converting the array would uncover the numbers beneath them."""
    if isinstance(value, list | tuple) and value and not isinstance(value[0], numbers.Number | str):
        for part in value:
            refuse_masked(name, part)
    elif hasattr(value, "filled") and getattr(value, "mask").any():  # noqa: B009 - NumPy is slow to import
        raise InputError(f"{name} has masked entries, which can't be used. Remove them, or fill them in.")


def _unwrapped(name: str, value: Any) -> object:
    refuse_masked(name, value)
    return value.item() if getattr(value, "shape", None) == () else value


def number(name: str, value: object, *, at_least: float = -math.inf, above: float = -math.inf) -> float:
    """`value` as a finite float within the limits."""
    value = _unwrapped(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, got {short_repr(value)}. Give one real number.")
    result = float(value)
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, got {result}. Give an ordinary number.")
    if result < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, got {result:g}. Give a larger value.")
    if result <= above:
        raise InputError(f"{name} must be above {above:g}, got {result:g}. Give a larger value.")
    return result


def probability_level(value: object) -> float:
    """The argument `level`, which is a probability other than 0 and 1."""
    level = number("level", value)
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, got {level:g}. Give a probability such as 0.5.")
    return level


def whole_number(name: str, value: object, *, at_least: int, at_most: int = 2**31 - 1) -> int:
    """`value` as an int within the limits. A float such as 1e4 counts when it is whole."""
    value = _unwrapped(name, value)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or not at_least <= value <= at_most:
        raise InputError(
            f"{name} must be a whole number from {at_least} to {at_most:,}, got {short_repr(value)}. "
            "Give one in that range."
        )
    return value


def switch(name: str, value: object) -> bool:
    """`value` as a bool. Text is refused, because "false" would count as true."""
    value = _unwrapped(name, value)
    if not isinstance(value, bool):
        raise InputError(
            f"{name} must be true or false, got {short_repr(value)}. Give one of those, unquoted."
        )
    return value


def one_line(name: str, value: object) -> str:
    """`value` as a label."""
    if not (isinstance(value, str) and value and value.isprintable()):
        raise InputError(f"{name} must be one line of text, got {short_repr(value)}. Give a short label.")
    return value


def identifier(name: str, value: object) -> str:
    """`value` as a name that files can hold and that the text of an event can use."""
    is_word = isinstance(value, str) and value.isidentifier() and not keyword.iskeyword(value)
    if not is_word or value != unicodedata.normalize("NFKC", str(value)) or str(value).startswith("_"):
        raise InputError(
            f"{name} must be a word of letters, digits and underscores, got {short_repr(value)}. "
            "Give one such as 'peak_2'."
        )
    return str(value)


def as_path(name: str, value: object) -> Path:
    """`value` as a path, with ~ expanded."""
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"{name} must be a path, got {short_repr(value)}. Give a file or folder name.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 - pathlib raises on a name like "~draft"


def round_down(value: float, digits: int = 1) -> float:
    """A positive value cut to so many significant digits, so that an advised limit is never passed."""
    scale = 10.0 ** (math.floor(math.log10(value) + 1e-9) - digits + 1)
    return float(f"{math.floor(value / scale + 1e-6) * scale:.{digits}g}")


def suggestion(word: object, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or failing that all of them."""
    by_lower_case = {name.lower(): name for name in known}
    typed = str(word).lower()
    meant = _SYMBOLS.get("".join(filter(str.isalpha, typed)), typed)
    nearest = difflib.get_close_matches(meant if meant in by_lower_case else typed, by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {', '.join(by_lower_case.values())}."


def choice(name: str, value: object, known: Iterable[str]) -> str:
    """The known name that `value` spells, in any letter case."""
    names = list(known)
    for candidate in names:
        if isinstance(value, str) and value.strip().lower() == candidate.lower():
            return candidate
    raise InputError(f"Unknown {name} {short_repr(value)}. {suggestion(value, names)}")
