"""How the commands behave at a terminal: exit statuses, warnings and unprintable text."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

EXIT_DIVERGED = 1
EXIT_BAD_INPUT = 2  # also for a failed write
#: A command that a signal has stopped exits with this plus the signal's number, as in a shell.
EXIT_SIGNAL_BASE = 128


def tolerant_output() -> None:
    """Escape what the console's encoding lacks, so that printing a path never fails."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "backslashreplace":
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning within the block as its message alone, without a file and a line."""

    def show(message: Warning | str, *location: object, **more: object) -> None:
        print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield
