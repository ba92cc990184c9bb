"""From what the user gave a command, as flags or in a study file, to the arguments of a public function."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

import jaxfield as jf
from jaxfield.cli.fields import fields_and_axes
from jaxfield.cli.flags import EACH_ENTRY, Flag
from jaxfield.cli.values import GATES, file_and_name, literal, names, parse_table
from jaxfield.errors import InputError
from jaxfield.readers.text import read_text
from jaxfield.results.labels import index_of
from jaxfield.validation import as_path, short_repr, suggestion, switch

_MOST_STUDY_BYTES = 10**7
# Either of these on the command line replaces the other in a study.
_ALTERNATIVES = {"delta", "bound"}
# These say where and how a command runs, and never change its result.
_WITHOUT_EFFECT = ("out", "overwrite", "progress", "dry_run")


@dataclass(frozen=True)
class Options:
    """What the user gave one command.

    Attributes:
        flags: All the flags that the command takes, by name.
        given: The value of each that was given, not yet parsed. A flag that takes NAME=X has a dict.
    """

    flags: Mapping[str, Flag]
    given: dict[str, Any]

    @classmethod
    def read(cls, flags: Mapping[str, Flag], values: Mapping[str, Any]) -> "Options":
        """Lay the command line's `values`, which are None where not given, over its study file, if any."""
        given: dict[str, Any] = {}
        study: dict[str, Any] = {}
        for name, value in values.items():
            if value is None:
                continue
            if flags[name].takes_study and (name == "study" or value.suffix.lower() == ".toml"):
                study = _read_study(value, flags)
            else:
                given[name] = parse_table(name, value) if flags[name].syntax.is_table else value
        given = _override_study(study, given)
        for name, flag in flags.items():
            if flag.default is not None:
                given.setdefault(name, flag.default)
            if flag.if_missing and name not in given:
                raise InputError(flag.if_missing)
        return cls(flags, given)

    @property
    def out(self) -> Path | None:
        """The path of --out, if it was given."""
        return as_path("out", self.given["out"]) if "out" in self.given else None

    @property
    def is_dry_run(self) -> bool:
        """Whether --dry-run was given."""
        return switch("dry_run", self.given.get("dry_run", False))

    @property
    def reads_a_file(self) -> bool:
        """Whether the result depends on a file, which may change while the command stays the same."""
        return any(self.flags[name].syntax.is_path(value) for name, value in self._deciding_values().items())

    def to_json(self) -> str:
        """Return the values that decide the result, as text that is equal for equal commands."""
        return json.dumps(self._deciding_values(), ensure_ascii=False, default=str)

    def _deciding_values(self) -> dict[str, Any]:
        return {name: self.given[name] for name in sorted(self.given) if name not in _WITHOUT_EFFECT}

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of the public function. This reads the user's files, and runs their code."""
        keywords: dict[str, Any] = {}
        parameters: dict[str, Any] = {}
        for name, value in self.given.items():
            flag = self.flags[name]
            if flag.target != "call":
                continue
            if flag.argument == EACH_ENTRY:
                parameters |= flag.syntax.parse(name, value)
            else:
                keywords[flag.argument or name] = flag.syntax.parse(name, value)
        keywords |= self._field_keywords(continues_a_run=isinstance(keywords.get("start"), xr.Dataset))
        for name in parameters.keys() & keywords.keys():
            raise InputError(f"{name} is given both as a param and by itself. Give it once.")
        return keywords | parameters

    def _field_keywords(self, *, continues_a_run: bool) -> dict[str, Any]:
        """Return the field and its axes. A continued run keeps its own field, unless flags give another."""
        of_the_field = {name for name, flag in self.flags.items() if flag.target == "field"}
        if not of_the_field or (continues_a_run and not of_the_field & self.given.keys()):
            return {}
        field, axes = fields_and_axes(self.given)
        # With an underscore, an axis gets past a gate that has a parameter of the same name.
        return {"field": field} | {f"{name}_": values for name, values in axes.items()}

    def load_result(self, source: str = "path", at: str = "at") -> xr.Dataset:
        """Load the result that the flag `source` names, at the values of its axes in the flag `at`."""
        path = self.given[source]
        result = jf.load(path)
        for name, value in self.given.get(at, {}).items():
            axes = [str(each) for each, values in result.coords.items() if values.dims in ((), (each,))]
            if name not in axes:
                raise InputError(f"{path} has no axis {name!r}. {suggestion(name, axes)}")
            index = index_of(result[name], literal(value) if result[name].dtype.kind in "iuf" else str(value))
            if name in result.dims:
                result = result.isel({name: index})
        return result


def with_diagram_axes(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return a diagram's keywords with all its ranges in `over`.

    Axes that are lacking are δ and then z*, if the flags leave them free, and their ranges are found.
    """
    ranges = {name: value for name, value in keywords.items() if isinstance(value, tuple)}
    over = dict(keywords.get("over_", {}))
    for name in over.keys() & ranges.keys():
        raise InputError(f"{name} has a range both in --over and by itself. Give it once.")
    over |= ranges
    taken = {*over, *keywords}
    free = [
        name for name, names in (("delta", _ALTERNATIVES), ("threshold", {"threshold"})) if not names & taken
    ]
    others = {name: value for name, value in keywords.items() if name not in ranges}
    if not over and len(free) == 2:
        return others
    over |= dict.fromkeys(free[: max(2 - len(over), 0)])
    if len(over) != 2:
        raise InputError(
            f"A diagram needs two axes, and these flags give it {', '.join(over) or 'none'}. Give each as a "
            "range, as in --delta 110:175 or --over d2=8:22, and every other parameter one value."
        )
    # δ goes across and z* up, wherever they were among the flags.
    order = sorted(over, key=lambda name: (name == "threshold") - (name in _ALTERNATIVES))
    return others | {"over_": {name: over[name] for name in order}}


def _read_study(path: Path, flags: Mapping[str, Flag]) -> dict[str, Any]:
    """Return the values in a study file, which is a command's flags in TOML, under the flags' names."""
    try:
        document = tomllib.loads(read_text(path, _MOST_STUDY_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not TOML: {error}. Write each line as key = value, with text in straight quotes, "
            "a point for decimals and / in paths."
        ) from error
    if not document:
        raise InputError(f'{path} holds no keys. Write a line such as coupler = "A" for each flag.')
    keys = [name for name in flags if name != "study"]
    study: dict[str, Any] = {}
    for written, value in document.items():
        key = written.strip().lower().replace("-", "_")
        if key not in keys:
            raise InputError(f"{path} has the unknown key {written!r}. {suggestion(key, keys)}")
        if "\ufffd" in str(value):
            raise InputError(f"In {path}, {key} has characters of an unknown code page. Save it as UTF-8.")
        if key in study:
            raise InputError(f"{path} gives {key} twice, in different spellings. Keep one.")
        is_table = flags[key].syntax.is_table
        if isinstance(value, dict) != is_table:
            form = f"a table, under the line [{key}]" if is_table else "a value, not a table"
            raise InputError(f"In {path}, {key} must be {form}, got {short_repr(value)}. Write it that way.")
        study[key] = _resolve_paths(path, flags[key], value)
    return study


def _resolve_paths(study: Path, flag: Flag, value: object) -> object:
    """Return a study's value with each path in it taken from the study file's own folder."""
    may_be_several = flag.syntax is GATES
    if isinstance(value, dict):
        return {name: _resolve_paths(study, flag, each) for name, each in value.items()}
    if isinstance(value, list) and may_be_several:
        return [_resolve_paths(study, flag, each) for each in value]
    if not flag.syntax.is_path(value):
        return value
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(
            f"In {study}, {flag.name} must be a path, got {short_repr(value)}. Quote it, and write / for \\."
        )
    path = value.replace("\\", "/")
    if not path.startswith("~"):
        path = str(study.parent / path)
    # A comma parts two gates, unless it is in the name of a file that exists.
    if may_be_several and file_and_name(path)[1] is None and isinstance(gates := names(value), list):
        return _resolve_paths(study, flag, gates)
    return path


def _override_study(study: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Lay the command line's values over a study's. Two tables are merged entry by entry."""
    values = dict(study)
    if given.keys() & _ALTERNATIVES:
        values = {name: value for name, value in study.items() if name not in _ALTERNATIVES}
    for name, value in given.items():
        values[name] = values.get(name, {}) | value if isinstance(value, dict) else value
    return values
