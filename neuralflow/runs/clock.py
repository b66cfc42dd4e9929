"""`max_seconds`: one deadline for a run, and for the fits within it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from neuralflow.checks import positive
from neuralflow.linalg.ranks import ALONE, Ranks

_limit: ContextVar[tuple[float, Ranks] | None] = ContextVar("limit", default=None)


@contextmanager
def time_limit(seconds: float | None, ranks: Ranks = ALONE) -> Iterator[None]:
    deadline = None if seconds is None else time.perf_counter() + positive("max_seconds", seconds)
    token = _limit.set(None if deadline is None else (deadline, ranks))
    try:
        yield
    finally:
        _limit.reset(token)


def out_of_time() -> bool:
    """All ranks get the same answer."""
    limit = _limit.get()
    return limit is not None and any(limit[1].numbers(time.perf_counter() >= limit[0]))


class OutOfTime(Exception):
    """Ends work between two steps, which a resumed run then does again."""
