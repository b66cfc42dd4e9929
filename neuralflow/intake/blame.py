"""A user's exception, told as theirs."""

import sysconfig
import traceback
from pathlib import Path

from neuralflow.errors import UserError

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)


def blamed(name: str, error: Exception, t: float | None = None) -> UserError:
    """Names the innermost line that is not a library's. Raise it from the error."""
    places = [(f.f_code.co_filename, n) for f, n in traceback.walk_tb(error.__traceback__)]
    theirs = [place for place in places if not place[0].startswith(_LIBRARIES)] or places[1:]
    where = ' in "{}", line {}'.format(*theirs[-1]) if theirs else ""
    when = "" if t is None else f" at t = {t:.6g}"
    return UserError(f"{name} raised {type(error).__name__}{when}{where}: {str(error).rstrip('.')}")
