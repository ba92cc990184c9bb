"""How events compare times and parameters, which stand for exact decimals.

A step's time such as 0.022 s may be stored as 0.022000000000000002, and a value of `np.linspace` as
0.30000000000000004. These count as equal to the decimal that a user types. A time that never came is stored
as NaN, and counts as later than any other. Text events and function events both get this behaviour from here.

A function may compute with such values before it compares them, as in `lost_at - formed_at >= 0.02`. What it
computes with operators and NumPy's elementwise functions behaves in the same way.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, NDArray

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
# These ask whether a value is missing, so they see a time that never came as NaN.
_AWARE_OF_NAN = (np.isnan, np.isinf, np.isfinite, np.fmin, np.fmax)
# Two values are equal if they are within this many roundings of each other.
_ROUNDINGS = 4


class ExactValues(np.ndarray):
    """An array whose comparisons allow for rounding, and in which NaN means a time that never came.

    Such a time compares and computes as infinity does, and `np.isnan` still finds it.
    """

    def never_as_infinity(self) -> NDArray:
        """A plain array, with infinity for each time that never came."""
        array = np.asarray(self)
        return np.where(np.isnan(array), np.inf, array) if array.dtype.kind == "f" else array

    def never_as_nan(self) -> NDArray:
        """A plain array, with NaN for each time that never came."""
        array = np.asarray(self)
        return np.where(np.isinf(array), np.nan, array) if array.dtype.kind == "f" else array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        def plain(value: Any) -> Any:
            if not isinstance(value, ExactValues):
                return value
            return value.never_as_nan() if ufunc in _AWARE_OF_NAN else value.never_as_infinity()

        if any(isinstance(each, ExactDataArray) for each in inputs):
            return NotImplemented
        values = [plain(each) for each in inputs]
        if "out" in keywords:
            keywords["out"] = tuple(map(np.asarray, keywords["out"]))
        with np.errstate(invalid="ignore", over="ignore"):
            if ufunc in _COMPARISONS and method == "__call__":
                is_same = np.isclose(values[0], values[1], rtol=_tolerance(*values), atol=0)
                values = [np.where(is_same, 0, each) for each in values]
            answer = getattr(ufunc, method)(*values, **keywords)
            if not isinstance(answer, np.ndarray) or answer.dtype.kind != "f":
                return answer
            if ufunc in (np.add, np.subtract) and method == "__call__":
                answer = _nearest_decimal(answer, *values)
        return answer.view(ComputedValues)


class ComputedValues(ExactValues):
    """What is computed from `ExactValues`. Here never is infinity, and NaN (never − never) is undefined."""

    def never_as_infinity(self) -> NDArray:
        return np.asarray(self)


def _tolerance(*operands: ArrayLike) -> float:
    """The relative error that rounding may have left in the least precise of these."""
    dtypes = [np.asarray(each).dtype for each in operands]
    return _ROUNDINGS * max(float(np.finfo(each if each.kind == "f" else float).eps) for each in dtypes)


def _nearest_decimal(total: NDArray, *terms: NDArray) -> NDArray:
    """A sum or a difference, moved to a short decimal where it misses that only by its terms' rounding.

    A difference keeps the error of its terms, which can be far more than a rounding of its own size.
    """
    error = _tolerance(*terms) * np.maximum(*(np.abs(each, dtype=float) for each in terms))
    with np.errstate(divide="ignore"):
        unit = 10 ** np.ceil(np.log10(2 * error))
        decimal = np.round(total / unit) * unit
    return np.where(np.abs(decimal - total) <= error, decimal, total).astype(total.dtype)


class ExactDataArray(NDArrayOperatorsMixin, xr.DataArray):  # type: ignore[misc]
    """A DataArray that behaves as `ExactValues` does. A function event is given these."""

    __slots__ = ()
    _values_type = ExactValues

    @property  # type: ignore[misc]
    def values(self) -> np.ndarray:
        return self.variable.values.view(self._values_type)

    data = values  # type: ignore[assignment]

    def to_numpy(self) -> np.ndarray:
        return self.values

    def isnull(self, keep_attrs: bool | None = None) -> Any:
        return np.isnan(self)

    def notnull(self, keep_attrs: bool | None = None) -> Any:
        return ~np.isnan(self)

    def fillna(self, value: Any) -> Any:
        with_nan = self.values.view(self._values_type).never_as_nan()
        filled = xr.DataArray(with_nan, dims=self.dims).fillna(value)
        return as_data_array(filled.values.view(self._values_type), filled.dims)

    def isin(self, test_elements: Any) -> Any:
        return (self == xr.DataArray(np.ravel(test_elements), dims="element")).any("element")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords.pop("out", None)
        dims = tuple(dict.fromkeys(d for each in inputs if isinstance(each, xr.DataArray) for d in each.dims))

        def along_all_dims(value: Any) -> Any:
            if not isinstance(value, xr.DataArray):
                return value
            return value.variable.set_dims(dims).values.view(type(value.values))

        answer = np.asanyarray(getattr(ufunc, method)(*map(along_all_dims, inputs), **keywords))
        return as_data_array(answer, dims if answer.ndim else ())


class _ComputedDataArray(ExactDataArray):
    """A DataArray that behaves as `ComputedValues` does."""

    __slots__ = ()
    _values_type = ComputedValues


def as_data_array(values: NDArray, dims: Any, name: str | None = None) -> xr.DataArray:
    """The values as a DataArray that compares as they do, whether they are exact or plain."""
    if isinstance(values, ComputedValues):
        return _ComputedDataArray(np.asarray(values), dims=dims, name=name)
    if isinstance(values, ExactValues):
        return ExactDataArray(np.asarray(values), dims=dims, name=name)
    return xr.DataArray(values, dims=dims, name=name)
