"""A Fokker–Planck run: its first nodes, the parts of its scheme, and what it records.

Weighted points, the nodes, start as a quadrature of the initial Gaussian and move with the density.
The log-density is fitted to the values that they carry, at first by a quadratic alone.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from neuralflow import limits
from neuralflow.densities import picture
from neuralflow.densities.adaptation import DensityAdaptation
from neuralflow.densities.ansatz import Snapshot, Terms
from neuralflow.densities.controller import NodeController
from neuralflow.densities.density import Density
from neuralflow.densities.equation import FokkerPlanck, probe_points
from neuralflow.densities.integrals import integrate
from neuralflow.densities.method import NodeMethod, StepTolerance
from neuralflow.densities.nodes import pack_nodes
from neuralflow.densities.options import DensityOptions
from neuralflow.densities.problem import DensityProblem
from neuralflow.densities.refinement import DensityRefinement
from neuralflow.densities.sampling import WeightedPoints, log_normal, normal_points
from neuralflow.densities.sizing import DEFAULT_RTOL, Resolution, Sizing
from neuralflow.errors import InputError, time_text
from neuralflow.intake.field import Field
from neuralflow.runs.audit import Visit, audit
from neuralflow.runs.drawing import Panels
from neuralflow.runs.record import Record
from neuralflow.runs.subject import History, Subject
from neuralflow.runs.verdict import Assessment, DefaultTolerance, Finding, Severity
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point
from neuralflow.stepping.stall import StallTest
from neuralflow.stepping.trainer import Trainer
from neuralflow.stored import from_stored, to_stored

#: After each step the density is integrated on so many other points for each node.
_CHECK_POINTS_PER_NODE = 4
#: The estimates have their own noise, so they may be so many times a tolerance that nobody gave.
_DEFAULT_RTOL_LEEWAY = 1.5
#: A run is given up if its mass is so far off, and it would need so many more steps.
_HOPELESS_MASS_ERROR = 0.3
_STALL_TEST = StallTest(allowed_cost=200)
_GIVEN_UP = (
    "The run stopped at t = {t}: the density no longer fits its nodes. It may have become too "
    "thin and curved for the neurons, or have too many peaks. Try a shorter interval, more "
    "diffusion or another seed. If the drift has a jump, smooth it."
)
#: The audit looks at so many points of a drift that takes one state at a time.
_SLOW_DRIFT_AUDIT_POINTS = 4


class DensitySubject(Subject[DensityProblem]):
    """One run. Its layouts are the stored forms of a `Resolution`."""

    name = "density"
    scheme = "adaptive"
    Options = DensityOptions
    Result = Density
    more_pictures = (picture.moments,)
    sizing = Sizing()

    options: DensityOptions

    def __init__(
        self, options: DensityOptions, stored: Layout | None = None, drift: Field | None = None
    ) -> None:
        """A finer run gets its first layout as `stored`, and the drift that is checked already."""
        super().__init__(options)
        if options.method == "auto":
            self.settings = replace(self.settings, method="dopri5")
        self.rtol = options.rtol or DEFAULT_RTOL
        initial, diffusion = options.start()
        if drift is None:
            probe = probe_points(initial).contiguous()
            interval = options.t_start, options.t_end
            drift = Field(options.drift, probe, initial.std, interval, options.args, "The drift")
        self.equation = FokkerPlanck(drift, diffusion, initial)
        self._coarsest = self._first_resolution()
        self.enter(stored or to_stored(self._coarsest))

    @property
    def resolution(self) -> Resolution:
        return from_stored(Resolution, self.layout)

    @property
    def target_misfit(self) -> float:
        return self.sizing.target_misfit(self.rtol, self.resolution.level)

    def next_level(self, node_count: int) -> "DensitySubject":
        """Return the subject of the next finer run, which starts again without neurons."""
        finer = replace(self._coarsest, node_count=node_count, level=self.resolution.level + 1)
        return DensitySubject(self.options, to_stored(finer), self.equation.drift)

    def problem_for(self, layout: Layout) -> DensityProblem:
        equation = self.equation
        settings = self.settings
        terms = Terms(from_stored(Resolution, layout).neurons)
        eps = self.sizing.eps(self.rtol) if isinstance(settings.eps, str) else settings.eps
        return DensityProblem(equation.drift, equation.diffusion, terms, eps, settings.solver)

    def first_fit(self) -> Tensor:
        """Return the nodes of the initial Gaussian, with their exact log-densities."""
        initial = self.equation.initial
        y, weights = self._normal_points(self.resolution.node_count, stream=0)
        return pack_nodes(initial.unwhiten(y), log_normal(y) - initial.log_volume, weights)

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        settings = self.settings
        tolerance = StepTolerance(self.target_misfit) if settings.h == "auto" else None
        method = NodeMethod(settings.tableau, tolerance)
        controller = NodeController(settings, method.runge_kutta.error_order)
        return Trainer(self.problem, path, settings, state, method, controller)

    def adaptation(self) -> DensityAdaptation:
        max_neurons = self.sizing.max_neurons(self.equation.dimension, self.resolution)
        return DensityAdaptation(self.target_misfit, max_neurons, self.options.seed)

    def refinement(self) -> DensityRefinement:
        return DensityRefinement(self.settings, self.resolution.level)

    def observe(self, point: Point[DensityProblem]) -> dict[str, float]:
        """Record the fit's figures, and compare its integrals on other points with the nodes'."""
        fit = point.linear.fit
        mass, moments = integrate(fit, self._check_points)
        moment_gap = math.hypot(*fit.nodes.whitening.distance(moments))
        return {
            "entropy": float(fit.snapshot.entropy),
            "mass_error": abs(mass - 1),
            "moment_gap": moment_gap if math.isfinite(moment_gap) else 1.0,
            "misfit": fit.misfit,
            "rate": point.linear.diffusion_rate,
            "neurons": len(fit.terms.neurons),
        }

    def finished(self, history: History) -> bool:
        """Give up a run whose density is wrong already, and whose end is still far off."""
        if not history["t"] or history["mass_error"][-1] < _HOPELESS_MASS_ERROR:
            return False
        remaining = self.settings.t_end - history["t"][-1]
        return _STALL_TEST.judge(remaining, rate=history["h"][-1]).stalled

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        return {"error": None}  # there is no reference solution

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        """Audit the drift. The estimates of the error come from the refinement."""
        if not trainer.done:
            failure = Finding(Severity.FAILURE, _GIVEN_UP.format(t=time_text(trainer.point.t)))
            return Assessment(findings=[failure])
        default = DefaultTolerance(
            "rtol", self.rtol, note_factor=_DEFAULT_RTOL_LEEWAY, doubt_factor=_DEFAULT_RTOL_LEEWAY
        )
        findings = audit(trainer, self._visit_segment, was_measured=False)
        return Assessment(findings=findings, default_tolerance=default)

    def visit(self, problem: DensityProblem, theta: Tensor) -> Visit:
        """θ is a row of the path here, and so a packed `Snapshot`."""
        x = probe_points(Snapshot.unpacked(theta, problem.terms.dimension).whitening)
        if problem.drift.slow:
            x = x[:_SLOW_DRIFT_AUDIT_POINTS]
        return Visit(problem.drift, x, lambda points: [points])

    def draw(self, solution: Density, panels: Panels, /) -> str:
        return picture.marginals(solution, panels)

    def _first_resolution(self) -> Resolution:
        """Choose the first run's nodes. Raise `InputError` if they are too few, or too many."""
        sizing = self.sizing
        d = self.equation.dimension
        no_neurons = self.equation.diffusion.new_zeros(0, d + 2)
        quadratic_terms = Terms(no_neurons).quadratic_count
        for_quadratic = sizing.nodes_per_term * quadratic_terms
        node_count = self.options.nodes
        if node_count is None:
            affine = self.equation.drift_seems_affine()
            node_count = sizing.first_node_count(d, quadratic_terms, affine)
        elif node_count < for_quadratic // 2:
            raise InputError(f"In {d} dimensions a fit needs {for_quadratic // 2} nodes or more.")
        # This is a rough figure for the size of the terms at the check points.
        columns = for_quadratic + sizing.base_neurons + sizing.neurons_per_axis
        limits.check_jacobian(_CHECK_POINTS_PER_NODE * node_count, columns)
        return Resolution(no_neurons, node_count, level=1)

    @cached_property
    def _check_points(self) -> WeightedPoints:
        return self._normal_points(_CHECK_POINTS_PER_NODE * self.resolution.node_count, stream=1)

    def _normal_points(self, count: int, stream: int) -> WeightedPoints:
        """Return points of the standard normal distribution, from one of the seed's two streams."""
        seed = 2 * self.options.seed + stream
        return normal_points(self.equation.dimension, count, seed, self.equation.diffusion)
