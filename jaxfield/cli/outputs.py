"""The files that the commands write, checked before any computing."""

import io
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jaxfield as jf
from jaxfield.errors import (
    InputError,
    ResultWarning,
    warn,
)
from jaxfield.storage.writing import check_writable, write_whole
from jaxfield.validation import as_path, switch

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


@contextmanager
def result_file(given: dict[str, Any]) -> Iterator[Callable[[Any], None]]:
    """Take --out and --overwrite out of `given`, check them, and yield the function that saves."""
    overwrite = switch("overwrite", given.pop("overwrite", False))
    if "out" not in given:
        yield lambda result: None
        return
    path = as_path("out", given.pop("out"))
    deciding = {name: given[name] for name in sorted(given) if name != "progress"}
    command = json.dumps(deciding, ensure_ascii=False, default=str)
    if path.is_dir():
        raise InputError(
            f"--out must be a file, and {path} is a folder. Give a name such as {path / 'run.nc'}."
        )
    if path.exists() and path.stat().st_size and not overwrite:
        same = False
        # A file that the command reads may have changed since.
        if ".py:" not in command.lower() and not given.keys() & {
            "start",
            "coupling",
            "detuning",
            "path",
            "a",
        }:
            with suppress(InputError):
                same = jf.load(path).attrs.get("command") == command
        if not same:
            raise InputError(f"{path} holds other results. Choose another --out, or add --overwrite.")
    check_writable(path.parent)
    yield lambda result: jf.save(result.assign_attrs(command=command), path, overwrite=True)
    print(f"Saved {path}")


@contextmanager
def progress_folder(given: dict[str, Any]) -> Iterator[Path | None]:
    """A folder beside --out for an unfinished fit, which goes once the result is saved."""
    if "out" not in given:
        yield None
        return
    from jaxfield.calibration.checkpoint import PROGRESS

    folder = Path(f"{as_path('out', given['out'])}.progress")
    try:
        yield folder
        (folder / PROGRESS).unlink(missing_ok=True)
    finally:
        with suppress(OSError):
            folder.rmdir()


def finish_folder(result: Any, out: Any, saved: list[str], figure: str) -> None:
    """Say what was saved, and draw the result there."""
    if out is None:
        print("Nothing was saved. Add --out FOLDER to keep the result and draw it.")
        return
    folder = as_path("out", out)
    print(f"Saved {' and '.join(str(folder / name) for name in saved)}")
    try:
        save_figure(figure_of(result), folder / figure)
    except InputError as error:
        warn(f"No {Path(figure).stem} was drawn. {error}", ResultWarning)


def check_figure_file(path: Path) -> None:
    """Refuse a name that isn't a figure's, so that a slip can't replace a result."""
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(
            f"A figure's name must end in {' or '.join(_FIGURE_SUFFIXES)}, got {path}. Give such a name."
        )
    check_writable(path.parent)


def save_figure(figure: Any, path: Path) -> None:
    """Write the figure whole, close it, and say where it is."""
    from matplotlib import pyplot

    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    pyplot.close(figure)
    write_whole(path, content.getbuffer())
    print(f"Drew {path}")


def save_animation(run: Any, member: int | None, path: Path) -> None:
    """Write a torus's phases as a GIF."""
    check_writable(path.parent)
    with tempfile.TemporaryDirectory() as folder:
        film = Path(folder, "film.gif")
        jf.plots.animation(run, member=member).save(film, writer="pillow", dpi=80)
        write_whole(path, film.read_bytes())
    print(f"Drew {path}")


def figure_of(result: Any, variable: str | None = None, member: int | None = None) -> Any:
    """The usual figure for a result."""
    if result.attrs["content"] == "run":
        return _figure_of_run(result, variable, member)
    if result.attrs["content"] == "calibration":
        return jf.plots.calibration(result)
    if result.attrs["content"] == "boundary":
        return jf.plots.boundary(result).figure
    if result.attrs["content"] == "tail":
        return jf.plots.tail(result).figure
    if result.attrs["content"] == "survival":
        return jf.plots.survival(result).figure
    drawn = jf.plots.probability(result, variable)
    return (drawn[0] if hasattr(drawn, "shape") else drawn).figure


def _figure_of_run(run: Any, variable: str | None, member: int | None) -> Any:
    if variable is None or variable.startswith("p_"):
        return jf.plots.run(run, member)
    signals = {
        "voltages": lambda: jf.plots.voltages(run, member=member),
        "power": lambda: jf.plots.power(run),
        "phase_locking": lambda: jf.plots.connectivity(run, variable),
        "amplitude_correlation": lambda: jf.plots.connectivity(run, variable),
    }
    is_a_signal = variable in signals and "time" not in getattr(run.get(variable), "dims", ())
    return (signals[variable]() if is_a_signal else jf.plots.bands(run, variable)).figure


def figure_of_fields(fields: list[jf.Field]) -> Any:
    """The fields' couplings beside their spectra."""
    from matplotlib import pyplot

    # Rings share their axes, but each sheet is an image.
    rows = len(fields) if len(fields[0].shape) == 2 else 1
    figure, panels = pyplot.subplots(rows, 2, figsize=(11, 4.4 * rows), squeeze=False, layout="constrained")
    for place, field in enumerate(fields):
        left, right = panels[place % rows]
        jf.plots.kernel(field, ax=left)
        jf.plots.spectrum(field, ax=right)
    return figure
