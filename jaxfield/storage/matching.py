"""Deciding whether a call can add its members to those in a folder, and under which rules.

It can if everything that decides a member's numbers agrees: the settings that `Manifest.must_match` names,
each field and gate that the folder already has, and the user's functions. The cells and members may differ.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxfield.errors import (
    InputError,
    StorageWarning,
    warn,
)
from jaxfield.problem.functions import Fingerprintable
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.time_grid import JUDGED_TIMES
from jaxfield.storage.folder import DIAGRAM_POINTS, INDEX, PIECES, RESULT, TABLE, Folder
from jaxfield.storage.identity import Sameness, compare_function, is_current
from jaxfield.storage.older_formats import is_gate_known_only_by_name, known_fault
from jaxfield.storage.request import Plain, manifest_of_request
from jaxfield.storage.writing import check_mounted

_SEVERITY = (Sameness.SAME, Sameness.SAME_AS_FAR_AS_RECORDED, Sameness.UNKNOWN, Sameness.DIFFERENT)


def open_folder(path: Path) -> Folder:
    """Read the folder that a call is to save in. It is refused if saving there would lose something."""
    check_mounted(path)
    if path.exists() and not path.is_dir():
        raise InputError(f"out must be a folder, and {path} is a file. Give another out.")
    folder = Folder.read(path)
    if folder.description is None:
        # An index with no folder of pieces beside it is some other program's file.
        for name in (RESULT, TABLE) if (path / PIECES).is_dir() else (RESULT, TABLE, INDEX):
            if (path / name).exists():
                raise InputError(
                    f"{path} holds {name} but no sweep that can be resumed. Move it, or give another out."
                )
    elif folder.is_without_members:
        # There is nothing that a corrected call could be mixed with.
        return Folder(path, abandoned_lineage=folder.description["lineage"])
    return folder


def check_folder_of_diagram(path: Path) -> None:
    """Refuse a folder whose result a diagram would take the place of."""
    if (path / DIAGRAM_POINTS / INDEX).exists() and not (path / INDEX).exists():
        return
    if open_folder(path).description:
        raise InputError(f"{path} is the folder of a sweep, and can't hold a diagram too. Give another out.")


def apply_folders_rules(problem: Problem, folder: Folder) -> Problem:
    """The problem under the rules that the folder began with. A folder with a known fault is refused."""
    if folder.description is None:
        return problem
    stored = manifest_of_request(folder.description["request"])
    if fault := known_fault(stored):
        raise InputError(
            f"{folder.path} was begun by a release {fault}, and its members can't be mixed with right ones. "
            "jf.load still opens it. Give another out."
        )
    return problem.under(stored.rules)


def check_folder_matches(problem: Problem, request: Plain, folder: Folder) -> list[str]:
    """Refuse a problem that can't add to the folder. Returns the key that each of its gates has there."""
    if folder.description is None:
        return [gate.name for gate in problem.gates]
    found = compare_with_folder(
        problem, request, folder.description, lambda key: key in folder.gates_with_members
    )
    if found.differences:
        raise InputError(
            f"{folder.path} holds a sweep with other settings: {'; '.join(found.differences)}. "
            "Give those settings to go on with it, or another out."
        )
    if found.unknown and not problem.execution.insist:
        raise InputError(
            f"It can't be told whether {' and '.join(found.unknown)} computes what the one in {folder.path} "
            "did: its answers are the same or nearly so wherever it was tried, but its operations or "
            "constants differ, or are hidden. If you changed what it does, give another out. If not, give "
            "insist=True (--insist)."
        )
    if found.partly_known and not problem.execution.insist:
        warn(
            f"{folder.path} is of format {problem.rules.version}, which knows "
            f"{' and '.join(found.partly_known)} only by some of its answers. Those agree, so the sweep goes "
            "on. If you have changed it, give another out.",
            StorageWarning,
        )
    if problem.rules.judge_at_records and problem.config.records != JUDGED_TIMES:
        warn(
            f"{folder.path} began under the first rules, so its members are judged at its "
            f"records={problem.config.records} times, which biases the verdicts if they are few. "
            "In another out, records has no effect on them.",
            StorageWarning,
        )
    return found.gate_keys


@dataclass
class Findings:
    """What was found by holding a problem to a folder's description.

    Attributes:
        differences: A phrase for each thing that rules the problem out.
        unknown: The titles of the functions that may or may not be those used there.
        partly_known: Those that agree with all that a folder of an older format recorded of them.
        gate_keys: For each of the problem's gates, the key under which its members are stored.
    """

    differences: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    partly_known: list[str] = field(default_factory=list)
    gate_keys: list[str] = field(default_factory=list)

    def compare(self, name: str, there: object, here: object) -> None:
        """Note a difference if the folder's value and the problem's aren't equal."""
        if there != here:
            there, here = ("unset" if each in (None, "") else each for each in (there, here))
            self.differences.append(f"{name} is {there} there and {here} here")

    def note_function(self, title: str, sameness: Sameness) -> None:
        """Note what was found about one of the user's functions."""
        if sameness is Sameness.DIFFERENT:
            self.differences.append(f"{title} behaves differently from the one used there")
        elif sameness is Sameness.UNKNOWN:
            self.unknown.append(title)
        elif sameness is Sameness.SAME_AS_FAR_AS_RECORDED:
            self.partly_known.append(title)


def compare_with_folder(
    problem: Problem,
    request: Plain,
    description: Plain,
    has_members: Callable[[str], bool] = lambda key: True,
) -> Findings:
    """Hold a problem, whose request this is, to a folder's description.

    `has_members` says whether any member is stored under a gate's key. A gate that has none may be corrected.
    """
    found, axes = Findings(), {*description["axes_used"], *request["axes"]}
    _compare_settings(found, description["request"], request)
    if "field" not in axes:
        found.compare("field", description["request"]["fields"][0]["name"], request["fields"][0]["name"])
    _compare_fields(found, description["fields"], request["fields"])
    if found.differences:
        # The functions can't be tried in another precision or with other parameters.
        if "inhibition" not in axes:
            found.compare("inhibition", description["request"]["gates"][0], request["gates"][0])
        return found
    for gate in problem.gates:
        if "inhibition" in axes:
            key = _match_gate_of_an_axis(found, problem, gate, description["gates"], has_members)
        else:
            key = _match_only_gate(found, problem, gate, description["gates"])
        found.gate_keys.append(key)
    if not problem.design.keeps_members:
        # A population keeps only its estimate, which a changed event would make wrong.
        found.unknown += [f"the event {name!r}" for name, text in request["events"] if text is None]
    _compare_own_functions(found, problem, description["functions"])
    return found


def shared_settings(request: Plain) -> dict[str, object]:
    """All that two requests must have in common, apart from their fields and functions, by its title."""
    manifest = manifest_of_request(request)
    settings = manifest.must_match() | {
        "rules_version": manifest.rules.version,
        "stimulus": "given" if manifest.stimulus else None,
        "the list of parameters": ", ".join(sorted(dict(request["values"]))),
        "the list of the field's parameters": ", ".join(sorted(dict(request["field_parameters"]))),
    }
    if manifest.config.independent_cells:
        # A gate's name is part of an independent cell's seed only where the gate is an axis.
        settings["inhibition"] = "a list" if "inhibition" in request["axes"] else "one gate"
    return settings


def _compare_settings(found: Findings, stored: Plain, request: Plain) -> None:
    there, here = shared_settings(stored), shared_settings(request)
    for title in there | here:
        found.compare(title, there.get(title), here.get(title))


def _compare_fields(found: Findings, stored: Mapping[str, Plain], outlines: Sequence[Plain]) -> None:
    """Hold each field to the folder's field of the same name, if it has one."""
    for here in outlines:
        there = stored.get(here["name"], here)
        for key in here | there:
            # The sites' names change no number, and format 1 didn't keep them.
            if key != "labels":
                found.compare(f"{key} of field {here['name']}", there.get(key), here.get(key))


def _match_only_gate(
    found: Findings, problem: Problem, gate: Inhibition, records: Mapping[str, Plain]
) -> str:
    """The key of a folder's only gate. The problem's gate must compute the same, under any name."""
    key, record = next(iter(records.items()))
    sameness = _compare_gate(record, gate, problem.config.dtype)
    if sameness is Sameness.DIFFERENT and gate.name not in record["names"]:
        found.compare("inhibition", record["names"][-1], gate.name)
    else:
        _note_gate(found, problem, gate, record, sameness)
    return key


def _match_gate_of_an_axis(
    found: Findings,
    problem: Problem,
    gate: Inhibition,
    records: Mapping[str, Plain],
    has_members: Callable[[str], bool],
) -> str:
    """The key of the latest record that has this gate's name, or a new key for a new or corrected gate.

    A correction gets a key of its own, so that members of the old gate that turn up later are never used.
    """
    keys = [key for key, record in records.items() if gate.name in record["names"]]
    if keys:
        sameness = _compare_gate(records[keys[-1]], gate, problem.config.dtype)
        if sameness is Sameness.SAME or has_members(keys[-1]):
            _note_gate(found, problem, gate, records[keys[-1]], sameness)
            return keys[-1]
    key = gate.name
    while key in records or key in found.gate_keys:
        key += "'"
    return key


def _note_gate(
    found: Findings, problem: Problem, gate: Inhibition, record: Plain, sameness: Sameness
) -> None:
    found.note_function(f"the gate {gate.name!r}", sameness)
    if sameness is not Sameness.DIFFERENT:
        found.compare("dt", record["dt"], problem.stepping.nominal_step(problem.grid.fields, gate.kind))


def _compare_gate(record: Plain, gate: Inhibition, dtype: str) -> Sameness:
    """Hold a gate to its record. Built-in gates are known by their names."""
    if gate.built_in_name and record["built_in"]:
        return Sameness.SAME if gate.built_in_name == record["built_in"] else Sameness.DIFFERENT
    is_known_by_name = is_gate_known_only_by_name(record, gate.name)
    # Each kind of gate is stepped in its own way, so even an equal gate of another kind gives other numbers.
    if record.get("kind", gate.kind.value) != gate.kind.value:
        return Sameness.DIFFERENT
    if record["level"] != gate.level and not is_known_by_name:
        return Sameness.DIFFERENT
    sameness = compare_function(record, gate, dtype)
    if sameness is Sameness.SAME_AS_FAR_AS_RECORDED and is_known_by_name and gate.built_in_name == gate.name:
        return Sameness.SAME
    return sameness


class OwnFunction(NamedTuple):
    """A user's measure, stimulus or scheme.

    Attributes:
        title: What messages call it, such as "the measure 'peak'".
        key: The key of its record in the folder. It starts with the title.
    """

    title: str
    key: str
    function: Fingerprintable


def own_functions(problem: Problem, gate_keys: Sequence[str]) -> list[OwnFunction]:
    """The user's functions other than gates. A measure is listed once for each memory that it can read."""
    functions: dict[str, OwnFunction] = {}

    def add(title: str, function: Fingerprintable, under: str = "") -> None:
        functions.setdefault(title + under, OwnFunction(title, title + under, function))

    for measure in problem.own_measures:
        for key, gate in zip(gate_keys, problem.gates, strict=True):
            under = f" under the gate {key!r}" if gate.has_memory else " under gates with no memory"
            add(f"the measure {measure.name!r}", measure.under(gate), under)
    if problem.stimulus:
        add("the stimulus", problem.stimulus)
    if problem.own_scheme:
        add(f"the scheme {problem.own_scheme.name!r}", problem.own_scheme)
    return list(functions.values())


def _compare_own_functions(found: Findings, problem: Problem, records: Mapping[str, Plain]) -> None:
    """Hold each of the user's measures, the stimulus and the scheme to the folder's records of it."""
    dtype, functions = problem.config.dtype, own_functions(problem, found.gate_keys)
    for title in dict.fromkeys(each.title for each in functions):
        uses = [each for each in functions if each.title == title]
        verdicts = [
            compare_function(records[use.key], use.function, dtype) for use in uses if use.key in records
        ]
        if not verdicts:
            # It is a measure that is on record only under other gates. It must agree with one of those.
            stored = [record for key, record in records.items() if key.startswith(title)]
            tried = [compare_function(record, uses[0].function, dtype) for record in stored]
            verdicts.append(min(tried, key=_SEVERITY.index))
            # Format 2 recorded a measure under the first gate alone, whatever the gates of its members.
            shape = shapes_of(problem.grid)[0]
            depends_on_gate = len({use.function.fingerprint(shape, dtype).checksum for use in uses}) > 1
            if depends_on_gate and not all(map(is_current, stored)):
                verdicts.append(Sameness.SAME_AS_FAR_AS_RECORDED)
        found.note_function(title, max(verdicts, key=_SEVERITY.index))
