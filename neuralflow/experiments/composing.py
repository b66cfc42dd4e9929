"""Composes one job's config with Hydra, and checks it, without running anything."""

from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.experiments import schema
from neuralflow.experiments.config_files import PACKAGED, UserFolders
from neuralflow.experiments.edits import edit_of, typed_key
from neuralflow.experiments.keys import flat
from neuralflow.experiments.main_job import with_the_papers_network
from neuralflow.experiments.named_values import apply_edits
from neuralflow.experiments.overrides import as_override_value
from neuralflow.experiments.own_equation import adjusted_to_own_equation
from neuralflow.experiments.sweeps import override_key
from neuralflow.experiments.typed_input import plain_config, unresolved


class CheckedJob(NamedTuple):
    config: dict[str, Any]
    labels: dict[str, Any]  # the settings that TensorBoard shows as its HParams
    notices: list[str]  # what the user should be told about it


def parse_overrides(overrides: list[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(overrides)


def compose(primary: str, overrides: list[str]) -> DictConfig:
    """Return the config of one job, with Hydra's own settings under `hydra`."""
    UserFolders.edits = {}
    composed = _composed_by_hydra(primary, overrides)
    typed_keys = {override_key(override) for override in overrides}
    in_files = [edit for edits in reversed(UserFolders.edits.values()) for edit in edits]
    edits = [edit for edit in in_files if not typed_keys & {edit.key, f"~{edit.key}"}]
    stand_ins = [str(key) for key in composed if typed_key(str(key)) != key]
    with open_dict(composed):
        for key, value in unresolved(OmegaConf.masked_copy(composed, stand_ins)).items():
            edits += filter(None, [edit_of(key, value)])
            del composed[key]
    apply_edits(composed, edits)
    return composed


def overrides_to_show(composed: DictConfig, overrides: list[str]) -> list[str]:
    """Return overrides for which Hydra itself, as for --cfg, arrives at the edited values."""
    in_files = [edit.key for edits in UserFolders.edits.values() for edit in edits]
    typed = {each: edit_of(override_key(each)) for each in overrides}
    shown = [each for each, edit in typed.items() if edit is None]
    edited = {*in_files, *(edit.key for edit in typed.values() if edit)}
    for key, value in unresolved(OmegaConf.masked_copy(composed, sorted(edited))).items():
        shown += [f"{key}=null", f"++{key}={as_override_value(value)}"]
    return shown


def _composed_by_hydra(primary: str, overrides: list[str]) -> DictConfig:
    with hydra.initialize_config_dir(str(PACKAGED), version_base="1.3"):
        try:
            return hydra.compose(primary, overrides, return_hydra_config=True)
        # Hydra's checks of a defaults list raise plain errors.
        except (HydraException, ValueError, AssertionError) as error:
            names_experiment = any(each.startswith("experiment=") for each in overrides)
            if names_experiment and "subject" in UserFolders.given_keys:
                raise InputError(
                    "This file holds a whole run, so it takes no experiment."
                ) from error
            if isinstance(error, NeuralFlowError | OmegaConfBaseException | HydraException):
                raise
            raise HydraException(str(error)) from error


def checked_job(composed: DictConfig) -> CheckedJob:
    """Turn what `compose` has returned into the plain config that the job runs with."""
    HydraConfig.instance().set_config(composed)  # for interpolations of the form ${hydra:...}
    own_keys = [str(key) for key in composed if key != "hydra"]
    config = plain_config(OmegaConf.masked_copy(composed, own_keys))
    _check_keys(config)

    typed_keys = [
        override_key(override) for override in unresolved(composed.hydra.overrides)["task"]
    ]
    experiment = composed.hydra.runtime.choices.get("experiment")
    adjusted = adjusted_to_own_equation(config, experiment, set(typed_keys), UserFolders.given_keys)
    config = with_the_papers_network(adjusted.config)

    values = flat(config)
    entries = [key for key in values if edit_of(key) and key.rpartition(".")[0] in typed_keys]
    labels = {
        key: values[key]
        for key in ("name", "seed", *typed_keys, *entries)
        if key in values and not key.startswith(("cache", "monitor"))
    }
    given_keys = {*typed_keys, *UserFolders.given_keys}
    return CheckedJob(config, labels, adjusted.notices + _model_notices(config, given_keys))


def _model_notices(config: dict[str, Any], given_keys: set[str]) -> list[str]:
    """A module replaces the built-in network, which needs no word if that is the experiment's."""
    model = config.get("model", {})
    has_both = model.get("module") is not None and model.get("hidden") is not None
    if has_both and "model.hidden" in given_keys:
        return ["model.hidden is ignored with a model of your own."]
    return []


def _check_keys(config: dict[str, Any]) -> None:
    """Refuse a config that has other keys than its subject's schema.

    Hydra lets `+key=...` and `~key` through, and a misspelt key must not be ignored.
    """
    if config.get("subject") not in schema.SCHEMAS:
        raise InputError("The config names no experiment. Start its `defaults` with `neuralflow`.")
    present = flat(config)
    for key in flat(unresolved(schema.merged_into_schema(config))):
        if key not in present:
            raise InputError(f"{key} cannot be removed. Give it another value, such as null.")
    if config["resume"]:
        raise InputError("Give resume=<run folder> on the command line, not in a config file.")
