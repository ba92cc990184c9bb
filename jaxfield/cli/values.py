"""The small languages of flags: numbers, lists, ranges, NAME=X and FILE.py:NAME.

A value is text from the command line, or anything that TOML can hold from a study file. So each parser
passes on what isn't text, and leaves it to the public function to check.
"""

import re
import runpy
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from typer import BadParameter

import jaxfield as jf
from jaxfield.errors import InputError
from jaxfield.validation import as_path, short_repr, suggestion, whole_number

_GEOMETRIC = "log:"
# From a flag's name, which errors quote, and its value to the argument.
Parser = Callable[[str, Any], Any]


def parse_table(flag: str, entries: list[str]) -> dict[str, str]:
    """Gather the NAME=X entries of a repeated flag."""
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
    """Return the number or the bool that text spells, or else the text."""
    if not isinstance(value, str):
        return value
    try:
        return float(value.replace("−", "-"))
    except ValueError:
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def axis(name: str, value: Any) -> Any:
    """Return a number from "300", or a list from "100,200", "start:stop:count" or "log:start:stop:count"."""
    import numpy as np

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
    """Return a list from "A,B", unless the comma is part of a file's name. A single name stays as it is."""
    if not isinstance(value, str) or "," not in value or file_and_name(value)[0].is_file():
        return value
    return [part.strip() for part in value.strip().removesuffix(",").split(",")]


def file_and_name(text: str) -> tuple[Path, str | None]:
    """Take FILE:NAME apart. The name is None if there is no colon, or if the colon is part of the path."""
    file, _, name = text.rpartition(":")
    whole = as_path("FILE", text)
    if file.strip() and "," not in name and not whole.exists() and (part := as_path("FILE", file)).is_file():
        return part, name
    return whole, None


def is_a_file(value: object) -> bool:
    """Say whether this is meant as a path, where numbers could stand too."""
    return isinstance(value, str) and not re.fullmatch(r"(log:)?[-+−\d.,:e\s]*", value.strip().lower())


def is_code(value: object) -> bool:
    """Say whether this is meant as FILE.py:NAME, or is a list that holds such a thing."""
    return ".py" in str(value).lower()


def load_definition(flag: str, text: object) -> Any:
    """Run the file of FILE.py:NAME, and return the function, gate or scheme that it calls NAME."""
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


def _parse_name_or_code(flag: str, value: object) -> object:
    return load_definition(flag, value) if is_code(value) else value


def _parse_gates(flag: str, value: object) -> object:
    """Return a gate or a list of gates, from names and FILE.py:NAME."""
    if isinstance(listed := names(value), list):
        return [_parse_gates(flag, each) for each in listed]
    return _parse_name_or_code(flag, value)


def _parse_ranges(flag: str, table: Mapping[str, object]) -> dict[str, tuple[object, ...]]:
    """Return the two ends of each NAME=LOW:HIGH. A name may be written with dashes, as its flag is."""
    ranges = {}
    for name, value in table.items():
        ends = [literal(end) for end in re.split("[:,]", value)] if isinstance(value, str) else value
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(
                f"The range of {name} must be LOW:HIGH, got {short_repr(value)}. Give, say, 0.3:1.5."
            )
        ranges[name.replace("-", "_")] = tuple(ends)
    return ranges


def _parse_number_or_range(flag: str, value: object) -> object:
    """Return one number, or the two ends of LOW:HIGH."""
    is_range = isinstance(value, list) or (isinstance(value, str) and re.search("[:,]", value))
    return _parse_ranges(flag, {flag: value})[flag] if is_range else literal(value)


def _load_correlations(flag: str, value: Any) -> Any:
    from jaxfield.problem.measured_correlation import read_measured

    return read_measured(*file_and_name(str(value)))


def _load_start(flag: str, value: object) -> Any:
    """Return a saved run, or the arrays of an .npz file as a dict."""
    import numpy as np

    path = as_path(flag, value)
    if path.suffix.lower() != ".npz":
        return jf.load(path)
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except Exception as error:
        message = f"Can't read {path} ({error}). Save amplitude and phase with numpy.savez."
        raise InputError(message) from error


def _load_start_arrays(flag: str, value: object) -> dict[str, object]:
    """Return the arrays of an .npz file, or the last amplitudes and phases of a saved run."""
    from jaxfield.results.kinds import check_kind

    start = _load_start(flag, value)
    if isinstance(start, dict):
        return start
    check_kind(start, "run", user=f"--{flag}")
    return {name: start[f"final_{name}"].transpose(..., "site") for name in ("amplitude", "phase")}


def _each_entry(parse: Parser) -> Parser:
    """Return a parser of a table that applies `parse` to each entry."""
    return lambda flag, table: {name: parse(name, value) for name, value in table.items()}


def _convert_whole_number(text: str) -> int:
    """Return a whole number, also from 1e3 or 1000.0."""
    with suppress(ValueError):
        return int(text)
    with suppress(ValueError):
        if float(text).is_integer():
            return int(float(text))
    raise BadParameter(f"{text!r} is not a whole number.")


def _convert_if_single(kind: Callable[[str], float]) -> Callable[[str], float | str]:
    """Return a converter of one number, which leaves a list or a range as text."""

    def convert(text: str) -> float | str:
        with suppress(ValueError):
            return kind(text)
        return text

    return convert


@dataclass(frozen=True)
class Syntax:
    """How the value of a flag is written.

    Attributes:
        type: The type that Typer gives the value. A flag of type `list[str]` takes NAME=X and may be
            repeated, and a study file has it as a table.
        parse: Makes the public function's argument, from the command line or a study file alike.
        is_path: Says whether a value names a file. A study file gives those from its own folder.
        convert: Replaces Typer's own conversion of the command line's text.
    """

    type: Any = str
    parse: Parser = lambda flag, value: value
    is_path: Callable[[object], bool] = lambda value: False
    convert: Callable[[str], object] | None = None

    @property
    def is_table(self) -> bool:
        return self.type == list[str]


def _always(value: object) -> bool:
    return True


TEXT = Syntax()
SWITCH = Syntax(bool)
NUMBER = Syntax(float)
WHOLE_NUMBER = Syntax(int, convert=_convert_whole_number)
NAMES = Syntax(parse=lambda flag, value: names(value))
NAMES_OR_NONE = Syntax(parse=lambda flag, value: [] if value == "none" else names(value))
# One number, or a list or a range of them.
AXIS = Syntax(parse=axis)
FIELD_AXIS = Syntax(parse=axis, convert=_convert_if_single(float))
WHOLE_FIELD_AXIS = Syntax(parse=axis, convert=_convert_if_single(int))
FIELD_AXIS_OR_FILE = Syntax(parse=axis, is_path=is_a_file, convert=_convert_if_single(float))
NUMBER_OR_RANGE = Syntax(parse=_parse_number_or_range)
# Files, and the user's code.
PATH = Syntax(is_path=_always)
POSITIONAL_PATH = Syntax(Path, is_path=_always)
CORRELATIONS = Syntax(parse=_load_correlations, is_path=_always)
START_RUN = Syntax(parse=_load_start, is_path=_always)
START_ARRAYS = Syntax(parse=_load_start_arrays, is_path=_always)
CODE = Syntax(parse=load_definition, is_path=_always)
NAME_OR_CODE = Syntax(parse=_parse_name_or_code, is_path=is_code)
GATES = Syntax(parse=_parse_gates, is_path=is_code)
# Tables of NAME=X.
TEXT_TABLE = Syntax(list[str])
LITERAL_TABLE = Syntax(list[str], _each_entry(lambda name, value: literal(value)))
AXIS_TABLE = Syntax(list[str], _each_entry(axis))
RANGE_TABLE = Syntax(list[str], _parse_ranges)
CODE_TABLE = Syntax(list[str], _each_entry(load_definition), is_code)
