"""How a run is cut into steps, and the steps at which it is checked for escapes, judged and recorded."""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.signals import (
    LONGEST_INTERVAL,
    SAMPLES_PER_CYCLE,
    TRUSTED_SHARE,
    Sampling,
    band_for,
    interval_for,
)
from jaxfield.model.field import Field, additions_of, coupling_norm, fastest_growth, hopf_parts, is_lattice
from jaxfield.model.gates import static
from jaxfield.problem.config import Config
from jaxfield.problem.rules import CURRENT_RULES, Rules
from jaxfield.schemes.base import Method
from jaxfield.schemes.linear import is_exact

MOST_STEPS = 2**31 - 1
# Members are judged at this many times after the start, however many are recorded.
JUDGED_TIMES = 100
# Between two checks a member grows by at most e to this power, so that it is frozen before it overflows.
_GROWTH_BETWEEN_CHECKS = 5.0
_MOST_STEPS_BETWEEN_CHECKS = 50
# With this many exact steps, each judged time is met within 1/4000 of the run.
_FINE_EXACT_STEPS = 2000
# The step of `cartesian` on the paper's time scale, in seconds. The other schemes' defaults are shares of it.
_PAPER_STEP = 1e-3
# A Hopf network's fastest rate times its step under `cartesian`. A quarter of this suits an explicit gate.
_RATE_TIMES_STEP = 0.2


class Segment(NamedTuple):
    """The steps from `first` to `last`, and whether they end with a check for escapes and with a record."""

    first: int
    last: int
    check: bool
    record: bool


@dataclass(frozen=True, kw_only=True)
class TimeGrid:
    """A run of `duration` seconds in `steps` equal steps, which are counted from the run's own start.

    Attributes:
        judged_times: At how many evenly spaced times after the start the members are judged.
        records: At how many such times a run keeps its measures.
        sampling: When every site is read for the signals, or None if there are none.
        first_step: The steps that earlier runs took, if this one goes on from them. They select the noise.
        start_time: The time at which those ended, in seconds.
    """

    duration: float
    steps: int
    judged_times: int
    records: int
    steps_between_checks: int
    sampling: Sampling | None = None
    first_step: int = 0
    start_time: float = 0.0

    @property
    def dt(self) -> float:
        """The length of a step, in seconds."""
        return self.duration / self.steps

    def _nearest_steps(self, times: int) -> NDArray[np.int64]:
        """The start, and the steps nearest to so many evenly spaced times after it."""
        return (np.arange(times + 1) * self.steps + times // 2) // times

    def recorded_steps(self) -> NDArray[np.int64]:
        """The steps that a run keeps."""
        return self._nearest_steps(self.records)

    def judged_steps(self) -> NDArray[np.int64]:
        """The steps from which a member's outcome follows."""
        return self._nearest_steps(self.judged_times)

    def late_steps(self) -> NDArray[np.int64]:
        """The judged steps in the last fifth of the run."""
        steps = self.judged_steps()
        return steps[5 * steps >= 4 * self.steps]

    def time(self, steps: NDArray) -> NDArray[np.float64]:
        """The time after so many of this run's steps, in seconds."""
        return self.start_time + steps / self.steps * self.duration

    def segments(self, measured: NDArray[np.int64]) -> Iterator[Segment]:
        """Cut the run at each check and at each of the `measured` steps.

        The checks don't depend on what is measured, so a member escapes alike in a run and in a sweep.
        """
        checks = ((step, True) for step in self._checked_steps())
        records = ((step, False) for step in measured.tolist())
        reached = 0
        for step, stops in groupby(heapq.merge(checks, records), key=lambda stop: stop[0]):
            is_check = [is_check for _, is_check in stops]
            yield Segment(reached, step, check=any(is_check), record=not all(is_check))
            reached = step

    def _checked_steps(self) -> Iterator[int]:
        for earlier, later in pairwise(self.judged_steps().tolist()):
            yield from range(earlier + self.steps_between_checks, later, self.steps_between_checks)
            yield later


class GateKind(StrEnum):
    """What a gate's g depends on, which decides how it can be stepped."""

    CONSTANT = "constant"  # nothing, so the model is linear
    AMPLITUDE = "amplitude"  # the amplitudes alone, so a step can solve for it
    HISTORY = "history"  # a memory or the time, so it needs an explicit step


@dataclass(frozen=True, kw_only=True)
class Stepping:
    """Chooses the steps of a cell from its field and its kind of gate.

    They never depend on δ or on any other cell, so a cell gives the same members in any sweep.

    Attributes:
        method: What the scheme declares about itself.
        has_stimulus: Whether the field is driven, which rules out exact steps.
        meets_records: Whether the steps must fall on `config.records` even times, as they must in a run.
        kept_records: How many times to keep, or None in a sweep. A replay may keep more than its sweep met.
        first_step: As in `TimeGrid`, like `start_time`.
    """

    config: Config
    method: Method
    rules: Rules = CURRENT_RULES
    has_stimulus: bool = False
    meets_records: bool = False
    kept_records: int | None = None
    first_step: int = 0
    start_time: float = 0.0

    def method_for(self, gate: GateKind) -> Method:
        """The method that steps this kind of gate."""
        needs_explicit_step = gate is GateKind.HISTORY or self.rules.cartesian_is_explicit
        if needs_explicit_step and self.method.explicit_form:
            return self.method.explicit_form
        return self.method

    def may_be_exact(self, gate: GateKind) -> bool:
        """Whether this kind of gate is stepped exactly on a plain ring or torus."""
        return gate is GateKind.CONSTANT and self.method.build_exact is not None and not self.has_stimulus

    def is_exact(self, field: Field, gate: GateKind) -> bool:
        """Whether the cell jumps from one judged time to the next by the model's exact transition."""
        return self.may_be_exact(gate) and is_exact(field, static)

    def follows_time_scale(self, field: Field) -> bool:
        """Whether the step is a default that follows this field's own rates, as a Hopf network's does."""
        is_built_in = self.method.accurate_rate_times_step is not None
        return self.config.dt is None and is_built_in and hopf_parts(field) is not None

    def longest_step(self, field: Field, gate: GateKind) -> float:
        """The `dt` that gives the steps of this field and gate, where they aren't exact."""
        if self.follows_time_scale(field):
            return float(f"{self.method_for(gate).default_step / _PAPER_STEP * hopf_step(field):.12g}")
        return self.step_of_ei_pairs(gate)

    def step_of_ei_pairs(self, gate: GateKind) -> float:
        """`longest_step` for a field of EI pairs, which is the same for all of them."""
        method, duration = self.method_for(gate), self.config.duration
        if self.config.dt is None and method.shortest_default_step:
            steps = steps_meeting(
                duration, method.default_step, method.shortest_default_step, self._records_to_meet
            )
            return duration / steps
        return self.config.dt or method.default_step

    def nominal_step(self, fields: Iterable[Field], gate: GateKind) -> float | None:
        """The step that a folder records for this gate, or None if it may differ from field to field."""
        if (self.config.dt is None and self.may_be_exact(gate)) or any(map(self.follows_time_scale, fields)):
            return None
        return self.step_of_ei_pairs(gate)

    def step_count(self, field: Field, gate: GateKind) -> int:
        """The number of steps in the cell's run."""
        config = self.config
        if not self.is_exact(field, gate):
            return steps_of(config.duration, self.longest_step(field, gate))
        longest = min(config.dt or math.inf, _time_between_checks(field))
        if config.signals:
            longest = min(longest, LONGEST_INTERVAL)
        # This many steps meet each recorded time, and each judged time or nearly.
        records = self._records_to_meet
        multiple = min(
            math.lcm(self._judged_times, records), records * math.ceil(_FINE_EXACT_STEPS / records)
        )
        return steps_of(config.duration, longest, multiple)

    def time_grid(self, field: Field, gate: GateKind) -> TimeGrid:
        """The steps of a cell that has this field and this kind of gate."""
        duration, steps = self.config.duration, self.step_count(field, gate)
        if self.first_step + steps > MOST_STEPS:
            raise InputError(
                f"With start's, the steps would pass the limit of {MOST_STEPS:,}. Shorten duration."
            )
        most_between_checks = min(_MOST_STEPS_BETWEEN_CHECKS, math.ceil(steps / self._judged_times))
        between_checks = np.clip(_time_between_checks(field) * steps / duration, 1, most_between_checks)
        return TimeGrid(
            duration=duration,
            steps=steps,
            judged_times=min(self._judged_times, steps),
            records=min(self.kept_records or self._records_to_meet, steps),
            steps_between_checks=int(between_checks),
            sampling=self._sampling(field, steps) if self.config.signals else None,
            first_step=self.first_step,
            start_time=self.start_time,
        )

    def has_unknown_rhythm(self, field: Field) -> bool:
        """Whether something may oscillate beyond the band that suits the field's own sites.

        A gate can't: it scales each site by a positive factor, whose sidebands are below the carrier.
        """
        return self.has_stimulus or self.method.has_own_rhythm or _coupling_may_leave_the_band(field)

    def _sampling(self, field: Field, steps: int) -> Sampling:
        """When the signals are sampled in a run of this field that has so many steps."""
        takes_every_step = self.rules.samples_unknown_rhythms and self.has_unknown_rhythm(field)
        hertz = None if takes_every_step else highest_frequency(field)
        cycle = 1 / field.pair.frequency if hopf_parts(field) else None
        sampling = Sampling.of(steps, self.config.duration / steps, hertz, cycle)
        return replace(sampling, peaks_double_zero_hertz=self.rules.peaks_double_zero_hertz)

    @property
    def _judged_times(self) -> int:
        return self.config.records if self.rules.judge_at_records else JUDGED_TIMES

    @property
    def _records_to_meet(self) -> int:
        return self.config.records if self.meets_records else self._judged_times


def _time_between_checks(field: Field) -> float:
    return _GROWTH_BETWEEN_CHECKS / max(fastest_growth(field), 1e-30)


def highest_frequency(field: Field) -> float:
    """The frequency of the field's fastest site, in Hz. For EI pairs it counts as at least 1."""
    least = field.pair.frequency if hopf_parts(field) else 1
    return float(np.abs(field.pair.frequency + additions_of(field).hertz).max(initial=least))


@lru_cache(maxsize=1024)
def hopf_step(field: Field) -> float:
    """A Hopf network's default step under `cartesian`, in seconds.

    It is short enough to sample the rhythm, and for the fastest rate in the equation at δ = 1. It is rounded
    down to 1, 2 or 5 times a power of ten, so that similar fields take the same steps and so share their
    noise. Stored members depend on this rule, so it can't change without a new format.
    """
    hopf = hopf_parts(field)
    assert hopf
    # A limit cycle relaxes at the rate 2a, the noise seldom takes Z² beyond 6σ, and a run starts at Z ≤ 1.
    inhibition = max(2 * max(float(hopf.bifurcation.max()), 0) + 6 * hopf.oscillator.sigma, 1)
    detuning = math.tau * float(np.abs(hopf.additions.hertz).max())
    rate = max(coupling_norm(field), abs(hopf.oscillator.damping), detuning, inhibition)
    longest = min(_RATE_TIMES_STEP / rate, 1 / (SAMPLES_PER_CYCLE * highest_frequency(field)))
    # Round values of the parameters often fall on a limit, which another machine's rounding mustn't cross.
    longest *= 1 + 1e-9
    power = 10.0 ** math.floor(math.log10(longest))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= longest)


def _coupling_may_leave_the_band(field: Field) -> bool:
    """Whether the coupling may shift a mode's frequency beyond the band that suits the field's sites.

    The shift, in rad/s, is at most the norm of C's antisymmetric part, or about that of C with delays.
    """
    hertz = highest_frequency(field)
    band = 1 / (2 * interval_for(hertz)) if hopf_parts(field) else band_for(hertz)
    room = math.tau * (TRUSTED_SHARE * band - hertz)
    if coupling_norm(field) <= room:
        return False
    if additions_of(field).speed:
        return True
    return not is_lattice(field) and _antisymmetric_norm(field) > room


@lru_cache(maxsize=8)
def _antisymmetric_norm(field: Field) -> float:
    return float(np.linalg.norm(field.matrix - field.matrix.T, 2)) / 2


def steps_of(duration: float, longest: float, multiple: int = 1) -> int:
    """The fewest steps, in a multiple of `multiple`, of which none is longer than `longest` seconds."""
    if (needed := duration / longest) + multiple > MOST_STEPS:
        raise InputError(
            f"duration={duration:g} needs {needed:.3g} steps, and the limit is {MOST_STEPS:,}. "
            "Shorten it, or raise dt. Both are in seconds."
        )
    return multiple * max(1, math.ceil(needed / multiple * (1 - 1e-12)))


def steps_meeting(duration: float, longest: float, shortest: float, records: int) -> int:
    """The fewest steps, of at most `longest` seconds, that meet each judged and recorded time.

    If even steps of `shortest` seconds would miss some of those times, it is their number.
    """
    finest = steps_of(duration, min(longest, shortest))
    times = math.lcm(JUDGED_TIMES, records)
    return finest if finest % times else steps_of(duration, longest, times)
