"""From the values of flags and study keys to the arguments of the public functions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxfield as jf
from jaxfield.cli.fields import fields_and_axes
from jaxfield.cli.flags import COUPLER, FIELD
from jaxfield.cli.values import axis, defined, is_code, literal, names, span, table
from jaxfield.errors import InputError
from jaxfield.problem.continuation import checked_run
from jaxfield.validation import as_path

TABLES = ("pair", "param", "entropy", "fit", "event", "measure", "search", "at", "a_at", "b_at")
_AXES = ("delta", "bound", "threshold", "start_amplitude")
# With an underscore, these get past a gate that has a parameter of the same name.
_PAST_THE_GATE = ("dwell", "insist")


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, with each list of NAME=X as a table."""
    given = {name: value for name, value in flags.items() if value is not None}
    return given | {name: table(name, given[name]) for name in TABLES if name in given}


def gates(value: Any) -> Any:
    """A gate or a list of them, each a name or FILE.py:NAME."""
    if isinstance(listed := names(value), list):
        return [gates(each) for each in listed]
    return defined("inhibition", value) if is_code(value) else value


def functions(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that may hold the user's own code."""
    arguments = {"inhibition": gates(given["inhibition"])} if "inhibition" in given else {}
    arguments |= {
        name: defined(name, given[name]) for name in ("scheme", "score") if is_code(given.get(name))
    }
    arguments |= {name: defined(name, given[name]) for name in ("loss", "stimulus") if name in given}
    if "measure" in given:
        arguments["measures"] = {name: defined("measure", text) for name, text in given["measure"].items()}
    return arguments


def call_arguments(given: Mapping[str, Any], *, is_one_run: bool = False) -> dict[str, Any]:
    """Keywords for one of the questions."""
    apart = (*COUPLER, *FIELD, *TABLES, *_PAST_THE_GATE, "scheduler")
    arguments = {name: value for name, value in given.items() if name not in apart} | functions(given)
    arguments |= {name: axis(name, given[name]) for name in _AXES if name in given}
    arguments |= {f"{name}_": given[name] for name in _PAST_THE_GATE if name in given}
    if "start" in given:
        arguments["start"] = _start(as_path("start", given["start"]), is_one_run)
    if "scheduler" in given:
        arguments["client"] = given["scheduler"]
    if "signals" in given:
        arguments["signals"] = names(given["signals"])
    if "positive" in given:
        arguments["positive"] = [] if given["positive"] == "none" else names(given["positive"])
    if "search" in given:
        arguments["search"] = {
            name.replace("-", "_"): span(name, ends) for name, ends in given["search"].items()
        }
    if not hasattr(arguments.get("start"), "attrs") or given.keys() & {*COUPLER, *FIELD}:
        arguments["field"], axes = fields_and_axes(given)
        arguments |= {f"{name}_": values for name, values in axes.items()}
    if "fit" in given:
        arguments["fit"] = {name: literal(value) for name, value in given["fit"].items()}
        arguments.setdefault("inhibition", "none")
    if "entropy" in given:
        arguments["entropy_options"] = {name: literal(value) for name, value in given["entropy"].items()}
    if "event" in given:
        arguments["events"] = given["event"]
    for name, value in given.get("param", {}).items():
        if name in arguments:
            raise InputError(f"{name} is given both as a param and by itself. Give it once.")
        arguments[name] = axis(name, value)
    return arguments


def _start(path: Path, is_one_run: bool) -> Any:
    """A run to go on from, or the arrays of a first state."""
    if path.suffix.lower() == ".npz":
        try:
            with np.load(path, allow_pickle=False) as arrays:
                return dict(arrays)
        except Exception as error:
            raise InputError(
                f"Can't read {path} ({error}). Save amplitude and phase with numpy.savez."
            ) from error
    run = jf.load(path)
    return run if is_one_run else {name: checked_run(run)[f"final_{name}"] for name in ("amplitude", "phase")}
