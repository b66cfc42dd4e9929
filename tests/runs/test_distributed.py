import json
import math
import os
import socket
import subprocess
import sys

import pytest
import torch

import neuralflow as nf
from neuralflow.linalg import ranks
from tests.helpers import QUICK
from tests.processes import exit_status, running, take_turns_on_one_core

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}", *map(str, arguments)]
    done = subprocess.run(
        launch,
        env=os.environ | LOOPBACK,
        preexec_fn=take_turns_on_one_core if sys.platform == "linux" else None,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_two_ranks_match_one_process_and_only_the_first_writes(command, result, tmp_path):
    """The choice of ε goes through QR and the steps through Cholesky, on an odd number of nodes."""
    arguments = [*QUICK, "experiment=lotka_volterra_conserved", "tol=3e-2", "quadrature.order=17"]
    arguments += ["first_fit.tol=1e-2", "t_end=0.1", "h=0.025", "monitor.tensorboard=false"]
    assert torchrun("-m", "neuralflow", *arguments).count("Status: ok") == 1
    (shared,) = (tmp_path / "outputs").iterdir()
    command(*arguments, "hydra.run.dir=alone")
    assert torch.allclose(
        nf.load(shared)([1.0, 2.0]), nf.load("alone")([1.0, 2.0]), atol=1e-7, rtol=0
    )
    for key in ("error", "error_bound", "steps"):
        assert result(shared)[key] == pytest.approx(result(tmp_path / "alone")[key], rel=1e-4)


@pytest.mark.slow
def test_ranks_agree_fail_together_or_keep_to_themselves(tmp_path):
    with (
        running("tests.runs.two_ranks", tmp_path, 0, **LOOPBACK) as first_rank,
        running("tests.runs.two_ranks", tmp_path, 1, **LOOPBACK) as second_rank,
    ):
        assert exit_status(first_rank) == exit_status(second_rank) == 0
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    for outcomes in (first, second):
        assert (
            "InputError" in outcomes["other equation"] and "equation" in outcomes["other equation"]
        )
        assert "differ in their equation" in outcomes["other later"]
        assert "differ in their initial function" in outcomes["other start"]
        assert "differ in their model" in outcomes["other model"]
        assert "DivergenceError" in outcomes["raises"] and "beyond my table" in outcomes["raises"]
        assert "h must be positive" in outcomes["bad input"]
        assert "my callback" in outcomes["callback"]
        assert outcomes["sized"] == first["sized"] == pytest.approx(0.25, abs=1e-6)
        assert "differ in their equation" in outcomes["sized, other equation"]
        assert outcomes["sized pde"] == first["sized pde"] and first["sized pde"][1] > 1
        assert outcomes["sized pde"][0] == pytest.approx(-0.1 / 0.95, abs=1e-4)
        assert (
            outcomes["subset"] == first["subset"] == pytest.approx(0.5 * math.exp(-0.2), abs=2e-3)
        )
        assert outcomes["threshold"] == pytest.approx(0.5 * math.exp(-0.2), abs=1e-3)
    wanted = [0.5 * math.exp(-0.2 * rate) for rate in (1, 2)]
    assert [first["alone"], second["alone"]] == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    ("device", "wanted"), [("cpu", ["gloo"]), ("cuda", [1, "cpu:gloo,cuda:nccl"])]
)
def test_the_backend_is_named_and_each_rank_takes_its_own_gpu(monkeypatch, device, wanted):
    calls = []
    for name, value in {"WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(ranks.dist, "init_process_group", calls.append)
    monkeypatch.setattr(ranks.dist, "destroy_process_group", lambda: None)
    with ranks.torchrun_group(device):
        assert calls == wanted
