"""A fit's progress in a folder, from which the same call goes on."""

import io
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfield.errors import (
    InputError,
    StorageWarning,
    warn,
)
from jaxfield.problem.rules import FORMAT_VERSION
from jaxfield.storage.netcdf import check_format
from jaxfield.storage.request import Plain
from jaxfield.storage.writing import check_mounted, check_writable, write_whole

PROGRESS = "calibration.npz"
_SECONDS_BETWEEN_SAVES = 10


class Checkpoint:
    """`settings` are what must agree for a fit to go on."""

    def __init__(self, folder: Path, settings: Plain) -> None:
        check_mounted(folder)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out must be a folder, and {folder} is a file. Give another out.")
        check_writable(folder)
        self.path, self._settings = folder / PROGRESS, json.loads(json.dumps(settings))
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES

    def save(self, record: Plain, arrays: Any) -> None:
        """`arrays` is any pytree."""
        header = json.dumps({"format_version": FORMAT_VERSION, "settings": self._settings, "record": record})
        content = io.BytesIO()
        np.savez(content, *jax.tree.leaves(arrays), header=np.frombuffer(header.encode(), np.uint8))
        write_whole(self.path, content.getbuffer())
        self._saved_at = time.monotonic()

    def restored(self, like: Any) -> tuple[Plain, Any] | None:
        """What was saved, with its arrays in a pytree like this one."""
        if not self.path.exists():
            return None
        try:
            with np.load(io.BytesIO(self.path.read_bytes()), allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                arrays = [stored[f"arr_{place}"] for place in range(len(stored) - 1)]
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile):
            warn(f"{self.path} is damaged, so the fit starts again.", StorageWarning)
            return None
        check_format(header["format_version"], self.path)
        there, (leaves, structure) = header["settings"], jax.tree.flatten(like)
        # A fit is stepped alike under the rules of each release, and its loss is checked again anyway.
        there.pop("rules_version", None)
        if other := [name for name in there | self._settings if there.get(name) != self._settings.get(name)]:
            raise self.refusal(f"another {', '.join(other)}")
        if [np.shape(leaf) for leaf in leaves] != [array.shape for array in arrays]:
            raise self.refusal("another optimizer")
        return header["record"], jax.tree.unflatten(structure, map(jax.numpy.asarray, arrays))

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"{self.path} holds a fit with {difference}. Give the same to go on, or another out."
        )
