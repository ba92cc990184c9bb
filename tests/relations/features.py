"""The table of features from which the cases are generated. A new feature needs only a new row.

A feature is a step that takes the arguments of `jf.sweep` so far and returns those that it adds or replaces.
The steps of a case are applied in the order of the table, so a row may build on any row above it.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from unittest import mock

import numpy as np

import jaxfield as jf
from jaxfield.engine import stepper
from tests.relations import functions

Step = Callable[[dict], dict]
SITES = 16
USUAL_ARGUMENTS = {"delta": 90.0, "threshold": 3.0, "members": 4, "duration": 0.1, "seed": 11}
# Each case has one feature of each of these kinds, and at most one of any other kind.
REQUIRED_KINDS = ("scheme", "gate", "field", "axis")
CONSTANT_GATES = (jf.no_inhibition, jf.static)


@dataclass(frozen=True)
class Feature:
    """One row of the table.

    Attributes:
        kind: Features of one kind are alternatives, as two schemes are.
        changed: A step to take in place of `step`, which gives a function that computes something else.
            Where the case has nothing for it to change, it returns None.
        refuses: The features that can't meet this one, each with a word that the error must have.
        axis: The argument to which the step gives several values.
        amplifies_rounding: Whether members agree only between batches of one shape.
        context: Entered for as long as a case with this feature is computed.
    """

    kind: str
    name: str
    step: Step
    changed: Callable[[dict], dict | None] | None = None
    refuses: Mapping[str, str] = field(default_factory=dict)
    axis: str | None = None
    amplifies_rounding: bool = False
    context: Callable[[], AbstractContextManager] = nullcontext


def given(**arguments):
    """The step that adds these arguments."""
    return lambda earlier: arguments


def own_function(kind, name, argument, factory, refuses=(), **keywords):
    """The row that gives a factory's function as `argument`, with values for the function's keywords."""
    return Feature(
        kind,
        name,
        given(**{argument: factory()}, **keywords),
        changed=given(**{argument: factory(changed=True)}, **keywords),
        refuses=dict(refuses),
    )


def field_with(**changes):
    """The step that changes the field."""
    return lambda earlier: {"field": earlier["field"].replace(**changes)}


def add_cubic_gate(earlier):
    """The amplitudes of `published` are a hundred times larger, so its δ must be smaller for a like δ·Z²."""
    delta = earlier["delta"] / (1e5 if earlier["scheme"] == "published" else 1)
    return {"inhibition": jf.cubic, "threshold": None, "delta": delta}


def add_delays(earlier):
    """Delays of up to a few milliseconds, which are no multiples of a step."""
    if earlier["field"].name in ("ring", "torus"):
        return {"field": earlier["field"].replace(spacing=1.3, speed=3.0)}
    lengths = np.random.default_rng(1).uniform(1, 10, (SITES, SITES))
    return {"field": earlier["field"].replace(lengths=lengths, speed=3.0)}


def change_measure(earlier):
    """A change that only the case's own gate shows, if that has a memory."""
    has_memory = isinstance(earlier["inhibition"], jf.StatefulGate)
    return {"measures": {"peak": functions.own_measure(changed=True, only_with_memory=has_memory)}}


def add_events(earlier):
    """An event as text, and a function event that reads it. With `dwell`, they read a time."""
    text = "formed_at > 0.02" if "dwell" in earlier else "late_order > 0.3"
    return {"events": {"worded": text, "coded": lambda m: m["worded"] & (m["final_median_amplitude"] > 2)}}


def bind_to_gate(gate, **keywords):
    """The arguments that give the gate with these keywords bound, and no longer pass them."""
    if isinstance(gate, jf.StatefulGate):
        bound = replace(gate, step=partial(gate.step, **keywords))
    else:
        bound = partial(gate, **keywords)
    return {"inhibition": bound} | dict.fromkeys(keywords)


def bind_keywords(earlier, threshold=USUAL_ARGUMENTS["threshold"]):
    """Bind a keyword of the gate, and of any stimulus or scheme of the user's, and no longer pass it."""
    keywords = {"threshold": threshold} if "threshold" in earlier else {}
    bound, scheme = bind_to_gate(earlier["inhibition"], **keywords), earlier["scheme"]
    if "stimulus" in earlier:
        bound |= {"stimulus": partial(earlier["stimulus"], size=earlier["size"]), "size": None}
    if isinstance(scheme, jf.CustomScheme):
        bound |= {
            "scheme": replace(scheme, step=partial(scheme.step, jitter=earlier["jitter"])),
            "jitter": None,
        }
    return bound


def bind_another_threshold(earlier):
    """For a gate that has no use for a threshold, this would be no change."""
    return (
        None
        if earlier["inhibition"] in (*CONSTANT_GATES, jf.cubic)
        else bind_keywords(earlier, threshold=4.0)
    )


def sweep_gates(earlier):
    """The case's gate comes second, after a constant one."""
    gate = earlier["inhibition"]
    other = jf.no_inhibition if getattr(gate, "func", gate) is jf.static else jf.static
    # Run by itself, the constant gate would refuse any keyword but the threshold.
    names = inspect.signature(getattr(gate, "step", gate)).parameters.keys() - {"dt"}
    keywords = {name: earlier[name] for name in names if name in earlier.keys() - USUAL_ARGUMENTS.keys()}
    added = bind_to_gate(gate, **keywords) if keywords else {"inhibition": gate}
    return added | {"inhibition": [other, added["inhibition"]]}


def sweep_stimulus(earlier):
    """Frequencies of the case's stimulus, or else of a smooth one. The middle one is far too fast."""
    stimulus = {} if "stimulus" in earlier else {"stimulus": functions.smooth_stimulus(), "size": 300.0}
    return stimulus | {"frequency": [60.0, 9100.0, 75.0]}


@contextmanager
def gpu_layout():
    """Give the CPU the program of a GPU. Its loops take two steps at a time, whatever the duration."""
    plan_for = stepper.plan_for
    with mock.patch.object(
        stepper, "plan_for", lambda task, _: replace(plan_for(task, "gpu"), steps_per_loop=2)
    ):
        yield


HAT = {"b1": 2.6, "d1": 1.5, "d2": 4.0}
WEIGHTS = np.random.default_rng(0).normal(0.3, 1, (SITES, SITES))
HOPF = jf.Field.hopf(abs(WEIGHTS), bifurcation=np.linspace(-10, 30, SITES), frequency=60, sigma=4, strength=2)
MEASURED = np.corrcoef(WEIGHTS).tolist()
START = {"amplitude": np.linspace(1, 4, SITES), "phase": np.linspace(0, 11, SITES)}
NO_STIMULUS = dict.fromkeys(["drive", "pulses", "swept-stimulus"], "stimulus")
NO_DELAYS, NO_DETUNING = {"delays": "delays"}, {"detuning": "detuning"}
NO_SHARED_NOISE = {"shared-noise": "noise_width"}

FEATURES = (
    Feature("scheme", "cartesian", given(scheme="cartesian")),
    Feature("scheme", "explicit", given(scheme="cartesian-explicit")),
    Feature("scheme", "polar", given(scheme="polar"), refuses=NO_DELAYS),
    Feature(
        "scheme",
        "published",
        given(scheme="published", threshold=100.0),
        refuses=NO_STIMULUS | NO_DELAYS | NO_DETUNING | NO_SHARED_NOISE,
        amplifies_rounding=True,
    ),
    own_function(
        "scheme",
        "own-scheme",
        "scheme",
        functions.own_scheme,
        NO_STIMULUS | NO_DELAYS | NO_DETUNING,
        jitter=0.7,
    ),
    Feature("gate", "no-gate", given(inhibition=jf.no_inhibition)),
    Feature("gate", "static", given(inhibition=jf.static)),
    Feature("gate", "saturation", given(inhibition=jf.saturation)),
    Feature("gate", "binary", given(inhibition=jf.binary), amplifies_rounding=True),
    Feature("gate", "cubic", add_cubic_gate),
    own_function("gate", "own-gate", "inhibition", functions.pointwise_gate),
    own_function("gate", "systemic-gate", "inhibition", functions.gate_of_other_sites, share=0.4),
    own_function("gate", "timed-gate", "inhibition", functions.gate_of_time),
    own_function("gate", "float-memory", "inhibition", functions.gate_with_floats, lag=0.02),
    own_function("gate", "integer-memory", "inhibition", functions.gate_with_integers),
    own_function("gate", "key-memory", "inhibition", functions.gate_with_a_key),
    Feature("field", "ring", given(field=jf.Field.ring(sites=SITES, strength=14, name="ring", **HAT))),
    Feature("field", "torus", given(field=jf.Field.torus(shape=(4, 4), strength=9, name="torus", **HAT))),
    Feature(
        "field", "matrix", given(field=jf.Field.from_matrix(WEIGHTS, strength=8)), refuses=NO_SHARED_NOISE
    ),
    Feature("field", "random", given(field=jf.Field.random(SITES)), refuses=NO_SHARED_NOISE),
    Feature("field", "hopf", given(field=HOPF), refuses=NO_SHARED_NOISE | {"swept-noise": "noise"}),
    Feature("delays", "delays", add_delays),
    Feature(
        "detuning",
        "detuning",
        lambda earlier: field_with(detuning=np.linspace(-2, 2, SITES))(earlier) | {"detuning_scale": 1.5},
    ),
    Feature("shared noise", "shared-noise", given(noise_width=1.2)),
    own_function("stimulus", "drive", "stimulus", functions.smooth_stimulus, size=300.0, frequency=65.0),
    own_function(
        "stimulus",
        "pulses",
        "stimulus",
        partial(functions.pulsed_stimulus, SITES),
        size=900.0,
        frequency=65.0,
    ),
    Feature("independent cells", "independent", given(independent_cells=True)),
    Feature("measures", "measure", given(measures={"peak": functions.own_measure()}), changed=change_measure),
    Feature("signals", "signals", given(signals=["power", "phase_locking", "amplitude_correlation"])),
    Feature("signals", "fit", given(signals=["metastability"], measured_correlation=MEASURED)),
    Feature("dwell", "dwell", given(dwell=0.004, entropy_cutoff=0.6)),
    Feature("events", "events", add_events),
    Feature("start", "start-arrays", given(start=START)),
    Feature("partial", "partial", bind_keywords, changed=bind_another_threshold),
    Feature("precision", "float64", given(dtype="float64")),
    # With this step, the checks for escapes are three or six steps apart: whole loops, and one left over.
    Feature("layout", "gpu-layout", given(dt=0.05 / 300), context=gpu_layout),
    # Batches of eight members are wide enough for a CPU to step a ring in quarters.
    Feature("layout", "wide-batches", given(members=16)),
    # A value that calls for a warning stands in the middle. The last one is continued and replayed.
    Feature("axis", "swept-delta", given(delta=[70.0, 1100.0, 90.0]), axis="delta"),
    Feature("axis", "swept-noise", given(noise=[0.8, 0.5, 1.3]), axis="noise"),
    Feature("axis", "swept-gate", sweep_gates, axis="inhibition"),
    Feature("axis", "swept-stimulus", sweep_stimulus, axis="frequency"),
)
