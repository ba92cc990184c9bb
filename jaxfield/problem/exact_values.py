"""How events compare times and parameters, which stand for exact decimals.

A step's time such as 0.022 s may be stored as 0.022000000000000002, and a value of `np.linspace` as
0.30000000000000004. These count as equal to the decimal that a user types. A time that never came is stored
as NaN, and counts as later than any other. Text events and function events both get this behaviour from here.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_ARITHMETIC = (np.add, np.subtract, np.multiply, np.divide, np.negative, np.minimum, np.maximum)
_ROUNDINGS = 4


class ExactValues(np.ndarray):
    """An array whose comparisons allow for rounding, and in which NaN compares and adds as infinity does.

    `np.isnan` still finds a time that never came.
    """

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        def plain(value: Any) -> Any:
            if not isinstance(value, ExactValues):
                return value
            array = np.asarray(value)
            if ufunc in (*_COMPARISONS, *_ARITHMETIC):
                return np.where(np.isnan(array), np.inf, array)
            return array

        values = [plain(each) for each in inputs]
        if "out" in keywords:
            keywords["out"] = tuple(map(np.asarray, keywords["out"]))
        with np.errstate(invalid="ignore", over="ignore"):
            if ufunc in _COMPARISONS and method == "__call__":
                is_same = _equal_but_for_rounding(*values)
                values = [np.where(is_same, 0, each) for each in values]
            return getattr(ufunc, method)(*values, **keywords)


def _equal_but_for_rounding(left: Any, right: Any) -> np.ndarray:
    left, right = np.asarray(left), np.asarray(right)
    eps = max(np.finfo(each.dtype if each.dtype.kind == "f" else float).eps for each in (left, right))
    return np.isclose(left, right, rtol=_ROUNDINGS * float(eps), atol=0)


class ExactDataArray(NDArrayOperatorsMixin, xr.DataArray):  # type: ignore[misc]
    """The same behaviour for a DataArray along "member", which is what a function event is given."""

    __slots__ = ()

    @property  # type: ignore[misc]
    def values(self) -> np.ndarray:
        return self.variable.values.view(ExactValues)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords.pop("out", None)
        values = (each.values if isinstance(each, xr.DataArray) else each for each in inputs)
        answer = np.asarray(getattr(ufunc, method)(*values, **keywords))
        return xr.DataArray(answer, dims=["member"] if answer.ndim else [])
