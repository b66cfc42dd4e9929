"""What the project needs of its surroundings: the declared packages, and the set-up scripts."""

import ast
import re
import subprocess
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
_LIST = re.search(r"^dependencies = (\[.*?^\])", (ROOT / "pyproject.toml").read_text(), re.S | re.M)
REQUIRED = {each.name: each.specifier for each in map(Requirement, ast.literal_eval(_LIST[1]))}

# It plays Windows, whose console sends Ctrl-C to both processes. The child saves for 0.5 s.
PARENT = """
import os, sys, types, environment
environment.os = types.SimpleNamespace(name="nt")
environment.PYTHON = sys.executable
environment.hand_over("-c", sys.argv[1])
"""
CHILD = """
import os, signal, sys, time
signal.signal(signal.SIGINT, lambda *_: None)
time.sleep(0.05)
os.kill(os.getppid(), signal.SIGINT)
time.sleep(0.5)
sys.exit(7)
"""


def test_the_imported_packages_are_the_declared_ones():
    source = "\n".join(path.read_text("utf-8") for path in (ROOT / "neuralflow").rglob("*.py"))
    statement = r"^ *(?:import (\w+)[\w.]*(?: as \w+)?(?:  #.*)?$|from (\w+)[\w.]* import )"
    modules = {"".join(names) for names in re.findall(statement, source, re.M)}
    distributions = packages_distributions()
    foreign = modules - sys.stdlib_module_names - {"neuralflow"}
    imported = {canonicalize_name(distributions.get(module, [module])[0]) for module in foreign}
    # Hydra chooses the version of omegaconf. onnx is in an extra, and only writes ONNX files.
    assert imported - REQUIRED.keys() == {"omegaconf", "onnx"}
    assert re.search(r'^onnx = \["onnx",', (ROOT / "pyproject.toml").read_text(), re.M)
    assert REQUIRED.keys() - imported <= {"hydra-joblib-launcher", "torchdiffeq"}


@pytest.mark.parametrize(
    ("package", "version"),
    [
        ("safetensors", "0.4.0"),  # cannot load an empty tensor from bytes
        ("tensorboard", "2.16.2"),  # fails on NumPy 2
        ("matplotlib", "3.8.3"),  # refuses NumPy 2
        ("filelock", "3.29.7"),  # has no `fallback_to_soft`
        ("typing-extensions", "4.10.0"),  # a type variable with a default cannot be left out
    ],
)
def test_versions_that_do_not_work_are_excluded(package, version):
    assert version not in REQUIRED[package]


@pytest.mark.skipif(sys.platform == "win32", reason="there os.kill ends the process")
def test_on_windows_ctrl_c_leaves_the_job_time_to_save():
    command = [sys.executable, "-c", PARENT, CHILD]
    assert subprocess.run(command, cwd=ROOT / "scripts", timeout=60).returncode == 7
