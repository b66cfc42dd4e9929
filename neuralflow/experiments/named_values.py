"""Applies the user's edits of `domain`, `initial` and `atol` to a config; see `edits.py`.

A whole value takes the place of the one before it, and a dotted key changes one entry. Only the
arguments of a `_target_` are merged, as they are under every other key.
"""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from neuralflow.errors import InputError
from neuralflow.experiments.edits import Edit
from neuralflow.experiments.keys import NAMED_KEYS, is_target
from neuralflow.experiments.targets import found_target, unknown_arguments
from neuralflow.experiments.typed_input import read_named_text, unresolved
from neuralflow.experiments.yaml_writing import escaped
from neuralflow.spelling import did_you_mean


def apply_edits(config: DictConfig, edits: Iterable[Edit]) -> None:
    """Make the edits in their order. Text that stands for a flow map's dict or list becomes one."""
    before = unresolved(OmegaConf.masked_copy(config, list(NAMED_KEYS)))
    is_flow_map = config.get("subject") == "flow_map"
    values = {key: _read(key, value) if is_flow_map else value for key, value in before.items()}
    begun = set()  # the dicts that edits have begun, and so may add to
    for edit in edits:
        key = edit.key
        if key not in values:
            raise InputError(
                f"This experiment has no key {key}. `neuralflow --cfg job` lists its keys."
            )
        if edit.path is None:
            values[key] = _replaced(key, values[key], _read(key, edit.value), is_flow_map)
            begun.discard(key)
            continue
        old = _editable(edit, values, config)
        if old == {}:
            begun.add(key)
        values[key] = _edited(old, edit.path, replace(edit, may_add=edit.may_add or key in begun))

    if isinstance(values.get("domain"), dict) and "initial" in values:
        values["initial"] = _with_plain_names(values["initial"], list(values["domain"]))
    with open_dict(config):
        for key, value in values.items():
            config[key] = value


def _read(key: str, value: Any) -> Any:
    return read_named_text(key, value) if isinstance(value, str) else deepcopy(value)


def _replaced(key: str, old: Any, new: Any, is_flow_map: bool) -> Any:
    """Return a file's whole value. A dict of arguments for the old target is merged into that."""
    if not (is_target(old) and isinstance(new, dict)):
        return new
    may_be_names = is_flow_map and not is_target(new)
    if may_be_names and unknown_arguments(found_target(key, old["_target_"]), new):
        return new
    return OmegaConf.to_container(OmegaConf.merge(old, new))


def _editable(edit: Edit, values: dict[str, Any], config: DictConfig) -> Any:
    """Return the present value as a list or a dict, in which the edit can find its entry."""
    old = _read(edit.key, values[edit.key])
    if isinstance(old, str) and old.startswith("${"):
        resolved = config[edit.key]
        old = OmegaConf.to_container(resolved) if OmegaConf.is_config(resolved) else resolved
    is_by_index = str(edit.path).partition(".")[0].isdecimal()
    if isinstance(old, dict) or (isinstance(old, list) and is_by_index):
        return old
    if old is None or old == "???" or isinstance(old, list) and _begins_a_dict(edit):
        return {}
    states = values.get("initial") or values.get("domain")
    if edit.key == "atol" and not isinstance(old, list):
        if isinstance(states, dict) and not is_target(states):
            return dict.fromkeys(states, old)
    elif isinstance(old, str) and all(part.isidentifier() for part in old.split(".")):
        return {"_target_": old}
    raise InputError(
        f"{edit.dotted_key} cannot be set, since the entries of {edit.key} have no names. Give "
        f'the whole of it, as in "{edit.key}={{NAME: ..., NAME: ...}}".'
    )


def _begins_a_dict(edit: Edit) -> bool:
    return edit.may_add or edit.path == "_target_"


def _edited(old: Any, path: str, edit: Edit) -> Any:
    """Return a list or a dict with the entry at the dotted path set. Null removes a named one."""
    value = _read(edit.dotted_key, edit.value) if not is_target(old) else edit.value
    if path == "log" and not isinstance(old, dict):
        return {"log": value}
    name, rest = _first_name(path, old)
    if isinstance(old, list) and name.isdecimal() and int(name) < len(old):
        entries = list(old)
        entries[int(name)] = _edited(old[int(name)], rest, edit) if rest else value
        return entries
    if not isinstance(old, dict):
        raise InputError(f"There is no {edit.dotted_key}: that part of {edit.key} is {old}.")
    if is_target(old):  # its loader knows the arguments
        edit = replace(edit, may_add=True)
    if name not in old and not edit.may_add and name != "_target_":
        raise InputError(
            f"There is no {edit.dotted_key}.{did_you_mean(name, list(map(str, old)))} The names "
            f"are {', '.join(map(str, old))}. Add one with +{edit.dotted_key}=... on the command "
            f"line, or give the whole {edit.key}."
        )
    if rest:
        return old | {name: _edited(old.get(name, {}), rest, edit)}
    if name == "_target_" and not is_target(old) and not edit.may_add:
        return {name: value}
    if value is None and not is_target(old):
        return {other: entry for other, entry in old.items() if other != name}
    return old | {name: value}


def _first_name(path: str, old: Any) -> tuple[str, str]:
    """Split a dotted path after its first name, which may have dots itself."""
    names = [name for name in old if isinstance(name, str)] if isinstance(old, dict) else []
    known = [name for name in names if f"{path}.".startswith(f"{name}.")]
    name = max(known, key=len, default=path.partition(".")[0])
    return name, path[len(name) + 1 :]


def _with_plain_names(initial: Any, axes: list[Any]) -> Any:
    """Keep OmegaConf from taking the name of an axis, such as ${k}, for a reference."""
    if isinstance(initial, dict):
        return {name: _with_plain_names(entry, axes) for name, entry in initial.items()}
    if isinstance(initial, list):
        return [_with_plain_names(entry, axes) for entry in initial]
    return escaped({"name": initial})["name"] if initial in axes else initial
