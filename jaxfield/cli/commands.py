"""The commands. Each calls one public function, and prints, saves or draws what it returns.

A command's docstring is its help. It imports its helpers when it runs, so that --help doesn't wait for JAX.
"""

from typing import TYPE_CHECKING

import typer

import jaxfield as jf
from jaxfield.cli import flags
from jaxfield.cli.application import app, command
from jaxfield.errors import InputError

if TYPE_CHECKING:
    from jaxfield.cli.arguments import Options

__all__ = ["app"]
_CHECK_FAILED, _AIM_NOT_MET = 1, 3


@command(flags.RUN)
def run(options: "Options") -> None:
    """Simulate one ensemble and summarise it.

    jaxfield run --coupler A --inhibition saturation --bound -1e-3 --threshold 300 --out run.nc
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_file(options) as save:
        result = jf.simulate(**options.keywords())
        save(result)
        print(reports.run_report(result))


@command(flags.SWEEP)
def sweep(options: "Options") -> None:
    """Map the probability of a pattern over a grid.

    jaxfield sweep --coupler A --inhibition binary --delta 100:140:9 --threshold 100,200,300 \\
                   --scheme published --out runs/binary

    A number of the gate, the stimulus, the field or its pair becomes an axis when it is a list (100,200,300)
    or a range (start:stop:count, or log:start:stop:count). So do --coupler and --inhibition, as lists.
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_folder(options.out) as finish:
        result = jf.sweep(**options.keywords())
        print(reports.sweep_report(result, whole=options.out is None), flush=True)
        finish(result)


@command(flags.DIAGRAM)
def diagram(options: "Options") -> None:
    """Make a phase diagram, with its ranges found for you.

    jaxfield diagram --coupler A --inhibition binary --out runs/a

    The axes are δ and z*. Give either a range, as in --delta 110:175, or give it one value and another
    parameter a range, as in --delta 140 --over d2=8:22.
    """
    from jaxfield.cli import outputs, reports
    from jaxfield.cli.arguments import with_diagram_axes

    with outputs.result_folder(options.out) as finish:
        result = jf.phase_diagram(**with_diagram_axes(options.keywords()))
        print(reports.diagram_report(result), flush=True)
        finish(result)


@command(flags.BOUNDARY)
def boundary(options: "Options") -> None:
    """Find where a probability crosses a level.

    jaxfield boundary --coupler A --inhibition binary --delta 130,140 --search threshold=0.3:1.5 \\
                      --duration 0.2 --out runs/boundary

    Any other list or range gets a search for each of its values.
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_folder(options.out) as finish:
        result = jf.boundary(**options.keywords())
        print(reports.boundary_report(result), flush=True)
        finish(result)


@command(flags.RARE)
def rare(options: "Options") -> None:
    """Estimate a probability down to about 1e-9.

    jaxfield rare --coupler A --inhibition binary --delta 140 --threshold 0.55,0.6 --duration 0.25 \\
                  --out runs/tail

    Trust a cell only if its status is "met" or "budget spent".
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_folder(options.out) as finish:
        result = jf.rare(**options.keywords())
        print(reports.tail_report(result), flush=True)
        finish(result)


@command(flags.CALIBRATE)
def calibrate(options: "Options") -> None:
    """Fit the inhibition or a stimulus to an aim, by gradients.

    jaxfield calibrate --coupler A --inhibition saturation --fit threshold=100 --delta 140 \\
                       --target-amplitude 250 --duration 0.2 --out fit.nc

    With --out it is saved as it goes, and the same command resumes. The exit code is 3 if fresh members
    miss the aim.
    """
    from jaxfield.cli import outputs, reports

    with outputs.progress_folder(options.out) as folder, outputs.result_file(options) as save:
        keywords = options.keywords()
        keywords.setdefault("inhibition", "none")
        fit = jf.calibrate(**keywords, out=folder)
        save(fit.to_dataset())
        print(reports.calibration_report(fit))
    if fit.met is False:
        raise typer.Exit(_AIM_NOT_MET)


@command(flags.COMPARE)
def compare(options: "Options") -> None:
    """Give the difference A − B, with intervals.

    jaxfield compare runs/gates --a-at inhibition=binary --b-at inhibition=saturation --out better.nc
    """
    from jaxfield.cli import outputs, reports

    if not options.given.keys() & {"b", "a_at", "b_at"}:
        raise InputError(
            "There is only one result. Give another, or choose two slices with --a-at and --b-at."
        )
    options.given.setdefault("b", options.given["a"])
    with outputs.result_file(options) as save:
        result = jf.compare(options.load_result("a", "a_at"), options.load_result("b", "b_at"))
        print(reports.comparison_report(result, options.given.get("variable")))
        save(result)


@command(flags.REPLAY)
def replay(options: "Options") -> None:
    """Compute one member again, with its trajectory.

    jaxfield replay runs/binary --member 14 --at delta=120 --at threshold=200 --out member.nc
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_file(options) as save:
        result = jf.replay(options.load_result(), **options.keywords())
        save(result)
        print(reports.replay_report(result))


@command(flags.CLASSIFY)
def classify(options: "Options") -> None:
    """Judge a result's members again, with no new run.

    jaxfield classify runs/binary --entropy-cutoff 0.2 --event 'ordered=late_order > 0.5' --out strict.nc
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_file(options) as save:
        result = jf.classify(options.load_result(), **options.keywords())
        save(result)
        print(reports.outcome_report(result))


@command(flags.SURVIVAL)
def survival(options: "Options") -> None:
    """Give the share of members that have formed a pattern by each time.

    jaxfield survival runs/gates --at inhibition=binary --out times.nc

    The result must have been made with --dwell.
    """
    from jaxfield.cli import outputs, reports

    with outputs.result_file(options) as save:
        result = jf.survival(options.load_result(), **options.keywords())
        save(result)
        print(reports.survival_report(result))


@command(flags.PLOT)
def plot(options: "Options") -> None:
    """Draw a saved result.

    jaxfield plot runs/binary --variable p_pattern --at delta=120 --out pattern.pdf

    Without --out, the figure is named after what it shows, and no other figure is lost.
    """
    from jaxfield.cli import outputs

    result, choices, out = options.load_result(), options.keywords(), options.out
    if out is None:
        outputs.draw_beside(result, options.given["path"], choices, options.given.get("at", {}))
    elif out.suffix.lower() == ".gif":
        outputs.save_animation(result, choices.get("variable", "phase"), choices.get("member"), out)
    else:
        outputs.check_figure_file(out)
        outputs.save_figure(outputs.draw_result(result, choices), out)


@command(flags.SPECTRUM)
def spectrum(options: "Options") -> None:
    """Show a field's growth rate and fastest wave.

    jaxfield spectrum --coupler A,B,C --out spectrum.png
    """
    from jaxfield.cli import outputs, reports
    from jaxfield.cli.fields import every_field

    fields = every_field(options.given)
    if options.out is not None:
        outputs.check_figure_file(options.out)
    print(reports.field_report(fields))
    if options.out is not None:
        from jaxfield.plots.kernels import draw_fields

        outputs.save_figure(draw_fields(fields), options.out)


@command({})
def devices(options: "Options") -> None:
    """Show versions and devices.

    jaxfield devices

    If there is an NVIDIA GPU that JAX doesn't use, say why.
    """
    from jaxfield.cli import reports

    print(reports.machine_report())


@command({})
def check(options: "Options") -> None:
    """Prove that this device computes the model correctly, in about a minute.

    jaxfield check

    It prints a block of text to paste into a report. The exit code is 1 if a check fails.
    """
    from jaxfield.cli import checkup, reports

    print(f"{reports.machine_report()}\n", flush=True)
    failures = 0
    for title, has_passed, detail in checkup.run_checks():
        print(f"{'pass' if has_passed else 'FAIL'}  {title:<48} {detail}", flush=True)
        failures += not has_passed
    if failures:
        print(f"\n{failures} of the checks failed. Don't trust results from this device.")
        raise typer.Exit(_CHECK_FAILED)
    speed = checkup.measure_speed()
    print(f"\nAll checks pass. A cartesian sweep takes {speed.site_steps_a_second:.2g} site-steps a second.")
    print(f"The device was busy for {100 * speed.busy_share:.0f} % of that sweep's time.")
