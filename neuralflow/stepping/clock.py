"""What long work within a run, such as a fit or a classical solve, has to do with the outside.

It says what it is doing, for the progress bar. And it ends early, with `OutOfTime`, when
`max_seconds` is used up or the command has had a signal to stop.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Protocol, TypeVar

from neuralflow.checks import positive
from neuralflow.errors import OutOfTime
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks

_Value = TypeVar("_Value")


class Listener(Protocol):
    def begin(self, task: str) -> None:
        """Hear of a task, which lasts until the next one or the next step."""

    def advance(self, detail: str) -> None:
        """Hear that work goes on, perhaps with a word on where it is. This must be cheap."""


_limit: ContextVar[tuple[float, Ranks] | None] = ContextVar("limit", default=None)
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_must_stop: ContextVar[Callable[[], bool] | None] = ContextVar("must_stop", default=None)


@contextmanager
def time_limit(seconds: float | None, ranks: Ranks = SINGLE_RANK) -> Iterator[None]:
    """Set the deadline within the block. None lifts one that is set outside it."""
    limit = None
    if seconds is not None:
        limit = time.perf_counter() + positive("max_seconds", seconds), ranks
    with _holding(_limit, limit):
        yield


def telling(listener: Listener) -> AbstractContextManager[None]:
    """Within the block, `announce` and `check_time` tell the listener what is going on."""
    return _holding(_listener, listener)


def stopping_if(must_stop: Callable[[], bool]) -> AbstractContextManager[None]:
    """Within the block, `check_time` raises once `must_stop()` holds, with a deadline or none."""
    return _holding(_must_stop, must_stop)


def announce(task: str) -> None:
    """Say what work begins, such as "fitting link 3"."""
    listener = _listener.get()
    if listener is not None:
        listener.begin(task)


def out_of_time() -> bool:
    """Return whether the deadline has passed. All ranks get the same answer."""
    listener = _listener.get()
    if listener is not None:
        listener.advance("")
    limit = _limit.get()
    if limit is None:
        return False
    deadline, ranks = limit
    return any(ranks.gather_numbers(time.perf_counter() >= deadline))


def check_time(detail: str = "") -> None:
    """Raise `OutOfTime` if this rank is to stop, or if the deadline has passed by its own clock.

    Long work calls it several times a second, which keeps the progress bar moving. `detail` says
    how far the task has come, such as "error 4e-3".

    Nothing is exchanged, so it suits work in which the ranks differ, as a solver's steps may. Where
    several ranks are at work, catch it outside `Ranks.failing_together`, which makes all raise it.
    """
    listener = _listener.get()
    if listener is not None:
        listener.advance(detail)
    must_stop = _must_stop.get()
    if must_stop is not None and must_stop():
        raise OutOfTime
    limit = _limit.get()
    if limit is not None and time.perf_counter() >= limit[0]:
        raise OutOfTime


def without_deadline(lifted: bool = True) -> AbstractContextManager[None]:
    """Open a block that `max_seconds` does not stop, unless `lifted` is false."""
    return time_limit(None) if lifted else nullcontext()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Open a block in which `check_time` never raises."""
    with without_deadline(), _holding(_must_stop, None):
        yield


@contextmanager
def _holding(variable: ContextVar[_Value], value: _Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
