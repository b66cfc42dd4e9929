"""Commands and files as people type them, and what a run says about itself."""

import re
import subprocess
import sys
from math import pi
from pathlib import Path

import pytest

from neuralflow.experiments.keys import flat

RAW = (
    r"(?i)hydra|omegaconf|full_key|object_type|traceback|LexerNo|while (parsing|scanning)|struct\b"
)
SQUARE = [[0, 1], [-1, 2]]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("Double-Well EPS=Auto Method=RK4", {"gaussians": 36, "eps": "auto", "method": "rk4"}),
        ("experiment=HEAT boundary=[Neumann,Periodic]", {"boundary": ["neumann", "periodic"]}),
        (
            "t_end=2pi t_start=-pi/2 h=π/8 eps=10^-3",
            {"t_end": 2 * pi, "t_start": -pi / 2, "eps": 1e-3},
        ),
        ("domain=[[-pi/2,2pi],[0,1+2*pi]]", {"domain": [[-pi / 2, 2 * pi], [0, 1 + 2 * pi]]}),
        ("domain=[[0, 1], [-1, 2]] model.hidden=8", {"domain": SQUARE, "model.hidden": [8]}),
        (
            "domain = [(0, 1), (-1, 2)] model.hidden=(4, 4)",
            {"domain": SQUARE, "model.hidden": [4, 4]},
        ),
        ("lorenz_attractor domain=(0,1),(-1,2)", {"domain": SQUARE}),
        (
            "heat domain={_target_:neuralflow.Region,level:math.sin,box:[[0,1]]}",
            {"domain.box": [[0, 1]]},
        ),
        ("t_end=2pi^2 h=1/2pi rtol=None max_steps=1e4", {"t_end": 2 * pi**2, "h": 1 / (2 * pi)}),
        (
            "field={_target_:own_ode.field,K:2} domain=[0,1]x[-1,2]",
            {"field.K": 2, "domain": SQUARE},
        ),
        ("field=own_ode.field field.K=2", {"field._target_": "own_ode.field", "field.K": 2}),
        ("double_well potential=own_ode.well name=Büro(1)", {"name": "Büro(1)"}),
    ],
)
def test_a_command_line(typed, line, expected):
    found = flat(typed(*line.split()).config)
    assert {key: found[key] for key in expected} == expected


@pytest.mark.usefixtures("without_sweep_figures")
@pytest.mark.slow
def test_a_file_and_a_runs_own_config_with_any_override(typed, command):
    Path("my.yaml").write_text(
        "Experiment: Pendulum\nfield: own_ode.field\nfield.K: 3\nmodel.hidden: 3\nT_end: pi/100\n"
        "domain: [(0, 1), (-1, 2)]\nmonitor.figures: false\nfirst_fit: {tol: 0.1}\n"
    )
    job = typed("my.yaml", "hydra.run.dir=run")
    found = flat(job.config)
    wanted = {"field.K": 3, "model.hidden": [3], "t_end": pi / 100, "domain": SQUARE}
    assert {key: found[key] for key in wanted} == wanted and "Note" not in job.text
    assert job.run() == 0
    changes = ["eps=1/8", "field.K=5", "model.hidden=[2,2]", "domain=[(0,2),(0,2)]", "subset=5"]
    found = flat(typed("-cn", "run/config.yaml", *changes, "t_end=2pi").config)
    assert (found["eps"], found["field.K"], found["domain"][1]) == (0.125, 5, [0, 2])
    assert typed("run/config.yaml", "field=own_ode.other").config["name"] == "own_ode.other"
    assert "takes no experiment" in command("run/config.yaml", "kdv").text
    swept = command("-m", "-cn", "run/config.yaml", "field.K=1,2", "hydra.sweep.dir=s")
    assert swept.status == 0 and Path("s/1_field.K-2/result.json").exists()


def test_a_users_field_has_its_own_name_and_hears_what_it_took_over(typed, capsys):
    job = typed(
        "field=own_ode.field", "t_end=0.1", "rtol=1e-2", "monitor={figures:false,tensorboard:false}"
    )
    assert job.path.name.endswith("_own_ode.field_0.5..2.5x0.5..2.5_t0..0.1")
    assert "domain [0.5, 2.5] x [0.5, 2.5] is taken over from the experiment lotka_" in job.text
    assert "interval" not in job.text and job.run() == 0
    said = capsys.readouterr().out
    assert "own_ode.field on [0.5, 2.5] x [0.5, 2.5] for t in [0, 0.1]" in said
    assert "lotka" not in said and ".png" not in said and "tensorboard" not in said
    assert "Note" not in typed("t_end=0.5").text


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 9))
CHAIN = "field:\n  a0: x\n" + "".join(f"  a{k + 1}: ${{.a{k}}}${{.a{k}}}\n" for k in range(30))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("eps: " + "[" * 3000 + "]" * 3000, "limit of 20 levels"),
        ("eps: &a [*a]", "limit of 20 levels"),
        (BOMB, "limit of 10,000 values"),
        (CHAIN, "limit of 10,000 values"),
        ("# padding\n" * 200_000, "limit of 1 MB"),
        ("eps: 1\nmodel:\n\thidden: [4]", "line 3 has a tab"),
        ("# a\u00a0comment\neps:\u00a01e-3", "line 2, has a no-break space"),
        ("h: 1\ndomain: [[0, 1]\neps: 1", "line 2, a [ is not closed"),
        ("eps: 1\neps: 2", "line 2, a key is given twice"),
        ("eps=1e-3", "key: value"),
        ("eps:1e-3\nh: 1", "in line 1"),
        ("t_end: 010", "base 8"),
        ("rtol: [1, 2]", "-m rtol=A,B"),
        ("t_ned: 2", "Did you mean t_end"),
        ("model: {hiden: 2}", "Did you mean model.hidden"),
        ("eps: ${nothing}", "names no other key"),
        ("eps: ${a", "neither a value"),
        ("model: 3", "model"),
        ("experiment: lorentz", "Did you mean lorenz"),
        ("defaults: 3", "`defaults` list"),
        ("subject: ode", "no subject ode"),
        ("subject: pde", "has no value"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_in_our_own_words(command, text, words):
    Path("my.yaml").write_text(text, encoding="utf-8")
    outcome = command("-cn", "my")
    assert outcome.status == 2 and words in outcome.text and not re.search(RAW, outcome.text)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-m seed=range(0,100000000)", "100,000,000 jobs is beyond the limit of 10,000"),
        ("-m seed=range(300) t_end=range(1,300)", "limit of 10,000"),
        ("-m seed=range(3,1)", "holds no values"),
        ("eps=" + "[" * 3000, "limit of 20"),
        ("doubel_well", "Did you mean double_well"),
        ("hidden=8", "Did you mean model.hidden"),
        ("gaussians=3", "belongs to the subject quantum"),
        ("field.alhpa=2", "Did you mean field.alpha"),
        ("field=math.sinn", "Did you mean sin"),
        ("--eps=1e-3", "eps=1e-3"),
        ("eps=1e-3\u00a0h=1", "no-break space"),
        ("domain=[[0,1],[0,1]", "do not match"),
        ("eps=1)", "cannot be read"),
        ("~t_end", "cannot be removed"),
        ("kdv heat", "several values"),
        ("resume=run --cfg job", "Leave out --cfg"),
        ("+eps=1", "Leave out the +"),
        ("seed=1.5", "seed must be a whole number, not 1.5"),
        ("refine=maybe", "refine must be true or false"),
        ("model.hidden=wide", "model.hidden must be a list"),
        ("model=3", "model"),
        ("t_end=9**9**9", "not a finite"),
        ("epss=1 --cfg job", "Did you mean eps"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_command_is_refused_in_our_own_words(command, line, words):
    outcome = command(*line.split(" "))
    assert outcome.status == 2 and words in outcome.text and not re.search(RAW, outcome.text)


def test_help_and_version_need_no_torch():
    for flag, words in (("--help", "double_well"), ("--version", "neuralflow 0.")):
        line = [sys.executable, "-X", "importtime", "-m", "neuralflow", flag]
        done = subprocess.run(line, capture_output=True, text=True, check=True)
        assert words in done.stdout and "torch" not in done.stderr


ROBIN = {"_target_": "neuralflow.Robin", "a": [1, 0], "b": [0, 0.5], "g": ["equation.rhs", 1e-9]}
ENDS = [[{"_target_": "neuralflow.Robin", "a": 1, "b": 2}, "neumann"], "periodic"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Robin([1, 0], [0, 1/2], [equation.rhs, 1e-9])", ROBIN),
        ("nf.robin((1,0),g=[equation.rhs,1e-9],b=(0,0.5))", ROBIN),
        ("{_target_: neuralflow.Robin, a: [1, 0], b: [0, 1/2], g: [equation.rhs, 1e-9]}", ROBIN),
        ("[[Robin(1, 2), 'neumann'], Periodic]", ENDS),
        ("Neumann()", {"_target_": "neuralflow.Neumann"}),
    ],
)
def test_a_boundary_condition_as_python_writes_it(typed, text, expected):
    Path("my.yaml").write_text(f"experiment: heat\nboundary: {text}\n")
    assert typed("heat", f"boundary={text}").config["boundary"] == expected
    assert typed("-cn", "my.yaml").config["boundary"] == expected


@pytest.mark.parametrize(
    ("text", "words"), [("Robin([1,0])", "Robin(a, b, g)"), ("Robin([1,0],[0,1]", "do not match")]
)
def test_a_boundary_condition_that_is_written_wrongly(command, text, words):
    outcome = command("heat", f"boundary={text}")
    assert outcome.status == 2 and words in outcome.text
