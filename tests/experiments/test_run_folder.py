"""Run folders and caches on file systems without locks, read-only ones, and after a kill."""

import errno
import os
from pathlib import Path

import pytest
from filelock import lock_descriptor

from neuralflow.experiments import fit_cache
from neuralflow.experiments.run_folder import RunFolder
from neuralflow.stepping.clock import time_limit
from tests.helpers import TINY, doubles

#: What filelock leaves of a killed process where the file system has no locks.
STALE_MARKER = "12345\nanother-host\n"


class Subject:
    class settings:
        threads = 1

    def first_fit_key(self):
        return "key"

    def first_fit(self):
        return doubles(1, 2)


def refuse(number):
    def call(*arguments, **keywords):
        raise OSError(number, os.strerror(number))

    return call


def is_reused(folder):
    fit = fit_cache.first_fit(Subject(), folder, "cpu")
    assert fit.theta.tolist() == [1, 2]
    return fit.reused


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_killed_job_blocks_nothing(command, result, monkeypatch, number):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse(number))
    assert command(*TINY, "t_end=0.25", "hydra.run.dir=run").status == 0
    Path("run/.lock").write_text(STALE_MARKER)
    outcome = command("resume=run", "t_end=0.5")
    assert "cannot be locked" in outcome.text and result(Path("run"))["steps"] == 2

    assert not is_reused(Path("fits"))
    next(Path("fits").glob("*.fit")).with_suffix(".lock").write_text(STALE_MARKER)
    assert is_reused(Path("fits"))


@pytest.mark.parametrize("number", [errno.EROFS, errno.EACCES])
def test_a_read_only_cache_is_read(tmp_path, monkeypatch, capsys, number):
    assert not is_reused(tmp_path)
    monkeypatch.setattr(os, "open", refuse(number))
    monkeypatch.setattr(Path, "touch", refuse(number))
    assert is_reused(tmp_path) and not capsys.readouterr().err
    monkeypatch.setattr(Subject, "first_fit_key", lambda self: "another key")
    assert not is_reused(tmp_path) and "not cached" in capsys.readouterr().err


def test_max_seconds_ends_the_wait_for_another_jobs_fit(tmp_path, now):
    is_reused(tmp_path)
    fit = next(tmp_path.glob("*.fit"))
    fit.unlink()
    with fit.with_suffix(".lock").open("w") as lock, time_limit(1):
        assert lock_descriptor(lock.fileno())
        now.perf_counter = lambda: 2.0
        assert not is_reused(tmp_path) and not fit.exists()


def test_the_temporary_files_of_a_killed_write_are_removed(tmp_path):
    own = {".tmpconfig", ".tmp_notes", ".tmp"}
    for name in own:
        (tmp_path / name).touch()
    with RunFolder(tmp_path).claimed({}, fresh=True):
        assert own < set(os.listdir(tmp_path))
    (tmp_path / ".tmpconfig").rename(tmp_path / ".tmpA1b2C3")
    (tmp_path / ".checkpoint.safetensors.0123abcd.tmp").touch()
    with RunFolder(tmp_path).claimed({}, fresh=False):
        assert set(os.listdir(tmp_path)) == {".tmp_notes", ".tmp", ".lock", "config.yaml"}
