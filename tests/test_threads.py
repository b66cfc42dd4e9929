import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from threadpoolctl import ThreadpoolController, threadpool_info

from neuralflow import threads as module
from neuralflow.threads import threads


def settings():
    blas_counts = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
    return blas_counts, torch.get_num_threads(), np.getbufsize(), torch.is_grad_enabled()


@pytest.mark.skipif(not settings()[0], reason="threadpoolctl knows none of these BLAS libraries")
def test_nested_blocks_restore_what_they_found():
    before = settings()
    with threads(2):
        outer = settings()
        with threads(3):
            assert max(settings()[0]) == 3
        assert settings() == outer and max(outer[0]) == 2
    assert settings() == before


@pytest.mark.parametrize("can_be_set", [True, False])
def test_on_macos_accelerate_gets_the_threads(monkeypatch, can_be_set):
    """Its settings are 0 for many threads and 1 for one. Before macOS 15 it has none."""
    history = [0]
    library = SimpleNamespace()
    if can_be_set:
        library.BLASGetThreading = lambda: history[-1]
        library.BLASSetThreading = history.append
    no_blas = ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(module, "_blas", lambda: no_blas)
    monkeypatch.setattr(module, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(ctypes, "CDLL", lambda path: library)
    for name in ("_accelerate", "_blas_counts"):
        monkeypatch.setattr(module, name, getattr(module, name).__wrapped__)
    with threads(1), threads(4):
        assert not module.has_avx512.__wrapped__()
    assert history == ([0, 1, 0, 1, 0] if can_be_set else [0])
