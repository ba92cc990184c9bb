"""The settings that all the cells of a call share, each declared once.

To add a setting, add a field to `Config` and a keyword to the public functions. It is then checked, stored,
compared with a folder's, inherited by a continued run and restored by a replay, as its declaration says.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from jaxfield.errors import InputError
from jaxfield.measures.built_in import Summary, built_in_measures, final, late
from jaxfield.measures.entropy import EntropyOptions
from jaxfield.measures.outcomes import CEILING, ENTROPY_CUTOFF
from jaxfield.measures.signals import CORRELATION, SIGNALS, VOLTAGES, SignalSummary, signal_summaries
from jaxfield.model.coupling import Weights
from jaxfield.precision import dtype_name
from jaxfield.problem.user_scheme import scheme_name
from jaxfield.schemes.registry import DEFAULT_SCHEME
from jaxfield.validation import choice, number, short_repr, switch, whole_number


def _unchanged(value: Any) -> Any:
    return value


@dataclass(frozen=True, kw_only=True)
class Setting:
    """How one setting is checked and stored.

    Attributes:
        check: `check(name, value)` gives the typed value for what the user gave, or raises `InputError`.
        key: Its name in a stored result, if that differs from the argument's.
        encode: From the typed value to text or a number, which netCDF and JSON can both hold.
        decode: The reverse. By default the stored value goes through `check`.
        always_stored: Whether it is stored even at its default. A new setting should leave this off, so that
            older results, which lack it, are the same as new ones that don't use it.
        must_match: Whether a folder refuses a call that has another value.
        abbreviate: From the stored value to what a folder compares, and shows in a message.
        inherited: Whether a run that goes on from another takes it from there, unless it is given again.
    """

    check: Callable[[str, Any], Any]
    key: str | None = None
    encode: Callable[[Any], Any] = _unchanged
    decode: Callable[[Any], Any] | None = None
    always_stored: bool = False
    must_match: bool = True
    abbreviate: Callable[[Any], Any] = _unchanged
    inherited: bool = True


def _setting(default: Any, check: Callable[[str, Any], Any], **declaration: Any) -> Any:
    return field(default=default, metadata={"setting": Setting(check=check, **declaration)})


def _check_entropy_options(name: str, options: object) -> EntropyOptions:
    if not isinstance(options, Mapping):
        raise InputError(f"{name} must be a dict, got {short_repr(options)}. Give one such as {{'m': 2}}.")
    return EntropyOptions.from_arguments(**options)


def _check_signals(name: str, signals: object) -> tuple[str, ...]:
    """The signals in their usual order, from one name or a list of them."""
    known = (*SIGNALS, VOLTAGES)
    given = signals if isinstance(signals, list | tuple) else [signals]
    chosen = {choice("signal", each, known) for each in given}
    return tuple(each for each in known if each in chosen)


def split_names(text: str) -> tuple[str, ...]:
    """The names in a stored list, such as "power, voltages"."""
    return tuple(text.replace(",", " ").split())


_positive = partial(number, above=0)


@dataclass(frozen=True, kw_only=True)
class Config:
    """The settings of a run or a sweep, as plain values. `simulate` says what each one means.

    The cut-offs needn't match a folder's, because members can be judged again from what is stored. `records`
    has no effect on a sweep. A folder compares `dt` for each gate, since gates differ in their default steps.
    """

    scheme: str = _setting(DEFAULT_SCHEME, lambda _, x: scheme_name(x), decode=str, always_stored=True)
    duration: float = _setting(0.5, _positive, always_stored=True, inherited=False)
    dt: float | None = _setting(None, _positive, must_match=False)
    dtype: str = _setting("float32", lambda _, x: dtype_name(x), always_stored=True)
    seed: int = _setting(0, partial(whole_number, at_least=0, at_most=2**63 - 1), always_stored=True)
    records: int = _setting(
        100,
        partial(whole_number, at_least=1, at_most=10**7),
        always_stored=True,
        must_match=False,
        inherited=False,
    )
    entropy_options: EntropyOptions = _setting(  # noqa: RUF009 - it is frozen
        EntropyOptions(),
        _check_entropy_options,
        encode=lambda options: json.dumps(options.arguments),
        decode=lambda text: EntropyOptions.from_arguments(**json.loads(text)),
        always_stored=True,
    )
    entropy_cutoff: float = _setting(ENTROPY_CUTOFF, _positive, always_stored=True, must_match=False)
    ceiling: float = _setting(CEILING, _positive, always_stored=True, must_match=False)
    dwell: float | None = _setting(None, partial(number, at_least=0), key="pattern_dwell")
    signals: tuple[str, ...] = _setting(
        (), _check_signals, key="signals_kept", encode=", ".join, decode=split_names, inherited=False
    )
    # It has a value for each pair of sites. `measured_pairs` checks it, since that needs the fields.
    measured_correlation: Weights | None = _setting(  # noqa: RUF009 - it is frozen
        None,
        lambda _, pairs: pairs,
        key="measured_pairs",
        encode=lambda pairs: json.dumps(pairs.to_plain()),
        decode=lambda text: Weights.from_plain(json.loads(text)),
        abbreviate=lambda text: f"the matrix {json.loads(text)['checksum']}",
        inherited=False,
    )
    independent_cells: bool = _setting(
        False, switch, encode=int, decode=bool, always_stored=True, inherited=False
    )

    def with_arguments(self, arguments: Mapping[str, object]) -> "Config":
        """These settings, with those that are among `arguments` checked and put in. None means not given."""
        given = {name: value for name, value in arguments.items() if name in SETTINGS and value is not None}
        checked = {name: SETTINGS[name].check(name, value) for name, value in given.items()}
        values = vars(self) | checked
        if values["measured_correlation"] is not None:
            values["signals"] = _check_signals("signals", [*values["signals"], CORRELATION])
        return Config(**values)

    @property
    def signal_summaries(self) -> dict[str, tuple[SignalSummary, ...]]:
        """The numbers that each member keeps of each signal."""
        measured = self.measured_correlation
        return signal_summaries(self.signals, None if measured is None else measured.values)

    def to_inherit(self) -> "Config":
        """The settings that a continued run starts from, with the others back at their defaults."""
        return Config(**{name: value for name, value in vars(self).items() if SETTINGS[name].inherited})

    def to_stored(self) -> dict[str, Any]:
        """The settings under their stored keys."""
        return {
            stored_key(name): setting.encode(getattr(self, name))
            for name, setting in SETTINGS.items()
            if setting.always_stored or getattr(self, name) != getattr(Config, name)
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Config":
        """The reverse of `to_stored`. A setting that isn't there has its default."""
        values = {}
        for name, setting in SETTINGS.items():
            if (key := stored_key(name)) in stored:
                decode = setting.decode or partial(setting.check, name)
                values[name] = decode(stored[key])
        return cls(**values)


SETTINGS: dict[str, Setting] = {each.name: each.metadata["setting"] for each in fields(Config)}


def stored_key(name: str) -> str:
    """The key under which results store this setting."""
    return SETTINGS[name].key or name


def member_summaries(
    config: Config, measures: Sequence[str], taken: Iterable[str] = ()
) -> list[Summary | SignalSummary]:
    """The summaries that a sweep keeps: of the built-in measures, the user's `measures`, and the signals.

    `taken` has the names of the user's events and parameters, to which a built-in measure may give way.
    """
    own = [summary(name, name) for name in measures for summary in (late, final)]
    kept = built_in_measures({*taken, *measures, *(summary.name for summary in own)})
    built_in = [summary for measure in kept for summary in measure.summaries]
    of_signals = [each for summaries in config.signal_summaries.values() for each in summaries]
    return [*built_in, *own, *of_signals]


def member_variables(config: Config, measures: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """The names of all the numbers that a result has for each member: its summaries and its times."""
    names = [summary.name for summary in member_summaries(config, measures, taken)]
    names.append("escape_time")
    if config.dwell is not None:
        names += ["formed_at", "lost_at"]
    return names
