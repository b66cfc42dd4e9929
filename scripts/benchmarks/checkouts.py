"""This checkout and an earlier release, each in a process that answers calls. It needs git."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

RELEASE_1 = "5857379"
RELEASE_2 = "382444d"
ROOT = Path(__file__).parents[2]

#: It takes a Python expression whose value is a sequence of numbers, and returns those.
Worker = Callable[[str], list[float]]

#: With `-c`, Python imports the package from the folder in which it starts.
_LOOP = """
import os, sys, neuralflow
if not os.path.samefile(neuralflow.__path__[0], "neuralflow"):
    sys.exit(f"{neuralflow.__path__[0]} was imported in place of the package in {os.getcwd()}.")
for line in sys.stdin:
    print(*eval(line), flush=True)
"""


def _answer(process: subprocess.Popen[str], expression: str) -> list[float]:
    assert process.stdin and process.stdout
    print(expression, file=process.stdin, flush=True)
    line = process.stdout.readline()
    if not line:
        raise RuntimeError(f"The worker ended without an answer to {expression}.")
    return [float(word) for word in line.split()]


@contextmanager
def workers(commit: str, source: str) -> Iterator[list[Worker]]:
    """Yield a worker in this checkout and one in the commit's, which have both run `source`."""
    with tempfile.TemporaryDirectory() as old, ExitStack() as stack:
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, old], check=True)
        subprocess.run(["git", "checkout", "--quiet", commit], cwd=old, check=True)
        command = [sys.executable, "-c", source + _LOOP]
        start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        processes = [stack.enter_context(start(command, cwd=folder)) for folder in (ROOT, old)]
        yield [partial(_answer, process) for process in processes]
