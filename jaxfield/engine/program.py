"""The compiled program: one member's step, mapped over cells and members and looped over time.

Every array of a batch has the axes (cell, member, …). Parameters, seeds, steps and the field's numbers
are all arguments, so one compilation serves them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfield.engine.layouts import BatchConstants, SitesLast, over_batch, scheme_axis
from jaxfield.engine.states import as_arrays, first_state
from jaxfield.measures.built_in import Measure, MemberState
from jaxfield.measures.entropy import EntropyOptions
from jaxfield.problem.config import ESCAPE_AMPLITUDE
from jaxfield.problem.start import Start
from jaxfield.schemes.base import Leaf, Normals, Params, Scheme, State
from jaxfield.schemes.noise import fold_in

RUNNING = -1
SAMPLES = "the samples"
_MOST_STEPS_PER_TURN, _MOST_STEPS_UNROLLED = 10, 5
Step = Callable[[State, "_Drawn"], State]
Draw = Callable[[Array], "_Drawn"]


class GateError(NamedTuple):
    """How hard a user's gate has been to follow, at the checks so far.

    Attributes:
        largest_inhibition: The largest δ·g at any site.
        unresolved: The sum, over the checks, of the share of sites at which the gate wasn't solved.
    """

    largest_inhibition: Leaf
    unresolved: Leaf
    checks: Leaf


class BatchState(NamedTuple):
    """The members at one step.

    Attributes:
        strain: None if it isn't watched.
        escaped_at: The step at which a member was frozen, or RUNNING.
        failed_at: The step at which a member was found to be NaN, or RUNNING.
        sums: Those of the signals, which are added to between calls.
    """

    state: State
    gate_error: GateError | None
    escaped_at: Array
    failed_at: Array
    sums: Any = None


class Segments(NamedTuple):
    """The arrays of up to a fixed number of `clock.Segment`s, of which the first `count` are taken.

    `record` has a column for each of the program's groups of measures, and a last one for samples.
    `inputs` has a row for each step from the first, of parameters that change with time.
    """

    first: Leaf
    last: Leaf
    check: Leaf
    record: Leaf
    count: Leaf
    inputs: dict[str, Leaf]


class _Drawn(NamedTuple):
    """What one step is given."""

    noise: Array
    inputs: dict[str, Array]


@dataclass(frozen=True)
class Plan:
    """What is fixed in a program. `measures` are in groups that are recorded at the same times."""

    layout: SitesLast
    steps_per_loop: int | None
    entropy: EntropyOptions
    measures: tuple[tuple[Measure, ...], ...]
    takes_samples: bool


def steps_per_loop(platform: str, steps_between_checks: int) -> int | None:
    """A GPU waits on the host at each turn of a loop of unknown length, so it takes several steps in one."""
    return None if platform == "cpu" else min(steps_between_checks, _MOST_STEPS_PER_TURN)


def begin(
    scheme: Scheme,
    params: Params,
    cell_keys: Array,
    members: Array,
    start_amplitude: Array,
    start: Start,
    *,
    watches_gate: bool,
) -> tuple[Array, BatchState]:
    """The members' keys and first states. `cell_keys` has a single row when the cells share their noise."""
    keys = jax.vmap(jax.vmap(fold_in, (None, 0)), (0, None))(cell_keys, members)
    rows, key_axis = (keys[0], None) if len(keys) == 1 else (keys, 0)
    over_members = jax.vmap(first_state, (None, None, 0, None, 0))
    over_cells = jax.vmap(over_members, (scheme_axis(scheme), 0, key_axis, 0, None))
    state = over_cells(scheme, params, rows, start_amplitude, start)
    running = jnp.full((len(start_amplitude), len(members)), RUNNING, jnp.int32)
    gate_error = GateError(*jnp.zeros((3, *running.shape), scheme.dtype)) if watches_gate else None
    escaped_at = running if start.escaped is None else jnp.where(start.escaped, 0, running)
    return keys, BatchState(state, gate_error, escaped_at, running)


def advance(
    cells: BatchConstants, batch: BatchState, segments: Segments, *, plan: Plan
) -> tuple[BatchState, dict[str, Array]]:
    """Step through the segments. Returns the batch, and a record for each, zero where not asked for."""
    layout, arranged = plan.layout, plan.layout.arranged(cells)

    def draw(step: Array) -> _Drawn:
        inputs = {name: table[step - segments.first[0]] for name, table in segments.inputs.items()}
        return _Drawn(layout.noise(cells, step), inputs)

    def given(drawn: _Drawn) -> BatchConstants:
        return arranged._replace(params={**arranged.params, **drawn.inputs})

    def one_step(state: State, drawn: _Drawn) -> State:
        return layout.apply(type(cells.scheme).advance, given(drawn), drawn.noise, state)

    def record(measures: tuple[Measure, ...], state: State, drawn: _Drawn) -> dict[str, Array]:
        inhibition = layout.apply(type(cells.scheme).inhibition, given(drawn), drawn.noise, state)
        measured = partial(_measured, measures, plan.entropy, cells.scheme)
        return over_batch(measured)(layout.unfolded(cells, state), layout.unfolded(cells, inhibition))

    def sample(state: State, drawn: _Drawn) -> dict[str, Array]:
        return {SAMPLES: over_batch(lambda member: member.w)(layout.unfolded(cells, state))}

    def one_segment(index: Array, carry: tuple[BatchState, _Drawn, list]) -> tuple[BatchState, _Drawn, list]:
        batch, drawn, records = carry
        first, last = segments.first[index], segments.last[index]
        # Once every member is frozen there is nothing to step.
        stop = jnp.where((batch.escaped_at == RUNNING).any(), last, first)
        if plan.steps_per_loop is None:
            moved, drawn = _singly(first, stop, one_step, draw, batch.state, drawn)
        else:
            moved, drawn = (
                _in_turns(first, stop, one_step, draw, batch.state, plan.steps_per_loop),
                draw(stop),
            )
        batch = _checked(layout, given(drawn), batch, moved, drawn.noise, last, segments.check[index])
        rows = [
            lax.cond(
                segments.record[index, group], function, lambda *_, blank=blank: blank, batch.state, drawn
            )
            for group, (function, blank) in enumerate(zip(recorders, blanks, strict=True))
        ]
        return batch, drawn, jax.tree.map(lambda table, row: table.at[index].set(row), records, rows)

    recorders: list[Callable[..., Any]] = [partial(record, measures) for measures in plan.measures]
    zeros = jnp.zeros(batch.escaped_at.shape, cells.scheme.dtype)
    blanks = [{measure.name: zeros for measure in measures} for measures in plan.measures]
    if plan.takes_samples:
        recorders.append(sample)
        blanks.append({SAMPLES: jnp.zeros((*zeros.shape, cells.scheme.sites), jnp.result_type(zeros, 1j))})
    records = jax.tree.map(lambda x: jnp.zeros((len(segments.first), *x.shape), x.dtype), blanks)
    carry = batch._replace(state=layout.folded(cells, batch.state)), draw(segments.first[0]), records
    batch, _, records = lax.fori_loop(jnp.zeros_like(segments.count), segments.count, one_segment, carry)
    return batch._replace(state=layout.unfolded(cells, batch.state)), {
        name: x for each in records for name, x in each.items()
    }


def _singly(
    first: Array, last: Array, step: Step, draw: Draw, state: State, drawn: _Drawn
) -> tuple[State, _Drawn]:
    """Carrying the next step's noise makes XLA draw it once for all the cells that share it."""
    return lax.fori_loop(first, last, lambda index, carry: (step(*carry), draw(index + 1)), (state, drawn))


def _in_turns(first: Array, last: Array, step: Step, draw: Draw, state: State, length: int) -> State:
    """Turns of a fixed number of steps, whose noise is drawn at once, and then single steps."""

    def turn(length: int, start: Array, index: Array, state: State) -> State:
        noises = lax.optimization_barrier(
            jax.vmap(draw)(start + index * length + jnp.arange(length, dtype=start.dtype))
        )
        unroll = min(length, _MOST_STEPS_UNROLLED)
        return lax.scan(lambda state, noise: (step(state, noise), None), state, noises, unroll=unroll)[0]

    turns, rest = jnp.divmod(last - first, length)
    state = lax.fori_loop(jnp.zeros_like(turns), turns, partial(turn, length, first), state)
    return (
        state
        if length == 1
        else lax.fori_loop(jnp.zeros_like(rest), rest, partial(turn, 1, last - rest), state)
    )


def _checked(
    layout: SitesLast,
    cells: BatchConstants,
    before: BatchState,
    moved: State,
    noise: Array,
    step: Array,
    check: Array,
) -> BatchState:
    """Keep escaped members where they were, and at a check mark those that have escaped or become NaN."""
    running = before.escaped_at == RUNNING
    limit = ESCAPE_AMPLITUDE[cells.scheme.dtype]
    peak = layout.peak(cells, noise, moved, limit)
    counts, gate_error = check & running, before.gate_error
    if gate_error is not None:
        inhibition, is_unresolved = layout.apply(_strain_at_sites, cells, noise, moved)
        now = GateError(
            jnp.maximum(gate_error.largest_inhibition, layout.over_sites(jnp.max, inhibition)),
            gate_error.unresolved
            + layout.over_sites(jnp.sum, is_unresolved).astype(peak.dtype) / cells.scheme.sites,
            gate_error.checks + 1,
        )
        gate_error = jax.tree.map(partial(jnp.where, counts), now, gate_error)
    return before._replace(
        state=layout.where(running, moved, before.state),
        gate_error=gate_error,
        escaped_at=jnp.where(counts & (peak > limit), step, before.escaped_at),
        failed_at=jnp.where(counts & jnp.isinf(peak), step, before.failed_at),
    )


def _strain_at_sites(scheme: Scheme, normals: Normals, state: State, params: Params) -> tuple[Array, Array]:
    return scheme.inhibition(normals, state, params), scheme.is_unresolved(state, params)


def _measured(
    measures: tuple[Measure, ...], entropy: EntropyOptions, scheme: Scheme, state: State, inhibition: Array
) -> dict[str, Array]:
    member = MemberState(
        amplitude=state.amplitude,
        phase=state.phase,
        inhibition=inhibition,
        memory=state.memory,
        shape=scheme.shape,
        _turns=state.turns,
        _own=state.own,
        _entropy=entropy,
    )
    return {measure.name: jnp.asarray(measure.function(member), scheme.dtype) for measure in measures}


def arrays_of(state: State) -> dict[str, Array]:
    """A batch's state in the form that results hold."""
    return over_batch(as_arrays)(state)
