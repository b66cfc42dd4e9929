"""`max_seconds`: one deadline for a run, and for the fits and the reference solves within it."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from neuralflow.checks import positive
from neuralflow.errors import OutOfTime
from neuralflow.linalg.ranks import SINGLE_RANK, Ranks

_limit: ContextVar[tuple[float, Ranks] | None] = ContextVar("limit", default=None)


@contextmanager
def time_limit(seconds: float | None, ranks: Ranks = SINGLE_RANK) -> Iterator[None]:
    """Set the deadline within the block. None lifts one that is set outside it."""
    limit = None
    if seconds is not None:
        limit = time.perf_counter() + positive("max_seconds", seconds), ranks
    token = _limit.set(limit)
    try:
        yield
    finally:
        _limit.reset(token)


def out_of_time() -> bool:
    """Return whether the deadline has passed. All ranks get the same answer."""
    limit = _limit.get()
    if limit is None:
        return False
    deadline, ranks = limit
    return any(ranks.gather_numbers(time.perf_counter() >= deadline))


def check_time() -> None:
    """Raise `OutOfTime` if the deadline has passed by this rank's own clock.

    Nothing is exchanged, so it suits work in which the ranks differ, as a solver's steps may. Where
    several ranks are at work, catch it outside `Ranks.failing_together`, which makes all raise it.
    """
    limit = _limit.get()
    if limit is not None and time.perf_counter() >= limit[0]:
        raise OutOfTime


def without_deadline(lifted: bool = True) -> AbstractContextManager[None]:
    """Open a block that `max_seconds` does not stop, unless `lifted` is false."""
    return time_limit(None) if lifted else nullcontext()
