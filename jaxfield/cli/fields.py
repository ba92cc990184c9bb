"""Making fields from the command line's flags.

A flag that is given several values, such as `--d2 8,12`, becomes an axis of the sweep, and the field is made
without it. Every other flag is fixed, and goes into the field.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import jaxfield as jf
from jaxfield.cli.flags import ADDITIONS, COUPLER, FIELD, FIELD_NUMBERS, OF_A_FILE, OF_HOPF
from jaxfield.cli.values import axis, file_and_name, is_a_file, literal, load_definition, names
from jaxfield.errors import InputError
from jaxfield.model.coupling import COUPLERS
from jaxfield.problem.grid import Grid
from jaxfield.readers.columns import read_labels, read_numbers
from jaxfield.readers.matrices import order_by_label
from jaxfield.readers.networks import read_network
from jaxfield.readers.reading import ReadOptions
from jaxfield.validation import as_path, choice, switch

# Each of these acts on others, so it must be applied after them. If one of those is an axis, it becomes one.
_COMES_AFTER = {
    "noise": {"sigma_e", "sigma_i"},
    "speed": {"spacing"},
    "bifurcation_shift": {"bifurcation"},
    "detuning": {"frequency"},
    "detuning_scale": {"frequency", "detuning"},
    "detuning_shift": {"frequency", "detuning", "detuning_scale"},
}
# Each of these may be a file with a value for each site. They are applied in this order.
_SITE_VALUES = ("bifurcation", "frequency", "detuning")


def fields_and_axes(given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The field that the `given` flags describe, or a list for several couplers, and its axes' values."""
    known = [parameter.name for parameter in dataclasses.fields(jf.EIPair)]
    pair = {choice("pair parameter", name, known): axis(name, x) for name, x in given.get("pair", {}).items()}
    flags = {name: given[name] for name in (*COUPLER, *FIELD) if name in given and name != "pair"}
    is_hopf = switch("hopf", flags.pop("hopf", False))
    _check_flags_of_hopf(is_hopf, given)
    files = {name: as_path(name, flags.pop(name)) for name in _SITE_VALUES if is_a_file(flags.get(name))}
    flags |= {name: axis(name, flags[name]) for name in FIELD_NUMBERS if name in flags}
    axes = {name: x for name, x in (flags | pair).items() if isinstance(x, list) and name != "coupler"}
    fixed_pair = jf.EIPair(**{name: x for name, x in pair.items() if name not in axes})

    # No constructor takes these, so they are given to `replace`.
    changes = {name: flags.pop(name) for name in ("noise", *OF_HOPF, *ADDITIONS) if name in flags}
    changes = {name: x for name, x in changes.items() if name not in axes and (name, x) != ("noise", 1)}
    for name, earlier in _COMES_AFTER.items():
        if name in changes and axes.keys() & earlier:
            axes[name] = changes.pop(name)

    def apply_changes(field: jf.Field) -> jf.Field:
        of_sites: dict[str, Any] = {
            name: read_numbers(path, field.sites, field.labels) for name, path in files.items()
        }
        return field.replace(**of_sites, **changes) if of_sites or changes else field

    made = _construct_fields(flags, None if is_hopf else fixed_pair, axes)
    made = [apply_changes(each) for each in made] if isinstance(made, list) else apply_changes(made)
    return made, {"seed" if name == "random" else name: values for name, values in axes.items()}


def every_field(given: Mapping[str, Any]) -> list[jf.Field]:
    """Each field that the `given` flags describe, with each combination of its axes' values."""
    made, axes = fields_and_axes(given)
    fields = made if isinstance(made, list) else [made]
    return list(
        Grid.from_arguments(fields, ["none"], ["field"], axes, {name: name for name in axes}).variants
    )


def _check_flags_of_hopf(is_hopf: bool, given: Mapping[str, Any]) -> None:
    """Refuse a Hopf network's flags on a field of EI pairs, and the reverse."""
    if is_hopf and "coupling" not in given:
        raise InputError("hopf needs a connectome. Give its file as coupling.")
    for name in given.keys() & ({"pair", "noise"} if is_hopf else OF_HOPF.keys()):
        if is_hopf:
            raise InputError(f"A Hopf network has no {name}. Give its bifurcation, frequency or sigma.")
        raise InputError(f"{name} is for the Hopf model. Give hopf too, or leave it out.")


def _construct_fields(
    flags: dict[str, Any], pair: jf.EIPair | None, axes: Mapping[str, object]
) -> jf.Field | list[jf.Field]:
    """Call the constructor that the flags ask for. The axes' values change neither a field nor its name.

    `pair` is None for a Hopf network.
    """
    fixed = {name: x for name, x in flags.items() if name not in axes}
    if "coupling" in flags:
        _refuse_other_flags("coupling", flags, ["strength", *OF_A_FILE])
        return _field_from_files(fixed, pair)
    for name in flags:
        if name in OF_A_FILE:
            raise InputError(f"{name} is for a network from a file. Give coupling too, or leave it out.")
    if "random" in flags:
        _refuse_other_flags("random", flags, ["sites", "strength"])
        network = jf.Field.random(seed=fixed.pop("random", 0), pair=pair, **fixed)
        return _drop_from_name(network, ["seed"]) if "random" in axes else network
    if "kernel" in fixed:
        fixed["kernel"] = load_definition("kernel", fixed["kernel"])
    construct: Any = jf.Field.ring
    if "torus" in flags:
        _refuse_other_flags("torus", flags, flags.keys() - {"sites"})
        construct, fixed["shape"] = jf.Field.torus, _parse_shape(fixed.pop("torus"))
    coupler = names(fixed.pop("coupler", None))
    if coupler is None:
        # A hat needs both b1 and d2, so coupler A's stand in for those that are axes.
        stand_ins = {name: value for name, value in COUPLERS["A"].items() if name in axes}
        return _drop_from_name(construct(pair=pair, **fixed, **stand_ins), stand_ins)
    changes = {name: fixed.pop(name) for name in COUPLERS["A"] if name in fixed}
    if isinstance(coupler, list):
        return [construct(each, pair=pair, **fixed).replace(**changes) for each in coupler]
    return construct(coupler, pair=pair, **fixed).replace(**changes)


def _field_from_files(flags: Mapping[str, Any], pair: jf.EIPair | None) -> jf.Field:
    """The field in the files of --coupling, --lengths and --labels.

    `Field.from_file` would refuse a file that can be read in two ways, where the command line only warns.
    """
    path, part = file_and_name(str(flags["coupling"]))
    options = ReadOptions.from_arguments(
        part, flags.get("layout"), flags.get("symmetric"), flags.get("subject")
    )
    network = read_network(path, options)
    labels, lengths = network.labels, network.lengths
    if "labels" in flags:
        labels = read_labels(as_path("labels", flags["labels"]), len(network.matrix))
    if "lengths" in flags:
        path, part = file_and_name(str(flags["lengths"]))
        found = read_network(path, dataclasses.replace(options, part=part))
        # An edge list or a TVB zip may hold weights too, and then says which values are the lengths.
        lengths = found.lengths if part is None and found.lengths is not None else found.matrix
        if order := order_by_label(str(path), found.labels or (), network.labels or labels):
            lengths = lengths[np.ix_(order, order)]
    common: dict[str, Any] = {"normalize": flags.get("normalize"), "lengths": lengths, "labels": labels}
    if pair is None:
        field = jf.Field.hopf(network.matrix, **common, name=f"hopf {network.name}")
    else:
        field = jf.Field.from_matrix(network.matrix, **common, pair=pair, name=network.name)
    # `replace` writes the strength into the name, which the constructor doesn't do when it is given one.
    return field.replace(strength=flags["strength"]) if "strength" in flags else field


def _drop_from_name(field: jf.Field, parameters: Iterable[str]) -> jf.Field:
    """The field, with no mention of these parameters in its name."""
    for name in parameters:
        field = field.replace(name=re.sub(rf" {name}=\S+", "", field.name))
    return field


def _refuse_other_flags(kind: str, flags: Mapping[str, Any], allowed: Iterable[str]) -> None:
    """Refuse a flag that doesn't apply to this kind of field."""
    for name in flags.keys() - {kind, *allowed}:
        raise InputError(f"{name} has no meaning together with {kind}. Give one of them.")


def _parse_shape(torus: Any) -> Any:
    """The sides in "32x48", or the one in "32". A study file may give them as numbers already."""
    if not isinstance(torus, str):
        return torus
    sides = [literal(side) for side in re.split("[x×,]", torus.lower())]
    return sides if len(sides) > 1 else sides[0]
