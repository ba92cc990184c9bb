"""Sample entropy of many series at once, and what it scores on mere noise.

A template is a run of consecutive values of a series, and two templates match if each pair of their values is
within a tolerance. The entropy is −ln(A/B), where B counts the matches of length m and A those of length m +
1.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxfield.errors import AccuracyWarning, warn
from jaxfield.fusion import MOST_SITES_FOR_PAIRS, count_matches, stored_on_cpu
from jaxfield.measures.host import over_last_axis
from jaxfield.measures.turns import cos_sin, wrapped
from jaxfield.validation import choice, number, switch, whole_number

CONVENTIONS = ("richman-moorman", "martinez-cagigal")
_WORD = 32
_LONGEST_TEMPLATE_FOR_PAIRS = 2
# Phases that agree to this many radians are synchronised. It is far above float32's rounding.
_SYNCHRONISED = 1e-3
_ROUNDINGS_IN_A_SPREAD = 8


@dataclass(frozen=True)
class EntropyOptions:
    """The arguments of `sample_entropy`, checked.

    `knows_synchrony` makes a synchronised line of phases score as noise. It is off only for folders of format
    1.
    """

    m: int = 1
    r: float = 1.0
    relative: bool = True
    circular: bool = False
    convention: str = CONVENTIONS[0]
    knows_synchrony: bool = True

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords that give these options."""
        return {name: value for name, value in vars(self).items() if name != "knows_synchrony"}

    @classmethod
    def from_arguments(cls, **given: Any) -> "EntropyOptions":
        """Check a user's options, and fill in the defaults."""
        usual = cls().arguments
        raw = usual | {choice("entropy option", key, usual): given[key] for key in given}
        return cls(
            whole_number("m", raw["m"], at_least=1, at_most=16),
            number("r", raw["r"], at_least=0),
            switch("relative", raw["relative"]),
            switch("circular", raw["circular"]),
            choice("convention", raw["convention"], CONVENTIONS),
        )


def sample_entropy(
    x: Any,
    m: int = 1,
    r: Any = 1.0,
    relative: bool = True,
    *,
    circular: bool = False,
    convention: str = "richman-moorman",
) -> Any:
    """−ln(A/B) over the last axis of `x`, for any batch shape. Works under `jit` and `vmap`.

    B counts the pairs of distinct templates of length `m` whose Chebyshev distance is at most the
    tolerance, and A those that still match at length m + 1. For phases round the ring, with the
    defaults, noise scores about 0.7 and a clear pattern 0.1. The cost grows as the length squared.

    Args:
        x: The series. NumPy input is measured in its own precision and gives a NumPy result.
        m: The template length, up to 16. Static under `jit`, as are the three switches below.
        r: The tolerance.
        relative: Multiply `r` by each series' standard deviation (ddof = 1).
        circular: Read `x` as angles in radians and measure distance round the circle. The standard
            deviation is then that of exp(ix), so nothing depends on where the circle is cut.
        convention: "richman-moorman" takes N − m templates for both counts. "martinez-cagigal" takes
            N − m + 1 for B and returns −ln[(A/B)(N − m + 1)/(N − m − 1)], as that MATLAB routine does.

    Returns:
        inf where A = 0. NaN where B = 0, the series is shorter than m + 2, or a value is not finite.

    Example:
        jf.sample_entropy(np.cos(np.linspace(0, 30, 100)), m=2, r=0.2, relative=False)
    """
    options = EntropyOptions.from_arguments(m=m, relative=relative, circular=circular, convention=convention)
    if isinstance(r, jax.core.Tracer):
        return _entropy_with_tolerance(jnp.asarray(x, jnp.result_type(float)), r, options)
    measure = partial(_entropy_with_tolerance, r=number("r", r, at_least=0), options=options)
    entropy = over_last_axis("x", measure, x)
    if options.relative and not isinstance(entropy, jax.Array):
        _warn_of_rounding(np.asarray(x))
    return entropy


def _warn_of_rounding(x: np.ndarray) -> None:
    """Warn of series whose values differ only by rounding, which a relative tolerance magnifies."""
    if x.dtype.kind != "f" or not x.size:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        highest, lowest = x.max(-1), x.min(-1)
        rounding = _ROUNDINGS_IN_A_SPREAD * np.spacing(np.abs(highest))
        count = np.sum((lowest < highest) & (highest - lowest < rounding))
    if count:
        warn(
            f"The values of {count:,} series differ only by the rounding of {x.dtype}, and r is relative "
            "to that spread, so their entropy measures the rounding. Give relative=False.",
            AccuracyWarning,
        )


def entropy_of_lines(
    phase: Float[Array, "*batch site"], shape: tuple[int, ...], options: EntropyOptions
) -> tuple[Float[Array, "*batch"], ...]:
    """Return a ring's entropy, or a torus's mean entropy along its rows and that along its columns."""
    if len(shape) == 1:
        return (_entropy_of_phases(phase, options),)
    sheet = phase.reshape(*phase.shape[:-1], *shape)
    return tuple(_entropy_of_phases(lines, options).mean(-1) for lines in (sheet, sheet.swapaxes(-1, -2)))


def _entropy_of_phases(phase: Float[Array, "*batch site"], options: EntropyOptions) -> Float[Array, "*batch"]:
    """Return the entropy of each line of phases, in radians along the last axis.

    A synchronised line scores as Gaussian noise does, which is what exact arithmetic would find there. A
    relative tolerance would otherwise magnify the rounding, whose few distinct values look like order.
    """
    is_short = phase.shape[-1] <= MOST_SITES_FOR_PAIRS and options.m <= _LONGEST_TEMPLATE_FOR_PAIRS
    entropy = _entropy_with_tolerance(phase, options.r, options, by_pairs=is_short)
    if not (options.relative and options.knows_synchrony) or phase.shape[-1] < options.m + 2:
        return entropy
    apart = stored_on_cpu(jnp.abs(wrapped((phase - phase[..., :1]) / math.tau))).max(-1) * math.tau
    of_gaussian_noise = -math.log(math.erf(options.r / 2)) if options.r else math.inf
    return jnp.where(apart < _SYNCHRONISED, of_gaussian_noise, entropy)


@partial(jax.jit, static_argnames=("options", "by_pairs"))
def _entropy_with_tolerance(
    x: Float[Array, "*batch site"], r: Any, options: EntropyOptions, *, by_pairs: bool = False
) -> Float[Array, "*batch"]:
    """Compute `sample_entropy` on the device. `r` stands in for `options.r`, and may be traced.

    `by_pairs` gives the same counts, and is faster for a short series. The public function never sets it,
    because folders know a user's measure by the operations that it traces to.
    """
    length, m = x.shape[-1], options.m
    if length < m + 2:
        return jnp.full(x.shape[:-1], jnp.nan, x.dtype)
    tolerance = jnp.asarray(r, x.dtype) * (_spread(x, options.circular) if options.relative else 1)
    finite = jnp.isfinite(x).all(-1)
    if options.circular:
        x, tolerance = wrapped(x / math.tau), tolerance / math.tau
    longer, shorter = (_count_by_pairs if by_pairs else _count_by_words)(x, tolerance, options)
    if options.convention == "martinez-cagigal":
        longer *= (length - m + 1) / (length - m - 1)
    return jnp.where(finite, jnp.log(shorter / longer), jnp.nan)


def _spread(x: Float[Array, "*batch site"], circular: bool) -> Float[Array, "*batch 1"]:
    """Return each series' standard deviation, which for angles is that of exp(ix)."""
    parts = cos_sin(wrapped(x / math.tau)) if circular else (x,)
    return jnp.sqrt(sum(jnp.var(part, axis=-1, ddof=1, keepdims=True) for part in parts))


def _count_by_pairs(
    x: Float[Array, "*batch site"], tolerance: Array, options: EntropyOptions
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Count A and B, over ordered pairs of templates, in one kernel that compares every pair."""
    m = options.m
    long_templates = x.shape[-1] - m
    short_templates = long_templates + (options.convention == "martinez-cagigal")
    if short_templates > long_templates:
        # The extra template has no next value, and NaN is close to nothing.
        x = jnp.concatenate([x, jnp.full_like(x[..., :1], jnp.nan)], axis=-1)

    def are_close(offset: int) -> Array:
        values = x[..., offset : offset + short_templates]
        difference = values[..., :, None] - values[..., None, :]
        return jnp.abs(wrapped(difference) if options.circular else difference) <= tolerance[..., None]

    short_matches = reduce(jnp.logical_and, map(are_close, range(m)))
    longer, shorter = count_matches(short_matches, are_close(m))
    # Every template matches itself.
    return (longer - long_templates).astype(x.dtype), (shorter - short_templates).astype(x.dtype)


def _count_by_words(
    x: Float[Array, "*batch site"], tolerance: Array, options: EntropyOptions
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Count A and B, over ordered pairs of templates, in memory proportional to the length.

    Site i holds a word whose bit j says whether x_i is close to the j-th value of a short stretch of the
    series. Template i then matches template j where word_i & (word_{i+1} >> 1) & … has bit j set. Stretches
    overlap by m values, so that no template falls between two of them.
    """
    length, m = x.shape[-1], options.m
    long_templates = length - m
    short_templates = long_templates + (options.convention == "martinez-cagigal")
    stretches = math.ceil(short_templates / (_WORD - m))
    stride = math.ceil(short_templates / stretches)
    half = math.ceil((stride + m) / 2)
    starts = stride * np.arange(stretches)
    positions = np.minimum(starts[:, None, None] + np.arange(2 * half).reshape(2, half), length - 1)

    def append_bits(word: Array, others: Array) -> tuple[Array, None]:
        word <<= half
        for bit in range(half):
            difference = x - others[..., bit, None]
            distance = jnp.abs(wrapped(difference) if options.circular else difference)
            word = jnp.where(distance <= tolerance, word | np.uint32(1 << bit), word)
        return word, None

    def matches(word: Array, start: Array, size: int, templates: int) -> Array:
        in_stretch = jnp.clip(templates - start, 0, stride).astype(jnp.uint32)
        matched = (1 << in_stretch) - 1
        for offset in range(size):
            matched &= word[..., offset : offset + templates] >> offset
        return lax.population_count(matched).astype(jnp.int32)

    def add_stretch(counts: Any, stretch: Any) -> tuple[Any, None]:
        start, halves = stretch
        # Filling the word in a loop makes XLA store it; otherwise each reader would compare afresh.
        word, _ = lax.scan(append_bits, jnp.zeros(x.shape, jnp.uint32), halves, reverse=True)
        longer = counts[0] + matches(word, start, m + 1, long_templates)
        return (longer, counts[1] + matches(word, start, m, short_templates)), None

    # Every template matches itself, so each count starts at −1.
    counts = tuple(jnp.full((*x.shape[:-1], n), -1, jnp.int32) for n in (long_templates, short_templates))
    values = jnp.moveaxis(x[..., positions], (-3, -2), (0, 1))
    longer, shorter = lax.scan(add_stretch, counts, (starts, values))[0]
    return longer.astype(x.dtype).sum(-1), shorter.astype(x.dtype).sum(-1)


_SITES_SAMPLED, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**17, 4, 1024
# The entropy of noise on N sites has a standard deviation under this over √N of its mean, for m = 1.
_RELATIVE_SPREAD = 1.0
_SAFE_SPREADS = 3


class NoiseEntropy(NamedTuple):
    """The median entropy of independent, uniform phases, and the value that 2 % of them fall below."""

    typical: float
    low: float


def endless_noise_entropy(options: EntropyOptions) -> float:
    """Return what noise scores on very many sites: −ln of the chance that two uniform phases match."""
    spread = 1.0 if options.circular else math.tau / math.sqrt(12)
    reach = options.r * (spread if options.relative else 1) / math.tau
    chance = min(2 * reach, 1) if options.circular else 1 - (1 - min(reach, 1)) ** 2
    return abs(math.log(chance)) if chance else math.inf


def is_clear_of_noise(cutoff: float, options: EntropyOptions, shape: tuple[int, ...]) -> bool:
    """Return whether noise surely scores above the cut-off. It samples nothing, and errs towards False."""
    margin = _SAFE_SPREADS * _RELATIVE_SPREAD * math.sqrt(options.m / math.prod(shape))
    return cutoff < endless_noise_entropy(options) * (1 - margin)


@lru_cache(maxsize=64)
def noise_entropy(options: EntropyOptions, shape: tuple[int, ...]) -> NoiseEntropy:
    """Estimate what noise scores on a field of this shape, from a fixed random sample.

    An undefined entropy counts as infinite, since it is never a pattern.
    """
    sites = math.prod(shape)
    samples = min(max(_SITES_SAMPLED // sites, _FEWEST_SAMPLES), _MOST_SAMPLES)
    phases = np.random.default_rng(0).uniform(0, math.tau, (samples, sites)).astype(np.float32)
    lines = over_last_axis("phase", lambda phase: entropy_of_lines(phase, shape, options), phases)
    scores = np.nan_to_num(np.mean(lines, axis=0), nan=np.inf, posinf=np.inf)
    typical, low = np.quantile(scores, [0.5, 0.02], method="nearest")
    return NoiseEntropy(float(typical), float(low))
