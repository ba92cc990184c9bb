"""The scheme `published`: a recipe that gives the paper's reported results, inferred from that agreement."""

import math
from dataclasses import dataclass

from jax.tree_util import register_dataclass
from jaxtyping import DTypeLike

from jaxfield.model.field import Field, additions_of, as_field
from jaxfield.model.gates import Gate, no_inhibition
from jaxfield.schemes.base import Scheme, check_scheme_arguments
from jaxfield.schemes.polar import PAPER_STEP, PolarEuler


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Published(PolarEuler):
    """`PolarEuler` with the phase drift as the paper prints it, and Wiener increments of variance 1.

    At other steps than the paper's the variance is Δt / 5e-5, so that a shorter step keeps the model. It is
    a fixed recipe, so it keeps Euler's fault near the origin, and takes no additions to the model.
    """

    name = "published"
    noise_factor = 1 / math.sqrt(PAPER_STEP)

    @staticmethod
    def build(field: Field, gate: Gate, *, dt: float, dtype: str) -> "Published":
        return Published(
            **PolarEuler.numbers(field, gate, dt, dtype, variance=dt / PAPER_STEP, anisotropy=0.0)
        )


def published(
    field: Field | str,
    inhibition: Gate = no_inhibition,
    *,
    dt: float = PAPER_STEP,
    dtype: DTypeLike = "float32",
) -> Scheme:
    """A recipe that gives the paper's reported results. It is inferred from that agreement alone.

    It is `polar` with the phase drift as printed, and with Wiener increments of variance dt / 5e-5 in
    place of dt: noise 141 times larger, with the Itô terms left as they were. Its arguments and what it
    returns are those of `cartesian`, and it takes no delays, detuning or shared noise.

    Example:
        state = jf.published("A", jf.binary).init(jax.random.key(0))
    """
    field, (gate, dt, dtype) = as_field(field), check_scheme_arguments(inhibition, dt, dtype)
    Published.check_takes(additions_of(field).in_use)
    return Published.build(field, gate, dt=dt, dtype=dtype)
