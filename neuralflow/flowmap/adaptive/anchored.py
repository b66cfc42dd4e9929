"""Anchored steps: a link's last layer θ follows the classical solution through the link's slab.

A *link* is a small network that approximates the flow over one interval of time, its *slab*. It is
linear in θ. Let F be its weighted features on the slab's states, and u(t) their weighted true
displacements y(t) − x. Then each step sets

    θ(t) = argmin ‖F θ − u(t)‖² + ε² ‖θ‖².

Since θ is linear in u, this is the paper's regularized Euler step (Section 4), with the true secant
(u(t + h) − u(t)) / h in place of f. So a step's error does not pass on to the next one, and there
is no curvature term. The step's defect is that of the secant.

Within a step, θ is the quartic through its values at the five Lobatto points. The step's only local
error is that of this interpolation, which is measured at four points in between. `controller`
chooses h by it. The method is our own.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

from neuralflow.flowmap.adaptive.problem import LinkProblem
from neuralflow.reference.dense_reference import ReferenceFailure
from neuralflow.stepping.dense_output import INNER_NODES, interpolate, lobatto_coefficients
from neuralflow.stepping.methods.method import Method
from neuralflow.stepping.path import host_tensor
from neuralflow.stepping.progress import ProgressLimits
from neuralflow.stepping.stages import Point, StageSolver
from neuralflow.stepping.step_result import StepResult
from neuralflow.stored import stored_as


@dataclass(frozen=True)
class InterpolationTuning:
    """How the quartic of a step is checked."""

    test_nodes: tuple[float, ...] = (0.06, 0.33, 0.67, 0.94)  # between the Lobatto points
    #: Its worst component may err by this fraction of the link's allowed error, or of its actual
    #: one if that is larger.
    error_fraction: float = 0.3
    direct_error_fraction: float = 0.5  # of a direct link, whose steps are most of the stored map
    negligible_rounding: float = 1e-10  # of t, as a fraction of the step


@dataclass(frozen=True, kw_only=True)
class AnchoredResult(StepResult[LinkProblem]):
    error_ratio: float  # the interpolation error, over what is allowed


@dataclass
class SlabDefect:
    """∫δ dt over the steps that have been taken in the present link's slab."""

    integral: float = stored_as("control.defect", 0.0)


class AnchoredMethod(Method[LinkProblem, AnchoredResult]):
    """Moves θ within the link's slab.

    An autonomous flow may *repeat* a link over later slabs. A step there only applies it again, and
    has the mean defect of the slab, which it reads from `slab_defect`.
    """

    #: The steps only interpolate a known solution, so a transient may be any part of the interval.
    progress_limits = ProgressLimits(min_step_fraction=0.0)

    def __init__(
        self, slab_defect: SlabDefect, tuning: InterpolationTuning = InterpolationTuning()
    ) -> None:
        self.slab_defect = slab_defect
        self.tuning = tuning

    def attempt(
        self,
        stage_solver: StageSolver[LinkProblem],
        start: Point[LinkProblem],
        t: float,
        eps: float,
    ) -> AnchoredResult:
        step = self._follow if start.problem.timing.in_slab(start.t) else self._repeat
        try:
            result = step(stage_solver, start, t, eps)
        except ReferenceFailure as failure:
            raise failure.as_divergence(start.t) from failure.__cause__
        if result.error_ratio <= 1:
            # The bound will need these states, when `max_seconds` can no longer stop the step.
            with suppress(ReferenceFailure):
                start.problem.context.check.states(t)
        return result

    def _follow(
        self,
        stage_solver: StageSolver[LinkProblem],
        start: Point[LinkProblem],
        t: float,
        eps: float,
    ) -> AnchoredResult:
        problem = start.problem
        slab = problem.slab
        last_layers = problem.last_layers
        h = t - start.t
        inner_nodes = self._as_rounded(INNER_NODES, start.t, h)
        test_nodes = self._as_rounded(self.tuning.test_nodes, start.t, h)

        # The displacements and the best θ, by the fraction s of the step.
        times = {s: start.t + s * h for s in sorted((0.0, *inner_nodes, *test_nodes))}
        times[1.0] = t  # exactly, which start.t + h need not be
        u = {s: problem.weighted_displacement(time) for s, time in times.items()}
        theta = {s: last_layers.minimizer(u[s]) for s in times}

        inner = [theta[s] for s in inner_nodes]
        coefficients = lobatto_coefficients(theta[0.0], inner, theta[1.0], inner_nodes)
        errors = {
            s: last_layers.norms(interpolate(theta[0.0], theta[1.0], coefficients, s) - theta[s])
            for s in test_nodes
        }
        error = max(float(by_output.norm()) for by_output in errors.values())
        relative_error = max(
            slab.pilot.largest_relative_error((errors[s] * slab.scale_ratios(times[s])).square())
            for s in test_nodes
        )
        fit_error = last_layers.solve(eps, u[1.0]).delta
        link_error = max(problem.accuracy.allowed_interior_error, fit_error)
        tuning = self.tuning
        fraction = tuning.direct_error_fraction if problem.link.is_direct else tuning.error_fraction
        allowed = fraction * link_error

        secant = last_layers.solve(eps, (u[1.0] - u[0.0]) / h)
        to_problem_norm = problem.in_own_norm(slab.scale)
        return AnchoredResult(
            start=start,
            end=stage_solver.end_point(start, eps, t, theta[1.0]),
            eps=eps,
            delta=secant.delta * to_problem_norm,
            speed=float(secant.v.norm()),
            dense_coefficients=coefficients,
            time_error_by_cell=host_tensor([error * to_problem_norm]),
            error_ratio=relative_error / allowed,
        )

    def _as_rounded(self, nodes: tuple[float, ...], t: float, h: float) -> tuple[float, ...]:
        """Return the fractions of the step at which the times t + s·h lie, once rounded."""
        if math.ulp(t) <= self.tuning.negligible_rounding * abs(h):
            return nodes
        return tuple(((t + s * h) - t) / h for s in nodes)

    def _repeat(
        self,
        stage_solver: StageSolver[LinkProblem],
        start: Point[LinkProblem],
        t: float,
        eps: float,
    ) -> AnchoredResult:
        theta = start.theta
        return AnchoredResult(
            start=start,
            end=stage_solver.point(t, theta),
            eps=eps,
            delta=self.slab_defect.integral / abs(start.problem.timing.period),
            speed=0.0,
            dense_coefficients=theta.new_zeros(3, len(theta)),
            time_error_by_cell=host_tensor([0.0]),
            error_ratio=0.0,
        )
