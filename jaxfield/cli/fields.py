"""From the flags of a field to fields, and to axes for those that have several values."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import jaxfield as jf
from jaxfield.cli.flags import ADDITIONS, COUPLER, FIELD, FIELD_NUMBERS, OF_A_FILE
from jaxfield.cli.values import axis, defined, file_and_name, is_a_file, literal, names
from jaxfield.errors import InputError
from jaxfield.model.coupling import COUPLERS
from jaxfield.problem.grid import Grid
from jaxfield.readers.columns import read_labels, read_numbers
from jaxfield.readers.matrices import places_by_label
from jaxfield.readers.networks import field_in_file, read_network
from jaxfield.readers.reading import Reading
from jaxfield.validation import as_path, choice

_COMES_AFTER = {
    "noise": {"sigma_e", "sigma_i"},
    "speed": {"spacing"},
    "detuning_scale": {"detuning"},
    "detuning_shift": {"detuning", "detuning_scale"},
}


def fields_and_axes(given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The field, or a list if several couplers were given, and the values of each of its axes."""
    known = [parameter.name for parameter in dataclasses.fields(jf.EIPair)]
    pair = {choice("pair parameter", name, known): axis(name, x) for name, x in given.get("pair", {}).items()}
    options = {name: given[name] for name in (*COUPLER, *FIELD) if name in given.keys() - {"pair"}}
    detuning_file = options.pop("detuning") if is_a_file(options.get("detuning")) else None
    options |= {name: axis(name, options[name]) for name in FIELD_NUMBERS if name in options}
    axes = {name: x for name, x in (options | pair).items() if isinstance(x, list) and name != "coupler"}
    fixed_pair = jf.EIPair(**{name: x for name, x in pair.items() if name not in axes})
    later = {name: options.pop(name) for name in ("noise", *ADDITIONS) if name in options}
    later = {name: x for name, x in later.items() if name not in axes and (name, x) != ("noise", 1)}
    # A factor must come after the axis that it scales, and a speed after its spacing.
    axes |= {
        name: later.pop(name)
        for name, others in _COMES_AFTER.items()
        if name in later and axes.keys() & others
    }

    def finished(field: jf.Field) -> jf.Field:
        if detuning_file is not None:
            hertz = read_numbers(as_path("detuning", detuning_file), field.sites, field.labels)
            field = field.replace(detuning=hertz)
        return field.replace(**later) if later else field

    made = _made(options, fixed_pair, axes)
    made = [finished(each) for each in made] if isinstance(made, list) else finished(made)
    return made, {"seed" if name == "random" else name: values for name, values in axes.items()}


def every_field(given: Mapping[str, Any]) -> list[jf.Field]:
    """Each field with each combination of its axes' values."""
    made, axes = fields_and_axes(given)
    fields = made if isinstance(made, list) else [made]
    return list(Grid.checked(fields, ["none"], ["field"], axes, {name: name for name in axes}).variants)


def _made(options: dict[str, Any], pair: jf.EIPair, axes: Mapping[str, object]) -> Any:
    """The field without its axes, whose values then change neither it nor its name."""
    fixed = {name: x for name, x in options.items() if name not in axes}
    if "coupling" in options:
        _check_only("coupling", options, ["strength", *OF_A_FILE])
        return _from_files(fixed, pair)
    for name in options.keys() & OF_A_FILE.keys():
        raise InputError(f"{name} is for a network from a file. Give coupling too, or leave it out.")
    if "random" in options:
        _check_only("random", options, ["sites", "strength"])
        network = jf.Field.random(seed=fixed.pop("random", 0), pair=pair, **fixed)
        return _unnamed(network, ["seed"] * ("random" in axes))
    if "kernel" in fixed:
        fixed["kernel"] = defined("kernel", fixed["kernel"])
    make: Any = jf.Field.ring
    if "torus" in options:
        _check_only("torus", options, options.keys() - {"sites"})
        make, fixed["shape"] = jf.Field.torus, _sides(fixed.pop("torus"))
    if (coupler := names(fixed.pop("coupler", None))) is None:
        stand_ins = {name: value for name, value in COUPLERS["A"].items() if name in axes}
        return _unnamed(make(pair=pair, **fixed, **stand_ins), stand_ins)
    changes = {name: fixed.pop(name) for name in COUPLERS["A"] if name in fixed}
    made = [
        make(each, pair=pair, **fixed).replace(**changes)
        for each in (coupler if isinstance(coupler, list) else [coupler])
    ]
    return made if isinstance(coupler, list) else made[0]


def _from_files(given: Mapping[str, Any], pair: jf.EIPair) -> jf.Field:
    path, name = file_and_name(str(given["coupling"]))
    reading = Reading.checked(name, *map(given.get, ("layout", "symmetric", "subject")), is_strict=False)
    field = field_in_file(path, reading, {"pair": pair, "normalize": given.get("normalize")})
    if "lengths" in given:
        path, name = file_and_name(str(given["lengths"]))
        lengths = read_network(path, dataclasses.replace(reading, name=name))
        order = places_by_label(str(path), lengths.labels or (), field.labels) or range(len(lengths.matrix))
        field = field.replace(lengths=lengths.matrix[np.ix_(order, order)])
    if "labels" in given:
        field = field.replace(labels=read_labels(as_path("labels", given["labels"]), field.sites))
    return field.replace(strength=given["strength"]) if "strength" in given else field


def _unnamed(field: jf.Field, parameters: Iterable[str]) -> jf.Field:
    for name in parameters:
        field = field.replace(name=re.sub(rf" {name}=\S+", "", field.name))
    return field


def _check_only(kind: str, options: Mapping[str, Any], allowed: Iterable[str]) -> None:
    for name in options.keys() - {kind, *allowed}:
        raise InputError(f"{name} has no meaning together with {kind}. Give one of them.")


def _sides(torus: Any) -> Any:
    if not isinstance(torus, str):
        return torus
    sides = [literal(side) for side in re.split("[x×,]", torus.lower())]
    return sides if len(sides) > 1 else sides[0]
