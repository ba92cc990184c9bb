"""The small languages of flags: numbers, lists, ranges, NAME=X and FILE.py:NAME."""

import re
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxfield as jf
from jaxfield.errors import InputError
from jaxfield.validation import as_path, short_repr, suggestion, whole_number

_GEOMETRIC = "log:"


def table(flag: str, entries: list[str]) -> dict[str, str]:
    """From a repeated flag's NAME=X."""
    result = {}
    for entry in entries:
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals) or name in result:
            raise InputError(
                f"--{flag} takes NAME=VALUE, once for each name, got {short_repr(entry)}. Give it that way."
            )
        result[name] = value
    return result


def literal(value: Any) -> Any:
    """The number or switch that text spells, or else the text."""
    if not isinstance(value, str):
        return value
    try:
        return float(value.replace("−", "-"))
    except ValueError:
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def axis(name: str, value: Any) -> Any:
    """A number from "300", or a list from "100,200,300", "start:stop:count" or "log:start:stop:count"."""
    if not isinstance(value, str):
        return value
    text, separator = value.strip().lower(), ":" if ":" in value else ","
    numbers = [literal(part) for part in text.removeprefix(_GEOMETRIC).removesuffix(",").split(separator)]
    if not all(isinstance(number, float) for number in numbers) or (separator == ":" and len(numbers) != 3):
        raise InputError(
            f"{name} must be a number, a list such as 100,200,300 or a range such as 100:140:9 "
            f"(start:stop:count) or log:0.1:10:9, got {short_repr(value)}. Give one of those."
        )
    if separator == ",":
        return numbers if "," in value else numbers[0]
    first, last, count = numbers
    count = whole_number(f"The count in {name}={value}", count, at_least=2, at_most=10**6)
    is_geometric = text.startswith(_GEOMETRIC)
    if is_geometric and not first * last > 0:
        raise InputError(
            f"The ends of {name}={value} must have one sign and not be 0. Give, say, log:0.1:10:9."
        )
    with np.errstate(invalid="ignore"):
        spaced = np.geomspace(first, last, count) if is_geometric else np.linspace(first, last, count)
    return [float(f"{number:.15g}") for number in spaced]


def names(value: Any) -> Any:
    """A list from "A,B", unless the comma is part of a file's name. Anything else stays as it is."""
    if not isinstance(value, str) or "," not in value or file_and_name(value)[0].is_file():
        return value
    return [part.strip() for part in value.strip().removesuffix(",").split(",")]


def file_and_name(text: str) -> tuple[Path, str | None]:
    """FILE:NAME taken apart, unless the colon is part of the path."""
    file, _, name = text.rpartition(":")
    whole = as_path("FILE", text)
    if file.strip() and "," not in name and not whole.exists() and (part := as_path("FILE", file)).is_file():
        return part, name
    return whole, None


def is_a_file(value: object) -> bool:
    """Whether this is meant as a path, where numbers could stand too."""
    return isinstance(value, str) and not re.fullmatch(r"(log:)?[-+−\d.,:e\s]*", value.strip().lower())


def span(name: str, value: Any) -> Any:
    """Two numbers from "low:high"."""
    ends = [literal(end) for end in re.split("[:,]", value)] if isinstance(value, str) else value
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError(
            f"The range of {name} must be LOW:HIGH, got {short_repr(value)}. Give, say, 0.3:1.5."
        )
    return tuple(ends)


def is_code(value: object) -> bool:
    """Whether this is meant as FILE.py:NAME."""
    return ".py" in str(value).lower()


def defined(flag: str, text: object) -> Any:
    """What FILE.py:NAME points to."""
    path, name = file_and_name(str(text))
    if name is None:
        raise InputError(
            f"{flag} must be FILE.py:NAME with a file that exists, got {short_repr(text)}. Check it."
        )
    # As for a script, so that the file can import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        found = runpy.run_path(str(path), run_name="__gate__")
    except Exception as error:
        raise InputError(f"{path} failed to run ({type(error).__name__}: {error}). Mend it.") from error
    kinds = (jf.StatefulGate, jf.CustomScheme)
    functions = [each for each, value in found.items() if callable(value) or isinstance(value, kinds)]
    if name not in functions:
        raise InputError(f"{path} has no function {name!r}. {suggestion(name, functions)}")
    return found[name]
