"""The compiled program: one member's step, mapped over cells and members and looped over time.

A cell is one combination of a sweep's parameters, and a member is one realisation of the noise. Every array
of a batch has the axes (cell, member, …). Parameters, seeds, steps and the field's numbers are all arguments,
so one compilation serves them all.

`begin` makes a batch's first state, `advance` takes it through some steps, and `arrays_of` reads it. They are
pure functions, which `stepper.Stepper` compiles and calls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfield.engine.layouts import BatchConstants, SitesLast, over_batch, scheme_axis
from jaxfield.engine.states import first_state
from jaxfield.fusion import stored_on_cpu
from jaxfield.measures.built_in import Measure, MemberState
from jaxfield.measures.entropy import EntropyOptions
from jaxfield.measures.outcomes import ESCAPE_AMPLITUDE
from jaxfield.schemes.base import Leaf, Normals, Params, Scheme, State
from jaxfield.schemes.noise import fold_in

# What `escaped_at` and `failed_at` hold for a member to which neither has happened.
RUNNING = -1
# The key of the signals' samples among the records. No measure can have this name.
SAMPLES = "the samples"
_MOST_STEPS_PER_LOOP, _MOST_STEPS_UNROLLED = 10, 5
Step = Callable[[State, "_StepInputs"], State]
Draw = Callable[[Array], "_StepInputs"]


class GateError(NamedTuple):
    """How hard a user's gate has been to follow, for each (cell, member), at the checks so far.

    Attributes:
        largest_inhibition: The largest δ·g at any site, in 1/s.
        unresolved: The sum, over the checks, of the share of sites at which the gate wasn't solved.
        checks: The number of checks.
    """

    largest_inhibition: Leaf
    unresolved: Leaf
    checks: Leaf


class BatchState(NamedTuple):
    """Everything about a batch that changes with time. Each array starts with the axes (cell, member).

    Attributes:
        state: The scheme's state.
        gate_error: How well the gate has been followed, or None if that isn't watched.
        escaped_at: The step at which a member was frozen because it was about to overflow, or RUNNING.
        failed_at: The step at which a member was found to be NaN, or RUNNING.
        sums: The running sums of the signals, which are added to between calls of `advance`.
    """

    state: State
    gate_error: GateError | None
    escaped_at: Array
    failed_at: Array
    sums: Any = None


class Segments(NamedTuple):
    """The `time_grid.Segment`s for one call of `advance`, padded so that every call has one shape.

    Attributes:
        first: The step at which each segment starts.
        last: The step at which it ends.
        check: Whether it ends with a check for escapes.
        record: Whether it ends with a record, as (segment, group). There is a column for each of the
            plan's groups of measures, and a last one for the signals' samples.
        count: How many of the segments are not padding.
        inputs: The parameters that change with time, with a row for each step from `first[0]` on.
    """

    first: Leaf
    last: Leaf
    check: Leaf
    record: Leaf
    count: Leaf
    inputs: dict[str, Leaf]


class _StepInputs(NamedTuple):
    """The noise for one step, and that step's values of the parameters that change with time."""

    noise: Array
    inputs: dict[str, Array]


@dataclass(frozen=True)
class Plan:
    """The choices that are compiled into a program. Another plan needs another compilation.

    Attributes:
        layout: How the arrays lie in memory while they are stepped.
        steps_per_loop: The steps in each iteration of the inner loop, or None to take them one by one.
        entropy: The options of the entropy measure.
        measures: The measures, in groups that are recorded at the same steps.
        takes_samples: Whether it can also record u + iv at every site, for the signals.
    """

    layout: SitesLast
    steps_per_loop: int | None
    entropy: EntropyOptions
    measures: tuple[tuple[Measure, ...], ...]
    takes_samples: bool


def steps_per_loop(platform: str, steps_between_checks: int) -> int | None:
    """Return how many steps to take in each iteration of the inner loop, or None on a CPU.

    A GPU waits for the host at each iteration of a loop of unknown length, so it takes several steps in one.
    """
    return None if platform == "cpu" else min(steps_between_checks, _MOST_STEPS_PER_LOOP)


def begin(
    scheme: Scheme,
    params: Params,
    cell_keys: Array,
    members: Array,
    start_amplitude: Array,
    given: dict[str, Array],
    has_escaped: Array,
    *,
    monitors_gate: bool,
) -> tuple[Array, BatchState]:
    """Return the members' random keys and their first states.

    Args:
        cell_keys: A key for each cell, or a single row when the cells share their noise.
        members: The members' numbers.
        given: Any "amplitude" and "phase" to start from, as (member, site).
        has_escaped: Whether each member is frozen from the start.
    """
    keys = stored_on_cpu(jax.vmap(jax.vmap(fold_in, (None, 0)), (0, None))(cell_keys, members))
    rows, key_axis = (keys[0], None) if len(keys) == 1 else (keys, 0)
    over_members = jax.vmap(first_state, (None, None, 0, None, 0))
    over_cells = jax.vmap(over_members, (scheme_axis(scheme), 0, key_axis, 0, None))
    state = over_cells(scheme, params, rows, start_amplitude, given)
    running = jnp.full((len(start_amplitude), len(members)), RUNNING, jnp.int32)
    gate_error = GateError(*jnp.zeros((3, *running.shape), scheme.dtype)) if monitors_gate else None
    return keys, BatchState(state, gate_error, jnp.where(has_escaped, 0, running), running)


def advance(
    cells: BatchConstants, batch: BatchState, segments: Segments, *, plan: Plan
) -> tuple[BatchState, dict[str, Array]]:
    """Step the batch through the segments, checking and recording it at their ends.

    Returns:
        The batch after the last segment, and each measure as (segment, cell, member). The samples, under
        SAMPLES, are (segment, cell, member, site). A row is zero where no record was asked for.
    """
    layout, arranged = plan.layout, plan.layout.arrange_constants(cells)

    # The inner `jit` lets the generator's hundreds of operations be traced once for all its uses.
    @jax.jit
    def draw(step: Array) -> _StepInputs:
        inputs = {name: table[step - segments.first[0]] for name, table in segments.inputs.items()}
        # Otherwise XLA would move the generator's first operations out of the loop, as kernels of their own.
        keys, step = stored_on_cpu((cells.keys, step))
        return _StepInputs(layout.noise(cells._replace(keys=keys), step), inputs)

    def constants_at(drawn: _StepInputs) -> BatchConstants:
        return arranged._replace(params={**arranged.params, **drawn.inputs})

    def one_step(state: State, drawn: _StepInputs) -> State:
        return layout.apply(type(cells.scheme).advance, constants_at(drawn), drawn.noise, state)

    def record(measures: tuple[Measure, ...], state: State, drawn: _StepInputs) -> dict[str, Array]:
        inhibition = layout.apply(type(cells.scheme).inhibition, constants_at(drawn), drawn.noise, state)
        natural = layout.from_layout(cells, state), layout.from_layout(cells, stored_on_cpu(inhibition))
        measured = partial(measure_member, measures, plan.entropy, cells.scheme)
        return over_batch(measured)(*stored_on_cpu(natural))

    def sample(state: State, drawn: _StepInputs) -> dict[str, Array]:
        return {SAMPLES: over_batch(lambda member: member.w)(layout.from_layout(cells, state))}

    def one_segment(index: Array, carry: tuple[BatchState, State, list]) -> tuple[BatchState, State, list]:
        batch, frozen, records = carry
        first, last, check, is_due = (
            lax.dynamic_index_in_dim(column, index, keepdims=False, allow_negative_indices=False)
            for column in (segments.first, segments.last, segments.check, segments.record)
        )
        was_running = batch.escaped_at == RUNNING
        # Once every member is frozen there is nothing to step.
        stop = jnp.where(was_running.any(), last, first)
        moved = _take_steps(first, stop, one_step, draw, batch.state, plan.steps_per_loop or 1)
        drawn = draw(stop)
        batch = _check_members(
            layout, constants_at(drawn), batch._replace(state=moved), drawn.noise, last, check
        )

        def put_back(states: tuple[State, State]) -> tuple[State, State]:
            state = layout.where(was_running, *states)
            return state, state

        state, frozen = _update_if((batch.escaped_at != RUNNING).any(), put_back, (moved, frozen))

        def add_row(recorder: Callable[..., dict[str, Array]], tables: dict[str, Array]) -> dict[str, Array]:
            put = partial(lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
            return jax.tree.map(put, tables, recorder(state, drawn))

        records = [
            lax.cond(is_due[group], partial(add_row, recorder), lambda tables: tables, tables)
            for group, (recorder, tables) in enumerate(zip(recorders, records, strict=True))
        ]
        return batch._replace(state=state), frozen, records

    recorders: list[Callable[..., Any]] = [partial(record, measures) for measures in plan.measures]
    zeros = jnp.zeros((len(segments.first), *batch.escaped_at.shape), cells.scheme.dtype)
    records = [{measure.name: zeros for measure in measures} for measures in plan.measures]
    if plan.takes_samples:
        recorders.append(sample)
        records.append({SAMPLES: jnp.zeros((*zeros.shape, cells.scheme.sites), jnp.result_type(zeros, 1j))})
    batch = batch._replace(state=layout.to_layout(cells, batch.state))
    if batch.gate_error is not None:
        drawn = draw(segments.first[0])
        batch = _check_first_inhibition(layout, constants_at(drawn), batch, drawn.noise)
    carry = batch, batch.state, records
    batch, _, records = lax.fori_loop(jnp.zeros_like(segments.count), segments.count, one_segment, carry)
    by_name = {name: table for group in records for name, table in group.items()}
    return batch._replace(state=layout.from_layout(cells, batch.state)), by_name


def _update_if(condition: Array, update: Callable[[Any], Any], values: Any) -> Any:
    """Return `update(values)` if the condition holds, and otherwise `values`.

    It is a loop of one turn or none, which works in place. `lax.cond` would copy the arrays in either case.
    """
    first: tuple[Any, Any] = (condition, values)
    return lax.while_loop(lambda pair: pair[0], lambda pair: (False, update(pair[1])), first)[1]


def _take_steps(first: Array, last: Array, step: Step, draw: Draw, state: State, length: int) -> State:
    """Go from step `first` to step `last` in loops of `length` steps, and then in single steps.

    The barriers make XLA store the noise, and so draw it once for all the cells that share it. That of a
    whole loop is drawn at once, which on a GPU takes one kernel.
    """

    def one_loop(index: Array, state: State) -> State:
        steps = first + index * length + jnp.arange(length, dtype=first.dtype)
        noises = lax.optimization_barrier(jax.vmap(draw)(steps))
        unroll = min(length, _MOST_STEPS_UNROLLED)
        return lax.scan(lambda state, noise: (step(state, noise), None), state, noises, unroll=unroll)[0]

    def one_step(index: Array, state: State) -> State:
        return step(state, lax.optimization_barrier(draw(index)))

    if length > 1:
        loops = (last - first) // length
        state = lax.fori_loop(jnp.zeros_like(loops), loops, one_loop, state)
        first += loops * length
    return lax.fori_loop(first, last, one_step, state)


def _check_first_inhibition(
    layout: SitesLast, cells: BatchConstants, batch: BatchState, noise: Array
) -> BatchState:
    """Return the batch with the inhibition of its first step counted in the gate's error.

    A start that is inhibited too hard for the step collapses at once, and leaves no sign at the first check.
    """
    error = batch.gate_error
    assert error is not None
    inhibition = stored_on_cpu(layout.apply(type(cells.scheme).inhibition, cells, noise, batch.state))
    largest = jnp.maximum(error.largest_inhibition, layout.over_sites(jnp.max, inhibition))
    is_at_start = (error.checks == 0) & (batch.escaped_at == RUNNING)
    largest = jnp.where(is_at_start, largest, error.largest_inhibition)
    return batch._replace(gate_error=error._replace(largest_inhibition=largest))


def _check_members(
    layout: SitesLast, cells: BatchConstants, batch: BatchState, noise: Array, step: Array, check: Array
) -> BatchState:
    """Return the batch as it is found at the end of a segment.

    If `check` is set, the running members that have now escaped or become NaN are marked with `step`, and the
    gate's error is updated.
    """
    limit = ESCAPE_AMPLITUDE[cells.scheme.dtype]
    peak = layout.peak(cells, noise, batch.state, limit)
    counts, gate_error = check & (batch.escaped_at == RUNNING), batch.gate_error
    if gate_error is not None:
        inhibition, is_unresolved = stored_on_cpu(
            layout.apply(_gate_error_at_sites, cells, noise, batch.state)
        )
        now = GateError(
            jnp.maximum(gate_error.largest_inhibition, layout.over_sites(jnp.max, inhibition)),
            gate_error.unresolved + layout.over_sites(jnp.sum, is_unresolved) / cells.scheme.sites,
            gate_error.checks + 1,
        )
        gate_error = jax.tree.map(partial(jnp.where, counts), now, gate_error)
    return batch._replace(
        gate_error=gate_error,
        escaped_at=jnp.where(counts & (peak > limit), step, batch.escaped_at),
        failed_at=jnp.where(counts & jnp.isinf(peak), step, batch.failed_at),
    )


def _gate_error_at_sites(
    scheme: Scheme, normals: Normals, state: State, params: Params
) -> tuple[Array, Array]:
    """Return δ·g at each site, and whether the step failed to solve for it there."""
    return scheme.inhibition(normals, state, params), scheme.is_unresolved(state, params).astype(scheme.dtype)


def measure_member(
    measures: tuple[Measure, ...], entropy: EntropyOptions, scheme: Scheme, state: State, inhibition: Array
) -> dict[str, Array]:
    """Return each measure of one member, by name."""
    amplitude, phase, turns = stored_on_cpu((state.amplitude, state.phase, state.turns))
    member = MemberState(
        amplitude=amplitude,
        phase=phase,
        inhibition=inhibition,
        memory=state.memory,
        shape=scheme.shape,
        _turns=turns,
        _own=state.own,
        _entropy=entropy,
    )
    return {measure.name: jnp.asarray(measure.function(member), scheme.dtype) for measure in measures}
