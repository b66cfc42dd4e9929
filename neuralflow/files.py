"""Files that appear whole or not at all, and strict JSON."""

import math
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def strict(value: Any) -> Any:
    """The value with None for each NaN and infinity, as JSON requires."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to fill. After any failure or kill, `path` holds its old bytes or all the new ones."""
    path = Path(os.path.realpath(path))  # a link stays a link
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        scratch.touch(exist_ok=False)
        mode = stat.S_IMODE((path if path.exists() else scratch).stat().st_mode)
        scratch.chmod(mode | stat.S_IRUSR | stat.S_IWUSR)
        yield scratch
        with open(scratch, "r+b") as file:
            os.fsync(file.fileno())
        scratch.chmod(mode)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode(errors="backslashreplace"))
