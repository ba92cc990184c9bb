"""Flags and study files in, calls to the public interface out."""

import atexit
import gc

from jaxfield.cli.commands import app
from jaxfield.cli.console import tolerate_any_encoding


def main() -> None:
    """The `jaxfield` command."""
    tolerate_any_encoding()
    # Importing JAX and tracing make many objects that last, so frequent collections only waste time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app(prog_name="jaxfield")
