"""The command's outputs name the scheme and the method that ran."""

import csv
import shutil
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

from neuralflow.experiments import about, config_files, report, schema
from neuralflow.experiments.composing import checked_job, compose
from tests.helpers import QUICK

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.slow
def test_the_papers_problem_takes_the_adaptive_scheme_if_told_to(command, result, tmp_path):
    outcome = command(*QUICK[2:], "t_end=0.05", "scheme=adaptive", "hydra.run.dir=run")
    assert "Scheme: adaptive, with the method anchored" in outcome.text
    assert result(tmp_path / "run")["method"] == "anchored"
    assert {row["curvature"] for row in rows("run/steps.csv")} == {""}
    events = EventAccumulator("run").Reload()
    assert "run/curvature" not in events.Tags()["scalars"]
    assert {"run/time_error", "result/relative_error"} <= set(events.Tags()["scalars"])
    content = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert [hparams[key].string_value for key in ("scheme", "method")] == ["adaptive", "anchored"]


def test_an_older_run_goes_on_with_its_own_scheme_only(command):
    shutil.copytree(FIXTURES / "low_rank_run", "old")
    refused = command("resume=old", "scheme=adaptive")
    assert refused.status == 2 and "stored run has scheme=paper" in refused.text
    assert "Scheme: paper" in command("resume=old", "scheme=paper", "monitor.figures=false").text


def test_a_report_tells_the_schemes_of_older_runs(without_sweep_figures, tmp_path, capsys):
    for name in ("paper_chain", "sized_map"):
        shutil.copytree(FIXTURES / "format_2" / name, tmp_path / name)
    report.build(tmp_path)
    ran = [(row["scheme"], row["method"]) for row in rows(tmp_path / "report.csv")]
    assert ran == [("paper", "rk4"), ("adaptive", "anchored")]
    assert "mixes schemes" in capsys.readouterr().out


@pytest.mark.parametrize(("typed", "is_noted"), [(["model.hidden=[3]"], True), ([], False)])
def test_hidden_layers_beside_a_module_are_noted_unless_they_are_the_experiments(typed, is_noted):
    schema.register()
    primary = config_files.use_folders([], None)
    overrides = ["experiment=pendulum", "+model.module._target_=torch.nn.Tanh", *typed]
    notices = checked_job(compose(primary, overrides)).notices
    assert notices == ["model.hidden is ignored with a model of your own."] * is_noted


def test_the_title_tells_the_ends_of_an_interval_apart_at_a_unix_time():
    config = {"name": "run", "t_start": 1.7e9, "t_end": 1.7e9 + 0.5}
    assert about.title(config) == "run: for t in [1700000000, 1700000000.5]"
