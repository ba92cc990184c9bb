"""Flags and study files in, calls to the public interface out."""

from jaxfield.cli.commands import app
from jaxfield.cli.console import tolerate_any_encoding


def main() -> None:
    """The `jaxfield` command."""
    tolerate_any_encoding()
    app(prog_name="jaxfield")
