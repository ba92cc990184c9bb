"""A study file: the flags of a command, in TOML."""

import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from jaxfield.cli.arguments import TABLES, given_flags
from jaxfield.cli.values import file_and_name, is_a_file, is_code, names
from jaxfield.errors import InputError
from jaxfield.readers.text import read_text
from jaxfield.validation import short_repr, suggestion

_MOST_BYTES = 10**7
_PATHS = ("out", "coupling", "start", "kernel", "loss", "stimulus", "lengths", "labels", "path", "a", "b")
_MAY_NAME_CODE = ("inhibition", "scheme", "measure", "score")


def given_values(study: Path | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, laid over the study if there is one."""
    given = given_flags(flags)
    return given if study is None else _overridden(_read_study(study, flags), given)


def _read_study(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """The study's values under the flags' names. Its paths are taken from the file's own folder."""
    try:
        document = tomllib.loads(read_text(path, _MOST_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not TOML: {error}. Write each line as key = value, with text in straight quotes, "
            "a point for decimals and / in paths."
        ) from error
    if not document:
        raise InputError(f'{path} holds no keys. Write a line such as coupler = "A" for each flag.')
    study: dict[str, Any] = {}
    for written, value in document.items():
        key = written.strip().lower().replace("-", "_")
        if key not in keys:
            raise InputError(f"{path} has the unknown key {written!r}. {suggestion(key, keys)}")
        if "\ufffd" in str(value):
            raise InputError(f"In {path}, {key} has characters of an unknown code page. Save it as UTF-8.")
        if key in study:
            raise InputError(f"{path} gives {key} twice, in different spellings. Keep one.")
        if isinstance(value, dict) != (key in TABLES):
            form = f"a table, under the line [{key}]" if key in TABLES else "a value, not a table"
            raise InputError(f"In {path}, {key} must be {form}, got {short_repr(value)}. Write it that way.")
        study[key] = value
    for key in _PATHS:
        if key in study:
            study[key] = _beside(path, key, study[key])
    if is_a_file(study.get("detuning")):
        study["detuning"] = _beside(path, "detuning", study["detuning"])
    return study | {key: _code_beside(path, key, study[key]) for key in _MAY_NAME_CODE if key in study}


def _code_beside(study: Path, key: str, value: Any) -> Any:
    """The value, with each FILE.py:NAME in it taken from the study's folder."""
    if isinstance(value, dict):
        return {name: _code_beside(study, key, each) for name, each in value.items()}
    if isinstance(value, list):
        return [_code_beside(study, key, each) for each in value]
    if not is_code(value):
        return value
    whole = _beside(study, key, value)
    return whole if file_and_name(whole)[1] or "," not in value else _code_beside(study, key, names(value))


def _beside(study: Path, key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(
            f"In {study}, {key} must be a path, got {short_repr(value)}. Quote it, and write / for \\."
        )
    value = value.replace("\\", "/")
    return value if value.startswith("~") else str(study.parent / value)


def _overridden(study: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The study with the flags laid over it. Either of delta and bound replaces the other."""
    replaced = {"delta", "bound"} if flags.keys() & {"delta", "bound"} else set()
    kept = {key: value for key, value in study.items() if key not in replaced}
    return (
        kept
        | dict(flags)
        | {name: study[name] | flags[name] for name in TABLES if name in study and name in flags}
    )
