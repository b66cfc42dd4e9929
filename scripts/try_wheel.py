"""Builds a wheel, installs it alone outside the checkout, and runs the main job from it."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from environment import PYTHON, ROOT, VENV


def check(folder: Path) -> None:
    def run(*command: object) -> None:
        subprocess.run([*map(str, command)], cwd=folder, check=True)

    python = folder / "venv" / PYTHON.relative_to(VENV)
    pip = [python, "-m", "pip", "--quiet"]
    pinned = ["--constraint", ROOT / "constraints.txt"]
    run(sys.executable, "-m", "venv", "venv")
    run(*pip, "wheel", "--no-deps", ROOT)
    run(*pip, "install", "--no-compile", *pinned, *folder.glob("*.whl"))
    run(python.with_name("neuralflow"), "hydra.run.dir=run", "monitor.progress=false")
    report = json.loads((folder / "run" / "result.json").read_text(encoding="utf-8"))
    if not (report["status"] == "ok" and report["error"] <= min(report["error_bound"], 1e-3)):
        sys.exit(f"The wheel's main job is wrong: {report}")
    run(python, "-c", "import neuralflow as nf; print(nf.load('run')([1.0, 2.0]), nf.__file__)")
    run(python.with_name("neuralflow"), "export", "run", "model.c", "model.py")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(Path(name))
