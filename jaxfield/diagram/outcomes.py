"""Classifying a diagram's members, whether simulated or interpolated: by the events, and into outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxfield.diagram.axes import Axis, parameters_at
from jaxfield.diagram.interpolation import Flags, Samples, Values
from jaxfield.measures.outcomes import still_growing
from jaxfield.problem.events import SYNCHRONY_LEVEL, EventSet

OUTCOMES = ("noise", "pattern", "synchrony", "runaway")
GROWING = "still_growing"
# The errors, within their transitions, to which the scouts refine. The growth's flag is 0 or 1, so its
# tolerance is about a node's width.
_TOLERANCE_OF_THE_VARIABLE, _TOLERANCE_OF_AN_OUTCOME, _TOLERANCE_OF_GROWTH = 0.015, 0.2, 0.6


def tolerances_for(variable: str) -> dict[str, float]:
    """The flags whose transitions a diagram of this probability follows, with the tolerance of each."""
    others = dict.fromkeys(OUTCOMES, _TOLERANCE_OF_AN_OUTCOME) | {GROWING: _TOLERANCE_OF_GROWTH}
    return {variable: _TOLERANCE_OF_THE_VARIABLE} | others


@dataclass(frozen=True)
class Classifier:
    """The `Classify` of a diagram.

    Its flags are p_NAME for each event, each of `OUTCOMES`, of which a member has exactly one, and `GROWING`,
    which all the members of a position share.

    Attributes:
        fixed: The values of the parameters that aren't axes, which an event may read.
        duration: Of a run, in seconds.
    """

    event_set: EventSet
    axes: Sequence[Axis]
    fixed: Mapping[str, float]
    duration: float

    def __call__(self, positions: NDArray, values: Values) -> Flags:
        of_axes = {name: each[:, None] for name, each in parameters_at(self.axes, positions).items()}
        return self.classify({**of_axes, **values})

    def classify(self, values: Values) -> Flags:
        """The flags of members whose `values` include those of the two axes."""
        present = np.ones(values["late_entropy"].shape, bool)
        truths = self.event_set.truths({**self.fixed, **values}, present)
        bounded, pattern = truths["bounded"].holds, truths["pattern"].holds
        synchrony = bounded & (values["late_synchrony"] > SYNCHRONY_LEVEL)
        is_growing = still_growing(values["late_slope"], bounded, self.duration)
        return {f"p_{name}": truth.holds for name, truth in truths.items()} | {
            "noise": bounded & ~synchrony & ~pattern,
            "pattern": bounded & ~synchrony & pattern,
            "synchrony": synchrony,
            "runaway": ~bounded,
            GROWING: np.broadcast_to(is_growing[:, None], present.shape),
        }

    def uses_cutoff(self, name: str, variable: str, samples: Samples) -> bool:
        """Whether any value of "entropy_cutoff" or "ceiling" would change these members' flag `variable`."""
        values = samples.filled_values()
        lowest, highest = (
            self.with_cutoff_times(name, factor)(samples.nodes, values)[variable] for factor in (1e-20, 1e20)
        )
        usual = self(samples.nodes, values)[variable]
        return bool(((lowest != usual) | (highest != usual)).any())

    def with_cutoff_times(self, name: str, factor: float) -> "Classifier":
        """The same, with "entropy_cutoff" or "ceiling" multiplied by a factor."""
        vocabulary = self.event_set.vocabulary
        cutoffs = {**vocabulary.cutoffs, name: factor * vocabulary.cutoffs[name]}
        return replace(
            self, event_set=replace(self.event_set, vocabulary=replace(vocabulary, cutoffs=cutoffs))
        )
