import socket
import time
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import scalar

from neuralflow.reports.event_file import EventFile
from tests.helpers import TINY


def shown(folder, tag):
    """Return the steps that the Python loader of TensorBoard's server shows."""
    return [event.step for event in EventAccumulator(str(folder)).Reload().Tensors(tag)]


def test_a_run_resumed_from_an_earlier_checkpoint_shows_each_step_once(command):
    command(*TINY, "t_end=0.5", "hydra.run.dir=run")
    checkpoint = Path("run/checkpoint.safetensors")
    earlier = checkpoint.read_bytes()
    command("resume=run", "t_end=1")
    checkpoint.write_bytes(earlier)
    command("resume=run", "t_end=1")
    assert shown("run", "run/delta") == [250_000, 500_000, 750_000, 1_000_000]
    checkpoint.unlink()
    command("resume=run")
    assert shown("run", "run/delta") == [250_000, 500_000, 750_000, 1_000_000]


@pytest.mark.parametrize("clock_lead", [0, 3600])
def test_it_voids_the_events_of_torchs_writer_on_any_host(tmp_path, monkeypatch, clock_lead):
    """Releases 1 and 2 wrote with it, and marked no start."""
    start = time.time()
    monkeypatch.setattr(socket, "gethostname", lambda: "zebra")
    monkeypatch.setattr(time, "time", lambda: start + clock_lead)
    with SummaryWriter(tmp_path) as writer:
        for step in range(20):
            writer.add_scalar("x", 1.0, step)
    monkeypatch.setattr(time, "time", lambda: start)
    for first_step in range(3, 15):
        events = EventFile(tmp_path)
        events.purge_from(first_step)
        for step in (first_step, first_step + 1):
            events.add(scalar("x", 2.0), step)
        assert shown(tmp_path, "x") == list(range(first_step + 2))
        events.close()
