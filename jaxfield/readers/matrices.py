"""Checks of a coupling matrix, from a file or an array, and the matching of its labels to the sites'."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import InputError, InputWarning, warn
from jaxfield.validation import choice, refuse_masked, short_repr

# A network's eigenvalues and propagator cost N³.
MOST_NETWORK_SITES = 4096


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is too large, which can be done before it is read."""
    if max(shape, default=0) > MOST_NETWORK_SITES:
        raise InputError(
            f"{name} is {' × '.join(f'{side:,}' for side in shape)}, and the limit is "
            f"{MOST_NETWORK_SITES:,} sites. Give a smaller network, or use a ring or a torus."
        )


def check_square(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a matrix that is too large or not square. `name` starts the message."""
    check_size(name, shape)
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        got = f"{shape[0]} rows and {shape[1]} columns" if len(shape) == 2 else f"shape {tuple(shape)}"
        raise InputError(f"{name} must be square, got {got}. Give a row and a column for each site.")


def square_matrix(name: str, value: Any, *, ignores_diagonal: bool = False) -> NDArray[np.float64]:
    """`value`, dense or sparse, as a square array of finite floats. An ignored diagonal becomes 0."""
    if hasattr(value, "shape"):
        check_square(name, tuple(value.shape))
    else:
        refuse_masked(name, value)
    try:
        dense = value.toarray() if hasattr(value, "toarray") else value
        matrix = np.asarray(dense)
    except ValueError as error:
        raise InputError(f"{name} is ragged. Give rows of one length.") from error
    if matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must hold real numbers, got {short_repr(value) if not matrix.ndim else matrix.dtype}. "
            "Give an array of them. read_matrix reads one from a file."
        )
    check_square(name, matrix.shape)
    if ignores_diagonal:
        matrix = np.where(np.eye(len(matrix), dtype=np.bool_), 0, matrix)
    unusable = ~np.isfinite(matrix) | np.ma.getmask(dense)
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        got = "a masked entry" if np.isfinite(matrix[row, column]) else matrix[row, column]
        raise InputError(
            f"{name} must be finite, got {got} in row {row + 1}, column "
            f"{column + 1} (counting from 1). Write 0 where there is no connection."
        )
    return np.ascontiguousarray(matrix, float)


def labelled_matrix(
    name: str, value: Any, order: Sequence[object] | None = None
) -> tuple[NDArray[np.float64], list[object] | None]:
    """`value` as a square array, and its labels if it is a DataFrame that has any.

    A DataFrame's columns are put in the order of its rows. If `order` holds the same labels, both are then
    put in that order.
    """
    matrix = square_matrix(name, value)
    if not hasattr(value, "columns") or not hasattr(value, "index"):
        return matrix, None
    rows, columns = list(value.index), list(value.columns)
    # Columns often have names of their own, such as R's V1, V2, …
    if set(columns) & set(rows) or match_labels(columns, rows):
        matrix = matrix[:, order_by_label(f"The columns of {name}", columns, rows)]
    labels = next((each for each in (rows, columns) if not _is_plain_count(each)), None)
    if labels:
        indices = order_by_label(name, labels, order)
        matrix = matrix[np.ix_(indices, indices)]
    return matrix, labels


def order_by_label(name: str, labels: Sequence[object], order: Sequence[object] | None) -> list[int]:
    """The indices that put values which have these `labels` in the sites' `order`.

    If the two aren't the same set of names, the values stay as they are. That gives a warning when a name
    which they share is at different indices, since one of the others is then probably misspelt. So does
    sharing no name, since nothing then shows that the two are in the same order.
    """
    if not order:
        return list(range(len(labels)))
    if (indices := match_labels(labels, order)) is not None:
        return indices
    given, wanted = [label_text(each) for each in labels], [label_text(each) for each in order]
    known = set(wanted)
    is_moved = any(one != other and one in known for one, other in zip(given, wanted, strict=False))
    if is_moved and not (_is_plain_count(labels) or _is_plain_count(order)):
        stray = next((f"{each!r} names no site" for each in given if each not in known), "some repeat")
        warn(
            f"{name} must have the sites' labels to be put in their order, but {stray}. The values are "
            "taken in the order given, which is not that of the labels. Make the labels agree.",
            InputWarning,
        )
    elif known.isdisjoint(given) and not _may_be_in_order(given, wanted):
        warn(
            f"{name} has labels such as {given[0]!r}, and the sites have others, such as {wanted[0]!r}. The "
            "values are taken in the order given. If that isn't the sites' order, make the labels agree.",
            InputWarning,
        )
    return list(range(len(labels)))


def _may_be_in_order(given: list[str], wanted: list[str]) -> bool:
    """Whether two lists of labels differ only in their letters' case, or one is merely numbers."""
    is_numbered = any(all(map(str.isdigit, each)) for each in (given, wanted))
    return is_numbered or list(map(str.casefold, given)) == list(map(str.casefold, wanted))


def _is_plain_count(labels: Sequence[object]) -> bool:
    """Whether these are 0, 1, 2, …, which is what pandas gives a table that has no labels."""
    return list(labels) == list(range(len(labels)))


def label_text(label: object) -> str:
    """A label as a result keeps it, on one line. A netCDF file can't hold every control character."""
    word = label.decode(errors="replace") if isinstance(label, bytes) else label
    text = " ".join(map(str, word)) if isinstance(word, tuple) else str(word)
    return "".join(filter(str.isprintable, " ".join(text.split())))


def match_labels(labels: Sequence[object], order: Sequence[object]) -> list[int] | None:
    """The index in `labels` of each of `order`, or None unless they are the same distinct names."""
    # macOS stores an accent as a character of its own.
    indices = {unicodedata.normalize("NFC", label_text(label)): index for index, label in enumerate(labels)}
    wanted = [unicodedata.normalize("NFC", label_text(label)) for label in order]
    is_same = len(indices) == len(labels) == len(order) and indices.keys() == set(wanted)
    return [indices[label] for label in wanted] if is_same else None


def normalize_weights(matrix: NDArray[np.float64], rule: object) -> NDArray[np.float64]:
    """Divide the matrix by its size, as `normalize` in `Field.from_matrix` says. Rows of zeros stay."""
    if rule is None:
        return matrix
    rule = choice("normalize", rule, ["max", "rows", "spectral"])
    sizes = np.abs(matrix)
    if rule == "rows":
        return matrix / np.where(sizes.any(1), sizes.sum(1), 1)[:, None]
    size = sizes.max() if rule == "max" else np.abs(np.linalg.eigvals(matrix)).max()
    if size <= 1e-6 * sizes.max():
        cause = "has no loops, so its eigenvalues are all 0" if sizes.any() else "is all zeros"
        raise InputError(
            f"normalize={rule!r} would divide by 0, since the matrix {cause}. If it is one triangle of a "
            "symmetric matrix, read it with symmetric=True. Otherwise give normalize='rows'."
        )
    return matrix / size
