"""The examples of docs/export.md, in Python, C and Fortran."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.flowmap.export.readers import needs, run

PAGE = (Path(__file__).parents[3] / "docs" / "export.md").read_text("utf-8")
pytestmark = [needs("cc"), pytest.mark.slow]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


@pytest.fixture(scope="module")
def after_python(tmp_path_factory):
    """The folder in which the page's Python has run, and the state that the programs print."""
    folder = tmp_path_factory.mktemp("manual")
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        for block in blocks("python"):
            exec(compile(block, "export.md", "exec"), names)
        del sys.modules["pendulum"]
    return folder, names["flow"]([0.5, 0.0], 0.5).numpy()


@pytest.mark.parametrize(
    ("language", "file"),
    [("c", "main.c"), pytest.param("fortran", "main.f90", marks=needs("gfortran"))],
)
def test_a_program_prints_the_maps_state(after_python, language, file):
    folder, wanted = after_python
    (folder / file).write_text(*blocks(language))
    (command,) = [block for block in blocks("sh") if file in block]
    printed = run("sh", "-c", command, cwd=folder)
    assert np.allclose([*map(float, printed.split())], wanted, rtol=0, atol=1e-11)
