"""Taking a block through time on one device, in calls that are short enough to be stopped."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from jaxfield.engine import program
from jaxfield.engine.batching import MOST_SEGMENTS_PER_CALL, step_work
from jaxfield.engine.compiling import call
from jaxfield.engine.layouts import Cells, InModes, InQuarters, SitesLast
from jaxfield.engine.signal_sums import first_sums, sampled_steps, voltages, with_samples
from jaxfield.engine.summaries import measured_steps
from jaxfield.engine.tasks import Arrays, BatchShape, Block
from jaxfield.measures.signals import VOLTAGES
from jaxfield.model.field import additions_of, is_lattice
from jaxfield.precision import computing_in
from jaxfield.problem.start import Start
from jaxfield.problem.stimulus import STIMULUS_DTYPE, Stimulus
from jaxfield.problem.time_grid import Segment
from jaxfield.schemes.base import CLOCK, KICK, Scheme
from jaxfield.schemes.forcing import Quadrature, kicks
from jaxfield.schemes.operators import MOST_SITES_FOR_A_MATRIX
from jaxfield.validation import InputError

# The fewest must exceed the steps between two checks.
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 64, 512, 2**22


def rows_of_inputs(block: Block) -> int | None:
    """The steps that a table holds, or None if the block needs none."""
    stimulus = block.settings.stimulus
    if not stimulus and not block.inhibition.takes_time:
        return None
    width = block.shape.cells * (1 if not stimulus or stimulus.is_uniform else block.fields[0].sites)
    return int(np.clip(_MOST_VALUES // width // _FEWEST_ROWS * _FEWEST_ROWS, _FEWEST_ROWS, _MOST_ROWS))


def inputs_from(block: Block, first: int, device: jax.Device) -> Arrays:
    """From this step of the run on, with the axes (step, cell, …)."""
    if not (rows := rows_of_inputs(block)):
        return {}
    times, inputs = block.clock.time(np.minimum(first + np.arange(rows), block.clock.steps)), {}
    if block.inhibition.takes_time:
        inputs[CLOCK] = np.repeat(times[:, None], block.shape.cells, 1).astype(block.settings.dtype)
    if block.settings.stimulus:
        # No step begins at the run's end.
        starts = np.minimum(times, block.clock.time(np.array(block.clock.steps - 1)))
        inputs[KICK] = _kicks(block, block.settings.stimulus, starts, device)
    return inputs


def _kicks(block: Block, stimulus: Stimulus, times: np.ndarray, device: jax.Device) -> np.ndarray:
    """Cells that agree in the stimulus and the pair share the work."""
    known: dict[object, np.ndarray] = {}
    tables, dtype = [], np.result_type(block.settings.dtype, np.complex64)
    for cell in np.minimum(np.arange(block.shape.cells), len(block.fields) - 1):
        pair, values = block.fields[cell].pair, {name: x[cell] for name, x in block.stimulus_values.items()}
        if (key := (pair.angular_frequency, pair.tau_e, *values.values())) not in known:
            quadrature = Quadrature.of(pair, block.clock.dt, has_edges=stimulus.has_edges)
            with computing_in(STIMULUS_DTYPE), np.errstate(over="ignore"):
                table = call(device, kicks, times, quadrature, values, stimulus=stimulus.function)
                known[key] = np.asarray(table).astype(dtype)
            if not (is_finite := np.isfinite(known[key]).all(-1)).all():
                where = "".join(f", {name}={value:g}" for name, value in values.items())
                raise InputError(
                    f"The stimulus {stimulus.name!r} is not finite at t = {times[is_finite.argmin()]:.4g} "
                    f"s{where}. Look for 0/0, logarithms and roots."
                )
        tables.append(known[key])
    return np.stack(tables, axis=1)


# One call to the device should last under a second, so that Ctrl-C and the progress bar are prompt.
_SITE_STEPS_PER_CALL = {"cpu": 4e7, "gpu": 4e9}


@dataclass
class JobControl:
    """The link between the blocks of one job and the thread that waits for them."""

    report: Callable[[float], None] = lambda member_runs: None
    stop: threading.Event = field(default_factory=threading.Event)
    shapes_too_large: set[tuple[BatchShape, int]] = field(default_factory=set)


def _padded(values: ArrayLike, length: int, dtype: DTypeLike) -> NDArray:
    """`values`, with the last one repeated up to `length`."""
    array = np.asarray(values, dtype)
    return array[np.minimum(np.arange(length), len(array) - 1)]


def _scheme(block: Block) -> Scheme:
    """One scheme for all the cells, or theirs stacked along a first axis."""
    settings, dt = block.settings, block.clock.dt
    if not block.shape.has_several_fields:
        return settings.build(block.fields[0], block.inhibition, dt)
    built = {field: settings.build(field, block.inhibition, dt) for field in set(block.fields)}
    schemes = [built[field] for field in block.fields]
    return jax.tree.map(lambda *leaves: _padded(leaves, block.shape.cells, leaves[0].dtype), *schemes)


def _begun(block: Block, device: jax.Device) -> tuple[Cells, program.Batch]:
    (cells, members, _), dtype = block.shape, block.settings.dtype
    params = {name: _padded(values, cells, dtype) for name, values in block.params.items()}
    scheme, params = jax.device_put((_scheme(block), params), device)
    keys, batch = call(
        device,
        program.begin,
        scheme,
        params,
        _padded(block.cell_keys, cells if len(block.cell_keys) > 1 else 1, np.uint32),
        _padded(block.member_numbers, members, np.uint32),
        _padded(block.start_amplitude, cells, dtype),
        Start(*(None if rows is None else _padded(rows, members, dtype) for rows in block.start)),
        watches_strain=block.settings.watches(block.inhibition),
    )
    return Cells(scheme, keys, params), batch._replace(sums=first_sums(block))


def plan_for(block: Block, platform: str) -> program.Plan:
    """What is fixed in the block's program."""
    measures = tuple(measured_steps(block))
    return program.Plan(
        _layout(block, platform),
        program.steps_per_turn(platform, block.clock.steps_between_checks),
        block.settings.entropy,
        measures,
        takes_samples=bool(block.clock.sampling),
    )


def _layout(block: Block, platform: str) -> SitesLast:
    settings, field = block.settings, block.fields[0]
    if settings.is_exact(field, block.inhibition):
        return InModes()
    is_ring = is_lattice(field) and len(field.shape) == 1
    has_quarters = is_ring and field.sites <= MOST_SITES_FOR_A_MATRIX and field.sites % 4 == 0
    is_pointwise = block.inhibition.is_pointwise and settings.method.is_pointwise
    is_pointwise &= not settings.stimulus and not additions_of(field).in_use
    # A GPU is limited by its memory's traffic, not by the arithmetic.
    return (
        InQuarters.for_batch(*block.shape)
        if platform == "cpu" and has_quarters and is_pointwise
        else SitesLast()
    )


class Stepper:
    """A block on its way through time. `batch` may be replaced between calls, and `voltages` grows."""

    def __init__(self, block: Block, device: jax.Device, control: JobControl) -> None:
        self.block, self._device, self._control = block, device, control
        self._cells, self.batch = _begun(block, device)
        self.voltages: list[Arrays] = []

    def calls(self, ends: set[int]) -> Iterator[tuple[int, Arrays]]:
        """Each call's last step and its records. A call always stops at a step that is in `ends`."""
        block, clock = self.block, self.block.clock
        plan, measured = plan_for(block, self._device.platform), measured_steps(block)
        columns = {measure.name: column for column, measures in enumerate(measured) for measure in measures}
        due = [*measured.values(), sampled_steps(block)]
        ends = ends | set(clock.sampling.last_steps.tolist() if clock.sampling else ())
        for group in _calls(block, self._device.platform, due, ends):
            if self._control.stop.is_set():
                raise CancelledError
            segments = _as_arrays(
                group, clock.first_step, due, inputs_from(block, group[0].first, self._device)
            )
            self.batch, recorded = call(
                self._device, program.advance, self._cells, self.batch, segments, plan=plan
            )
            _raise_if_failed(block, np.asarray(self.batch.failed_at))
            if (samples := recorded.pop(program.SAMPLES, None)) is not None:
                self._take(samples, segments.last - clock.first_step, segments.record[:, -1])
            self._control.report(
                block.size[0] * block.size[1] * (group[-1].last - group[0].first) / clock.steps
            )
            yield (
                group[-1].last,
                {name: np.asarray(x)[segments.record[:, columns[name]]] for name, x in recorded.items()},
            )

    def _take(self, samples: jax.Array, steps: NDArray, is_sampled: NDArray) -> None:
        block, dtype = self.block, self.block.settings.dtype
        assert block.clock.sampling
        window = block.clock.sampling.window(steps, is_sampled, dtype)
        if window.counts.any() and self.batch.sums:
            bases = _padded([field.pair.basis for field in block.fields], block.shape.cells, dtype)
            sums = call(self._device, with_samples, self.batch.sums, samples, bases, window)
            self.batch = self.batch._replace(sums=sums)
        if VOLTAGES in block.settings.signals and block.keeps_trajectory.any():
            self.voltages.append(voltages(block, np.asarray(samples)[is_sampled]))

    def arrays(self) -> Arrays:
        """The members' states now."""
        return jax.device_get(call(self._device, program.arrays_of, self.batch.state))


def _calls(block: Block, platform: str, due: list[NDArray], ends: set[int]) -> Iterator[list[Segment]]:
    """The run's segments, in a group for each call. A call always stops at a step that is in `ends`."""
    budget = _SITE_STEPS_PER_CALL["cpu" if platform == "cpu" else "gpu"]
    most_steps = budget / (block.shape.cells * block.shape.members * step_work(block.fields[0]))
    if rows := rows_of_inputs(block):
        most_steps = min(most_steps, rows - 1 - block.clock.steps_between_checks)
    group: list[Segment] = []
    for segment in block.clock.segments(np.unique(np.concatenate(due))):
        group.append(segment)
        is_full = len(group) == MOST_SEGMENTS_PER_CALL or segment.last - group[0].first >= most_steps
        if is_full or segment.last in ends or segment.last == block.clock.steps:
            yield group
            group = []


def _as_arrays(group: list[Segment], first_step: int, due: list[NDArray], inputs: Arrays) -> program.Segments:
    rows = np.zeros((MOST_SEGMENTS_PER_CALL, len(Segment._fields)), np.int32)
    rows[: len(group)] = group
    first, last, check, record = rows.T
    is_due = np.stack([(record > 0) & np.isin(last, steps) for steps in due], axis=-1)
    offset = np.int32(first_step)
    return program.Segments(first + offset, last + offset, check > 0, is_due, np.int32(len(group)), inputs)


def _raise_if_failed(block: Block, failed_at: NDArray) -> None:
    if (failed_at == program.RUNNING).all():
        return
    cell, member = np.minimum(np.argwhere(failed_at != program.RUNNING)[0], np.subtract(block.size, 1))
    time = block.clock.time(failed_at.max() - block.clock.first_step)
    values = ", ".join(f"{name}={values[cell]:g}" for name, values in block.params.items())
    where = f"for member {block.member_numbers[member]} by t = {time:.4g} s ({values})"
    if block.settings.method.accurate_rate_times_step is None:
        raise InputError(
            f"The scheme {block.settings.method.name!r} or the gate {block.inhibition.name!r} gave NaN or "
            f"overflowed, {where}. Give a shorter dt, and look for 0/0, logarithms and roots."
        )
    raise InputError(
        f"The gate {block.inhibition.name!r} gave NaN, or a value so large that the step overflowed, "
        f"{where}. Make it finite at every amplitude from 0 to 1e18: look for 0/0, inf/inf, logarithms and "
        "roots."
    )
