import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import QUICK

from neuralflow.experiments import report
from neuralflow.experiments.config_files import PACKAGED


def rows(folder):
    return list(csv.DictReader(Path(folder, "report.csv").open()))


def reused(folder):
    results = sorted(Path(folder).glob("*/result.json"))
    return [json.loads(path.read_text())["first_fit_reused"] for path in results]


def test_a_sweep_fits_once_survives_a_divergence_and_ends_in_its_report(command):
    Path("hard.py").write_text("def field(t, y):\n    return -3e3 * t**4 * (y - 1.5)\n")
    sweep = ["-m", *QUICK, "field._target_=hard.field", "eps=1e-2,1e-3", "h=1/4,1/100", "t_end=0.5"]
    outcome = command(*sweep, "hydra.sweep.dir=my sweep")
    folder, table = Path("my sweep"), rows("my sweep")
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
    assert report.build(folder) == 2
    assert [row["status"] for row in rows(folder)] == ["unfinished", "ok", "diverged"]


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


def test_parallel_sweeps_equal_serial_ones(command):
    Path("my.yml").write_bytes("t_end: 0.2\nfield: {_target_: mine.field}\n".encode("utf-16"))
    Path("mine.py").write_text("def field(t, y):\n    return -y * y.flip(-1)\n")
    sweep = ["-m", "-cn", "my", *QUICK[:1], *QUICK[2:], "eps=1e-2,1e-3"]
    command(*sweep, "hydra.sweep.dir=serial")
    for name, *more in (["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]):
        parallel = [f"hydra/launcher={name}", *more, f"hydra.sweep.dir={name}"]
        subprocess.run([sys.executable, "-m", "neuralflow", *sweep, *parallel], check=True)
        assert [row["error"] for row in rows(name)] == [row["error"] for row in rows("serial")]
        assert sorted(reused(name)) == [False, True]


@pytest.mark.parametrize("name", sorted(path.stem for path in (PACKAGED / "sweep").iterdir()))
def test_named_sweeps_start(command, name):
    short = ["first_fit.adam_steps=5", "first_fit.rk4_steps=2", "first_fit.eps=1"] * (
        "lotka" in name
    )
    outcome = command(
        f"sweep={name}", *short, "eps=0.1", "h=0.004", "t_end=0.004", "hydra.sweep.dir=s"
    )
    assert outcome.status == 0 and rows("s")[0]["t"] == "0.004"
    assert name in command("--help").text


def test_users_text_stays_text_and_slopes_are_fitted(tmp_path):
    for index, (label, h) in enumerate(
        (a, b) for a in ("=1+1", "<script>$\\x$") for b in (0.1, 0.01)
    ):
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
