"""The entry point of `neuralflow`. It answers --help and --version without loading torch."""

import gc
import signal
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from neuralflow import __version__
from neuralflow.experiments.console import handling_signals, tolerant_output


def main() -> None:
    def interrupt(number: int, frame: Any) -> None:
        raise KeyboardInterrupt(number)

    tolerant_output()
    words, status = sys.argv[1:], 0
    try:
        if {"--help", "-h"} & set(words) or words == ["help"]:
            print(Path(__file__).with_name("help.txt").read_text(encoding="utf-8"), end="")
        elif "--version" in words:
            print(f"neuralflow {__version__}")
        else:
            with handling_signals(interrupt):
                status = _loaded()(words)
    except KeyboardInterrupt as stop:
        status = 128 + (stop.args[0] if stop.args else signal.SIGINT)
    sys.exit(status)


@cache
def _loaded() -> Callable[[list[str]], int]:
    """Modules are never garbage, and walking through torch's would take a tenth of a sweep."""
    gc.disable()
    try:
        from neuralflow.experiments.command import run
    finally:
        gc.freeze()
        gc.enable()
    return run
