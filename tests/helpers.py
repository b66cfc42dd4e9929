import numpy as np
import torch
from scipy.integrate import solve_ivp

import neuralflow as nf
from neuralflow.linalg.systems import Rows
from neuralflow.stepping.path import Segment
from neuralflow.stepping.problem import Invariants, Linearization, Problem
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.trainer import Trainer

SQUARE = [(0.5, 2.5), (0.5, 2.5)]
ROUGH_FIT = nf.FirstFit(tol=1e-4, starts=2)
#: Overrides for a run of a fraction of a second.
QUICK = ["first_fit.tol=1e-3", "t_end=0.25", "monitor.figures=false", "monitor.progress=false"]
#: A run of four steps.
TINY = ["low_rank", "equation.size=4", "rank=1", "eps=1e-2", "h=0.25", "monitor.figures=false"]


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def random(seed, *shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def points_in(domain, count=300, seed=0):
    low, high = np.array(domain, dtype=float).T
    return low + (high - low) * np.random.default_rng(seed).random((count, len(low)))


def scipy_flow(field, x, t_start, t):
    """An ODE solution that shares no code with the package's references."""

    def rate(t, flat):
        y = torch.from_numpy(flat.reshape(x.shape))
        return field(doubles(t)[0], y).numpy().ravel()

    atol = 1e-12 * np.tile(np.ptp(x, axis=0), len(x))
    done = solve_ivp(rate, (t_start, t), x.ravel(), "DOP853", rtol=1e-12, atol=atol)
    return done.y[:, -1].reshape(x.shape)


def l2(gap, domain):
    volume = np.prod([high - low for low, high in domain])
    return float(np.sqrt(volume * np.mean(np.sum(np.asarray(gap) ** 2, -1))))


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


class Curved(Problem):
    """u = sinh θ by components: a regular but nonlinear parametrization of an ODE's state."""

    def __init__(self, field, invariant=None):
        self.field = field
        self.invariants = invariant and Invariants(lambda theta: invariant(theta.sinh()))

    def linearize(self, t, theta):
        rhs = self.field(t, theta.sinh())
        return Linearization(theta.sinh(), rhs, Rows.of(torch.diag(theta.cosh()), rhs))

    def implicit_rows(self, t, theta, shift):
        bend = shift * torch.autograd.functional.jacobian(lambda p: self.field(t, p.sinh()), theta)
        return Rows.of(torch.diag(theta.cosh()) - bend, self.field(t, theta.sinh()))


def trainer_of(problem, theta, **settings):
    settings = Settings(**settings)
    return Trainer(problem, [Segment.starting({}, settings.t_start, theta)], settings)


def integrate(problem, u0, **settings):
    trainer = trainer_of(problem, u0.asinh(), **settings)
    return trainer, list(trainer)
