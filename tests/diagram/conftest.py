"""A stand-in for the device, so that everything round the stepping can be tested in moments."""

import numpy as np
import pytest
from scipy.special import ndtr

from jaxfield.engine import workers
from jaxfield.engine.tasks import Computed

SPREAD = 0.05


def critical_threshold(delta):
    return 0.8 * np.sqrt(delta / 140)


def probability_of_a_pattern(delta, threshold):
    return ndtr(np.log(threshold / critical_threshold(np.maximum(delta, 1))) / SPREAD)


class Device:
    """Invents members like coupler A's, and lists the tasks that it is given.

    A member's amplitude grows at λ* − δ, if that is positive. It has a pattern above its own threshold, which
    is lognormal round `critical_threshold`, times `drift` for each doubling of the duration. Every
    fourth member synchronises above `synchronous_above`, and every other one has lost its pattern by 1 s
    above `fades_above`.
    """

    def __init__(self):
        self.tasks, self.drift, self.synchronous_above, self.stops_after = [], 1.0, np.inf, np.inf
        self.fades_above = np.inf

    @property
    def member_runs(self):
        return sum(task.size[0] * task.size[1] for task in self.tasks)

    def members_computed(self):
        """Each member so far, with all that decides it."""
        return [
            (task.time_grid.steps, task.config.duration, delta, threshold, member)
            for task in self.tasks
            for delta, threshold in zip(task.params["delta"], task.params["threshold"], strict=True)
            for member in task.member_numbers
        ]

    def compute(self, task, *_):
        if len(self.tasks) >= self.stops_after:
            raise KeyboardInterrupt
        self.tasks.append(task)
        delta, threshold = (task.params[name][:, None] for name in ("delta", "threshold"))
        seed, duration = task.config.seed, task.config.duration
        own = np.array([np.random.default_rng([seed, each]).normal(size=2) for each in task.member_numbers]).T
        rate = np.maximum(np.array([[field.growth_rate] for field in task.fields]) - delta, 0)
        critical = critical_threshold(np.maximum(delta, 1)) * self.drift ** np.log2(duration / 0.5)
        margin = np.log(threshold / critical) - SPREAD * own[0]
        has_faded = (threshold > self.fades_above) & (task.member_numbers % 2 == 0) & (duration >= 1)
        margin = np.where(has_faded, -1, margin)
        is_synchronous = (threshold > self.synchronous_above) & (task.member_numbers % 4 == 0)
        arrays = {
            "late_entropy": 0.4 - 0.3 * np.tanh(2 * margin),
            "late_order": 0.5 + 0.4 * np.tanh(margin),
            "late_synchrony": np.where(is_synchronous, 0.95, 0.1),
            "late_inhibition_spent": 0.37 * delta,
            "late_slope": rate + 0.01 * own[1],
            "final_median_amplitude": np.exp(np.minimum(rate * duration + 0.3 * own[1], 39)),
            "final_wavenumber": np.where(delta > 160, 4, 3),
            "escape_time": np.nan,
        }
        arrays = {name: np.broadcast_to(each, task.size).astype(np.float32) for name, each in arrays.items()}
        return Computed(arrays, {}, frozenset([task.shape]))


@pytest.fixture
def device(monkeypatch):
    device = Device()
    monkeypatch.setattr(workers, "compute", device.compute)
    return device
