"""The calls and the public surface that hold release 0.2.

With that release installed, `python -m tests.compatibility.release_0_2` wrote `tests/data/release-0.2`.
Never write it again with a later one.
"""

import inspect
import json
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import typer.main

import jaxfield as jf
from jaxfield.cli import app
from tests.helpers import DATA, RUN, SWEEP, without

STORED = DATA / "release-0.2"


def smooth(amplitude, threshold, width):
    return jax.nn.sigmoid((amplitude - threshold) / width)


def lagging(amplitude, felt, dt, threshold, lag):
    felt = amplitude + (felt - amplitude) * jnp.exp(-dt / lag)
    return jf.saturation(felt, threshold), felt


def drive(time, size):
    return size * jnp.cos(430 * time)


class Sites(NamedTuple):
    amplitude: jax.Array
    phase: jax.Array


def diffuse(state, normals, model, jitter):
    return state._replace(phase=state.phase + jitter * jnp.sqrt(model.dt) * normals[0])


LAGGING = jf.StatefulGate(init=lambda amplitude: amplitude, step=lagging)
DELAYED = jf.Field.from_matrix(
    np.arange(36).reshape(6, 6) % 5,
    normalize="rows",
    strength=60,
    lengths=np.arange(36).reshape(6, 6),
    speed=4,
)
NO_GATE = without(SWEEP, "inhibition", "delta", "threshold")
SWEEPS = {
    "users-gate": SWEEP | {"inhibition": smooth, "width": 0.5},
    "stateful-gate": SWEEP
    | {"inhibition": LAGGING, "lag": 0.01, "measures": {"felt": lambda state: state.memory.mean()}},
    "static-network": without(SWEEP, "threshold") | {"field": jf.Field.random(12), "inhibition": jf.static},
    "own-scheme": NO_GATE | {"scheme": jf.CustomScheme(Sites, diffuse, dt=1e-3), "jitter": [1, 2]},
    "early-stopping": SWEEP | {"ci_width": 0.5, "dwell": 0.01, "events": {"early": "formed_at < 0.03"}},
    "spectra": SWEEP | {"signals": "power", "duration": 0.1},
}
# Later releases integrate a stimulus more accurately, so this folder opens but takes no more members.
DRIVEN = SWEEP | {"stimulus": drive, "size": 200}
BOUNDARY = without(RUN, "threshold") | {"delta": 200, "search": {"threshold": (0.1, 3.3)}, "members": 32}
TAIL = {
    "field": jf.Field.ring("A", sites=16, strength=0),
    "inhibition": jf.static,
    "delta": 100,
    "duration": 0.02,
    "variable": "p_not_bounded",
    "ceiling": 0.85,
    "members": 32,
    "populations": 16,
}
DELAYED_RUN = RUN | {"field": DELAYED, "members": 2, "duration": 0.1, "dwell": 0.01}
REMEMBERING_RUN = RUN | {"inhibition": LAGGING, "lag": 0.01, "members": 2}
# `published` amplifies rounding near the origin, so its members start far from it.
FAR_OUT = {"duration": 0.005, "threshold": 700, "start_amplitude": 1000}
SEEDED = {
    name: RUN | {"seed": 2**40 + 7, "members": 2, "records": 2} | changes
    for name, changes in {
        "cartesian": {},
        "exact": {"inhibition": jf.static, "threshold": None},
        "explicit": {"scheme": "cartesian-explicit"},
        "polar": {"scheme": "polar"} | FAR_OUT,
        "published": {"scheme": "published"} | FAR_OUT,
        "float64": {"dtype": "float64"},
        "sheet": {"field": jf.Field.torus("B", shape=(6, 8)).replace(noise_width=1, detuning=3)},
    }.items()
}


def default_of(parameter):
    """The default as text, with a function's name in place of its address."""
    if parameter.default is parameter.empty:
        return None
    return getattr(parameter.default, "__name__", None) or repr(parameter.default)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default_of(each)] for each in found if not each.name.startswith("_")]


def signatures():
    """Every public name. One that can be called has its parameters, with their kinds and defaults."""
    names = {f"jf.{name}": getattr(jf, name) for name in jf.__all__}
    names |= {f"plots.{name}": getattr(jf.plots, name) for name in jf.plots.__all__}
    owners = {
        "Field": jf.Field.ring("A"),
        "EIPair": jf.EIPair(),
        "Calibration": jf.Calibration({}, None, None, None, ""),
        "StatefulGate": LAGGING,
        "CustomScheme": SWEEPS["own-scheme"]["scheme"],
    }
    for kind, owner in owners.items():
        names |= {f"{kind}.{name}": getattr(owner, name) for name in dir(owner) if not name.startswith("_")}
    scheme = jf.cartesian("A", jf.homeostatic)
    documented = ("init", "state", "step", "advance", "inhibition", "dt", "sites")
    names |= {f"scheme.{name}": getattr(scheme, name) for name in documented}

    def has_parameters(value):
        return callable(value) and not (isinstance(value, type) and issubclass(value, Exception))

    return {name: parameters(each) if has_parameters(each) else [] for name, each in names.items()}


def commands():
    """Each command's arguments in order, and for each flag whether it takes a value and may be repeated."""
    root = typer.main.get_command(app)
    return {
        name: {
            "arguments": [each.name for each in command.params if each.param_type_name == "argument"],
            "flags": {
                word: [not each.is_flag, each.multiple]
                for each in command.params
                if each.param_type_name != "argument"
                for word in (*each.opts, *each.secondary_opts)
            },
        }
        for name, command in {"": root, **root.commands}.items()
    }


def record():
    for name, arguments in SWEEPS.items():
        jf.sweep(**arguments, out=STORED / name)
        jf.save(jf.sweep(**arguments | {"members": 16}), STORED / f"{name}-16-members.nc")
    jf.sweep(**DRIVEN, out=STORED / "stimulus")
    jf.boundary(**BOUNDARY, out=STORED / "boundary")
    jf.rare(**TAIL, out=STORED / "tail")
    for name, arguments in {"delayed": DELAYED_RUN, "remembering": REMEMBERING_RUN}.items():
        jf.save(jf.simulate(**arguments), STORED / f"{name}-run.nc")
        longer = jf.simulate(**arguments | {"duration": 2 * arguments["duration"]})
        jf.save(longer, STORED / f"{name}-run-twice-as-long.nc")
    timed = jf.load(STORED / "early-stopping")
    jf.save(jf.survival(timed), STORED / "survival.nc")
    jf.save(jf.compare(timed.sel(delta=120), timed.sel(delta=140)), STORED / "comparison.nc")
    ends = {name: jf.simulate(**arguments) for name, arguments in SEEDED.items()}
    states = {name: (run["final_amplitude"] * np.exp(1j * run["final_phase"])) for name, run in ends.items()}
    np.savez(STORED / "seeded.npz", **states)
    for name, entries in {"signatures": signatures(), "commands": commands()}.items():
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (STORED / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    assert jf.__version__ == "0.2.0"
    warnings.simplefilter("ignore")
    record()
