"""Whether a new request may add to the results in a folder."""

import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfield.ensemble.inhibition import Inhibition
from jaxfield.ensemble.job import Job
from jaxfield.precision import computing_in
from jaxfield.sweeps.request import Request

_CELLS_PROBED = 16
_PROBE_SCALES = np.geomspace(1e-2, 1e9, 34)
# Wide enough for the rounding of another device or JAX version.
_PROBE_TOLERANCE = 2e-5


def gate_probes(job: Job) -> list[dict[str, Any]]:
    """What the gate answers for some of the job's parameter values. Its name and its code prove nothing."""
    grid, inhibition = job.grid, job.settings.inhibition
    combinations = int(np.prod([len(grid.values[name]) for name in grid.gate_parameters]))
    places = np.unique(np.linspace(0, combinations - 1, _CELLS_PROBED).round().astype(int))
    values = grid.values_of(places * len(grid.values["start_amplitude"]))
    cases = [{name: float(values[name][row]) for name in grid.gate_parameters} for row in range(len(places))]
    sites = grid.fields[0].sites
    answers = _answers(inhibition, sites, job.settings.dtype, cases)
    return [
        {"sites": sites, "values": case, "answers": [f"{number:.8g}" for number in answer]}
        for case, answer in zip(cases, answers, strict=True)
    ]


def _answers(
    inhibition: Inhibition, sites: int, dtype: str, cases: list[dict[str, float]]
) -> list[np.ndarray]:
    """Weighted means of the gate over scrambled amplitudes, at many scales and close to each parameter."""
    scatter, weights = (np.modf(np.arange(1, sites + 1) * step)[0] for step in (0.6180339887, 0.7548776662))

    @jax.jit
    def means(centres: jax.Array, widths: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        def mean(around: Any) -> jax.Array:
            amplitude = jnp.abs(around[0] + around[1] * (scatter - 0.5).astype(dtype))
            return jnp.mean((0.5 + weights).astype(dtype) * inhibition(amplitude, **values))

        return jax.lax.map(mean, (centres, widths))

    answers = []
    with computing_in(dtype):
        for case in cases:
            near = [(case[name], width) for name in sorted(case) for width in (1, 10, case[name] / 10)]
            centres, widths = np.array([*((scale, 1.5 * scale) for scale in _PROBE_SCALES), *near], dtype).T
            answers.append(
                np.asarray(means(centres, widths, {k: np.asarray(v, dtype) for k, v in case.items()}))
            )
    return answers


def _behaves_the_same(job: Job, probes: list[dict[str, Any]]) -> bool:
    for sites in {probe["sites"] for probe in probes} & {field.sites for field in job.grid.fields}:
        stored = [probe for probe in probes if probe["sites"] == sites]
        now = _answers(
            job.settings.inhibition, sites, job.settings.dtype, [probe["values"] for probe in stored]
        )
        then = np.array([probe["answers"] for probe in stored], float)
        if not np.allclose(now, then, rtol=_PROBE_TOLERANCE, atol=_PROBE_TOLERANCE / 20, equal_nan=True):
            return False
    return True


def differences(
    job: Job, request: Request, stored: Request, fields: dict[str, Any], probes: list[dict[str, Any]]
) -> list[str]:
    """Each way in which `request` conflicts with a folder's latest request, known fields and gate."""
    found = []

    def compare(name: str, there: Any, here: Any) -> None:
        if there != here:
            found.append(f"{name} is {there} there and {here} here")

    for name in dict.fromkeys([*stored.settings, *request.settings]):
        if name != "inhibition":
            compare(name, stored.settings.get(name, "unset"), request.settings.get(name, "unset"))
    old, new = stored.grid.labels, request.grid.labels
    compare("the list of parameters", *(", ".join(sorted(set(names) - {"field"})) for names in (old, new)))
    for name in old.keys() & new.keys():
        is_axis_in_both = name in stored.grid.axes and name in request.grid.axes
        if not is_axis_in_both and not set(old[name]) & set(new[name]):
            compare(name, ", ".join(old[name]), ", ".join(new[name]))
    for field in request.grid.fields:
        for key, value in json.loads(field.to_json()).items():
            compare(f"{key} of field {field.name}", fields.get(field.name, {key: value}).get(key), value)

    there, here = stored.settings["inhibition"], request.settings["inhibition"]
    comparable = stored.grid.gate_parameters == request.grid.gate_parameters
    if there != here and ({there, here} & {"none", "static"} or not comparable):
        # Those two are stepped in a way of their own, so even an equal gate gives other numbers.
        compare("inhibition", there, here)
    elif comparable and not _behaves_the_same(job, probes):
        compare("inhibition", there, here)
        found += [f"the gate {here!r} behaves differently from the one used there"] * (there == here)
    return found
