"""A matrix from NumPy, MATLAB or HDF5. Sizes are checked before values are read, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from jaxfield.errors import InputError
from jaxfield.model.coupling import MOST_NETWORK_SITES
from jaxfield.readers.matrices import check_shape
from jaxfield.readers.reading import Reading
from jaxfield.validation import choice

_MOST_IN_A_STACK = 2**27
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _chosen(place: str, shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """The array of that name, or the only one that could be a coupling."""
    if not shapes:
        raise InputError(f"{place} holds no array of numbers. Save the matrix as a variable of its own.")
    if name is not None:
        return name if name in shapes else choice(f"name in {place}", name, shapes)
    square = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    square = square or [key for key, shape in shapes.items() if _is_a_stack(shape)]
    if len(square or shapes) > 1:
        listed = ", ".join(f"{key} ({' × '.join(map(str, shapes[key])) or 1})" for key in square or shapes)
        raise InputError(
            f"{place} holds {listed}. Pick one with name=, or with FILE:NAME on the command line."
        )
    return next(iter(square or shapes))


def _is_a_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[1] in (shape[0], shape[2])


def _selection(title: str, shape: tuple[int, ...], reading: Reading, *, is_matlab: bool) -> tuple[Any, ...]:
    """Where the matrix is in such an array. A cube is stacked last in MATLAB, and first in NumPy."""
    if not _is_a_stack(shape):
        check_shape(title, shape)
        if reading.subject is not None:
            raise InputError(
                f"{title} is no stack, so subject={reading.subject} picks nothing. Leave it out."
            )
        return (...,)
    is_last = shape[0] == shape[1] and (is_matlab or shape[1] != shape[2])
    count, subject = shape[-1 if is_last else 0], reading.subject
    check_shape(title, (shape[1], shape[1]))
    if math.prod(shape) > _MOST_IN_A_STACK:
        raise InputError(f"{title} has more than the limit of {_MOST_IN_A_STACK:,} values. Save one subject.")
    if (subject is None and count != 1) or (subject or 0) >= count:
        raise InputError(
            f"{title} is a stack of {count} matrices of {shape[1]} sites. Pick one with subject= "
            f"(--subject), from 0 to {count - 1}."
        )
    return (..., subject or 0) if is_last else (subject or 0,)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_short = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
    )(file)
    return shape, dtype


def from_npy(place: str, file: IO[bytes], reading: Reading) -> Any:
    shape, dtype = _npy_header(file)
    if dtype.kind not in "biuf":
        kind = "pickled objects" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{place} holds {kind}, which are not read. Save an array of real numbers.")
    selection = _selection(f"The matrix in {place}", shape, reading, is_matlab=False)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)[selection]


def from_npz(place: str, file: IO[bytes], archive: zipfile.ZipFile, reading: Reading) -> Any:
    headers = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as array:
                headers[member.removesuffix(".npy")] = _npy_header(array)
    if headers.keys() >= {"format", "shape", "data"}:
        from scipy.sparse import load_npz

        if (
            max(np.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
            > 16 * MOST_NETWORK_SITES**2
        ):
            raise InputError(f"{place} has too many weights for the limit of {MOST_NETWORK_SITES:,} sites.")
        file.seek(0)
        sparse = load_npz(file)
        if hasattr(sparse, "check_format"):
            sparse.check_format()
        return sparse
    key = _chosen(place, {key: shape for key, (shape, _) in headers.items()}, reading.name)
    with archive.open(f"{key}.npy") as array:
        return from_npy(place, array, reading)


def from_matlab(place: str, file: IO[bytes], reading: Reading) -> Any:
    from scipy.io import loadmat, whosmat

    shapes = {key: shape for key, shape, kind in whosmat(file) if kind in _MATLAB_NUMBERS}
    key = _chosen(place, shapes, reading.name)
    selection = _selection(f"{key} in {place}", shapes[key], reading, is_matlab=True)
    file.seek(0)
    array = loadmat(file, variable_names=[key])[key]
    return array[selection] if isinstance(array, np.ndarray) else array


def from_hdf5(place: str, file: IO[bytes], reading: Reading) -> Any:
    """MATLAB 7.3, which stores its columns as HDF5's rows, or a plain HDF5 file, which doesn't."""
    import h5py
    from scipy.sparse import csc_array

    is_matlab = file.read(6) == b"MATLAB"
    with h5py.File(file) as stored:
        shapes = {}
        for key in stored:
            item = stored[key] if isinstance(stored.get(key, getlink=True), h5py.HardLink) else None
            kind = np.bytes_(getattr(item, "attrs", {}).get("MATLAB_class", "double")).decode()
            if isinstance(item, h5py.Dataset) and kind in _MATLAB_NUMBERS:
                shapes[key] = item.shape[:: -1 if is_matlab or "MATLAB_class" in item.attrs else 1]
            elif isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
                shapes[key] = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        key = _chosen(place, shapes, reading.name)
        item = stored[key]
        is_matlab = is_matlab or "MATLAB_class" in item.attrs
        selection = _selection(f"{key} in {place}", shapes[key], reading, is_matlab=is_matlab)
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise InputError(
                    f"{key} in {place} points to other files, which are not read. Save it whole."
                )
            return (item[()].T if is_matlab else item[()])[selection]
        if "data" not in item:
            return np.zeros(shapes[key])
        sparse = csc_array((item["data"][()], item["ir"][()], item["jc"][()]), shapes[key])
        sparse.check_format()
        return sparse
