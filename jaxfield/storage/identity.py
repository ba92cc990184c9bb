"""Telling whether a user's function is the one that a folder's members were computed with.

A folder keeps a *record* of each function: for a few shapes of field, its `programs` (a checksum of its
traced operations, and its constants) and its `probes` (its answers to fixed amplitudes). Equal checksums
prove that a function is unchanged, and different answers that it has changed. Another version of JAX may
trace the same function into other operations. It is then known by its constants and its answers together.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum, auto
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError
from jaxfield.precision import computing_in
from jaxfield.problem.functions import Fingerprintable, Shape, scattered
from jaxfield.storage.older_formats import AsInFormat2
from jaxfield.storage.request import Plain
from jaxfield.xla_options import repeatable_jit

# The format that brought in the present way of tracing and probing. Older records name none.
_TRACING = 3
_CASES_PROBED, _CONSTANTS_PROBED, _SHAPES_RECORDED = 16, 16, 4
_PROBE_SCALES = np.geomspace(1e-2, 1e9, 34)
# Wide enough for the rounding of another device or version, unless the function magnifies it.
_ROUNDING, _BEYOND_ROUNDING = 2e-5, 1e-2


class Sameness(Enum):
    """What can be said of a function and a record."""

    SAME = auto()
    DIFFERENT = auto()
    UNKNOWN = auto()
    # An older format recorded too little to be sure, but all that it did record agrees.
    SAME_AS_FAR_AS_RECORDED = auto()


def record_function(
    earlier: Plain,
    function: Fingerprintable,
    shapes: Sequence[Shape],
    dtype: str,
    values: Mapping[str, Sequence[float]],
) -> Plain:
    """Add what the function computes here and now to the record `earlier`, which may be empty.

    `shapes` are those of the call's fields, and `values` those of its parameters. A record of an older
    format is made anew, for its own shapes too.
    """
    shapes = _evenly_spaced(shapes, _SHAPES_RECORDED)
    programs, probes = list(earlier.get("programs", [])), list(earlier.get("probes", []))
    if not is_current(earlier):
        shapes, programs, probes = sorted({*shapes, *_shapes_in(programs)}), [], []
    for shape in shapes:
        fingerprint = function.fingerprint(shape, dtype)
        constants = list(fingerprint.constants)
        entry = {"shape": list(shape), "checksum": fingerprint.checksum, "constants": constants}
        if not any(entry.items() <= each.items() for each in programs):
            programs.append(entry | {"versions": f"jax {jax.__version__}"})
        if shape not in _shapes_in(probes):
            probes += _make_probes(function, shape, dtype, values, constants)
    return earlier | {"tracing": _TRACING, "programs": programs, "probes": probes}


def is_current(record: Plain) -> bool:
    """Whether a record was made by today's way of tracing and probing."""
    return record.get("tracing") == _TRACING


def compare_function(record: Plain, function: Fingerprintable, dtype: str) -> Sameness:
    """Hold a function to a record, on every shape of field that the record has."""
    if any(set(probe["values"]) != set(function.parameters) for probe in record["probes"]):
        return Sameness.DIFFERENT
    is_traced_whole = True
    if not is_current(record):
        function = AsInFormat2(function)
        is_traced_whole = function.is_traced_whole
    try:
        traces = {_compare_trace(record, function, shape, dtype) for shape in _shapes_in(record["programs"])}
        if traces == {_Trace.EQUAL} and is_traced_whole:
            return Sameness.SAME
        mismatch = _largest_mismatch(record["probes"], function, dtype)
    except InputError:
        return Sameness.DIFFERENT
    is_changed = _Trace.CHANGED in traces
    if mismatch > _BEYOND_ROUNDING or (mismatch > _ROUNDING and (is_changed or not traces)):
        return Sameness.DIFFERENT
    if not traces:
        return Sameness.SAME_AS_FAR_AS_RECORDED
    return Sameness.UNKNOWN if is_changed or mismatch > _ROUNDING else Sameness.SAME


class _Trace(Enum):
    """How a function's trace stands to those in a record."""

    EQUAL = auto()
    CHANGED = auto()
    # The constants are the same, and another version of JAX may be why the operations are not.
    OTHER_JAX = auto()


def _compare_trace(record: Plain, function: Fingerprintable, shape: Shape, dtype: str) -> _Trace:
    fingerprint = function.fingerprint(shape, dtype)
    entries = [each for each in record["programs"] if tuple(each["shape"]) == shape]
    if fingerprint.is_opaque:
        return _Trace.CHANGED
    if any(each["checksum"] == fingerprint.checksum for each in entries):
        return _Trace.EQUAL
    is_other_jax = all(each["versions"].split(",")[0] != f"jax {jax.__version__}" for each in entries)
    has_same_constants = any(each["constants"] == list(fingerprint.constants) for each in entries)
    return _Trace.OTHER_JAX if is_other_jax and has_same_constants else _Trace.CHANGED


def _shapes_in(entries: Iterable[Plain]) -> list[Shape]:
    return sorted({tuple(each["shape"]) for each in entries})


def _evenly_spaced(items: Sequence, most: int) -> list:
    """Up to so many of the items, from the first to the last."""
    indices = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[index] for index in indices]


def _make_probes(
    function: Fingerprintable,
    shape: Shape,
    dtype: str,
    values: Mapping[str, Sequence[float]],
    constants: Iterable[str],
) -> list[Plain]:
    """Probe the function for some combinations of its parameters' values, and near its constants."""
    axes = {name: values[name] for name in function.parameters}
    lengths = [len(axis) for axis in axes.values()]
    numbers = sorted({abs(float(each)) for each in constants if not each.startswith("array")})
    probes: list[Plain] = []
    for combination in _evenly_spaced(range(math.prod(lengths)), _CASES_PROBED):
        indices = np.unravel_index(combination, lengths) if axes else ()
        case = {name: float(axis[index]) for (name, axis), index in zip(axes.items(), indices, strict=True)}
        probes.append(
            {"shape": list(shape), "values": case, "near": _evenly_spaced(numbers, _CONSTANTS_PROBED)}
        )
    answers = _probe_answers(function, shape, dtype, probes)
    return [
        probe | {"answers": [f"{x:.8g}" for x in answer]}
        for probe, answer in zip(probes, answers, strict=True)
    ]


def _largest_mismatch(probes: list[Plain], function: Fingerprintable, dtype: str) -> float:
    """The largest gap between a stored answer and the present one, over the answer's size plus 0.05."""
    mismatches = [0.0]
    for shape, group in groupby(probes, key=lambda probe: tuple(probe["shape"])):
        stored = list(group)
        now = np.concatenate(_probe_answers(function, shape, dtype, stored))
        then = np.array([answer for probe in stored for answer in probe["answers"]], float).astype(dtype)
        is_equal = (now == then) | (np.isnan(now) & np.isnan(then))
        with np.errstate(invalid="ignore", over="ignore"):
            relative = np.nan_to_num(np.abs(now - then) / (np.abs(then) + 0.05), nan=np.inf)
        mismatches.append(float(np.where(is_equal, 0, relative).max()))
    return max(mismatches)


def _probe_answers(function: Fingerprintable, shape: Shape, dtype: str, probes: list[Plain]) -> list[NDArray]:
    """For each probe, the function's weighted mean over the sites in each of many windows of amplitudes.

    A window is a centre and a width. They lie at many scales, and near each parameter and each constant,
    since that is where a gate is likely to switch.
    """
    scatter, weights = (scattered(math.prod(shape), step) for step in (0.6180339887, 0.7548776662))

    @repeatable_jit
    def means(centres: jax.Array, widths: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        def mean(around: tuple[jax.Array, jax.Array]) -> jax.Array:
            amplitude = jnp.abs(around[0] + around[1] * (scatter - 0.5).astype(dtype))
            return jnp.mean((0.5 + weights).astype(dtype) * function.probe(shape, amplitude, values))

        return jax.lax.map(mean, (centres, widths))

    answers = []
    with computing_in(dtype):
        for probe in probes:
            case = probe["values"]
            windows = [(scale, 1.5 * scale) for scale in _PROBE_SCALES]
            windows += [(case[name], width) for name in sorted(case) for width in (1, 10, case[name] / 10)]
            windows += [
                (side * constant, constant / 1000) for constant in probe["near"] for side in (0.999, 1.001)
            ]
            centres, widths = np.array(windows, dtype).T
            values = {name: np.asarray(value, dtype) for name, value in case.items()}
            answers.append(np.asarray(means(centres, widths, values)))
    return answers
