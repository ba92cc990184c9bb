"""Unpacking in memory, within a limit."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from jaxfield.errors import InputError

MOST_BYTES = 5 * 10**8
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_SUFFIXES = (".gz", ".bz2", ".xz")
_CHUNK = 2**22


def is_compressed(start: bytes) -> bool:
    """Whether a file that starts so is gzip, bzip2 or xz."""
    return start.startswith(tuple(_OPENERS))


def limited(place: str, file: Any) -> bytes:
    """All of an open file, unless that passes the limit."""
    content = io.BytesIO()
    while chunk := file.read(_CHUNK):
        if content.write(chunk) and content.tell() > MOST_BYTES:
            raise InputError(
                f"{place} holds more than the limit of {MOST_BYTES / 1e6:,.0f} MB. Check the path."
            )
    return content.getvalue()


def unpacked(place: str, content: bytes) -> bytes:
    """The content, without one layer of compression if it has any."""
    for mark, opened in _OPENERS.items():
        if content.startswith(mark):
            with opened(io.BytesIO(content)) as file:
                return limited(place, file)
    return content


def inner_name(name: str) -> PurePosixPath:
    """A file's name, without its folder or the ending of its compression."""
    path = PurePosixPath(name.replace("\\", "/").rpartition("/")[2])
    return PurePosixPath(path.stem) if path.suffix.lower() in _SUFFIXES else path


def members_of(place: str, archive: zipfile.ZipFile) -> list[str]:
    """The files in a zip, but for those that macOS adds."""
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise InputError(
            f"{place} unpacks to more than the limit of {MOST_BYTES / 1e6:,.0f} MB. Give only the network's "
            "files."
        )
    names = (member.filename for member in archive.infolist() if not member.is_dir())
    return [name for name in names if "__MACOSX" not in name and not inner_name(name).name.startswith(".")]


def member_content(place: str, archive: zipfile.ZipFile, member: str) -> bytes:
    """One member, unpacked."""
    with archive.open(member) as file:
        return unpacked(place, limited(place, file))
