"""What was written against release 1, or by it, keeps working."""

import inspect
import json
import shutil
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import neuralflow as nf
from neuralflow.experiments.schema import SCHEMAS
from neuralflow.experiments.typed_input import flat

FIXTURES = Path(__file__).parent / "fixtures"
SURFACE = json.loads((FIXTURES / "release_1_surface.json").read_text())


def test_its_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec((FIXTURES / "release_1_examples.txt").read_text(encoding="utf-8"), names := {})
    assert names["matrix"].status == "ok"


def test_its_names_arguments_and_defaults_stand():
    assert set(SURFACE["names"]) <= set(nf.__all__)
    for name, old in SURFACE["calls"].items():
        now = inspect.signature(getattr(nf, name)).parameters
        positional = [p.name for p in now.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(old["positional"])] == old["positional"]
        defaults = {k: None if p.default is p.empty else repr(p.default) for k, p in now.items()}
        assert {key: defaults[key] for key in old["defaults"]} == old["defaults"], name


@pytest.mark.parametrize("subject", SURFACE["keys"])
def test_its_keys_and_their_defaults_stand(subject):
    now, old = flat(OmegaConf.to_container(OmegaConf.structured(SCHEMAS[subject]))), SURFACE["keys"]
    now["device"] = now["device"] or "cpu"  # where a module that the command builds lies
    assert {key: now[key] for key in old[subject]} == old[subject]


@pytest.mark.parametrize(
    ("name", "further", "x"),
    [
        ("flow_map", "t_end=0.2", [[1.0, 2.0]]),
        ("pde_run", "t_end=0.15", [[1.0]]),
        ("wave_run", "t_end=0.08", [[-2.0]]),
        ("low_rank_run", "t_end=0.1", []),
        ("descent_run", "max_steps=8", None),
    ],
)
def test_its_run_folders_open_and_go_on(command, result, tmp_path, name, further, x):
    shutil.copytree(FIXTURES / name, "old")
    before, rows = nf.load("old"), Path("old/steps.csv").read_text().splitlines()
    assert before.report["error"] == result(tmp_path / "old")["error"]
    assert command("resume=old", further).status == 0
    after, report = nf.load("old"), result(tmp_path / "old")
    assert report["status"] == "ok" and report["steps"] > before.report["steps"] == len(rows) - 1
    assert set(before.report) <= set(report) and not after.history["segment"].any()
    for column, values in before.history.items():
        assert torch.equal(after.history[column][: len(values)].nan_to_num(), values.nan_to_num())
    if x is None:
        assert report["error"] < before.error
    else:
        assert torch.equal(after(*x, before.t_end / 2), before(*x, before.t_end / 2))
        assert report["error"] <= report["error_bound"] and report["relative_error"] < 1e-2
