"""The built-in measures. A measure is one number computed from one member's state, on the device.

A run keeps each measure over time. A sweep keeps only its summaries, such as its mean over the last fifth of
the run. To add a built-in measure, add a `Measure` to `BUILT_IN`. It gives way wherever the user has taken
one of its names, and members that were stored before it was added have NaN for it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxfield.fusion import MOST_SITES_FOR_PAIRS, count_both
from jaxfield.measures.entropy import EntropyOptions, entropy_of_lines
from jaxfield.measures.order import SpatialOrder, order_of_turns, synchrony_of_turns
from jaxfield.measures.outcomes import log_slope
from jaxfield.validation import suggestion


@jax.custom_jvp
def median(amplitude: Float[Array, "*batch site"]) -> Float[Array, "*batch"]:
    """Return the exact median over the last axis, for values that are not negative, with no sort.

    Such floats are ordered as their bit patterns are, so the work is done on those integers.
    """
    bits = lax.bitcast_convert_type(amplitude, f"int{8 * amplitude.dtype.itemsize}")
    middle = _middle_by_ranks if amplitude.shape[-1] <= MOST_SITES_FOR_PAIRS else _middle_by_bits
    lower, upper = (lax.bitcast_convert_type(each, amplitude.dtype) for each in middle(bits))
    return (lower + upper) / 2


def _middle_by_ranks(values: Int[Array, "*batch site"]) -> tuple[Array, Array]:
    """Return the two middle values, which are one for an odd count, by comparing every pair."""
    sites, limits = values.shape[-1], np.iinfo(values.dtype)
    least, largest = np.array([limits.min, limits.max], values.dtype)
    # XLA stores the comparisons of a single count, so the others are counted in two halves.
    evened = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, sites % 2)], constant_values=largest)
    first, second = (half[..., None, :] < values[..., :, None] for half in jnp.split(evened, 2, axis=-1))
    below = jnp.add(*count_both(first, second, axes=(-1,)))
    # The value of rank k, counted from 0, is the largest that has at most k others below it.
    return lax.reduce(
        tuple(jnp.where(below <= rank, values, least) for rank in ((sites - 1) // 2, sites // 2)),
        (least, least),
        lambda ends, more: (lax.max(ends[0], more[0]), lax.max(ends[1], more[1])),
        [values.ndim - 1],
    )


def _middle_by_bits(values: Int[Array, "*batch site"]) -> tuple[Array, Array]:
    """Return the two middle values, by finding the lower a bit at a time, in a pass for each bit."""
    sites, width = values.shape[-1], 8 * values.dtype.itemsize

    def decide_bit(index: Array, found: Array) -> Array:
        trial = found | (1 << (width - 2 - index).astype(values.dtype))
        below = (values < trial[..., None]).sum(-1, dtype=jnp.int32)
        return jnp.where(below <= (sites - 1) // 2, trial, found)

    lower = lax.fori_loop(jnp.int32(0), jnp.int32(width - 1), decide_bit, jnp.zeros_like(values[..., 0]))
    above = values > lower[..., None]
    next_value = jnp.where(above, values, np.iinfo(values.dtype).max).min(-1)
    return lower, jnp.where(2 * above.sum(-1) == sites, next_value, lower)


@median.defjvp
def _median_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Bit patterns have no derivative, so take that of the median by sorting."""
    return jax.jvp(partial(jnp.median, axis=-1), primals, tangents)


Shared = TypeVar("Shared")


@dataclass(frozen=True, kw_only=True)
class MemberState:
    """What a measure is given. Under a `CustomScheme`, it has the attributes of that state too.

    Attributes:
        amplitude: Z at each site.
        phase: θ at each site, in radians from 0 to 2π.
        inhibition: δ·g at each site, in 1/s.
        memory: The gate's memory, or None.
        shape: (sites,), or (rows, columns) for a torus, whose sites are numbered row by row.
    """

    amplitude: Any
    phase: Any
    inhibition: Any
    memory: Any
    shape: tuple[int, ...]
    _turns: Any = None
    _own: Any = None
    _entropy: EntropyOptions = field(default_factory=EntropyOptions)
    _computed: dict[object, Any] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and self._own is not None and hasattr(self._own, name):
            return getattr(self._own, name)
        known = [each for each in vars(self) if not each.startswith("_")]
        raise AttributeError(f"The state has no {name!r}. {suggestion(name, known)}")


@dataclass(frozen=True)
class LateRecords:
    """One measure's values over the last fifth of a run, on the host.

    Attributes:
        time: The times of the records, in seconds.
        values: The measure, as (cell, member, time).
        escaped: Whether each (cell, member) was frozen before it overflowed.
    """

    time: NDArray[np.float64]
    values: NDArray
    escaped: NDArray[np.bool_]


@dataclass(frozen=True)
class Summary:
    """One number that is kept of a measure for each member. `of` computes it from the late records."""

    name: str
    description: str
    units: str
    of: Callable[[LateRecords], NDArray]


@dataclass(frozen=True)
class Measure:
    """A named function from one member's state to one number.

    Attributes:
        description: The variable's long name in a result, as `units` gives its units.
        summaries: The numbers that a sweep keeps of it.
        only_on_sheets: Whether it is computed only for a torus.
        has_gradient: Whether a calibration's loss can use it. A count has none.
    """

    name: str
    function: Callable[[MemberState], Any]
    description: str = field(compare=False)
    units: str = field(default="1", compare=False)
    summaries: tuple[Summary, ...] = field(default=(), compare=False)
    only_on_sheets: bool = False

    @property
    def names(self) -> list[str]:
        """The names of all the variables that it may add to a result."""
        return [self.name, *(summary.name for summary in self.summaries)]

    has_gradient: bool = True


def late(name: str, description: str, units: str = "1") -> Summary:
    """Return the summary late_NAME, which is a measure's mean over the last fifth of the run."""
    return Summary(f"late_{name}", f"mean {description} over the last fifth", units, _late_mean)


def final(name: str, description: str, units: str = "1") -> Summary:
    """Return the summary final_NAME, which is a measure's value at the end of the run."""
    return Summary(f"final_{name}", f"{description} at the end", units, _last_value)


def _late_mean(records: LateRecords) -> NDArray:
    with np.errstate(invalid="ignore"):
        return records.values.mean(-1, dtype=float)


def _last_value(records: LateRecords) -> NDArray:
    return records.values[..., -1]


def _late_slope(records: LateRecords) -> NDArray:
    return np.where(records.escaped, np.nan, log_slope(records.time, records.values))


def _shared(function: Callable[[MemberState], Shared], state: MemberState) -> Shared:
    """Return `function(state)`, which is traced only once however many measures need it."""
    if function not in state._computed:
        state._computed[function] = function(state)
    return state._computed[function]


def _line_entropies(state: MemberState) -> tuple[Float[Array, ""], ...]:
    return entropy_of_lines(state.phase, state.shape, state._entropy)


def _spatial_order(state: MemberState) -> SpatialOrder:
    return order_of_turns(state._turns, state.shape, roundings=4)


BUILT_IN = (
    Measure(
        "entropy",
        lambda state: sum(_shared(_line_entropies, state)) / len(state.shape),
        "sample entropy of the phases",
        summaries=(late("entropy", "entropy"),),
        has_gradient=False,
    ),
    Measure(
        "row_entropy",
        lambda state: _shared(_line_entropies, state)[0],
        "mean entropy along the rows",
        only_on_sheets=True,
        has_gradient=False,
    ),
    Measure(
        "column_entropy",
        lambda state: _shared(_line_entropies, state)[1],
        "mean entropy along the columns",
        only_on_sheets=True,
        has_gradient=False,
    ),
    Measure(
        "order",
        lambda state: _shared(_spatial_order, state).share,
        "share of power in the strongest wave",
        summaries=(late("order", "spatial order"),),
    ),
    Measure(
        "synchrony",
        lambda state: synchrony_of_turns(state._turns),
        "phase synchrony",
        summaries=(late("synchrony", "phase synchrony"),),
    ),
    Measure(
        "inhibition_spent",
        lambda state: state.inhibition.mean(),
        "mean δ·g over sites",
        "1/s",
        summaries=(late("inhibition_spent", "δ·g", "1/s"),),
    ),
    Measure(
        "median_amplitude",
        lambda state: median(state.amplitude),
        "median amplitude over sites",
        summaries=(
            Summary("late_slope", "slope of ln(median amplitude) over the last fifth", "1/s", _late_slope),
            final("median_amplitude", "median amplitude"),
        ),
    ),
    Measure(
        "wavenumber",
        lambda state: _shared(_spatial_order, state).wavenumber,
        "cycles of the strongest wave across the field",
        summaries=(final("wavenumber", "cycles of the strongest wave"),),
        has_gradient=False,
    ),
)
# Every result has these measures, and their names are closed to users. Never add to it.
ESSENTIAL = frozenset([
    "entropy", "row_entropy", "column_entropy", "order", "synchrony", "inhibition_spent", "median_amplitude",
    "wavenumber",
])  # fmt: skip


def built_in_measures(users_names: Collection[str]) -> tuple[Measure, ...]:
    """Return the built-in measures of a result whose user has these variables, events and parameters."""
    return tuple(
        measure
        for measure in BUILT_IN
        if measure.name in ESSENTIAL or not any(name in users_names for name in measure.names)
    )


def optional_names() -> set[str]:
    """Return the names of built-in measures and summaries that a user may take."""
    return {name for measure in BUILT_IN if measure.name not in ESSENTIAL for name in measure.names}


def users_measure(name: str, function: Callable[[MemberState], Any]) -> Measure:
    """Wrap a user's function as a measure with the summaries late_NAME and final_NAME."""
    return Measure(name, function, name, summaries=(late(name, name), final(name, name)))
