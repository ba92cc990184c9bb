"""What a calibration minimises: the loss of an ensemble, as a differentiable function of the parameters.

The optimiser moves the *free* parameters. They are the fitted values themselves, except that a value which
must stay positive is held as its logarithm.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import NDArray

from jaxfield.calibration.aims import Aims, LateMeasures, ensemble_means
from jaxfield.engine.batching import member_values
from jaxfield.engine.program import measure_member
from jaxfield.errors import InputError
from jaxfield.measures.built_in import BUILT_IN
from jaxfield.model.gates import Gate, call_gate, declaration_of, initial_memory
from jaxfield.problem.call import StimulusFunction
from jaxfield.problem.inhibition import Inhibition, gate_name
from jaxfield.problem.problem import Problem
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.resources import check_memory
from jaxfield.schemes.base import FORCING, TIME, Method, Scheme, State, gate_keywords
from jaxfield.schemes.forcing import Integrator, Panels
from jaxfield.schemes.noise import fold_in, seed_key
from jaxfield.schemes.rollout import rollout
from jaxfield.validation import choice, refuse_masked, short_repr
from jaxfield.xla_options import repeatable_jit

# A member is recorded this many times. The loss sees the last few records, which span the last fifth.
RECORDS, LATE_RECORDS = 25, 6
MEASURES = tuple(measure for measure in BUILT_IN if measure.has_gradient)
_MOST_STEPS = 10**6
_ALWAYS_POSITIVE = ("delta", "threshold")

# A gate's steepness is sought in this range of amplitudes, on grids of ever finer spacing. The last
# spacing is 2.7e-6 of the amplitude, which float32 resolves.
_AMPLITUDES, _GRID_POINTS = (1e-3, 1e7), (2049, 97, 97, 13)
_SITES_AT_ONCE = 2**20
_STEP_OF_A_PROBE = 2.5e-4
# A jump is four times steeper on the last grid than on the one before. A smooth gate is no steeper.
_SHARPENING_OF_A_JUMP, _LEAST_JUMP = 3, 1e-3

Free = dict[str, PyTree]


def is_number(value: Any) -> bool:
    """Whether this is a single number, and not an array or a pytree."""
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


@dataclass(frozen=True)
class Parameters:
    """The values that are fitted.

    Attributes:
        start: The start value of each, which may be any pytree. Leaves that are functions stay as they are.
        positive: The names of those that are moved by their logarithms.
    """

    start: dict[str, Any]
    positive: frozenset[str]

    @classmethod
    def from_arguments(cls, fit: Any, positive: Collection[str] | None) -> "Parameters":
        """Check the arguments `fit` and `positive` of `calibrate`."""
        if not isinstance(fit, Mapping) or not fit or not all(isinstance(name, str) for name in fit):
            raise InputError(
                f"fit must map names to start values, got {short_repr(fit)}. "
                f"Give, say, {{'threshold': 100.0}}."
            )
        if isinstance(positive, str):
            positive = [positive]
        start = {name: jax.tree.map(lambda x, name=name: _check_leaf(name, x), fit[name]) for name in fit}
        if positive is None:
            positive = [name for name, value in start.items() if is_number(value) and value > 0]
        named = {choice("name in positive", name, fit) for name in positive}
        named |= fit.keys() & set(_ALWAYS_POSITIVE)
        for name in named:
            if not all(callable(leaf) or (leaf > 0).all() for leaf in jax.tree.leaves(start[name])):
                raise InputError(
                    f"{name} must start above 0, got {short_repr(fit[name])}. Give a positive value."
                )
        return cls(start, frozenset(named))

    def free(self, dtype: str) -> Free:
        """The free parameters at the start."""

        def unconstrained(name: str) -> Any:
            change = np.log if name in self.positive else np.asarray
            return jax.tree.map(
                lambda x: None if callable(x) else jnp.asarray(change(x), dtype), self.start[name]
            )

        return {name: unconstrained(name) for name in self.start}

    def values(self, free: Free) -> dict[str, Any]:
        """The parameters that `free` stands for."""

        def constrained(name: str) -> Any:
            change = jnp.exp if name in self.positive else jnp.asarray
            return jax.tree.map(
                lambda old, x: old if callable(old) else change(x), self.start[name], free[name]
            )

        return {name: constrained(name) for name in self.start}

    def plain(self, free: Free) -> dict[str, Any]:
        """The values as the user gets them, with single numbers as floats."""
        return {
            name: float(value) if is_number(value) else value for name, value in self.values(free).items()
        }


def _check_leaf(name: str, value: Any) -> Any:
    """One leaf of a start value, as a float array unless it is a function."""
    if callable(value):
        return value
    refuse_masked(f"fit[{name!r}]", value)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(
            f"fit[{name!r}] must hold finite numbers, got {short_repr(value)}. Give a start value."
        )
    return array.astype(float)


class Drive(NamedTuple):
    """A stimulus's impulses at the parameters `free`, and the panels on which they were integrated."""

    free: Free
    impulses: NDArray[np.complex128]
    panels: Panels


class Evaluation(NamedTuple):
    """The loss at one point, the ensemble's means there, and the gradient in the free parameters."""

    loss: jax.Array
    means: dict[str, jax.Array]
    gradient: Free


def method_for_gradients(problem: Problem) -> Method:
    """The scheme that steps the members of a calibration."""
    gate = problem.gates[0]
    method = problem.stepping.method_for(gate.kind)
    # The derivative of a solve is exact only where each site's g depends on that site alone.
    if method.explicit_form and not gate.is_pointwise:
        return method.explicit_form
    return method


class Objective:
    """The loss of an ensemble, and its gradient.

    Args:
        problem: The run at the start values. Its scheme must have a gradient.
        gate: The user's own, with nothing bound into it, as is `stimulus`.
        fixed: The parameters, of any form, that are not fitted.
    """

    def __init__(
        self,
        problem: Problem,
        gate: Gate,
        stimulus: StimulusFunction | None,
        parameters: Parameters,
        fixed: dict[str, Any],
        aims: Aims,
    ) -> None:
        self.problem, self.parameters, self.aims = problem, parameters, aims
        self._config, self._field = problem.config, problem.grid.fields[0]
        self.sites, self._stimulus = self._field.sites, stimulus
        self._fixed = {name: value for name, value in fixed.items() if name != "bound"}
        self._fixed["delta"] = float(problem.grid.values_of(np.array([0]))["delta"][0])
        self._stimulus_names = set(keywords_of_stimulus(stimulus).names)
        offered = {*self._fixed, *parameters.start} - {"delta", *self._stimulus_names}
        inhibition = Inhibition.from_arguments(gate, gate_name(gate), offered)
        self.gate, self._takes_time = inhibition.gate, inhibition.takes_time
        self._steepness = steepness_gauge(
            self.gate,
            inhibition.name,
            self.sites,
            self._config.dtype,
            lambda free: self.gate_keywords(free, jnp.asarray(self._config.duration)),
        )
        self._method = method_for_gradients(problem)
        self._time_grid = problem.with_stepping(method=self._method).time_grid(self._field, problem.gates[0])
        self._integrator = None
        if stimulus is not None:
            self._integrator = Integrator(self.stimulus_at, parameters.free(self._config.dtype))
        self._panel_count = 0
        self._programs: dict[tuple[int, int], jax.stages.Compiled] = {}

    def member_keys(self, seed: int, draw: int = 0) -> jax.Array:
        """The random keys of the members. Each `draw` is a new ensemble."""
        members = self.problem.design.members
        return jax.vmap(fold_in, (None, 0))(seed_key(seed), draw * members + jnp.arange(members))

    def steps_for(self, free: Free, current: int = 0) -> int:
        """Enough steps for a sound gradient. Each count is compiled anew, so it changes by doublings."""
        limit = self._method.differentiable_stiffness_times_step
        assert limit is not None
        declared, is_implicit = declaration_of(self.gate), self._method.explicit_form is not None
        is_exact = is_implicit and declared is not None and declared.is_solved_exactly
        stiffness = 0.0 if is_exact else float(self.params(free)["delta"]) * self._steepness(free)
        needed = self._config.duration * stiffness / limit
        if needed > _MOST_STEPS:
            raise InputError(
                f"The gate is so steep that a sound gradient needs {needed:.3g} steps, and the limit is "
                f"{_MOST_STEPS:,}. Give a smoother gate or a shorter duration."
            )
        fewest = RECORDS * math.ceil(self._time_grid.steps / RECORDS)
        steps = fewest << math.ceil(math.log2(max(1, needed / fewest)))
        return current if steps <= current <= 2 * steps else steps

    def drive(self, free: Free, steps: int) -> Drive | None:
        """Integrate the stimulus, if there is one, at these parameters."""
        if self._integrator is None:
            return None
        dt = self._config.duration / steps
        forcing = self._integrator.integrate(free, self._field.pair, dt * np.arange(steps), dt)
        # Each number of panels is compiled anew, so it changes by doublings, and never falls.
        self._panel_count = max(self._panel_count, 1 << (len(forcing.panels.step) - 1).bit_length())
        return Drive(free, forcing.impulses, forcing.panels.pad(self._panel_count))

    def evaluate(self, free: Free, keys: jax.Array, steps: int) -> Evaluation:
        """Compute the loss and its gradient, over the members that have these keys."""
        drive = self.drive(free, steps)
        size = (steps, self._panel_count)
        if size not in self._programs:
            self._check_memory(steps)

            def loss_at(free: Free, keys: jax.Array, drive: Drive | None) -> tuple[jax.Array, Any]:
                return self.loss(free, keys, steps, drive)

            with_gradient = jax.value_and_grad(loss_at, has_aux=True)
            # Only the compiled program is kept, for the reason that `Integrator` gives.
            self._programs[size] = repeatable_jit(with_gradient).lower(free, keys, drive).compile()
        (loss, means), gradient = self._programs[size](free, keys, drive)
        return Evaluation(loss, means, gradient)

    def loss(
        self, free: Free, keys: jax.Array, steps: int, drive: Drive | None
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        """The loss and the ensemble's means, as a JAX function. `drive` must be from `free` or near it."""
        scheme, params = self._build_scheme(steps), self.params(free)
        inputs = self._inputs(free, steps, drive)
        constants = self._without_stimulus(params)

        def params_at(index: jax.Array) -> dict[str, Any]:
            return constants | {
                name: table[jnp.minimum(index, len(table) - 1)] for name, table in inputs.items()
            }

        def step(key: jax.Array, counted: tuple[jax.Array, State], _: None) -> tuple[jax.Array, State]:
            index, state = counted
            return index + 1, scheme.step(key, state, params_at(index))

        def measure(index: jax.Array, state: State) -> dict[str, jax.Array]:
            no_noise = jnp.zeros_like(state.amplitude)
            inhibition = scheme.inhibition((no_noise, no_noise), state, params_at(index))
            measured = measure_member(MEASURES, self._config.entropy_options, scheme, state, inhibition)
            return {"amplitude": state.amplitude, "phase": state.phase, **measured}

        def run_member(key: jax.Array) -> dict[str, jax.Array]:
            first = scheme.init(key, self.problem.grid.values["start_amplitude"][0])
            start = jnp.int32(0), scheme.prepare(first, constants)
            _, records = rollout(step, key, start, None, steps, every=steps // RECORDS, observe=lambda x: x)
            return jax.vmap(measure)(*jax.tree.map(lambda x: x[-LATE_RECORDS:], records))

        late = LateMeasures(jax.vmap(run_member)(keys))
        return self.aims.loss(late, params), ensemble_means(late)

    def params(self, free: Free) -> dict[str, Any]:
        """Every parameter of the gate and the stimulus, and δ, whether fitted or not."""
        return self._fixed | self.parameters.values(free)

    def _without_stimulus(self, params: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in params.items() if name not in self._stimulus_names}

    def gate_keywords(self, free: Free, time: jax.Array) -> dict[str, Any]:
        """The gate's parameters, with the time if it takes one."""
        keywords = gate_keywords(self._without_stimulus(self.params(free)))
        if self._takes_time:
            keywords["time"] = time
        return keywords

    def stimulus_at(self, time: jax.Array, free: Free) -> Any:
        """The stimulus's value at this time, with these parameters."""
        assert self._stimulus is not None
        params = self.params(free)
        return self._stimulus(time, **{name: params[name] for name in self._stimulus_names & params.keys()})

    def _build_scheme(self, steps: int) -> Scheme:
        build = self._method.build
        if self._method.build_exact and self.problem.stepping.is_exact(
            self._field, self.problem.gates[0].kind
        ):
            build = self._method.build_exact
        scheme = build(self._field, self.gate, dt=self._config.duration / steps, dtype=self._config.dtype)
        if self._integrator is not None:
            scheme = scheme.for_stimulus(self._field)
        return scheme.for_gradients()

    def _inputs(self, free: Free, steps: int, drive: Drive | None) -> dict[str, jax.Array]:
        """The parameters that change with time, each with a row for each step."""
        times = jnp.linspace(0, self._config.duration, steps + 1, dtype=self._config.dtype)
        inputs = {TIME: times} if self._takes_time else {}
        if drive is not None and self._integrator is not None:
            pair, dt = self._field.pair, self._config.duration / steps
            here, there = (
                self._integrator.impulses_on(drive.panels, point, pair, times[:-1], dt)
                for point in (free, drive.free)
            )
            # The value is that of float64, and only its change is in the run's precision.
            inputs[FORCING] = (here - there) + drive.impulses
        return inputs

    def _check_memory(self, steps: int) -> None:
        members = self.problem.design.members
        states_kept = 4 * math.sqrt(steps) + 8 * RECORDS
        check_memory(
            16
            * members
            * states_kept
            * member_values(self._field, replace(self._time_grid, steps=steps), ()),
            f"The gradient of members={members:,} over {steps:,} steps",
            "Give fewer members.",
        )


def steepness_gauge(
    gate: Gate, name: str, sites: int, dtype: str, keywords: Callable[[Free], dict[str, Any]]
) -> Callable[[Free], float]:
    """Make a function of the free parameters that gives the largest |dg / d ln Z| on a uniform field.

    It zooms in on the steepest stretch, and refuses a gate that jumps there. `keywords` gives the gate's
    parameters from the free ones.
    """

    @repeatable_jit
    def levels(amplitudes: jax.Array, free: Free) -> jax.Array:
        def level(amplitude: jax.Array) -> jax.Array:
            uniform = jnp.full(sites, amplitude)
            return call_gate(gate, uniform, initial_memory(gate, uniform), _STEP_OF_A_PROBE, keywords(free))[
                0
            ].mean()

        return jax.lax.map(level, amplitudes, batch_size=max(1, _SITES_AT_ONCE // sites))

    def steepness(free: Free) -> float:
        span, slopes = _AMPLITUDES, []
        for points in _GRID_POINTS:
            amplitudes = np.geomspace(*span, points).astype(dtype)
            padded = np.resize(amplitudes, _GRID_POINTS[0])
            rises = np.nan_to_num(np.abs(np.diff(np.asarray(levels(padded, free))[:points])))
            steepest = int(rises.argmax())
            slopes.append(float(rises[steepest] / np.diff(np.log(amplitudes, dtype=float))[steepest]))
            # The steepest point may lie just over the edge of the steepest stretch.
            first = min(max(steepest - 1, 0), points - 4)
            span = float(amplitudes[first]), float(amplitudes[first + 3])
        if rises[steepest] > _LEAST_JUMP and slopes[-1] > _SHARPENING_OF_A_JUMP * slopes[-2]:
            raise InputError(
                f"The gate {name!r} jumps at amplitude {span[0]:.4g}, so it has no useful gradient. Fit a "
                "smooth stand-in, such as jf.saturation or a sigmoid, or use boundary, which needs none."
            )
        return max(slopes[-2:])

    return steepness
