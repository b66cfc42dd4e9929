from pathlib import Path

import pytest

from neuralflow.experiments import launching
from neuralflow.reports import sweep_page

OWN = "def field(t, y, K=1):\n    return -K * y\nother = field\n"
OWN += "def well(x):\n    return x[:, 0] ** 2\n"


@pytest.fixture
def without_sweep_figures(monkeypatch):
    """Spares a sweep's report its figures, which take longer than a short sweep's runs."""
    monkeypatch.setattr(sweep_page, "figures", lambda runs, keys: [])


@pytest.fixture
def typed(command, monkeypatch):
    """The job that a command would run."""
    jobs = []
    monkeypatch.setattr(launching, "launch_job", lambda job, *_: jobs.append(job) or 0)
    Path("own_ode.py").write_text(OWN)

    def job(*words):
        outcome = command(*words)
        assert outcome.status == 0, outcome.text
        jobs[-1].text = outcome.text
        return jobs[-1]

    return job
