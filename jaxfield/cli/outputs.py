"""The files that the commands write. Each is checked before any computing, and none is lost unasked."""

import hashlib
import io
import pkgutil
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import jaxfield as jf
from jaxfield.cli.arguments import Options
from jaxfield.errors import InputError, ResultWarning, StorageWarning, warn
from jaxfield.results.kinds import declared_kind
from jaxfield.results.manifest import Manifest, update_manifest
from jaxfield.storage.folder import TABLE, TABLE_WHILE_LOCKED
from jaxfield.storage.writing import check_writable, write_whole
from jaxfield.validation import switch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
_LONGEST_DESCRIPTION = 100


@contextmanager
def result_file(options: Options) -> Iterator[Callable[[xr.Dataset], None]]:
    """Check --out, and yield the function that saves a result there. Without --out, that does nothing.

    A file is replaced only with --overwrite, or by the command that made it. If the same command now gives
    other numbers, or another job has written the file meanwhile, the earlier result is kept beside it.
    """
    overwrite = switch("overwrite", options.given.get("overwrite", False))
    path = options.out
    if path is None:
        yield lambda result: None
        return
    if path.is_dir():
        raise InputError(
            f"--out must be a file, and {path} is a folder. Give a name such as {path / 'run.nc'}."
        )
    existed = _has_content(path)
    if existed and not overwrite and not _is_from_the_same_command(path, options):
        raise InputError(f"{path} holds other results. Choose another --out, or add --overwrite.")
    if not options.is_dry_run:
        check_writable(path.parent)

    def save(result: xr.Dataset) -> None:
        if not overwrite and _has_content(path) and not _holds_the_same_data(path, result):
            _keep_a_copy(path)
        jf.save(update_manifest(result, command=options.to_json()), path, overwrite=True)

    yield save
    if existed:
        print(f"Replaced the earlier {path}")
    print(f"Saved {path}")


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _is_from_the_same_command(path: Path, options: Options) -> bool:
    with suppress(InputError):
        return not options.reads_a_file and Manifest.of(jf.load(path)).command == options.to_json()
    return False


def _holds_the_same_data(path: Path, result: xr.Dataset) -> bool:
    with suppress(InputError):
        return jf.load(path).equals(result)
    return False


def _keep_a_copy(path: Path) -> None:
    """Copy a file that is about to be replaced to a name with its checksum, and say so."""
    content = path.read_bytes()
    copy = path.with_stem(f"{path.stem}-{hashlib.sha256(content).hexdigest()[:8]}")
    write_whole(copy, content)
    warn(f"{path} held something else, which is kept as {copy}.", StorageWarning)


@contextmanager
def progress_folder(out: Path | None) -> Iterator[Path | None]:
    """Yield a folder beside `out` for an unfinished fit. It is removed once the result has been saved."""
    if out is None:
        yield None
        return
    from jaxfield.calibration.descent import PROGRESS

    folder = Path(f"{out}.progress")
    try:
        yield folder
        (folder / PROGRESS).unlink(missing_ok=True)
    finally:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def result_folder(folder: Path | None) -> Iterator[Callable[[xr.Dataset], None]]:
    """Yield the function that says what a public function has saved in `folder`, and draws the result there.

    The folder itself keeps an earlier result that the new one replaces, with its table and its figure.
    """
    if folder is None:
        yield lambda result: print("Nothing was saved. Add --out FOLDER to keep the result and draw it.")
        return
    before, earlier_stand_ins = set(folder.glob("*")), _tables_saved_while_locked(folder)

    def finish(result: xr.Dataset) -> None:
        kind = declared_kind(result)
        saved, figure = [folder / name for name in kind.folder_files], folder / kind.figure_file
        for path in saved:
            for copy in sorted(set(folder.glob(f"{path.stem}-[0-9a-f]*{path.suffix}")) - before):
                print(f"Kept the earlier {path.name} as {copy}")
        for stand_in, _ in _tables_saved_while_locked(folder) - earlier_stand_ins:
            saved = [stand_in if path.name == TABLE else path for path in saved]
        print(f"Saved {' and '.join(map(str, saved))}")
        try:
            # A figure that had no result beside it is someone else's.
            save_figure(draw_result(result, {}), figure, keep_earlier=saved[0] not in before)
        except (InputError, PermissionError) as error:
            warn(f"No {figure.stem} was drawn. {error}", ResultWarning)

    yield finish


def _tables_saved_while_locked(folder: Path) -> set[tuple[Path, int]]:
    """The tables that were saved under another name because TABLE was locked, each with the time of that."""
    return {(path, path.lstat().st_mtime_ns) for path in folder.glob(TABLE_WHILE_LOCKED.format("*"))}


def draw_result(result: xr.Dataset, choices: Mapping[str, object]) -> "Figure":
    """Draw the usual figure of a result's kind, with those of `choices` that this figure takes."""
    kind = declared_kind(result)
    if "contour" in choices and "contour" not in kind.figure_options:
        raise InputError(f"--contour is for a sweep, and this is a {kind.name}. Leave it out.")
    keywords = {name: choices[name] for name in kind.figure_options if name in choices}
    # A plot returns a figure, its axes, or an array of its panels. Each of them knows the figure.
    return np.ravel(pkgutil.resolve_name(kind.figure)(result, **keywords))[0].figure


def draw_beside(
    result: xr.Dataset, source: Path, choices: Mapping[str, object], at: Mapping[str, object]
) -> None:
    """Draw a result beside its file or in its folder, under a name that says what the figure shows.

    The name holds the variable, the member and the slice `at`, as in "map-p_pattern-delta=120.png".
    """
    kind = declared_kind(result)
    if not source.is_dir():
        folder, words = source.parent, [source.stem]
    elif kind.name == "sweep" and Manifest.of(result).design.chooses_cells:
        # A boundary's folder loads as a sweep of the values that its search tried.
        folder, words = source, ["search"]
    else:
        folder, words = source, [Path(kind.figure_file).stem]
        if not np.all(result.get("finished", True)):
            words.append("unfinished")
    details = []
    for name in kind.figure_options:
        if name in choices:
            details.append(str(choices[name]) if name == "variable" else f"{name}={choices[name]}")
    details += [f"{name}={at[name]}" for name in sorted(at)]
    if details:
        words.append(re.sub(r"[^\w=.+-]+", "_", "-".join(details))[:_LONGEST_DESCRIPTION])
    path = folder / f"{'-'.join(words)}.png"
    check_figure_file(path)
    save_figure(draw_result(result, choices), path, keep_earlier=True)


def check_figure_file(path: Path) -> None:
    """Refuse a name that isn't a figure's, so that a slip can't replace a result."""
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(
            f"A figure's name must end in {' or '.join(_FIGURE_SUFFIXES)}, got {path}. Give such a name."
        )
    check_writable(path.parent)


def save_figure(figure: "Figure", path: Path, *, keep_earlier: bool = False) -> None:
    """Write the figure, close it, and say where it is. With `keep_earlier`, another picture there is kept."""
    from matplotlib import pyplot

    content = io.BytesIO()
    kind = path.suffix[1:].lower()
    # A PDF or an SVG is for print, and its maps are pictures within it.
    figure.savefig(content, format=kind, dpi=150 if kind == "png" else 300)
    pyplot.close(figure)
    if keep_earlier and _has_content(path) and path.read_bytes() != content.getvalue():
        _keep_a_copy(path)
    write_whole(path, content.getbuffer())
    print(f"Drew {path}")


def save_animation(run: xr.Dataset, variable: str, member: int | None, path: Path) -> None:
    """Write the phases or the amplitudes of one member of a ring or a torus as a GIF."""
    check_writable(path.parent)
    with tempfile.TemporaryDirectory() as folder:
        film = Path(folder, "film.gif")
        jf.plots.animation(run, variable, member=member).save(film, writer="pillow", dpi=80)
        write_whole(path, film.read_bytes())
    print(f"Drew {path}")
