"""A whole phase diagram, from a call's arguments: the survey, the refinement, the checks and the folder.

The survey is a coarse sweep that finds the axes' ranges. The refinement then gives every point the first few
members, which are called the scouts, and gives the points in the transition all the members.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from jaxfield.diagram.accuracy import SCOUTS
from jaxfield.diagram.axes import SURVEY_MEMBERS, Axis, choose_axes, deltas_to_survey, thresholds_to_survey
from jaxfield.diagram.interpolation import INTERVALS, Samples
from jaxfield.diagram.outcomes import GROWING, OUTCOMES, Classifier, tolerances_for
from jaxfield.diagram.refinement import FIRST_SPACING, refine
from jaxfield.diagram.result import OWN_NAMES, add_line_probes, add_region_probes, build_diagram, level_set_of
from jaxfield.diagram.sampler import Sampler
from jaxfield.diagram.trust import FINER, LONGER, PROBE_MEMBERS, Check, probe_line, probe_regions
from jaxfield.errors import InputError
from jaxfield.planning import Workload, stop_if_dry_run
from jaxfield.problem.call import Call
from jaxfield.problem.design import Refined
from jaxfield.problem.grid import POINT, WHOLE_PARAMETERS
from jaxfield.problem.problem import Problem
from jaxfield.results.manifest import update_manifest
from jaxfield.running import Runner, open_runner
from jaxfield.storage.folder import DIAGRAM_POINTS, RESULT
from jaxfield.storage.matching import apply_folders_rules, check_folder_of_diagram, open_folder
from jaxfield.storage.result_files import replacing_result, write_result

# The entropy's cut-off is tried this much lower and higher, and the ceiling this many times higher.
_CUTOFF_CHANGE, _CEILING_FACTOR = 1 / 8, 10
# For estimating the work: (points with all the members, points with only the scouts).
_EASY_DIAGRAM, _HARD_DIAGRAM = (20, 300), (200, 1000)
_BYTES_OF_THE_MAPS = 3e6


def first_problem(
    call: Call, given: Mapping[str, Axis | None], members: int
) -> tuple[Problem, dict[str, NDArray]]:
    """The problem whose points span all that the diagram may try, and each parameter's values among them.

    `given` has each of the two axes by name, or None if its range is to be found. Its values are then the
    survey's. Checking this problem checks every round.
    """
    design = Refined(members, min(members, SCOUTS))

    def problem_over(surveyed: Mapping[str, NDArray]) -> Problem:
        return Problem.from_call(call.with_arguments(points=_all_pairs(surveyed)), design=design)

    spaced = np.arange(0, INTERVALS + 1, FIRST_SPACING)
    surveyed = {name: axis.values_at(spaced) for name, axis in given.items() if axis}
    if missing := [name for name in given if name not in surveyed]:
        # The values to survey depend on the field and the scheme, which a problem with any values shows.
        stand_ins = {"delta" if name == "bound" else name: np.ones(1) for name in missing}
        trial = problem_over(surveyed | stand_ins)
        surveyed = {
            name: _values_to_survey(name, trial) if name in missing else surveyed[name] for name in given
        }
    problem = problem_over(surveyed)
    _check_can_be_mapped(problem)
    return problem, surveyed


def _all_pairs(surveyed: Mapping[str, NDArray]) -> dict[str, NDArray]:
    columns = np.meshgrid(*surveyed.values(), indexing="ij")
    return {name: column.ravel() for name, column in zip(surveyed, columns, strict=True)}


def _values_to_survey(name: str, problem: Problem) -> NDArray:
    """The values of "delta", "bound" or "threshold" to survey."""
    field, gate, rates = problem.grid.variants[0], problem.gates[0], problem.grid.growth_rates
    method = problem.stepping.method_for(gate.kind)
    largest = (method.accurate_rate_times_step or np.inf) / problem.stepping.longest_step(field, gate.kind)
    deltas = deltas_to_survey(float(rates.max()), largest)
    if name == "threshold":
        # An uncoupled site under a typical inhibition has this amplitude from its noise.
        size = method.noise_factor * float(np.linalg.norm(field.pair.noise_matrix))
        noise = size / np.sqrt(2 * (abs(field.pair.damping) + np.median(deltas)))
        return thresholds_to_survey(noise, problem.config.ceiling)
    return deltas if name == "delta" else rates.min() - deltas[::-1]


def _check_can_be_mapped(problem: Problem) -> None:
    grid = problem.grid
    if others := [name for name in grid.axes if name != POINT]:
        raise InputError(
            f"A diagram has only the two axes in over, and {others[0]} has several values. Give one."
        )
    for name in grid.scattered:
        if grid.field_parameters.get(name) in WHOLE_PARAMETERS:
            raise InputError(f"{name} is a whole number, so it can't be a diagram's axis. Use sweep for it.")
    if taken := [name for name in grid.values if name in OWN_NAMES]:
        raise InputError(
            f"A diagram has a variable {taken[0]!r} of its own. Give your parameter another name."
        )


def compute_diagram(
    problem: Problem, given: Mapping[str, Axis | None], surveyed: Mapping[str, NDArray], variable: str
) -> xr.Dataset:
    """Compute the diagram, and save it if the problem has a folder.

    `problem` and `surveyed` are what `first_problem` returns for `given`. `variable` is what to map.
    """
    members, out = problem.design.members, problem.execution.out
    if out:
        check_folder_of_diagram(out)
        problem = apply_folders_rules(problem, open_folder(out / DIAGRAM_POINTS))
    least, most = (
        full * members + scouted * min(members, SCOUTS) for full, scouted in (_EASY_DIAGRAM, _HARD_DIAGRAM)
    )
    workload = Workload(least, most, result_bytes=_BYTES_OF_THE_MAPS)
    stop_if_dry_run(_saving_in(problem, DIAGRAM_POINTS), workload)
    with replacing_result(out) if out else nullcontext():
        with open_runner(_saving_in(problem, None)) as runner:
            runner.bar.most = most
            diagram = _map_and_check(runner, problem, given, surveyed, variable)
        if out:
            write_result(out, RESULT, diagram)
    return diagram


def _map_and_check(
    runner: Runner,
    problem: Problem,
    given: Mapping[str, Axis | None],
    surveyed: Mapping[str, NDArray],
    variable: str,
) -> xr.Dataset:
    """Find the axes, refine the map, and check it against other settings."""
    members, sampler = problem.design.members, Sampler(runner, _saving_in(problem, DIAGRAM_POINTS))
    fixed = {name: each[0] for name, each in problem.grid.values.items() if name not in given}
    classifier = Classifier(problem.event_set, (), fixed, problem.config.duration)
    axes = _find_axes(given, surveyed, sampler, classifier, variable, members)
    classifier = replace(classifier, axes=axes)
    samples = refine(sampler.on(axes), classifier, tolerances_for(variable), members)
    diagram = build_diagram(sampler.dataset(axes, samples), samples.used, axes, variable, problem.event_set)

    usual = Check("as given", sampler.on(axes), classifier)
    reruns, rerun_samplers = _checks_that_simulate(runner, problem, classifier)
    checks = reruns + _checks_of_cutoffs(usual, classifier, variable, samples)
    line, growing = level_set_of(diagram), diagram[GROWING].values
    longer_run, probe_members = reruns[0], min(members, PROBE_MEMBERS)
    if probes := probe_line(line, growing, variable, usual, checks, probe_members):
        diagram = add_line_probes(diagram, probes)
    if regions := probe_regions(line, growing, variable, usual, longer_run, probe_members, samples.nodes):
        diagram = add_region_probes(diagram, regions)
    member_runs = sampler.member_runs + 2 * sum(each.member_runs for each in rerun_samplers)
    return update_manifest(diagram, member_runs=member_runs)


def _saving_in(problem: Problem, name: str | None) -> Problem:
    """The problem with this folder, within its own, to save in. With None it saves nothing."""
    out = problem.execution.out
    return replace(problem, execution=replace(problem.execution, out=out / name if out and name else None))


def _find_axes(
    given: Mapping[str, Axis | None],
    surveyed: Mapping[str, NDArray],
    sampler: Sampler,
    classifier: Classifier,
    variable: str,
    members: int,
) -> list[Axis]:
    """The two axes, from a survey if either lacks its range."""
    if all(given.values()):
        return [axis for axis in given.values() if axis]
    points, shape = _all_pairs(surveyed), [len(each) for each in surveyed.values()]
    values = sampler.simulate(points, min(members, SURVEY_MEMBERS))
    flags = classifier.classify(values | {name: each[:, None] for name, each in points.items()})
    shares = {name: each.mean(axis=1).reshape(shape) for name, each in flags.items()}
    # If the variable never changes, the diagram can still show where the outcomes do.
    answers = [np.stack([shares[name] for name in names], axis=-1) for names in ([variable], OUTCOMES)]
    return choose_axes(given, surveyed, answers, shares["runaway"] == 0)


def _checks_that_simulate(
    runner: Runner, problem: Problem, classifier: Classifier
) -> tuple[list[Check], list[Sampler]]:
    """The longer run, then the shorter step unless steps are exact, and the sampler of each.

    A member of either takes twice as many steps as usual.
    """
    config, gate = problem.config, problem.gates[0]
    variations = [(LONGER, "longer", replace(config, duration=2 * config.duration))]
    if not all(problem.stepping.is_exact(field, gate.kind) for field in problem.grid.variants):
        step = min(problem.time_grid(field, gate).dt for field in problem.grid.variants)
        variations.append((FINER, "finer", replace(config, dt=step / 2)))
    checks, samplers = [], []
    for name, folder, changed in variations:
        sampler = Sampler(runner, _saving_in(problem.with_stepping(config=changed), folder))
        classify = replace(classifier, duration=changed.duration)
        checks.append(Check(name, sampler.on(classifier.axes), classify, moves_growth=name == LONGER))
        samplers.append(sampler)
    return checks, samplers


def _checks_of_cutoffs(usual: Check, classifier: Classifier, variable: str, samples: Samples) -> list[Check]:
    """The checks that classify the usual members again, with another entropy cut-off or ceiling."""
    checks, scouts = [], samples.first_members(SCOUTS)
    for cutoff, title, factor in (
        ("entropy_cutoff", "entropy cut-off", 1 - _CUTOFF_CHANGE),
        ("entropy_cutoff", "entropy cut-off", 1 + _CUTOFF_CHANGE),
        ("ceiling", "ceiling", _CEILING_FACTOR),
    ):
        checks.append(
            Check(
                f"{title} {factor * classifier.event_set.vocabulary.cutoffs[cutoff]:g}",
                usual.simulate,
                classifier.with_cutoff_times(cutoff, factor),
                moves_growth=cutoff == "ceiling",
                applies=classifier.uses_cutoff(cutoff, variable, scouts),
            )
        )
    return checks
