"""A sweep's request, which is its manifest and its cells, as the plain data that a folder's index holds.

Large arrays would swell the index and every piece. So a field's weights and a given start are there by their
checksums alone, and have files of their own, the *attachments*.
"""

import hashlib
import io
import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxfield.errors import InputError
from jaxfield.model.field import Field
from jaxfield.problem.design import Sequential
from jaxfield.problem.events import EventSet
from jaxfield.problem.grid import Grid
from jaxfield.problem.problem import event_vocabulary
from jaxfield.problem.start import Start
from jaxfield.results.manifest import Manifest
from jaxfield.results.member_table import MemberTable
from jaxfield.storage.writing import check_writable, write_whole

# What json.loads gives.
Plain = dict[str, Any]
# A request has these at its top level. Its "settings" have the manifest's other attributes.
_TOP_LEVEL = ("members", "ci_width", "entropy_cutoff", "ceiling", "relative_error")
_STORED_OTHERWISE = (
    "content",
    "format_version",
    "most_populations",
    "event_definitions",
    "search_looks",
    "field_parameters",
)
_FIELDS = "fields"
_REMEDY = "Run the sweep again, which restores them and keeps its results."


def digest(description: object) -> str:
    """A short name for any JSON value."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def outline(field: Field) -> Plain:
    """A field as a folder's description has it. Weights are there by their checksum alone."""
    return json.loads(
        field.to_json(), object_hook=lambda part: {key: x for key, x in part.items() if key != "values"}
    )


def _has_arrays(plain: Plain) -> bool:
    """Whether an outline lacks some of its field."""
    return any(isinstance(part, dict) and "checksum" in part for part in (plain, *plain.values()))


def request_name(table: MemberTable) -> str:
    """A name that is equal for two calls that need the same members. Events matter only to stopping."""
    design, stopping = table.design, None
    if isinstance(design, Sequential):
        stopping = [design.ci_width, table.event_set.vocabulary.cutoffs]
        if table.event_set.own_events:
            stopping.append(table.event_set.definitions)
    name = [table.grid.labels, design.members, stopping]
    return digest([*name, table.grid.scattered] if table.grid.scattered else name)


def request_of(table: MemberTable) -> Plain:
    """The request that this table is filled for."""
    attrs, grid = table.manifest.to_attrs(), table.grid
    return {
        "settings": {
            key: value for key, value in attrs.items() if key not in (*_TOP_LEVEL, *_STORED_OTHERWISE)
        },
        "fields": [outline(field) for field in grid.fields],
        "gates": list(grid.gates),
        "values": [[name, list(values)] for name, values in grid.values.items()],
        "axes": list(grid.axes),
        **({"scattered": list(grid.scattered)} if grid.scattered else {}),
        "field_parameters": [list(each) for each in grid.field_parameters.items()],
        **{key: attrs.get(key) for key in _TOP_LEVEL},
        "members": table.design.members,
        "events": [list(each) for each in table.manifest.events.items()],
        "search_looks": json.loads(attrs.get("search_looks", "null")),
    }


def manifest_of_request(request: Plain) -> Manifest:
    """The manifest of a stored request, of any format."""
    attrs = request["settings"] | {key: request[key] for key in _TOP_LEVEL if request.get(key) is not None}
    attrs["format_version"] = attrs.get("rules_version", 1)
    attrs["content"] = "sweep"
    if "relative_error" in attrs:
        attrs |= {"content": "tail", "most_populations": attrs.pop("members")}
    if request["events"]:
        attrs["event_definitions"] = json.dumps(dict(request["events"]), ensure_ascii=False)
    if request["search_looks"]:
        attrs["search_looks"] = json.dumps(request["search_looks"])
    return Manifest.from_attrs(attrs)


def table_for_request(folder: Path, request: Plain) -> MemberTable:
    """An empty table for a stored request, with those of its events that need no function of the user's."""
    fields, start = [], None
    for each in request["fields"]:
        if (field := _read_field(folder, each)) is None:
            raise InputError(
                f"The weights of field {each['name']!r} in {folder / _FIELDS} are missing or damaged. "
                f"{_REMEDY}"
            )
        fields.append(field)
    manifest = manifest_of_request(request)
    if manifest.start_checksum and (start := _read_start(folder, manifest.start_checksum)) is None:
        file = _start_file(folder, manifest.start_checksum)
        raise InputError(f"The arrays of start in {file} are missing or damaged. {_REMEDY}")
    values = {name: tuple(values) for name, values in request["values"]}
    grid = Grid(
        tuple(fields),
        tuple(request["gates"]),
        values,
        tuple(request["axes"]),
        dict(request["field_parameters"]),
        tuple(request.get("scattered", ())),
    )
    vocabulary = event_vocabulary(manifest.config, manifest.measures, grid, manifest.events)
    return MemberTable(manifest, grid, EventSet.parse_available(manifest.events, vocabulary), start)


def write_attachments(folder: Path, table: MemberTable) -> None:
    """Write the weights of the table's fields, and its start, unless the folder has sound copies."""
    for whole in table.grid.fields:
        if _has_arrays(plain := outline(whole)) and _read_field(folder, plain) is None:
            check_writable(folder / _FIELDS)
            write_whole(folder / _FIELDS / f"{digest(plain)}.json", whole.to_json().encode())
    if table.start and _read_start(folder, table.start.checksum) is None:
        content = io.BytesIO()
        np.savez_compressed(content, **table.start.arrays)  # type: ignore[arg-type]
        write_whole(_start_file(folder, table.start.checksum), content.getbuffer())


def _read_field(folder: Path, plain: Plain) -> Field | None:
    """The whole field that has this outline, or None if its file is missing or damaged."""
    if not _has_arrays(plain):
        return Field.from_json(json.dumps(plain))
    with suppress(OSError, ValueError):
        whole = Field.from_json((folder / _FIELDS / f"{digest(plain)}.json").read_bytes().decode())
        return whole if outline(whole) == plain else None
    return None


def _start_file(folder: Path, checksum: str) -> Path:
    return folder / f"start-{checksum}.npz"


def _read_start(folder: Path, checksum: str) -> Start | None:
    """The start that has this checksum, or None if its file is missing or damaged."""
    with suppress(OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        with np.load(io.BytesIO(_start_file(folder, checksum).read_bytes()), allow_pickle=False) as stored:
            start = Start(**stored)
        return start if start.checksum == checksum else None
    return None
