"""The ways in which results of each stored format were computed and described.

A folder goes on under the rules that it began with, so that its old and new members can be pooled. Code asks
for a behaviour by its name here, and never compares version numbers.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The behaviours of one format. The defaults are those of the current one.

    Attributes:
        version: The number that results store as `rules_version`.
        judge_at_records: Members are judged at the recorded times, and not at each hundredth of the run.
        cartesian_is_explicit: The scheme `cartesian` is the one that is now called `cartesian-explicit`.
        entropy_knows_synchrony: A synchronised ring scores as noise does, whatever its rounding.
        has_network_events: A network's results have the event `synchrony`.
        monitors_gates: A run checks whether its step follows a user's gate, and stores `dt_needed`.
        bounds_gates_by_delta: The step is checked beforehand as if a user's gate always reached 1.
        states_its_rules: Results hold `rules_version`, `built_in_inhibition` and the growth rates.
        states_gate_kinds: Results say what each gate depends on, from which its steps follow.
        states_field_factors: A run says which factors, such as `noise`, have gone into its field.
        samples_unknown_rhythms: Signals are sampled at every step where something other than the field's
            pair may set the rhythm.
        peaks_double_zero_hertz: `peak_frequency` and `peak_power` count the power at 0 Hz twice.
    """

    version: int
    judge_at_records: bool = False
    cartesian_is_explicit: bool = False
    entropy_knows_synchrony: bool = True
    has_network_events: bool = True
    monitors_gates: bool = True
    bounds_gates_by_delta: bool = False
    states_its_rules: bool = True
    states_gate_kinds: bool = True
    states_field_factors: bool = True
    samples_unknown_rhythms: bool = True
    peaks_double_zero_hertz: bool = False


CURRENT_RULES = Rules(version=3)
RULES_BY_VERSION = {
    1: Rules(
        version=1,
        judge_at_records=True,
        cartesian_is_explicit=True,
        entropy_knows_synchrony=False,
        has_network_events=False,
        monitors_gates=False,
        bounds_gates_by_delta=True,
        states_its_rules=False,
        states_gate_kinds=False,
        states_field_factors=False,
    ),
    2: Rules(
        version=2,
        bounds_gates_by_delta=True,
        states_gate_kinds=False,
        states_field_factors=False,
        samples_unknown_rhythms=False,
        peaks_double_zero_hertz=True,
    ),
    3: CURRENT_RULES,
}
FORMAT_VERSION = CURRENT_RULES.version
