"""The public function that trains a flow map, and the options that each of its schemes honours.

A call gets the first scheme that honours all its options: the adaptive one, or else the paper's
step on one network, or else the paper's step in a chain of networks.
"""

from neuralflow.flowmap.adaptive.subject import AdaptiveFlowMap
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.flowmap.paper.chain import PaperChain
from neuralflow.flowmap.paper.subject import PaperFlowMap
from neuralflow.network_subject import NETWORK_OPTIONS
from neuralflow.runs.entry import public_function, solve
from neuralflow.runs.schemes import STEP_OPTIONS, Scheme, Schemes

_PROBLEM_OPTIONS = {"field", "domain", "initial", "atol", "conserve", "seed"}
_PAPER_OPTIONS = _PROBLEM_OPTIONS | STEP_OPTIONS | NETWORK_OPTIONS

FLOW_MAP = Schemes(
    Scheme(AdaptiveFlowMap, honours=_PROBLEM_OPTIONS, layout_key="link"),
    Scheme(PaperFlowMap, honours=_PAPER_OPTIONS | {"refine"}),
    Scheme(PaperChain, honours=_PAPER_OPTIONS | {"links"}, layout_key="link"),
)


@public_function(FlowMapOptions)
def train_flow_map(options: FlowMapOptions) -> FlowMap:
    """Train the flow map of y' = field(t, y) on a box or a `Cloud` of initial values.

    With `initial` the domain holds inputs p instead, from which the first state follows, and the
    equation is y' = field(t, y, p).

    It sizes itself to meet `rtol`, by default 1e-4, or `tol`. A given network, `eps`, `h` or
    `method` gets the paper's step instead, as does `scheme="paper"`.

    A pulse in t may go unseen if it lasts under 1/262,144 of the interval, or under 1/4,096 if its
    time depends on the inputs or the field takes only one t at a time (see docs/solver.md).

    An unreliable result comes with a `NeuralFlowWarning`. A run that cannot reach `t_end` raises
    `DivergenceError`, whose `partial` is the flow map up to the last good step.
    """
    return solve(FLOW_MAP, options)
