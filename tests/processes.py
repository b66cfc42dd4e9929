"""Other processes, forked from one server that has imported torch, which takes seconds."""

import multiprocessing
import os
import runpy
import sys
from contextlib import contextmanager, suppress

if sys.platform == "win32":
    CONTEXT = multiprocessing.get_context("spawn")
else:
    CONTEXT = multiprocessing.get_context("forkserver")
    CONTEXT.set_forkserver_preload(["neuralflow.experiments.command", "torchdiffeq"])


@contextmanager
def running(module, *arguments, **environment):
    """Run what `python -m module arguments` would, at most for the length of the block."""
    words = [module, *map(str, arguments)]
    process = CONTEXT.Process(target=_run_as_main, args=(words, os.environ | environment))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_status(process):
    """Wait for the status. It is minus the signal that killed the process, or None if it hangs."""
    process.join(200)
    return process.exitcode


def take_turns_on_one_core():
    """Let the threads and processes that start from here run in turn, without preempting on waking.

    On a busy machine, an exchange of two ranks through gloo takes ten times as long otherwise.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def _run_as_main(words, environment):
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = words
    runpy.run_module(words[0], run_name="__main__")
