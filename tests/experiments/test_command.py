import csv
import errno
import math
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import neuralflow as nf
from neuralflow.experiments.config_files import PACKAGED
from neuralflow.flowmap.fields import lotka_volterra
from tests.helpers import QUICK, SQUARE, TINY

EXPERIMENTS = sorted(path.stem for path in (PACKAGED / "experiment").iterdir())
#: One experiment for each kind of picture.
DRAWN = ("lorenz", "morse", "particles_in_wells", "fit_function", "allen_cahn", "heat", "low_rank")
RUN = "hydra.run.dir=run"


@pytest.mark.slow
def test_a_run_leaves_its_folder_and_says_where(command, result, tmp_path):
    outcome = command("first_fit.tol=1e-3", "eps=1E-3", "h=1/40", "hydra.run.dir=é (a=b)/my run")
    folder = tmp_path / "é (a=b)" / "my run"
    report = result(folder)
    rows = list(csv.DictReader((folder / "steps.csv").open()))
    assert outcome.status == 0 and str(folder) in outcome.text
    assert "gaussians: 36" in command("double_well", "--cfg", "job").text
    assert [report[key] for key in ("status", "eps", "h", "steps")] == ["ok", 1e-3, 0.025, 40]
    assert report["error"] <= report["error_bound"] == float(rows[-1]["error_bound"])
    assert [int(row["step"]) for row in rows] == list(range(1, 41))
    assert nf.load(folder).error == report["error"]
    assert {"flow.png", "history.png"} <= {path.name for path in folder.iterdir()}

    events = EventAccumulator(str(folder), {"scalars": 0, "images": 0, "histograms": 0}).Reload()
    deltas = events.Scalars("run/delta")
    assert [event.value for event in deltas] == pytest.approx([float(row["delta"]) for row in rows])
    assert [event.step for event in deltas] == [25_000 * n for n in range(1, 41)]
    wanted = {f"run/{name}" for name in ("eps", "h", "restriction", "error_bound", "theta_norm")}
    assert wanted <= set(events.Tags()["scalars"])
    assert len(events.Scalars("measured/error")) == 3
    assert len(events.Images("pictures/flow_and_error")) == 2
    assert len(events.Histograms("singular_values/log10")) == 3
    assert 10 ** events.Scalars("errors/log10_error")[-1].value == pytest.approx(
        report["error"], 1e-5
    )
    assert min(events.Tags()["scalars"]).startswith("errors/log10_")  # the page opens on these
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")


@pytest.mark.filterwarnings("ignore:This run has the status unreliable")  # the fits are cut short
@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.slow
def test_every_experiment_runs_draws_and_loads(command, result, tmp_path, name):
    text = (PACKAGED / "experiment" / f"{name}.yaml").read_text(encoding="utf-8")
    short = ["t_end=0.01", "eps=1e-2", "h=0.005", "tol=null"]
    if name in ("robertson", "kuramoto_sivashinsky"):
        # Explicit steps must resolve their fastest rates.
        short = ["t_end=1e-5", "eps=1e-2", "h=5e-6"]
    if "flowmap.kinetics" in text:
        # The same holds for these, and with all inputs but one fixed they have few test points.
        axes = re.findall(r"(\w+): {log: \[([^ ,]+)", text)
        short = ["t_end=1e-12", "eps=1e-2", "h=1e-12", "model.hidden=[3]"]
        short += [f"domain.{axis}={value}" for axis, value in axes[1:]]
    if "schema: descent" in text:
        short = ["max_steps=3"]
    if "method: paper" in text:
        short += ["first_fit.adam_steps=20", "first_fit.rk4_steps=5", "first_fit.eps=0.1"]
    elif re.search("schema: (flow_map|pde)|- lotka_volterra", text):
        short += ["first_fit.steps=15", "first_fit.starts=1"]
    if "dimension: 40" in text:
        short += ["domain.dimension=4", "rtol=null"]
    short.append(f"monitor.figures={name in DRAWN}")
    outcome = command(f"experiment={name}", *short, "monitor.tensorboard=false", RUN)
    report = result(tmp_path / "run")
    assert outcome.status == 0, outcome.text
    unknown = name == "henon_heiles_6d" or "schema: density" in text  # they have no reference
    assert (report["error"] is None) == unknown
    assert report["error"] == nf.load(tmp_path / "run").error
    assert bool(list((tmp_path / "run").glob("*.png"))) == (name in DRAWN)
    assert name in command("--help").text


@pytest.mark.slow
def test_a_wave_that_sizes_itself_draws_what_chemists_look_at(command, result, tmp_path):
    outcome = command("experiment=eckart", "tol=0.1", "monitor.tensorboard=false", RUN)
    assert outcome.status == 0 and result(tmp_path / "run")["error"] < 0.1
    assert "Gaussians" in outcome.text and (tmp_path / "run" / "observables.png").exists()


OWN_PDE = """
import math

class Rod:
    def __init__(self, speed):
        self.speed = speed

    def rhs(self, t, x, u, d):
        return self.speed**2 * d(0, 0)

    def wave(self, t, x):
        return x[:, 0].cos() * math.sin(self.speed * t + 1)

    def initial(self, x):
        return self.wave(0, x)

def velocity(x):
    return 2 * x[:, 0].cos() * math.cos(1)
"""


@pytest.mark.slow
def test_a_users_pde_with_its_conditions_runs_and_is_extended(command, result, tmp_path):
    (tmp_path / "own_pde.py").write_text(OWN_PDE)
    (tmp_path / "rod.yaml").write_text(
        "experiment: burgers\nequation: {_target_: own_pde.Rod, speed: 2}\ndomain: [[0, 1]]\n"
        "boundary: [[neumann, {_target_: neuralflow.Dirichlet, g: equation.wave}]]\n"
        "velocity: own_pde.velocity\nrtol: 1e-4\nt_end: 0.1\nmonitor: {figures: false}\n"
    )
    outcome = command("-cn", "rod.yaml", RUN)
    assert outcome.status == 0 and "relative error (est.)" in outcome.text, outcome.text
    assert command("resume=run", "t_end=0.2").status == 0
    assert float(nf.load("run")(0.5)) == pytest.approx(math.cos(0.5) * math.sin(1.4), abs=1e-4)
    assert result(tmp_path / "run")["relative_error_estimate"] <= 1e-4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--run", "eps=0"], "eps must be positive"),
        (["eps=-1e-3"], "eps must be positive"),
        (["h=nan"], "h must be a finite"),
        (["h=1/0"], "not a finite"),
        (["domain=[[1,1],[0,0]]"], "empty"),
        (["epss=1e-3"], "Did you mean eps"),
        (["+model.hiden=[4]"], "Did you mean model.hidden"),
        (["seed=abc"], "abc"),
        (["monitor.checkpoint_seconds=abc"], "abc"),
        (["eps=0,001"], "decimal comma"),
        (["-m", "eps=0,001"], "decimal comma"),
        (["-m", "eps=1e-3,-1"], "eps must be positive"),
        (["eps=1e-3,1e-4"], "-m"),
        (["experiment=nothing"], "double_well"),
        (["field._target_=nowhere.f"], "working folder"),
        (["resume=nowhere"], "not a run folder"),
        (["model.hidden=[100000,100000]"], "GB of memory"),
    ],
)
def test_bad_settings_get_a_short_message_and_leave_nothing(command, tmp_path, arguments, words):
    outcome = command(*arguments)
    assert outcome.status == 2 and words in outcome.text
    assert "Traceback" not in outcome.text and len(outcome.text) < 700
    assert not list(tmp_path.glob("outputs/*"))


@pytest.mark.slow
def test_a_diverged_run_keeps_its_state_and_fails(command, result, tmp_path):
    Path("steep.py").write_text("def field(t, y, rate=1.0):\n    return -rate * t**8 * y\n")
    own = ["field._target_=steep.field", "+field.rate=1e5"]
    outcome = command(*QUICK, *own, "t_end=1", "eps=1e-3", "h=0.05", RUN)
    assert outcome.status == 1 and "smaller h" in outcome.text
    assert result(tmp_path / "run")["status"] == "diverged"
    with pytest.warns(nf.NeuralFlowWarning, match="diverged"):
        flow = nf.load(tmp_path / "run")
    assert 0.1 < flow.t_end < 1 and flow([1.0, 1.0]).isfinite().all()


def test_a_map_that_is_stopped_before_its_first_link_says_how_to_go_on(command):
    outcome = command("max_seconds=1e-6", "rtol=1e-2", "t_end=0.1", RUN)
    assert outcome.status == 0 and "Continue: " in outcome.text


def test_an_old_run_is_not_overwritten(command, tmp_path):
    command(*TINY, RUN)
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    outcome = command(*TINY, "t_end=0.5", RUN)
    assert outcome.status == 2 and "already holds a run" in outcome.text
    assert before == {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}


@pytest.mark.slow
def test_a_full_disk_spares_the_last_checkpoint(command, tmp_path, monkeypatch):
    calls = []
    real = os.fsync

    def filling_up(descriptor):
        calls.append(descriptor)
        if len(calls) > 6:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling_up)
        outcome = command(*QUICK, "eps=1e-2", "h=0.025", "monitor.checkpoint_seconds=0", RUN)
    assert outcome.status == 2 and "No space" in outcome.text
    with pytest.warns(nf.NeuralFlowWarning, match="interrupted"):
        assert 0 < nf.load(tmp_path / "run").report["steps"] < 10
    assert command("resume=run").status == 0
    assert nf.load(tmp_path / "run").t_end == 0.25


TEXT = """# Räuber und Beute
eps: 1E-2
h: 1/20
t_end: .25
field: {alpha: 1.5}
first_fit: {tol: 1e-2}
monitor: {figures: false, tensorboard: false}
"""


@pytest.fixture(scope="module")
def as_the_text_says():
    options = {"eps": 0.01, "h": 0.05, "first_fit": nf.FirstFit(tol=0.01), "hidden": [4, 4, 4]}
    return nf.train_flow_map(partial(lotka_volterra, alpha=1.5), SQUARE, 0.25, **options)


@pytest.mark.parametrize(
    ("file", "data", "arguments"),
    [
        ("my.yaml", TEXT.encode("utf-8-sig"), ["-cn", "my"]),
        ("my.yml", TEXT.replace("\n", "\r\n").encode(), ["-cn", "my.yml"]),
        ("conf/my.yaml", TEXT.encode("utf-16"), ["-cp", "conf", "-cn", "my"]),
        ("conf/config.yaml", TEXT.encode(), ["-cd", "conf"]),
        (
            "experiment/pendulum.yaml",
            ("# @package _global_\n" + TEXT).encode("utf-8-sig"),
            ["-cd", ".", "experiment=pendulum"],
        ),
    ],
    ids=["mark", "yml-crlf", "utf-16", "config", "shadowing"],
)
def test_a_users_config_however_it_was_saved(command, as_the_text_says, file, data, arguments):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_bytes(data)
    assert command(*arguments, RUN).status == 0
    assert torch.equal(nf.load("run")([1.0, 2.0]), as_the_text_says([1.0, 2.0]))


@pytest.mark.parametrize(
    ("data", "words"),
    [(TEXT.encode("cp1252"), "my.yaml is not UTF-8: line 1"), (b"eps: [1", "my.yaml is not valid")],
)
def test_an_unreadable_config_is_named(command, data, words):
    Path("my.yaml").write_bytes(data)
    assert words in command("-cn", "my").text


def test_a_users_model_and_tableau_from_the_command_line(command, result, tmp_path):
    Path("own_model.py").write_text(
        "from torch import nn\n"
        "def make(width=5):\n"
        "    return nn.Sequential(nn.Linear(2, width), nn.Mish(), nn.Linear(width, 2))\n"
    )
    own = ["model.module._target_=own_model.make", "method={a:[[],[2/3]],b:[1/4,3/4],order:2}"]
    assert command(*QUICK, *own, "eps=1e-2", RUN).status == 0
    assert command("resume=run", "t_end=0.3").status == 0
    assert (result(tmp_path / "run")["parameters"], result(tmp_path / "run")["t"]) == (27, 0.3)


def test_a_runs_config_starts_it_again_and_a_file_may_name_its_experiment(command, tmp_path):
    Path("my.yaml").write_text("experiment: low_rank\nrank: 2\nmonitor: {figures: false}\n")
    assert command("-cn", "my", "t_end=0.1", RUN).status == 0
    assert command("-cn", "run/config.yaml", "hydra.run.dir=again").status == 0
    assert torch.equal(nf.load("run")(), nf.load("again")())


@pytest.mark.slow
def test_hydra_may_change_the_working_folder_and_the_console_may_be_narrow(tmp_path):
    (tmp_path / "local_ode.py").write_text("def field(t, y):\n    return -y\n")
    script = Path(sys.executable).with_name("neuralflow")  # it lacks the working folder on its path
    own = ["field._target_=local_ode.field", "hydra.job.chdir=true", "cache=fits", "eps=1e-2"]
    done = subprocess.run(
        [script, *QUICK, *own, "monitor.tensorboard=false", "hydra.run.dir=流れ"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0 and rb"\u6d41" in done.stdout, done.stderr
    assert nf.load(tmp_path / "流れ").status == "ok" and list(tmp_path.glob("fits/*.fit"))


NOTING = """
import os
from hydra.experimental.callback import Callback

EVENTS = []

class Noting(Callback):
    def on_run_start(self, config, **more):
        EVENTS.append(config.hydra.mode.name)

    def on_job_start(self, config, **more):
        EVENTS.append((os.path.basename(os.getcwd()), os.environ["NOTED"]))

    def on_run_end(self, config, job_return, **more):
        EVENTS.append(job_return.status.name)
"""


def test_hydras_own_keys_act_on_a_single_run(command):
    Path("noting.py").write_text(NOTING)
    own = ["+hydra.callbacks.noting._target_=noting.Noting", "+hydra.job.env_set.NOTED=yes"]
    own += ["hydra.job.chdir=true", "hydra.output_subdir=kept", RUN]
    assert command("low_rank", "rank=2", "t_end=1e-3", "monitor.figures=false", *own).status == 0
    assert sys.modules["noting"].EVENTS == ["RUN", ("run", "yes"), "COMPLETED"]
    assert Path("run/kept/overrides.yaml").exists() and Path("run/result.json").exists()
