"""The files that the commands write, checked before any computing."""

import io
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jaxfield as jf
from jaxfield.checks import InputError
from jaxfield.files.writing import check_writable, write_whole

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def command_text(given: Mapping[str, Any]) -> str:
    """What a saved result records of the flags that decide its numbers."""
    return json.dumps({name: given[name] for name in sorted(given) if name != "progress"}, ensure_ascii=False)


def check_result_file(path: Path, given: Mapping[str, Any], overwrite: bool) -> None:
    """Refuse a file that can't be written, or that holds anything but this same command's result."""
    if path.is_dir():
        raise InputError(
            f"--out must be a file, and {path} is a folder. Give a name such as {path / 'run.nc'}."
        )
    if path.exists() and path.stat().st_size and not overwrite:
        same = False
        # A file that the command reads may have changed since.
        if ".py" not in given.get("inhibition", "").lower() and not given.keys() & {"start", "coupling"}:
            with suppress(InputError):
                same = jf.load(path).attrs.get("command") == command_text(given)
        if not same:
            raise InputError(f"{path} holds other results. Choose another --out, or add --overwrite.")
    check_writable(path.parent)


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


def figure_of(result: Any, variable: str = "p_bounded_pattern", member: int = 0) -> Any:
    """The usual figure for a result."""
    if result.attrs["content"] == "run":
        return jf.plots.run(result, member)
    drawn = jf.plots.probability(result, variable)
    return (drawn[0] if hasattr(drawn, "shape") else drawn).figure


def figure_of_fields(fields: list[jf.Field]) -> Any:
    """The fields' kernels beside their spectra."""
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for field in fields:
        jf.plots.kernel(field, ax=left)
        jf.plots.spectrum(field, ax=right)
    return figure
