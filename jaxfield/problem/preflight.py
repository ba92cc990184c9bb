"""Checks made before any computing: values that can't work are refused, and misleading ones warned of.

Each check looks at every cell, so that a cell is warned of in a sweep whenever it would be alone.
"""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxfield.errors import (
    AccuracyWarning,
    InputError,
    InputWarning,
    ResultWarning,
    warn,
)
from jaxfield.measures.entropy import EntropyOptions, endless_noise_entropy, is_clear_of_noise, noise_entropy
from jaxfield.measures.outcomes import ENTROPY_CUTOFF, ESCAPE_AMPLITUDE
from jaxfield.measures.signals import SAMPLES_PER_CYCLE
from jaxfield.model.field import Field, additions_of, coupling_norm, fastest_growth, hopf_parts, is_lattice
from jaxfield.model.gates import find_built_in, is_at_most_one, rule_of
from jaxfield.precision import check_device_has
from jaxfield.problem.aliasing import check_sampling
from jaxfield.problem.config import Config
from jaxfield.problem.inhibition import Inhibition, keywords_of
from jaxfield.problem.problem import Problem
from jaxfield.problem.stimulus import DrivenCell, check_stimulus
from jaxfield.problem.time_grid import highest_frequency
from jaxfield.problem.units import warn_of_units
from jaxfield.schemes.delayed import STABLE_RATE_TIMES_STEP, history_slots
from jaxfield.validation import round_down

# The usual cut-off, as a share of what noise scores with the usual options.
_CUTOFF_SHARE = ENTROPY_CUTOFF / endless_noise_entropy(EntropyOptions())
# A network whose ‖C‖ is above this, in 1/s, most likely holds counts that haven't been scaled.
_LARGEST_LIKELY_NORM = 1000


def run_preflight_checks(problem: Problem) -> None:
    """Run every check. All the entry points use this, so that they give the same warnings."""
    if problem.execution.client is None:
        check_device_has(problem.config.dtype)
    # A wrong unit may be the cause of an error further down.
    warn_of_units(problem)
    _check_enough_sites(problem)
    _check_steps(problem)
    check_sampling(problem)
    _check_values(problem)
    if problem.grid.field_parameters:
        # The result will need them, and with delays they can be out of reach.
        _ = problem.grid.growth_rates
    _warn_of_idle_arguments(problem)
    _warn_of_hopf_settings(problem)
    _warn_of_bound_without_limit(problem)
    _warn_of_ceiling(problem)
    _warn_of_low_thresholds(problem)
    _check_stimulus_in_each_cell(problem)
    warn_of_cutoff(problem.config, problem.grid.variants)


def _check_enough_sites(problem: Problem) -> None:
    m = problem.config.entropy_options.m
    for field in problem.grid.variants:
        if is_lattice(field) and (line := min(field.shape)) < m + 2:
            raise InputError(
                f"Entropy with m={m} needs {m + 2} sites in a line, got {line}. Give more sites or a lower m."
            )


def _largest_delta(problem: Problem, field: Field) -> float:
    grid = problem.grid
    return grid.largest["delta"] if "delta" in grid.values else field.delta_for(grid.least["bound"])


class _StepLimit(NamedTuple):
    """The fastest rate in the cells that have one field and one gate, held against their step.

    Attributes:
        rate: In 1/s. `name` is what a message calls it.
        accurate: The largest rate times step at which the scheme is accurate.
    """

    field: Field
    name: str
    rate: float
    dt: float
    accurate: float
    is_unstable: bool

    @property
    def excess(self) -> float:
        """The step as a multiple of the longest accurate one."""
        return round(self.rate * self.dt / self.accurate, 9)

    def __str__(self) -> str:
        name, rate, dt = self.name, self.rate, self.dt
        return f"{name}·dt is {rate * dt:.3g} ({name} = {rate:g} /s, dt = {dt:g} s)"


def _check_steps(problem: Problem) -> None:
    """Refuse an unstable step and warn of an inaccurate one, with a `dt` that suits every cell."""
    pairs = [(field, gate) for field in problem.grid.variants for gate in problem.gates]
    limits = [limit for pair in pairs if (limit := _step_limit(problem, *pair))]
    suitable = min((limit.accurate / max(limit.rate, 1e-30) for limit in limits), default=math.inf)
    fastest_rhythm = max(problem.grid.variants, key=highest_frequency)
    if problem.config.signals:
        suitable = min(suitable, 1 / (SAMPLES_PER_CYCLE * highest_frequency(fastest_rhythm)))
    worst = max(limits, key=lambda limit: (limit.is_unstable, limit.excess), default=None)
    if worst and worst.is_unstable:
        remedy = f"Give dt={round_down(suitable):g} or less."
        if coupling_norm(worst.field) > _LARGEST_LIKELY_NORM and not is_lattice(worst.field):
            remedy = (
                "Weights are in 1/s, so scale counts first: give the field normalize='spectral' and a "
                "strength such as 100 (--normalize, --strength). If they are meant as they are, "
                f"{remedy.lower()}"
            )
        raise InputError(f"{worst}, at which the steps are unstable. {remedy}")
    if worst and worst.excess > 1:
        warn(
            f"{worst}. Above {worst.accurate} the step can bias amplitudes by over 1 %. Give a dt of at most "
            f"{round_down(suitable, 3):g}.",
            AccuracyWarning,
        )
    for field, gate in pairs:
        # This refuses a run that has too many steps.
        problem.time_grid(field, gate)


def _step_limit(problem: Problem, field: Field, gate: Inhibition) -> _StepLimit | None:
    """None where any step will do, or where the scheme is the user's and so can't be judged."""
    stepping = problem.stepping
    method = stepping.method_for(gate.kind)
    if method.accurate_rate_times_step is None or stepping.is_exact(field, gate.kind):
        return None
    rates = {
        "‖C‖": coupling_norm(field),
        "λ": abs(field.pair.damping),
        "2π·detuning": math.tau * np.abs(additions_of(field).hertz).max(),
    }
    # Most built-in gates reach g = 1. Any other may stay far below that or pass it, so the run watches it.
    if gate.level != 0 and (is_at_most_one(gate.function) or problem.rules.bounds_gates_by_delta):
        rates["delta"] = _largest_delta(problem, field)
    name, rate = max(rates.items(), key=lambda item: item[1])
    dt = problem.config.duration / stepping.step_count(field, gate.kind)
    # A default step is refused only if the shortest default would be.
    step = min(dt, problem.config.dt or method.shortest_default_step or dt)
    is_unstable = rate * step >= 1 and (not method.decays_exactly or fastest_growth(field) * step >= 1)
    if history_slots(field, dt) and rates["‖C‖"] * dt > STABLE_RATE_TIMES_STEP:
        is_unstable = True
    return _StepLimit(field, name, rate, dt, method.accurate_rate_times_step, is_unstable)


def _check_values(problem: Problem) -> None:
    config, grid = problem.config, problem.grid
    limit, largest = ESCAPE_AMPLITUDE[config.dtype], grid.largest["start_amplitude"]
    if largest >= limit:
        raise InputError(
            f"start_amplitude must be below {limit:g}, where a member counts as escaped, got "
            f"{largest:g}. Give a smaller one."
        )
    goes_on_timing = problem.start is not None and problem.start.dwell_times is not None
    if config.dwell is not None and config.dwell >= config.duration and not goes_on_timing:
        raise InputError(
            f"dwell must be below the duration, {config.duration:g} s, got {config.dwell:g}. Shorten it."
        )
    for gate in problem.gates:
        declared = find_built_in(gate.function)
        for name in set(declared.positive if declared else ()) & set(gate.parameters):
            if grid.least[name] <= 0:
                raise InputError(f"{name} must be above 0, got {grid.least[name]:g}. Give a larger value.")


def _warn_of_idle_arguments(problem: Problem) -> None:
    """Warn of arguments that no cell uses, which suggests that the user expects an effect that they lack."""
    if any(each.has_distances and not each.speed for each in map(additions_of, problem.grid.variants)):
        warn(
            "The field has lengths or a spacing but no speed, so it has no delays. Give speed, in m/s.",
            InputWarning,
        )
    for gate in problem.gates:
        is_bound = "time" in getattr(rule_of(gate.function), "keywords", {})
        keywords = keywords_of(gate.function)
        if (
            "time" in {*keywords.names} - {*keywords.required}
            and not is_bound
            and not gate.threshold_by_position
        ):
            warn(
                f"The gate {gate.name!r} keeps its default for time. To give it the run's time, remove the "
                "default.",
                InputWarning,
            )
    largest, name = problem.grid.largest, problem.gates[0].name
    if all(gate.level == 0 for gate in problem.gates) and largest.get("delta", True):
        warn(
            f"delta and bound have no effect with the inhibition {name!r}. To use them, give an inhibition "
            "such as 'static' or 'binary'.",
            InputWarning,
        )
    if all(gate.level is not None for gate in problem.gates) and largest.get("threshold"):
        warn(
            f"threshold has no effect with the inhibition {name!r}. To use it, give an inhibition such as "
            "'binary' or 'saturation'.",
            InputWarning,
        )


def _warn_of_hopf_settings(problem: Problem) -> None:
    """Warn of settings with which a Hopf network isn't the model that its user most likely means."""
    if problem.own_scheme or not any(map(hopf_parts, problem.grid.variants)):
        return
    if any(gate.level == 0 for gate in problem.gates):
        warn(
            "Without inhibition a Hopf network is linear. For the model's cubic term, give "
            "inhibition='cubic' and delta=1.",
            InputWarning,
        )
    if problem.stepping.method.noise_factor != 1:
        warn(
            f"The scheme {problem.config.scheme!r} imitates the paper's ring, and doesn't solve the Hopf "
            "model's equation. Use the default scheme.",
            InputWarning,
        )


def _warn_of_bound_without_limit(problem: Problem) -> None:
    """Warn of a `bound` for a gate that has no full inhibition, on any field."""
    for declared in (find_built_in(gate.function) for gate in problem.gates):
        if declared and not declared.is_at_most_one and "bound" in problem.grid.values:
            warn(
                f"bound is the growth rate left at g = 1, but the gate {declared.name!r} has no upper limit. "
                "Give delta, which is usually 1.",
                InputWarning,
            )


def _check_stimulus_in_each_cell(problem: Problem) -> None:
    """Warn if the steps can't follow the stimulus in some cell."""
    if not (stimulus := problem.stimulus):
        return
    grid, indices = problem.grid, np.arange(problem.grid.size)
    columns, time_grid = grid.values_of(indices), cache(problem.time_grid)
    cells = []
    for index, (variant, gate_index) in enumerate(
        zip(grid.variants_of(indices), grid.gates_of(indices), strict=True)
    ):
        field, gate = grid.variants[variant], problem.gates[gate_index]
        values = {
            name: float(columns[name][index]) for name in ("delta", *gate.parameters, *stimulus.parameters)
        }
        cells.append(DrivenCell(field, gate, time_grid(field, gate), values))
    check_stimulus(stimulus, cells, problem.config.dtype)


def _warn_of_ceiling(problem: Problem) -> None:
    """Warn if members start, or are held, at an amplitude that is nearly what counts as unbounded."""
    grid, ceiling = problem.grid, problem.config.ceiling
    sizes = {"start_amplitude": grid.largest["start_amplitude"]}
    if any(gate.level is None and "threshold" in gate.parameters for gate in problem.gates):
        sizes["threshold"] = grid.largest["threshold"]
    for name, size in sizes.items():
        if size >= ceiling / 2:
            warn(
                f"{name}={size:g} is so near the ceiling, {ceiling:g}, that 'bounded' says little. "
                f"Raise the ceiling to {10 * size:g} or more.",
                ResultWarning,
            )


def _warn_of_low_thresholds(problem: Problem) -> None:
    """Warn of a threshold that noise alone passes, as one meant for another scheme would be."""
    grid = problem.grid
    has_a_known_gate = any(gate.level is None and find_built_in(gate.function) for gate in problem.gates)
    if "threshold" not in grid.values or problem.own_scheme or not has_a_known_gate:
        return
    cells = np.arange(grid.size)
    values, variants = grid.values_of(cells), grid.variants_of(cells)
    sizes = np.array([np.linalg.norm(field.pair.noise_matrix) for field in grid.variants])[variants]
    decays = np.array([field.pair.damping for field in grid.variants])[variants] + values["delta"]
    # The amplitude of an uncoupled site under full inhibition
    noise = problem.stepping.method.noise_factor * sizes / np.sqrt(2 * np.where(decays > 0, decays, np.inf))
    is_low = (values["threshold"] > 0) & (values["threshold"] < noise / 10)
    # A diagram is meant to reach down to where the gate is always on.
    if is_low.all() if problem.design.goes_in_rounds else is_low.any():
        worst = np.flatnonzero(is_low)[np.argmax(values["threshold"][is_low])]
        warn(
            f"threshold={values['threshold'][worst]:g} is far below the amplitude that noise alone gives "
            f"under the scheme {problem.config.scheme!r}, about {noise[worst]:.2g}, so the gate is always "
            f"fully on. Thresholds that matter there start near {noise[worst]:.1g}.",
            InputWarning,
        )


def warn_of_cutoff(config: Config, fields: Iterable[Field]) -> None:
    """Warn if mere noise on any of these fields would pass for a pattern, or the cut-off is too strict."""
    # Nobody looks for a pattern in a Hopf network.
    shapes = sorted({field.shape for field in fields if not hopf_parts(field)})
    cutoff, options = config.entropy_cutoff, config.entropy_options
    usable = [shape for shape in shapes if min(shape) >= options.m + 2]
    endless = endless_noise_entropy(options)
    if usable and cutoff == ENTROPY_CUTOFF and 2 * cutoff < _CUTOFF_SHARE * endless < math.inf:
        warn(
            f"With these entropy_options, noise alone scores about {endless:.2g}, so "
            f"entropy_cutoff={cutoff:g} may miss clear patterns. A cut-off that fits is "
            f"{_CUTOFF_SHARE * endless:.2g}.",
            ResultWarning,
        )
    scores = {
        shape: noise_entropy(options, shape)
        for shape in usable
        if not is_clear_of_noise(cutoff, options, shape)
    }
    if scores and (noise := scores[shape := min(scores, key=lambda each: scores[each].low)]).low < cutoff:
        fitting = min(min(_CUTOFF_SHARE * each.typical, each.low) for each in scores.values())
        remedy = (
            f"A cut-off that fits is {round_down(fitting, 2):g}."
            if fitting > 0
            else "Give a smaller r or more sites."
        )
        warn(
            f"With these entropy_options on {math.prod(shape):,} sites, noise alone scores about "
            f"{min(noise.typical, endless):.2g}, and can pass for a pattern under "
            f"entropy_cutoff={cutoff:g}. {remedy}",
            ResultWarning,
        )
