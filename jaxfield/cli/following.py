"""The commands that start from a saved result."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxfield as jf
from jaxfield.cli.application import command
from jaxfield.cli.console import reporting
from jaxfield.cli.flags import CUTOFFS, EVENT, MEASURE, PROGRESS, RESULT_FILE, flag, taking
from jaxfield.errors import InputError

Source = Annotated[
    Path | None,
    Argument(
        metavar="PATH", help="A saved result, a sweep's folder, or a study file that names one as path."
    ),
]
_AT = {"at": flag(list[str], "NAME=X", "Choose this value of an axis. Repeatable.")}
_COMPARE = {
    "a_at": flag(list[str], "NAME=X", "Choose this value of an axis in A. Repeatable."),
    "b_at": flag(list[str], "NAME=X", "The same in B."),
    "variable": flag(str, "NAME", "Print this difference alone: any p_NAME, or a late_ or final_ value."),
}
_REPLAY = {
    "member": flag(int, "N", "Its number, counting from 0."),
    **_AT,
    "records": flag(int, "N", "Times to keep, after the start. [default: as the result says]"),
    "inhibition": flag(str, "FILE.py:NAME", "Your gate, if the result used one."),
    "stimulus": flag(str, "FILE.py:NAME", "Your stimulus, likewise."),
    "scheme": flag(str, "FILE.py:NAME", "Your scheme, likewise."),
}


@command
@taking(_COMPARE, RESULT_FILE)
def compare(
    a: Annotated[
        Path | None, Argument(metavar="A", help="A saved result, a folder, or a study file with a and b.")
    ] = None,
    b: Annotated[Path | None, Argument(metavar="B", help="Another. [default: A]")] = None,
    **flags: Any,
) -> None:
    """Give the difference A − B, with intervals.

    jaxfield compare runs/gates --a-at inhibition=binary --b-at inhibition=saturation --out better.nc
    """
    with reporting():
        from jaxfield.cli import outputs, reports, sources

        given = sources.given_values({"a": a, "b": b}, flags)
        if not given.keys() & {"b", "a_at", "b_at"}:
            raise InputError(
                "There is only one result. Give another, or choose two slices with --a-at and --b-at."
            )
        given.setdefault("b", given["a"])
        with outputs.result_file(given) as save:
            result = jf.compare(*(sources.sliced(given[side], given.get(f"{side}_at", {})) for side in "ab"))
            print(reports.of_comparison(result, given.get("variable")))
            save(result)


@command
@taking(_REPLAY, MEASURE, RESULT_FILE, PROGRESS)
def replay(path: Source = None, **flags: Any) -> None:
    """Compute one member again, with its trajectory.

    jaxfield replay runs/binary --member 14 --at delta=120 --at threshold=200 --out member.nc
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports, sources

        given = sources.given_values({"path": path}, flags)
        if "member" not in given:
            raise InputError("There is no member to replay. Give its number, as in --member 0.")
        with outputs.result_file(given) as save:
            plain = {name: given[name] for name in ("member", "records", "progress") if name in given}
            cell = sources.sliced(given["path"], given.get("at", {}))
            result = jf.replay(cell, **plain, **arguments.functions(given))
            save(result)
            print(reports.of_replay(result))


@command
@taking(EVENT, CUTOFFS, RESULT_FILE)
def classify(path: Source = None, **flags: Any) -> None:
    """Judge a result's members again, with no new run.

    jaxfield classify runs/binary --entropy-cutoff 0.2 --event 'ordered=late_order > 0.5' --out strict.nc
    """
    with reporting():
        from jaxfield.cli import outputs, reports, sources

        given = sources.given_values({"path": path}, flags)
        with outputs.result_file(given) as save:
            cutoffs = {name: given[name] for name in CUTOFFS if name in given}
            result = jf.classify(jf.load(given["path"]), events=given.get("event"), **cutoffs)
            save(result)
            print(
                reports.of_run(result)
                if result.attrs["content"] == "run"
                else reports.of_sweep(result, whole=False)
            )


@command
@taking(
    {"variable": flag(str, "NAME", "formed_at, lost_at or escape_time. [default: formed_at]")},
    _AT,
    RESULT_FILE,
)
def survival(path: Source = None, **flags: Any) -> None:
    """Give the share of members that have formed a pattern by each time.

    jaxfield survival runs/gates --at inhibition=binary --out times.nc

    The result must have been made with --dwell.
    """
    with reporting():
        from jaxfield.cli import outputs, reports, sources

        given = sources.given_values({"path": path}, flags)
        with outputs.result_file(given) as save:
            result = jf.survival(
                sources.sliced(given["path"], given.get("at", {})), given.get("variable", "formed_at")
            )
            save(result)
            print(reports.of_survival(result))


@command
@taking(_AT)
def plot(
    path: Annotated[Path, Argument(metavar="PATH", help="A saved result, or a sweep's folder in any state.")],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="A .png, .pdf or .svg, or a .gif of a torus. [default: beside the result]"
        ),
    ] = None,
    variable: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="For a sweep, any p_NAME or late_ or final_ value. For a run, a signal or a measure.",
        ),
    ] = None,
    member: Annotated[
        int | None, Option(metavar="N", help="For a run: whose trajectory to draw. [default: the first]")
    ] = None,
    **flags: Any,
) -> None:
    """Draw a saved result.

    jaxfield plot runs/binary --variable p_pattern --at delta=120 --out pattern.pdf
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, sources

        result = sources.sliced(path, arguments.given_flags(flags).get("at", {}))
        out = out or (path / "map.png" if path.is_dir() else path.with_suffix(".png"))
        if out.suffix.lower() == ".gif":
            outputs.save_animation(result, member, out)
        else:
            outputs.check_figure_file(out)
            outputs.save_figure(outputs.figure_of(result, variable, member), out)
