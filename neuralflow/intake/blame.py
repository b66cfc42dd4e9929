"""Reports of an exception in a user's function, which point at the user's own line."""

import sysconfig
import traceback
from pathlib import Path

from neuralflow.errors import UserError, time_text

#: Code under these folders is not the user's: Python's library, installed packages, and this one.
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)


def as_user_error(name: str, error: Exception, t: float | None = None) -> UserError:
    """Return a `UserError` that names the innermost line outside the libraries.

    `name` is what the function is called in messages. Raise the result from `error`.
    """
    places = [
        (frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    users_places = [(file, line) for file, line in places if not file.startswith(_LIBRARY_FOLDERS)]
    # The function may itself come from a library. The first place is our own call of it.
    candidates = users_places or places[1:]
    where = ""
    if candidates:
        file, line = candidates[-1]
        where = f' in "{file}", line {line}'
    when = "" if t is None else f" at t = {time_text(t)}"
    return UserError(f"{name} raised {type(error).__name__}{when}{where}: {str(error).rstrip('.')}")
