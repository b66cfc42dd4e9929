"""Builds of the benchmarks' own C, with the compiler and the flags of `flow.compiled()`."""

import ctypes
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from neuralflow.errors import InputError
from neuralflow.flowmap.export.compiler import compile_command

_SOURCES = Path(__file__).parent / "c"


def command() -> list[str]:
    return compile_command()[0]


def has_compiler() -> bool:
    try:
        command()
    except InputError as error:
        print(f"(The compiled maps are left out: {error})\n")
        return False
    return True


def compiler_version() -> str:
    done = subprocess.run([*command(), "--version"], capture_output=True, text=True, check=True)
    return done.stdout.splitlines()[0]


def has_header(name: str, flags: Sequence[str]) -> bool:
    source = f"#include <{name}>\n"
    arguments = [*command(), *flags, "-E", "-x", "c", "-"]
    return subprocess.run(arguments, input=source, capture_output=True, text=True).returncode == 0


def build(name: str, model: str = "", flags: Sequence[str] = ()) -> ctypes.CDLL:
    """Compile and load a file of the folder `c`. It can include the text `model` as "model.h"."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.h").write_text(model, encoding="utf-8")
        library = str(Path(folder, "library.so"))
        files = ["-I", folder, str(_SOURCES / name), "-o", library]
        subprocess.run([*command(), "-shared", "-fPIC", *files, *flags, "-lm"], check=True)
        return ctypes.CDLL(library)
