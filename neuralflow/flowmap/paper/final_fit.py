"""The option `refine`: a least-squares fit of the last network to classical solutions.

The paper's steps leave an error that the network could do without. So Gauss–Newton iterations from
the run's last θ minimize ‖Φ(θ) − φ‖ on the nodes, where φ is the true flow at the last time. This
is our own addition. It serves that one time, and the path before it stays as it is.
"""

from typing import NamedTuple

from torch import Tensor

from neuralflow.flowmap.paper.problem import FlowProblem
from neuralflow.optimize.energies import Misfit
from neuralflow.optimize.first_fit import descend
from neuralflow.parametrizations.network import Network
from neuralflow.parametrizations.subset_network import SubsetNetwork
from neuralflow.stepping.settings import Settings

_MAX_STEPS = 600


class FinalFit(NamedTuple):
    """A fit that is better than the run's last θ."""

    network: Network  # the whole one, also if the run moved subsets of it
    theta: Tensor
    #: How far the map has moved, in the user's units and with the bound's margin. By the triangle
    #: inequality the error bound grows by at most this, and so stays free of the reference.
    added_bound: float


def final_fit(
    problem: FlowProblem,
    theta: Tensor,
    at_nodes: Tensor,
    at_check: Tensor,
    seed: int,
    threads: int,
) -> FinalFit | None:
    """Fit the true states at the nodes. Return None unless that helps on the check points too.

    Args:
        at_nodes, at_check: (n, d), the true states in the user's units.
    """
    nodes = problem.nodes
    check = problem.check
    network = nodes.network
    if isinstance(network, SubsetNetwork):
        theta = network.all_parameters(theta)
        nodes = nodes.on(network.whole)
        check = check.on(network.whole)
    misfit = Misfit(nodes, problem.frame.to_reference(at_nodes).T)
    _, fitted = descend(misfit, theta, Settings(max_steps=_MAX_STEPS, threads=threads), seed)

    truth = problem.frame.to_reference(at_check).T
    error_before = (check.values(theta) - truth) * check.sqrt_weights
    error_after = (check.values(fitted) - truth) * check.sqrt_weights
    if not check.norm(error_after) < check.norm(error_before):
        return None
    distance = check.norm(error_after - error_before)
    return FinalFit(nodes.network, fitted, problem.unit * problem.bound_data.margin * distance)
