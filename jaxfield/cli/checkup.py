"""The checks of `jaxfield check`, which prove that this machine's device computes the model correctly."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxfield as jf
from jaxfield.engine.traffic import measuring_occupancy
from jaxfield.results.manifest import Manifest
from jaxfield.schemes import noise, operators
from jaxfield.xla_options import repeatable_jit

# A sound device fails a statistical check about once in 16,000 times.
_ERRORS_ALLOWED = 4
_MEMBERS = 256
# Random123's vectors for Threefry-2x32 with 20 rounds: key, counter, answer.
_KNOWN_ANSWERS = (
    ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
    ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
)
# From a separate float64 implementation, for coupler A at Λ* = −0.001 and 0.5 s: scheme, gate, z*, then the
# mean and standard error of log10(median amplitude) and of the entropy, then the step's bias in each.
_ENSEMBLES = (
    ("cartesian", "saturation", 1, (0.248, 0.0066), (0.17219, 0.0042), (0.0043, 0.01)),
    ("cartesian", "binary", 300, (2.5674, 0.0063), (0.060128, 0.0024), (0.0043, 0.01)),
    ("published", "saturation", 200, (2.4156, 0.0018), (0.1503, 0.0022), (0, 0)),
)
# float32 is good to 1e-7 here, and TF32 to 1e-4.
_MOST_PRODUCT_ERROR = 3e-6


class CheckResult(NamedTuple):
    """The outcome of one check, with the numbers behind it as `detail`."""

    title: str
    has_passed: bool
    detail: str


def _check_generator() -> Iterator[CheckResult]:
    """Compare the random number generator with its published known answers."""
    threefry = repeatable_jit(noise.threefry)
    answers = [
        tuple(map(int, threefry(np.array(key, np.uint32), *np.array(counter, np.uint32))))
        for key, counter, _ in _KNOWN_ANSWERS
    ]
    right = sum(answer == known for answer, (_, _, known) in zip(answers, _KNOWN_ANSWERS, strict=True))
    yield CheckResult("random numbers", right == len(answers), f"{right} of {len(answers)} known answers")


def _check_product() -> Iterator[CheckResult]:
    """Compare the coupling's matrix product with NumPy's in float64, which exposes TF32 arithmetic."""
    field = jf.Field.ring("A")
    values = np.random.default_rng(0).normal(size=(_MEMBERS, field.sites)).astype(np.float32)
    apply = repeatable_jit(lambda operator, x: operator(x))
    found = apply(operators.coupling_operator(field, "float32"), values)
    exact = values.astype(float) @ field.matrix.T
    error = float(np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact))
    yield CheckResult("matrix product", error <= _MOST_PRODUCT_ERROR, f"relative error {error:.1e}")


def _compare_mean(
    title: str, samples: ArrayLike, expected: float, expected_error: float = 0, bias: float = 0
) -> CheckResult:
    """Compare the samples' mean with `expected`, allowing for both standard errors and a known `bias`."""
    sample = np.asarray(samples, float)
    allowed = _ERRORS_ALLOWED * math.hypot(sample.std(ddof=1) / math.sqrt(sample.size), expected_error) + bias
    detail = f"{sample.mean():.4f}, expected {expected:.4f} ± {allowed:.4f}"
    return CheckResult(title, bool(abs(sample.mean() - expected) <= allowed), detail)


def _check_closed_form() -> Iterator[CheckResult]:
    """Compare a linear field's stationary power with its closed form."""
    field, bound = jf.Field.ring("A"), -40.0
    run = jf.simulate(field, jf.static, bound=bound, members=_MEMBERS, progress=False)
    # Each mode is an Ornstein-Uhlenbeck process.
    decays = field.delta_for(bound) + field.pair.damping - np.linalg.eigvalsh(field.matrix)
    power = (field.pair.noise_matrix**2).sum() * np.mean(1 / (2 * decays))
    yield _compare_mean("linear field's power", (run["final_amplitude"] ** 2).mean("site"), power)


def _check_ensembles() -> Iterator[CheckResult]:
    """Compare gated ensembles with those of a separate implementation."""
    for scheme, gate, threshold, amplitude, entropy, biases in _ENSEMBLES:
        run = jf.simulate(
            "A", gate, bound=-1e-3, threshold=threshold, scheme=scheme, members=_MEMBERS, progress=False
        )
        title = f"{scheme}, {gate}, z* = {threshold}"
        yield _compare_mean(
            f"{title}: log amplitude", np.log10(run["final_median_amplitude"]), *amplitude, biases[0]
        )
        yield _compare_mean(f"{title}: entropy", run["entropy"][:, -1], *entropy, biases[1])


CHECKS: tuple[Callable[[], Iterator[CheckResult]], ...] = (
    _check_generator,
    _check_product,
    _check_closed_form,
    _check_ensembles,
)


def run_checks() -> Iterator[CheckResult]:
    """Run the checks, and yield what each has found as soon as it ends."""
    for check in CHECKS:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*still clearly growing")
            found = list(check())
        yield from found


class Speed(NamedTuple):
    """How fast a sweep ran, and the share of its time for which the device, or the average core, was busy."""

    site_steps_a_second: float
    busy_share: float


def measure_speed() -> Speed:
    """Time a whole `cartesian` sweep of several batches that fill the device, once it is compiled."""
    field, duration = jf.Field.ring("A"), 0.5
    side, members = (8, 32) if jax.default_backend() == "cpu" else (17, 1024 * jax.local_device_count())
    axes: dict[str, Any] = {"delta": np.linspace(120, 140, side), "threshold": np.linspace(1, 2, side)}
    sweep = partial(jf.sweep, field, jf.saturation, members=members, progress=False, **axes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.JaxfieldWarning)
        # On a GPU the program depends on the duration.
        sweep(duration=duration / 5 if jax.default_backend() == "cpu" else duration)
        with measuring_occupancy() as occupancy:
            grid = sweep(duration=duration)
    dt = Manifest.of(grid).config.dt
    assert dt is not None
    return Speed(grid["late_entropy"].size * field.sites * duration / dt / occupancy.seconds, occupancy.share)
