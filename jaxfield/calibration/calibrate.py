"""Fitting an inhibition's parameters to an aim."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from jaxfield.calibration.aims import Aims, Loss
from jaxfield.calibration.checkpoint import Checkpoint
from jaxfield.calibration.descent import Descent, checked_optimizer, descend
from jaxfield.calibration.objective import RECORDS, Objective
from jaxfield.calibration.parameters import Parameters, is_number
from jaxfield.calibration.result import Calibration, check_of
from jaxfield.engine.progress import Progress
from jaxfield.errors import (
    InputError,
    ResultWarning,
    warn,
)
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate, StatefulGate
from jaxfield.precision import computing_in
from jaxfield.problem.call import RESERVED, Call, StimulusFunction
from jaxfield.problem.inhibition import as_gate
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.results import labels
from jaxfield.results.manifest import Manifest
from jaxfield.running import run_ensemble
from jaxfield.storage.request import outline
from jaxfield.validation import as_path, switch, whole_number

_NO_PART_OF_A_FIT = (
    "content",
    "format_version",
    "rules_version",
    "kinds_of_inhibition",
    "independent_cells",
    "entropy_cutoff",
    "ceiling",
    "event_definitions",
)


def calibrate(
    field: Field | str,
    inhibition: Gate | str,
    *,
    fit: Mapping[str, Any],
    delta: float | None = None,
    bound: float | None = None,
    threshold: float | None = None,
    target_amplitude: float | None = None,
    target_order: float | None = None,
    least_inhibition: bool = False,
    stimulus: StimulusFunction | None = None,
    loss: Loss | None = None,
    tolerance: float = 0.05,
    optimizer: Any = None,
    iterations: int = 60,
    positive: Collection[str] | None = None,
    members: int = 8,
    fresh_noise: bool = False,
    check_members: int = 256,
    out: str | os.PathLike[str] | None = None,
    start_amplitude: float = 0.0,
    duration: float = 0.5,
    scheme: str = "cartesian",
    seed: int = 0,
    dt: float | None = None,
    dtype: Any = "float32",
    entropy_options: Mapping[str, Any] | None = None,
    entropy_cutoff: float = ENTROPY_CUTOFF,
    ceiling: float = CEILING,
    progress: bool | None = None,
    **gate_parameters: Any,
) -> Calibration:
    """Fit δ, z* or a gate's or a stimulus's parameters by gradients, then check on fresh members.

    The aims add up, and are measured over the last fifth of the run. The step is shortened if the gate's
    steepness needs that. The other arguments are those of `simulate`.

    Args:
        fit: The start value of each parameter to fit. A gate's own may be any pytree.
        target_amplitude: Aim at this median amplitude. Without it the built-in aims stay under `ceiling`.
        target_order: Aim at a spatial order of at least this.
        least_inhibition: Spend as little δ·g as the other aims allow.
        loss: `loss(late, params)`, to be minimised. `late` maps "median_amplitude", "order", "synchrony"
            and "inhibition_spent" to arrays (member, time), and "amplitude" and "phase" to (member, time,
            site).
        tolerance: The share of a target by which the fresh members may miss it.
        optimizer: Any of optax. By default Adam on clipped gradients, at a rate that decays from 0.2.
        iterations: The most updates.
        positive: The names in `fit` that stay positive, by being fitted as logarithms. By default, the
            single numbers that start positive. δ and z* always do.
        members: In each gradient.
        fresh_noise: Draw new members at each iteration, so that a flexible gate can't fit their noise.
        check_members: In the check, which uses the seed `seed + 1`.
        out: A folder in which the fit is saved as it goes. The same call resumes it.

    Returns:
        A `Calibration`.

    Example:
        fit = jf.calibrate("A", jf.saturation, fit={"threshold": 10}, delta=140, target_amplitude=15,
                           duration=0.1, iterations=10)
        print(fit.params, fit.verdict)
    """
    call = Call.of(calibrate, locals())
    gate, parameters = as_gate(inhibition), Parameters.checked(fit, positive)
    named = {"delta": delta, "bound": bound, "threshold": threshold}
    fixed = {name: value for name, value in named.items() if value is not None} | gate_parameters
    if stimulus is not None and not callable(stimulus):
        # A gate may have a parameter of this name.
        stimulus, fixed = None, fixed | {"stimulus": stimulus}
    apart = dict.fromkeys(named) | {"stimulus": stimulus, "records": RECORDS}
    arguments = replace(call, keywords={}).with_arguments(**apart)
    problem = _checked_job(arguments, gate, fixed, parameters.start)
    aims = Aims.checked(
        amplitude=target_amplitude,
        order=target_order,
        least_inhibition=least_inhibition,
        loss=loss,
        tolerance=tolerance,
        ceiling=problem.config.ceiling,
        growth_rate=problem.grid.fields[0].growth_rate,
    )
    iterations = whole_number("iterations", iterations, at_least=1)
    check_members = whole_number("check_members", check_members, at_least=2)
    optimizer, fresh_noise = checked_optimizer(optimizer, iterations), switch("fresh_noise", fresh_noise)
    fresh_seed = (problem.config.seed + 1) % 2**63

    record = {"iterations": iterations, "fresh_noise": int(fresh_noise)}
    checkpoint = (
        None
        if out is None
        else Checkpoint(as_path("out", out), _identity(problem, parameters) | aims.attributes() | record)
    )

    with computing_in(problem.config.dtype):
        objective = Objective(
            problem, gate, stimulus, parameters, {k: fixed[k] for k in fixed.keys() - {"bound"}}, aims
        )
        with Progress(problem.execution.progress, "iterations") as bar:
            descent = descend(objective, optimizer, iterations, fresh_noise, bar, checkpoint)
        params = parameters.plain(descent.free)
        fresh_loss = float(objective.evaluate(descent.free, objective.keys(fresh_seed), descent.steps)[0][0])

    fresh = arguments.with_arguments(members=check_members, seed=fresh_seed, records=None)
    run = run_ensemble(Problem.from_call(_with_parameters(fresh, gate, fixed | params), is_one_run=True))
    check = check_of(run).assign(loss=fresh_loss)
    misses = aims.misses(check)
    verdict = " ".join([_verdict(misses, check, descent), *descent.doubts])
    if misses or descent.doubts:
        warn(verdict, ResultWarning)
    record["chosen_iteration"] = descent.chosen
    record |= aims.attributes() | {"check_members": check_members}
    history = _history(problem, descent, parameters, record, Manifest.of(run))
    return Calibration(params, history, check, None if misses is None else not misses, verdict)


def _with_parameters(arguments: Call, gate: Gate, values: dict[str, Any]) -> Call:
    """A run takes single numbers only. Other values are bound into the stimulus or the gate."""
    numbers = {name: x for name, x in values.items() if is_number(x) or name in ("delta", "bound")}
    trees = {name: x for name, x in values.items() if name not in numbers}
    if callable(stimulus := arguments.stimulus):
        own = {name: trees.pop(name) for name in keywords_of_stimulus(stimulus).names if name in trees}
        arguments = arguments.with_arguments(stimulus=partial(stimulus, **own))
    if trees:
        if isinstance(gate, StatefulGate):
            gate = replace(gate, step=partial(gate.step, **trees))
        else:
            gate = partial(gate, **trees)
    return arguments.with_arguments(inhibition=gate).with_parameters(numbers)


def _checked_job(arguments: Call, gate: Gate, fixed: dict[str, Any], start: dict[str, Any]) -> Problem:
    """The run at the start values, checked as `simulate` would check it."""
    for name in start:
        if name in fixed:
            raise InputError(f"{name} is given both in fit and by itself. Give it once.")
        if name in RESERVED and name not in ("delta", "threshold"):
            raise InputError(f"{name} can't be fitted. Fit delta, threshold or the gate's own parameters.")
    problem = Problem.from_call(_with_parameters(arguments, gate, fixed | start), has_field_parameters=False)
    if problem.grid.axes:
        raise InputError(
            f"{problem.grid.axes[0]} must be a single value, got a sequence. Calibrate each in turn."
        )
    if not problem.stepping.method.has_gradient:
        raise InputError(
            f"The scheme {problem.stepping.method.name!r} has no usable gradient here. "
            "Use scheme='cartesian', "
            "or boundary, which needs no gradient."
        )
    run_preflight_checks(problem)
    return problem


def _identity(problem: Problem, parameters: Parameters) -> dict[str, Any]:
    """What a saved fit must agree in."""
    fitted = {name: name in parameters.positive for name in parameters.start}
    numbers = {name: values[0] for name, values in problem.grid.values.items()}
    manifest = Manifest.from_problem(problem)
    config = replace(manifest.config, dt=problem.stepping.nominal_step(problem.gates[0].kind))
    settings = replace(manifest, config=config).to_attrs()
    settings = {key: value for key, value in settings.items() if key not in _NO_PART_OF_A_FIT}
    return settings | numbers | {"field": outline(problem.grid.fields[0]), "fit": fitted}


def _verdict(misses: list[str] | None, check: xr.Dataset, descent: Descent) -> str:
    if misses is None:
        first, last = (descent.rows[row]["loss"] for row in (0, descent.chosen))
        return f"The loss went from {first:.4g} to {last:.4g}, and is {check['loss']:.4g} on fresh members."
    where = f"on {Manifest.of(check).design.members} fresh members"
    if misses:
        remedy = "Give more iterations or another start, or fit more parameters."
        return f"The aim was not met: {where} {' and '.join(misses)}. {remedy}"
    return f"The aim is met {where}" + (", which are still growing." if check["still_growing"] else ".")


def _history(
    problem: Problem, descent: Descent, parameters: Parameters, record: dict[str, Any], check: Manifest
) -> xr.Dataset:
    """The course of the fit. `record` has its own settings, and `check` is that of the fresh members' run."""
    variables = {
        name: xr.Variable("iteration", [row[name] for row in descent.rows]) for name in descent.rows[0]
    }
    manifest = replace(
        Manifest.from_problem(problem, "calibration"),
        events={},
        others=record | {"fitted": ", ".join(parameters.start)},
        jaxfield_version=check.jaxfield_version,
        jax_version=check.jax_version,
        device=check.device,
    )
    iterations = {"iteration": xr.Variable("iteration", range(len(descent.rows)))}
    fixed = labels.build_result({}, problem.grid, manifest, iterations).drop_vars(
        list(parameters.start), errors="ignore"
    )
    return labels.add_descriptions(fixed.assign(variables))
