"""The command line: flags and study files in, calls to the public interface out.

`flags` declares every flag, and `commands` every command. `arguments` turns what was given into a call's
keywords, `reports` prints the result and `outputs` saves and draws it. So that `--help` is instant,
`application`, `commands`, `flags` and `values` import neither JAX, NumPy nor xarray until a command runs.
"""

import atexit
import gc
import io
import sys

from jaxfield.cli.commands import app


def main() -> None:
    """Run the `jaxfield` command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Print an escape, and don't crash, where the terminal has no δ.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing JAX and tracing make many objects that last, so frequent collections only waste time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app(prog_name="jaxfield")
