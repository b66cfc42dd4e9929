"""From a configuration to the subject that it describes."""

import inspect
import os
import sys
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from hydra.utils import get_object, instantiate

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.flowmap.subject import FlowMapSubject
from neuralflow.gaussians.subject import QuantumSubject
from neuralflow.lowrank.subject import LowRankSubject
from neuralflow.optimize.api import descent_of, error_on, samples_on, target_on
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.parametrizations.mlp import mlp
from neuralflow.pde.subject import PDESubject
from neuralflow.quadrature import Box, Quadrature
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import Subject
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.tableaux import Tableau

Config = dict[str, Any]


def settings_of(config: Config) -> Settings:
    values = {key.name: config[key.name] for key in fields(Settings) if key.name in config}
    values["method"] = "auto" if config["subject"] == "descent" else _method(config)
    return Settings(**values)


def build(config: Config, stored: Solution | None = None) -> Subject:
    """`stored` is the solution that the run continues, if it does."""
    settings, subject = settings_of(config), config["subject"]
    # A user's module draws its first weights from the global generator.
    torch.manual_seed(checks.whole("seed", config.get("seed", 0), 0) % 2**63)
    if subject == "flow_map":
        field = load_target("field", config["field"])
        return FlowMapSubject(
            field,
            config["domain"],
            settings,
            refine=config["refine"],
            stored=stored,
            **_network(config),
        )
    if subject == "pde":
        equation = _equation(config, "rhs", "initial")
        return PDESubject(
            equation.rhs,
            equation.initial,
            config["domain"],
            settings,
            stored=stored,
            reference=getattr(equation, "reference", None),
            **_pick(config, "boundary lipschitz"),
            **_network(config),
        )
    if subject == "quantum":
        keys = "momentum width kinetic gaussians widths variant integrals domain grid_points origin"
        potential, options = (
            load_target("potential", config["potential"]),
            _pick(config, f"{keys} conserve device"),
        )
        return QuantumSubject(potential, config["position"], settings, stored=stored, **options)
    if subject == "low_rank":
        equation, options = _equation(config, "field", "initial"), _pick(config, "lipschitz device")
        return LowRankSubject(
            equation.field, equation.initial, config["rank"], settings, stored=stored, **options
        )
    return _descent(config)


def _descent(config: Config) -> Subject:
    target, energy = (config[key] and load_target(key, config[key]) for key in ("target", "energy"))
    if not (target or energy):
        raise InputError("A descent needs a `target` to fit, or an `energy` to minimize.")
    model, dimension = config["model"], Box(config["domain"]).dimension
    if model["module"]:
        module = load_target("model.module", model["module"])
    else:
        module = mlp(dimension, model["hidden"] or (10, 10), 1, model["activation"], config["seed"])
    quadrature, device = Quadrature(**config["quadrature"]), checks.usable_device(config["device"])
    nodes, test = samples_on(module, config["domain"], quadrature, device, model["jacobian"])
    options = _pick(config, "eps h tol max_steps threads")
    error = error_on(test, target) if target else None
    return descent_of(
        nodes, energy or target_on(nodes, target), _method(config), options, None, error
    )


def _pick(config: Config, keys: str) -> Config:
    return {key: config[key] for key in keys.split()}


def _method(config: Config) -> str | Tableau:
    if not isinstance(method := config["method"], dict):
        return method
    try:
        return Tableau(**method)
    except TypeError as error:
        raise InputError(
            f"A tableau as `method` needs the keys a, b and order ({error})."
        ) from None


def _network(config: Config) -> Config:
    model = config["model"]
    return {
        **_pick(config, "seed device"),
        **_pick(model, "activation jacobian"),
        "hidden": None if model["module"] else model["hidden"],
        "model": model["module"] and load_target("model.module", model["module"]),
        "quadrature": Quadrature(**config["quadrature"]),
        "first_fit": FirstFit(**config["first_fit"]),
        "conserve": [_invariant(name, config) for name in config["conserve"]],
    }


def _invariant(name: str, config: Config) -> Any:
    """An invariant of an ODE gets those of the field's constants that it has arguments for."""
    function = load_target("conserve", {"_target_": name})
    accepted = inspect.signature(function).parameters
    constants = config.get("field", {}).items()
    return partial(function, **{k: v for k, v in constants if k in accepted and v is not None})


def _equation(config: Config, *needed: str) -> Any:
    equation = load_target("equation", config["equation"])
    if missing := [name for name in needed if not hasattr(equation, name)]:
        raise InputError(f"The equation lacks `{missing[0]}`. It needs {' and '.join(needed)}.")
    return equation


def search_targets_in(folder: str) -> None:
    """A console script lacks the working folder on its path, and a `_target_` may point there."""
    if folder not in sys.path:
        sys.path.insert(0, folder)


def load_target(key: str, spec: Any) -> Any:
    """A class or a factory is called. A function that needs more arguments gets these bound.

    Keys that are null are left out, so the target's own defaults apply.
    """
    if not isinstance(spec, dict) or not isinstance(name := spec.get("_target_"), str):
        raise InputError(f"{key} needs a `_target_`, such as my_file.my_function.")
    search_targets_in(os.getcwd())
    spec = {k: v for k, v in spec.items() if v is not None and k != "_partial_"}
    arguments = {k: v for k, v in spec.items() if not k.startswith("_")}
    try:
        target = get_object(name)
        if inspect.isclass(target):
            return instantiate(spec, _convert_="all")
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
            f"{key}: cannot load {name} ({type(cause).__name__}: {cause}). `_target_` is "
            "module.name, for a package or a file in the working folder, and the other keys are "
            "its arguments."
        ) from error
