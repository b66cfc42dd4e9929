"""Composes one job's config with Hydra, and checks it, without running anything."""

from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from neuralflow.errors import InputError, NeuralFlowError
from neuralflow.experiments import schema
from neuralflow.experiments.config_files import PACKAGED, UserFolders
from neuralflow.experiments.keys import flat
from neuralflow.experiments.main_job import with_the_papers_network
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

    typed_keys = [override_key(override) for override in composed.hydra.overrides.task]
    experiment = composed.hydra.runtime.choices.get("experiment")
    adjusted = adjusted_to_own_equation(config, experiment, set(typed_keys), UserFolders.given_keys)
    config = with_the_papers_network(adjusted.config)

    values = flat(config)
    labels = {
        key: values[key]
        for key in ("name", "seed", *typed_keys)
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
