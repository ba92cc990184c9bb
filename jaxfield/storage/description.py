"""The arrays that a request needs, fields' weights and a given start, which have files of their own."""

import io
import json
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxfield.errors import InputError
from jaxfield.model.field import Field
from jaxfield.problem.functions import Fingerprintable
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.rules import FORMAT_VERSION
from jaxfield.problem.start import Start
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.identity import record_function
from jaxfield.storage.matching import own_functions
from jaxfield.storage.request import (
    Plain,
    digest,
    has_arrays,
    outline,
    request_name,
    request_of,
    table_for_request,
)
from jaxfield.storage.writing import check_writable, write_whole

_LISTS = ("lineages", "axes_used", "environments", "batch_shapes")
_TABLES = ("fields", "gates", "functions")


def described(problem: Problem, table: MemberTable, earlier: Plain | None, gate_keys: Sequence[str]) -> Plain:
    """The description of a folder once this request, which `findings` allows, has joined any earlier ones."""
    plain, shapes = request_of(table), shapes_of(problem.grid)

    def record(part: str, key: str, function: Fingerprintable) -> Plain:
        stored = earlier[part].get(key, {}) if earlier else {}
        return record_function(stored, function, shapes, problem.config.dtype, problem.grid.values)

    gates = {}
    for key, gate in zip(gate_keys, problem.gates, strict=True):
        known = record("gates", key, gate)
        gates[key] = known | {
            "names": _united(known.get("names", []), [gate.name]),
            "built_in": known.get("built_in") or gate.built_in_name,
            "level": gate.level,
            "dt": problem.stepping.nominal_step(gate.kind),
            "explicit": gate.needs_explicit_step,
        }
    functions = {
        each.key: record("functions", each.key, each.function) for each in own_functions(problem, gate_keys)
    }
    # Processes that differ in none of these may use each other's pieces without a check.
    lineage = digest([plain["settings"], plain["fields"], list(problem.grid.values), gates, functions])
    description = {
        "format_version": FORMAT_VERSION,
        "lineage": lineage,
        "lineages": [lineage],
        "revision": earlier["revision"] + 1 if earlier else 1,
        "request_name": request_name(table),
        "request": plain,
        "axes_used": plain["axes"],
        "fields": {field["name"]: field for field in plain["fields"]},
        "gate_keys": list(gate_keys),
        "gates": gates,
        "functions": functions,
        "environments": [],
        "batch_shapes": [],
    }
    return merged(description, earlier) if earlier else description


def sweep_of(description: Plain) -> Plain | None:
    """The part of a description that says which sweep was last asked for, if a search isn't all there is."""
    if description["request"]["search_looks"]:
        return description.get("sweep")
    return {
        key: description[key]
        for key in ("format_version", "request", "gate_keys", "result_checksum")
        if key in description
    }


def merged(ours: Plain, theirs: Plain) -> Plain:
    """Our description, with what else another that agrees with it knows of the folder."""
    lists = {key: _united(theirs[key], ours[key]) for key in _LISTS}
    description = ours | lists | {key: theirs[key] | ours[key] for key in _TABLES}
    # A boundary's search shares a sweep's members, but the folder stays the sweep's.
    if ours["request"]["search_looks"] and "sweep" not in ours and (sweep := sweep_of(theirs)):
        description["sweep"] = sweep
    return description


def _united(first: list, second: list) -> list:
    return [*first, *(each for each in second if each not in first)]


FIELDS = "fields"
_REMEDY = "Run the sweep again, which restores them and keeps its results."


def write_attachments(folder: Path, table: MemberTable) -> None:
    """Write those that are missing or damaged."""
    for whole in table.grid.fields:
        if has_arrays(plain := outline(whole)) and _read_field(folder, plain) is None:
            check_writable(folder / FIELDS)
            write_whole(folder / FIELDS / f"{digest(plain)}.json", whole.to_json().encode())
    if table.start and _read_start(folder, table.start.checksum) is None:
        content = io.BytesIO()
        np.savez_compressed(content, **table.start.arrays)  # type: ignore[arg-type]
        write_whole(_start_file(folder, table.start.checksum), content.getbuffer())


def empty_table(folder: Path, plain: Plain) -> MemberTable:
    """The table of a stored request, with its fields' weights and its start."""
    fields, start = [], None
    for each in plain["fields"]:
        if (whole := _read_field(folder, each)) is None:
            raise InputError(
                f"The weights of field {each['name']!r} in {folder / FIELDS} are missing or damaged. "
                f"{_REMEDY}"
            )
        fields.append(whole)
    if (checksum := plain["settings"].get("start_checksum")) and (
        start := _read_start(folder, checksum)
    ) is None:
        raise InputError(
            f"The arrays of start in {_start_file(folder, checksum)} are missing or damaged. {_REMEDY}"
        )
    return table_for_request(plain, tuple(fields), start)


def _read_field(folder: Path, plain: Plain) -> Field | None:
    if not has_arrays(plain):
        return Field.from_json(json.dumps(plain))
    with suppress(OSError, ValueError):
        whole = Field.from_json((folder / FIELDS / f"{digest(plain)}.json").read_bytes().decode())
        return whole if outline(whole) == plain else None
    return None


def _start_file(folder: Path, checksum: str) -> Path:
    return folder / f"start-{checksum}.npz"


def _read_start(folder: Path, checksum: str) -> Start | None:
    with suppress(OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        with np.load(io.BytesIO(_start_file(folder, checksum).read_bytes()), allow_pickle=False) as stored:
            start = Start(**stored)
        return start if start.checksum == checksum else None
    return None
