"""`fit`, `fit_samples` and `minimize`."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from neuralflow import checks
from neuralflow.errors import InputError
from neuralflow.intake.function import of_points
from neuralflow.optimize.descent import Descent, Minimum
from neuralflow.optimize.energies import ConstantPull, Energy, GradientFlow, Misfit, UserEnergy
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.quadrature import Box, Quadrature, Rule
from neuralflow.runs.run import solve
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.tableaux import TABLEAUX, Tableau
from neuralflow.threads import threads


def descent_of(
    nodes: Sample,
    aim: Tensor | Energy,
    method: str | Tableau,
    options: dict[str, Any],
    max_seconds: float | None = None,
    error: Callable[[Tensor], float] | None = None,
) -> Descent:
    """A descent towards target values (outputs, nodes), or down an energy."""
    theta0, fitting = nodes.network.theta0, isinstance(aim, Tensor)
    named = {"gauss_newton": "auto", "gradient_flow": "euler"} | (
        {"constant_rhs": "rk4"} if fitting else {}
    )
    if not isinstance(method, Tableau):
        checks.one_of("method", method, (*named, *TABLEAUX))
    problem: GradientFlow
    if not isinstance(aim, Tensor):
        problem = UserEnergy(nodes, aim)
    else:
        problem = (
            ConstantPull(nodes, aim, theta0) if method == "constant_rhs" else Misfit(nodes, aim)
        )
    settings = Settings(
        method=named.get(method, method) if isinstance(method, str) else method, **options
    )
    seconds = None if max_seconds is None else checks.positive("max_seconds", max_seconds)
    return Descent(problem, theta0, settings, seconds, error)


def samples_on(
    module: nn.Module,
    domain: Any,
    quadrature: Quadrature | None,
    device: torch.device | None = None,
    jacobian: str = "auto",
) -> tuple[Sample, Sample]:
    """The module at training nodes and at test points of the box, in the box's own units."""
    box = Box(domain)
    network = Network(module, box.dimension, jacobian, device).vetted()
    rules = checks.given_or_default("quadrature", quadrature, Quadrature).rules(
        box.dimension, len(network.theta0), network.outputs
    )
    nodes, test = (
        Sample(network, Rule(box.from_reference(rule.points), rule.weights * box.root_volume**2))
        for rule in rules[::2]
    )
    return nodes, test


def target_on(sample: Sample, target: Callable[[Tensor], Any]) -> Tensor:
    probe = sample.points[:: 1 + len(sample.points) // 64]
    return _as_values(of_points("target(x)", target, probe)(0.0, sample.points), sample)


def error_on(test: Sample, exact: Callable[[Tensor], Any]) -> Callable[[Tensor], float]:
    """The L² distance from `exact`, as a function of θ."""
    values = target_on(test, exact)
    return lambda theta: test.norm((test.values(theta) - values) * test.root)


@threads(1)
def fit(
    module: nn.Module,
    target: Callable[[Tensor], Any],
    domain: Any,
    *,
    method: str | Tableau = "gauss_newton",
    eps: float | str = "auto",
    h: float | str = "auto",
    tol: float | None = None,
    max_steps: int = 1000,
    max_seconds: float | None = None,
    quadrature: Quadrature | None = None,
    full_output: bool = False,
) -> Any:
    """A float64 copy of `module`, fitted in L² to `target`, which maps (n, d) to (n, outputs).

    `method` is gauss_newton, gradient_flow, constant_rhs, or a tableau for the gradient flow.
    The fit ends when its L² error is within `tol`, when it stalls, or when the budget is used up.
    With `full_output` the result is the `Minimum`, which says which, and holds the history.
    """
    nodes, test = samples_on(module, domain, quadrature)
    options = {"eps": eps, "h": h, "tol": tol, "max_steps": max_steps}
    aim, error = target_on(nodes, target), error_on(test, target)
    found = cast(
        Minimum, solve(lambda: descent_of(nodes, aim, method, options, max_seconds, error))
    )
    return found if full_output else found.module


@threads(1)
def fit_samples(
    module: nn.Module,
    x: Any,
    y: Any,
    weights: Any = None,
    *,
    method: str | Tableau = "gauss_newton",
    eps: float | str = "auto",
    h: float | str = "auto",
    tol: float | None = None,
    max_steps: int = 1000,
    max_seconds: float | None = None,
    full_output: bool = False,
) -> Any:
    """As `fit`, for samples x (n, d) and y (n, outputs). The norm is the weighted RMS."""
    x, y = checks.real_tensor("x", x).detach(), checks.real_tensor("y", y).detach()
    if x.ndim not in (1, 2) or not len(x) or not (x.isfinite().all() and y.isfinite().all()):
        raise InputError("x must have shape (n,) or (n, d), and x and y must be finite.")
    x = x.reshape(len(x), -1)
    weights = (
        torch.ones_like(x[:, 0]) if weights is None else checks.real_tensor("weights", weights)
    )
    if weights.shape != x.shape[:1] or not ((weights >= 0).all() and 0 < weights.sum() < torch.inf):
        raise InputError(f"weights must be {len(x)} finite numbers, none negative, and not all 0.")
    checks.limit_nodes(*x.shape)
    nodes = Sample(Network(module, x.shape[1]).vetted(), Rule(x, weights.detach() / weights.sum()))
    options = {"eps": eps, "h": h, "tol": tol, "max_steps": max_steps}
    aim = _as_values(y.to(nodes.points.device), nodes)
    found = cast(Minimum, solve(lambda: descent_of(nodes, aim, method, options, max_seconds)))
    return found if full_output else found.module


@threads(1)
def minimize(
    module: nn.Module,
    energy: Energy,
    domain: Any,
    *,
    method: str | Tableau = "gauss_newton",
    eps: float | str = "auto",
    h: float | str = "auto",
    tol: float | None = None,
    max_steps: int = 1000,
    max_seconds: float | None = None,
    quadrature: Quadrature | None = None,
) -> Minimum:
    """Minimize V(u) = energy(u, x, weights) over the functions that `module` can take on a box.

    u (n, outputs) holds the values at the nodes x (n, d), and `weights` (n,) is the quadrature.
    `method="euler"` is the paper's steepest descent. `tol` bounds the L² norm of ∇V.
    """
    nodes, _ = samples_on(module, domain, quadrature)
    options = {"eps": eps, "h": h, "tol": tol, "max_steps": max_steps}
    return cast(Minimum, solve(lambda: descent_of(nodes, energy, method, options, max_seconds)))


def _as_values(values: Tensor, sample: Sample) -> Tensor:
    wanted = (len(sample.points), sample.network.outputs)
    if values.shape != wanted and (*values.shape, 1) != wanted:
        raise InputError(
            f"The target values have shape {tuple(values.shape)}, but the model gives {wanted}. "
            "Give one row for each point, and one column for each output."
        )
    return values.reshape(wanted).T
