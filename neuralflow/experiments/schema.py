"""The typed config of each subject, which is made from its options, and the way back to them.

A subject declares its options once, as a dataclass for Python. OmegaConf knows fewer types, and
takes a function only by its name. So each subject gets a second dataclass here, its *schema*,
against which Hydra checks the keys and values of a config.
"""

from collections.abc import Iterator, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields, make_dataclass
from functools import cache
from typing import Any, NamedTuple, get_args

import omegaconf
import torch
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from neuralflow.checks import natural
from neuralflow.experiments.keys import value_at
from neuralflow.experiments.targets import OptionLoader, config_key
from neuralflow.flowmap.cloud import Cloud
from neuralflow.options import CheckedOptions, option
from neuralflow.runs.subject import RunOptions
from neuralflow.subjects import SUBJECTS

#: The types of options that a schema takes over as they are.
_PLAIN_TYPES = (int, bool, float, str, int | None, str | None)
_SEED_MODULUS = 2**63


@dataclass(frozen=True)
class MonitorOptions(CheckedOptions):
    tensorboard: bool = option(True, "write its events")
    figures: bool = option(True, "draw the final ones")
    progress: bool = option(True, "show a bar")
    measurements: int = option(
        3, "of the error, at even shares of the run and now and then; 0 for the end alone"
    )
    checkpoint_seconds: float = option(2.0, "the least time between checkpoints; 0 for every step")


@dataclass(frozen=True)
class CommandOptions(CheckedOptions):
    """The keys that every config has, and no Python function."""

    name: str = option("${hydra:runtime.choices.experiment}", "the run's label in reports")
    cache: str | None = option(None, "a folder of first fits to share; a sweep has its own")
    monitor: MonitorOptions | None = option(None, "")


class _SchemaField(NamedTuple):
    """A key's type and default, as OmegaConf takes them."""

    annotation: Any
    default: Any


def keys_of(*option_classes: type, prefix: str = "") -> Iterator[tuple[str, Field]]:
    """Yield each dotted config key with its option. The members of one target share their key."""
    for option_class in option_classes:
        for declared in fields(option_class):
            group = _group_class(declared)
            if group:
                yield from keys_of(group, prefix=f"{declared.name}.")
            elif _has_key(declared):
                yield prefix + config_key(declared), declared


def options_of(config: dict[str, Any], cloud: Cloud | None = None) -> RunOptions:
    """Return the subject's checked options, with the objects that the `_target_`s name.

    A stored run passes its own `cloud`, which then stands for the one that `domain` would make.
    """
    option_class = SUBJECTS[config["subject"]].Options
    loader = OptionLoader(config, {"domain": cloud} if cloud else {})
    # A user's module draws its first weights from the global generator.
    torch.manual_seed(natural("seed", config.get("seed", 0)) % _SEED_MODULUS)
    values: dict[str, Any] = {}
    for declared in filter(_has_key, fields(option_class)):
        value = value_at(config, config_key(declared))
        group = _group_class(declared)
        values[declared.name] = group(**value) if group else loader.load(declared, value)
    if values.get("model") is not None:  # the user's module replaces the experiment's network
        values["hidden"] = None
    return option_class(**values)


def merged_into_schema(config: dict[str, Any]) -> DictConfig:
    """Check a config against its subject's schema, and give the keys it lacks their defaults."""
    merged = OmegaConf.merge(_defaults_of(config["subject"]), config)  # which makes a copy
    assert isinstance(merged, DictConfig)
    return merged


class _SharedStore(dict[str, Any]):
    """The contents of Hydra's store, which each composition would otherwise copy in full.

    Sharing is safe, since the store hands out a copy of whatever config is loaded from it.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> "_SharedStore":
        return self


def register() -> None:
    """Offer the schemas to Hydra, as the choices of the group `schema`. Each is built once."""
    store = ConfigStore.instance()
    store.repo = _SharedStore(store.repo)
    for name, schema in SCHEMAS.items():
        if f"{name}.yaml" not in store.repo.get("schema", {}):
            store.store(group="schema", name=name, node=schema, package="_global_")


@cache
def _defaults_of(subject: str) -> Any:
    return OmegaConf.structured(SCHEMAS[subject])


def _has_key(declared: Field) -> bool:
    """Return False for an option that only Python has, such as a callback."""
    return declared.metadata["key"] is not None


def _group_class(declared: Field) -> type[CheckedOptions] | None:
    """Return the class of an option that is itself a group of options, such as `first_fit`."""
    for member in get_args(declared.type):
        if isinstance(member, type) and CheckedOptions in member.__mro__:
            return member
    return None


def _schema_field(declared: Field) -> _SchemaField:
    annotation: Any = declared.type
    load = declared.metadata["load"]
    is_required = declared.default is MISSING
    default = omegaconf.MISSING if is_required else declared.default
    if default == ():
        return _SchemaField(list[str], field(default_factory=list))
    if load == "member" or (load == "target" and is_required):
        return _SchemaField(dict[str, Any], omegaconf.MISSING)
    if declared.metadata["check"] and float in (annotation, *get_args(annotation)):
        # Text is allowed for `auto`, and for numbers such as 1/100. The option's check has the say.
        return _SchemaField(int | float | str | annotation, default)
    if annotation in _PLAIN_TYPES:
        return _SchemaField(annotation, default)
    if annotation == Sequence[int] | None:
        return _SchemaField(list[int] | None, default)
    return _SchemaField(Any, default)


def _make_schema(class_name: str, leaves: dict[str, _SchemaField]) -> type:
    """Make the dataclass for these dotted keys. Each group of keys becomes a nested dataclass."""
    entries: list[Any] = []
    groups: dict[str, dict[str, _SchemaField]] = {}
    for key, leaf in leaves.items():
        name, dot, inner_key = key.partition(".")
        if dot:
            groups.setdefault(name, {})[inner_key] = leaf
        else:
            entries.append((name, leaf.annotation, leaf.default))
    for name, inner_leaves in groups.items():
        group = _make_schema(f"{class_name}_{name}", inner_leaves)
        entries.append((name, group, field(default_factory=group)))
    schema = make_dataclass(class_name, entries)
    # Pickle finds a class by its module and name, and so it reaches the workers of a sweep.
    schema.__module__ = __name__
    globals()[class_name] = schema
    return schema


def _subject_schema(name: str, option_class: type[RunOptions]) -> type:
    leaves = {"subject": _SchemaField(str, name)}
    for key, declared in keys_of(option_class, CommandOptions):
        leaves[key] = _schema_field(declared)
    return _make_schema(f"{name}_config", leaves)


SCHEMAS = {name: _subject_schema(name, subject.Options) for name, subject in SUBJECTS.items()}
