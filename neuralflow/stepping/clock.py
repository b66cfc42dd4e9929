"""`max_seconds`: one deadline for a run, and for the fits within it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from neuralflow.checks import positive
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


class OutOfTime(Exception):
    """Ends work between two steps, which a resumed run then does again."""
