"""`neuralflow export`."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import neuralflow as nf

FIXTURES = Path(__file__).parents[1] / "fixtures"
RUN = FIXTURES / "format_2" / "sized_map"


def test_a_run_folder_is_exported(command):
    flow = nf.load(RUN)
    shutil.copytree(RUN, "t=3")  # a sweep names its folders so
    outcome = command("export", "t=3", "model.c", "model.py", "t=1/4", "dtype=float64")
    assert outcome.status == 0 and "Wrote model.c and model.h" in outcome.text
    x = np.mean(flow.domain, 1)
    assert np.allclose(runpy.run_path("model.py")["model"](x), flow(x, 0.25), rtol=1e-12)
    assert "int model(const double *x, double *y);" in Path("model.h").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([RUN], "neuralflow export outputs/<run> model.c"),
        ([RUN, "model.c", "model.f90"], "names no format"),
        ([RUN, "model.c", "time=1"], "does not know time=1"),
        ([RUN, "model.c", "t=soon"], "t must be one number"),
        ([RUN, "model.c", "t=1e9"], "outside the trained interval"),
        ([RUN, "model.c", "dtype=half"], "dtype must be"),
        (["nowhere", "model.c"], "nowhere"),
        ([FIXTURES / "pde_run", "model.c"], "Only flow maps"),
    ],
)
def test_a_bad_request_is_explained(command, tmp_path, words, message):
    outcome = command("export", *words)
    assert outcome.status == 2 and message in outcome.text and not list(tmp_path.iterdir())
