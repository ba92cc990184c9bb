"""Writing a file so that a crash leaves the old one or the new one, and never part of either."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from jaxfield.errors import InputError
from jaxfield.resources import unmounted_drive

Answer = TypeVar("Answer")
UNFINISHED_SUFFIX = ".partial"
# Google Drive, and virus scanners on Windows, fail an operation for a moment.
_PAUSES = (0.1, 0.5, 2.0)
_LASTING_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG)


def with_retries(action: Callable[[], Answer]) -> Answer:
    """Return `action()`, tried again after each of a few pauses if it fails in a way that may pass."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _LASTING_ERRORS:
                raise
        time.sleep(pause)
    return action()


def _temporary_path(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}"


def link_target(path: Path) -> Path:
    """The file that writing to `path` would change, which need not exist yet."""
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if target.is_symlink():
        raise InputError(f"{path} is a link that leads back to itself. Remove it, or give another name.")
    return target


def write_whole(path: Path, content: bytes | memoryview) -> None:
    """Write under another name, flush to the disk, and then rename.

    A symbolic link stays, and the file that it points to is the one written.
    """
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe can only be written to. Renaming would put a file in its place.
            path.write_bytes(content)
        else:
            with_retries(lambda: _write_once(link_target(path), content))
    except OSError as error:
        is_locked = isinstance(error, PermissionError) and os.path.lexists(path)
        cause = (
            f"{error.strerror}, perhaps because another program has it open" if is_locked else error.strerror
        )
        raise OSError(error.errno, cause, str(path)) from error


def _write_once(path: Path, content: bytes | memoryview) -> None:
    temporary = _temporary_path(path.parent)
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        # A private file stays private. Some drives have no permissions.
        with suppress(OSError):
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_mounted(path: Path, consequence: str = "would be lost with this runtime") -> None:
    """Refuse a place in Colab's Drive folder while that is only a folder on a disk that will vanish."""
    if drive := unmounted_drive(path):
        raise InputError(
            f"Google Drive isn't mounted, so {path} {consequence}. "
            f"Run google.colab.drive.mount('{drive}') first."
        )


def check_writable(folder: Path) -> None:
    """Make the folder if need be, and prove that a file can be written in it and will stay."""
    check_mounted(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = _temporary_path(folder)
        write_whole(probe, b"probe")
    except OSError as error:
        cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Can't write in the folder {folder}: {cause}. Choose another place.") from error
    with suppress(OSError):
        probe.unlink()
