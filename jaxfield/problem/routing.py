"""Where each keyword of a call goes: to the gate, the scheme, the stimulus, the run itself or the field.

A keyword that the gate takes goes to the gate. With an underscore at its end, it goes past the gate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, NoReturn

from jaxfield.errors import InputError
from jaxfield.measures.quantities import CLOSED_TO_GATES
from jaxfield.model.additions import ARRAYS, OF_A_LATTICE
from jaxfield.model.field import Field, check_parameters, parameters_of
from jaxfield.model.gates import Gate
from jaxfield.problem.call import RESERVED, YIELDING, Call
from jaxfield.problem.inhibition import keywords_of
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.problem.user_scheme import keywords_of_scheme
from jaxfield.readers.reading import Network
from jaxfield.validation import suggestion


@dataclass(frozen=True)
class Destinations:
    """A call's values, sorted by what receives them.

    Attributes:
        run: The arguments of the run itself, such as `duration` and `dwell`.
        gates: The keywords of the gates. `scheme` has those of a user's scheme, and `stimulus` of a stimulus.
        fields: The fields' parameters, under the names that the result will use.
        field_parameters: For each of those names, the keyword of `Field.replace` that it sets. The two differ
            by an underscore where something else has taken the plain name.
    """

    run: dict[str, Any]
    gates: dict[str, Any] = field(default_factory=dict)
    scheme: dict[str, Any] = field(default_factory=dict)
    stimulus: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    field_parameters: dict[str, str] = field(default_factory=dict)


def route_keywords(call: Call, gates: Mapping[str, Gate], fields: Sequence[Field]) -> Destinations:
    """Send each of the call's keywords to what takes it, and refuse one that nothing takes."""
    gate_keywords = [keywords_of(gate) for gate in gates.values()]
    a_gate_takes_any = any(keywords.takes_any for keywords in gate_keywords)
    taken_by = {
        "gate": sorted({name for keywords in gate_keywords for name in keywords.names}),
        "scheme": keywords_of_scheme(call.get("scheme")).names,
        "stimulus": keywords_of_stimulus(call.stimulus).names,
    }
    of_functions = [name for names in taken_by.values() for name in names]
    of_the_run = [name for name in YIELDING if name in call.parameter_names]
    of_fields = list(dict.fromkeys(name for each in fields for name in parameters_of(each)))

    yielding = {name: value for name, value in call.arguments.items() if name in YIELDING}
    sent = Destinations(run={name: value for name, value in call.arguments.items() if name not in yielding})
    for name, value in {**call.keywords, **yielding}.items():
        _check_has_one_owner(name, taken_by)
        plain_name = name.removesuffix("_")
        goes_past_the_gate = plain_name != name and plain_name in (*of_the_run, *of_fields)
        if plain_name in of_the_run and not _could_be_a_parameter(value):
            _put_once(sent.run, plain_name, value)
        elif name in taken_by["scheme"]:
            sent.scheme[name] = value
        elif name in taken_by["stimulus"]:
            sent.stimulus[name] = value
        elif name in taken_by["gate"] or (a_gate_takes_any and not goes_past_the_gate):
            sent.gates[name] = value
        elif plain_name in of_the_run:
            _put_once(sent.run, plain_name, value)
        elif plain_name in of_fields:
            is_taken = a_gate_takes_any or plain_name in (*of_functions, *RESERVED)
            label = f"{plain_name}_" if is_taken else plain_name
            _put_once(sent.fields, label, value)
            sent.field_parameters[label] = plain_name
        else:
            _refuse_unknown(name, gates, fields, [*of_functions, *call.parameter_names, *of_fields])
    for each in fields:
        check_parameters(each, sent.field_parameters.values())
    return sent


def _check_has_one_owner(name: str, taken_by: Mapping[str, Sequence[str]]) -> None:
    """Refuse a keyword that has a reserved name, or that two of the user's functions would both take."""
    if name in RESERVED or name in CLOSED_TO_GATES:
        raise InputError(
            f"{name!r} can't be given here, and a gate's or a stimulus's parameter can't take that name."
        )
    owners = [owner for owner, names in taken_by.items() if name in names]
    if len(owners) > 1:
        raise InputError(
            f"Both the {owners[0]} and the {owners[1]} have a parameter {name!r}. Rename one of them."
        )


def _put_once(values: dict[str, Any], name: str, value: object) -> None:
    if name in values:
        raise InputError(f"{name.rstrip('_')} is given with and without its underscore. Give it once.")
    values[name] = value


def _could_be_a_parameter(value: object) -> bool:
    """Whether a gate could take this value. Its parameters are numbers, or sequences of them."""
    is_text = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    is_matrix = getattr(value, "ndim", 0) == 2 or isinstance(value, Network)
    return not (is_text or is_matrix or isinstance(value, Mapping | bool | str | PathLike) or callable(value))


def _refuse_unknown(
    name: str, gates: Mapping[str, Gate], fields: Sequence[Field], known: list[str]
) -> NoReturn:
    """Refuse a keyword that nothing takes, and suggest the nearest of the `known` names."""
    if name in ARRAYS:
        raise InputError(f"{name} can't be an axis. Give a field that has them, from field.replace.")
    if name in OF_A_LATTICE and fields:
        check_parameters(fields[0], [name])
    gate = " and ".join(map(repr, gates))
    nor_the_field = f", nor does the field {fields[0].name!r}" if fields else ""
    raise InputError(
        f"Unknown argument {name!r}: the gate {gate} doesn't take it{nor_the_field}. "
        f"{suggestion(name, known)}"
    )
