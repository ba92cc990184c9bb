"""From the values of flags and study keys to the arguments of `simulate` and `sweep`."""

import dataclasses
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxfield as jf
from jaxfield.checks import InputError, choice, shown, suggestion, whole_number

TABLES = ("pair", "param", "entropy")
_RING = ("b1", "d2", "b2", "d1", "strength", "sites")
_AXES = ("delta", "bound", "threshold", "start_amplitude")


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, with each list of NAME=X as a table."""
    given = {name: value for name, value in flags.items() if value is not None}
    return given | {name: _table(name, given[name]) for name in TABLES if name in given}


def _table(flag: str, entries: list[str]) -> dict[str, str]:
    table = {}
    for entry in entries:
        name, equals, value = (part.strip() for part in entry.partition("="))
        if not (name and equals) or name in table:
            raise InputError(
                f"--{flag} takes NAME=VALUE, once for each name, got {shown(entry)}. Give it that way."
            )
        table[name] = value
    return table


def _literal(value: Any) -> Any:
    """The number or switch that text spells, or else the text."""
    if not isinstance(value, str):
        return value
    try:
        return float(value.replace("−", "-"))
    except ValueError:
        return {"true": True, "false": False}.get(value.strip().lower(), value)


def axis(name: str, value: Any) -> Any:
    """A number from "300", or a list from "100,200,300" or "start:stop:count"."""
    if not isinstance(value, str):
        return value
    separator = ":" if ":" in value else ","
    numbers = [_literal(part) for part in value.strip().removesuffix(",").split(separator)]
    if not all(isinstance(number, float) for number in numbers) or (separator == ":" and len(numbers) != 3):
        raise InputError(
            f"{name} must be a number, a list such as 100,200,300 or a range such as 100:140:9 "
            f"(start:stop:count), got {shown(value)}. Give one of those."
        )
    if separator == ",":
        return numbers if "," in value else numbers[0]
    count = whole_number(f"The count in {name}={value}", numbers[2], at_least=2, at_most=10**6)
    with np.errstate(invalid="ignore"):
        return [float(f"{number:.15g}") for number in np.linspace(numbers[0], numbers[1], count)]


def fields(given: Mapping[str, Any]) -> Any:
    """The field, or a list of them if several couplers were given."""
    known = [parameter.name for parameter in dataclasses.fields(jf.EIPair)]
    pair = {choice("pair parameter", name, known): _literal(x) for name, x in given.get("pair", {}).items()}
    ring = {name: given[name] for name in _RING if name in given} | {"pair": jf.EIPair(**pair)}
    coupler = given.get("coupler")
    if isinstance(coupler, str) and "," in coupler:
        coupler = coupler.strip().removesuffix(",").split(",")
    if isinstance(coupler, list):
        return [jf.Field.ring(each, **ring) for each in coupler]
    return jf.Field.ring(coupler, **ring)


def gate(inhibition: Any) -> Any:
    """A built-in gate's name as it is, or the function that FILE.py:NAME points to."""
    if not isinstance(inhibition, str) or ".py" not in inhibition.lower():
        return inhibition
    file, _, name = inhibition.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(
            f"inhibition must be FILE.py:NAME with a file that exists, got {inhibition!r}. Check it."
        )
    # As for a script, so that the file can import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path), run_name="__gate__")
    except Exception as error:
        raise InputError(f"{path} failed to run ({type(error).__name__}: {error}). Mend it.") from error
    if not callable(names.get(name)):
        functions = [each for each, value in names.items() if callable(value)]
        raise InputError(f"{path} has no function {name!r}. {suggestion(name, functions)}")
    return names[name]


def call_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for `simulate` or `sweep`."""
    arguments = {name: value for name, value in given.items() if name not in ("coupler", *_RING, *TABLES)}
    arguments |= {name: axis(name, given[name]) for name in _AXES if name in given}
    arguments |= {"field": fields(given), "inhibition": gate(given.get("inhibition", "none"))}
    if "entropy" in given:
        arguments["entropy_options"] = {name: _literal(value) for name, value in given["entropy"].items()}
    for name, value in given.get("param", {}).items():
        if name in arguments:
            raise InputError(f"{name} is given both as a param and by itself. Give it once.")
        arguments[name] = axis(name, value)
    return arguments
