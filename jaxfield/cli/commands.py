"""The commands. Each imports its helpers when it runs, so that --help doesn't wait for JAX."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxfield as jf
from jaxfield.checks import InputError, warn
from jaxfield.cli import flags
from jaxfield.cli.console import reporting
from jaxfield.files.writing import as_path

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxfield {jf.__version__}")
        raise typer.Exit


@app.callback()
def jaxfield(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Simulate ensembles of a stochastic neural field, and estimate the probability that a pattern forms."""


@app.command()
def spectrum(
    coupler: flags.Coupler = None,
    b1: flags.B1 = None,
    d2: flags.D2 = None,
    b2: flags.B2 = None,
    d1: flags.D1 = None,
    strength: flags.Strength = None,
    sites: flags.Sites = None,
    pair: flags.Pair = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Draw the kernel and spectrum here.")] = None,
) -> None:
    """Show a field's growth rate and fastest wave.

    \b
    jaxfield spectrum --coupler A,B,C --out spectrum.png
    """
    given = dict(locals())
    with reporting():
        from jaxfield.cli import arguments, outputs, summaries

        made = arguments.fields(arguments.given_flags(given))
        fields = made if isinstance(made, list) else [made]
        if out is not None:
            outputs.check_figure_file(out)
        print(summaries.of_fields(fields))
        if out is not None:
            outputs.save_figure(outputs.figure_of_fields(fields), out)


@app.command()
def run(
    coupler: flags.Coupler = None,
    inhibition: flags.Inhibition = None,
    delta: flags.Delta = None,
    bound: flags.Bound = None,
    threshold: flags.Threshold = None,
    param: flags.Param = None,
    start_amplitude: flags.StartAmplitude = None,
    start: Annotated[str | None, Option(metavar="FILE", help="Go on from this saved run.")] = None,
    members: flags.Members = None,
    duration: flags.Duration = None,
    scheme: flags.Scheme = None,
    seed: flags.Seed = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save here, as netCDF or else .csv.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace other results in --out.")] = False,
    trajectories: Annotated[int, Option(metavar="N", help="Members whose every site is recorded.")] = 1,
    b1: flags.B1 = None,
    d2: flags.D2 = None,
    b2: flags.B2 = None,
    d1: flags.D1 = None,
    strength: flags.Strength = None,
    sites: flags.Sites = None,
    pair: flags.Pair = None,
    dt: flags.Dt = None,
    dtype: flags.Dtype = None,
    records: flags.Records = None,
    entropy: flags.Entropy = None,
    entropy_cutoff: flags.EntropyCutoff = None,
    ceiling: flags.Ceiling = None,
    batch_size: flags.BatchSize = None,
    progress: flags.Progress = None,
) -> None:
    """Simulate one ensemble and summarise it.

    \b
    jaxfield run --coupler A --inhibition saturation --bound -1e-3 --threshold 300 --out run.nc
    """
    given = {name: value for name, value in locals().items() if name not in ("out", "overwrite")}
    with reporting():
        from jaxfield.cli import arguments, outputs, summaries

        given = arguments.given_flags(given)
        keywords = arguments.call_arguments(given) | ({} if start is None else {"start": jf.load(start)})
        if out is not None:
            outputs.check_result_file(out, given, overwrite)
        result = jf.simulate(**keywords).assign_attrs(command=outputs.command_text(given))
        print(summaries.of_run(result), flush=True)
        if out is not None:
            jf.save(result, out, overwrite=True)
            print(f"Saved {out}")


@app.command()
def sweep(
    study: Annotated[
        Path | None, Argument(metavar="[STUDY.toml]", help="A file of these flags. Flags override it.")
    ] = None,
    coupler: flags.Coupler = None,
    inhibition: flags.Inhibition = None,
    delta: flags.Delta = None,
    bound: flags.Bound = None,
    threshold: flags.Threshold = None,
    param: flags.Param = None,
    start_amplitude: flags.StartAmplitude = None,
    members: flags.Members = None,
    ci_width: Annotated[
        float | None, Option(metavar="X", help="Stop a cell at this interval width, or at --members.")
    ] = None,
    duration: flags.Duration = None,
    scheme: flags.Scheme = None,
    seed: flags.Seed = None,
    out: Annotated[
        str | None, Option(metavar="FOLDER", help="Save here as it goes. The same command resumes.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Compute on this Dask cluster.")] = None,
    independent_cells: Annotated[
        bool | None, Option("--independent-cells", help="Give each cell noise of its own.")
    ] = None,
    b1: flags.B1 = None,
    d2: flags.D2 = None,
    b2: flags.B2 = None,
    d1: flags.D1 = None,
    strength: flags.Strength = None,
    sites: flags.Sites = None,
    pair: flags.Pair = None,
    dt: flags.Dt = None,
    dtype: flags.Dtype = None,
    records: flags.Records = None,
    entropy: flags.Entropy = None,
    entropy_cutoff: flags.EntropyCutoff = None,
    ceiling: flags.Ceiling = None,
    batch_size: flags.BatchSize = None,
    progress: flags.Progress = None,
) -> None:
    """Estimate the probability of a pattern over a grid, and draw the map.

    Each of --delta, --bound, --threshold, --start-amplitude and --param becomes an axis when it is a list
    (100,200,300) or a range (start:stop:count). So does --coupler, as a list.

    \b
    jaxfield sweep --coupler A --inhibition binary --delta 100:140:9 --threshold 100,200,300 \\
                   --scheme published --out runs/binary
    """
    every_flag = {name: value for name, value in locals().items() if name != "study"}
    with reporting():
        from jaxfield.cli import arguments, outputs, summaries
        from jaxfield.cli.study import overridden, read_study

        given = arguments.given_flags(every_flag)
        if study is not None:
            given = overridden(read_study(study, every_flag), given)
        client = given.pop("scheduler", None)
        result = jf.sweep(**arguments.call_arguments(given), client=client)
        print(summaries.of_sweep(result, whole="out" not in given), flush=True)
        if "out" not in given:
            print("Nothing was saved. Add --out FOLDER to keep the result and draw the map.")
            return
        folder = as_path("out", given["out"])
        print(f"Saved {folder / 'result.nc'} and {folder / 'table.csv'}")
        try:
            outputs.save_figure(outputs.figure_of(result), folder / "map.png")
        except InputError as error:
            warn(f"No map was drawn. {error}")


@app.command()
def plot(
    path: Annotated[
        Path, Argument(metavar="PATH", help="A saved result, or a sweep's folder, finished or not.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A .png, .pdf or .svg. [default: beside the result]")
    ] = None,
    variable: Annotated[
        str, Option(metavar="NAME", help="For a sweep: p_bounded_pattern, p_pattern or p_bounded.")
    ] = "p_bounded_pattern",
    member: Annotated[int, Option(metavar="N", help="For a run: whose trajectory to draw.")] = 0,
) -> None:
    """Draw a saved run or sweep."""
    with reporting():
        from jaxfield.cli import outputs

        result = jf.load(path)
        out = out or (path / "map.png" if path.is_dir() else path.with_suffix(".png"))
        outputs.check_figure_file(out)
        outputs.save_figure(outputs.figure_of(result, variable, member), out)


@app.command()
def devices() -> None:
    """Show versions and devices, and say what is wrong if a GPU lies unused."""
    with reporting():
        from jaxfield.cli import summaries

        print(summaries.of_machine())
