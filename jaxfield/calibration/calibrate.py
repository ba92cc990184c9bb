"""`calibrate`, which fits the parameters of a gate or a stimulus to an aim, and its result."""

from __future__ import annotations

import json
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxfield.calibration.aims import Aims, Loss, summarize_check
from jaxfield.calibration.descent import Checkpoint, Descent, check_optimizer, descend
from jaxfield.calibration.fit_functions import functions_of_fit
from jaxfield.calibration.objective import RECORDS, Objective, Parameters, is_number, method_for_gradients
from jaxfield.engine.progress import Progress
from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.model.field import Field
from jaxfield.model.gates import Gate, StatefulGate
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.precision import computing_in
from jaxfield.problem.call import RESERVED, Call, StimulusFunction
from jaxfield.problem.inhibition import as_gate, keywords_of
from jaxfield.problem.preflight import run_preflight_checks
from jaxfield.problem.problem import Problem
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.results import labels
from jaxfield.results.manifest import Manifest, update_manifest
from jaxfield.running import run_ensemble
from jaxfield.storage.request import outline
from jaxfield.validation import as_path, switch, whole_number

# For a dry run: a rough allowance for one member's gradient, in member-runs.
_COST_OF_A_GRADIENT = 10


@dataclass(frozen=True, repr=False)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        params: The fitted values, in the form of `fit`.
        history: The loss, the ensemble's means and each fitted number, at each iteration.
        check: What fresh members did under `simulate`, each figure with `_low` and `_high` (95 %).
        met: Whether they meet the aims. None if the only aim was the user's own loss.
        verdict: The same in words, with anything that went wrong.

    Example:
        fit = jf.calibrate("A", jf.saturation, fit={"threshold": 10}, delta=140, target_amplitude=15,
                           duration=0.1, iterations=10)
        print(fit.params["threshold"], fit.met)
    """

    params: dict[str, Any]
    history: xr.Dataset
    check: xr.Dataset
    met: bool | None
    verdict: str

    def __repr__(self) -> str:
        values = (
            f"{name}={x:.6g}" if isinstance(x, float) else f"{name}=…" for name, x in self.params.items()
        )
        return f"<Calibration {', '.join(values)}. {self.verdict}>"

    def to_dataset(self) -> xr.Dataset:
        """The history, the check under names that start with "check_", and `params` as JSON in attrs."""
        check = self.check.rename({name: f"check_{name}" for name in self.check})
        met = {} if self.met is None else {"met": int(self.met)}
        params = json.dumps(_as_json_values(self.params), ensure_ascii=False)
        others = {**Manifest.of(self.history).others, **met, "params": params, "verdict": self.verdict}
        return update_manifest(self.history.assign(check), others=others)


def _as_json_values(tree: Any) -> Any:
    """Nested dicts and lists. Any other kind of pytree becomes a dict from each leaf's path to its values."""
    if isinstance(tree, dict):
        return {str(name): _as_json_values(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_as_json_values(value) for value in tree]
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    plain = {path: np.asarray(leaf).tolist() for path, leaf in leaves.items() if not callable(leaf)}
    return plain.get("", plain)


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
    gate, parameters = as_gate(inhibition), Parameters.from_arguments(fit, positive)
    named = {"delta": delta, "bound": bound, "threshold": threshold}
    fixed = {name: value for name, value in named.items() if value is not None} | gate_parameters
    if stimulus is not None and not callable(stimulus):
        # A gate may have a parameter of this name.
        stimulus, fixed = None, fixed | {"stimulus": stimulus}
    apart = dict.fromkeys(named) | {"stimulus": stimulus, "records": RECORDS}
    arguments = replace(call, keywords={}).with_arguments(**apart)
    problem = _check_problem(arguments, gate, fixed, parameters.start)
    aims = Aims.from_arguments(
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
    optimizer, fresh_noise = check_optimizer(optimizer, iterations), switch("fresh_noise", fresh_noise)
    fresh_seed = (problem.config.seed + 1) % 2**63

    gradients = _COST_OF_A_GRADIENT * problem.design.members
    stop_if_dry_run(problem, Workload(check_members + gradients, check_members + iterations * gradients))

    record = {"iterations": iterations, "fresh_noise": int(fresh_noise)}
    with computing_in(problem.config.dtype):
        objective = Objective(problem, gate, stimulus, parameters, fixed, aims)
        checkpoint = None
        if out is not None:
            settings = _settings_to_match(problem, parameters, aims) | record
            functions = functions_of_fit(objective, optimizer)
            checkpoint = Checkpoint(as_path("out", out), settings, functions, parameters.start)
        with Progress(problem.execution.progress, "iterations") as bar:
            descent = descend(objective, optimizer, iterations, fresh_noise, bar, checkpoint)
        params = parameters.plain(descent.free)
        fresh_loss = float(
            objective.evaluate(descent.free, objective.member_keys(fresh_seed), descent.steps).loss
        )

    fresh = arguments.with_arguments(members=check_members, seed=fresh_seed, records=None)
    run = run_ensemble(Problem.from_call(_with_parameters(fresh, gate, fixed | params), is_one_run=True))
    check = summarize_check(run).assign(loss=fresh_loss)
    misses = aims.misses(check)
    verdict = " ".join([_describe_outcome(misses, check, descent), *descent.doubts])
    if misses or descent.doubts:
        warn(verdict, ResultWarning)
    record["chosen_iteration"] = descent.chosen
    record |= aims.to_stored() | {"check_members": check_members}
    history = _build_history(problem, descent, parameters, record, Manifest.of(run))
    return Calibration(params, history, check, None if misses is None else not misses, verdict)


def _with_parameters(arguments: Call, gate: Gate, values: dict[str, Any]) -> Call:
    """Put values into a call. A run takes only single numbers, so others are bound into their function."""
    numbers = {name: x for name, x in values.items() if is_number(x) or name in ("delta", "bound")}
    trees = {name: x for name, x in values.items() if name not in numbers}
    if callable(stimulus := arguments.stimulus):
        own = {name: trees.pop(name) for name in keywords_of_stimulus(stimulus).names if name in trees}
        arguments = arguments.with_arguments(stimulus=partial(stimulus, **own))
    if trees:
        keywords = keywords_of(gate)
        if not keywords.takes_any and (unknown := [name for name in trees if name not in keywords.names]):
            raise InputError(
                f"Unknown argument {unknown[0]!r}: neither calibrate nor the gate takes it. Leave it out."
            )
        if isinstance(gate, StatefulGate):
            gate = replace(gate, step=partial(gate.step, **trees))
        else:
            gate = partial(gate, **trees)
    return arguments.with_arguments(inhibition=gate).with_parameters(numbers)


def _check_problem(arguments: Call, gate: Gate, fixed: dict[str, Any], start: dict[str, Any]) -> Problem:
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
    if method_for_gradients(problem).differentiable_stiffness_times_step is None:
        raise InputError(
            f"The scheme {problem.config.scheme!r} has no usable gradient here. Use scheme='cartesian', or "
            "boundary, which needs no gradient."
        )
    run_preflight_checks(problem)
    return problem


def _settings_to_match(problem: Problem, parameters: Parameters, aims: Aims) -> dict[str, Any]:
    """The settings that a saved fit must agree in, for this call to go on with it."""
    fitted = {name: name in parameters.positive for name in parameters.start}
    numbers = {name: values[0] for name, values in problem.grid.values.items()}
    manifest = Manifest.from_problem(problem)
    config = replace(
        manifest.config, dt=problem.stepping.nominal_step(problem.grid.fields, problem.gates[0].kind)
    )
    settings = replace(manifest, config=config).to_attrs() | aims.to_stored()
    if not aims.stays_under_ceiling:
        del settings["ceiling"]
    return settings | numbers | {"field": outline(problem.grid.fields[0]), "fit": fitted}


def _describe_outcome(misses: list[str] | None, check: xr.Dataset, descent: Descent) -> str:
    """The verdict in words. `misses` is None if the only aim was the user's own loss."""
    if misses is None:
        first, last = (descent.rows[row]["loss"] for row in (0, descent.chosen))
        return f"The loss went from {first:.4g} to {last:.4g}, and is {check['loss']:.4g} on fresh members."
    where = f"on {Manifest.of(check).design.members} fresh members"
    if misses:
        remedy = "Give more iterations or another start, or fit more parameters."
        return f"The aim was not met: {where} {' and '.join(misses)}. {remedy}"
    return f"The aim is met {where}" + (", which are still growing." if check["still_growing"] else ".")


def _build_history(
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
