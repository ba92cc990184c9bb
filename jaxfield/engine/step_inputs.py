"""What differs from step to step: a gate's time and a stimulus's forcing, as a table for each call.

They are computed in float64 and rounded once, so a float32 run keeps exact time however long it is.
"""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxfield.engine.tasks import BatchTask
from jaxfield.engine.traffic import select
from jaxfield.model.pair import input_gain
from jaxfield.problem.stimulus import Stimulus
from jaxfield.schemes.base import FORCING, TIME
from jaxfield.schemes.forcing import IMPULSES

# The fewest must exceed the steps between two checks.
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 64, 512, 2**22


def rows_of_inputs(task: BatchTask) -> int | None:
    """The number of steps that a table holds, or None if the batch needs no table."""
    stimulus = task.stimulus
    if not stimulus and not task.inhibition.takes_time:
        return None
    width = task.shape.cells
    if stimulus:
        width *= IMPULSES * (1 if stimulus.is_uniform else task.fields[0].sites)
    return int(np.clip(_MOST_VALUES // width // _FEWEST_ROWS * _FEWEST_ROWS, _FEWEST_ROWS, _MOST_ROWS))


def inputs_from(task: BatchTask, first: int, last: int, device: jax.Device) -> dict[str, Any]:
    """The tables for the run's steps from `first` to `last`, with the axes (step, cell, …).

    They always have `rows_of_inputs` rows, so that one program serves every call.
    """
    if not (rows := rows_of_inputs(task)):
        return {}
    grid, inputs = task.time_grid, {}
    if task.inhibition.takes_time:
        times = grid.time(np.minimum(first + np.arange(rows), grid.steps))
        inputs[TIME] = np.repeat(times[:, None], task.shape.cells, 1).astype(task.config.dtype)
    if task.stimulus:
        # A record at `last` looks at the step that begins there, but no step begins at the run's end.
        steps = np.minimum(np.arange(first, last + 1), grid.steps - 1)
        table, column_of_cell = _forcing_table(task, task.stimulus, grid.time(steps), rows)
        # Cells often share a column, so the table is smaller to send before it is spread over them.
        inputs[FORCING] = select(device, table, (np.arange(rows)[:, None], column_of_cell))
    return inputs


def _forcing_table(
    task: BatchTask, stimulus: Stimulus, starts: NDArray, rows: int
) -> tuple[NDArray, NDArray]:
    """The impulses as (step, column, impulse, site), padded to so many rows, and each cell's column.

    Cells that agree in their impulses share a column.
    """
    column_of_key: dict[object, int] = {}
    columns: list[NDArray] = []
    column_of_cell = []
    for cell in np.minimum(np.arange(task.shape.cells), len(task.fields) - 1):
        pair = task.fields[cell].pair
        values = {name: float(column[cell]) for name, column in task.stimulus_values.items()}
        key = (pair.angular_frequency, input_gain(pair), *values.values())
        if key not in column_of_key:
            column_of_key[key] = len(columns)
            columns.append(stimulus.impulses(values, pair, starts, task.time_grid.dt, task.config.dtype))
        column_of_cell.append(column_of_key[key])
    table = np.stack(columns, axis=1)
    return table[np.minimum(np.arange(rows), len(table) - 1)], np.array(column_of_cell)
