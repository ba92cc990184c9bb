"""From the values of flags and study keys to the arguments of the public functions."""

import dataclasses
import re
import runpy
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxfield as jf
from jaxfield.checks import InputError, choice, shown, suggestion, whole_number
from jaxfield.cli.flags import COUPLER, FIELD
from jaxfield.files.writing import as_path

TABLES = ("pair", "param", "entropy", "fit")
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
    options: dict[str, Any] = {name: given[name] for name in (*COUPLER, *FIELD) if name in given}
    options["pair"] = jf.EIPair(**pair)
    if "coupling" in options:
        _check_only("coupling", options, ["pair"])
        path, name = _file_and_name(str(options["coupling"]))
        label = " ".join(filter(None, ["".join(filter(str.isprintable, path.stem)).strip(), name]))
        return jf.Field.from_matrix(jf.read_matrix(path, name), pair=options["pair"], name=label or None)
    if "random" in options:
        _check_only("random", options, ["pair", "sites", "strength"])
        return jf.Field.random(seed=options.pop("random"), **options)
    if "kernel" in options:
        options["kernel"] = _defined("kernel", options["kernel"])
    make: Any = jf.Field.ring
    if "torus" in options:
        _check_only("torus", options, options.keys() - {"sites"})
        make, options["shape"] = jf.Field.torus, _sides(options.pop("torus"))
    coupler = options.pop("coupler", None)
    if isinstance(coupler, str) and "," in coupler:
        coupler = coupler.strip().removesuffix(",").split(",")
    return (
        [make(each, **options) for each in coupler] if isinstance(coupler, list) else make(coupler, **options)
    )


def _check_only(kind: str, options: Mapping[str, Any], allowed: Iterable[str]) -> None:
    for name in options.keys() - {kind, *allowed}:
        raise InputError(f"{name} has no meaning together with {kind}. Give one of them.")


def _sides(torus: Any) -> Any:
    if not isinstance(torus, str):
        return torus
    sides = [_literal(side) for side in re.split("[x×,]", torus.lower())]
    return sides if len(sides) > 1 else sides[0]


def _file_and_name(text: str) -> tuple[Path, str | None]:
    """FILE:NAME taken apart, unless the colon is part of the path."""
    file, _, name = text.rpartition(":")
    whole = as_path("FILE", text)
    if file.strip() and not whole.exists() and (part := as_path("FILE", file)).is_file():
        return part, name
    return whole, None


def _defined(flag: str, text: Any) -> Any:
    """What FILE.py:NAME points to."""
    path, name = _file_and_name(str(text))
    if name is None:
        raise InputError(f"{flag} must be FILE.py:NAME with a file that exists, got {shown(text)}. Check it.")
    # As for a script, so that the file can import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path), run_name="__gate__")
    except Exception as error:
        raise InputError(f"{path} failed to run ({type(error).__name__}: {error}). Mend it.") from error
    functions = [
        each for each, value in names.items() if callable(value) or isinstance(value, jf.StatefulGate)
    ]
    if name not in functions:
        raise InputError(f"{path} has no function {name!r}. {suggestion(name, functions)}")
    return names[name]


def call_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for `simulate`, `sweep` or `calibrate`."""
    arguments = {name: value for name, value in given.items() if name not in (*COUPLER, *FIELD, *TABLES)}
    arguments |= {name: axis(name, given[name]) for name in _AXES if name in given}
    gate = given.get("inhibition", "none")
    arguments["inhibition"] = _defined("inhibition", gate) if ".py" in str(gate).lower() else gate
    arguments["field"] = fields(given)
    if "start" in given:
        arguments["start"] = jf.load(given["start"])
    if "loss" in given:
        arguments["loss"] = _defined("loss", given["loss"])
    if "fit" in given:
        arguments["fit"] = {name: _literal(value) for name, value in given["fit"].items()}
    if "entropy" in given:
        arguments["entropy_options"] = {name: _literal(value) for name, value in given["entropy"].items()}
    for name, value in given.get("param", {}).items():
        if name in arguments:
            raise InputError(f"{name} is given both as a param and by itself. Give it once.")
        arguments[name] = axis(name, value)
    return arguments
