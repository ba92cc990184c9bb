"""A batch's signals: their sums on the device, and what is kept of them."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxfield.engine.tasks import Arrays, BatchTask
from jaxfield.measures.signals import SIGNALS, VOLTAGES, Sampling, Window

Sums = dict[str, dict[str, Any]]


def sampled_steps(task: BatchTask) -> NDArray[np.int64]:
    """The steps at which every site is read."""
    if not (sampling := task.time_grid.sampling):
        return np.empty(0, np.int64)
    return sampling.all_steps if VOLTAGES in task.config.signals else sampling.late_steps


def _shapes(names: tuple[str, ...], sites: int, sampling: Sampling) -> Sums:
    return {name: SIGNALS[name].first(sites, sampling.frequencies) for name in names if name in SIGNALS}


def values_in_sums(names: tuple[str, ...], sites: int, sampling: Sampling) -> int:
    """For one member."""
    return sum(
        math.prod(shape) for sums in _shapes(names, sites, sampling).values() for shape, _ in sums.values()
    )


def first_sums(task: BatchTask) -> Sums | None:
    """Zeros, or None without signals."""
    if not (sampling := task.time_grid.sampling):
        return None
    dtypes = {False: task.config.dtype, True: np.result_type(task.config.dtype, np.complex64)}
    return {
        name: {
            key: np.zeros((*task.shape[:2], *shape), dtypes[is_complex])
            for key, (shape, is_complex) in sums.items()
        }
        for name, sums in _shapes(task.config.signals, task.fields[0].sites, sampling).items()
    }


def with_samples(sums: Sums, samples: Array, bases: Array, window: Window) -> Sums:
    """`samples` are u + iv, as (sample, cell, member, site). `bases` holds each cell's Q."""

    def of_a_member(sums: Sums, w: Array, basis: Array) -> Sums:
        voltage = basis[0, 0] * w.real + basis[0, 1] * w.imag
        return {name: SIGNALS[name].add(each, w, voltage, window) for name, each in sums.items()}

    return jax.vmap(jax.vmap(of_a_member, (0, 1, None)), (0, 1, 0))(sums, samples, bases)


def voltages(task: BatchTask, samples: NDArray) -> Arrays:
    """E and I of the members that keep their trajectories, as (member, sample, site)."""
    cells, members = np.nonzero(task.keeps_trajectory)
    w = samples[:, cells, members].swapaxes(0, 1)
    both = np.einsum("ij,j...->i...", task.fields[0].pair.basis, [w.real, w.imag])
    return dict(zip("EI", both.astype(task.config.dtype), strict=True))


def signal_results(task: BatchTask, sums: Sums | None, escaped: NDArray[np.bool_]) -> Arrays:
    """Each signal's summaries, and for a run the signal too. A member that escaped has NaN."""
    results, sampling = {}, task.time_grid.sampling
    for name, each in (sums or {}).items():
        assert sampling
        with np.errstate(all="ignore"):
            values = np.where(escaped[..., None, None], np.nan, SIGNALS[name].result(each, sampling))
            for summary in SIGNALS[name].summaries:
                results[summary.name] = np.where(escaped, np.nan, summary.of(values, sampling))
        if task.keeps_records:
            results[name] = values
    return results
