"""Invented members of known probability, so that the method can be tested with no simulation."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from jaxfield.diagram.interpolation import INTERVALS, NODES


@dataclass
class Ensemble:
    """A member has the event where `margin(x, y)` exceeds its own standard normal number.

    x and y run from 0 to 1. `jitter` is the share of that number's variance that is drawn afresh at each
    point. With `jumps`, a member's value shows only which side it is on, and not by how much.
    """

    margin: Callable
    seed: int = 0
    jitter: float = 0.0
    jumps: bool = False
    calls: list = field(default_factory=list)

    def simulate(self, positions, members):
        self.calls.append((positions.copy(), members))
        own = np.random.default_rng(self.seed).normal(size=members)
        seeds = (100 * positions).round().astype(int).tolist()
        fresh = np.array([np.random.default_rng([self.seed, *each]).normal(size=members) for each in seeds])
        noise = np.sqrt(1 - self.jitter) * own + np.sqrt(self.jitter) * fresh
        value = self.margin(*(positions / INTERVALS).T)[:, None] - noise
        # Like the entropy, the value levels off on both sides of the transition.
        return {"value": np.where(value > 0, 2.5, -0.5) if self.jumps else np.tanh(value / 12)}

    def classify(self, positions, values):
        return {"event": values["value"] > 0}

    def probability(self):
        return ndtr(self.margin(*(NODES / INTERVALS).T))


def narrow(x, y):
    return (y - 0.3 - 0.3 * x**2) / 0.012


def broad(x, y):
    return 2.5 * (y - 0.4) + 0.6 * np.sin(5 * x)


def island(x, y):
    """A disc of the smallest size that is promised, as far as it can be from the first points."""
    return (1 / 16 + 0.005 - np.hypot(x - 0.5 - 1 / 16, y - 0.5)) / 0.006
