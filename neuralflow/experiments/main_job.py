"""Gives the main job, the Lotka–Volterra flow map of the paper's section 10.1, the paper's network.

The experiment's file cannot name that network, since a user's own field would inherit it. So it is
set here, for the paper's problem alone. Whatever else builds on the experiment sizes itself.
"""

from typing import Any

_FIELD = {"_target_": "neuralflow.flowmap.fields.lotka_volterra"}
_DOMAIN = [[0.5, 2.5], [0.5, 2.5]]
_HIDDEN = (4, 4, 4)


def with_the_papers_network(config: dict[str, Any]) -> dict[str, Any]:
    """Set the hidden layers, if this is the paper's problem and no key decides the matter."""
    if config["subject"] != "flow_map" or not _is_the_papers_problem(config):
        return config
    model = config["model"]
    deciding = (config["tol"], config["rtol"], config["links"], model["hidden"], model["module"])
    if config["scheme"] != "auto" or any(value is not None for value in deciding):
        return config
    return config | {"model": model | {"hidden": list(_HIDDEN)}}


def _is_the_papers_problem(config: dict[str, Any]) -> bool:
    """Return whether the field and the domain are the paper's, and the interval lies in [0, 1]."""
    field = {key: value for key, value in config["field"].items() if value is not None}
    ends = (config["t_start"], config["t_end"])
    within_unit_interval = all(isinstance(t, int | float) and 0 <= t <= 1 for t in ends)
    return field == _FIELD and config["domain"] == _DOMAIN and within_unit_interval
