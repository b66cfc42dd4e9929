"""What was written against a release, or by it, keeps working."""

import inspect
import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

import neuralflow as nf
from neuralflow import checkpoint
from neuralflow.experiments.keys import flat
from neuralflow.experiments.schema import SCHEMAS
from neuralflow.experiments.targets import found_target
from neuralflow.intake.probes import real_pairs
from neuralflow.pde import equations

FIXTURES = Path(__file__).parent / "fixtures"
SURFACES = {n: json.loads((FIXTURES / f"release_{n}_surface.json").read_text()) for n in (1, 2)}
FORMAT_2 = json.loads((FIXTURES / "format_2.json").read_text())


@pytest.mark.slow
def test_the_examples_of_release_1_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec((FIXTURES / "release_1_examples.txt").read_text(encoding="utf-8"), names)
    assert names["matrix"].status == "ok"


@pytest.mark.parametrize("release", SURFACES)
def test_names_arguments_and_defaults_stand(release):
    surface = SURFACES[release]
    assert set(surface["names"]) <= set(nf.__all__)
    assert all(found_target("target", name) for name in surface.get("targets", ()))
    for name, members in surface.get("members", {}).items():
        assert set(members) <= set(dir(getattr(nf, name)))
    for name, old in surface["calls"].items():
        now = inspect.signature(getattr(nf, name)).parameters
        positional = [p.name for p in now.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert positional[: len(old["positional"])] == old["positional"]
        defaults = {k: None if p.default is p.empty else repr(p.default) for k, p in now.items()}
        assert {key: defaults[key] for key in old["defaults"]} == old["defaults"], name


@pytest.mark.parametrize("release", SURFACES)
def test_keys_and_their_defaults_stand(release):
    for subject, old in SURFACES[release]["keys"].items():
        now = flat(OmegaConf.to_container(OmegaConf.structured(SCHEMAS[subject])))
        if release == 1:  # where a module that the command builds lies
            now["device"] = now["device"] or "cpu"
        assert {key: now[key] for key in old} == old, subject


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
def test_run_folders_of_format_1_open_and_go_on(command, result, tmp_path, name, further, x):
    shutil.copytree(FIXTURES / name, "old")
    before = nf.load("old")
    rows = Path("old/steps.csv").read_text().splitlines()
    assert before.report["error"] == result(tmp_path / "old")["error"]
    assert command("resume=old", further).status == 0
    after = nf.load("old")
    report = result(tmp_path / "old")
    assert report["status"] == "ok" and report["steps"] > before.report["steps"] == len(rows) - 1
    assert set(before.report) <= set(report) and not after.history["segment"].any()
    for column, values in before.history.items():
        assert torch.equal(after.history[column][: len(values)].nan_to_num(), values.nan_to_num())
    if x is None:
        assert report["error"] < before.error
    else:
        assert torch.equal(after(*x, before.t_end / 2), before(*x, before.t_end / 2))
        assert report["error"] <= report["error_bound"] and report["relative_error"] < 1e-2


@pytest.mark.parametrize("name", FORMAT_2)
def test_results_of_format_2_open_and_go_on(command, name):
    case = FORMAT_2[name]
    source = FIXTURES / "format_2" / name
    solution = nf.load(source, torch.exp if case["class"] == "Evolution" else None)
    if source.is_dir():
        assert command(f"resume={shutil.copytree(source, 'old')}", case["further"]).status == 0
    for each in (solution, nf.load("old")) if source.is_dir() else [solution]:
        values = real_pairs(each(*case["arguments"]))
        assert torch.allclose(values, torch.tensor(case["values"], dtype=torch.float64), 0, 1e-9)
        assert type(each).__name__ == case["class"] and each.status == "ok"
        assert set(case["fields"]) <= set(each.report) and set(case["columns"]) <= set(each.history)
    assert each.t_end == float(case.get("further", "=0.2").partition("=")[2])


@pytest.mark.parametrize(
    ("name", "scheme", "method", "uncomputed"),
    [
        ("flow_map", "paper", "dopri5", []),
        ("descent_run", "paper", "gauss_newton", ["time_error"]),
        ("pde.safetensors", "paper", None, []),
        ("format_2/paper_chain", "paper", "rk4", []),
        ("format_2/sized_map", "adaptive", "anchored", ["curvature"]),
        ("format_2/sized_pde", "adaptive", "rosenbrock", []),
        ("format_2/sized_wave", "adaptive", "dopri5", ["curvature"]),
        ("format_2/density", "adaptive", "dopri5", ["curvature"]),
    ],
)
def test_older_formats_tell_their_scheme_and_method(name, scheme, method, uncomputed):
    old = nf.load(FIXTURES / name)
    assert (old.report["scheme"], old.report["method"]) == (scheme, method)
    blank = [column for column in ("curvature", "time_error") if old.history[column].isnan().all()]
    assert blank == uncomputed


@pytest.mark.slow
def test_a_sweep_of_format_2_is_finished(command, result, tmp_path):
    shutil.copytree(FIXTURES / "format_2" / "sweep", "old")
    assert "1 of 2 jobs are left" in command("resume=old").text
    first, second = (result(folder) for folder in sorted(tmp_path.glob("old/*_rank-*")))
    assert second["status"] == "ok" and second["error"] < first["error"]


@pytest.mark.parametrize("release", [1, 2])
def test_pickled_results_open_and_can_be_saved(release, tmp_path):
    results = pickle.loads((FIXTURES / f"release_{release}.pickle").read_bytes())["results"]
    assert len(results) >= 5
    for name, (solution, arguments, values) in results.items():
        solution.save(tmp_path / name)
        loaded = nf.load(tmp_path / name, solution._model())
        for each in (solution, loaded, pickle.loads(pickle.dumps(solution))):
            assert torch.allclose(each(*arguments), values, rtol=0, atol=1e-12), name


@pytest.mark.parametrize("release", [1, 2])
def test_pickled_inputs_have_all_that_new_ones_have(release):
    objects = pickle.loads((FIXTURES / f"release_{release}.pickle").read_bytes())["objects"]
    assert objects["first_fit"] == nf.FirstFit(tol=1e-3, starts=1)
    assert objects["quadrature"] == nf.Quadrature(order=5)
    assert objects["tableau"] == nf.Tableau([[], [2 / 3]], [1 / 4, 3 / 4], 2)
    assert objects["polynomial"](torch.tensor([[2.0]], dtype=torch.float64)) == pytest.approx(3.6)
    assert objects["step"].segment == 0 and objects["step"].t == 0.1
    for name, example in objects.items():
        if type(example).__module__ == equations.__name__:
            x = torch.full((1, 2 if name in ("AllenCahn2D", "HeatOnDisc") else 1), 0.3).double()
            assert torch.equal(example.initial(x), type(example)().initial(x)), name


@pytest.mark.parametrize("name", ["low_rank_run", "format_2/sized_map", "format_2/sized_pde"])
def test_a_run_that_lacks_a_stored_key_is_refused(command, name):
    shutil.copytree(FIXTURES / name, "old")
    header, tensors = checkpoint.read("old/checkpoint.safetensors")
    del tensors["state.control.h"]
    checkpoint.write("old/checkpoint.safetensors", header, tensors)
    outcome = command("resume=old", "t_end=9")
    assert outcome.status == 2 and "lacks the entry 'control.h'" in outcome.text


def test_format_1_that_release_2_saved_again_is_completed(tmp_path):
    """Release 2 raised the version of such a file, and added none of the newer keys."""
    header, tensors = checkpoint.read(FIXTURES / "low_rank.safetensors")
    newer = ["state.size", "state.bound.slopes", "history.segment"]
    header["columns"].remove("segment")
    checkpoint.write(tmp_path / "old", header, {k: tensors[k] for k in tensors if k not in newer})
    assert set(newer) <= set(checkpoint.read(tmp_path / "old")[1])
