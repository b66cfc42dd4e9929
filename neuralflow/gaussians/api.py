"""`solve_schroedinger`, and the options that each of its two schemes honours."""

from neuralflow.gaussians.adaptive.layout import ADAPTIVE_KEY
from neuralflow.gaussians.adaptive.subject import AdaptiveWave
from neuralflow.gaussians.options import QuantumOptions
from neuralflow.gaussians.paper.subject import PaperWave
from neuralflow.gaussians.wave_function import WaveFunction
from neuralflow.runs.entry import public_function, solve
from neuralflow.runs.schemes import STEP_OPTIONS, Scheme, Schemes

_PROBLEM_OPTIONS = {"potential", "position", "momentum", "width", "kinetic"}
_ANSATZ_OPTIONS = {"gaussians", "variant", "widths", "origin", "conserve"}
_GRID_OPTIONS = {"integrals", "domain", "grid_points"}

QUANTUM = Schemes(
    Scheme(AdaptiveWave, honours=_PROBLEM_OPTIONS, ignores={"origin"}, layout_key=ADAPTIVE_KEY),
    Scheme(PaperWave, honours=_PROBLEM_OPTIONS | _ANSATZ_OPTIONS | _GRID_OPTIONS | STEP_OPTIONS),
)


@public_function(QuantumOptions)
def solve_schroedinger(options: QuantumOptions) -> WaveFunction:
    """Solve iψ' = −kinetic · Δψ + Vψ from ψ ∝ exp(−(x − q)²/(2 width²) + i momentum·(x − q)).

    Gaussians are added and dropped to meet `tol`. A given `gaussians`, `eps`, `h`, `method` or
    any other setting of the paper's step gets that step instead, as does `scheme="paper"`.
    """
    return solve(QUANTUM, options)
