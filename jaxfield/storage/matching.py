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
from jaxfield.problem.config import own_measure_names
from jaxfield.problem.functions import Fingerprintable
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.request import Plain
from jaxfield.problem.time_grid import JUDGED_TIMES
from jaxfield.storage.folder import INDEX, PIECES, RESULT, TABLE, Folder, listed_pieces
from jaxfield.storage.identity import Sameness, compare_function, is_current
from jaxfield.storage.writing import check_mounted

# These are compared for each gate, or as sets.
_COMPARED_APART = ("inhibition", "built_in_inhibition", "dt", "own_measures", "stimulus_function")
_TITLES = {
    "pattern_dwell": "dwell",
    "dwell_cutoff": "the entropy_cutoff of dwell",
    "start_checksum": "start",
    "population_size": "members",
    "rare_variable": "the variable of rare",
    "signals_kept": "signals",
    "rare_score": "score",
}
_SEVERITY = (Sameness.SAME, Sameness.SAME_AS_FAR_AS_RECORDED, Sameness.UNKNOWN, Sameness.DIFFERENT)


@dataclass
class Findings:
    """What was found by holding a request against a folder.

    Attributes:
        differences: Each rules the request out.
        unknown: The functions that may or may not be those used there.
        same_answers: Those that a folder of format 1 can't tell from its own.
        gate_keys: For each of the request's gates, the key under which its members are stored.
    """

    differences: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    same_answers: list[str] = field(default_factory=list)
    gate_keys: list[str] = field(default_factory=list)

    def compare(self, name: str, there: object, here: object) -> None:
        if there != here:
            there, here = ("unset" if each in (None, "") else each for each in (there, here))
            self.differences.append(f"{name} is {there} there and {here} here")

    def note(self, title: str, found: Sameness) -> None:
        if found is Sameness.DIFFERENT:
            self.differences.append(f"{title} behaves differently from the one used there")
        elif found is not Sameness.SAME:
            (self.unknown if found is Sameness.UNKNOWN else self.same_answers).append(title)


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
    if problem.settings.stimulus:
        add("the stimulus", problem.settings.stimulus)
    if problem.own_scheme:
        add(f"the scheme {problem.own_scheme.name!r}", problem.own_scheme)
    return list(functions.values())


def _compare_own_functions(found: Findings, problem: Problem, records: dict[str, Plain]) -> None:
    """Hold each of the user's measures, the stimulus and the scheme to the folder's records of it."""
    dtype, functions = problem.settings.dtype, own_functions(problem, found.gate_keys)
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


def step_of(problem: Problem, gate: Inhibition) -> object:
    """The longest step under this gate, or None for an exact one."""
    return problem.settings.attributes([gate]).get("dt")


def findings(problem: Problem, request: Plain, description: Plain) -> Findings:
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
    there, here = stored["settings"], request["settings"]
    # Under the first rules, members were judged at the recorded times.
    ignored = (*_COMPARED_APART, *["records"] * ("rules_version" in there))
    for name in dict.fromkeys([*there, *here]):
        if name not in ignored:
            found.compare(_TITLES.get(name, name), there.get(name), here.get(name))
    found.compare(
        "the list of measures", *(", ".join(sorted(own_measure_names(each))) for each in (there, here))
    )
    if ("stimulus_function" in there) != ("stimulus_function" in here):
        found.compare("stimulus", there.get("stimulus_function"), here.get("stimulus_function"))
    for title, key in (
        ("the list of parameters", "values"),
        ("the list of the field's parameters", "field_parameters"),
    ):
        found.compare(title, *(", ".join(sorted(dict(each[key]))) for each in (stored, request)))
    if here["independent_cells"]:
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
    record, verdict = records[key], _gate_sameness(records[key], gate, problem.settings.dtype)
    if verdict is Sameness.DIFFERENT and gate.name not in record["names"]:
        found.compare("inhibition", record["names"][-1], gate.name)
        return key
    found.note(f"the gate {gate.name!r}", verdict)
    if verdict is not Sameness.DIFFERENT:
        found.compare("dt", record["dt"], step_of(problem, gate))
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
    folder = Folder.opened(path)
    if (
        folder.description
        and not folder.expected
        and not (path / RESULT).exists()
        and not listed_pieces(path)
    ):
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
    stored, method = folder.description["request"]["settings"], problem.settings.method
    rules = stored.get("rules_version", 1)
    if rules < method.oldest_rules and stored["scheme"] == method.name:
        raise InputError(
            f"{folder.path} was begun by a release whose scheme {method.name!r} {method.old_fault}, and its "
            "members can't be mixed with right ones. jf.load still opens it. Give another out."
        )
    return problem.under(rules)


def checked_gate_keys(problem: Problem, request: Plain, folder: Folder) -> list[str]:
    """The keys under which the folder stores the members of the job's gates, if the job can add to it."""
    if folder.description is None:
        return [gate.name for gate in problem.gates]
    found = findings(problem, request, folder.description)
    if found.differences:
        raise InputError(
            f"{folder.path} holds a sweep with other settings: {'; '.join(found.differences)}. "
            "Give those settings to go on with it, or another out."
        )
    if found.unknown and not problem.insist:
        raise InputError(
            f"It can't be told whether {' and '.join(found.unknown)} computes what the one in {folder.path} "
            "did: its answers are the same or nearly so wherever it was tried, but that is no proof, as its "
            "operations or constants differ or are hidden. If you changed what it does, give another out. "
            "If not, give "
            "insist=True (--insist)."
        )
    if found.same_answers and not problem.insist:
        warn(
            f"{folder.path} is of format {folder.description['format_version']}, which knows "
            f"{' and '.join(found.same_answers)} only by some of its answers. Those agree, so the sweep goes "
            "on. If you have changed it, give another out.",
            StorageWarning,
        )
    if problem.settings.rules == 1 and problem.settings.records != JUDGED_TIMES:
        warn(
            f"{folder.path} began under the first rules, so its members are judged at its "
            f"records={problem.settings.records} times, which biases the verdicts if they are few. "
            "In another out, records has no effect on them.",
            StorageWarning,
        )
    return found.gate_keys
