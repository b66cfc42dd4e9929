"""The relative error that an adaptive PDE run targets, and the regularization ε that suits it.

A user gives `rtol` for each component's relative error, or `tol` for the L² error, or both. They
become one relative tolerance, which is kept between what rounding allows and what a network can
still follow. The `size` that it refers to is a norm of the spreads, in the problem's scaled units.
ε is the damping in each least-squares solve min ‖A w − b‖² + ε² ‖S w‖², where S holds the lengths
of A's columns.
"""

from dataclasses import dataclass

from neuralflow.linalg.equilibrated_ridge import MIN_CHOLESKY_EPS
from neuralflow.pde.adaptive.problem import TangentProblem


@dataclass(frozen=True)
class ToleranceLimits:
    """The range of relative tolerances and of ε. The values are our own heuristics."""

    min_rtol: float = 1e-8  # rounding limits the error to about 1e-9
    max_rtol: float = 1e-2  # a network that is further off loses hold of the solution
    eps_per_rtol: float = 1e-3
    min_eps: float = 1e-10  # below this, rounding fills w with noise
    #: ε is raised by up to this factor, if Cholesky's factorization can then take the place of QR.
    max_eps_increase: float = 10.0
    offset_rounding: float = 1e-14  # no error can be a smaller fraction of an offset


_LIMITS = ToleranceLimits()


@dataclass(frozen=True)
class Tolerance:
    """The error that one run targets. A tolerance that does not apply is infinite."""

    rtol: float
    tol: float  # in the user's units
    #: It multiplies both: below 1 in a run that repeats one whose error was too large.
    factor: float = 1.0
    #: Whether this is a companion run, which only serves to estimate another's error. Its steps
    #: may then err a little more.
    companion: bool = False
    #: It multiplies the relative tolerance alone: below 1 if a component hardly moves.
    change_factor: float = 1.0
    limits: ToleranceLimits = _LIMITS

    def relative(self, problem: TangentProblem, size: float) -> float:
        """Return factor · min(rtol, tol / ‖u‖), within the range that can be achieved."""
        max_rtol = self.limits.max_rtol
        rtol = min(self.rtol, max_rtol) * self.change_factor
        requested = min(rtol, self.tol / problem.unit / size) * self.factor
        return max(min(requested, max_rtol), self._finest(problem, size))

    def is_finest(self, problem: TangentProblem, size: float) -> bool:
        """Return whether rounding, ours or that of the user's functions, bars a tighter one."""
        return self.relative(problem, size) <= self._finest(problem, size)

    def eps(self, problem: TangentProblem, size: float) -> float:
        """Return the regularization ε, a fixed fraction of the relative tolerance."""
        limits = self.limits
        eps = max(limits.eps_per_rtol * self.relative(problem, size), limits.min_eps)
        if eps * limits.max_eps_increase > MIN_CHOLESKY_EPS:
            return max(eps, MIN_CHOLESKY_EPS)
        return eps

    def _finest(self, problem: TangentProblem, size: float) -> float:
        form = problem.form
        offset = float((form.corners * form.by_row(form.weights).T).abs().max())
        rounding = self.limits.offset_rounding * offset * problem.typical_norm / size
        return max(self.limits.min_rtol, problem.noise, rounding)
