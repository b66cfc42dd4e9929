import ctypes
import gc
import json
import platform
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

import neuralflow as nf
from neuralflow.flowmap.fields import lotka_volterra
from neuralflow.stepping import clock
from tests import hydra_cache

torch.set_num_threads(1)
hydra_cache.install()

if platform.libc_ver()[0] == "glibc":
    # Freed arrays stay with the process, or else each new one would fault its pages in again.
    M_TRIM_THRESHOLD = -1
    M_MMAP_THRESHOLD = -3
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**30)
    ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 2**25)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Modules are never garbage. Else each collection of garbage walks through all of torch."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)  # Hydra's many small objects would set off one after another
        gc.enable()


@pytest.fixture(scope="session")
def flow():
    """The main job."""
    return nf.train_flow_map(lotka_volterra, [(0.5, 2.5), (0.5, 2.5)], t_end=1.0, hidden=[4, 4, 4])


@dataclass
class Outcome:
    status: int
    text: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `neuralflow` in this process, in an empty working folder."""
    from neuralflow.experiments import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["neuralflow", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        captured = capsys.readouterr()
        return Outcome(stop.value.code or 0, captured.out + captured.err)

    return run


@pytest.fixture
def result():
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return lambda folder: json.loads((folder / "result.json").read_text(), parse_constant=refuse)


@pytest.fixture
def now(monkeypatch):
    """A made-up clock for `max_seconds`."""
    hands = SimpleNamespace(perf_counter=lambda: 0.0)
    monkeypatch.setattr(clock, "time", hands)
    return hands
