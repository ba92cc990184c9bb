"""The steps of a run, and those at which it is checked, judged and recorded."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.measures.signals import Sampling

MOST_STEPS = 2**31 - 1
# Members are judged at this many times after the start, however many are recorded.
JUDGED_TIMES = 100


class Segment(NamedTuple):
    """A stretch of steps, and whether it ends with a check for escapes and with a record."""

    first: int
    last: int
    check: bool
    record: bool


@dataclass(frozen=True, kw_only=True)
class TimeGrid:
    """`steps` equal steps over `duration`. It is judged and recorded at the start and so many times after."""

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
        return self.duration / self.steps

    def _evenly(self, times: int) -> NDArray[np.int64]:
        return (np.arange(times + 1) * self.steps + times // 2) // times

    def recorded_steps(self) -> NDArray[np.int64]:
        """The steps that a run keeps."""
        return self._evenly(self.records)

    def judged_steps(self) -> NDArray[np.int64]:
        """The steps from which a member's outcome follows."""
        return self._evenly(self.judged_times)

    def late_steps(self) -> NDArray[np.int64]:
        """The judged steps in the last fifth of the run."""
        steps = self.judged_steps()
        return steps[5 * steps >= 4 * self.steps]

    def time(self, steps: NDArray) -> NDArray[np.float64]:
        """The time after so many of this run's steps, in seconds."""
        return self.start_time + steps / self.steps * self.duration

    def segments(self, measured: NDArray[np.int64]) -> Iterator[Segment]:
        """The stretches between the checks and the steps to be measured, which never move a check."""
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


def steps_of(duration: float, longest: float, multiple: int = 1) -> int:
    """The least multiple of `multiple` at which no step is longer than `longest`."""
    if (needed := duration / longest) + multiple > MOST_STEPS:
        raise InputError(
            f"duration={duration:g} needs {needed:.3g} steps, and the limit is {MOST_STEPS:,}. "
            "Shorten it, or raise dt. Both are in seconds."
        )
    return multiple * max(1, math.ceil(needed / multiple * (1 - 1e-12)))


def steps_meeting(duration: float, longest: float, shortest: float, records: int) -> int:
    """The fewest steps, of at most `longest`, that meet the judged and recorded times of `shortest`."""
    finest = steps_of(duration, min(longest, shortest))
    times = math.lcm(JUDGED_TIMES, records)
    return finest if finest % times else steps_of(duration, longest, times)
