"""What differs from step to step: a gate's time and a stimulus's forcing, as a table for each call.

They are computed in float64 and rounded once, so a float32 run keeps exact time however long it is.
"""

import jax
import numpy as np

from jaxfield.engine.compiling import call
from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.errors import InputError
from jaxfield.precision import computing_in
from jaxfield.problem.stimulus import STIMULUS_DTYPE, Stimulus
from jaxfield.schemes.base import FORCING, TIME
from jaxfield.schemes.forcing import Quadrature, forcing

# The fewest must exceed the steps between two checks.
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 64, 512, 2**22


def rows_of_inputs(task: BatchTask) -> int | None:
    """The steps that a table holds, or None if the block needs none."""
    stimulus = task.stimulus
    if not stimulus and not task.inhibition.takes_time:
        return None
    width = task.shape.cells * (1 if not stimulus or stimulus.is_uniform else task.fields[0].sites)
    return int(np.clip(_MOST_VALUES // width // _FEWEST_ROWS * _FEWEST_ROWS, _FEWEST_ROWS, _MOST_ROWS))


def inputs_from(task: BatchTask, first: int, device: jax.Device) -> Arrays:
    """From this step of the run on, with the axes (step, cell, …)."""
    if not (rows := rows_of_inputs(task)):
        return {}
    times, inputs = task.time_grid.time(np.minimum(first + np.arange(rows), task.time_grid.steps)), {}
    if task.inhibition.takes_time:
        inputs[TIME] = np.repeat(times[:, None], task.shape.cells, 1).astype(task.config.dtype)
    if task.stimulus:
        # No step begins at the run's end.
        starts = np.minimum(times, task.time_grid.time(np.array(task.time_grid.steps - 1)))
        inputs[FORCING] = _kicks(task, task.stimulus, starts, device)
    return inputs


def _kicks(task: BatchTask, stimulus: Stimulus, times: np.ndarray, device: jax.Device) -> np.ndarray:
    """Cells that agree in the stimulus and the pair share the work."""
    known: dict[object, np.ndarray] = {}
    tables, dtype = [], np.result_type(task.config.dtype, np.complex64)
    for cell in np.minimum(np.arange(task.shape.cells), len(task.fields) - 1):
        pair, values = task.fields[cell].pair, {name: x[cell] for name, x in task.stimulus_values.items()}
        if (key := (pair.angular_frequency, pair.tau_e, *values.values())) not in known:
            quadrature = Quadrature.of(pair, task.time_grid.dt, has_edges=stimulus.has_edges)
            with computing_in(STIMULUS_DTYPE), np.errstate(over="ignore"):
                table = call(device, forcing, times, quadrature, values, stimulus=stimulus.function)
                known[key] = np.asarray(table).astype(dtype)
            if not (is_finite := np.isfinite(known[key]).all(-1)).all():
                where = "".join(f", {name}={value:g}" for name, value in values.items())
                raise InputError(
                    f"The stimulus {stimulus.name!r} is not finite at t = {times[is_finite.argmin()]:.4g} "
                    f"s{where}. Look for 0/0, logarithms and roots."
                )
        tables.append(known[key])
    return np.stack(tables, axis=1)
