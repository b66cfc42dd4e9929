"""Rewrites settings as people type them into the strict grammar of Hydra's overrides.

For example, `Double-Well` becomes `experiment=double_well`, `field=my.f` becomes
`++field._target_=my.f`, and `h=π/8` gets the quotes without which Hydra would refuse it.
"""

import json
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from neuralflow.errors import InputError
from neuralflow.experiments import condition_calls, config_files
from neuralflow.experiments.edits import edit_of, for_hydra
from neuralflow.experiments.formulas import is_formula
from neuralflow.experiments.keys import NAMED_KEYS, PATH_KEYS, TARGET_KEYS, normalized_key
from neuralflow.experiments.typed_input import decimal_comma_error
from neuralflow.experiments.yaml_files import NO_BREAK_SPACE
from neuralflow.experiments.yaml_limits import MAX_DEPTH, too_deep
from neuralflow.flowmap.cloud_files import is_file_name
from neuralflow.spelling import did_you_mean

_NULL_WORDS = ("null", "none")
_QUOTES = ("'", '"')
#: The ends of keys whose whole numbers people write as 1e4.
_COUNT_ENDINGS = ("steps", "sobol", "nodes")
#: Keys that cannot be 0, so that 0,5 is no sweep over 0 and 5.
_POSITIVE_KEYS = ("eps", "h", "tol", "rtol")
_WITH_LEADING_ZERO = re.compile(r"0\d+(?:[eE][-+]?\d+)?")
_HYDRA_NAME = re.compile(r"(?!(?:null|true|false|inf|nan)$)[a-z_]\w*", re.ASCII | re.IGNORECASE)
_QUOTED_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")


def to_overrides(settings: list[str], multirun: bool) -> list[str]:
    """Return Hydra's overrides for these words. The user's config folders must be in use already.

    Words without a value name experiments or sweeps, unless they start with Hydra's `~`.
    """
    names = [word for word in settings if "=" not in word and not word.startswith("~")]
    overrides = [
        _with_stand_in(_override(word, multirun)) for word in settings if word not in names
    ]
    if names:
        overrides.insert(0, _group_override(",".join(names)))
    return overrides


def quoted(text: str) -> str:
    """Return any text as one value of Hydra's grammar.

    There a quote within the text is escaped, and backslashes are doubled only before a quote.
    """

    def escape(match: re.Match[str]) -> str:
        backslashes, quote = match.groups()
        return backslashes * 2 + ("\\'" if quote else "")

    return "'" + re.sub(r"(\\*)('|$)", escape, text) + "'"


def as_override_value(value: Any) -> str:
    """Write plain data in Hydra's grammar. A dict whose keys that lacks is written as text."""
    if isinstance(value, list):
        return f"[{','.join(map(as_override_value, value))}]"
    if not isinstance(value, dict):
        return quoted(value) if isinstance(value, str) else json.dumps(value)
    if not all(_HYDRA_NAME.fullmatch(str(name)) for name in value):
        return quoted(json.dumps(value, ensure_ascii=False))
    return "{" + ",".join(f"{name}:{as_override_value(item)}" for name, item in value.items()) + "}"


def bracket_depths(text: str) -> list[int]:
    """Return the number of open brackets before each character, and at the end of the text.

    Brackets within quotes do not count.
    """
    masked = _QUOTED_TEXT.sub(lambda match: "_" * len(match[0]), text)
    depth = 0
    depths = [depth]
    for character in masked:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        depths.append(depth)
    return depths


def _with_stand_in(override: str) -> str:
    """Rewrite an override of one entry of a named value, as `edits.py` describes."""
    key, equals, value = override.partition("=")
    edit = edit_of(key.lstrip("+~"))
    if edit is None or edit.path is None:
        return override
    if key.startswith("~"):
        return f"++{edit.stand_in}=null"
    return f"{for_hydra(key)}{equals}{value}"


def _override(word: str, multirun: bool) -> str:
    """Rewrite one `key=value`. Hydra's prefixes `+`, `++` and `~` add, force and delete a key."""
    typed_key, equals, value = word.partition("=")
    if not equals:
        return word
    key = normalized_key(typed_key.strip().lstrip("+~"))
    prefix = typed_key.removesuffix(typed_key.lstrip("+~"))
    if key in PATH_KEYS and value != "null" and not value.startswith(_QUOTES):
        return f"{prefix}{key}={quoted(value)}"
    if key != "name" and NO_BREAK_SPACE.search(word):
        raise InputError(f"{word} has a no-break space. Type a plain one.")
    if max(bracket_depths(value)) > MAX_DEPTH:
        raise too_deep(key)
    if not prefix and any(f"{key}.".startswith(f"{target}.") for target in TARGET_KEYS):
        prefix = "++"  # the target itself says which arguments it has

    value = value.strip()
    if not value or value.startswith(_QUOTES):
        return f"{prefix}{key}={value}"
    items = _split_at_commas(value)
    if _has_decimal_comma(key, items):
        raise decimal_comma_error(key, value)
    if key in TARGET_KEYS and re.fullmatch(r"[\w.,:]+", value) and value.lower() not in _NULL_WORDS:
        dotted_name = value.replace(".py:", ".").replace(":", ".")  # also my_file.py:my_field
        return f"++{key}._target_={dotted_name}"
    if key == "initial" and re.fullmatch(r"[\w.]+:\w+", value):
        items = [value.replace(".py:", ".").replace(":", ".")]
    if not multirun and _is_list_without_brackets(key, items):
        items = [f"[{value}]"]
    return f"{prefix}{key}={','.join(_item(key, item) for item in items)}"


def _split_at_commas(value: str) -> list[str]:
    """Split at the commas outside all brackets, which separate the values of a sweep."""
    depths = bracket_depths(value)
    commas = [k for k, character in enumerate(value) if character == "," and depths[k] == 0]
    starts = [0, *(comma + 1 for comma in commas)]
    ends = [*commas, len(value)]
    return [value[start:end].strip() for start, end in zip(starts, ends)]


def _has_decimal_comma(key: str, items: list[str]) -> bool:
    """Return whether the items look like the halves of a number, as in eps=0,5 or t_end=1,05."""
    if key in _POSITIVE_KEYS and "0" in items[:-1]:
        return True
    return any(_WITH_LEADING_ZERO.fullmatch(item) for item in items[1:])


def _is_list_without_brackets(key: str, items: list[str]) -> bool:
    """Return whether the items are one value, as in model.hidden=8,8 or domain=(0,1),(0,2)."""
    if len(items) == 1:
        return False
    if key == "domain":
        return not items[0].startswith(("[[", "{")) and not is_file_name(items[0])
    if key == "initial":
        return not items[0].startswith(("[", "(", "{"))
    return key == "model.hidden"


def _item(key: str, item: str) -> str:
    """Rewrite one value of a key, which in a sweep has several."""
    if key in config_files.GROUPS and re.fullmatch(r"[\w-]+", item) and item != "null":
        return config_files.matching_choice(key, item) or item
    if key in ("hydra/launcher", "hydra/sweeper"):
        return config_files.matching_choice(key, item) or item.lower()
    if key in NAMED_KEYS and (item.startswith(("(", "[", "{")) or is_file_name(item)):
        return quoted(item)  # as text it can take the place of a list or a dict alike
    if key.partition(".")[0] in NAMED_KEYS and not item.startswith("(") and not _is_for_hydra(item):
        return quoted(item)
    if key == "boundary" and condition_calls.has_call(item):
        return quoted(item)
    if key == "model.hidden" and item.isdecimal():
        return f"[{item}]"
    if key == "name" and _name_needs_quotes(item):
        return quoted(item)
    may_be_a_name = key == "name" or key.startswith((*TARGET_KEYS, "hydra"))
    if item.lower() in _NULL_WORDS and not may_be_a_name:
        return "null"
    if key.endswith(_COUNT_ENDINGS) and re.fullmatch(r"\d+[eE]\d", item):
        return str(int(float(item)))
    if item.startswith("(") and is_formula(item[1:-1]) and key != "model.hidden":
        item = item[1:-1]  # (1/2) is a number, and no list
    if item.startswith(("(", "[")):
        item = item.replace("(", "[").replace(")", "]").replace(",]", "]")
    return "".join(map(_quoted_if_formula, re.split(r"([\[\],])", item)))


def _is_for_hydra(item: str) -> bool:
    """Return whether Hydra's grammar has this value, which a name such as µ or Log(1,9) is not."""
    try:
        OverridesParser.create().parse_overrides([f"key={item}"])
    except HydraException:
        return False
    return True


def _name_needs_quotes(name: str) -> bool:
    """Return whether Hydra would refuse or respell a run's name that is no interpolation."""
    if re.fullmatch(r"[-+.\d][-+.\w]*|true|false|inf|nan", name, re.IGNORECASE):
        return True
    has_odd_sign = re.search(r"[^\w.${}:, -]", name) is not None
    return (has_odd_sign or not name.isascii()) and "${" not in name


def _quoted_if_formula(token: str) -> str:
    """Quote a formula that has one of the signs which Hydra's grammar lacks."""
    return quoted(token) if re.search(r"[\^π−]", token) and is_formula(token) else token


def _group_override(names: str) -> str:
    """Return the override that chooses these experiments or sweeps, which commas separate."""
    for group in config_files.GROUPS:
        matches = [config_files.matching_choice(group, name) for name in names.split(",")]
        if all(matches):
            return f"{group}={','.join(map(str, matches))}"
    file = config_files.find(Path(), names)
    if file:
        raise InputError(
            f"There is no experiment {names}. For the file of that name, write {file}."
        )
    if Path(names).is_dir():
        raise InputError(f"{names} is a folder. To go on with its run, write resume={names}.")
    known = [name for group in config_files.GROUPS for name in config_files.choices(group)]
    raise InputError(
        f"There is no experiment {names}.{did_you_mean(names, known)} `neuralflow --help` lists "
        "them, and settings are written as key=value."
    )
