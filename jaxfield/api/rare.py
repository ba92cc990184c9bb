"""Probabilities that are too small for plain sampling."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from jaxfield.errors import (
    InputError,
)
from jaxfield.measures.built_in import MemberState
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.gates import no_inhibition
from jaxfield.problem.call import (
    Call,
    DType,
    Events,
    Fields,
    Gates,
    MatrixOrFile,
    Measures,
    NumberOrAxis,
    PathLike,
    Signals,
    StartArrays,
    StimulusFunction,
)
from jaxfield.problem.config import member_summaries
from jaxfield.problem.design import Particles
from jaxfield.problem.problem import Problem
from jaxfield.rare_events.estimates import FIRST_LOOK
from jaxfield.rare_events.estimator import estimate_rare_event
from jaxfield.rare_events.populations import MEMBERS_OF_A_ROUTE
from jaxfield.rare_events.spec import OWN_SCORE, RareEventSpec
from jaxfield.schemes.custom import CustomScheme
from jaxfield.validation import number, whole_number

_FEWEST_MEMBERS = 32


def rare(
    field: Fields,
    inhibition: Gates = no_inhibition,
    *,
    variable: str = "p_pattern",
    score: str | Callable[[MemberState], Any] | None = None,
    relative_error: float = 0.2,
    populations: int = 256,
    members: int = 256,
    trajectories: int = 0,
    delta: NumberOrAxis | None = None,
    bound: NumberOrAxis | None = None,
    threshold: NumberOrAxis | None = None,
    start_amplitude: NumberOrAxis = 0.0,
    start: StartArrays | None = None,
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
    independent_cells: bool = False,
    dt: float | None = None,
    dtype: DType = "float32",
    entropy_options: Mapping[str, object] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    progress: bool | None = None,
    **gate_parameters: NumberOrAxis,
) -> xr.Dataset:
    """A probability down to about 1e-9, with a 95 % interval, over a grid.

    Members run in populations. Those that near the event are cloned and the others dropped, and weights
    undo that push exactly. Pilots choose the push, and are left out of the estimate. The arguments are
    those of `sweep`, and:

    Args:
        variable: p_NAME for a built-in event or one of `events`, or p_not_NAME for its complement.
        score: What rises as a member nears the event. The built-in events need none. It is the name of a
            late_ or final_ value, with "-" before it if it must fall, or a JAX function of a member's state.
        relative_error: A cell stops once its standard error is this share of its estimate.
        populations: The budget: the most that a cell may take, beside up to ten pilots.
        members: In each population. More make a hard case easier.
        trajectories: How many trajectories that had the event to keep for each cell. Each costs a population.
        dt: By default the scheme's own, but 2.5e-4 s for "cartesian", since a tail magnifies the step's bias.

    Returns:
        A Dataset with `variable`, its `_low` and `_high`, diagnostics, and `status`: "met", "budget spent",
        "untrusted" or "not reached". All but the first also warn.

    Example:
        tail = jf.rare("A", jf.binary, delta=140, threshold=[0.6, 0.65], duration=0.1, relative_error=0.5)
        print(tail["p_pattern"].values, tail["status"].values)
    """
    call = Call.of(rare, locals())
    if callable(score):
        if not isinstance(measures, Mapping | None) or OWN_SCORE in (measures or {}):
            raise InputError(
                f"measures must be a dict that leaves the name {OWN_SCORE!r} to the score. Give one."
            )
        call = call.with_arguments(measures={**(measures or {}), OWN_SCORE: score})
    size = whole_number("members", members, at_least=_FEWEST_MEMBERS, at_most=2**16)
    budget = whole_number(
        "populations", populations, at_least=FIRST_LOOK, at_most=MEMBERS_OF_A_ROUTE // size // 2
    )
    wanted_error = number("relative_error", relative_error, above=0)
    design = Particles(members=budget, population_size=size, relative_error=wanted_error)
    kept = whole_number("trajectories", trajectories, at_least=0, at_most=FIRST_LOOK)
    problem = Problem.from_call(call, design=design)
    summaries = member_summaries(problem.config, [measure.name for measure in problem.measures])
    spec = RareEventSpec.from_arguments(variable, score, size, problem.event_set, summaries)
    design = replace(design, variable=spec.variable, score=spec.score_names, routes=len(spec.routes))
    return estimate_rare_event(replace(problem, design=design), spec, kept)
