"""Writing a file so that a crash leaves the old one or the new one, and never part of either."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxfield.checks import InputError, shown

UNFINISHED_SUFFIX = ".partial"


def as_path(name: str, value: Any) -> Path:
    """`value` as a path, with ~ expanded."""
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"{name} must be a path, got {shown(value)}. Give a file or folder name.")
    return Path(os.path.expanduser(value))  # noqa: PTH111 - pathlib raises on a name like "~draft"


def _temporary(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}"


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write under another name, flush to the disk, and then rename."""
    temporary = _temporary(path.parent)
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_writable(folder: Path) -> None:
    """Make the folder if need be, and prove that a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = _temporary(folder)
        write_whole(probe, b"probe")
        probe.unlink()
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Can't write in the folder {folder}: {cause}. Choose another place.") from error
