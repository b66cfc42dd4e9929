"""Every error and warning that the package raises on purpose, and how messages write a time."""

import inspect
import math
import os
import warnings
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
#: From this size on, a time is written with so many decimals, as far as float64 has them.
_LARGE_TIME = 1e4
_LARGE_TIME_DECIMALS = 5
_MAX_DIGITS = 16


class NeuralFlowError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(NeuralFlowError, ValueError):
    """A setting, an argument or a user's function cannot be used."""


class CheckpointError(NeuralFlowError):
    """A checkpoint cannot be read or written."""


class DivergenceError(NeuralFlowError):
    """The integration stopped early. `partial` holds the result up to the last good step."""

    partial: Any = None


class Breakdown(NeuralFlowError):
    """One attempt at a step failed. The trainer retries it or raises `DivergenceError`."""


class UserError(Breakdown, InputError):
    """A user's function raised an error, or returned something unusable.

    Before a run this is an error in the input. During one, the step may be retried at other states.
    """


class OutOfTime(Exception):
    """`max_seconds` or a signal ends work between two steps, which a resumed run does again."""


class NeuralFlowWarning(UserWarning):
    """A result exists, but needs care: it is unreliable, or used outside its domain."""


def warn(message: str) -> None:
    """Give a `NeuralFlowWarning` that points at the innermost call from outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, NeuralFlowWarning, stacklevel=level)


def time_text(t: float, digits: int = 6) -> str:
    """Write a time with so many digits, or with more if it is as large as a Unix time."""
    if _LARGE_TIME <= abs(t) < 10**_MAX_DIGITS:
        digits = min(_MAX_DIGITS, 1 + int(math.log10(abs(t))) + _LARGE_TIME_DECIMALS)
    return f"{t:.{digits}g}"
