"""All that is needed only for results of formats 1 and 2, and the faults that they may have."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfield.errors import InputError
from jaxfield.model.gates import GATES, call_gate, initial_memory
from jaxfield.model.pair import EIPair
from jaxfield.problem.design import Fixed
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import Fingerprintable, Shape, tracing
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.user_measures import UsersMeasure
from jaxfield.problem.user_scheme import UsersScheme
from jaxfield.results.manifest import Manifest
from jaxfield.results.member_table import MemberTable
from jaxfield.schemes.custom import Model, first_sites, pair_numbers
from jaxfield.stats.bisection import FIRST_SCAN, rule_for_search
from jaxfield.stats.intervals import StoppingRule
from jaxfield.storage.netcdf import read_netcdf
from jaxfield.storage.request import Plain

# The key of the one gate that a folder of format 1 has.
_ONLY_GATE = ""


class Fault(NamedTuple):
    """An error of an older release, whose correction changes members that are already stored.

    Attributes:
        corrected_in: The first version of the rules that doesn't have it.
        affects: Whether a result with this manifest has it.
        description: It follows the words "a release".
    """

    corrected_in: int
    affects: Callable[[Manifest], bool]
    description: str


FAULTS = (
    Fault(
        2,
        lambda result: result.config.scheme == "polar",
        "whose scheme 'polar' was wrong at amplitudes of a few units or less",
    ),
    Fault(
        3,
        lambda result: result.stimulus is not None,
        "that could be several per cent off, or more, for a brief or fast stimulus",
    ),
)


def known_fault(manifest: Manifest) -> str | None:
    """What was wrong with the release that computed this result, if it matters to the result."""
    faults = (
        each for each in FAULTS if manifest.rules.version < each.corrected_in and each.affects(manifest)
    )
    return next((each.description for each in faults), None)


def migrate_description(description: Plain) -> Plain:
    """Give a description of format 1 the keys of later formats. It keeps its `format_version`."""
    if description["format_version"] > 1:
        return description
    settings = description["request"]["settings"]
    name = settings["inhibition"]
    gate = {
        "names": [name],
        "built_in": None,
        "level": GATES[name].level if name in GATES else None,
        "dt": settings.get("dt"),
        "programs": [],
        "probes": [probe | {"shape": [probe["sites"]], "near": []} for probe in description["gate_probes"]],
    }
    added = {"gates": [name], "field_parameters": [], "events": [], "search_looks": None}
    return {key: value for key, value in description.items() if key != "gate_probes"} | {
        "request": description["request"] | added,
        "lineages": [description["lineage"]],
        "axes_used": description["request"]["axes"],
        "gate_keys": [_ONLY_GATE],
        "gates": {_ONLY_GATE: gate},
        "functions": {},
        "batch_shapes": [],
    }


def rectangle_layout(header: Plain) -> list[list]:
    """The cells, first member, number of members and gate's key of each rectangle in a piece's header."""
    if header["description"]["format_version"] > 1:
        return header["rectangles"]
    return [[*each, _ONLY_GATE] for each in header["rectangles"]]


def is_gate_known_only_by_name(record: Plain, name: str) -> bool:
    """Whether this is a record of format 1 with this name. Those don't say which gates are built in."""
    return not record["programs"] and name in record["names"]


def may_be_a_search(description: Plain, result_file: Path) -> bool:
    """Whether a description of a sweep may be that of a search. Format 1 described the two alike."""
    return description["format_version"] == 1 and not result_file.exists()


def infer_stopping_rule_of_search(table: MemberTable, boundary_file: Path) -> StoppingRule | None:
    """The search's stopping rule, if the members in a folder of format 1 were left by `boundary`."""
    grid, known, members, searched = table.grid, table.known, table.design.members, None
    if not isinstance(table.design, Fixed) or known.all():
        return None
    with suppress(InputError):
        found = Manifest.of(read_netcdf(boundary_file))
        searched = found.search if found.design.members == members else None
    tried = np.asarray(known.any(-1)).reshape(grid.shape)
    for axis, name in enumerate(grid.axes):
        values = np.array(grid.values.get(name, ()))
        intervals = len(values) - 1
        is_a_range = intervals >= FIRST_SCAN and intervals.bit_count() == 1
        if is_a_range and np.allclose(values, np.linspace(values[0], values[-1], len(values))):
            along = np.moveaxis(tried, axis, 0).reshape(len(values), -1).any(-1)
            # A search leaves gaps between the values that it tries, and a sweep goes through them in order.
            if name == searched or (np.diff(along.astype(int)) > 0).sum() > 1:
                return rule_for_search(intervals, members)
    return None


@dataclass(frozen=True)
class AsInFormat2:
    """A function, traced and probed as formats 1 and 2 did it, so that it can be held to their records."""

    function: Fingerprintable

    @property
    def name(self) -> str:
        """The function's own name."""
        return self.function.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """The function's own parameters."""
        return self.function.parameters

    @property
    def is_traced_whole(self) -> bool:
        """Whether an equal checksum proves that the function is unchanged, with no need for its probes.

        A gate's step was traced from its first memory alone, the time was an input like any parameter, and
        a scheme's coupling and gate were plain products.
        """
        if isinstance(self.function, Inhibition):
            return not self.function.needs_explicit_step
        return not isinstance(self.function, UsersScheme)

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """The fingerprint that format 2 stored."""
        if isinstance(self.function, Inhibition):
            return _trace_gate_as_in_format_2(self.function, shape, dtype)
        if isinstance(self.function, UsersScheme):
            return _trace_scheme_as_in_format_2(self.function, shape, dtype)
        return self.function.fingerprint(shape, dtype)

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """The probe that formats 1 and 2 stored."""
        if isinstance(self.function, Inhibition):
            return self.function.run_probe(amplitude, values)[0]
        if isinstance(self.function, UsersScheme):
            return self.function.run_probe(amplitude, values, lambda state: state).amplitude
        if isinstance(self.function, UsersMeasure):
            return self.function.run_probe(
                shape, amplitude, lambda own, memory: (own, jax.tree.map(_ones_unless_a_key, memory))
            )
        return self.function.probe(shape, amplitude, values)


def _ones_unless_a_key(leaf: jax.Array) -> jax.Array:
    return leaf if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else jnp.ones_like(leaf)


def _trace_gate_as_in_format_2(gate: Inhibition, shape: Shape, dtype: str) -> Fingerprint:
    def first_step(amplitude: jax.Array, dt: jax.Array, values: Mapping[str, jax.Array]) -> PyTree:
        memory = initial_memory(gate.gate, amplitude)
        return memory, call_gate(gate.gate, amplitude, memory, dt, values)

    scalar, sites = (jax.ShapeDtypeStruct(each, dtype) for each in ((), (math.prod(shape),)))
    names = [*gate.parameters, "time"] if gate.takes_time else gate.parameters
    with tracing(f"The gate {gate.name!r}", dtype):
        return fingerprint_of(first_step, sites, scalar, dict.fromkeys(names, scalar))


def _trace_scheme_as_in_format_2(own: UsersScheme, shape: Shape, dtype: str) -> Fingerprint:
    def init_and_step(
        state: PyTree, arrays: list[jax.Array], dt: jax.Array, pair: Plain, values: Plain
    ) -> PyTree:
        amplitude, phase, first_noise, second_noise, coupling, inhibition = arrays
        model = Model(dt, SimpleNamespace(**pair), lambda x: coupling * x, lambda z: inhibition * z)
        later = own.scheme.step(state, (first_noise, second_noise), model, **values)
        return first_sites(own.scheme.init, amplitude, phase), later, state.amplitude, state.phase

    scalar, sites = (jax.ShapeDtypeStruct(each, dtype) for each in ((), (math.prod(shape),)))
    state, values = own.abstract_state(shape, dtype), dict.fromkeys(own.parameters, scalar)
    with tracing(f"The scheme {own.name!r}", dtype):
        return fingerprint_of(
            init_and_step, state, [sites] * 6, scalar, pair_numbers(EIPair(), dtype), values
        )
