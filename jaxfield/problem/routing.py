"""Where each keyword of a call goes: to the gate, the scheme, the stimulus, the run itself or the field.

A keyword that the gate takes goes to the gate. With an underscore at its end, it goes past the gate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

from jaxfield.errors import InputError
from jaxfield.measures.quantities import CLOSED_TO_GATES
from jaxfield.model.additions import ARRAYS, OF_A_LATTICE
from jaxfield.model.field import Field, check_parameters, parameters_of
from jaxfield.model.gates import Gate
from jaxfield.problem.call import RESERVED, YIELDING, Arguments
from jaxfield.problem.inhibition import keywords_of
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.problem.user_scheme import keywords_of_scheme
from jaxfield.validation import suggestion


@dataclass(frozen=True)
class Routed:
    """The values for each place. `field_parameters` says what each of the field's names sets."""

    for_gates: dict[str, object] = field(default_factory=dict)
    for_scheme: dict[str, object] = field(default_factory=dict)
    for_stimulus: dict[str, object] = field(default_factory=dict)
    for_run: dict[str, object] = field(default_factory=dict)
    for_fields: dict[str, object] = field(default_factory=dict)
    field_parameters: dict[str, str] = field(default_factory=dict)


def routed(arguments: Arguments, gates: Mapping[str, Gate], fields: Sequence[Field]) -> Routed:
    """Every keyword in its place. One that nothing takes is refused."""
    of_gates = [keywords_of(gate) for gate in gates.values()]
    gates_name = {name for keywords in of_gates for name in keywords.names}
    a_gate_takes_any = any(keywords.takes_any for keywords in of_gates)
    scheme_names = keywords_of_scheme(arguments.scheme).names
    run_names = [name for name in YIELDING if name in arguments.named_by_the_question]
    field_names = list(dict.fromkeys(name for each in fields for name in parameters_of(each)))
    named = {name: getattr(arguments, name) for name in YIELDING if getattr(arguments, name) is not None}
    given = {**arguments.keywords, **named}
    stimulus_names = keywords_of_stimulus(stimulus_of(arguments)).names
    result = Routed()

    def put(place: dict[str, object], name: str, value: object) -> None:
        if name in place:
            raise InputError(f"{name.rstrip('_')} is given with and without its underscore. Give it once.")
        place[name] = value

    for name, value in given.items():
        own = name.removesuffix("_")
        if name in RESERVED or name in CLOSED_TO_GATES:
            raise InputError(
                f"{name!r} can't be given here, and a gate's or a stimulus's parameter can't take that name."
            )
        owners = {"gate": gates_name, "scheme": scheme_names, "stimulus": stimulus_names}
        if len(takers := [owner for owner, names in owners.items() if name in names]) > 1:
            raise InputError(
                f"Both the {takers[0]} and the {takers[1]} have a parameter {name!r}. Rename one of them."
            )
        goes_past_a_gate = own != name and own in (*run_names, *field_names)
        if own in run_names and _is_no_number(value):
            put(result.for_run, own, value)
        elif name in scheme_names:
            result.for_scheme[name] = value
        elif name in stimulus_names:
            result.for_stimulus[name] = value
        elif name in gates_name or (a_gate_takes_any and not goes_past_a_gate):
            result.for_gates[name] = value
        elif own in run_names:
            put(result.for_run, own, value)
        elif own in field_names:
            is_taken = a_gate_takes_any or own in (*gates_name, *scheme_names, *stimulus_names, *RESERVED)
            label = f"{own}_" if is_taken else own
            put(result.for_fields, label, value)
            result.field_parameters[label] = own
        else:
            known = [
                *sorted(gates_name),
                *scheme_names,
                *stimulus_names,
                *arguments.named_by_the_question,
                *field_names,
            ]
            _refuse(name, gates, fields, known)
    for each in fields:
        check_parameters(each, result.field_parameters.values())
    return result


def stimulus_of(arguments: Arguments) -> object:
    """The stimulus under either of its spellings, or None."""
    return arguments.keywords.get("stimulus_", arguments.stimulus)


def _is_no_number(value: object) -> bool:
    """A gate's parameter is a number, or several."""
    is_text = isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)
    return is_text or isinstance(value, Mapping | bool | str) or callable(value)


def _refuse(name: str, gates: Mapping[str, Gate], fields: Sequence[Field], known: list[str]) -> NoReturn:
    gate = " and ".join(map(repr, gates))
    if name in ARRAYS:
        raise InputError(f"{name} can't be an axis. Give a field that has them, from field.replace.")
    if name in OF_A_LATTICE and fields:
        check_parameters(fields[0], [name])
    field = f", nor does the field {fields[0].name!r}" if fields else ""
    raise InputError(
        f"Unknown argument {name!r}: the gate {gate} doesn't take it{field}. {suggestion(name, known)}"
    )
