"""Following the gradient, and checking that it can be trusted."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxfield.calibration.checkpoint import Checkpoint
from jaxfield.calibration.objective import Objective
from jaxfield.calibration.parameters import is_number
from jaxfield.engine.progress import Progress
from jaxfield.errors import InputError
from jaxfield.validation import short_repr

# A count in the loss jumps, and over the shorter nudge its jumps can pass for curvature.
_NUDGES = (1e-2, 5e-2)


@dataclass
class Descent:
    """A row of history for each point visited, the point that is the answer, and what went wrong."""

    free: Any
    steps: int
    chosen: int = 0
    rows: list[dict[str, float]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_finished: bool = False

    def with_row(self, row: dict[str, float], free: Any, steps: int, fresh_noise: bool) -> "Descent":
        is_comparable = self.rows and not fresh_noise and steps == self.steps
        longer = replace(self, rows=[*self.rows, row])
        if is_comparable and row["loss"] >= self.rows[self.chosen]["loss"]:
            return longer
        return replace(longer, free=free, steps=steps, chosen=len(self.rows))


class _Position(NamedTuple):
    """The descent so far, the next point to try, and the optimiser's state there."""

    descent: Descent
    free: Any
    state: Any

    def save(self, checkpoint: Checkpoint) -> None:
        record = {name: value for name, value in vars(self.descent).items() if name != "free"}
        checkpoint.save(record, (self.descent.free, self.free, self.state))


def checked_optimizer(optimizer: Any, iterations: int) -> optax.GradientTransformationExtraArgs:
    """The user's, or Adam with a short memory and steps of a fifth that shrink to nothing."""
    if optimizer is None:
        adam = optax.adam(optax.cosine_decay_schedule(0.2, iterations), b1=0.6, b2=0.8)
        # Below δ = λ* the loss is a cliff, whose unclipped gradient would throw the fit far back.
        optimizer = optax.chain(optax.clip_by_global_norm(0.1), adam)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be from optax, got {short_repr(optimizer)}. Give, say, optax.adam(0.1)."
        )
    return optax.with_extra_args_support(optimizer)


def descend(
    objective: Objective,
    optimizer: Any,
    iterations: int,
    fresh_noise: bool,
    bar: Progress,
    checkpoint: Checkpoint | None,
) -> Descent:
    """With fixed noise the answer is the best point at the final step length. Otherwise it is the last."""
    settings = objective.problem.config

    @partial(jax.jit, static_argnames="steps")
    def moved(
        free: Any, state: Any, loss: Any, gradient: Any, keys: Any, steps: int, drive: Any
    ) -> tuple[Any, Any]:
        def value_fn(free: Any) -> jax.Array:
            return objective.loss(free, keys, steps, drive)[0]

        updates, state = optimizer.update(gradient, state, free, value=loss, grad=gradient, value_fn=value_fn)
        return optax.apply_updates(free, updates), state

    def next_position(descent: Descent, free: Any, state: Any) -> _Position:
        iteration = len(descent.rows)
        keys = objective.keys(settings.seed, iteration * fresh_noise)
        try:
            steps = objective.steps_for(free, descent.steps)
            (loss, means), gradient = objective.evaluate(free, keys, steps)
            norm = _finite_norm(loss, gradient)
        except InputError as error:
            if not iteration:
                raise
            doubts = [*descent.doubts, f"The fit stopped at iteration {iteration}. {error}"]
            return _Position(replace(descent, doubts=doubts, is_finished=True), free, state)
        if not iteration and loss > objective.aims.least_loss:
            descent = replace(descent, doubts=_disagreement(objective, descent, keys, float(loss), gradient))
        numbers = {name: x for name, x in objective.parameters.plain(free).items() if is_number(x)}
        row = {"loss": loss, **means, **numbers, "gradient_norm": norm, "dt": settings.duration / steps}
        descent = descent.with_row(
            {name: float(value) for name, value in row.items()}, free, steps, fresh_noise
        )
        if iteration == iterations or (loss <= objective.aims.least_loss and not fresh_noise):
            return _Position(replace(descent, is_finished=True), free, state)
        return _Position(
            descent, *moved(free, state, loss, gradient, keys, steps, objective.drive(free, steps))
        )

    position = _first_position(objective, optimizer, fresh_noise, checkpoint)
    bar.expect(iterations + 1 - len(position.descent.rows))
    try:
        while not position.descent.is_finished:
            position = next_position(*position)
            bar.report(iterations + 1 if position.descent.is_finished else 1)
            if checkpoint and checkpoint.is_due:
                position.save(checkpoint)
    except KeyboardInterrupt as error:
        by_hand = f"To go on, give fit={objective.parameters.plain(position.descent.free)}."
        error.add_note("The fit so far is saved. Run the same again to go on." if checkpoint else by_hand)
        raise
    finally:
        if checkpoint and position.descent.rows:
            position.save(checkpoint)
    return position.descent


def _first_position(
    objective: Objective, optimizer: Any, fresh_noise: bool, checkpoint: Checkpoint | None
) -> _Position:
    """The start, or where a saved fit stood if its loss still comes out as it did."""
    settings = objective.problem.config
    free = objective.parameters.free(settings.dtype)
    state = optimizer.init(free)
    if not checkpoint or not (saved := checkpoint.restored((free, free, state))):
        return _Position(Descent(free, objective.steps_for(free)), free, state)
    record, (best, free, state) = saved
    descent = Descent(best, **record)
    keys = objective.keys(settings.seed, descent.chosen * fresh_noise)
    loss = objective.evaluate(best, keys, descent.steps)[0][0]
    if not np.isclose(loss, descent.rows[descent.chosen]["loss"], rtol=1e-2, atol=1e-6):
        raise checkpoint.refusal("a gate, stimulus or loss that behaved differently")
    return _Position(descent, free, state)


def _finite_norm(loss: jax.Array, gradient: Any) -> float:
    norm = float(np.linalg.norm(np.asarray(ravel_pytree(gradient)[0], float)))
    if not np.isfinite(loss):
        raise InputError(
            f"The loss is {loss}: the amplitude overflowed, or the gate or the loss gave NaN. "
            "Start from stronger inhibition, or give a shorter duration or dtype='float64'."
        )
    if not np.isfinite(norm):
        raise InputError(
            "The gradient is not finite. Look in the gate and the loss for a root, logarithm or jnp.where "
            "that meets 0 or inf, or give a shorter dt or duration."
        )
    return norm


def _disagreement(
    objective: Objective, descent: Descent, keys: jax.Array, loss: float, gradient: Any
) -> list[str]:
    """Compare the gradient with a central difference that moves every parameter, under the same noise."""
    point, unflatten = ravel_pytree(descent.free)
    slopes = np.asarray(ravel_pytree(gradient)[0])
    if not slopes.any():
        raise InputError(
            "The gradient is exactly zero. Either the loss is made of counts or comparisons, as entropy is "
            "(use 'order'), or the parameters have no effect at these start values (start elsewhere)."
        )
    direction = (np.where(slopes < 0, -1, 1) / np.sqrt(len(slopes))).astype(slopes.dtype)
    exact = float(slopes @ direction)
    for nudge in _NUDGES:
        ahead, behind = (
            float(objective.evaluate(unflatten(point + step * direction), keys, descent.steps)[0][0])
            for step in (nudge, -nudge)
        )
        difference = (ahead - behind) / (2 * nudge)
        curvature_and_rounding = (abs(ahead + behind - 2 * loss) + 1e-5 * abs(loss)) / nudge
        if abs(exact - difference) > 0.25 * abs(exact) + curvature_and_rounding:
            break
    else:
        return []
    return [
        f"At the start the gradient, {exact:.3g}, disagrees with a finite difference, {difference:.3g}. "
        "Part of the gate or the loss may have no gradient, or the run may be too long for one."
    ]
