"""A flow map's `domain`, `initial` and `atol`, with their names, in files and in commands."""

import csv
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuralflow as nf
from neuralflow.experiments import about, run_folder, schema
from neuralflow.experiments.edits import edit_of, for_hydra
from neuralflow.experiments.named_values import apply_edits
from neuralflow.experiments.resuming import changed_config
from neuralflow.experiments.typed_input import plain_config
from neuralflow.experiments.yaml_writing import as_yaml

DOMAIN = {"k1": {"log": [4e-3, 0.4]}, "Dose": [50, 200], "volume": 3}
INITIAL = {"A": "Dose", "B": 0}
MODEL = """
import torch

def field(t, y, p):
    flux = p[..., 0] * y[..., 0]
    return torch.stack([-flux, flux], -1)

def start(p, B=0.0):
    return [p[1], B]
"""
STUDY = """
field: two_pools.field
domain: {k1: {log: [4e-3, 0.4]}, Dose: [50, 200], volume: 3}
initial: {A: Dose, B: 0}
atol: 1e-6
"""
QUIET = ["monitor.figures=false", "monitor.progress=false"]


@pytest.fixture
def study(command):
    Path("two_pools.py").write_text(MODEL)
    Path("study.yaml").write_text(STUDY)


def edited(changes):
    """What the dotted keys make of the study, without the time that Hydra takes."""
    config = OmegaConf.create(
        {"subject": "flow_map", "domain": DOMAIN, "initial": INITIAL, "atol": 1e-6}
    )
    keys = (for_hydra(key).lstrip("+") for key in changes)
    apply_edits(config, map(edit_of, keys, changes.values()))
    return plain_config(config)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"domain.k1.log": [1e-3, 1]}, DOMAIN | {"k1": {"log": [1e-3, 1]}}),
        ({"domain.k1": 0.04}, DOMAIN | {"k1": 0.04}),
        ({"domain.k1": ["1/4", 1]}, DOMAIN | {"k1": [0.25, 1]}),
        ({"domain.Dose": {"log": [1, 100]}}, DOMAIN | {"Dose": {"log": [1, 100]}}),
        ({"domain.Dose": "Log(1, 100)"}, DOMAIN | {"Dose": {"log": [1, 100]}}),
        ({"domain.volume.log": [1, 9]}, DOMAIN | {"volume": {"log": [1, 9]}}),
        ({"domain.Dose.1": 99}, DOMAIN | {"Dose": [50, 99]}),
        ({"domain.k1": None}, {"Dose": [50, 200], "volume": 3}),
        ({"+domain.µ $2E": 1}, DOMAIN | {"µ $2E": 1}),
        ({"domain": "{PM2.5: 1, log:(0,1)}", "domain.PM2.5": 2}, {"PM2.5": 2, "log": [0, 1]}),
        ({"domain": "[Log(1,9), 3, (0,1)]", "domain.1": 4}, [{"log": [1, 9]}, 4, [0, 1]]),
        ({"initial.B": "1/10"}, {"A": "Dose", "B": 0.1}),
        ({"initial": "[Dose, NO, '[A]', 1]"}, ["Dose", "NO", "[A]", 1]),
        ({"initial": None, "initial.Z": 1, "initial.Y": "k1"}, {"Z": 1, "Y": "k1"}),
        ({"initial": "my.Start", "initial.B": 1}, {"_target_": "my.Start", "B": 1}),
        ({"initial._target_": "my.start"}, {"_target_": "my.start"}),
        ({"atol.B": 1e-9}, {"A": 1e-6, "B": 1e-9}),
        ({"atol": "[10^-3, 1]"}, [1e-3, 1]),
    ],
)
def test_an_edit_changes_its_entry_and_keeps_the_order(changes, expected):
    key = next(iter(changes)).lstrip("+").partition(".")[0]
    assert repr(edited(changes)[key]) == repr(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"domain.dose": 1}, r"no domain\.dose\..*Dose.*\+domain\.dose="),
        ({"domain.k1.lg": [1, 2]}, r"no domain\.k1\.lg\."),
        ({"domain.volume.low": 1}, "that part of domain is 3"),
        ({"domain": "[[0, 1]]", "domain.k1": 1}, "have no names"),
        ({"atol": "[1, 1]", "atol.A": 1}, "have no names"),
        ({"domain": "{a: [0, 1], a: 2}"}, "a name is given twice"),
        ({"initial.B": "0,5"}, "decimal comma"),
    ],
)
def test_a_wrong_edit_names_its_cause(changes, message):
    with pytest.raises(nf.InputError, match=message):
        edited(changes)


def test_files_replace_and_edit_in_their_order_and_the_command_comes_last(typed, command, study):
    Path("experiment").mkdir()
    Path("experiment/base.yaml").write_text(STUDY + "domain.volume: 4\n")
    Path("mine.yaml").write_text("experiment: base\ninitial: {Z: 1, A: k1}\ndomain.k1: 0.1\n")
    words = ["mine.yaml", "domain.Dose={log:[1,100]}", "initial.Z=volume", "atol={Z:1, A:2}"]
    config = typed(*words).config
    assert repr(config["domain"]) == repr({"k1": 0.1, "Dose": {"log": [1, 100]}, "volume": 4})
    assert repr(config["initial"]) == repr({"Z": "volume", "A": "k1"})
    assert config["atol"] == {"Z": 1, "A": 2}
    assert about.facts(config)["domain"] == "k1 = 0.1, Dose in log [1, 100], volume = 4"
    shown = OmegaConf.create(command(*words, "--cfg", "job").text)
    assert all(repr(shown[key]) == repr(config[key]) for key in ("domain", "initial", "atol"))

    config = typed("mine.yaml", "domain={b:[0,1],", "a:2}", "initial=two_pools.py:start").config
    assert repr(config["domain"]) == repr({"b": [0, 1], "a": 2})
    assert schema.options_of(config).initial([1, 2]) == [2, 0]


def test_a_dict_in_a_file_gives_a_targets_arguments_or_else_replaces_it(typed):
    Path("a.yaml").write_text("experiment: lorenz_attractor\ndomain: {x: [0, 1]}\n")
    assert typed("a.yaml").config["domain"] == {"x": [0, 1]}
    Path("b.yaml").write_text("experiment: heat_disc\ndomain: {box: [[-2, 2], [-2, 2]]}\n")
    domain = typed("b.yaml", "domain.box.0=[-3,3]").config["domain"]
    assert domain["level"] == "equation.level" and domain["box"] == [[-3, 3], [-2, 2]]


def test_odd_names_stay_text_in_a_file_a_command_and_the_stored_config(typed):
    plain = ["on", "no", "y", "1e3", "log", "NO", "null", "a b", "$k", "µ"]
    names = [*plain, "{k}", "${k}", "f(x): 1"]
    written = [*plain, *map(repr, names[len(plain) :])]
    domain = ", ".join(f"{name}: [0, 1]" for name in written)
    initial = ", ".join(
        f"{name}: {repr(name) if name in ('1e3', 'null') else name}" for name in written
    )
    Path("odd.yaml").write_text(f"domain: {{{domain}}}\ninitial: {{{initial}}}\n", "utf-8")
    config = typed("odd.yaml", "domain.1e3=1", "domain.a b=1", "initial.µ=µ").config
    assert list(config["domain"]) == names and config["domain"]["a b"] == 1
    assert list(config["initial"].items()) == list(zip(names, names))
    words = [f"domain={{{domain}}}", f"initial={{{initial}}}", "domain.1e3=1", "domain.a b=1"]
    assert repr(typed(*words).config) == repr(config)

    Path("config.yaml").write_text(as_yaml(config), "utf-8")
    assert repr(changed_config(run_folder.read_config(Path()), {})) == repr(config)
    assert repr(typed("config.yaml").config) == repr(config)


def test_a_resumed_run_refuses_another_order(typed, study):
    config = typed("study.yaml").config
    assert changed_config(config, {"set-domain-volume": 3.0}) == config
    with pytest.raises(nf.InputError, match="the order of initial is"):
        changed_config(config, {"initial": "{B: 0, A: Dose}"})
    with pytest.raises(nf.InputError, match="domain.volume is 3, not 4"):
        changed_config(config, {"set-domain-volume": 4})


@pytest.mark.slow
def test_a_sweep_over_an_axis_names_its_folders_and_its_components(
    command, result, study, without_sweep_figures
):
    words = ["-m", "study.yaml", "domain.k1=0.25,{log:[0.1,0.2]}", "rtol=1e-2", *QUIET]
    outcome = command(*words, "hydra.sweep.dir=sweep")
    assert outcome.status == 0, outcome.text
    rows = list(csv.DictReader(Path("sweep/report.csv").read_text().splitlines()))
    assert [row["run"] for row in rows] == ["0_domain.k1-0.25", "1_domain.k1--log-0.1-0.2"]
    assert all(row["worst_component"] in "AB" and row["outputs"] == '["A", "B"]' for row in rows)
    folder = Path("sweep", rows[0]["run"])
    left = 100 * np.exp(-0.25)
    assert nf.load(folder)({"Dose": 100.0}).tolist() == pytest.approx([left, 100 - left], rel=2e-2)
    tags = EventAccumulator(str(folder)).Reload().Tags()["scalars"]
    by_component = [tag for tag in tags if tag.startswith("errors_by_component")]
    assert by_component == [f"errors_by_component/log10_{name}" for name in ("00_A", "01_B")]


@pytest.mark.slow
def test_a_clouds_file_is_found_beside_its_config_and_not_needed_to_resume(command, typed, study):
    Path("data").mkdir()
    points = np.random.default_rng(0).uniform(1, 2, (200, 2))
    np.savetxt("data/My (1).csv", points, header="k1 Dose")
    Path("data/study.yaml").write_text(STUDY.replace("domain: {", "domain: My (1).csv\n# {"))
    job = typed("data/study.yaml", "t_end=0.1", "rtol=1e-2", *QUIET, "hydra.run.dir=run")
    assert typed("domain=data/My (1).csv").config["domain"] == job.config["domain"]
    assert "Cannot read" in command("domain=two_pools.csv").text
    assert job.run() == 0
    Path("data/My (1).csv").unlink()
    outcome = command("resume=run", "t_end=0.2")
    assert outcome.status == 0 and "The worst component is " in outcome.text
    assert "(of 0 to" not in outcome.text
    assert list(nf.load("run").inputs) == ["k1", "Dose"]
