"""Spares Hydra and OmegaConf the work that they would repeat for each of the tests' commands.

A text is parsed once, and each choice of the packaged config files is merged once. Overrides of
values are applied to a fresh copy each time, and a user's files are always merged anew. Commands
in other processes go without all this.
"""

import pickle
from collections import defaultdict
from copy import deepcopy
from dataclasses import replace
from functools import cache

from hydra._internal import config_loader_impl
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.defaults_list import Overrides, create_defaults_list
from omegaconf import OmegaConf, base

from neuralflow.experiments.config_files import PRIMARY

_merge = ConfigLoaderImpl._compose_config_from_defaults_list
_load = OmegaConf.load
_parsed = {}
_lists = {}
_merged = {}  # by the identity of a list that `_lists` keeps alive


def install():
    config_loader_impl.create_defaults_list = _defaults_list
    ConfigLoaderImpl._compose_config_from_defaults_list = _merged_config
    OmegaConf.load = staticmethod(_parsed_file)
    base.parse = cache(base.parse)
    base.Metadata.__deepcopy__ = _copied_metadata


def _parsed_file(file):
    if not hasattr(file, "seek"):
        return _load(file)
    text = file.read()
    if text not in _parsed:
        file.seek(0)
        _parsed[text] = pickle.dumps(_load(file))
    return pickle.loads(_parsed[text])


def _copied_metadata(metadata, memo):
    """Each value of a config has metadata, of which only two entries are mutable."""
    twin = object.__new__(type(metadata))
    vars(twin).update(vars(metadata))
    twin.flags = dict(metadata.flags)
    resolved = metadata.resolver_cache
    twin.resolver_cache = deepcopy(resolved, memo) if resolved else defaultdict(dict)
    return twin


def _defaults_list(repo, config_name, overrides_list, **options):
    sources = repo.get_sources()
    if config_name != PRIMARY or {each.provider for each in sources} - {"hydra", "main", "schema"}:
        return create_defaults_list(repo, config_name, overrides_list, **options)
    values = Overrides(repo, overrides_list).config_overrides
    choices = [each.input_line for each in overrides_list if each not in values]
    key = repr((sources, choices, options))
    if key not in _lists:
        _lists[key] = create_defaults_list(repo, config_name, overrides_list, **options)
        _merged[id(_lists[key].defaults)] = None
    return replace(_lists[key], config_overrides=values)


def _merged_config(loader, defaults, repo):
    key = id(defaults)
    if _merged.get(key):
        return pickle.loads(_merged[key])
    config = _merge(loader, defaults, repo)
    if key in _merged:
        _merged[key] = pickle.dumps(config)
    return config
