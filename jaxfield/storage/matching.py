"""Deciding whether a sweep can go on in a folder, and under which rules."""

from collections.abc import Sequence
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
from jaxfield.storage.folder import INDEX, PIECES, RESULT, TABLE, Folder, list_pieces
from jaxfield.storage.identity import Sameness, compare_function, is_current
from jaxfield.storage.older_formats import known_fault
from jaxfield.storage.request import Plain, manifest_of_request
from jaxfield.storage.writing import check_mounted

_SEVERITY = (Sameness.SAME, Sameness.SAME_AS_FAR_AS_RECORDED, Sameness.UNKNOWN, Sameness.DIFFERENT)


@dataclass
class Findings:
    """What was found by holding a request against a folder.

    Attributes:
        differences: Each rules the request out.
        unknown: The functions that may or may not be those used there.
        partly_known: Those that a folder of format 1 can't tell from its own.
        gate_keys: For each of the request's gates, the key under which its members are stored.
    """

    differences: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    partly_known: list[str] = field(default_factory=list)
    gate_keys: list[str] = field(default_factory=list)

    def compare(self, name: str, there: object, here: object) -> None:
        if there != here:
            there, here = ("unset" if each in (None, "") else each for each in (there, here))
            self.differences.append(f"{name} is {there} there and {here} here")

    def note(self, title: str, found: Sameness) -> None:
        if found is Sameness.DIFFERENT:
            self.differences.append(f"{title} behaves differently from the one used there")
        elif found is not Sameness.SAME:
            (self.unknown if found is Sameness.UNKNOWN else self.partly_known).append(title)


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


def _compare_own_functions(found: Findings, problem: Problem, records: dict[str, Plain]) -> None:
    """Hold each of the user's measures, the stimulus and the scheme to the folder's records of it."""
    dtype, functions = problem.config.dtype, own_functions(problem, found.gate_keys)
    for title in dict.fromkeys(each.title for each in functions):
        uses = [each for each in functions if each.title == title]
        verdicts = [
            compare_function(records[each.key], each.function, dtype) for each in uses if each.key in records
        ]
        if not verdicts:
            # The measure is on record only under other gates, or, in format 2, under the first gate.
            stored = [record for key, record in records.items() if key.startswith(title)]
            verdicts = [
                min((compare_function(each, uses[0].function, dtype) for each in stored), key=_SEVERITY.index)
            ]
            shape = shapes_of(problem.grid)[0]
            depends_on_gate = len({each.function.program(shape, dtype).checksum for each in uses}) > 1
            if depends_on_gate and not all(map(is_current, stored)):
                verdicts.append(Sameness.SAME_AS_FAR_AS_RECORDED)
        found.note(title, max(verdicts, key=_SEVERITY.index))


def compare_with_folder(problem: Problem, request: Plain, description: Plain) -> Findings:
    """Hold the job, whose plain request this is, against a folder's description."""
    found = Findings()
    _compare_settings(found, description["request"], request)
    _compare_fields(found, description, request)
    if found.differences:
        # The functions can't be tried in another precision or with other parameters.
        if "inhibition" not in (*description["axes_used"], *request["axes"]):
            found.compare("inhibition", description["request"]["gates"][0], request["gates"][0])
        return found
    may_add = "inhibition" in (*description["axes_used"], *request["axes"])
    found.gate_keys = [
        _gate_key(found, problem, gate, description["gates"], may_add) for gate in problem.gates
    ]
    if request["relative_error"]:
        # A population keeps only its estimate, which a changed event would make wrong.
        found.unknown += [f"the event {name!r}" for name, text in request["events"] if text is None]
    _compare_own_functions(found, problem, description["functions"])
    return found


def _compare_settings(found: Findings, stored: Plain, request: Plain) -> None:
    there, here = manifest_of_request(stored), manifest_of_request(request)
    if (there.rules, there.design.keeps_members) != (here.rules, here.design.keeps_members):
        found.compare("rules_version", there.rules.version, here.rules.version)
        found.compare(
            "the variable of rare", *(getattr(each.design, "variable", None) for each in (there, here))
        )
        return
    theirs, ours = there.must_match(), here.must_match()
    for title in theirs | ours:
        found.compare(title, theirs.get(title), ours.get(title))
    if bool(there.stimulus) != bool(here.stimulus):
        found.compare("stimulus", there.stimulus, here.stimulus)
    for title, key in (
        ("the list of parameters", "values"),
        ("the list of the field's parameters", "field_parameters"),
    ):
        found.compare(title, *(", ".join(sorted(dict(each[key]))) for each in (stored, request)))
    if here.config.independent_cells:
        # A gate's name is part of an independent cell's seed only where the gate is an axis.
        found.compare(
            "inhibition",
            *("a list" if "inhibition" in each["axes"] else "one gate" for each in (stored, request)),
        )


def _compare_fields(found: Findings, description: Plain, request: Plain) -> None:
    if "field" not in (*description["axes_used"], *request["axes"]):
        found.compare("field", description["request"]["fields"][0]["name"], request["fields"][0]["name"])
    for here in request["fields"]:
        there = description["fields"].get(here["name"], here)
        # The sites' names change no number, and format 1 didn't keep them.
        for key in (key for key in dict.fromkeys([*here, *there]) if key != "labels"):
            found.compare(f"{key} of field {here['name']}", there.get(key), here.get(key))


def _gate_key(
    found: Findings, problem: Problem, gate: Inhibition, records: dict[str, Plain], may_add: bool
) -> str:
    """The key of the record with this gate's name. Where there is only ever one gate, any name will do."""
    key = next((key for key, record in records.items() if gate.name in record["names"]), None)
    if key is None and may_add:
        return gate.name
    key = next(iter(records)) if key is None else key
    record, verdict = records[key], _gate_sameness(records[key], gate, problem.config.dtype)
    if verdict is Sameness.DIFFERENT and gate.name not in record["names"]:
        found.compare("inhibition", record["names"][-1], gate.name)
        return key
    found.note(f"the gate {gate.name!r}", verdict)
    if verdict is not Sameness.DIFFERENT:
        found.compare("dt", record["dt"], problem.stepping.nominal_step(gate.kind))
    return key


def _gate_sameness(record: Plain, gate: Inhibition, dtype: str) -> Sameness:
    if gate.built_in_name and record["built_in"]:
        return Sameness.SAME if gate.built_in_name == record["built_in"] else Sameness.DIFFERENT
    is_named_so_in_format_1 = not record["programs"] and gate.name in record["names"]
    # The constant built-in gates have a step of their own, so even an equal gate gives other numbers.
    if record["level"] != gate.level and not is_named_so_in_format_1:
        return Sameness.DIFFERENT
    # So do gates with a memory or a clock, even if they use neither.
    if record.get("explicit", gate.needs_explicit_step) != gate.needs_explicit_step:
        return Sameness.DIFFERENT
    verdict = compare_function(record, gate, dtype)
    is_built_in_in_both = is_named_so_in_format_1 and gate.built_in_name == gate.name
    return Sameness.SAME if verdict is Sameness.SAME_AS_FAR_AS_RECORDED and is_built_in_in_both else verdict


def opened_folder(path: Path) -> Folder:
    """The folder, unless saving in it would lose something."""
    check_mounted(path)
    if path.exists() and not path.is_dir():
        raise InputError(f"out must be a folder, and {path} is a file. Give another out.")
    folder = Folder.read(path)
    if folder.description and not folder.expected and not (path / RESULT).exists() and not list_pieces(path):
        # Nothing was finished, so there is nothing that a corrected call could be mixed with.
        return Folder(path, abandoned_lineage=folder.description["lineage"])
    # An index with no folder of pieces beside it is some other program's file.
    taken = (RESULT, TABLE) if (path / PIECES).is_dir() else (RESULT, TABLE, INDEX)
    for name in taken if folder.description is None else ():
        if (path / name).exists():
            raise InputError(
                f"{path} holds {name} but no sweep that can be resumed. Move it, or give another out."
            )
    return folder


def under_its_rules(problem: Problem, folder: Folder) -> Problem:
    """The job under the rules that the folder began with."""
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
    """The keys under which the folder stores the members of the job's gates, if the job can add to it."""
    if folder.description is None:
        return [gate.name for gate in problem.gates]
    found = compare_with_folder(problem, request, folder.description)
    if found.differences:
        raise InputError(
            f"{folder.path} holds a sweep with other settings: {'; '.join(found.differences)}. "
            "Give those settings to go on with it, or another out."
        )
    if found.unknown and not problem.execution.insist:
        raise InputError(
            f"It can't be told whether {' and '.join(found.unknown)} computes what the one in {folder.path} "
            "did: its answers are the same or nearly so wherever it was tried, but that is no proof, as its "
            "operations or constants differ or are hidden. If you changed what it does, give another out. "
            "If not, give "
            "insist=True (--insist)."
        )
    if found.partly_known and not problem.execution.insist:
        warn(
            f"{folder.path} is of format {folder.description['format_version']}, which knows "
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
