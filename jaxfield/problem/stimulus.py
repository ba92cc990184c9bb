"""A call's stimulus: checking the function, integrating it, and warning where the steps can't follow it."""

import math
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import AccuracyWarning, InputError, warn
from jaxfield.measures.quantities import CLOSED_TO_GATES
from jaxfield.model.field import Field, additions_of, coupling_norm, fastest_growth
from jaxfield.model.gates import Gate, call_gate, initial_memory
from jaxfield.model.pair import Oscillator, input_gain
from jaxfield.precision import computing_in
from jaxfield.problem.call import RESERVED
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import (
    Keywords,
    KnownFunction,
    Shape,
    identity_of,
    name_of,
    probe_time,
    tracing,
)
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.time_grid import TimeGrid, steps_of
from jaxfield.schemes.delayed import history_slots
from jaxfield.schemes.forcing import IMPULSES, Forcing, Integrator
from jaxfield.validation import short_repr
from jaxfield.xla_options import repeatable_jit

# A stimulus is always computed in float64, since float32 can't tell the time late in a long run.
STIMULUS_DTYPE = "float64"
_PROGRAMS_KEPT = 8
# The largest error that passes without a warning, as a share of the largest response to the stimulus.
_TOLERANCE = 0.01
# The check integrates a run a stretch at a time. A stretch is shorter where there are many sites.
_FEWEST_STEPS_AT_ONCE, _MOST_STEPS_AT_ONCE, _VALUES_AT_ONCE = 64, 2048, 2**20
_MOST_BYTES_KEPT = 2**28
_CALLS_KEPT_ON_A_WORKER = 2
_AMPLITUDES_PROBED = 512
_MOST_STEPS_ADVISED = 10**7


def keywords_of_stimulus(stimulus: object) -> Keywords:
    """The parameters that a stimulus names, after the time."""
    return Keywords.of(stimulus, inputs=1) if callable(stimulus) else Keywords()


class _KeptImpulses:
    """The impulses that a call's check or its batches have computed, as far as there is room."""

    def __init__(self, name: str | None = None) -> None:
        self._name = name or uuid.uuid4().hex
        self._stretches: dict[object, list[tuple[NDArray, NDArray]]] = {}
        self._bytes = 0

    def __reduce__(self) -> tuple[Callable[[str], "_KeptImpulses"], tuple[str]]:
        # They are too large to send with every task, so each worker keeps its own for the call.
        return _kept_on_this_worker, (self._name,)

    def has_room(self, size: int) -> bool:
        """Whether so many more bytes can be kept."""
        return self._bytes + size <= _MOST_BYTES_KEPT

    def add(
        self, values: Mapping[str, float], pair: Oscillator, starts: NDArray, dt: float, impulses: NDArray
    ) -> None:
        """Keep the impulses of the steps that begin at `starts`, which are in order."""
        self._stretches.setdefault(self._key(values, pair, dt), []).append((starts, impulses))
        self._bytes += starts.nbytes + impulses.nbytes

    def get(
        self, values: Mapping[str, float], pair: Oscillator, starts: NDArray, dt: float
    ) -> NDArray | None:
        """The impulses of the steps that begin at `starts`, or None unless all of them are kept."""
        for kept_starts, impulses in self._stretches.get(self._key(values, pair, dt), ()):
            if kept_starts[0] <= starts[0] and starts[-1] <= kept_starts[-1]:
                rows = np.searchsorted(kept_starts, starts)
                if np.array_equal(kept_starts[rows], starts):
                    return impulses[rows]
        return None

    @staticmethod
    def _key(values: Mapping[str, float], pair: Oscillator, dt: float) -> object:
        return pair.angular_frequency, input_gain(pair), dt, frozenset(values.items())


@lru_cache(maxsize=_CALLS_KEPT_ON_A_WORKER)
def _kept_on_this_worker(name: str) -> _KeptImpulses:
    return _KeptImpulses(name)


@dataclass(frozen=True)
class Stimulus:
    """A user's function of the time, which is added to the excitatory equation of each site.

    Attributes:
        function: `function(time, **values)`, which is equal to any other that computes the same.
        name: The name that results and messages use.
        parameters: The names of the call's keywords that go to the function.
        is_uniform: Whether it gives one value for all the sites.
        kept: What has been integrated already. It lasts as long as the call.
    """

    function: KnownFunction
    name: str
    parameters: tuple[str, ...]
    is_uniform: bool = True
    kept: _KeptImpulses = field(default_factory=_KeptImpulses, compare=False, repr=False)

    @classmethod
    def from_arguments(cls, function: object, given: Collection[str], shapes: Iterable[Shape]) -> "Stimulus":
        """Check that `function` works with the `given` keywords on fields of these shapes."""
        if not callable(function):
            raise InputError(
                f"stimulus must be a function of time, got {short_repr(function)}. Give, say, "
                "lambda time, size: size * jnp.cos(437.7 * time)."
            )
        name, keywords = name_of(function), keywords_of_stimulus(function)
        for parameter in keywords.names:
            if parameter in RESERVED or (parameter in CLOSED_TO_GATES and parameter in keywords.required):
                raise InputError(
                    f"The stimulus {name!r} has a parameter {parameter!r}, a name that the run or its result "
                    "uses. Rename it, as 'size' for an amplitude."
                )
            if parameter in keywords.required and parameter not in given:
                raise InputError(f"The stimulus {name!r} needs {parameter}, got none. Give it a value.")
        untraced = cls(KnownFunction(function, ""), name, tuple(sorted(given)))
        programs = [untraced.fingerprint(shape, STIMULUS_DTYPE) for shape in shapes]
        with tracing(name, STIMULUS_DTYPE):
            size = jax.eval_shape(untraced._value, *untraced._abstract_arguments()).size
        return cls(KnownFunction(function, identity_of(programs)), name, untraced.parameters, size == 1)

    def impulses(
        self, values: Mapping[str, float], pair: Oscillator, starts: NDArray, dt: float, dtype: str
    ) -> NDArray:
        """The impulses of these steps for a run in this precision, integrated only if they weren't kept."""
        kept = self.kept.get(values, pair, starts, dt)
        if kept is not None and kept.dtype == _complex_type(dtype):
            return kept
        impulses = self.integrate(values, pair, starts, dt).impulses.astype(_complex_type(dtype))
        if self.kept.has_room(impulses.nbytes):
            self.kept.add(values, pair, starts, dt, impulses)
        return impulses

    def integrate(self, values: Mapping[str, float], pair: Oscillator, starts: NDArray, dt: float) -> Forcing:
        """Integrate over the steps of length `dt` that begin at `starts`, or refuse if it isn't finite."""
        forcing = _integrator(self.function, self.parameters).integrate(dict(values), pair, starts, dt)
        # Nothing larger fits in a float32 run, and a float64 run would soon escape.
        is_finite = (np.abs(forcing.impulses.view(float)) < np.finfo(np.float32).max).all((1, 2))
        if not is_finite.all():
            where = "".join(f", {name}={value:g}" for name, value in values.items())
            raise InputError(
                f"The stimulus {self.name!r} is not finite at t = {starts[is_finite.argmin()]:.4g} "
                f"s{where}. Look for 0/0, logarithms and roots."
            )
        return forcing

    def _abstract_arguments(self) -> tuple[Any, dict[str, Any]]:
        scalar = jax.ShapeDtypeStruct((), STIMULUS_DTYPE)
        return scalar, dict.fromkeys(self.parameters, scalar)

    def _value(self, time: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        return jnp.asarray(self.function(time, **values))

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """Trace the stimulus on a field of this shape. It is in float64 whatever the run's `dtype`."""

        def checked_value(time: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
            value = self._value(time, values)
            if value.shape not in ((), (1,), shape, (math.prod(shape),)) or jnp.iscomplexobj(value):
                raise InputError(
                    f"The stimulus {self.name!r} must return one real number, or one for each of the "
                    f"{math.prod(shape):,} sites, got {value.dtype}{list(value.shape)}. Make it agree with "
                    "the field."
                )
            return value

        with tracing(f"The stimulus {self.name!r}", STIMULUS_DTYPE):
            return fingerprint_of(checked_value, *self._abstract_arguments())

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """The stimulus at a time that goes with these probing amplitudes, for telling it from another."""
        return self._value(probe_time(amplitude), values).astype(amplitude.dtype).ravel()


def _complex_type(dtype: str) -> np.dtype:
    return np.result_type(dtype, np.complex64)


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _integrator(function: KnownFunction, parameters: tuple[str, ...]) -> Integrator:
    return Integrator(lambda time, values: function(time, **values), dict.fromkeys(parameters, 0.0))


class DrivenCell(NamedTuple):
    """One cell of a call that has a stimulus. `values` has δ and the gate's and the stimulus's keywords."""

    field: Field
    gate: Inhibition
    time_grid: TimeGrid
    values: Mapping[str, float]


def check_stimulus(stimulus: Stimulus, cells: Sequence[DrivenCell], dtype: str) -> None:
    """Warn once if the steps can't follow the stimulus to 1 % in some cell, and advise a step that can.

    Each cell is judged by itself, over all of its steps. So a sweep is warned of exactly when one of its
    cells would be alone. The advised step has passed this same check in every cell.
    """
    check = _StepCheck(stimulus, dtype)
    findings = [check.finding(cell, will_run=True) for cell in cells]
    worst = int(np.argmax([finding.error for finding in findings]))
    if findings[worst].error <= _TOLERANCE:
        return
    cell, count = cells[worst], sum(finding.error > _TOLERANCE for finding in findings)
    where = ""
    if len(cells) > 1:
        values = ", ".join(f"{name}={value:g}" for name, value in cell.values.items())
        where = f" in {count:,} of {len(cells):,} cells, and most of all at {values}"
    dt = check.working_step(cells, cell.time_grid.dt, findings[worst])
    remedy = f"Give dt={dt:g}." if dt else "No practical step would do, so make the stimulus smoother."
    warn(
        f"The stimulus {stimulus.name!r} changes too fast for steps of {cell.time_grid.dt:g} s{where}. "
        f"{findings[worst].cause}, so its effect may be off by over 1 %. {remedy}",
        AccuracyWarning,
    )


class _Finding(NamedTuple):
    """An estimate of the largest error in a cell, as a share of the response, and its main cause."""

    error: float
    cause: str


_TOO_DETAILED = "It has more edges or cycles in a step than can be integrated"
_SWITCHES_THE_GATE = "It moves the gate within a step"
_OUTRUNS_THE_HISTORY = "The delayed coupling sees the field only once a step"


class _Response(NamedTuple):
    """How a site with neither coupling nor inhibition answers a stimulus, at the worst site and step.

    Attributes:
        peak: The largest amplitude that the stimulus builds up.
        integration_error: The error in a step's impulses, as a share of the largest.
        leap: The most that the stimulus adds in one step.
        bend: The largest fourth difference of the response from step to step. It is what a cubic through
            four steps can't follow.
        unseen: The sum, over the time for which the site remembers, of the differences between the response
            at a step and its mean about that step. It is large for a drive that the steps alias.
    """

    peak: float
    integration_error: float
    leap: float
    bend: float
    unseen: float


class _StepCheck:
    """Estimates the error that the steps make in a stimulus's effect. Cells share what work they can.

    The impulses are exact for the linear field, so there are three sources of error: the integration may
    run out of panels, and both the gate and the delayed coupling see the state only at whole steps.
    """

    def __init__(self, stimulus: Stimulus, dtype: str) -> None:
        self._stimulus, self._dtype = stimulus, dtype
        self._responses: dict[object, _Response] = {}

    def finding(self, cell: DrivenCell, *, will_run: bool = False) -> _Finding:
        """Estimate the error in one cell. The impulses of one that will be run as it is are kept."""
        response, dt = self._response(cell, will_run), cell.time_grid.dt
        findings = [_Finding(response.integration_error, _TOO_DETAILED)]
        if cell.gate.level is None and cell.values["delta"] and response.peak:
            findings.append(_Finding(_switching_error(cell, response, self._dtype), _SWITCHES_THE_GATE))
        if additions_of(cell.field).speed:
            roughness = max(response.bend / 4, response.unseen) / (response.peak or 1)
            findings.append(_Finding(coupling_norm(cell.field) * dt * roughness, _OUTRUNS_THE_HISTORY))
        return max(findings)

    def working_step(self, cells: Sequence[DrivenCell], dt: float, worst: _Finding) -> float | None:
        """Shorten `dt` until every cell passes, or return None if that is hopeless."""
        run, was_too_detailed = cells[0].time_grid, False
        # The advice applies to every gate, and mustn't lengthen the step of one that has a shorter default.
        shortest = min(cell.time_grid.dt for cell in cells)
        while worst.error > _TOLERANCE:
            is_too_detailed = worst.cause == _TOO_DETAILED
            if is_too_detailed and was_too_detailed:
                return None
            shortening = 0.1 if is_too_detailed else float(np.clip(_TOLERANCE / worst.error, 0.1, 0.9))
            dt, was_too_detailed = _tidy_step(min(dt * shortening, shortest)), is_too_detailed
            if not _is_practical(dt, run.duration, {cell.field for cell in cells}):
                return None
            time_grid = replace(run, steps=steps_of(run.duration, dt))
            worst = max(self.finding(cell._replace(time_grid=time_grid)) for cell in cells)
        return dt

    def _response(self, cell: DrivenCell, will_run: bool) -> _Response:
        pair, steps = cell.field.pair, cell.time_grid.steps
        values = {name: cell.values[name] for name in self._stimulus.parameters}
        key = (pair.angular_frequency, input_gain(pair), pair.damping, steps, *values.values())
        if key not in self._responses:
            stretches = self._integrate_run(cell, values, will_run)
            self._responses[key] = _measure_response(stretches, pair, cell.time_grid)
        return self._responses[key]

    def _integrate_run(
        self, cell: DrivenCell, values: Mapping[str, float], will_run: bool
    ) -> Iterator[tuple[NDArray, Forcing]]:
        """Yield the starts and the forcing of a run's steps, a stretch at a time."""
        stimulus, grid, pair = self._stimulus, cell.time_grid, cell.field.pair
        width = IMPULSES * (1 if stimulus.is_uniform else cell.field.sites)
        at_once = int(np.clip(_VALUES_AT_ONCE // width, _FEWEST_STEPS_AT_ONCE, _MOST_STEPS_AT_ONCE))
        dtype, parts = _complex_type(self._dtype), []
        keeps = will_run and stimulus.kept.has_room(grid.steps * width * dtype.itemsize)
        for first in range(0, grid.steps, at_once):
            starts = grid.time(np.arange(first, min(first + at_once, grid.steps)))
            forcing = stimulus.integrate(values, pair, starts, grid.dt)
            if keeps:
                parts.append(forcing.impulses.astype(dtype))
            yield starts, forcing
        if keeps:
            stimulus.kept.add(values, pair, grid.time(np.arange(grid.steps)), grid.dt, np.concatenate(parts))


def _switching_error(cell: DrivenCell, response: _Response, dtype: str) -> float:
    """Estimate the error that comes of the gate's answering the stimulus up to half a step early or late.

    A smooth gate under a smooth drive makes errors that cancel. They don't if the drive is abrupt, or if the
    gate jumps. We don't know at which amplitude the field will be, so we try all that it could reach.
    """
    delta, peak, leap = cell.values["delta"], response.peak, response.leap
    loss = delta * cell.time_grid.dt
    # Full inhibition takes away as much as the stimulus adds in a step at this amplitude.
    balance = leap / loss
    amplitudes = np.geomspace(leap / 100, max(peak, 10 * balance), _AMPLITUDES_PROBED)
    amplitudes[0] = 0
    keywords = {name: cell.values[name] for name in cell.gate.parameters}
    if cell.gate.takes_time:
        keywords["time"] = cell.time_grid.start_time + cell.time_grid.duration
    with computing_in(dtype):
        probe = _gate_probe(cell.gate.gate, cell.field.sites, tuple(keywords), dtype)
        inputs = (amplitudes, peak, cell.time_grid.dt, keywords)
        answers = probe(*jax.tree.map(lambda x: np.asarray(x, dtype), inputs))
    level, swing, jump = np.nan_to_num(np.asarray(answers, float))

    is_reached = (amplitudes <= peak) | (delta * level <= max(delta, fastest_growth(cell.field)))
    # Far above the balance, the gate holds a site against the stimulus, and nothing is switched.
    weight = is_reached * (balance / np.maximum(amplitudes, balance)) ** 2
    abruptness = max((leap / peak) ** 2 / 2, response.unseen / peak)
    # A jump that is passed early in a long rise is a small part of the response.
    share_of_response = np.minimum(amplitudes / max(leap, min(peak, balance / 2)), 1)
    return loss * float((weight * np.maximum(abruptness * swing, share_of_response * jump / 2)).max())


@lru_cache(maxsize=_PROGRAMS_KEPT)
def _gate_probe(gate: Gate, sites: int, names: tuple[str, ...], dtype: str) -> Callable[..., Any]:
    """Compile a function that tries the gate on fields that have one amplitude throughout.

    For each amplitude it gives g, the change in g when `rise` is added, and the change to the next amplitude.
    """

    def probe(amplitudes: jax.Array, rise: jax.Array, dt: jax.Array, keywords: Any) -> tuple[jax.Array, ...]:
        def level(amplitude: jax.Array) -> jax.Array:
            uniform = jnp.full(sites, amplitude)
            return call_gate(gate, uniform, initial_memory(gate, uniform), dt, keywords)[0]

        before, after = jax.vmap(jax.vmap(level))(jnp.stack([amplitudes, amplitudes + rise]))
        jump = jnp.diff(before, axis=0, append=before[-1:])
        return before.min(1), jnp.abs(after - before).max(1), jnp.abs(jump).max(1)

    row, scalar = np.zeros(_AMPLITUDES_PROBED, dtype), np.zeros((), dtype)
    return repeatable_jit(probe).lower(row, scalar, scalar, dict.fromkeys(names, scalar)).compile()


def _measure_response(
    stretches: Iterable[tuple[NDArray, Forcing]], pair: Oscillator, grid: TimeGrid
) -> _Response:
    """Follow a site through a run, given the starts and the forcing of each stretch of its steps."""
    memory = math.ceil(1 / max(pair.damping * grid.dt, 1 / grid.steps))
    gains, gaps = _Recent(memory), _Recent(memory)
    peak = leap = error = bend = unseen = 0.0
    earlier = None
    for starts, forcing in stretches:
        # In the frame that turns with the carrier, the response is the plain sum of the impulses.
        impulses = forcing.impulses * np.exp(1j * pair.angular_frequency * starts)[:, None, None]
        if earlier is None:
            earlier = np.zeros((3, *impulses.shape[1:]))
        joined = np.concatenate([earlier, impulses])
        earlier = joined[-3:]
        error = max(error, forcing.error.max())
        leap = max(leap, np.abs(impulses).sum(1).max())
        totals = joined.sum(1)
        bend = max(bend, np.abs(np.diff(totals, 3, axis=0)).max())
        peak = max(peak, leap, gains.largest_sum(totals[3:]))
        unseen = max(unseen, gaps.largest_sum((joined[3:, 0] - joined[2:-1, 2]) / 2))
    return _Response(peak, error / (leap or 1), leap, bend, unseen)


class _Recent:
    """Sums over the last `memory` rows of a series that arrives a stretch at a time."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._totals: NDArray | None = None

    def largest_sum(self, rows: NDArray) -> float:
        """The largest size of any such sum that ends in these rows."""
        before = np.zeros_like(rows[:1]) if self._totals is None else self._totals
        totals = np.concatenate([before, before[-1] + rows.cumsum(0)])
        self._totals = totals[-self._memory :]
        ends = np.arange(len(before), len(totals))
        return float(np.abs(totals[ends] - totals[np.maximum(ends - self._memory, 0)]).max())


def _tidy_step(dt: float) -> float:
    """The longest step of 1, 2 or 5 times a power of ten that is below `dt`, or at it."""
    power = math.floor(math.log10(dt) + 1e-9)
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= dt * (1 + 1e-8))


def _is_practical(dt: float, duration: float, fields: Iterable[Field]) -> bool:
    """Whether a run can be made with this step."""
    try:
        for each in fields:
            history_slots(each, dt)
    except InputError:
        return False
    return duration / dt <= _MOST_STEPS_ADVISED
