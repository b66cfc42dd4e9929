"""The paper's problem keeps the paper's network. Whatever else builds on it sizes itself."""

from typing import Any

_FIELD, _DOMAIN = "neuralflow.flowmap.fields.lotka_volterra", [[0.5, 2.5], [0.5, 2.5]]


def with_the_papers_network(config: dict[str, Any]) -> dict[str, Any]:
    """The experiment's file cannot name it, since a user's own field would inherit it."""
    if config["subject"] != "flow_map":
        return config
    model, ends = config["model"], (config["t_start"], config["t_end"])
    field = {key: value for key, value in config["field"].items() if value is not None}
    within = all(isinstance(t, int | float) and 0 <= t <= 1 for t in ends)
    same = field == {"_target_": _FIELD} and config["domain"] == _DOMAIN and within
    asked = config["tol"], config["rtol"], config["links"], model["hidden"], model["module"]
    if not same or any(each is not None for each in asked):
        return config
    return config | {"model": model | {"hidden": [4, 4, 4]}}
