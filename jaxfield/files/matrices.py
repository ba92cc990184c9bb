"""Reading a user's coupling matrix. Sizes are checked before values are read, and nothing is unpickled."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.checks import InputError, choice
from jaxfield.files.delimited import read_delimited
from jaxfield.files.workbook import read_workbook
from jaxfield.files.writing import as_path
from jaxfield.model.coupling import MOST_NETWORK_SITES
from jaxfield.model.matrices import check_shape, square_matrix

_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook",
    b"\x80": "a pickle",
    b"\x1f\x8b": "gzipped",
}


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> NDArray[np.float64]:
    """The square matrix in a .npy, .npz, MATLAB .mat, .xlsx or text file, as it is laid out there.

    Titles, headers, labels and blank rows are passed over. `name` picks a variable or a sheet when the
    file holds several matrices. The limit is 4,096 sites. What could be read in two ways is refused.
    """
    path = as_path("path", path)
    try:
        with path.open("rb") as file:
            return square_matrix(f"The matrix in {path}", _read(path, file, name))
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"Can't read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:
        # Each format's library has its own exceptions for damage.
        raise InputError(f"{path} is damaged or cut short ({error}). Save it again.") from error


def _read(path: Path, file: IO[bytes], name: str | None) -> Any:
    """The content decides the format, since MATLAB also saves text as .mat."""
    start = file.read(520)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            is_workbook = "xl/workbook.xml" in archive.namelist()
            return read_workbook(path, file, name) if is_workbook else _from_npz(path, archive, name)
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _from_hdf5(path, file, name)
    is_version_4 = path.suffix.lower() == ".mat" and b"\0\0" in start[:4]
    if (start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI")) or is_version_4:
        return _from_matlab(path, file, name)
    for mark, kind in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {kind}, which is not read. Save it as .csv, .xlsx, .npy or .mat.")
    if name is not None:
        raise InputError(f"{path} holds one matrix, so name={name!r} picks nothing. Leave it out.")
    if start.startswith(b"\x93NUMPY"):
        _check_npy(path, *_npy_header(file))
        file.seek(0)
        return np.load(file, allow_pickle=False)
    return read_delimited(path)


def _chosen(path: Path, shapes: Mapping[str, tuple[int, ...]], name: str | None) -> str:
    """The array of that name, or the only one that could be a coupling."""
    if not shapes:
        raise InputError(f"{path} holds no array of numbers. Save the matrix as a variable of its own.")
    if name is not None:
        return name if name in shapes else choice(f"name in {path}", name, shapes)
    square = [key for key, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    if len(square or shapes) > 1:
        listed = ", ".join(f"{key} ({' × '.join(map(str, shapes[key])) or 1})" for key in square or shapes)
        raise InputError(
            f"{path} holds {listed}. Pick one with name=, or with FILE:NAME on the command line."
        )
    return next(iter(square or shapes))


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_short = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
    )(file)
    return shape, dtype


def _check_npy(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        kind = "pickled objects" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{path} holds {kind}, which are not read. Save an array of real numbers.")
    check_shape(f"The matrix in {path}", shape)


def _from_npz(path: Path, archive: zipfile.ZipFile, name: str | None) -> Any:
    headers = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                headers[member.removesuffix(".npy")] = _npy_header(file)
    if not headers:
        raise InputError(f"{path} is a zip file, but not .npz or .xlsx. Save the matrix as one of those.")
    if headers.keys() >= {"format", "shape", "data"}:
        from scipy.sparse import load_npz

        if (
            max(np.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
            > 16 * MOST_NETWORK_SITES**2
        ):
            raise InputError(f"{path} has too many weights for the limit of {MOST_NETWORK_SITES:,} sites.")
        return load_npz(path)
    key = _chosen(path, {key: shape for key, (shape, _) in headers.items()}, name)
    _check_npy(path, *headers[key])
    with archive.open(f"{key}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _from_matlab(path: Path, file: IO[bytes], name: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    shapes = {key: shape for key, shape, kind in whosmat(file) if kind in _MATLAB_NUMBERS}
    key = _chosen(path, shapes, name)
    check_shape(f"{key} in {path}", shapes[key])
    file.seek(0)
    return loadmat(file, variable_names=[key])[key]


def _from_hdf5(path: Path, file: IO[bytes], name: str | None) -> Any:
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
                shapes[key] = item.shape[:: -1 if is_matlab else 1]
            elif isinstance(item, h5py.Group) and "MATLAB_sparse" in item.attrs:
                shapes[key] = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        key = _chosen(path, shapes, name)
        check_shape(f"{key} in {path}", shapes[key])
        item = stored[key]
        if isinstance(item, h5py.Dataset):
            return item[()].T if is_matlab or "MATLAB_class" in item.attrs else item[()]
        if "data" not in item:
            return np.zeros(shapes[key])
        sparse = csc_array((item["data"][()], item["ir"][()], item["jc"][()]), shapes[key])
        sparse.check_format()
        return sparse
