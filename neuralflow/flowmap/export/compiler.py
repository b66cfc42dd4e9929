"""Builds C source into a shared library for this processor, and loads it.

Libraries are kept in a cache. Loading one runs its code, so the cache is used only if nobody but
the user can write to it. A library's name is a digest of the source, the flags, and the compiler's
predefined macros. Those tell its version and the processor's instructions, so machines of several
kinds can share a home folder. The name ends in a digest of the library itself, which shows damage.
"""

import ctypes
import hashlib
import os
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from neuralflow.errors import InputError, warn
from neuralflow.files import atomic_write

_COMPILERS = ("cc", "gcc", "clang")
_FLAGS = ["-O2", "-ffp-contract=fast"]
#: The first of these that the compiler takes is used.
_NATIVE_FLAGS: list[list[str]] = [["-march=native"], ["-mcpu=native"], []]
#: A library that is linked with one of these makes the whole process flush small numbers to zero.
_FAST_MATH_FLAGS = ("-ffast-math", "-Ofast", "-funsafe-math-optimizations")
_SUFFIX = ".dll" if os.name == "nt" else ".so"
_DIGEST_DIGITS = 24
_SHOWN_CHARACTERS = 2000  # of a compiler's complaint

_WHAT_TO_INSTALL = (
    "Install GCC or Clang: `apt install gcc` on Debian and Ubuntu, `dnf install gcc` on Fedora, "
    "`xcode-select --install` on macOS, or MinGW-w64 on Windows. The variable CC may name another "
    "one. Calling the map itself and flow.export need no compiler."
)


def load_library(source: str) -> ctypes.CDLL:
    """Return the library of this source, from the cache or else newly built."""
    command, macros = compile_command()
    key = _digest("\0".join([source, *command, macros]).encode(errors="replace"))
    cache = _private_cache()
    for file in cache.glob(f"{key}-*{_SUFFIX}") if cache else ():
        with suppress(OSError):
            # Loading a file that was cut short would kill the process.
            if _is_private(file) and file.name == _name_of(key, file):
                return ctypes.CDLL(str(file))

    # Windows cannot delete a library that is loaded.
    with tempfile.TemporaryDirectory(prefix="neuralflow-", ignore_cleanup_errors=True) as folder:
        built = Path(folder, key + _SUFFIX)
        source_file = Path(folder, "flow.c")
        source_file.write_text(source, encoding="utf-8")
        done = _run([*command, "-shared", "-fPIC", str(source_file), "-o", str(built), "-lm"])
        if done.returncode:
            raise _failure(command, done)
        if cache:
            kept = cache / _name_of(key, built)
            with suppress(OSError):  # the disk may be full, or forbid running code
                with atomic_write(kept) as temporary:
                    shutil.copyfile(built, temporary)
                kept.chmod(stat.S_IRWXU)
                return ctypes.CDLL(str(kept))
        return ctypes.CDLL(str(built))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_DIGITS]


def _name_of(key: str, library: Path) -> str:
    return f"{key}-{_digest(library.read_bytes())}{_SUFFIX}"


def compile_command() -> tuple[list[str], str]:
    """Return the compiler with its flags, and the macros that it defines with them."""
    given = _words_of("CC")
    candidates = [given] if given else [[name] for name in _COMPILERS]
    compiler = next((each for each in candidates if shutil.which(each[0])), None)
    if compiler is None:
        missing = f"CC names {given[0]!r}, which was not found" if given else "none was found"
        raise InputError(f"flow.compiled() needs a C compiler, and {missing}. {_WHAT_TO_INSTALL}")
    own_flags = [flag for flag in _words_of("CFLAGS") if flag not in _FAST_MATH_FLAGS]
    for native in _NATIVE_FLAGS:
        command = [*compiler, *_FLAGS, *native, *own_flags]
        done = _run([*command, "-dM", "-E", "-x", "c", "-"])
        if not done.returncode:
            return command, "\n".join(sorted(done.stdout.splitlines()))
    raise _failure(command, done)


def _words_of(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""), posix=os.name != "nt")
    except ValueError as error:
        raise InputError(f"The variable {variable} cannot be read: {error}. Mend it.") from None


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, input="", capture_output=True, text=True, errors="replace")


def _failure(command: list[str], done: subprocess.CompletedProcess[str]) -> InputError:
    complaint = done.stderr.strip()[:_SHOWN_CHARACTERS] or f"exit status {done.returncode}"
    return InputError(
        f"The C compiler failed, as `{shlex.join(command)}`:\n{complaint}\nCheck the variables CC "
        f"and CFLAGS. {_WHAT_TO_INSTALL}"
    )


def _private_cache() -> Path | None:
    """Return the cache's folder, or None if there is none that can be trusted."""
    try:
        folder = _user_cache() / "neuralflow"
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        folder = folder.resolve()
    except (OSError, RuntimeError):  # there is no home, or it is read-only
        return None
    if _is_private(folder):
        return folder
    warn(
        f"Other users can write to {folder}, so compiled maps are not kept there. Make it your "
        "own with the mode 700, or set XDG_CACHE_HOME to another folder."
    )
    return None


def _user_cache() -> Path:
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(os.environ.get(variable, "")):
            return Path(os.environ[variable])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(path: Path) -> bool:
    """Whether it exists, and only the user can write to it. Windows keeps profiles private."""
    if not path.exists() or not hasattr(os, "geteuid"):
        return path.exists()
    status = path.lstat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
