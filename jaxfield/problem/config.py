"""What all the members of a run or a sweep have in common, checked once."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxfield.errors import InputError
from jaxfield.measures.built_in import BUILT_IN, Measure, Summary, final, late
from jaxfield.measures.entropy import EntropyOptions
from jaxfield.measures.signals import LONGEST_INTERVAL, SIGNALS, VOLTAGES, Sampling, SignalSummary
from jaxfield.model.field import Field, additions_of, fastest_growth
from jaxfield.problem.inhibition import Inhibition
from jaxfield.problem.stimulus import Stimulus
from jaxfield.problem.time_grid import JUDGED_TIMES, TimeGrid, steps_meeting, steps_of
from jaxfield.schemes.base import Method, Scheme
from jaxfield.schemes.cartesian_explicit import is_exact
from jaxfield.schemes.registry import METHODS
from jaxfield.validation import choice, number, short_repr, whole_number

Attributes = dict[str, str | float]
# The rules by which members are stepped and judged. A folder keeps those that it began with.
RULES = 2
# A member is frozen above this amplitude. Between checks it grows by e^5 at most, and is then squared.
ESCAPE_AMPLITUDE = {"float32": 1e16, "float64": 1e150}
_GROWTH_BETWEEN_CHECKS = 5.0
_MOST_STEPS_BETWEEN_CHECKS = 50
# With this many exact steps, each judged time is met within 1/4000 of the run.
_FINE_EXACT_STEPS = 2000


class Dwell(NamedTuple):
    """How long the entropy must stay on one side of the cut-off for a change to count."""

    seconds: float
    cutoff: float

    @classmethod
    def checked(cls, dwell: object, duration: float, cutoff: float) -> "Dwell":
        seconds = number("dwell", dwell, at_least=0)
        if seconds >= duration:
            raise InputError(
                f"dwell must be below the duration, {duration:g} s, got {seconds:g}. Shorten it."
            )
        return cls(seconds, cutoff)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything but the field, the gate and the cell's own values that decides a member's numbers.

    Attributes:
        steps_meet_records: Whether the steps are chosen to fall on `records` even times, as in a run.
        kept_records: How many times to keep, or None in a sweep. A replay may keep more or fewer.
    """

    method: Method
    duration: float
    dt: float | None
    dtype: str
    seed: int
    records: int
    steps_meet_records: bool
    kept_records: int | None
    entropy: EntropyOptions
    measures: tuple[Measure, ...]
    dwell: Dwell | None
    stimulus: Stimulus | None = None
    signals: tuple[str, ...] = ()
    rules: int = RULES

    def under(self, rules: int) -> "Settings":
        """These settings under the rules of an older folder."""
        if rules == RULES:
            return self
        # What was then called cartesian now has a name of its own.
        method = next(
            (each.explicit_form for each in METHODS.values() if _is_either_form(each, self.method)), None
        )
        return replace(
            self,
            rules=rules,
            method=method or self.method,
            entropy=replace(self.entropy, knows_synchrony=False),
        )

    def method_for(self, inhibition: Inhibition) -> Method:
        """The method that steps this gate."""
        return (inhibition.needs_explicit_step and self.method.explicit_form) or self.method

    @property
    def _records_met(self) -> int:
        return self.records if self.steps_meet_records or self.rules == 1 else JUDGED_TIMES

    def _steps(self, inhibition: Inhibition) -> int:
        """Where the step isn't exact."""
        method = self.method_for(inhibition)
        if self.dt is None and method.shortest_default_step:
            return steps_meeting(
                self.duration, method.default_step, method.shortest_default_step, self._records_met
            )
        return steps_of(self.duration, self.dt or method.default_step)

    def longest_step(self, inhibition: Inhibition) -> float:
        """The `dt` that gives this gate's steps, where they aren't exact."""
        method = self.method_for(inhibition)
        is_chosen = self.dt is None and method.shortest_default_step
        return self.duration / self._steps(inhibition) if is_chosen else self.dt or method.default_step

    def is_exact(self, field: Field, inhibition: Inhibition) -> bool:
        """Whether the model is stepped by its exact transition."""
        return (
            self.method.build_exact is not None and not self.stimulus and is_exact(field, inhibition.function)
        )

    def time_grid(self, field: Field, inhibition: Inhibition) -> TimeGrid:
        """The steps for this field and gate. They never depend on δ or on any other cell."""
        safe_time = _GROWTH_BETWEEN_CHECKS / max(fastest_growth(field), 1e-30)
        judged = JUDGED_TIMES if self.rules > 1 else self.records
        records = self._records_met
        if self.is_exact(field, inhibition):
            longest = min(self.dt or math.inf, safe_time, LONGEST_INTERVAL if self.signals else math.inf)
            steps = steps_of(self.duration, longest, _exact_multiple(judged, records))
        else:
            steps = self._steps(inhibition)
        most_between_checks = min(_MOST_STEPS_BETWEEN_CHECKS, math.ceil(steps / judged))
        return TimeGrid(
            duration=self.duration,
            steps=steps,
            judged_times=min(judged, steps),
            records=min(self.kept_records or records, steps),
            steps_between_checks=int(np.clip(safe_time * steps / self.duration, 1, most_between_checks)),
            sampling=Sampling.of(steps, self.duration / steps, _highest_hertz(field))
            if self.signals
            else None,
        )

    def build(self, field: Field, inhibition: Inhibition, dt: float) -> Scheme:
        """The pure scheme for this field and gate."""
        method = self.method_for(inhibition)
        build = (self.is_exact(field, inhibition) and method.build_exact) or method.build
        return build(field, inhibition.gate, dt=dt, dtype=self.dtype)

    def watches(self, inhibition: Inhibition) -> bool:
        """Whether to track how well a gate is followed, since a user's may be steep or pass 1."""
        is_checked = self.method.accurate_rate_times_step is not None
        return self.rules > 1 and is_checked and inhibition.built_in_name is None

    def attributes(self, gates: Sequence[Inhibition]) -> Attributes:
        """The settings as plain values, under the names of their arguments."""
        attributes: Attributes = {
            "scheme": self.method.name,
            "inhibition": ", ".join(gate.name for gate in gates),
            "duration": self.duration,
            "dt": max(steps := {self.longest_step(gate) for gate in gates}),
            "dtype": self.dtype,
            "seed": self.seed,
            "records": self.kept_records or self.records,
            "entropy_options": json.dumps(self.entropy.arguments),
        }
        # An exact step has no default length, and gates may differ in theirs.
        is_any_exact = any(self.is_exact(_ANY_RING, gate) for gate in gates)
        if self.dt is None and (is_any_exact or len(steps) > 1):
            del attributes["dt"]
        if self.rules > 1:
            attributes["rules_version"] = self.rules
            attributes["built_in_inhibition"] = " ".join(
                gate.name for gate in gates if gate.built_in_name == gate.name
            )
        if self.measures:
            attributes["own_measures"] = ", ".join(measure.name for measure in self.measures)
        if self.stimulus:
            attributes["stimulus_function"] = self.stimulus.name
        if self.signals:
            attributes["signals_kept"] = ", ".join(self.signals)
        if self.dwell:
            attributes |= {"pattern_dwell": self.dwell.seconds, "dwell_cutoff": self.dwell.cutoff}
        return attributes


_ANY_RING = Field.ring("A")


def _highest_hertz(field: Field) -> float:
    return float(np.abs(field.pair.frequency + additions_of(field).hertz).max(initial=1))


def _is_either_form(method: Method, other: Method) -> bool:
    return method.explicit_form is not None and other.build in (method.build, method.explicit_form.build)


def _exact_multiple(judged: int, records: int) -> int:
    """A number of equal steps that meets each recorded time, and each judged time or nearly."""
    return min(math.lcm(judged, records), records * math.ceil(_FINE_EXACT_STEPS / records))


def checked_records(records: object) -> int:
    """The number of times to keep."""
    return whole_number("records", records, at_least=1, at_most=10**7)


def checked_signals(signals: object, *, is_one_run: bool) -> tuple[str, ...]:
    """From a name, a list of them, or None."""
    known = (*SIGNALS, VOLTAGES)
    listed = signals if isinstance(signals, list | tuple) else [] if signals is None else [signals]
    chosen = {choice("signal", name, known) for name in listed}
    if VOLTAGES in chosen and not is_one_run:
        raise InputError("The signal 'voltages' is a trajectory, which only simulate keeps. Leave it out.")
    return tuple(name for name in known if name in chosen)


def checked_entropy_options(options: object) -> EntropyOptions:
    """From a dict, or None."""
    if not isinstance(options, Mapping | None):
        raise InputError(
            f"entropy_options must be a dict, got {short_repr(options)}. Give one such as {{'m': 2}}."
        )
    return EntropyOptions.checked(**(options or {}))


def own_measure_names(attributes: Mapping[str, object]) -> list[str]:
    """The names of the user's measures in a result with these attributes."""
    return str(attributes.get("own_measures", "")).replace(",", " ").split()


def signal_names(attributes: Mapping[str, object]) -> list[str]:
    """The signals in a result with these attributes."""
    return str(attributes.get("signals_kept", "")).replace(",", " ").split()


def summaries(attributes: Mapping[str, object]) -> list[Summary | SignalSummary]:
    """What a sweep with these attributes keeps of the measures and signals."""
    own = [summary(name, name) for name in own_measure_names(attributes) for summary in (late, final)]
    of_signals = [
        each for name in signal_names(attributes) if name in SIGNALS for each in SIGNALS[name].summaries
    ]
    return [*(summary for measure in BUILT_IN for summary in measure.summaries), *own, *of_signals]


def member_variables(attributes: Mapping[str, object]) -> list[str]:
    """The numbers that a result with these attributes has for each member."""
    times = ["formed_at", "lost_at"] if "pattern_dwell" in attributes else []
    return [*(summary.name for summary in summaries(attributes)), "escape_time", *times]
