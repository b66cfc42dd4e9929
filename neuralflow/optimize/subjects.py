"""The two ways to pose a descent from a user's input: on a box, and on samples.

Each builds a network, a quadrature rule and an energy. The nodes are in the user's own units.
"""

from typing import Any

import torch
from torch import Tensor

from neuralflow import checks, limits
from neuralflow.errors import InputError
from neuralflow.intake.points import function_of_points
from neuralflow.optimize.descent import Descent
from neuralflow.optimize.energies import GradientFlow, Homotopy, Misfit, UserEnergy
from neuralflow.optimize.options import BoxOptions, DescentOptions, SampleOptions
from neuralflow.parametrizations.mlp import mlp
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.sample import Sample
from neuralflow.parametrizations.subsets import subset_size
from neuralflow.parametrizations.vetting import check_trainable
from neuralflow.quadrature import Box, Quadrature, Rule
from neuralflow.stepping.path import Layout

_DEFAULT_HIDDEN = (10, 10)
#: The user's target is tried on at most so many points before it is used.
_MAX_PROBE_POINTS = 61


class BoxDescent(Descent):
    """Fits `target`, or minimizes `energy`, in L² on a box.

    With a target, the error is measured at test points, which are not among the nodes.
    """

    Options = BoxOptions
    options: BoxOptions

    def __init__(self, options: BoxOptions, stored: Layout | None = None) -> None:
        if options.target is None and options.energy is None:
            raise InputError("A descent needs a `target` to fit, or an `energy` to minimize.")
        if options.energy is not None and options.method == "constant_rhs":
            raise InputError("method=constant_rhs is for fits. Use gauss_newton for an energy.")
        box = Box(options.domain)
        d = box.dimension
        model = options.model
        if model is None:
            model = mlp(d, options.hidden or _DEFAULT_HIDDEN, 1, options.activation, options.seed)
        network = Network(model, d, options.jacobian, _device(options), options.seed)
        is_given = options.model is not None or options.hidden is not None
        network.subset = subset_size(len(network.theta0), d, options, stored, is_given)

        quadrature = options.quadrature or Quadrature()
        train, _, test = quadrature.rules(d, network.parameters_for_quadrature(d), network.outputs)
        train = _on_box(train, box, network.theta0.device)
        self._test_rule = _on_box(test, box, network.theta0.device)
        test_points = self._test_rule.points
        check_trainable(network, test_points)

        self._test_values: Tensor | None = None
        if options.target is not None:
            probe = test_points[:: 1 + len(test_points) // _MAX_PROBE_POINTS]
            target = function_of_points("target(x)", options.target, probe)
            values = _by_output(target(0.0, train.points), train, network)
            self._test_values = _by_output(target(0.0, test_points), self._test_rule, network)
        nodes = Sample(network, train)
        if options.energy is None:
            problem = _fitting_problem(options, nodes, values)
        else:
            problem = UserEnergy(nodes, options.energy)
        super().__init__(options, stored, problem)

    def unused_options(self) -> dict[str, str]:
        return (self.options.quadrature or Quadrature()).unused_in(self.network.inputs)

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        if self._test_values is None:
            return {"error": None}
        test = Sample(self.problem.nodes.network, self._test_rule)
        return {"error": test.norm((test.values(theta) - self._test_values) * test.sqrt_weights)}


class SampleDescent(Descent):
    """Fits values y at points x. The points are the nodes, with weights that sum to 1."""

    Options = SampleOptions

    def __init__(self, options: SampleOptions, stored: Layout | None = None) -> None:
        x = checks.real_tensor("x", options.x).detach()
        y = checks.real_tensor("y", options.y).detach()
        if x.ndim not in (1, 2) or not len(x) or not (x.isfinite().all() and y.isfinite().all()):
            raise InputError("x must have shape (n,) or (n, d), and x and y must be finite.")
        x = x.reshape(len(x), -1).clone()
        count, d = x.shape
        rule = Rule(x, _normalized_weights(options.weights, x))
        limits.check_nodes(count, d)
        network = Network(options.module, d, device=_device(options))
        network.subset = subset_size(len(network.theta0), d, options, stored, is_given=True)
        check_trainable(network, x)
        values = _by_output(y.to(network.theta0.device), rule, network)
        super().__init__(options, stored, _fitting_problem(options, Sample(network, rule), values))


def _device(options: DescentOptions) -> torch.device | None:
    return None if options.device is None else checks.usable_device(options.device)


def _on_box(rule: Rule, box: Box, device: torch.device) -> Rule:
    """Map a rule from [-1, 1]^d to the box."""
    return Rule(box.from_reference(rule.points).to(device), rule.weights * box.root_volume**2)


def _normalized_weights(given: object, x: Tensor) -> Tensor:
    weights = torch.ones_like(x[:, 0]) if given is None else checks.real_tensor("weights", given)
    if weights.shape != (len(x),) or not ((weights >= 0).all() and 0 < weights.sum() < torch.inf):
        raise InputError(f"weights must be {len(x)} finite numbers, none negative, not all 0.")
    return weights.detach() / weights.sum()


def _fitting_problem(options: DescentOptions, nodes: Sample, target: Tensor) -> GradientFlow:
    if options.method == "constant_rhs":
        return Homotopy(nodes, target, nodes.network.theta0)
    return Misfit(nodes, target)


def _by_output(values: Tensor, rule: Rule, network: Network) -> Tensor:
    """Turn a user's values (nodes, outputs), or (nodes,) for one output, into (outputs, nodes)."""
    shape = (len(rule.points), network.outputs)
    if values.shape != shape and (*values.shape, 1) != shape:
        raise InputError(
            f"The target values have shape {tuple(values.shape)}, but the model gives {shape}. "
            "Give one row for each point, and one column for each output."
        )
    return values.reshape(shape).T
