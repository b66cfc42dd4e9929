"""Sets up .venv in the checkout, with nothing but the standard library."""

from __future__ import annotations

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def prepare(extra: str = "") -> None:
    """Create .venv and install the project, unless that is done for today's requirements."""
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest = hashlib.sha256(wanted + bytes(ROOT)).hexdigest()
    stamp = VENV / f"installed-{extra or 'base'}"
    if PYTHON.exists() and any(
        path.exists() and path.read_text() == digest
        for path in ([stamp] if extra else VENV.glob("installed-*"))
    ):
        return
    if not (3, 10) <= sys.version_info[:2] <= (3, 13):
        sys.exit(f"neuralflow needs Python 3.10 to 3.13, and this is {sys.version.split()[0]}.")
    print(f"Setting up {VENV}. This takes a few minutes, once.", flush=True)
    install = [str(PYTHON), "-m", "pip", "install", "--quiet", "--constraint", "constraints.txt"]
    commands = [[*install, "--editable", f".[{extra}]" if extra else "."]]
    if not PYTHON.exists() or not any(VENV.glob("installed-*")):
        commands.insert(0, [sys.executable, "-m", "venv", str(VENV)])
    for command in commands:
        if subprocess.run(command, cwd=ROOT).returncode:
            sys.exit("The set-up failed. Mend what is reported above, or delete .venv, and retry.")
    stamp.write_text(digest)


def hand_over(*arguments: str) -> None:
    """Become .venv's Python, so that Ctrl-C and SIGTERM reach the job itself."""
    command = [str(PYTHON), *arguments]
    if os.name == "nt":
        # Windows has no exec. Its console sends Ctrl-C to the child too, which needs time to save
        # its run, and `subprocess.run` would kill it 0.25 s after a KeyboardInterrupt here.
        signal.signal(signal.SIGINT, lambda number, frame: None)
        sys.exit(subprocess.run(command).returncode)
    os.execv(PYTHON, command)


if __name__ == "__main__":
    prepare(*sys.argv[1:])
