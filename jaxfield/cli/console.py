"""How every command reports warnings and errors, and stops."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

from jaxfield.errors import InputError


def _show_warning(message: Any, *where: Any, **_: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _stop(message: str, error: BaseException, code: int) -> NoReturn:
    print(message, *getattr(error, "__notes__", ()), file=sys.stderr)
    raise typer.Exit(code)


def tolerate_any_encoding() -> None:
    """Print an escape, and don't crash, where the terminal has no δ."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def reporting() -> Iterator[None]:
    """Give one line and an exit code in place of a traceback. SIGTERM, as from SLURM, acts like Ctrl-C."""
    os.environ["MPLBACKEND"] = "agg"
    in_main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            yield
    except InputError as error:
        _stop(f"error: {error}", error, 2)
    except BrokenPipeError:
        raise
    except (OSError, MemoryError) as error:
        _stop(f"error: {str(error) or 'Out of memory.'}", error, 1)
    except KeyboardInterrupt as error:
        _stop("Stopped.", error, 130)
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
