"""A smooth map of probabilities and outcomes over two parameters, with its own error and checks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxfield.diagram.axes import parse_axes
from jaxfield.diagram.computing import compute_diagram, first_problem
from jaxfield.diagram.parts import simulated_points
from jaxfield.diagram.result import warn_of_diagram
from jaxfield.errors import InputError
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.field import Field, is_lattice
from jaxfield.model.gates import Gate, constant_level, no_inhibition
from jaxfield.problem.call import (
    Call,
    DType,
    Events,
    MatrixOrFile,
    Measures,
    PathLike,
    Signals,
    StartArrays,
    StimulusFunction,
)
from jaxfield.problem.inhibition import keywords_of, named_gates
from jaxfield.results.diagnostics import run_diagnostics, warn_of_site_order
from jaxfield.schemes.custom import CustomScheme
from jaxfield.validation import choice, whole_number

DEFAULT_MEMBERS = 256


def phase_diagram(
    field: Field | str,
    inhibition: Gate | str = no_inhibition,
    *,
    over: Mapping[str, tuple[float, float] | None] | None = None,
    variable: str | None = None,
    delta: float | None = None,
    bound: float | None = None,
    threshold: float | None = None,
    start_amplitude: float = 0.0,
    start: StartArrays | None = None,
    members: int = DEFAULT_MEMBERS,
    duration: float = 0.5,
    scheme: str | CustomScheme = "cartesian",
    seed: int = 0,
    stimulus: StimulusFunction | None = None,
    measures: Measures | None = None,
    signals: Signals | None = None,
    measured_correlation: MatrixOrFile | None = None,
    events: Events | None = None,
    dwell: float | None = None,
    out: PathLike | None = None,
    insist: bool | None = None,
    client: Any = None,
    dt: float | None = None,
    dtype: DType = "float32",
    records: int = 100,
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    batch_size: int | None = None,
    progress: bool | None = None,
    **gate_parameters: float,
) -> xr.Dataset:
    """A phase diagram: probabilities and outcomes on 129 × 129 values of two parameters, with 95 % intervals.

    Members are simulated where the answer changes, and interpolated elsewhere. The error of that is measured
    at points that weren't used, and is in the intervals. A region is sure to be found only if it holds a disc
    whose diameter is an eighth of the diagram's side. The 50 % line is then tried with twice the duration,
    half the step and other cut-offs, and the regions on each side of it with twice the duration. The
    arguments are those of `sweep`, each with one value, and:

    Args:
        over: The two parameters, each with its range as (low, high). For delta, bound or threshold, None has
            the range found for you. By default {"delta": None, "threshold": None}. A positive range whose
            ends differ tenfold is spaced logarithmically.
        variable: The probability whose transition gets the members: "p_pattern", "p_bounded", or p_NAME for
            one of `events`. By default "p_bounded_pattern", or for a network "p_synchrony".
        members: For each point in the transition. Other points get 32.
        out: A folder to save in as it goes. The same call resumes it, and one with more members, or another
            variable or cut-off, computes only what is new.

    Returns:
        A Dataset. On the two axes, and so interpolated, are each p_NAME, p_NAME_low and p_NAME_high, each
        outcome's `share` (noise, pattern, synchrony or runaway), the commonest `wavenumber` and
        `still_growing`. What was simulated lies along "point", under names that start with "simulated_".
        `line_shift` and `line_moves` say how the line fared in each check, and `region_change` how the
        regions did. `attrs["member_runs"]` counts all the work.

    Example:
        diagram = jf.phase_diagram("A", jf.binary, members=32, duration=0.2)
        diagram["share"].sel(outcome="pattern")
        jf.plots.phase_diagram(diagram)
    """
    call, own = Call.of(phase_diagram, locals()).take("over", "variable")
    given = parse_axes(own["over"] if "over" in own else _usual_axes(call))
    members = whole_number("members", call.arguments.get("members", DEFAULT_MEMBERS), at_least=2)
    problem, surveyed = first_problem(call, given, members)
    usual = "p_bounded_pattern" if is_lattice(problem.grid.fields[0]) else "p_synchrony"
    known = [f"p_{event.name}" for event in problem.event_set.events]
    variable = choice("variable", own.get("variable", usual), known)
    diagram = compute_diagram(problem, given, surveyed, variable)
    points = simulated_points(diagram)
    run_diagnostics(points, is_growth_shown=True)
    warn_of_site_order(points, variable)
    warn_of_diagram(diagram)
    return diagram


def _usual_axes(call: Call) -> dict[str, None]:
    """δ and z*, if the call leaves both free and has a gate that takes them."""
    example = "Name two parameters in over, as in {'delta': None, 'strength': (4, 12)}."
    for name, gate in named_gates(call.arguments.get("inhibition", no_inhibition)).items():
        keywords = keywords_of(gate)
        takes_one = "threshold" in keywords.names or keywords.takes_any or keywords.first_by_position
        if constant_level(gate) is not None or not takes_one:
            raise InputError(
                f"A diagram is over delta and threshold by default, and the inhibition {name!r} has no "
                f"threshold. Give one that has, such as 'binary'. Or else: {example}"
            )
    if fixed := [name for name in ("delta", "bound", "threshold") if name in call.arguments]:
        raise InputError(
            f"A diagram is over delta and threshold by default, so {fixed[0]} can't have a value. "
            f"Leave it out. Or else: {example}"
        )
    return {"delta": None, "threshold": None}
