"""Telling whether a user's function is the one that a folder's members were computed with.

Equal checksums of the traced programs prove that it is, and different answers that it isn't. Another
version of JAX may trace the same function into other operations. It is then known by its constants
and its answers together.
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
from jaxfield.problem.request import Plain
from jaxfield.version import __version__

_CASES_PROBED, _CONSTANTS_PROBED, _SHAPES_RECORDED = 16, 16, 4
_PROBE_SCALES = np.geomspace(1e-2, 1e9, 34)
# Wide enough for the rounding of another device or version, unless the function magnifies it.
_ROUNDING, _BEYOND_ROUNDING = 2e-5, 1e-2


class Sameness(Enum):
    """What can be said of a function and a record."""

    SAME = auto()
    DIFFERENT = auto()
    UNKNOWN = auto()
    # Format 1 has only the answers.
    SAME_ANSWERS = auto()


def _versions() -> str:
    return f"jax {jax.__version__}, jaxfield {__version__}"


def recorded(
    earlier: Plain,
    function: Fingerprintable,
    shapes: Sequence[Shape],
    dtype: str,
    values: Mapping[str, Sequence[float]],
) -> Plain:
    """The record `earlier`, which may be empty, with what the function computes here and now."""
    programs, probes = list(earlier.get("programs", [])), list(earlier.get("probes", []))
    for shape in _spread(shapes, _SHAPES_RECORDED):
        program = function.program(shape, dtype)
        entry = {"shape": list(shape), "checksum": program.checksum, "constants": list(program.constants)}
        if not any(entry.items() <= each.items() for each in programs):
            programs.append(entry | {"versions": _versions()})
        if not any(each["shape"] == list(shape) for each in probes):
            probes += _probes(function, shape, dtype, values, program.constants)
    return earlier | {"programs": programs, "probes": probes}


def sameness(record: Plain, function: Fingerprintable, dtype: str) -> Sameness:
    """The function is tried on every shape of field that the record has."""
    try:
        is_same = [_is_same_program(record, function, shape, dtype) for shape in _shapes(record["programs"])]
        if is_same and all(each is True for each in is_same):
            return Sameness.SAME
        if any(set(probe["values"]) != set(function.parameters) for probe in record["probes"]):
            return Sameness.DIFFERENT
        mismatch = _largest_mismatch(record["probes"], function, dtype)
    except InputError:
        return Sameness.DIFFERENT
    if mismatch > (_BEYOND_ROUNDING if None in is_same else _ROUNDING):
        return Sameness.DIFFERENT
    if not is_same:
        return Sameness.SAME_ANSWERS
    return Sameness.UNKNOWN if False in is_same or mismatch > _ROUNDING else Sameness.SAME


def _shapes(entries: Iterable[Plain]) -> list[Shape]:
    return sorted({tuple(each["shape"]) for each in entries})


def _is_same_program(record: Plain, function: Fingerprintable, shape: Shape, dtype: str) -> bool | None:
    """None if the constants are the same, and another version may be why the operations are not."""
    program = function.program(shape, dtype)
    entries = [each for each in record["programs"] if tuple(each["shape"]) == shape]
    if program.is_opaque:
        return False
    if any(each["checksum"] == program.checksum for each in entries):
        return True
    is_new_version = all(each["versions"] != _versions() for each in entries)
    has_same_constants = any(each["constants"] == list(program.constants) for each in entries)
    return None if is_new_version and has_same_constants else False


def _spread(items: Sequence, most: int) -> list:
    """Up to so many of the items, evenly spaced."""
    places = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[place] for place in places]


def _probes(
    function: Fingerprintable,
    shape: Shape,
    dtype: str,
    values: Mapping[str, Sequence[float]],
    constants: Iterable[str],
) -> list[Plain]:
    """The answers for some combinations of the parameters' values."""
    axes = {name: values[name] for name in function.parameters}
    lengths = [len(axis) for axis in axes.values()]
    numbers = sorted({abs(float(each)) for each in constants if not each.startswith("array")})
    probes: list[Plain] = []
    for combination in _spread(range(math.prod(lengths)), _CASES_PROBED):
        places = np.unravel_index(combination, lengths) if axes else ()
        case = {name: float(axis[place]) for (name, axis), place in zip(axes.items(), places, strict=True)}
        probes.append({"shape": list(shape), "values": case, "near": _spread(numbers, _CONSTANTS_PROBED)})
    answers = _answers(function, shape, dtype, probes)
    return [
        probe | {"answers": [f"{x:.8g}" for x in answer]}
        for probe, answer in zip(probes, answers, strict=True)
    ]


def _largest_mismatch(probes: list[Plain], function: Fingerprintable, dtype: str) -> float:
    """Relative to the size of each answer, or to 0.05 for a smaller one."""
    mismatches = [0.0]
    for shape, group in groupby(probes, key=lambda probe: tuple(probe["shape"])):
        stored = list(group)
        now = np.concatenate(_answers(function, shape, dtype, stored))
        then = np.array([answer for probe in stored for answer in probe["answers"]], float).astype(dtype)
        is_equal = (now == then) | (np.isnan(now) & np.isnan(then))
        with np.errstate(invalid="ignore", over="ignore"):
            relative = np.nan_to_num(np.abs(now - then) / (np.abs(then) + 0.05), nan=np.inf)
        mismatches.append(float(np.where(is_equal, 0, relative).max()))
    return max(mismatches)


def _answers(function: Fingerprintable, shape: Shape, dtype: str, probes: list[Plain]) -> list[NDArray]:
    """Weighted means over scrambled amplitudes: at many scales, and by each parameter and constant."""
    scatter, weights = (scattered(math.prod(shape), step) for step in (0.6180339887, 0.7548776662))

    @jax.jit
    def means(centres: jax.Array, widths: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        def mean(around: tuple[jax.Array, jax.Array]) -> jax.Array:
            amplitude = jnp.abs(around[0] + around[1] * (scatter - 0.5).astype(dtype))
            return jnp.mean((0.5 + weights).astype(dtype) * function.answer(shape, amplitude, values))

        return jax.lax.map(mean, (centres, widths))

    answers = []
    with computing_in(dtype):
        for probe in probes:
            case = probe["values"]
            places = [(scale, 1.5 * scale) for scale in _PROBE_SCALES]
            places += [(case[name], width) for name in sorted(case) for width in (1, 10, case[name] / 10)]
            places += [
                (side * constant, constant / 1000) for constant in probe["near"] for side in (0.999, 1.001)
            ]
            centres, widths = np.array(places, dtype).T
            values = {name: np.asarray(value, dtype) for name, value in case.items()}
            answers.append(np.asarray(means(centres, widths, values)))
    return answers
