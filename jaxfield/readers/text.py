"""Reading a text file in whatever encoding and line ends an editor or a spreadsheet gave it."""

import codecs
from pathlib import Path

from jaxfield.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """The file's content, unless there is more of it than this."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > most_bytes else file.read(most_bytes + 1)
            if max(path.stat().st_size, len(content)) > most_bytes:
                raise InputError(
                    f"{path} is larger than the limit of {most_bytes / 1e6:,.0f} MB. Check the path."
                )
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error
    return content


def _encoding(content: bytes, otherwise: str) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with each ASCII character.
    start = content[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return otherwise
    return "utf-8"


def read_text(path: Path, most_bytes: int, *, otherwise: str = "utf-8") -> str:
    """The text, with line feeds. What isn't Unicode is read as `otherwise`, with U+FFFD for a bad byte."""
    return decoded(str(path), read_bytes(path, most_bytes), otherwise)


def decoded(place: str, content: bytes, otherwise: str = "cp1252") -> str:
    """`read_text`, of a file's content."""
    text = content.decode(_encoding(content, otherwise), errors="replace")
    if "\0" in text:
        raise InputError(f"{place} has zero bytes, so it is not text. Check the path, or save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
