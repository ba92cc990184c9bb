"""Warnings of values that look as if they were meant in another unit.

jaxfield takes seconds, Hz, millimetres and m/s, where other simulators take milliseconds or rad/s.
"""

import math
from collections.abc import Iterator

from jaxfield.errors import InputWarning, warn
from jaxfield.model.field import Field, additions_of, coupling_norm, hopf_parts
from jaxfield.model.pair import EIPair
from jaxfield.problem.problem import Problem

# Beyond each of these, a value is more likely in the wrong unit than meant.
_LONGEST_TIME_CONSTANT = 0.5  # s
_HIGHEST_FREQUENCY = 200  # Hz
_LONGEST_DURATION, _SLOWEST_FAST_RHYTHM = 1000, 4  # s, for rhythms above so many Hz
_SMALLEST_BRAIN = 0.5  # mm
_HIGHEST_SPEED = 500  # m/s
_STRONGEST_COUPLING = 300  # ‖C‖ / ω


def warn_of_units(problem: Problem) -> None:
    """Warn once of each argument that looks wrong in any of the problem's fields."""
    doubts: dict[str, str] = {}
    for field in problem.grid.variants:
        for name, message in _doubts(field, problem.config.duration):
            doubts.setdefault(name, message)
    for message in doubts.values():
        warn(message, InputWarning)


def _doubts(field: Field, duration: float) -> Iterator[tuple[str, str]]:
    """Yield the name of each doubtful value, with the warning about it."""
    pair, additions, hertz = field.pair, additions_of(field), field.pair.frequency
    if isinstance(pair, EIPair):
        for name in ("tau_e", "tau_i"):
            if (tau := getattr(pair, name)) >= _LONGEST_TIME_CONSTANT:
                meant = f"If you meant milliseconds, give {tau / 1000:g}."
                yield name, f"{name}={tau:g} is in seconds, so the pair oscillates at {hertz:.2g} Hz. {meant}"
    if hopf_parts(field):
        yield from _doubts_of_a_hopf_network(field, duration)
    if duration >= _LONGEST_DURATION and hertz > _SLOWEST_FAST_RHYTHM:
        meant = f"If you meant milliseconds, give {duration / 1000:g}."
        yield "duration", f"duration={duration:g} is in seconds, or {duration * hertz:,.0f} cycles. {meant}"
    if additions.lengths and 0 < (longest := additions.lengths.values.max()) < _SMALLEST_BRAIN:
        meant = "If they are in metres, multiply them by 1000."
        yield "lengths", f"lengths are in millimetres, and the longest is only {longest:.2g}. {meant}"
    if additions.speed and additions.speed > _HIGHEST_SPEED:
        meant = f"If you meant mm/s, give {additions.speed / 1000:g}."
        yield "speed", f"speed={additions.speed:g} is in m/s, which is far faster than any axon. {meant}"


def _doubts_of_a_hopf_network(field: Field, duration: float) -> Iterator[tuple[str, str]]:
    hertz = field.pair.frequency
    if hertz > _HIGHEST_FREQUENCY:
        meant = f"If you meant ω in rad/s, give {hertz / math.tau:.4g}."
        yield "frequency", f"frequency={hertz:g} is in Hz, which is faster than the brain's rhythms. {meant}"
    if duration * hertz < 1:
        remedy = "Give a longer duration, or check that frequency is in Hz."
        yield "duration", f"duration={duration:g} is in seconds, under one cycle at {hertz:g} Hz. {remedy}"
    if (norm := coupling_norm(field)) > _STRONGEST_COUPLING * field.pair.angular_frequency:
        remedy = "If the weights are streamline counts, give normalize='max' or 'rows' (--normalize)."
        yield "weights", f"The coupling reaches {norm:.3g} /s, far beyond a rhythm of {hertz:g} Hz. {remedy}"
