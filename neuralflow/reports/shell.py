"""Writes a command so that it can be pasted into the shells of this system."""

import re
import shlex
import sys
from collections.abc import Sequence

#: The words that need no quotes on Windows. PowerShell splits one such as -a.b at its dot.
_PLAIN_WORD = re.compile(r"\w[\w./:=+-]*|[-+][\w-]*", re.ASCII)
#: cmd.exe and PowerShell read these differently within double quotes.
_READ_DIFFERENTLY = re.compile(r'[%$`"“”„]|\\\Z')
#: PowerShell takes the typographic ones for single quotes too.
_SINGLE_QUOTE = re.compile("['‘’‚‛]")


def command_line(words: Sequence[str]) -> str:
    """Return the line that passes these words to a program as they are.

    On Windows one line mostly serves both shells. If none does, it is PowerShell's, and a comment
    gives that of cmd.exe.
    """
    if sys.platform != "win32":
        return shlex.join(words)
    for_cmd = " ".join(map(_cmd_word, words))
    if not any(_READ_DIFFERENTLY.search(word) for word in words):
        return for_cmd
    return f"{' '.join(map(_powershell_word, words))}  # in PowerShell; in cmd.exe: {for_cmd}"


def _cmd_word(word: str) -> str:
    """Within quotes a quote is doubled, and so are the backslashes before any quote.

    cmd.exe expands %NAME% even there, so each % stands outside them, escaped by a caret.
    """
    if _PLAIN_WORD.fullmatch(word):
        return word
    escaped = re.sub(r'(\\+)(?=["%]|\Z)', r"\1\1", word).replace('"', '""')
    return '"' + re.sub("%+", lambda run: '"' + "^%" * len(run[0]) + '"', escaped) + '"'


def _powershell_word(word: str) -> str:
    if _PLAIN_WORD.fullmatch(word):
        return word
    return "'" + _SINGLE_QUOTE.sub(r"\g<0>\g<0>", word) + "'"
