"""`solve_pde`, and the choice between its two schemes.

The adaptive scheme is taken unless the user sets an option that only the paper's step honours.
"""

from neuralflow.network_subject import NETWORK_OPTIONS
from neuralflow.pde.adaptive.subject import AdaptivePDE
from neuralflow.pde.options import PDEOptions
from neuralflow.pde.paper.subject import PaperPDE
from neuralflow.pde.solution import PDESolution
from neuralflow.runs.entry import public_function, solve
from neuralflow.runs.schemes import STEP_OPTIONS, Scheme, Schemes
from neuralflow.stepping.settings import ROSENBROCK

_PROBLEM_OPTIONS = {"rhs", "initial", "domain", "boundary", "velocity", "reference", "lipschitz"}
_SHARED_OPTIONS = _PROBLEM_OPTIONS | NETWORK_OPTIONS | {"conserve", "seed", "solver"}

PDE = Schemes(
    Scheme(AdaptivePDE, honours=_SHARED_OPTIONS, layout_key="sizing"),
    Scheme(
        AdaptivePDE,
        honours=_SHARED_OPTIONS | {"method", "eps", "h"},
        ignores={"metric", "eps_rule"},
        method=ROSENBROCK,
        layout_key="sizing",
    ),
    Scheme(PaperPDE, honours=_SHARED_OPTIONS | STEP_OPTIONS),
)


@public_function(PDEOptions)
def solve_pde(options: PDEOptions) -> PDESolution:
    """Solve u_t = rhs(t, x, u, d) on a box or a `Region`; with `velocity`, u_tt = rhs.

    x is (n, dimension); u is (n,), or (n, m) for a system, and may be complex; `d(0, 0)` is
    ∂²u/∂x₀², and `d.laplacian()` the Laplacian.

    It sizes itself to meet `rtol` in each component, or `tol`. The default `rtol` is 1e-5 in one
    dimension, 1e-4 in two, and 1e-3 above. A given `eps`, `h` or `method` gets the paper's step
    instead, as does `scheme="paper"`.
    """
    return solve(PDE, options)
