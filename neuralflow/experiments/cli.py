"""The entry point of `neuralflow`. It answers --help and --version without loading torch."""

import gc
import signal
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

from neuralflow import __version__
from neuralflow.experiments.console import EXIT_SIGNAL_BASE, tolerant_output
from neuralflow.experiments.signals import stopping_at_once


def main() -> None:
    tolerant_output()
    try:
        status = _answer(sys.argv[1:])
    except KeyboardInterrupt as interrupt:
        number = interrupt.args[0] if interrupt.args else signal.SIGINT
        status = EXIT_SIGNAL_BASE + number
    sys.exit(status)


def _answer(words: list[str]) -> int:
    """Do what the command line asks, and return the exit status."""
    if "--help" in words or "-h" in words or words == ["help"]:
        print(Path(__file__).with_name("help.txt").read_text(encoding="utf-8"), end="")
        return 0
    if "--version" in words:
        print(f"neuralflow {__version__}")
        return 0
    if words[:1] == ["export"]:
        from neuralflow.experiments import exporting

        return exporting.run(words[1:])
    with stopping_at_once():
        run = _import_command()
        return run(words)


@cache
def _import_command() -> Callable[[list[str]], int]:
    """Import the command, and exempt all that this creates from garbage collection.

    Modules are never garbage, and walking through torch's would take a tenth of a sweep's time.
    """
    gc.disable()
    try:
        from neuralflow.experiments.command import run
    finally:
        gc.freeze()
        gc.enable()
    return run
