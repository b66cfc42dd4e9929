"""The public names. Importing this loads torch."""

from neuralflow.ansatz.result import Evolution
from neuralflow.ansatz.subject import evolve
from neuralflow.densities.api import solve_fokker_planck
from neuralflow.densities.density import Density
from neuralflow.errors import (
    CheckpointError,
    DivergenceError,
    InputError,
    NeuralFlowError,
    NeuralFlowWarning,
)
from neuralflow.flowmap.api import train_flow_map
from neuralflow.flowmap.axes import Log
from neuralflow.flowmap.cloud import Cloud
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.gaussians.api import solve_schroedinger
from neuralflow.gaussians.potentials import Polynomial
from neuralflow.gaussians.wave_function import WaveFunction
from neuralflow.lowrank.subject import LowRankSolution, solve_low_rank
from neuralflow.optimize.api import fit, fit_samples, minimize
from neuralflow.optimize.descent import Minimum
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.pde.api import solve_pde
from neuralflow.pde.conditions import Dirichlet, Neumann, Robin
from neuralflow.pde.region import Region
from neuralflow.pde.solution import PDESolution
from neuralflow.quadrature import Quadrature
from neuralflow.stepping.tableaux import Tableau
from neuralflow.stepping.trainer import Step
from neuralflow.subjects import load

__all__ = [
    "CheckpointError",
    "Cloud",
    "Density",
    "Dirichlet",
    "DivergenceError",
    "Evolution",
    "FirstFit",
    "FlowMap",
    "InputError",
    "Log",
    "LowRankSolution",
    "Minimum",
    "NeuralFlowError",
    "NeuralFlowWarning",
    "Neumann",
    "PDESolution",
    "Polynomial",
    "Quadrature",
    "Region",
    "Robin",
    "Step",
    "Tableau",
    "WaveFunction",
    "evolve",
    "fit",
    "fit_samples",
    "load",
    "minimize",
    "solve_fokker_planck",
    "solve_low_rank",
    "solve_pde",
    "solve_schroedinger",
    "train_flow_map",
]
