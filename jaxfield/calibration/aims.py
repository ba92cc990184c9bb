"""What a calibration aims at: the loss that it descends, and the verdict on fresh members."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.special import stdtrit

from jaxfield.errors import InputError
from jaxfield.measures.built_in import BUILT_IN
from jaxfield.measures.quantities import PROBABILITIES
from jaxfield.results.labels import add_descriptions
from jaxfield.results.manifest import Manifest
from jaxfield.validation import number, short_repr, suggestion, switch

Loss = Callable[[Mapping[str, jax.Array], dict[str, Any]], jax.Array]
# The targets outweigh the inhibition spent, which then chooses among the parameters that meet them.
_ORDER_WEIGHT, _INHIBITION_WEIGHT = 10.0, 0.1
# Fresh members spread more widely than the few that are fitted.
_HEADROOM = 0.25


class LateMeasures(dict[str, jax.Array]):
    """The measures over the last fifth of the run, with the axes (member, time) or (member, time, site)."""

    def __missing__(self, name: str) -> jax.Array:
        if name in (measure.name for measure in BUILT_IN):
            raise InputError(f"{name} is made of counts, so it has no gradient. Use 'order' in the loss.")
        raise InputError(f"The loss asked for {name!r}, which is not a measure. {suggestion(name, self)}")


def ensemble_means(late: LateMeasures) -> dict[str, jax.Array]:
    """The means over members and times that the aims are about. That of the amplitude is geometric."""
    return {
        "median_amplitude": jnp.exp(jnp.log(late["median_amplitude"]).mean()),
        "order": late["order"].mean(),
        "inhibition_spent": late["inhibition_spent"].mean(),
    }


@dataclass(frozen=True, kw_only=True)
class Aims:
    """The terms of the loss.

    Attributes:
        amplitude: The target for the median amplitude, if there is one.
        order: The least spatial order wanted, if there is one.
        least_inhibition: Whether to spend as little δ·g as the targets allow.
        own_loss: The user's term, if there is one.
        tolerance: The share of a target by which fresh members may miss it.
        ceiling: The median amplitude above which a member is unbounded.
        inhibition_scale: The rate, in 1/s, by which the inhibition spent is divided.
    """

    amplitude: float | None
    order: float | None
    least_inhibition: bool
    own_loss: Loss | None
    tolerance: float
    ceiling: float
    inhibition_scale: float

    @classmethod
    def from_arguments(
        cls,
        *,
        amplitude: object,
        order: object,
        least_inhibition: object,
        loss: Loss | None,
        tolerance: object,
        ceiling: float,
        growth_rate: float,
    ) -> "Aims":
        """Check the arguments of `calibrate` that set the aims. `growth_rate` is the field's λ*."""
        aims = cls(
            amplitude=None if amplitude is None else number("target_amplitude", amplitude, above=0),
            order=None if order is None else number("target_order", order, above=0),
            least_inhibition=switch("least_inhibition", least_inhibition),
            own_loss=loss,
            tolerance=number("tolerance", tolerance, above=0),
            ceiling=ceiling,
            inhibition_scale=max(abs(growth_rate), 1.0),
        )
        if aims.order and aims.order > 1:
            raise InputError(f"target_order must be at most 1, got {aims.order:g}. Give a share such as 0.8.")
        if loss is not None and not callable(loss):
            raise InputError(f"loss must be a function, got {short_repr(loss)}. Give loss(late, params).")
        if loss is None and not aims._has_built_in:
            raise InputError(
                "There is no aim. Give target_amplitude, target_order, least_inhibition or loss."
            )
        return aims

    @property
    def _has_built_in(self) -> bool:
        return bool(self.amplitude or self.order or self.least_inhibition)

    @property
    def stays_under_ceiling(self) -> bool:
        """Whether the loss has a term for the ceiling."""
        return self._has_built_in and not self.amplitude

    @property
    def least_loss(self) -> float:
        """A loss at which there is nothing left to gain."""
        return -float("inf") if self.own_loss or self.least_inhibition else (self.tolerance / 50) ** 2

    def loss(self, late: LateMeasures, params: dict[str, Any]) -> jax.Array:
        """The sum of the terms, for an ensemble that was run with `params`."""
        means, total = ensemble_means(late), jnp.zeros(())
        if self.amplitude:
            total += jnp.log(means["median_amplitude"] / self.amplitude) ** 2
        if self.stays_under_ceiling:
            # Order and the inhibition spent are both best served by no inhibition at all.
            excess = jnp.log(late["median_amplitude"][:, -1] / (_HEADROOM * self.ceiling))
            total += (jnp.maximum(excess, 0) ** 2).mean()
        if self.order:
            total += _ORDER_WEIGHT * jnp.maximum(self.order - means["order"], 0) ** 2
        if self.least_inhibition:
            total += _INHIBITION_WEIGHT * means["inhibition_spent"] / self.inhibition_scale
        if self.own_loss is not None:
            own = self.own_loss(late, params)
            if getattr(own, "shape", None) != ():
                raise InputError(f"loss must return one number, got {short_repr(own)}. Take a mean.")
            total += own
        return total

    def misses(self, check: xr.Dataset) -> list[str] | None:
        """Each aim that the fresh members miss, or None if only the user can judge."""
        amplitude, order, bounded = (
            float(check[name]) for name in ("median_amplitude", "order", "p_bounded")
        )
        found = []
        if self.amplitude and not abs(amplitude / self.amplitude - 1) <= self.tolerance:
            found.append(f"the amplitude is {amplitude:.4g} and not {self.amplitude:g}")
        if not self.amplitude and not bounded >= 1 - self.tolerance:
            found.append(f"P(bounded) is {bounded:.3g}")
        if self.order and not order >= self.order * (1 - self.tolerance):
            found.append(f"the spatial order is {order:.3g} and not {self.order:g}")
        return found if self._has_built_in else None

    def to_stored(self) -> dict[str, Any]:
        """The aims that are set, under the names of their arguments."""
        values = {
            "target_amplitude": self.amplitude,
            "target_order": self.order,
            "least_inhibition": int(self.least_inhibition),
            "own_loss": int(self.own_loss is not None),
            "tolerance": self.tolerance,
        }
        return {name: value for name, value in values.items() if value}


def summarize_check(run: xr.Dataset) -> xr.Dataset:
    """Summarise the fresh members: probabilities with exact intervals, and late means with Student's."""
    members = run.sizes["member"]
    # Rounding must not drop the record at exactly four fifths.
    late = run["median_amplitude"].sel(time=slice(0.8 * Manifest.of(run).config.duration * (1 - 1e-9), None))
    samples = {
        "median_amplitude": np.log(late.values.astype(float)).mean(-1),
        "order": run["late_order"].values,
        "inhibition_spent": run["late_inhibition_spent"].values,
    }
    ends = ("", "_low", "_high")
    figures = {name: tuple(float(run[name + end]) for end in ends) for name in PROBABILITIES}
    for name, values in samples.items():
        margin = stdtrit(members - 1, 0.975) * values.std(ddof=1, dtype=float) / np.sqrt(members)
        estimate = values.mean(dtype=float) + margin * np.array([0, -1, 1])
        figures[name] = tuple(np.exp(estimate) if name == "median_amplitude" else estimate)
    variables = {name + end: x for name in figures for end, x in zip(ends, figures[name], strict=True)}
    return add_descriptions(
        Manifest.of(run).attach(xr.Dataset(variables | {"still_growing": bool(run["still_growing"])}))
    )
