"""A descent as a subject: which method runs, and when and why it stops."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from neuralflow.errors import InputError
from neuralflow.optimize.damping import DescentControl, GeodesicEuler
from neuralflow.optimize.energies import ConstantPull, GradientFlow, Misfit
from neuralflow.parametrizations.network import Network
from neuralflow.runs.arguments import points_of
from neuralflow.runs.solution import Record, Solution
from neuralflow.runs.subject import Subject
from neuralflow.stepping.settings import Settings
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer
from neuralflow.threads import threads

STOPS = {
    "tolerance": "The gradient's norm is within tol.",
    "defect": "The gradient is down to the defect. A smaller eps or a larger model goes further.",
    "stalled": "The energy has stopped falling. Try another start or a larger model.",
    "budget": "The budget of steps or seconds is used up. A larger one goes further.",
}
_PATIENCE = 50


class Minimum(Solution):
    """The result of a descent. Calling it evaluates the last iterate."""

    kind = "minimum"

    def __init__(self, record: Record, network: Network) -> None:
        super().__init__(record)
        self._network = network

    @property
    def module(self) -> nn.Module:
        """A float64 copy of the caller's module with the parameters found."""
        with threads(1):
            return self._network.module_at(self._theta(None))

    @property
    def stop(self) -> str | None:
        """tolerance, defect, stalled or budget; None if the descent was cut short."""
        return self.report.get("stop")

    def forward(self, x: Any) -> Tensor:
        points = points_of(x, self._network.inputs, self._device)
        return self._evaluate(lambda theta, x: self._network.values(theta, x).T, points, None)

    def _export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        header, tensors = self._network.export(self._theta(None))
        return {"model": header}, tensors

    @classmethod
    def _restore(
        cls,
        record: Record,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        model: nn.Module | None,
    ) -> "Minimum":
        return cls(record, Network.restore(header["model"], tensors, record.path.thetas[-1], model))


class Descent(Subject):
    """Lowers V from θ₀ for at most `settings.max_steps` steps. `settings.tol` bounds ‖∇V‖.

    `settings.method = "auto"` is damped Gauss–Newton; any tableau follows the gradient flow.
    """

    problem: GradientFlow

    def __init__(
        self,
        problem: GradientFlow,
        theta0: Tensor,
        settings: Settings,
        max_seconds: float | None = None,
        error: Callable[[Tensor], float] | None = None,
    ) -> None:
        self.problem, self.theta0, self.error = problem, theta0, error
        self.damped = settings.method == "auto"
        self.pulled = isinstance(problem, ConstantPull)
        if not self.damped and settings.tableau.implicit:
            raise InputError("A descent takes explicit methods only, such as euler or rk4.")
        if settings.h == "auto" and not self.damped:
            settings = replace(settings, h=1 / settings.max_steps if self.pulled else 0.25)
        self.first_h = 1.0 if isinstance(settings.h, str) else settings.h
        self.settings = replace(settings, t_start=0.0, t_end=1.0)
        self.max_seconds, self.began = max_seconds, 0.0
        self.stop: str | None = None

    def first_fit(self) -> Tensor:
        return self.theta0

    def trainer(self, theta0: Tensor) -> Trainer:
        settings, self.began = self.settings, time.perf_counter()
        if self.pulled:
            return Trainer(self.problem, theta0, settings)
        if not self.damped and settings.eps != "auto":
            horizon = replace(settings, t_end=self.first_h * settings.max_steps)
            return Trainer(self.problem, theta0, horizon)
        # Under this control time has no end and h is no matter of accuracy: `finished` decides.
        endless = replace(settings, t_end=1e300, h=1e300)
        control = DescentControl(self.problem, settings, self.first_h)
        return Trainer(
            self.problem, theta0, endless, GeodesicEuler() if self.damped else None, control
        )

    def observe(self, point: Point) -> dict[str, float]:
        energy = self.problem.energy(point.linear.value)
        return {"energy": energy, "gradient_norm": self.problem.gradient_norm(point)}

    def finished(self, history: dict[str, list[float]]) -> bool:
        if history["step"] and not self.stop:
            self.stop = self._reason_to_stop(history)
        return self.stop is not None

    def _reason_to_stop(self, history: dict[str, list[float]]) -> str | None:
        energy, gradient, settings = history["energy"], history["gradient_norm"], self.settings
        if gradient[-1] <= (settings.tol or 0.0):
            return "tolerance"
        late = self.max_seconds and time.perf_counter() - self.began >= self.max_seconds
        if late or (len(energy) >= settings.max_steps and not self.pulled):
            return "budget"
        guarded = self.damped or (settings.eps == "auto" and not self.pulled)
        if guarded and len(energy) > 1 and energy[-1] >= energy[-2]:
            return self._why_stuck(history)
        if len(energy) > _PATIENCE and not self.pulled:
            # V − V* is about ‖∇V‖², which gives the gain a scale without knowing V*.
            gain = energy[-_PATIENCE - 1] - energy[-1]
            if gain <= 1e-3 * self.first_h * gradient[-1] ** 2:
                return self._why_stuck(history)
        return None

    def _why_stuck(self, history: dict[str, list[float]]) -> str:
        # With c₁ = 5/4, the paper's estimate promises a decrease only while ‖∇V‖ ≥ √(2c₁) δ.
        deltas = history["delta"]
        at_defect = deltas and history["gradient_norm"][-1] <= 2.5**0.5 * deltas[-1]
        return "defect" if at_defect and self.settings.eps != "auto" else "stalled"

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        return {"error": self.error(theta) if self.error else None}

    def solution(self, record: Record) -> Minimum:
        return Minimum(record, self.problem.nodes.network)

    def doubts(self, trainer: Trainer, report: dict[str, Any]) -> list[str]:
        stop, last = self.stop or "budget", self.observe(trainer.point)
        report.update(last, stop=stop, message=STOPS[stop])
        found, tol = [], self.settings.tol
        if tol is not None and last["gradient_norm"] > tol:
            reached = f"the gradient's norm is {last['gradient_norm']:.3g}"
            found.append(f"tol={tol:g} was not met: {reached}. {STOPS[stop]}")
        error, on_nodes = report["error"], last["gradient_norm"]
        fitted = isinstance(self.problem, Misfit) and error is not None
        if fitted and error > 3 * max(on_nodes, tol or 0.0) + 1e-12 * trainer.size:
            found.append(
                f"The nodes do not resolve the target: the error is {on_nodes:.3g} on them, and "
                f"{error:.3g} between them. Use more nodes."
            )
        first = self.problem.energy(self.problem.evaluate(0.0, trainer.path.thetas[0])[0])
        if last["energy"] > first + 1e-12 * (1 + abs(first)):
            found.append("The energy rose. Use a smaller h or a larger eps, or eps=auto.")
        return found
