"""What signals mean to the command. They ask it to stop, unless submitit has given them a meaning.

Slurm may announce a preemption by SIGTERM, and only then send the signal on which submitit requeues
the job, SIGUSR2 by default. So submitit ignores SIGTERM, and a job that ended on it would be lost.
"""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from types import FrameType

Handler = Callable[[int, FrameType | None], None]


def stopping_at_once() -> AbstractContextManager[None]:
    """Within the block, a signal to stop raises `KeyboardInterrupt` with its number."""
    return _handling(dict.fromkeys(_stop_signals(), _raise_interrupt))


@dataclass
class DeferredSignals:
    """What signals have asked of a run, which it does at the next place where it can stop."""

    #: The number of the signal that has asked the run to stop, or 0.
    stop_signal: int = 0
    wants_checkpoint: bool = False
    #: The exception by which submitit would have ended the process.
    _submitit_exit: BaseException | None = None

    def collecting(self) -> AbstractContextManager[None]:
        """Within the block, a first signal to stop is only noted. A second stops at once."""
        handlers: dict[int, Handler] = dict.fromkeys(_stop_signals(), self._request_stop)
        for number, handler in _submitit_handlers().items():
            handlers[number] = partial(self._pass_to_submitit, handler)
        return _handling(handlers)

    def raise_if_stopped(self) -> None:
        if self._submitit_exit:
            raise self._submitit_exit
        if self.stop_signal:
            raise KeyboardInterrupt(self.stop_signal)

    def _request_stop(self, number: int, frame: FrameType | None) -> None:
        if self.stop_signal:
            raise KeyboardInterrupt(number)
        self.stop_signal = number

    def _pass_to_submitit(self, handler: Handler, number: int, frame: FrameType | None) -> None:
        """The job is requeued at once, in case it is killed within this step. Only its exit waits.

        A signal that submitit ignores may be followed by SIGKILL, so it asks for a checkpoint.
        """
        self.wants_checkpoint = True
        try:
            handler(number, frame)
        except (SystemExit, Exception) as error:  # the latter if it has timed out too often
            self._submitit_exit = error
            self.stop_signal = number


def _raise_interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt(number)


def _stop_signals() -> list[int]:
    taken = _submitit_handlers()
    return [number for number in (signal.SIGINT, signal.SIGTERM) if number not in taken]


def _submitit_handlers() -> dict[int, Handler]:
    handlers = {}
    for number in signal.Signals:
        handler = signal.getsignal(number)
        if callable(handler) and str(getattr(handler, "__module__", "")).startswith("submitit."):
            handlers[int(number)] = handler
    return handlers


@contextmanager
def _handling(handlers: Mapping[int, Handler]) -> Iterator[None]:
    """Install these handlers within the block. Python allows that only in the main thread."""
    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number, handler in handlers.items():
            previous_handlers[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in previous_handlers.items():
            signal.signal(number, previous)
