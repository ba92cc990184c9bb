"""The functions that decide a fit's course: its gate, stimulus, loss and optimiser.

A saved fit keeps a record of each, just as a sweep's folder does (`storage/identity.py`). Each is traced by
itself, so that a refusal can name it, and with the free parameters as inputs, since a function may treat
them as it did only at their start values.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jaxfield.calibration.aims import LateMeasures
from jaxfield.calibration.objective import LATE_RECORDS, MEASURES, Free, Objective
from jaxfield.model.gates import call_gate, initial_memory
from jaxfield.precision import computing_in
from jaxfield.problem.fingerprint import Fingerprint, fingerprint_of
from jaxfield.problem.functions import Shape, perturb_leaves, probe_time, summarize_leaves, tracing
from jaxfield.problem.stimulus import STIMULUS_DTYPE
from jaxfield.storage.identity import Sameness, compare_function, record_function
from jaxfield.storage.request import Plain

_STEP_OF_A_PROBE = 2.5e-4


@dataclass(frozen=True)
class FitFunction:
    """One of the functions of a fit, in the form that `storage/identity.py` can record.

    Attributes:
        name: What messages call it, such as "loss".
        function: `function(varied, given)`. The fit differentiates it with respect to `varied` alone.
        inputs: Makes those two pytrees from a probe's amplitudes, of which there is one for each site.
        sites: The number of sites in the field.
        dtype: The precision in which the fit calls it.
    """

    name: str
    function: Callable[[PyTree, PyTree], PyTree]
    inputs: Callable[[jax.Array], tuple[PyTree, PyTree]]
    sites: int
    dtype: str
    parameters: tuple[str, ...] = ()

    def record(self) -> Plain:
        """Describe what the function computes."""
        return record_function({}, self, [(self.sites,)], self.dtype, {})

    def compare(self, record: Plain) -> Sameness:
        """Hold the function to a record. Of one that calls back into Python, only the answers can be held."""
        sameness = compare_function(record, self, self.dtype)
        if sameness is Sameness.UNKNOWN and self.fingerprint((self.sites,), self.dtype).is_opaque:
            return Sameness.SAME_AS_FAR_AS_RECORDED
        return sameness

    def fingerprint(self, shape: Shape, dtype: str) -> Fingerprint:
        """Trace the function, and its derivative too if it sets one of its own."""

        def with_derivative(varied: PyTree, given: PyTree) -> PyTree:
            def summary(varied: PyTree) -> jax.Array:
                return summarize_leaves(self.function(varied, given), jnp.dtype(dtype))

            return self.function(varied, given), jax.grad(summary)(varied)

        with tracing(f"The {self.name}", dtype):
            inputs = jax.eval_shape(lambda: self.inputs(jnp.ones(shape, dtype)))
            fingerprint = fingerprint_of(self.function, *inputs)
            if fingerprint.has_custom_derivative and jax.tree.leaves(inputs[0]):
                return fingerprint_of(with_derivative, *inputs)
            return fingerprint

    def probe(self, shape: Shape, amplitude: jax.Array, values: Mapping[str, jax.Array]) -> jax.Array:
        """One number that depends on all that the function returns for this probe."""
        return summarize_leaves(self.function(*self.inputs(amplitude)), amplitude.dtype)


def functions_of_fit(
    objective: Objective, optimizer: optax.GradientTransformationExtraArgs
) -> list[FitFunction]:
    """The gate and the optimiser, and the user's stimulus and loss if there are any."""
    functions = [_gate(objective), _optimizer(objective, optimizer)]
    if objective.problem.stimulus:
        functions.append(_stimulus(objective))
    if objective.aims.own_loss:
        functions.append(_loss(objective))
    return functions


def _gate(objective: Objective) -> FitFunction:
    """The gate's first memory, and one step from any memory."""
    gate, dtype = objective.gate, objective.problem.config.dtype
    start = objective.parameters.free(dtype)

    def init_and_step(varied: PyTree, given: PyTree) -> PyTree:
        (free, amplitude), (memory, dt, time) = varied, given
        step = call_gate(gate, amplitude, memory, dt, objective.gate_keywords(free, time))
        return initial_memory(gate, amplitude), step

    def inputs(amplitude: jax.Array) -> tuple[PyTree, PyTree]:
        memory = perturb_leaves(initial_memory(gate, amplitude))
        return (start, amplitude), (memory, jnp.asarray(_STEP_OF_A_PROBE, dtype), probe_time(amplitude))

    return FitFunction("gate", init_and_step, inputs, objective.sites, dtype)


def _stimulus(objective: Objective) -> FitFunction:
    """The stimulus at any time."""
    with computing_in(STIMULUS_DTYPE):
        start = objective.parameters.free(STIMULUS_DTYPE)

    def value(free: Free, time: jax.Array) -> jax.Array:
        return jnp.asarray(objective.stimulus_at(time, free), time.dtype)

    return FitFunction(
        "stimulus", value, lambda amplitude: (start, probe_time(amplitude)), objective.sites, STIMULUS_DTYPE
    )


def _loss(objective: Objective) -> FitFunction:
    """The user's term of the loss. The built-in terms are known by their settings."""
    own_loss, dtype = objective.aims.own_loss, objective.problem.config.dtype
    assert own_loss is not None
    start, records = objective.parameters.free(dtype), (objective.problem.design.members, LATE_RECORDS)

    def loss(varied: PyTree, given: None) -> jax.Array:
        free, late = varied
        return own_loss(LateMeasures(late), objective.params(free))

    def inputs(amplitude: jax.Array) -> tuple[PyTree, None]:
        late = {measure.name: jnp.full(records, amplitude.mean()) for measure in MEASURES}
        late |= dict.fromkeys(["amplitude", "phase"], jnp.broadcast_to(amplitude, (*records, amplitude.size)))
        return (start, perturb_leaves(late)), None

    return FitFunction("loss", loss, inputs, objective.sites, dtype)


def _optimizer(objective: Objective, optimizer: optax.GradientTransformationExtraArgs) -> FitFunction:
    """The optimiser's first state, and one update from any state. A line search is given a plain bowl."""
    dtype = objective.problem.config.dtype
    start = objective.parameters.free(dtype)

    def bowl(free: Free) -> jax.Array:
        return sum((jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(free)), jnp.zeros((), dtype))

    def init_and_update(varied: None, given: PyTree) -> Any:
        free, state, loss, gradient = given
        update = optimizer.update(gradient, state, free, value=loss, grad=gradient, value_fn=bowl)
        return optimizer.init(free), update

    def inputs(amplitude: jax.Array) -> tuple[None, PyTree]:
        free = jax.tree.map(lambda leaf: leaf + jnp.log(amplitude.mean()), perturb_leaves(start))
        return None, (free, optimizer.init(free), *jax.value_and_grad(bowl)(free))

    return FitFunction("optimizer", init_and_update, inputs, objective.sites, dtype)
