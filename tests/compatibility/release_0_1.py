"""The calls and the public surface that hold the first release.

With that release installed, `python -m tests.compatibility.release_0_1` wrote `tests/data/format-1` and
`tests/data/release.json`. Never write them again with a later one.
"""

import inspect
import json
import warnings

import jax
import typer.main

import jaxfield as jf
from jaxfield.cli.commands import app
from tests.helpers import DATA, RUN, SWEEP, without

STORED = DATA / "format-1"


def loud(amplitude, threshold, strength, noise):
    return strength * jax.nn.sigmoid((amplitude - threshold) / noise)


# Near the origin `published` amplifies rounding, which differs between machines. These start far from it.
PUBLISHED = {
    "scheme": "published",
    "duration": 0.005,
    "delta": 130,
    "threshold": 700,
    "start_amplitude": 1000,
}
SWEEPS = {
    "plastic": SWEEP,
    "users-gate": SWEEP | PUBLISHED | {"inhibition": loud, "strength": [0.5, 1], "noise": [5, 20]},
    "network": SWEEP | {"field": jf.Field.random(40), "inhibition": jf.homeostatic},
    "independent": SWEEP | {"independent_cells": True},
    "few-records": without(SWEEP, "threshold") | {"inhibition": jf.static, "records": 7},
    "polar": SWEEP | {"scheme": "polar", "duration": 0.01},
}
BOUNDARY = without(RUN, "threshold", "members") | {"delta": 200, "search": {"threshold": (0.1, 3.3)}}
SAVED_RUN = RUN | PUBLISHED | {"seed": 7, "records": 4}
CALIBRATION = without(RUN, "threshold") | {"fit": {"threshold": 5.0}, "target_amplitude": 6}


def signature(function):
    return [[each.name, each.kind.name] for each in inspect.signature(function).parameters.values()]


def public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


def signatures():
    functions = {
        f"jf.{name}": getattr(jf, name) for name in jf.__all__ if not name.endswith(("Error", "Warning"))
    }
    functions |= {f"plots.{name}": getattr(jf.plots, name) for name in jf.plots.__all__}
    scheme = jf.cartesian("A", jf.homeostatic)
    owners = {"Field": jf.Field.ring("A"), "EIPair": jf.EIPair(), "Calibration": jf.Calibration}
    owners |= {"homeostatic": jf.homeostatic}
    functions |= {
        f"{kind}.{name}": getattr(owner, name) for kind, owner in owners.items() for name in public(owner)
    }
    documented = ("init", "state", "step", "advance", "inhibition", "dt", "sites")
    functions |= {f"scheme.{name}": getattr(scheme, name) for name in documented}
    return {name: signature(each) if callable(each) else [] for name, each in functions.items()}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(word for each in command.params for word in (*each.opts, *each.secondary_opts))
        for name, command in commands.items()
    }


def outline(result):
    variables = {name: list(variable.dims) for name, variable in result.variables.items()}
    return {"variables": variables, "attributes": sorted(result.attrs)}


RESULTS = {
    "run": lambda: jf.simulate(**RUN | {"inhibition": jf.homeostatic}, trajectories=1),
    "sheet": lambda: jf.simulate(**RUN | {"field": jf.Field.torus("B", shape=(8, 9))}),
    "sweep": lambda: jf.sweep(**without(SWEEP, "delta") | {"field": ["A", "B"]}, bound=[-5, 0]),
    "boundary": lambda: jf.boundary(**BOUNDARY),
    "calibration": lambda: jf.calibrate(**CALIBRATION, iterations=1, check_members=8).to_dataset(),
}

if __name__ == "__main__":
    assert jf.__version__ == "0.1.0"
    warnings.simplefilter("ignore")
    for name, arguments in SWEEPS.items():
        jf.sweep(**arguments, out=STORED / name)
        jf.save(jf.sweep(**arguments | {"members": 16}), STORED / f"{name}-16-members.nc")
    jf.boundary(**BOUNDARY, out=STORED / "boundary")
    jf.save(jf.simulate(**SAVED_RUN), STORED / "run.nc")
    jf.save(jf.simulate(**SAVED_RUN | {"duration": 0.01}), STORED / "run-twice-as-long.nc")
    results = {name: outline(make()) for name, make in RESULTS.items()}
    held = {"signatures": signatures(), "flags": flags(), "results": results}
    lines = ",\n".join(
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in held.items()
    )
    (DATA / "release.json").write_text(f"{{\n{lines}\n}}\n")
