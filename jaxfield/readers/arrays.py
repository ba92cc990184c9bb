"""Readers of the formats that store arrays: NumPy's, MATLAB's, HDF5 and Matrix Market.

Sizes are checked before values are read, and nothing is unpickled. A stack is a three-dimensional array that
holds one matrix for each subject.
"""

import codecs
import io
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from jaxfield.errors import InputError
from jaxfield.readers.matrices import MOST_NETWORK_SITES, check_square
from jaxfield.readers.reading import Network, ReadOptions, Source
from jaxfield.validation import choice

_MOST_IN_A_STACK = 2**27
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _choose_array(source: Source, shapes: Mapping[str, tuple[int, ...]], options: ReadOptions) -> str:
    """The name of the array that was asked for, or else of the only one that could be a coupling."""
    if not shapes:
        raise InputError(
            f"{source.name} holds no array of numbers. Save the matrix as a variable of its own."
        )
    if options.part in shapes:
        return str(options.part)
    if options.part is not None:
        return choice(f"{options.part_keyword} in {source.name}", options.part, shapes)
    square = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    square = square or [key for key, shape in shapes.items() if _is_a_stack(shape)]
    if len(square or shapes) > 1:
        listed = ", ".join(f"{key} ({' × '.join(map(str, shapes[key])) or 1})" for key in square or shapes)
        raise InputError(f"{source.name} holds {listed}. {options.how_to_pick}")
    return next(iter(square or shapes))


def _is_a_stack(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[1] in (shape[0], shape[2])


def _matrix_index(
    title: str, shape: tuple[int, ...], options: ReadOptions, *, is_matlab: bool
) -> tuple[Any, ...]:
    """The index that takes the wanted matrix out of an array of this shape, which may be a stack.

    If all three sides are equal, the subjects are taken to lie along the last in MATLAB, and otherwise
    along the first.
    """
    if not _is_a_stack(shape):
        check_square(title, shape)
        options.refuse_subject(title)
        return (...,)
    is_last = shape[0] == shape[1] and (is_matlab or shape[1] != shape[2])
    count, subject = shape[-1 if is_last else 0], options.subject
    check_square(title, (shape[1], shape[1]))
    if math.prod(shape) > _MOST_IN_A_STACK:
        raise InputError(f"{title} has more than the limit of {_MOST_IN_A_STACK:,} values. Save one subject.")
    if (subject is None and count != 1) or (subject or 0) >= count:
        raise InputError(
            f"{title} is a stack of {count} matrices of {shape[1]} sites. Pick one with subject= "
            f"(--subject), from 0 to {count - 1}."
        )
    return (..., subject or 0) if is_last else (subject or 0,)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of the array in an .npy file, without its values."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def read_npy(source: Source, options: ReadOptions) -> Network:
    """Read one NumPy array."""
    file = source.file
    shape, dtype = _npy_header(file)
    if dtype.kind not in "biuf":
        kind = "pickled objects" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{source.name} holds {kind}, which are not read. Save an array of real numbers.")
    index = _matrix_index(f"The matrix in {source.name}", shape, options, is_matlab=False)
    file.seek(0)
    return Network(np.lib.format.read_array(file, allow_pickle=False)[index])


def read_npz(source: Source, options: ReadOptions) -> Network:
    """Read one of the arrays that `numpy.savez` wrote, or the matrix that `scipy.sparse.save_npz` did."""
    with zipfile.ZipFile(source.file) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as array:
                    headers[member.removesuffix(".npy")] = _npy_header(array)
        if not headers.keys() >= {"format", "shape", "data"}:
            key = _choose_array(source, {key: shape for key, (shape, _) in headers.items()}, options)
            with archive.open(f"{key}.npy") as array:
                return read_npy(Source(source.name, array), options)

    from scipy.sparse import load_npz

    most_bytes = max(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
    if most_bytes > 16 * MOST_NETWORK_SITES**2:
        raise InputError(f"{source.name} has too many weights for the limit of {MOST_NETWORK_SITES:,} sites.")
    source.file.seek(0)
    sparse = load_npz(source.file)
    if hasattr(sparse, "check_format"):
        sparse.check_format()
    return Network(sparse)


def read_matlab(source: Source, options: ReadOptions) -> Network:
    """Read a variable from a .mat file of a version before 7.3."""
    from scipy.io import loadmat, whosmat

    file = source.file
    shapes = {key: shape for key, shape, kind in whosmat(file) if kind in _MATLAB_NUMBERS}
    key = _choose_array(source, shapes, options)
    index = _matrix_index(f"{key} in {source.name}", shapes[key], options, is_matlab=True)
    file.seek(0)
    array = loadmat(file, variable_names=[key])[key]
    return Network(array[index] if isinstance(array, np.ndarray) else array)


def read_hdf5(source: Source, options: ReadOptions) -> Network:
    """Read a plain HDF5 file, or one from MATLAB 7.3, which stores its columns as HDF5's rows."""
    import h5py
    from scipy.sparse import csc_array

    is_matlab = source.start.startswith(b"MATLAB")
    with h5py.File(source.file) as stored:
        shapes = {}
        for key in stored:
            item = stored[key] if isinstance(stored.get(key, getlink=True), h5py.HardLink) else None
            kind = np.bytes_(getattr(item, "attrs", {}).get("MATLAB_class", "double")).decode()
            if isinstance(item, h5py.Dataset) and kind in _MATLAB_NUMBERS:
                shapes[key] = item.shape[:: -1 if is_matlab or "MATLAB_class" in item.attrs else 1]
            elif isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
                shapes[key] = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        key = _choose_array(source, shapes, options)
        item = stored[key]
        is_matlab = is_matlab or "MATLAB_class" in item.attrs
        index = _matrix_index(f"{key} in {source.name}", shapes[key], options, is_matlab=is_matlab)
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise InputError(
                    f"{key} in {source.name} points to other files, which are not read. Save it whole."
                )
            return Network((item[()].T if is_matlab else item[()])[index])
        if "data" not in item:
            return Network(np.zeros(shapes[key]))
        sparse = csc_array((item["data"][()], item["ir"][()], item["jc"][()]), shapes[key])
        sparse.check_format()
        return Network(sparse)


def read_matrix_market(source: Source, options: ReadOptions) -> Network:
    """Read a Matrix Market file as it is laid out: the first number of an entry is its row."""
    from scipy.io import mminfo, mmread

    # SciPy's parser runs past the end of a last line that isn't closed.
    content = source.read().removeprefix(codecs.BOM_UTF8) + b"\n"
    if b"\0" in content:
        raise InputError(f"{source.name} has zero bytes, so it is not text. Save it again.")
    rows, columns, entries, kind, *_ = mminfo(io.BytesIO(content))
    check_square(f"The matrix in {source.name}", (rows, columns))
    if kind == "coordinate" and entries > len(content):
        raise InputError(f"{source.name} is cut short: it announces {entries:,} entries. Save it again.")
    return Network(mmread(io.BytesIO(content)))
