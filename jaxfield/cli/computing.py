"""The commands that simulate. Each imports its helpers when it runs, so that --help doesn't wait for JAX."""

from typing import Any

import typer

import jaxfield as jf
from jaxfield.cli.application import Study, command
from jaxfield.cli.console import reporting
from jaxfield.cli.flags import (
    COUPLER,
    ENSEMBLE,
    FIELD,
    FOLDER,
    INDEPENDENT,
    MODEL,
    NUMERICS,
    OF_A_GRID,
    OUTCOMES,
    RESULT_FILE,
    flag,
    switch,
    taking,
    titled,
)
from jaxfield.errors import InputError

_AIM_NOT_MET = 3
_RUN = titled(
    "The ensemble",
    {
        "start": flag(
            str, "FILE", "Go on from this saved run, or start from an .npz of amplitude and phase."
        ),
        "trajectories": flag(int, "N", "Members whose every site is recorded. [default: 1]"),
    },
)
_SWEEP = titled(
    "The ensemble", {"ci_width": flag(float, "X", "Stop a cell at this interval width, or at --members.")}
)
_BOUNDARY = titled(
    "The search",
    {
        "search": flag(list[str], "NAME=LOW:HIGH", "The parameter to search, and its range."),
        "variable": flag(str, "NAME", "The probability. [default: p_bounded_pattern]"),
        "level": flag(float, "X", "The value that it crosses. [default: 0.5]"),
        "resolution": flag(
            float, "X", "The widest spacing of the values tried. [default: 1/64 of the range]"
        ),
        "members": flag(int, "N", "The most at one value. [default: 256]"),
    },
)
_RARE = titled(
    "The rare event",
    {
        "variable": flag(str, "NAME", "p_NAME of an event, or p_not_NAME. [default: p_pattern]"),
        "score": flag(str, "NAME|FILE.py:NAME", "What rises towards your own event, such as late_order."),
        "relative_error": flag(float, "X", "Stop at this standard error over the estimate. [default: 0.2]"),
        "populations": flag(int, "N", "The most that a cell may take. [default: 256]"),
        "members": flag(int, "N", "In each population. [default: 256]"),
        "trajectories": flag(int, "N", "Keep so many that had the event. [default: 0]"),
    },
)
_CALIBRATE = titled(
    "The fit",
    {
        "fit": flag(list[str], "NAME=X", "A parameter to fit, and its start value. Repeatable."),
        "target_amplitude": flag(float, "X", "Aim at this median amplitude."),
        "target_order": flag(float, "X", "Aim at a spatial order of at least this."),
        "least_inhibition": switch(
            "--least-inhibition", "Spend as little inhibition as the other aims allow."
        ),
        "loss": flag(str, "FILE.py:NAME", "Your own loss(late, params)."),
        "tolerance": flag(float, "X", "The share by which a target may be missed. [default: 0.05]"),
        "iterations": flag(int, "N", "The most updates. [default: 60]"),
        "check_members": flag(int, "N", "Fresh members in the check. [default: 256]"),
        "members": flag(int, "N", "Members in each gradient. [default: 8]"),
        "fresh_noise": switch("--fresh-noise", "Draw new members at each iteration."),
        "positive": flag(str, "NAMES", "Those that stay positive, or none. [default: those that start so]"),
    },
)


@command
@taking(COUPLER, MODEL, RESULT_FILE, _RUN, FIELD, OUTCOMES, NUMERICS, ENSEMBLE)
def run(study: Study = None, **flags: Any) -> None:
    """Simulate one ensemble and summarise it.

    jaxfield run --coupler A --inhibition saturation --bound -1e-3 --threshold 300 --out run.nc
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports
        from jaxfield.cli.study import given_values

        given = given_values(study, flags)
        given.setdefault("trajectories", 1)
        with outputs.result_file(given) as save:
            result = jf.simulate(**arguments.call_arguments(given, is_one_run=True))
            save(result)
            print(reports.of_run(result))


@command
@taking(COUPLER, MODEL, _SWEEP, OF_A_GRID, INDEPENDENT, FOLDER, FIELD, OUTCOMES, NUMERICS, ENSEMBLE)
def sweep(study: Study = None, **flags: Any) -> None:
    """Map the probability of a pattern over a grid.

    jaxfield sweep --coupler A --inhibition binary --delta 100:140:9 --threshold 100,200,300 \\
                   --scheme published --out runs/binary

    A number of the gate, the stimulus, the field or its pair becomes an axis when it is a list (100,200,300)
    or a range (start:stop:count, or log:start:stop:count). So do --coupler and --inhibition, as lists.
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports
        from jaxfield.cli.study import given_values

        given = given_values(study, flags)
        result = jf.sweep(**arguments.call_arguments(given))
        print(reports.of_sweep(result, whole="out" not in given), flush=True)
        outputs.finish_folder(result, given.get("out"), ["result.nc", "table.csv"], "map.png")


@command
@taking(_BOUNDARY, COUPLER, MODEL, _BOUNDARY, OF_A_GRID, FOLDER, FIELD, OUTCOMES, NUMERICS, ENSEMBLE)
def boundary(study: Study = None, **flags: Any) -> None:
    """Find where a probability crosses a level.

    jaxfield boundary --coupler A --inhibition binary --delta 130,140 --search threshold=0.3:1.5 \\
                      --duration 0.2 --out runs/boundary

    Any other list or range gets a search for each of its values.
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports
        from jaxfield.cli.study import given_values

        given = given_values(study, flags)
        if "search" not in given:
            raise InputError("There is nothing to search. Give a range, as in --search threshold=0.3:1.5.")
        result = jf.boundary(**arguments.call_arguments(given))
        print(reports.of_boundary(result), flush=True)
        outputs.finish_folder(result, given.get("out"), ["boundary.nc"], "boundary.png")


@command
@taking(_RARE, COUPLER, MODEL, _RARE, OF_A_GRID, INDEPENDENT, FOLDER, FIELD, OUTCOMES, NUMERICS)
def rare(study: Study = None, **flags: Any) -> None:
    """Estimate a probability down to about 1e-9.

    jaxfield rare --coupler A --inhibition binary --delta 140 --threshold 0.55,0.6 --duration 0.25 \\
                  --out runs/tail

    Trust a cell only if its status is "met" or "budget spent".
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports
        from jaxfield.cli.study import given_values

        given = given_values(study, flags)
        result = jf.rare(**arguments.call_arguments(given))
        print(reports.of_tail(result), flush=True)
        outputs.finish_folder(result, given.get("out"), ["result.nc", "table.csv"], "tail.png")


@command
@taking(_CALIBRATE, COUPLER, MODEL, _CALIBRATE, RESULT_FILE, FIELD, NUMERICS)
def calibrate(study: Study = None, **flags: Any) -> None:
    """Fit the inhibition or a stimulus to an aim, by gradients.

    jaxfield calibrate --coupler A --inhibition saturation --fit threshold=100 --delta 140 \\
                       --target-amplitude 250 --duration 0.2 --out fit.nc

    With --out it is saved as it goes, and the same command resumes. The exit code is 3 if fresh members
    miss the aim.
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports
        from jaxfield.cli.study import given_values

        given = given_values(study, flags)
        if "fit" not in given:
            raise InputError("There is nothing to fit. Give a start value, as in --fit threshold=100.")
        with outputs.progress_folder(given) as folder, outputs.result_file(given) as save:
            fit = jf.calibrate(**arguments.call_arguments(given), out=folder)
            save(fit.to_dataset())
            print(reports.of_calibration(fit))
    if fit.met is False:
        raise typer.Exit(_AIM_NOT_MET)
