"""Following the gradient: the optimiser's loop, checks that it can be trusted, and saving it as it goes."""

import io
import json
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxfield.calibration.fit_functions import FitFunction
from jaxfield.calibration.objective import Drive, Evaluation, Free, Objective, is_number
from jaxfield.engine.progress import Progress
from jaxfield.errors import InputError, StorageWarning, add_note, warn
from jaxfield.problem.rules import FORMAT_VERSION
from jaxfield.results.manifest import Manifest
from jaxfield.storage.identity import Sameness
from jaxfield.storage.netcdf import check_format
from jaxfield.storage.older_formats import known_fault
from jaxfield.storage.request import Plain, digest
from jaxfield.storage.writing import check_mounted, check_writable, write_whole
from jaxfield.validation import short_repr
from jaxfield.xla_options import repeatable_jit

# The file, in a fit's folder, that holds its progress.
PROGRESS = "calibration.npz"
_SECONDS_BETWEEN_SAVES = 10
# Keys of a manifest that a saved fit needn't agree in. A fit is stepped alike under each release's rules.
_NO_PART_OF_A_FIT = (
    "content",
    "format_version",
    "rules_version",
    "kinds_of_inhibition",
    "independent_cells",
    "entropy_cutoff",
    "event_definitions",
)
# The share by which a saved loss or parameter may differ when it is computed again, as on another device.
_REPEATABLE = 1e-2
# The steps of the finite differences. A count in the loss jumps, and over the shorter one its jumps can
# pass for curvature.
_NUDGES = (1e-2, 5e-2)


class Checkpoint:
    """A fit's progress in a folder, from which a call with the same settings, functions and start goes on.

    Attributes:
        partly_known: The names of the functions that `load` could not prove to be the saved ones.
    """

    def __init__(
        self, folder: Path, settings: Plain, functions: Sequence[FitFunction], start: PyTree
    ) -> None:
        check_mounted(folder)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out must be a folder, and {folder} is a file. Give another out.")
        check_writable(folder)
        self.path, self._settings = folder / PROGRESS, json.loads(json.dumps(settings))
        self._functions = functions
        self._start = digest([leaf.tolist() for leaf in jax.tree.leaves(start) if not callable(leaf)])
        self._records: Plain = {}
        self.partly_known: list[str] = []
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        """Whether it is time to save again."""
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES

    def save(self, record: Plain, arrays: PyTree) -> None:
        """Replace the file by one that holds these plain values and this pytree of arrays."""
        for function in self._functions:
            if function.name not in self._records:
                self._records[function.name] = function.record()
        identity = {"format_version": FORMAT_VERSION, "settings": self._settings, "functions": self._records}
        header = json.dumps(identity | {"start": self._start, "record": record})
        content = io.BytesIO()
        np.savez(content, *jax.tree.leaves(arrays), header=np.frombuffer(header.encode(), np.uint8))
        write_whole(self.path, content.getbuffer())
        self._saved_at = time.monotonic()

    def load(self, like: PyTree) -> tuple[Plain, Any] | None:
        """Read the record and the arrays, as a pytree like this one. It is None if nothing is saved."""
        if not self.path.exists():
            return None
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                arrays = [stored[f"arr_{index}"] for index in range(len(stored) - 1)]
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile):
            warn(f"{self.path} is damaged, so the fit starts again.", StorageWarning)
            return None
        check_format(header["format_version"], self.path)
        self._check_settings(header["settings"])
        self._check_functions(header.get("functions", {}))
        if header.get("start", self._start) != self._start:
            raise self.refusal("other start values")
        leaves, structure = jax.tree.flatten(like)
        if [np.shape(leaf) for leaf in leaves] != [array.shape for array in arrays]:
            raise self.refusal("another optimizer")
        return header["record"], jax.tree.unflatten(structure, map(jax.numpy.asarray, arrays))

    def _check_settings(self, saved: Plain) -> None:
        """Refuse a saved fit that has other settings, or that a release with a known fault began."""
        if fault := known_fault(Manifest.from_attrs(saved | {"content": "calibration"})):
            raise InputError(
                f"{self.path} was begun by a release {fault}, and its iterations can't be mixed with right "
                "ones. Give another out."
            )
        # Format 2 didn't save the ceiling.
        saved = {"ceiling": self._settings.get("ceiling")} | saved
        names = [name for name in saved | self._settings if name not in _NO_PART_OF_A_FIT]
        if differing := [name for name in names if saved.get(name) != self._settings.get(name)]:
            raise self.refusal(f"another {', '.join(differing)}")

    def _check_functions(self, records: Plain) -> None:
        """Refuse a saved fit whose functions computed anything else. Format 2 has no records of them."""
        for function in self._functions:
            sameness = Sameness.SAME_AS_FAR_AS_RECORDED
            if function.name in records:
                sameness = function.compare(records[function.name])
                self._records[function.name] = records[function.name]
            if sameness is Sameness.SAME_AS_FAR_AS_RECORDED:
                self.partly_known.append(function.name)
            elif sameness is not Sameness.SAME:
                raise self.refusal(f"another {function.name}, or one that was written with other operations")

    def refusal(self, difference: str) -> InputError:
        """The error for a saved fit that differs from this call in the way described."""
        return InputError(
            f"{self.path} holds a fit with {difference}. Give the same to go on, or another out."
        )


@dataclass
class Descent:
    """The course of a fit so far.

    Attributes:
        free: The point that is the answer so far.
        steps: The number of steps with which that point was evaluated.
        chosen: The index of that point in `rows`.
        rows: The loss, the ensemble's means and the fitted numbers, at each point visited.
        doubts: A sentence for each thing that went wrong.
    """

    free: Free
    steps: int
    chosen: int = 0
    rows: list[dict[str, float]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    is_finished: bool = False

    def with_row(self, row: dict[str, float], free: Free, steps: int, fresh_noise: bool) -> "Descent":
        """Add a point. It becomes the answer unless its loss is comparable to the answer's, and no lower."""
        is_comparable = self.rows and not fresh_noise and steps == self.steps
        longer = replace(self, rows=[*self.rows, row])
        if is_comparable and row["loss"] >= self.rows[self.chosen]["loss"]:
            return longer
        return replace(longer, free=free, steps=steps, chosen=len(self.rows))


class _Position(NamedTuple):
    """The descent so far, the next point to try, and the optimiser's state there."""

    descent: Descent
    free: Free
    state: optax.OptState

    @classmethod
    def load(cls, checkpoint: Checkpoint, start: "_Position") -> "_Position | None":
        """Where the saved fit stood, or None if there is none. Its pytrees are like those of `start`."""
        if not (saved := checkpoint.load((start.free, start.free, start.state))):
            return None
        record, (best, free, state) = saved
        return cls(Descent(best, **record), free, state)

    def save(self, checkpoint: Checkpoint) -> None:
        record = {name: value for name, value in vars(self.descent).items() if name != "free"}
        checkpoint.save(record, (self.descent.free, self.free, self.state))


def check_optimizer(optimizer: Any, iterations: int) -> optax.GradientTransformationExtraArgs:
    """Check the user's optimiser. The default is Adam with a short memory, at a rate that decays from 0.2."""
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
    optimizer: optax.GradientTransformationExtraArgs,
    iterations: int,
    fresh_noise: bool,
    bar: Progress,
    checkpoint: Checkpoint | None,
) -> Descent:
    """Run the optimiser, from the start or from where `checkpoint` left off.

    With fixed noise the answer is the best point at the final step length. With fresh noise it is the last.
    """
    config = objective.problem.config

    @partial(repeatable_jit, static_argnames="steps")
    def update(
        free: Free,
        state: optax.OptState,
        evaluation: Evaluation,
        keys: jax.Array,
        steps: int,
        drive: Drive | None,
    ) -> tuple[Any, Any]:
        def value_fn(free: Free) -> jax.Array:
            return objective.loss(free, keys, steps, drive)[0]

        loss, _, gradient = evaluation
        updates, state = optimizer.update(gradient, state, free, value=loss, grad=gradient, value_fn=value_fn)
        return optax.apply_updates(free, updates), state

    def next_position(descent: Descent, free: Free, state: optax.OptState) -> _Position:
        """Evaluate one point, record it, and move on from it."""
        iteration = len(descent.rows)
        keys = objective.member_keys(config.seed, iteration if fresh_noise else 0)
        try:
            steps = objective.steps_for(free, descent.steps)
            loss, means, gradient = evaluation = objective.evaluate(free, keys, steps)
            norm = _finite_norm(loss, gradient)
        except InputError as error:
            if not iteration:
                raise
            doubts = [*descent.doubts, f"The fit stopped at iteration {iteration}. {error}"]
            return _Position(replace(descent, doubts=doubts, is_finished=True), free, state)
        if not iteration and loss > objective.aims.least_loss:
            descent = replace(
                descent, doubts=_check_gradient(objective, descent, keys, float(loss), gradient)
            )
        numbers = {name: x for name, x in objective.parameters.plain(free).items() if is_number(x)}
        row = {"loss": loss, **means, **numbers, "gradient_norm": norm, "dt": config.duration / steps}
        descent = descent.with_row(
            {name: float(value) for name, value in row.items()}, free, steps, fresh_noise
        )
        if iteration == iterations or (loss <= objective.aims.least_loss and not fresh_noise):
            return _Position(replace(descent, is_finished=True), free, state)
        return _Position(descent, *update(free, state, evaluation, keys, steps, objective.drive(free, steps)))

    free = objective.parameters.free(config.dtype)
    position = _Position(Descent(free, objective.steps_for(free)), free, optimizer.init(free))
    if checkpoint and (saved := _Position.load(checkpoint, position)):
        _check_best_loss(objective, saved.descent, fresh_noise, checkpoint)
        if checkpoint.partly_known:
            _check_first_update(saved, position, next_position, checkpoint)
        position = saved
    bar.expect(iterations + 1 - len(position.descent.rows))
    try:
        while not position.descent.is_finished:
            position = next_position(*position)
            bar.report(iterations + 1 if position.descent.is_finished else 1)
            if checkpoint and checkpoint.is_due:
                position.save(checkpoint)
    except KeyboardInterrupt as error:
        by_hand = f"To go on, give fit={objective.parameters.plain(position.descent.free)}."
        add_note(error, "The fit so far is saved. Run the same again to go on." if checkpoint else by_hand)
        raise
    finally:
        if checkpoint and position.descent.rows:
            position.save(checkpoint)
    return position.descent


def _check_best_loss(objective: Objective, saved: Descent, fresh_noise: bool, checkpoint: Checkpoint) -> None:
    """Refuse a saved fit unless the loss at its best point still comes out as it did."""
    keys = objective.member_keys(objective.problem.config.seed, saved.chosen if fresh_noise else 0)
    loss = objective.evaluate(saved.free, keys, saved.steps).loss
    if not np.isclose(loss, saved.rows[saved.chosen]["loss"], rtol=_REPEATABLE, atol=1e-6):
        raise checkpoint.refusal("a gate, stimulus or loss that behaved differently")


def _check_first_update(
    saved: _Position, start: _Position, next_position: Callable[..., _Position], checkpoint: Checkpoint
) -> None:
    """Hold functions that are only partly known to the saved fit's first update, and warn if they pass."""
    again = next_position(*start)
    if len(saved.descent.rows) == 1:
        then, now = (ravel_pytree(position.free)[0].tolist() for position in (saved, again))
    else:
        second = again if again.descent.is_finished else next_position(*again)
        row = saved.descent.rows[1]
        then, now = list(row.values()), [second.descent.rows[-1].get(name, np.nan) for name in row]
    if not np.allclose(now, then, rtol=_REPEATABLE, atol=1e-6):
        raise checkpoint.refusal("an optimizer, gate, stimulus or loss that took another first step")
    warn(
        f"{checkpoint.path} records too little to prove that its {' and '.join(checkpoint.partly_known)} "
        "had no change. The fit goes on, since its first step and its best loss come out as they did. If you "
        "have changed anything, give another out.",
        StorageWarning,
    )


def _finite_norm(loss: jax.Array, gradient: Free) -> float:
    """Return the gradient's norm, or refuse if it or the loss is not finite."""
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


def _check_gradient(
    objective: Objective, descent: Descent, keys: jax.Array, loss: float, gradient: Any
) -> list[str]:
    """Compare the gradient with a central difference that moves every parameter, under the same noise.

    Returns a sentence for the verdict if they disagree, in a list that is otherwise empty.
    """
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
            float(objective.evaluate(unflatten(point + step * direction), keys, descent.steps).loss)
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
