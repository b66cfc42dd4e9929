"""From the `_target_`s and dotted names of a configuration to Python objects."""

import inspect
import os
import sys
from collections.abc import Iterable
from dataclasses import MISSING, Field
from functools import partial, reduce
from importlib import import_module
from typing import Any

from hydra.utils import instantiate

from neuralflow.errors import InputError
from neuralflow.experiments.messages import guess


def load_option(each: Field, value: Any, config: dict[str, Any], loaded: dict[str, Any]) -> Any:
    """An option's value from its key's. `loaded` keeps the targets that several options share."""
    key, how = each.metadata["key"] or each.name, each.metadata["load"]
    if how == "names":
        return [_invariant(name, config) for name in value]
    if how == "nested":
        return _nested(key, value, loaded)
    if how == "either" and isinstance(value, str):  # unlike a dict, text can override a list
        value = {"_target_": value}
    if not how or value is None or how == "either" and not isinstance(value, dict):
        return value
    if key not in loaded:
        loaded[key] = load_target(key, value)
    if how != "member":
        return loaded[key]
    if each.default is MISSING and not hasattr(loaded[key], each.name):
        raise InputError(f"The {key} lacks `{each.name}`: {each.metadata['doc']}.")
    return getattr(loaded[key], each.name, each.default)


def _nested(key: str, value: Any, loaded: dict[str, Any]) -> Any:
    """The value with objects in place of its dotted names and its `_target_`s, at any depth."""
    if isinstance(value, list):
        return [_nested(key, each, loaded) for each in value]
    if isinstance(value, dict):
        parts = {k: v if k[:1] == "_" else _nested(key, v, loaded) for k, v in value.items()}
        return load_target(key, parts)
    first, *rest = value.split(".") if isinstance(value, str) else [""]
    if not rest or not all(part.isidentifier() for part in (first, *rest)):
        return value
    if first not in loaded:
        return load_target(key, {"_target_": value})
    try:
        return reduce(getattr, rest, loaded[first])
    except AttributeError:
        raise InputError(f"{key} is {value}, but the {first} has no such member.") from None


def _invariant(name: str, config: dict[str, Any]) -> Any:
    """An invariant of an ODE gets those of the field's constants that it has arguments for."""
    function = load_target("conserve", {"_target_": name})
    accepted = inspect.signature(function).parameters
    constants = config.get("field", {}).items()
    return partial(function, **{k: v for k, v in constants if k in accepted and v is not None})


def search_targets_in(folder: str) -> None:
    """A console script lacks the working folder on its path, and a `_target_` may point there."""
    if folder not in sys.path:
        sys.path.insert(0, folder)


def found_target(key: str, name: str) -> Any:
    search_targets_in(os.getcwd())
    try:
        found, parts = None, name.split(".")
        for count, part in enumerate(parts, 1):
            inner = count == 1 or hasattr(found, "__path__") and not hasattr(found, part)
            found = import_module(".".join(parts[:count])) if inner else getattr(found, part)
        return found
    except Exception as error:
        cause = error if isinstance(error, AttributeError) else AttributeError()
        near = guess(cause.name, dir(cause.obj)) if cause.name else ""
        raise InputError(
            f"{key}: cannot load {name} ({type(error).__name__}: {error}).{near} Write "
            "module.name, for a package or a file in the working folder."
        ) from None


def load_target(key: str, spec: Any) -> Any:
    """A class or a factory is called. A function that needs more arguments gets these bound.

    Keys that are null are left out, so the target's own defaults apply.
    """
    if not isinstance(spec, dict) or not isinstance(name := spec.get("_target_"), str):
        raise InputError(f"{key} needs a `_target_`, such as my_file.my_function.")
    spec = {k: v for k, v in spec.items() if v is not None and k != "_partial_"}
    target, arguments = found_target(key, name), {k: v for k, v in spec.items() if k[:1] != "_"}
    if unknown := not_taken_by(target, arguments):
        near = guess(unknown[0], [f"{key}.{each}" for each in inspect.signature(target).parameters])
        raise InputError(f"{name} has no argument {unknown[0]}.{near or ' Leave it out.'}")
    try:
        if inspect.isclass(target):  # Hydra would take a callable dataclass apart
            made = any(callable(each) for each in arguments.values())
            return target(**arguments) if made else instantiate(spec, _convert_="all")
        if not inspect.isfunction(target) and not arguments:
            return target
        signature = inspect.signature(target)
        given = signature.bind_partial(**arguments).arguments
        unbound = [p for p in signature.parameters.values() if p.name not in given]
        if any(p.default is p.empty and p.kind != p.VAR_KEYWORD for p in unbound):
            return partial(target, **arguments)
        return target(**arguments)
    except Exception as error:
        cause = error.__cause__ or error
        raise InputError(
            f"{key}: calling {name} failed ({type(cause).__name__}: {cause}). Its arguments are "
            f"the keys {key}.NAME."
        ) from error


def not_taken_by(target: Any, names: Iterable[str]) -> list[str]:
    """The names that it is known to have no argument for."""
    try:
        accepted = inspect.signature(target).parameters
    except (TypeError, ValueError):
        return []
    any_name = any(each.kind == each.VAR_KEYWORD for each in accepted.values())
    return [] if any_name else [name for name in names if name not in accepted]
