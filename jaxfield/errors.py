"""The exception that bad input raises, and the kinds of warning."""

import sys
import warnings
from inspect import currentframe


class InputError(ValueError):
    """An argument, gate or file that jaxfield cannot use. The message says what to change.

    Example:
        try:
            jf.Field.ring("Z")
        except jf.InputError as error:
            print(error)
    """


class JaxfieldWarning(UserWarning):
    """The parent of every warning that jaxfield gives, so that one filter catches them all.

    Example:
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("error", jf.JaxfieldWarning)
            jf.Field.ring("A")
    """


class InputWarning(JaxfieldWarning):
    """An argument or a file was used, but perhaps not in the way that you meant.

    Example:
        issubclass(jf.InputWarning, jf.JaxfieldWarning)
    """


class AccuracyWarning(JaxfieldWarning):
    """The step, the sampling or the precision is too coarse, so some numbers may be wrong.

    Example:
        issubclass(jf.AccuracyWarning, jf.JaxfieldWarning)
    """


class ResultWarning(JaxfieldWarning):
    """The numbers were computed correctly, but they may not support the conclusion that they suggest.

    Members that count as bounded while they are still growing are one example.

    Example:
        issubclass(jf.ResultWarning, jf.JaxfieldWarning)
    """


class StorageWarning(JaxfieldWarning):
    """A saved file or folder is damaged, unfinished, or from an older release.

    Example:
        issubclass(jf.StorageWarning, jf.JaxfieldWarning)
    """


class DeviceWarning(JaxfieldWarning):
    """A GPU or a cluster is not being used as you would expect.

    Example:
        issubclass(jf.DeviceWarning, jf.JaxfieldWarning)
    """


def warn(message: str, category: type[JaxfieldWarning]) -> None:
    """Give a warning that points at the line of the user's code that called into the package."""
    frame, level = currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxfield", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def add_note(error: BaseException, note: str) -> None:
    """Add a note to an exception. It is also printed under an IPython that may hide it, as Colab's does."""
    error.add_note(note)
    ipython = sys.modules.get("IPython")
    if ipython and ipython.version_info[0] < 9 and ipython.get_ipython():
        print(note, file=sys.stderr)
