"""The loss of an ensemble as a differentiable function of the free parameters."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfield.calibration.aims import Aims, Late, summary
from jaxfield.calibration.parameters import Parameters
from jaxfield.calibration.steepness import steepness_gauge
from jaxfield.engine.batching import member_values
from jaxfield.engine.machine import check_memory
from jaxfield.errors import InputError
from jaxfield.measures.order import order_of_turns, synchrony_of_turns
from jaxfield.model.gates import Gate
from jaxfield.problem.inhibition import Inhibition, gate_name
from jaxfield.problem.problem import Problem
from jaxfield.problem.stimulus import keywords_of_stimulus
from jaxfield.schemes.base import FORCING, TIME, State, gate_keywords
from jaxfield.schemes.cartesian import implicit
from jaxfield.schemes.cartesian_explicit import EXPLICIT, exact
from jaxfield.schemes.forcing import Integrator, Panels
from jaxfield.schemes.noise import fold_in, seed_key
from jaxfield.schemes.rollout import rollout

RECORDS, _LATE_RECORDS = 25, 6
# Each half step's gate overshoots, and gradients explode, once δ · |dg / d ln Z| · Δt passes 4.
_SAFE_STIFFNESS_TIMES_STEP = 3.0
# A gate's steep stretch must be much wider than what is left of the solve's bracket.
_SAFE_IMPLICIT_STIFFNESS_TIMES_STEP = 200.0
_MOST_STEPS = 10**6


class Drive(NamedTuple):
    """The stimulus's impulses at the parameters `free`, and the panels on which they were integrated."""

    free: Any
    impulses: Any
    panels: Panels


class Objective:
    """`job` holds the start values. `fixed` has the parameters, of any form, that are not fitted."""

    def __init__(
        self,
        problem: Problem,
        gate: Gate,
        stimulus: Any,
        parameters: Parameters,
        fixed: dict[str, Any],
        aims: Aims,
    ) -> None:
        self.problem, self.parameters, self.aims = problem, parameters, aims
        self._field, settings = problem.grid.fields[0], problem.config
        self._fixed = fixed | {"delta": float(problem.grid.values_of(np.array([0]))["delta"][0])}
        self._of_stimulus = set(keywords_of_stimulus(stimulus).names)
        offered = {*fixed, *parameters.start} - {"delta", *self._of_stimulus}
        inhibition = Inhibition.checked(gate, gate_name(gate), offered)
        self._gate, self._takes_time, self._stimulus = inhibition.gate, inhibition.takes_time, stimulus
        # The solve's derivative is exact only where each site's g depends on that site alone.
        self._is_implicit = (
            problem.stepping.method.explicit_form is not None and problem.gates[0].is_pointwise
        )
        self._steepness = steepness_gauge(
            self._gate, inhibition.name, self._field.sites, settings.dtype, self._gate_keywords
        )
        stepped = problem if self._is_implicit else problem.with_stepping(method=EXPLICIT)
        self._fewest_steps = RECORDS * math.ceil(
            stepped.time_grid(self._field, problem.gates[0]).steps / RECORDS
        )
        self._compiled: dict[tuple[int, int], Callable[..., Any]] = {}
        self._integrator: Integrator | None = None
        self._panels = 0

    def _params(self, free: Any) -> dict[str, Any]:
        return self._fixed | self.parameters.values(free)

    def _gate_keywords(self, free: Any) -> dict[str, Any]:
        time = {"time": jnp.asarray(self.problem.config.duration)} if self._takes_time else {}
        return gate_keywords(self._of_the_scheme(self._params(free))) | time

    def _of_the_scheme(self, params: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in params.items() if name not in self._of_stimulus}

    def _stimulus_at(self, time: jax.Array, free: Any) -> jax.Array:
        params = self._params(free)
        return self._stimulus(time, **{name: params[name] for name in self._of_stimulus & params.keys()})

    def drive(self, free: Any, steps: int) -> Drive | None:
        """Integrate the stimulus, if there is one, at these parameters."""
        if self._stimulus is None:
            return None
        if self._integrator is None:
            self._integrator = Integrator(self._stimulus_at, free)
        dt = self.problem.config.duration / steps
        forcing = self._integrator.integrate(free, self._field.pair, dt * np.arange(steps), dt)
        # Each number of panels is compiled anew, so it changes by doublings, and never falls.
        self._panels = max(self._panels, 1 << (len(forcing.panels.step) - 1).bit_length())
        return Drive(free, forcing.impulses, forcing.panels.pad(self._panels))

    def _inputs(self, free: Any, steps: int, drive: Drive | None) -> dict[str, jax.Array]:
        """The parameters that change with time, for each step and the end."""
        settings = self.problem.config
        times = jnp.linspace(0, settings.duration, steps + 1, dtype=settings.dtype)
        inputs = {TIME: times} if self._takes_time else {}
        if drive is not None and self._integrator is not None:
            pair, dt = self._field.pair, settings.duration / steps
            here, there = (
                self._integrator.impulses_on(drive.panels, point, pair, times[:-1], dt)
                for point in (free, drive.free)
            )
            # The value is that of float64, and only its change is in the run's precision.
            inputs[FORCING] = drive.impulses + (here - there)
        return inputs

    def steps_for(self, free: Any, current: int = 0) -> int:
        """Enough steps for a sound gradient. Each count is compiled anew, so it changes by doublings."""
        stiffness = float(self._params(free)["delta"]) * self._steepness(free)
        safe = _SAFE_IMPLICIT_STIFFNESS_TIMES_STEP if self._is_implicit else _SAFE_STIFFNESS_TIMES_STEP
        needed = self.problem.config.duration * stiffness / safe
        if needed > _MOST_STEPS:
            raise InputError(
                f"The gate is so steep that a sound gradient needs {needed:.3g} steps, and the limit is "
                f"{_MOST_STEPS:,}. Give a smoother gate or a shorter duration."
            )
        steps = self._fewest_steps << math.ceil(math.log2(max(1, needed / self._fewest_steps)))
        return current if steps <= current <= 2 * steps else steps

    def keys(self, seed: int, draw: int = 0) -> jax.Array:
        """The members' keys. Each `draw` is a new ensemble."""
        members = draw * self.problem.design.members + jnp.arange(self.problem.design.members)
        return jax.vmap(fold_in, (None, 0))(seed_key(seed), members)

    def evaluate(self, free: Any, keys: jax.Array, steps: int) -> tuple[tuple[jax.Array, Any], Any]:
        """((loss, the ensemble's means), gradient)."""
        drive = self.drive(free, steps)
        if (size := (steps, self._panels)) not in self._compiled:
            time_grid = replace(self.problem.time_grid(self._field, self.problem.gates[0]), steps=steps)
            check_memory(
                self.problem.design.members
                * member_values(self._field, time_grid, ())
                * 16
                * (4 * math.sqrt(steps) + 8 * RECORDS),
                f"The gradient of members={self.problem.design.members:,} over {steps:,} steps",
                "Give fewer members.",
            )
            with_gradient = jax.value_and_grad(
                lambda free, keys, drive: self.loss(free, keys, steps, drive), has_aux=True
            )
            # Only the compiled program is kept, for the reason that `Integrator` gives.
            self._compiled[size] = jax.jit(with_gradient).lower(free, keys, drive).compile()
        return self._compiled[size](free, keys, drive)

    def loss(
        self, free: Any, keys: jax.Array, steps: int, drive: Drive | None
    ) -> tuple[jax.Array, dict[str, jax.Array]]:
        """The loss and the ensemble's means."""
        settings, params = self.problem.config, self._params(free)
        build = partial(implicit, for_gradients=True) if self._is_implicit else EXPLICIT.build
        if self.problem.stepping.is_exact(self._field, self.problem.gates[0].kind):
            build = exact
        inputs, of_the_scheme = self._inputs(free, steps, drive), self._of_the_scheme(params)
        scheme = build(self._field, self._gate, dt=settings.duration / steps, dtype=settings.dtype)
        if drive is not None:
            scheme = scheme.for_stimulus(self._field)

        def at(index: jax.Array) -> dict[str, Any]:
            return of_the_scheme | {
                name: table[jnp.minimum(index, len(table) - 1)] for name, table in inputs.items()
            }

        def step(key: jax.Array, counted: tuple[jax.Array, State], _: None) -> tuple[jax.Array, State]:
            index, state = counted
            return index + 1, scheme.step(key, state, at(index))

        def measured(index: jax.Array, state: State) -> dict[str, jax.Array]:
            calm = jnp.zeros_like(state.amplitude)
            return {
                "amplitude": state.amplitude,
                "phase": state.phase,
                "median_amplitude": jnp.median(state.amplitude),
                "order": order_of_turns(state.turns, scheme.shape).share,
                "synchrony": synchrony_of_turns(state.turns),
                "inhibition_spent": scheme.inhibition((calm, calm), state, at(index)).mean(),
            }

        def member(key: jax.Array) -> dict[str, jax.Array]:
            start = scheme.prepared(
                scheme.init(key, self.problem.grid.values["start_amplitude"][0]), of_the_scheme
            )
            _, states = rollout(
                step, key, (jnp.int32(0), start), None, steps, every=steps // RECORDS, observe=_whole
            )
            return jax.vmap(measured)(*jax.tree.map(lambda x: x[-_LATE_RECORDS:], states))

        late = Late(jax.vmap(member)(keys))
        return self.aims.loss(late, params), summary(late)


def _whole(state: Any) -> Any:
    return state
