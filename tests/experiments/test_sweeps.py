import csv
import json
import shutil
import signal
from itertools import product
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import neuralflow as nf
from neuralflow.experiments import launching, report
from neuralflow.experiments.config_files import PACKAGED
from neuralflow.experiments.monitor import Monitor
from tests.helpers import QUICK


def rows(folder):
    return list(csv.DictReader(Path(folder, "report.csv").open()))


def reused(folder):
    results = sorted(Path(folder).glob("*/result.json"))
    return [json.loads(path.read_text())["first_fit_reused"] for path in results]


@pytest.mark.slow
def test_a_sweep_fits_once_survives_a_divergence_and_ends_in_its_report(command):
    Path("hard.py").write_text("def field(t, y):\n    return -3e3 * t**4 * (y - 1.5)\n")
    sweep = ["-m", *QUICK, "field._target_=hard.field", "eps=1e-2,1e-3", "h=1/4,1/100", "t_end=0.5"]
    outcome = command(*sweep, "hydra.sweep.dir=my sweep")
    folder = Path("my sweep")
    table = rows(folder)
    assert outcome.status == 0
    assert [row["status"] for row in table] == ["diverged", "ok"] * 2
    assert table[1]["run"] == "1_eps-0.01_h-1over100"
    assert reused(folder) == [False, True, True, True]
    figures = {f"error_vs_{key}.{end}" for key in ("eps", "h") for end in ("png", "pdf")}
    assert figures <= {path.name for path in folder.iterdir()}
    page = (folder / "report.html").read_text()
    assert page.count("data:image/png") == page.count("src=") == 2
    assert "already holds" in command(*sweep, "hydra.sweep.dir=my sweep").text

    (folder / table[0]["run"] / "result.json").write_text('{"stat')
    shutil.rmtree(folder / table[3]["run"])
    assert report.build(folder) == ["unfinished", "ok", "diverged", "unfinished"]
    assert rows(folder)[3]["reasons"] == "It has not started." and rows(folder)[3]["h"] == "0.01"
    assert "neuralflow -m first_fit" in page and "t_end = 5.00e-01" in page and "hard.field" in page


@pytest.mark.slow
def test_the_cache_tells_starts_apart_and_heals(command, result, tmp_path):
    def run(*changes):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        arguments = [*QUICK, "eps=1e-2", "model.hidden=[3]", "monitor.tensorboard=false", *changes]
        command(*arguments, "cache=fits", f"hydra.run.dir={folder}")
        return result(folder)

    first = run()
    assert run("field.alpha=2")["first_fit_reused"]
    for change in ("seed=1", "model.activation=tanh", "quadrature.order=9"):
        assert not run(change)["first_fit_reused"]
    for path in Path("fits").glob("*.fit"):
        path.write_bytes(path.read_bytes()[:50])
    assert run()["error"] == first["error"]


SMALL = ["low_rank", "equation.size=6", "rank=2", "eps=1e-3", "h=0.05", "monitor.figures=false"]


@pytest.mark.usefixtures("without_sweep_figures")
@pytest.mark.slow
def test_parallel_sweeps_equal_serial_ones_and_resume_on_their_launcher(command):
    Path("my.yml").write_bytes("t_end: 0.2\nfield: mine.field\n".encode("utf-16"))
    Path("mine.py").write_text("def field(t, y):\n    return -y * y.flip(-1)\n")
    sweep = ["-m", "-cn", "my", *QUICK[:1], *QUICK[2:], "model.hidden=3", "eps=1e-2,1e-3"]
    command(*sweep, "hydra.sweep.dir=serial")
    errors = [row["error"] for row in rows("serial")]
    launcher = ["hydra/launcher=Joblib", "hydra.launcher.n_jobs=2"]
    assert command(*sweep, *launcher, "hydra.sweep.dir=pool").status == 0
    assert [row["error"] for row in rows("pool")] == errors
    assert sorted(reused("pool")) == [False, True]
    Path("my.yml").unlink()
    for name, more in (("pool", []), ("serial", ["hydra/launcher=submitit_local"])):
        shutil.rmtree(Path(name, rows(name)[1]["run"]))
        outcome = command(f"resume={name}", *more)
        assert outcome.status == 0 and [row["error"] for row in rows(name)] == errors, outcome.text
    assert Path("serial/.submitit").is_dir()


@pytest.mark.usefixtures("without_sweep_figures")
@pytest.mark.slow
def test_an_interrupted_sweep_is_finished_and_extended(command, monkeypatch):
    sweep = ["-m", *SMALL, "t_end=0.5,1,30e-2"]
    call = Monitor.__call__
    command(*sweep, "hydra.sweep.dir=whole")

    def stopping(monitor, step):
        if step.step == 12:
            signal.raise_signal(signal.SIGTERM)
        call(monitor, step)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "__call__", stopping)
        outcome = command(*sweep, "hydra.sweep.dir=cut")
    assert outcome.status == 143 and f"resume={Path('cut').resolve()}" in outcome.text
    assert [row["status"] for row in rows("cut")] == ["ok", "interrupted", "unfinished"]
    first = Path("cut", rows("cut")[0]["run"], "result.json").read_bytes()
    assert "conflict" in command("resume=cut", "eps=1").text
    assert command("resume=cut").status == 0
    for name in (row["run"] for row in rows("cut")):
        assert torch.equal(*(nf.load(Path(each, name))() for each in ("cut", "whole")))
    assert first == Path("cut", rows("cut")[0]["run"], "result.json").read_bytes()
    assert "0 of 3 jobs are left" in command("resume=cut").text

    assert command("resume=cut", "t_end=1.5").status == 0
    for row in rows("cut"):
        events = EventAccumulator(f"cut/{row['run']}").Reload()
        assert events.Scalars("run/delta")[-1].step == 1_500_000
        found = events.PluginTagToContent("hparams")
        assert "_hparams_/experiment" not in found  # it would hide other sweeps' keys
        keys = parse_session_start_info_plugin_data(found["_hparams_/session_start_info"]).hparams
        assert keys["t_end"].number_value == 1.5 and keys["interval"].string_value == "[0, 1.5]"
        assert keys["equation"].string_value == "Lyapunov(size=6)"


@pytest.mark.usefixtures("without_sweep_figures")
@pytest.mark.slow
def test_the_folders_of_a_shuffled_sweep_hold_what_they_say(command):
    command("-m", *SMALL, "t_end=0", "rank=shuffle(1,2,3,4)", "hydra.sweep.dir=s")
    assert sorted(row["rank"] for row in rows("s")) == list("1234")
    assert all(row["run"].endswith(f"rank-{row['rank']}") for row in rows("s"))


@pytest.mark.usefixtures("without_sweep_figures")
@pytest.mark.slow
def test_a_refused_job_says_why_and_is_not_promised_a_resume(command):
    outcome = command("-m", *SMALL, "t_end=0.05", "rank=2,99", "hydra.sweep.dir=s")
    assert outcome.status == 2 and "Error in 1_rank-99" in outcome.text
    assert "Continue" not in outcome.text and "rank can be at most" in rows("s")[1]["reasons"]


def test_a_sweep_of_release_1_is_finished_too(command, result, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "low_rank_run", "old/0")
    Path("old/multirun.yaml").write_text("hydra: {}")
    Path("old/0/result.json").unlink()
    assert command("resume=old").status == 0 and result(tmp_path / "old/0")["status"] == "ok"


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.slow
def test_a_job_that_slurm_starts_again_goes_on(command, monkeypatch, now, result, tmp_path, alone):
    call = Monitor.__call__
    task = launching._run_planned_job
    steps = []

    def counting(monitor, step):
        steps.append(step.step)
        now.perf_counter = lambda: 100.0 if len(steps) >= 4 else 0.0
        call(monitor, step)

    monkeypatch.setattr(Monitor, "__call__", counting)
    if alone:
        command(*SMALL, "max_seconds=50", "hydra.run.dir=s/0")
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        assert command(*SMALL, "rank=3", "hydra.run.dir=s/0").status == 2
        command(*SMALL, "max_seconds=50", "hydra.run.dir=s/0")
    else:
        monkeypatch.setattr(launching, "_run_planned_job", lambda *a: [task(*a) for _ in range(3)])
        command("-m", *SMALL, "max_seconds=50", "hydra.sweep.dir=s")
    assert steps == list(range(1, 21)) and result(tmp_path / "s/0")["status"] == "ok"


@pytest.mark.parametrize("name", sorted(path.stem for path in (PACKAGED / "sweep").iterdir()))
@pytest.mark.slow
def test_named_sweeps_start(command, name):
    short = []
    if "lotka" in name:
        short = ["first_fit.adam_steps=5", "first_fit.rk4_steps=2", "first_fit.eps=1"]
    outcome = command(
        f"sweep={name}", *short, "eps=0.1", "h=0.004", "t_end=0.004", "hydra.sweep.dir=s"
    )
    assert outcome.status == 0 and rows("s")[0]["t"] == "0.004"
    assert name in command("--help").text


def test_users_text_stays_text_and_slopes_are_fitted(tmp_path):
    for index, (label, h) in enumerate(product(("=1+1", "<script>$\\x$"), (0.1, 0.03, 0.01))):
        folder = tmp_path / str(index)
        folder.mkdir()
        config = {"subject": "flow_map", "name": "own", "label": label, "h": h, "method": "heun"}
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        (folder / "result.json").write_text(json.dumps({"status": "ok", "error": 3 * h**2}))
    report.build(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert rows(tmp_path)[0]["label"] == "'=1+1"
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "label = =1+1: 2.00" in page
