"""What every reader of networks takes and gives: a `Source` and `ReadOptions` in, a `Network` out."""

import codecs
import io
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.validation import choice, switch, whole_number

MOST_BYTES = 5 * 10**8
ZIP_MARK = b"PK\x03\x04"
_LAYOUTS = ("matrix", "transposed", "labelled", "edges")
_COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz")
# Enough to get past a long comment.
_FIRST_BYTES = 2**16
_CHUNK_BYTES = 2**22


class Network(NamedTuple):
    """What a file says about a network of N sites.

    Attributes:
        matrix: The (N, N) weights, dense or sparse, in which a row holds what a site receives.
        labels: A name for each site.
        lengths: The (N, N) lengths of the connections, in millimetres.
        is_from_edges: Whether the file lists edges, so that the direction of each is already known.
        name: What to call a field that is made of it.
    """

    matrix: Any
    labels: list[str] | None = None
    lengths: Any = None
    is_from_edges: bool = False
    name: str | None = None


@dataclass(frozen=True)
class ReadOptions:
    """How the user asked for a file to be read. `read_matrix` explains the first four attributes.

    Attributes:
        part_keyword: What the function that the user called names `part`, so that advice can use that word.
        is_strict: Whether a file that could be read in two ways is refused, and not only warned of.
        ignores_diagonal: Whether the diagonal is read as 0, and so may hold NaN or infinities.
    """

    part: str | None = None
    layout: str | None = None
    symmetric: bool | None = None
    subject: int | None = None
    part_keyword: str = "name"
    is_strict: bool = False
    ignores_diagonal: bool = False

    @classmethod
    def from_arguments(
        cls,
        part: object,
        layout: object,
        symmetric: object,
        subject: object,
        *,
        part_keyword: str = "name",
        is_strict: bool = False,
    ) -> "ReadOptions":
        """Check the values as the user gave them."""
        return cls(
            None if part is None else str(part),
            None if layout is None else choice("layout", layout, _LAYOUTS),
            None if symmetric is None else switch("symmetric", symmetric),
            None if subject is None else whole_number("subject", subject, at_least=0),
            part_keyword,
            is_strict,
        )

    @property
    def how_to_pick(self) -> str:
        """The advice for a file that has several parts, as a sentence."""
        return f"Pick one with {self.part_keyword}=, or with FILE:NAME on the command line."

    def report_ambiguity(self, cause: str, default: str, remedy: str) -> None:
        """Refuse a file that has two readings, or else warn that the `default` one is taken."""
        if self.is_strict:
            raise InputError(f"{cause}. {remedy}")
        warn(f"{cause}. {default}. {remedy}", InputWarning)

    def refuse_part(self, file_name: str) -> None:
        """Refuse the name of a part, for a file that has only one."""
        if self.part is not None:
            raise InputError(
                f"{file_name} holds one matrix, so {self.part_keyword}={self.part!r} picks nothing. Leave it "
                "out."
            )

    def refuse_subject(self, file_name: str) -> None:
        """Refuse the number of a subject, for a file that holds no stack of matrices."""
        if self.subject is not None:
            raise InputError(
                f"{file_name} is no stack, so subject={self.subject} picks nothing. Leave it out."
            )


@dataclass(frozen=True)
class Source:
    """An open file, on disk or unpacked in memory.

    Attributes:
        name: What messages call it: its path, or "archive.zip:member".
        depth: How many archives or layers of compression it came out of.
    """

    name: str
    file: IO[bytes]
    depth: int = 0

    @cached_property
    def start(self) -> bytes:
        """The first bytes, from which the format is told. The file is left at its start."""
        self.file.seek(0)
        start = self.file.read(_FIRST_BYTES)
        self.file.seek(0)
        return start

    @cached_property
    def ascii_start(self) -> bytes:
        """`start` without a byte-order mark or the zeros of UTF-16, for finding words in any encoding."""
        marks = codecs.BOM_UTF8 + codecs.BOM_UTF16
        return self.start.replace(b"\0", b"").lstrip(marks)

    @cached_property
    def zip_names(self) -> list[str]:
        """The names inside the file if it is a zip, and otherwise none. The file is left at its start."""
        if not self.start.startswith(ZIP_MARK):
            return []
        with zipfile.ZipFile(self.file) as archive:
            names = archive.namelist()
        self.file.seek(0)
        return names

    @property
    def suffix(self) -> str:
        """The ending of the name in lower case, such as ".csv" for "W.CSV.gz"."""
        return base_name(self.name).suffix.lower()

    def read(self) -> bytes:
        """The rest of the content, unless that is more than `MOST_BYTES`."""
        content = io.BytesIO()
        while chunk := self.file.read(_CHUNK_BYTES):
            content.write(chunk)
            if content.tell() > MOST_BYTES:
                raise InputError(
                    f"{self.name} holds more than the limit of {MOST_BYTES / 1e6:,.0f} MB. Check the path."
                )
        return content.getvalue()


def base_name(name: str) -> PurePosixPath:
    """A file's name, without its folder or the ending of its compression."""
    path = PurePosixPath(name.replace("\\", "/").rpartition("/")[2])
    return PurePosixPath(path.stem) if path.suffix.lower() in _COMPRESSION_SUFFIXES else path
