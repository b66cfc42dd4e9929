import shlex
from pathlib import PureWindowsPath
from types import SimpleNamespace

import pytest

from neuralflow.reports import shell
from neuralflow.reports.summary import resume_line


def on(monkeypatch, platform):
    monkeypatch.setattr(shell, "sys", SimpleNamespace(platform=platform))


def test_a_posix_shell_reads_the_words_back(monkeypatch):
    on(monkeypatch, "darwin")
    words = ["neuralflow", "resume=/my runs/it's $HOME; *", "", "a\\"]
    assert shlex.split(shell.command_line(words)) == words


@pytest.mark.parametrize("word", [r"C:\runs", "a b", "it's", "a&b", "h=1,2", "(1)^2", "-a.b", "@a"])
def test_double_quotes_serve_both_shells_of_windows(monkeypatch, word):
    on(monkeypatch, "win32")
    assert shell.command_line(["run", "-m", "h=1/8", word]) == f'run -m h=1/8 "{word}"'


@pytest.mark.parametrize(
    ("word", "powershell", "cmd"),
    [
        ("it's $5", "'it''s $5'", '"it\'s $5"'),
        ("a’`b", "'a’’`b'", '"a’`b"'),
        (r"a\%TEMP%%b", r"'a\%TEMP%%b'", r'"a\\"^%"TEMP"^%^%"b"'),
        ('a="b&c"', "'a=\"b&c\"'", '"a=""b&c"""'),
        ("D:\\", "'D:\\'", '"D:\\\\"'),
    ],
)
def test_each_shell_of_windows_gets_its_own_line_if_need_be(monkeypatch, word, powershell, cmd):
    on(monkeypatch, "win32")
    expected = f"run {powershell}  # in PowerShell; in cmd.exe: run {cmd}"
    assert shell.command_line(["run", word]) == expected


def test_the_summary_quotes_for_windows(monkeypatch):
    on(monkeypatch, "win32")
    line = resume_line(PureWindowsPath(r"C:\my runs\1"))
    assert line == r'Continue: neuralflow "resume=C:\my runs\1"'
