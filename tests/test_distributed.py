import os
import socket
import subprocess
import sys

import pytest
import torch
from helpers import QUICK

import neuralflow as nf


def test_two_ranks_match_one_process_and_only_the_first_writes(command, result, tmp_path):
    """The choice of ε goes through QR and the steps through Cholesky, on an odd number of nodes."""
    arguments = [*QUICK, "experiment=lotka_volterra_conserved", "tol=3e-2", "quadrature.order=17"]
    arguments += ["first_fit.tol=1e-2", "t_end=0.1", "h=0.025", "monitor.tensorboard=false"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "neuralflow"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    done = subprocess.run(
        [*launch, *arguments],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Status: ok") == 1
    (shared,) = (tmp_path / "outputs").iterdir()
    command(*arguments, "hydra.run.dir=alone")
    assert torch.allclose(
        nf.load(shared)([1.0, 2.0]), nf.load("alone")([1.0, 2.0]), atol=1e-7, rtol=0
    )
    for key in ("error", "error_bound", "steps"):
        assert result(shared)[key] == pytest.approx(result(tmp_path / "alone")[key], rel=1e-4)
