"""The commands that describe a field or this machine."""

from pathlib import Path
from typing import Any

import typer

from jaxfield.cli.application import command
from jaxfield.cli.console import reporting
from jaxfield.cli.flags import COUPLER, FIELD, flag, taking


@command
@taking(COUPLER, {"out": flag(Path, "FILE", "Draw the coupling and spectrum here.")}, FIELD)
def spectrum(**flags: Any) -> None:
    """Show a field's growth rate and fastest wave.

    jaxfield spectrum --coupler A,B,C --out spectrum.png
    """
    with reporting():
        from jaxfield.cli import arguments, outputs, reports
        from jaxfield.cli.fields import every_field

        fields, out = every_field(arguments.given_flags(flags)), flags["out"]
        if out is not None:
            outputs.check_figure_file(out)
        print(reports.of_fields(fields))
        if out is not None:
            outputs.save_figure(outputs.figure_of_fields(fields), out)


@command
def devices() -> None:
    """Show versions and devices.

    jaxfield devices

    If there is an NVIDIA GPU that JAX doesn't use, say why.
    """
    with reporting():
        from jaxfield.cli import reports

        print(reports.of_machine())


@command
def check() -> None:
    """Prove that this device computes the model correctly, in about a minute.

    jaxfield check

    It prints a block of text to paste into a report. The exit code is 1 if a check fails.
    """
    with reporting():
        from jaxfield.cli import checkup, reports

        print(f"{reports.of_machine()}\n", flush=True)
        failures = 0
        for title, has_passed, detail in checkup.findings():
            print(f"{'pass' if has_passed else 'FAIL'}  {title:<48} {detail}", flush=True)
            failures += not has_passed
        if failures:
            print(f"\n{failures} of the checks failed. Don't trust results from this device.")
            raise typer.Exit(1)
        print(
            f"\nAll checks pass. A published sweep takes {checkup.site_steps_a_second():.2g} site-steps a "
            "second."
        )
