"""`neuralflow export RUN FILE… [t=T] [dtype=float32]`: write a flow map for other programs."""

import sys
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.experiments.console import EXIT_BAD_INPUT, plain_warnings
from neuralflow.experiments.typed_input import plain_config
from neuralflow.flowmap.describing import check_built_in
from neuralflow.flowmap.export.exporting import checked_path
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.runs.record import Record
from neuralflow.subjects import load

_KEYS = ("t", "dtype")
_USAGE = (
    "Write it as `neuralflow export outputs/<run> model.c`, with any of .c, .onnx and .py. Add "
    "t=0.5 for one time alone, or dtype=float32."
)


def run(words: list[str]) -> int:
    """Do what the words after `export` ask, and return the exit status."""
    try:
        with plain_warnings():
            _export(words)
    except (NeuralFlowError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return EXIT_BAD_INPUT
    return 0


def _export(words: list[str]) -> None:
    paths, settings = _sorted_words(words)
    if len(paths) < 2:
        raise InputError(f"export needs a run folder or a checkpoint, and a file. {_USAGE}")
    source, *names = paths
    files = [checked_path(name) for name in names]
    flow = _flow_map(source)
    for file in files:
        flow.export(file, **settings)
        header = f" and {file.with_suffix('.h')}" if file.suffix == ".c" else ""
        print(f"Wrote {file}{header}")


def _sorted_words(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Return the paths and the settings. A sweep's folders have names such as eps=0.01."""
    paths = []
    settings: dict[str, Any] = {}
    for word in words:
        key, equals, value = word.lstrip("-").partition("=")
        is_path = Path(word).exists() or Path(word).suffix[1:].isalpha() or "/" in key
        if equals and key in _KEYS and not Path(word).exists():
            settings[key] = value
        elif not is_path and (equals or word.startswith("-")):
            raise InputError(f"export does not know {word}. {_USAGE}")
        else:
            paths.append(word)
    if "t" in settings:
        settings["t"] = _time(settings["t"])
    return paths, settings


def _time(text: str) -> float:
    """Read a number as the command's other keys do, so 1/100 and 2pi are numbers too."""
    value = text if "$" in text else plain_config(OmegaConf.create({"t": text}))["t"]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"t must be one number, such as 0.5 or 1/100, and not {text!r}.")
    return float(value)


def _flow_map(source: str) -> FlowMap:
    record = Record.read(source)
    if record.kind != FlowMap.kind:
        raise InputError(f"Only flow maps can be exported, and {source} holds a {record.kind}.")
    check_built_in(record)  # or `load` would ask for the module
    flow = load(source)
    assert isinstance(flow, FlowMap)
    return flow
