"""Every error and warning that the package raises on purpose."""

from typing import Any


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
    """`max_seconds` ends work between two steps, which a resumed run then does again."""


class NeuralFlowWarning(UserWarning):
    """A result exists, but needs care: it is unreliable, or used outside its domain."""
