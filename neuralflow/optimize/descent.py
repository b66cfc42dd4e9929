"""A descent as a subject: the method that lowers V, the evidence on its end, and its result.

    method          step                          h by default               ε = "auto"
    gauss_newton    `GeodesicEuler`               1, or from V's curvature   `DampingController`
    gradient_flow   Euler (Section 8.2)           1/4                        `DampingController`
    a tableau       that Runge–Kutta method       1/4                        `DampingController`
    constant_rhs    RK4 for u' = g − u₀ to t = 1  1 / max_steps              the paper's choice

`gauss_newton` has the `DampingController` also where ε is given.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from neuralflow.optimize.damping import DampingController
from neuralflow.optimize.energies import GradientFlow, Homotopy, Misfit
from neuralflow.optimize.geodesic import GeodesicEuler
from neuralflow.optimize.options import METHOD_TABLEAUX, DescentOptions
from neuralflow.optimize.stopping import STOP_MESSAGES, StoppingRule
from neuralflow.parametrizations.layouts import layout_of, restore_network
from neuralflow.parametrizations.network import Network
from neuralflow.runs.arguments import points_of
from neuralflow.runs.drawing import Panels
from neuralflow.runs.evidence import LARGER_SUBSET
from neuralflow.runs.on_network import OnNetwork
from neuralflow.runs.record import Record
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import History
from neuralflow.runs.verdict import Assessment, Estimate, Severity
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer
from neuralflow.threads import threads

#: The paper's estimate holds for hM ≤ 1/4, where M bounds V''. A misfit has M = 1.
_GRADIENT_FLOW_H = 0.25
#: An end time, and a step size, that no descent reaches.
_NEVER = 1e300
#: An energy this little below zero is zero but for rounding.
_ENERGY_ROUNDING = 1e-14


@dataclass(frozen=True)
class DescentChecks:
    """The limits beyond which a finished descent is unreliable."""

    #: Of a fit's error between the nodes to that on them, or to `tol` if that is larger.
    max_validation_ratio: float = 3.0
    #: A relative error, or rise of the energy, that rounding explains.
    rounding: float = 1e-12


class Minimum(Solution):
    """The result of a descent. Calling it evaluates the last iterate."""

    kind = "minimum"

    @property
    def module(self) -> nn.Module:
        """A float64 copy of the caller's module with the parameters found."""
        with threads(1):
            return self._forms[-1].module_at(self._path[-1].last)

    @property
    def stop(self) -> str | None:
        """tolerance, defect, stalled or budget; None if the descent was cut short."""
        return self.report.get("stop")

    def forward(self, x: Any) -> Tensor:
        return self._evaluate(points_of(x, self._forms[-1].inputs, self._device), None)

    def _form(self, layout: Layout, model: nn.Module | None) -> Network:
        return restore_network(layout, model)

    def _values(self, form: Network, theta: Tensor, points: Tensor) -> Tensor:
        return form.values(theta, points).T


class Descent(OnNetwork[GradientFlow]):
    """Lowers the energy of the problem `base_problem`, from θ₀ of its network."""

    name = "descent"
    Result = Minimum
    timed = False
    options: DescentOptions
    checks = DescentChecks()

    def __init__(
        self, options: DescentOptions, stored: Layout | None, base_problem: GradientFlow
    ) -> None:
        self.options = options
        self.base_problem = base_problem
        self.network = base_problem.nodes.network
        self.model = self.network.module
        #: The layout at the start.
        self.first_layout = layout_of(self.network)
        self._restored = self.first_layout["model"], self.network  # so that it is not built again
        self.enter(stored or self.first_layout)

        self._is_gauss_newton = options.method == "gauss_newton"
        self._is_homotopy = isinstance(base_problem, Homotopy)
        self._is_damped = not self._is_homotopy and (self._is_gauss_newton or options.eps == "auto")
        self.settings = self._stepper_settings()
        self._first_h = 1.0 if isinstance(self.settings.h, str) else self.settings.h
        self._stopping = StoppingRule(
            tol=options.tol or 0.0,
            max_steps=None if self._is_homotopy else options.max_steps,
            h=self._first_h,
            monotone=self._is_damped,
            fixed_eps=options.eps != "auto",
        )
        #: Why the descent has ended, once it has.
        self.stop: str | None = None

    def problem_for(self, layout: Layout) -> GradientFlow:
        return self.base_problem.on(self.network_of(layout))

    def first_fit(self) -> Tensor:
        return self.network.theta0

    @property
    def method_name(self) -> str:
        method = self.options.method
        return method if isinstance(method, str) else method.name

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        settings = self.settings
        if self._is_homotopy:
            return Trainer(self.problem, path, settings, state)
        if not self._is_damped:
            t_end = self._first_h * settings.max_steps
            return Trainer(self.problem, path, replace(settings, t_end=t_end), state)
        # The trainer is to set no limit of its own on the time or the steps: `finished` decides.
        endless = replace(settings, t_end=_NEVER, h=_NEVER)
        method = GeodesicEuler() if self._is_gauss_newton else None
        controller = DampingController(settings, self._first_h)
        return Trainer(self.problem, path, endless, state, method, controller)

    def observe(self, point: Point) -> dict[str, float]:
        energy = self.problem.energy(point.linear.value)
        return {"energy": energy, "gradient_norm": self.problem.gradient_norm(point)}

    def finished(self, history: History) -> bool:
        if history["step"] and self.stop is None:
            self.stop = self._stopping.reason(history)
        return self.stop is not None

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        return {"error": None}

    def assess(self, trainer: Trainer, record: Record) -> Assessment:
        stop = self.stop or "budget"
        report = record.report
        report.update(self.observe(trainer.point), stop=stop)
        gradient_norm = report["gradient_norm"]
        remedy = STOP_MESSAGES[stop] + (LARGER_SUBSET if self.subset else "")
        assessment = Assessment([Estimate("tol", "gradient's norm", gradient_norm, remedy)])
        assessment.add(Severity.NOTE, STOP_MESSAGES[stop])

        checks = self.checks
        error = report["error"]
        if isinstance(self.problem, Misfit) and error is not None:
            # A misfit's ‖∇V‖ is its error on the nodes.
            allowed = checks.max_validation_ratio * max(gradient_norm, self.settings.tol or 0.0)
            if error > allowed + checks.rounding * trainer.initial_norm:
                assessment.add(
                    Severity.DOUBT,
                    f"The nodes do not resolve the target: the error is {gradient_norm:.3g} on "
                    f"them, and {error:.3g} between them. Use more nodes.",
                )
        first_energy = self._first_energy(trainer.path)
        if report["energy"] > first_energy + checks.rounding * (1 + abs(first_energy)):
            assessment.add(
                Severity.DOUBT, "The energy rose. Use a smaller h or a larger eps, or eps=auto."
            )
        return assessment

    def draw(self, solution: Minimum, panels: Panels) -> str:
        (axes,) = panels(1)
        energies = solution.history.get("energy", torch.empty(0)).tolist()
        floor, label = energy_floor(energies)
        axes.loglog(solution.history["step"], [energy - floor for energy in energies])
        axes.set(xlabel="iterations", ylabel=label)
        return "descent"

    def _stepper_settings(self) -> Settings:
        """Translate a descent's names of methods, and fill in the default h."""
        options = self.options
        h = options.h
        if h == "auto" and not self._is_gauss_newton:
            h = 1 / options.max_steps if self._is_homotopy else _GRADIENT_FLOW_H
        method = options.method
        if isinstance(method, str):
            method = METHOD_TABLEAUX.get(method, method)
        return options.convert(Settings, h=h, method=method)

    def _first_energy(self, path: list[Segment]) -> float:
        problem = self.problem if len(path) == 1 else self.problem_for(path[0].layout)
        u0, _ = problem.evaluate(0.0, path[0].thetas[0].clone())
        return problem.energy(u0)


def energy_floor(energies: list[float]) -> tuple[float, str]:
    """Return what to subtract from energies for a logarithmic axis, and that axis's label."""
    floor = min([0.0, *energies])
    return floor, "V − lowest V" if floor < -_ENERGY_ROUNDING else "V"
