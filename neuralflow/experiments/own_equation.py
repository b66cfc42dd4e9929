"""Adjusts a config in which a user's own equation has replaced that of an experiment.

With `field=my_ode.field`, every other key is still the experiment's. The run should not bear the
experiment's name or pass on its equation's arguments, and the user should hear what else it keeps.
"""

from typing import Any, NamedTuple

from neuralflow.errors import InputError
from neuralflow.experiments import about
from neuralflow.experiments.config_files import packaged_experiment
from neuralflow.experiments.targets import found_target, unknown_arguments


class AdjustedConfig(NamedTuple):
    config: dict[str, Any]
    notices: list[str]  # sentences for the user


def adjusted_to_own_equation(
    config: dict[str, Any], experiment: str | None, typed_keys: set[str], file_keys: set[str]
) -> AdjustedConfig:
    """Return the config for the user's equation, or the same one if the equation is not new.

    Args:
        experiment: the one that the config builds on, or None if a file holds the whole run.
        typed_keys: the dotted keys that the user has given on the command line.
        file_keys: those that the user's files have set.
    """
    key = about.equation_key(config)
    if key is None:
        return AdjustedConfig(config, [])
    target = config[key].get("_target_")
    own_name = about.target_text({"_target_": target})
    if not experiment:
        if f"{key}._target_" in typed_keys and "name" not in typed_keys:
            config = config | {"name": own_name}  # the file's name was that of another equation
        return AdjustedConfig(config, [])

    base = packaged_experiment(experiment)
    if not target or key not in base or target == base[key]["_target_"]:
        return AdjustedConfig(config, [])
    given_keys = typed_keys | file_keys
    if "name" not in given_keys and config["name"] == base["name"]:
        config = config | {"name": own_name}
    inherited = [
        name for name in base[key] if name != "_target_" and f"{key}.{name}" not in given_keys
    ]
    config = config | {key: _without_unknown_arguments(key, config[key], inherited)}
    return AdjustedConfig(config, _inheritance_notices(config, given_keys, base["name"], own_name))


def _without_unknown_arguments(
    key: str, spec: dict[str, Any], inherited: list[str]
) -> dict[str, Any]:
    """Drop those arguments of the experiment's equation that the user's does not take."""
    try:
        dropped = unknown_arguments(found_target(key, spec["_target_"]), inherited)
    except InputError:
        return spec  # a target that cannot be loaded is reported when the options are made
    return {name: value for name, value in spec.items() if name not in dropped}


def _inheritance_notices(
    config: dict[str, Any], given_keys: set[str], experiment: str, own_name: str
) -> list[str]:
    """Point out a domain, an interval or a flow map's start that is still the experiment's."""
    settled = {key.partition(".")[0] for key in given_keys}
    if "position" in config:
        settled.add("domain")  # a wave lives on all of space, and its domain is only a grid
    facts = about.facts(config) | {key: str(config.get(key)) for key in ("initial", "atol")}
    named = {"domain": "domain", "t_end": "interval", "initial": "initial", "atol": "atol"}
    return [
        f"The {fact} {facts[fact]} is taken over from the experiment {experiment}. Set `{key}` if "
        f"it does not suit {own_name}."
        for key, fact in named.items()
        if config.get(key) is not None and key not in settled
    ]
