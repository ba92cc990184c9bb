"""Refusing values that can't work, and warning of those that would mislead, before any computing."""

import math
from collections.abc import Iterable
from functools import partial

import jax
import numpy as np

from jaxfield.errors import (
    AccuracyWarning,
    InputError,
    InputWarning,
    ResultWarning,
    warn,
)
from jaxfield.measures.entropy import EntropyOptions, endless_noise_entropy, is_clear_of_noise, noise_entropy
from jaxfield.measures.outcomes import ENTROPY_CUTOFF
from jaxfield.model.field import Field, additions_of, coupling_norm, fastest_growth, is_lattice
from jaxfield.model.gates import built_in, rule_of
from jaxfield.precision import computing_in
from jaxfield.problem.config import ESCAPE_AMPLITUDE
from jaxfield.problem.functions import Shape
from jaxfield.problem.inhibition import Inhibition, keywords_of
from jaxfield.problem.problem import Problem, shapes_of
from jaxfield.problem.stimulus import STIMULUS_DTYPE
from jaxfield.schemes.delayed import STABLE_RATE_TIMES_STEP, history_slots
from jaxfield.schemes.forcing import Quadrature, forcing

# The usual cut-off, as a share of what noise scores with the usual options.
_CUTOFF_SHARE = ENTROPY_CUTOFF / endless_noise_entropy(EntropyOptions())
_LARGEST_LIKELY_NORM = 1000
_STIMULUS_VALUES_TRIED = 2 * 10**7


def run_preflight_checks(problem: Problem) -> None:
    """Every question calls this, so that all give the same warnings."""
    _check_lengths(problem)
    _check_steps(problem)
    _check_values(problem)
    if problem.grid.field_parameters:
        # The result will need them, and with delays they can be out of reach.
        _ = problem.grid.growth_rates
    _warn_of_idle_arguments(problem)
    _warn_of_scales(problem)
    _check_stimulus(problem)
    warn_of_cutoff(
        problem.event_set.cutoffs.entropy_cutoff, problem.settings.entropy, shapes_of(problem.grid)
    )


def _check_lengths(problem: Problem) -> None:
    m = problem.settings.entropy.m
    for field in problem.grid.variants:
        if is_lattice(field) and (line := min(field.shape)) < m + 2:
            raise InputError(
                f"Entropy with m={m} needs {m + 2} sites in a line, got {line}. Give more sites or a lower m."
            )


def _largest_delta(problem: Problem, field: Field) -> float:
    return (
        problem.grid.largest["delta"]
        if "delta" in problem.grid.values
        else field.delta_for(problem.grid.least["bound"])
    )


def _check_steps(problem: Problem) -> None:
    """Refuse a step that is unstable, and warn once, of the worst, if it is too long to be accurate."""
    findings = [
        _fastest_rate(problem, field, gate) for field in problem.grid.variants for gate in problem.gates
    ]
    excess, message = max(findings)
    if round(excess, 9) > 1:
        warn(message, AccuracyWarning)


def _fastest_rate(problem: Problem, field: Field, gate: Inhibition) -> tuple[float, str]:
    """The step as a multiple of the longest accurate one, and the warning to give if that is above 1."""
    method, dt = problem.settings.method_for(gate), problem.time_grid(field, gate).dt
    accurate = method.accurate_rate_times_step
    if accurate is None or problem.settings.is_exact(field, gate):
        return 0.0, ""
    additions, norm = additions_of(field), coupling_norm(field)
    rates = {
        "‖C‖": norm,
        "λ": abs(field.pair.damping),
        "2π·detuning": math.tau * np.abs(additions.hertz).max(),
    }
    if gate.level != 0:
        rates["delta"] = _largest_delta(problem, field)
    name, rate = max(rates.items(), key=lambda item: item[1])
    finding = f"{name}·dt is {rate * dt:.3g} ({name} = {rate:g} /s, dt = {dt:g} s)"
    # Lengthening a default step never makes it an error.
    step = min(dt, problem.settings.dt or method.shortest_default_step or dt)
    is_unstable = rate * step >= 1 and (not method.decays_exactly or fastest_growth(field) * step >= 1)
    if is_unstable or (history_slots(field, dt) and norm * dt > STABLE_RATE_TIMES_STEP):
        remedy = f"Give dt={0.9 * accurate / rate:.1g} or less."
        if norm > _LARGEST_LIKELY_NORM and not is_lattice(field):
            remedy = (
                "Weights are in 1/s, so scale counts first: give the field normalize='spectral' and a "
                "strength such as 100 (--normalize, --strength). If they are meant as they are, "
                f"{remedy.lower()}"
            )
        raise InputError(f"{finding}, at which the steps are unstable. {remedy}")
    alpha = f"Above {accurate} the step can bias amplitudes by over 1 %."
    return rate * dt / accurate, f"{finding}. {alpha} Give a dt of at most {accurate / rate:.3g}."


def _check_values(problem: Problem) -> None:
    limit, largest = ESCAPE_AMPLITUDE[problem.settings.dtype], problem.grid.largest["start_amplitude"]
    if largest >= limit:
        raise InputError(
            f"start_amplitude must be below {limit:g}, where a member counts as escaped, got "
            f"{largest:g}. Give a smaller one."
        )
    for gate in problem.gates:
        declared = built_in(gate.function)
        for name in set(declared.positive if declared else ()) & set(gate.parameters):
            if problem.grid.least[name] <= 0:
                raise InputError(
                    f"{name} must be above 0, got {problem.grid.least[name]:g}. Give a larger value."
                )


def _warn_of_idle_arguments(problem: Problem) -> None:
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


def _check_stimulus(problem: Problem) -> None:
    """In the first and the last cell, compare its integral with one from three times as many points."""
    if not (stimulus := problem.settings.stimulus):
        return
    field, integrated = problem.grid.variants[0], jax.jit(partial(forcing, stimulus=stimulus.function))
    time_grid = max(
        (problem.time_grid(field, gate) for gate in problem.gates), key=lambda time_grid: time_grid.dt
    )
    rules = [
        Quadrature.of(field.pair, time_grid.dt, has_edges=stimulus.has_edges, parts=parts) for parts in (1, 3)
    ]
    affordable = _STIMULUS_VALUES_TRIED // len(rules[1].times) // (1 if stimulus.is_uniform else field.sites)
    starts = time_grid.time(np.arange(0, time_grid.steps, math.ceil(time_grid.steps / max(affordable, 1))))
    for cell in {0, problem.grid.size - 1}:
        of_cell = problem.grid.values_of(np.array([cell]))
        values = {name: float(of_cell[name][0]) for name in stimulus.parameters}
        with computing_in(STIMULUS_DTYPE):
            coarse, fine = (np.asarray(integrated(starts, rule, values)) for rule in rules)
        if np.abs(coarse - fine).sum() > 0.01 * np.abs(fine).sum():
            warn(
                f"The stimulus {stimulus.name!r} changes too fast for steps of {time_grid.dt:g} s, and its "
                "effect is off by over 1 %. Shorten dt until this warning goes: try "
                f"{time_grid.dt / 10:.1g}.",
                AccuracyWarning,
            )
            return


def _warn_of_scales(problem: Problem) -> None:
    ceiling, plastic = (
        problem.event_set.cutoffs.ceiling,
        [gate for gate in problem.gates if gate.level is None],
    )
    sizes = {"start_amplitude": problem.grid.largest["start_amplitude"]}
    if plastic and "threshold" in problem.grid.values:
        sizes["threshold"] = problem.grid.largest["threshold"]
    for name, size in sizes.items():
        if size >= ceiling / 2:
            warn(
                f"{name}={size:g} is so near the ceiling, {ceiling:g}, that 'bounded' says little. "
                f"Raise the ceiling to {10 * size:g} or more.",
                ResultWarning,
            )
    if "threshold" in sizes and not problem.own_scheme and any(built_in(gate.function) for gate in plastic):
        noise = min(_amplitude_of_noise(problem, field) for field in problem.grid.variants)
        if 0 < sizes["threshold"] < noise / 10:
            warn(
                f"threshold={sizes['threshold']:g} is far below the amplitude that noise alone gives under "
                f"the scheme {problem.settings.method.name!r}, about {noise:.2g}, so the gate is always "
                "fully "
                f"on. Thresholds that matter there start near {noise:.1g}.",
                InputWarning,
            )


def _amplitude_of_noise(problem: Problem, field: Field) -> float:
    """That of an uncoupled site under full inhibition."""
    size = problem.settings.method.noise_factor * float(np.linalg.norm(field.pair.noise_matrix))
    decay = field.pair.damping + _largest_delta(problem, field)
    return size / math.sqrt(2 * decay) if decay > 0 else 0.0


def warn_of_cutoff(cutoff: float, options: EntropyOptions, shapes: Iterable[Shape]) -> None:
    """Warn if mere noise would pass for a pattern, or scores so high that the cut-off is too strict."""
    usable = [shape for shape in shapes if min(shape) >= options.m + 2]
    if not usable:
        return
    shape, endless = min(usable, key=math.prod), endless_noise_entropy(options)
    where = f"With these entropy_options on {math.prod(shape):,} sites, noise alone scores about"
    if cutoff == ENTROPY_CUTOFF and 2 * cutoff < _CUTOFF_SHARE * endless < math.inf:
        warn(
            f"{where} {endless:.2g}, so entropy_cutoff={cutoff:g} may miss clear patterns. "
            f"A cut-off that fits is {_CUTOFF_SHARE * endless:.2g}.",
            ResultWarning,
        )
    if is_clear_of_noise(cutoff, options, shape) or (noise := noise_entropy(options, shape)).low >= cutoff:
        return
    fitting = min(_CUTOFF_SHARE * noise.typical, noise.low)
    remedy = f"A cut-off that fits is {fitting:.2g}." if fitting > 0 else "Give a smaller r or more sites."
    warn(
        f"{where} {min(noise.typical, endless):.2g}, and can pass for a pattern under "
        f"entropy_cutoff={cutoff:g}. {remedy}",
        ResultWarning,
    )
