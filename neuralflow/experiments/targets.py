"""Turns the `_target_`s and dotted names of a config into Python objects.

A *target* is a dict such as {"_target_": "my_file.field", "damping": 0.2}. It names a function, a
class or a factory, and its other keys are the arguments.
"""

import inspect
import os
import sys
from collections.abc import Iterable
from dataclasses import MISSING, Field, dataclass
from functools import partial, reduce
from importlib import import_module
from typing import Any

from hydra.utils import instantiate

from neuralflow.errors import InputError
from neuralflow.experiments.keys import is_target
from neuralflow.flowmap.cloud import Cloud
from neuralflow.flowmap.cloud_files import is_file_name
from neuralflow.spelling import did_you_mean


def config_key(declared: Field) -> str:
    """Return the key of an option in a config, which is its name unless it declares another."""
    return declared.metadata["key"] or declared.name


@dataclass
class OptionLoader:
    """Makes the options' values from one config, each in the way that its `load` declares.

    `neuralflow.options.option` describes those ways.
    """

    config: dict[str, Any]
    #: The objects that have been made, by their keys. Several options may share one.
    loaded: dict[str, Any]

    def load(self, declared: Field, value: Any) -> Any:
        """Return the value of an option, given that of its key."""
        key = config_key(declared)
        way = declared.metadata["load"]
        if way == "names":
            return [self._invariant(name) for name in value]
        if way == "nested":
            return self._nested(key, value)
        if not way or value is None:
            return value
        if way == "either":
            if key in self.loaded:
                return self.loaded[key]
            if key == "domain" and isinstance(value, str) and names_a_file(value):
                return Cloud(value)
            if isinstance(value, str):  # unlike a dict, text can override a list
                value = {"_target_": value}
            if not is_target(value):
                return value
        if key not in self.loaded:
            self.loaded[key] = load_target(key, value)
        target = self.loaded[key]
        if way != "member":
            return target
        if declared.default is MISSING and not hasattr(target, declared.name):
            raise InputError(f"The {key} lacks `{declared.name}`: {declared.metadata['doc']}.")
        return getattr(target, declared.name, declared.default)

    def _nested(self, key: str, value: Any) -> Any:
        """Return the value with objects in place of its dotted names and targets, at any depth."""
        if isinstance(value, list):
            return [self._nested(key, item) for item in value]
        if isinstance(value, dict):
            target = {
                name: item if name.startswith("_") else self._nested(key, item)
                for name, item in value.items()
            }
            return load_target(key, target)
        if not _is_dotted_name(value):
            return value
        owner, *members = value.split(".")
        if owner not in self.loaded:
            return load_target(key, {"_target_": value})
        try:
            return reduce(getattr, members, self.loaded[owner])  # as in equation.heater
        except AttributeError:
            raise InputError(f"{key} is {value}, but the {owner} has no such member.") from None

    def _invariant(self, name: str) -> Any:
        """Return an ODE's invariant, bound to those of the field's constants that it takes."""
        function = load_target("conserve", {"_target_": name})
        parameters = inspect.signature(function).parameters
        constants = {
            constant: value
            for constant, value in self.config.get("field", {}).items()
            if constant in parameters and value is not None
        }
        return partial(function, **constants)


def _is_dotted_name(value: object) -> bool:
    if not isinstance(value, str) or "." not in value:
        return False
    return all(part.isidentifier() for part in value.split("."))


def names_a_file(text: str) -> bool:
    """Return whether text such as data.csv is a path, and not a member of the module `data`."""
    if not is_file_name(text) or not _is_dotted_name(text) or os.path.exists(text):
        return is_file_name(text)
    try:
        found_target("domain", text)
    except InputError:
        return True
    return False


def search_targets_in(folder: str) -> None:
    """Put a folder on the import path. A console script lacks even the working folder there."""
    if folder not in sys.path:
        sys.path.insert(0, folder)


def found_target(key: str, name: str) -> Any:
    """Import the object with this dotted name. An error names `key` as the setting at fault."""
    search_targets_in(os.getcwd())
    try:
        path, *members = name.split(".")
        found = import_module(path)
        for member in members:
            path = f"{path}.{member}"
            is_submodule = hasattr(found, "__path__") and not hasattr(found, member)
            found = import_module(path) if is_submodule else getattr(found, member)
        return found
    except Exception as error:  # importing runs the user's code
        hint = ""
        if isinstance(error, AttributeError) and error.name:
            hint = did_you_mean(error.name, dir(error.obj))
        raise InputError(
            f"{key}: cannot load {name} ({type(error).__name__}: {error}).{hint} Write "
            "module.name, for a package or a file in the working folder."
        ) from None


def load_target(key: str, spec: Any) -> Any:
    """Return the object that a target stands for.

    A class or a factory is called with the arguments. A function that needs further arguments gets
    these bound. Keys that are null are left out, so that the target's own defaults apply.
    """
    if not isinstance(spec, dict) or not isinstance(spec.get("_target_"), str):
        raise InputError(f"{key} needs a `_target_`, such as my_file.my_function.")
    spec = {
        name: value for name, value in spec.items() if value is not None and name != "_partial_"
    }
    name = spec["_target_"]
    target = found_target(key, name)
    arguments = {name: value for name, value in spec.items() if not name.startswith("_")}
    unknown = unknown_arguments(target, arguments)
    if unknown:
        known = [f"{key}.{parameter}" for parameter in inspect.signature(target).parameters]
        remedy = did_you_mean(unknown[0], known) or " Leave it out."
        raise InputError(f"{name} has no argument {unknown[0]}.{remedy}")
    try:
        return _applied(target, arguments, spec)
    except Exception as error:
        cause = error.__cause__ or error  # Hydra wraps what a constructor raises
        raise InputError(
            f"{key}: calling {name} failed ({type(cause).__name__}: {cause}). Its arguments are "
            f"the keys {key}.NAME."
        ) from error


def _applied(target: Any, arguments: dict[str, Any], spec: dict[str, Any]) -> Any:
    if inspect.isclass(target):
        if any(callable(value) for value in arguments.values()):
            return target(**arguments)  # Hydra would take a callable dataclass apart
        return instantiate(spec, _convert_="all")
    if not inspect.isfunction(target) and not arguments:
        return target  # a module, or an object that is ready for use
    signature = inspect.signature(target)
    bound = signature.bind_partial(**arguments).arguments
    needs_more = any(
        parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD
        for name, parameter in signature.parameters.items()
        if name not in bound
    )
    return partial(target, **arguments) if needs_more else target(**arguments)


def unknown_arguments(target: Any, names: Iterable[str]) -> list[str]:
    """Return those of the names that the target is known to have no argument for."""
    try:
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):
        return []
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return []
    return [name for name in names if name not in parameters]
