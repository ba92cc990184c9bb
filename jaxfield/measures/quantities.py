"""The name, description and units of everything that a result can hold."""

from collections.abc import Collection
from typing import NamedTuple

from jaxfield.measures.built_in import BUILT_IN
from jaxfield.measures.signals import FIT, SIGNALS


class Quantity(NamedTuple):
    """A variable's long name and units, as its attributes in a result give them."""

    description: str
    units: str = "1"


_DIMS_AND_VOLTAGES = ("other_site", "hertz", "sample_time", "E", "I")
_SIGNALS_OF_RELEASE_0_2 = ("power", "phase_locking", "amplitude_correlation")
PROBABILITIES = {
    "p_pattern": "P(pattern)",
    "p_bounded": "P(bounded)",
    "p_bounded_pattern": "P(bounded pattern)",
}


def names_of_signals(signals: Collection[str]) -> list[str]:
    """The names that these signals take in a result, which are then closed to the user's own.

    The signals of release 0.2 take their names together. A later one takes its own only when it is asked
    for, since released programs may use those names beside the earlier signals.
    """
    if not signals:
        return []
    names = list(_DIMS_AND_VOLTAGES)
    for signal in SIGNALS.values():
        if signal.name in signals or signal.name in _SIGNALS_OF_RELEASE_0_2:
            names += [signal.name, *(summary.name for summary in signal.summaries)]
    return list(dict.fromkeys(names))


def with_interval(name: str, description: str, units: str = "1") -> dict[str, Quantity]:
    """Return the quantities NAME, NAME_low and NAME_high: an estimate and the ends of its interval."""
    ends = {
        f"{name}_{end}": Quantity(f"{description}, {end} end of the 95 % interval", units)
        for end in ("low", "high")
    }
    return {name: Quantity(description, units), **ends}


# A sweep has these for each cell when it is given `measured_correlation`.
MEAN_FIT = with_interval(f"mean_{FIT}", "mean fit to the measured correlations")

QUANTITIES = {
    "time": Quantity("time", "s"),
    "site": Quantity("site"),
    "row": Quantity("row"),
    "column": Quantity("column"),
    "slot": Quantity("place in the gate's flattened memory"),
    "member": Quantity("member of the ensemble"),
    "trajectory": Quantity("member whose whole trajectory is kept"),
    "delta": Quantity("inhibition strength δ", "1/s"),
    "bound": Quantity("adjusted bound Λ*", "1/s"),
    "threshold": Quantity("threshold z*"),
    "start_amplitude": Quantity("start amplitude"),
    "amplitude": Quantity("amplitude Z"),
    "phase": Quantity("phase θ", "rad"),
    "memory": Quantity("the gate's memory"),
    "final_amplitude": Quantity("amplitude Z at the end"),
    "final_phase": Quantity("phase θ at the end", "rad"),
    "final_memory": Quantity("the gate's memory at the end"),
    "escape_time": Quantity("time at which the member was frozen", "s"),
    "patterned": Quantity("late entropy below the cut-off"),
    "bounded": Quantity("final median amplitude at most the ceiling"),
    "escaped": Quantity("frozen before overflow"),
    "members": Quantity("members computed"),
    "members_escaped": Quantity("members frozen before overflow"),
    "finished": Quantity("the cell has all of its members"),
    "iteration": Quantity("iteration"),
    "loss": Quantity("loss"),
    "gradient_norm": Quantity("length of the gradient"),
    "dt": Quantity("step", "s"),
    "status": Quantity("what the search found"),
    "still_growing": Quantity("members counted as bounded are clearly growing"),
    "growth_rate": Quantity("growth rate λ*", "1/s"),
    "formed_at": Quantity("time at which the pattern formed", "s"),
    "lost_at": Quantity("time at which the pattern was lost", "s"),
    "final_dwell": Quantity("time for which the entropy has stayed on its side of the cut-off", "s"),
    "dt_needed": Quantity("a step to try, if this one didn't follow the gate", "s"),
    "first_amplitude": Quantity("amplitude Z given for the start"),
    "first_phase": Quantity("phase θ given for the start", "rad"),
    "final_scheme_state": Quantity("the scheme's own numbers at the end"),
    "final_history": Quantity("what the delays still have to deliver at the end"),
    "history_slot": Quantity("place in the flattened history"),
    "label": Quantity("the site's name"),
    "other_site": Quantity("the other site"),
    "hertz": Quantity("frequency", "Hz"),
    "sample_time": Quantity("time of the sample", "s"),
    "E": Quantity("excitatory voltage E"),
    "I": Quantity("inhibitory voltage I"),
    **{each.name: Quantity(each.description, each.units) for each in SIGNALS.values()},
    "state_slot": Quantity("place in the scheme's flattened state"),
}
for _measure in BUILT_IN:
    QUANTITIES[_measure.name] = Quantity(_measure.description, _measure.units)
    QUANTITIES |= {each.name: Quantity(each.description, each.units) for each in _measure.summaries}
for _name, _title in PROBABILITIES.items():
    QUANTITIES |= with_interval(_name, _title)

# A run has these only when it is asked for signals, so a measure may otherwise take their names.
OF_SIGNALS = (*_DIMS_AND_VOLTAGES, *SIGNALS)
# A member's time is NaN if the thing never happened.
TIMES = ("escape_time", "formed_at", "lost_at")
# A gate's parameter can't have one of these names. Released gates may use any other, so never add to it.
CLOSED_TO_GATES = frozenset([
    "amplitude", "bound", "boundary", "bounded", "column", "column_entropy", "command", "content", "delta",
    "device", "dt", "entropy", "escape_time", "escaped", "field_definition", "final_amplitude",
    "final_median_amplitude", "final_memory", "final_phase", "final_wavenumber", "finished", "format_version",
    "gradient_norm", "inhibition_spent", "iteration", "jax_version", "jaxfield_version", "late_entropy",
    "late_inhibition_spent", "late_order", "late_slope", "late_synchrony", "loss", "median_amplitude",
    "member", "members", "members_escaped", "memory", "order", "p_bounded", "p_bounded_high", "p_bounded_low",
    "p_bounded_pattern", "p_bounded_pattern_high", "p_bounded_pattern_low", "p_pattern", "p_pattern_high",
    "p_pattern_low", "patterned", "phase", "row", "row_entropy", "site", "slot", "start_amplitude",
    "start_time", "status", "steps", "still_growing", "synchrony", "threshold", "time", "trajectory",
    "wavenumber",
])  # fmt: skip
