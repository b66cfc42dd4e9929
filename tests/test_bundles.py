import pickle
from pathlib import Path

import pytest
import safetensors
import torch

import neuralflow as nf
from neuralflow import bundles, checkpoint
from tests.helpers import random

SUBSET_RUN = Path(__file__).parent / "fixtures" / "format_2" / "subset_map"


def header_bytes(path):
    return int.from_bytes(path.read_bytes()[:8], "little")


def test_tensors_of_every_kind_come_back(monkeypatch):
    monkeypatch.setattr(bundles, "_MAX_HEADER_BYTES", 0)
    tensors = {
        "matrix": random(0, 3, 2).T,
        "scalar": random(1, 1)[0],
        "empty": torch.zeros(0, 3, dtype=torch.int32),
        "complex": random(2, 3, dtype=torch.complex128),
        "mask": torch.tensor([True, False]),
        "bundle.index.流": torch.ones(3, dtype=torch.bfloat16),
    }
    header, found = checkpoint.read(checkpoint.to_bytes({"kind": "流"}, tensors))
    assert header == {"kind": "流"}
    torch.testing.assert_close(found, tensors, rtol=0, atol=0)


def test_a_long_subset_run_is_saved_and_resumed(command, monkeypatch, tmp_path):
    """The limit is lowered to less than this run needs. The header then stops growing."""
    command(f"resume={SUBSET_RUN}", "t_end=0.06", "hydra.run.dir=plain")
    monkeypatch.setattr(bundles, "_MAX_HEADER_BYTES", 1000)
    command(f"resume={SUBSET_RUN}", "t_end=0.04", "hydra.run.dir=bundled")
    assert command("resume=bundled", "t_end=0.06").status == 0
    assert header_bytes(tmp_path / "bundled" / "checkpoint.safetensors") < 1000
    flow = pickle.loads(pickle.dumps(nf.load("bundled")))
    assert torch.equal(flow([1.0, 2.0], 0.055), nf.load("plain")([1.0, 2.0], 0.055))


def test_bundling_starts_well_before_the_librarys_limit(monkeypatch, tmp_path):
    assert bundles._MAX_HEADER_BYTES <= 100_000_000 / 2
    header, tensors = checkpoint.read(SUBSET_RUN / "checkpoint.safetensors")
    checkpoint.write(tmp_path / "file", header, tensors)
    monkeypatch.setattr(bundles, "_MAX_HEADER_BYTES", header_bytes(tmp_path / "file"))
    checkpoint.write(tmp_path / "file", header, tensors)
    assert header_bytes(tmp_path / "file") < 1000


@pytest.mark.parametrize(
    ("cause", "remedy"),
    [("header too large", "not at fault"), ("I/O error: No space left (os error 28)", "Free some")],
)
def test_only_a_failure_of_the_disk_is_blamed_on_it(monkeypatch, tmp_path, cause, remedy):
    def refuse(*arguments):
        raise safetensors.SafetensorError(f"Error while serializing: {cause}")

    monkeypatch.setattr(safetensors.torch, "save_file", refuse)
    with pytest.raises(nf.CheckpointError, match=remedy):
        checkpoint.write(tmp_path / "file", {}, {})
