"""An array of coupling weights as a value: checked, hashable, and written as text without loss."""

import base64
import hashlib
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError

_LARGEST_WEIGHT = 1e30


class Weights:
    """A read-only float64 copy of an array."""

    def __init__(self, values: NDArray) -> None:
        self.values = np.array(values, "<f8", order="C") + 0.0
        self.values.flags.writeable = False
        if (largest := np.abs(self.values).max()) > _LARGEST_WEIGHT:
            raise InputError(f"Weights must be within ±{_LARGEST_WEIGHT:g}, got {largest:g}. Scale them.")
        self._digest = hashlib.sha256(self.values.data).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weights) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self._digest)

    @property
    def checksum(self) -> str:
        """Taken in float32, so that weights computed again on another machine count as the same."""
        return hashlib.sha256((self.values.astype("<f4") + np.float32(0)).data).hexdigest()[:16]

    def to_plain(self) -> dict[str, Any]:
        """The values are little-endian float64 in row order, compressed by zlib, in base 64."""
        packed = base64.b64encode(zlib.compress(self.values.data, 1)).decode()
        return {"shape": list(self.values.shape), "checksum": self.checksum, "values": packed}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Weights":
        unpacked = zlib.decompress(base64.b64decode(plain["values"]))
        return cls(np.frombuffer(unpacked, "<f8").reshape(plain["shape"]))
