"""A Fokker–Planck run from start to end."""

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from neuralflow import checks
from neuralflow.densities import picture, renewal, sampling
from neuralflow.densities.ansatz import Snapshot, Terms
from neuralflow.densities.density import Density
from neuralflow.densities.options import DensityOptions
from neuralflow.densities.problem import DensityProblem, Flow
from neuralflow.densities.step import NodeStep
from neuralflow.errors import DivergenceError, InputError, UserError
from neuralflow.intake.field import Field
from neuralflow.runs.again import judged, take_over
from neuralflow.runs.audit import Visit, audit
from neuralflow.runs.entry import solve, taking
from neuralflow.runs.record import Record
from neuralflow.runs.subject import History, Subject
from neuralflow.stepping.path import Layout, Segment
from neuralflow.stepping.stages import Point
from neuralflow.stepping.trainer import Trainer

DEFAULT_RTOL = 2e-2
#: Without a tolerance, the estimate may be so many times the default, since it has its own noise.
_LEEWAY = 1.5
_EPS = 1e-3
#: The misfit aimed at, as a share of the tolerance; and the coarsest and finest such aims.
_AIM, _AIMS = 0.5, (2e-2, 1e-8)
#: The nodes at first: in any case, for each axis if the drift is not affine, and for each term.
_LEAST, _BY_AXIS, _BY_TERM = 1024, 512, 4
#: The most neurons at first: in any case, and for each axis.
_NEURONS = 64, 4
#: Each further run has so many times the nodes, the neurons and the aim.
_MORE_NODES, _MORE_NEURONS, _FINER, _RUNS = 4, 1.4, 0.5, 4
#: All runs together may take about so many seconds' work, without a tolerance and with one.
_BUDGETS = 40.0, 240.0
#: The work of a step, for each node and term, and for each node and pair of terms.
_TERM, _PAIR = 2e-7, 1.5e-9
#: The density is integrated on so many points for each node.
_CHECKED = 4
#: The random paths up to four dimensions. They are compared with the run at about so many steps.
_PATHS, _LOOKS = 2**15, 12
#: A run is given up if its mass is so far off, and it would need so many more steps.
_PARTED, _AHEAD = 0.3, 200
_LARGER = "Give more nodes, a larger rtol or a shorter interval."
_SMOOTHER = "If the drift has a jump, smooth it."
_UNFIT = (
    "The run stopped at t = {:.6g}: the density no longer fits its nodes. It may have become too "
    "thin and curved for the neurons, or have too many peaks, or the drift has a jump. Try a "
    "shorter interval, more diffusion, a smoother drift or another seed."
)


@taking(DensityOptions)
def solve_fokker_planck(options: DensityOptions) -> Density:
    """Solve ρ_t = −∇·(drift(t, x) ρ) + Σ diffusionᵢ ∂ᵢ²ρ on all of space, from a Gaussian.

    That is the density of dX = drift dt + √(2 diffusion) dW. It adds neurons and nodes until mass
    and moments are within `rtol`, by default 2e-2. A linear drift is solved to about 1e-4.
    """
    return solve(DensitySubject, options)


class DensitySubject(Subject):
    """A layout holds the `neurons`, the number of `nodes`, and how many `runs` this one makes."""

    name, Options, Result = "density", DensityOptions, Density
    draw, more_pictures = picture.marginals, (picture.moments,)
    problem: DensityProblem
    spent = 0.0

    def __init__(self, options: DensityOptions, stored: Layout | None = None) -> None:
        super().__init__(options)
        if options.method == "auto":
            self.settings = replace(self.settings, method="dopri5")
        self.first, self.diffusion = options.start()
        d, interval = len(self.diffusion), (options.t_start, options.t_end)
        self.probe = sampling.normal_points(d, 2 * d + 32, 1, self.diffusion)[0]
        probe = (self.first.mean[:, None] + self.first.root @ self.probe).T.contiguous()
        self.drift = Field(
            options.drift, probe, self.first.spread, interval, options.args, "The drift"
        )
        self.wanted = options.rtol or DEFAULT_RTOL
        neurons = probe.new_zeros(0, d + 2)
        least = _BY_TERM * len(Terms(neurons).fixed)
        if (options.nodes or least) < least // 2:
            raise InputError(f"In {d} dimensions a fit needs {least // 2} nodes or more.")
        usual = max(_LEAST, least, 0 if self._is_affine() else _BY_AXIS * max(d, 4))
        nodes = options.nodes or 2 ** round(math.log2(usual))
        checks.limit_jacobian(_CHECKED * nodes, least + sum(_NEURONS))
        self.begun = {"neurons": neurons, "nodes": nodes, "runs": 1}
        self.enter(stored or self.begun)

    @property
    def aim(self) -> float:
        first = min(_AIM * self.wanted, _AIMS[0])
        return max(first * _FINER ** (self.layout["runs"] - 1), _AIMS[1])

    def problem_for(self, layout: Layout) -> DensityProblem:
        eps, terms = self.settings.eps, Terms(layout["neurons"])
        eps = _EPS * min(1.0, self.wanted / DEFAULT_RTOL) if isinstance(eps, str) else eps
        return DensityProblem(self.drift, self.diffusion, terms, eps, self.settings.solver)

    def first_fit(self) -> Tensor:
        (y, weights), first = self._normal(self.layout["nodes"], 0), self.first
        x, logs = first.mean[:, None] + first.root @ y, sampling.log_normal(y) - first.log_volume
        return torch.cat([x.flatten(), logs, weights.log()])

    def trainer(self, path: list[Segment], state: dict[str, Tensor] | None) -> Trainer:
        step = NodeStep(self.settings, self.aim)
        self._unseen = self._normal(_CHECKED * self.layout["nodes"], 1)
        return Trainer(self.problem, path, self.settings, state, step, step)

    def next_segment(self, point: Point, history: History) -> tuple[Layout, Tensor] | None:
        fit, layout = cast(Flow, point.linear).fit, self.layout
        if (theta := renewal.replaced(fit)) is not None:
            fit = self.problem.fit(theta)
        if fit.misfit > self.aim:
            most = _NEURONS[0] + _NEURONS[1] * len(self.diffusion)
            most = min(most * _MORE_NEURONS ** (layout["runs"] - 1), layout["nodes"] / 16)
            seed = [self.options.seed, len(history["t"])]
            layout = layout | {
                "neurons": renewal.renewed(self.problem, fit, self.aim, round(most), seed)
            }
        same = theta is None and layout is self.layout
        return None if same else (layout, fit.nodes.table.flatten())

    def observe(self, point: Point) -> dict[str, float]:
        flow, terms = cast(Flow, point.linear), self.problem.terms
        mass, frame = sampling.integrated(flow.fit, terms, *self._unseen)
        gap = math.hypot(*flow.fit.nodes.frame.distance(frame))
        return {
            "entropy": float(flow.fit.snapshot().entropy),
            "mass_error": abs(mass - 1),
            "moment_gap": gap if math.isfinite(gap) else 1.0,
            "misfit": flow.fit.misfit,
            "rate": flow.rate,
            "neurons": len(terms.neurons),
        }

    def finished(self, history: History) -> bool:
        if not history["t"] or history["mass_error"][-1] < _PARTED:
            return False
        return self.settings.t_end - history["t"][-1] > _AHEAD * history["h"][-1]

    def measure(self, t: float, theta: Tensor) -> dict[str, Any]:
        return {"error": None}

    def visit(self, problem: Any, theta: Tensor) -> Visit:
        frame = Snapshot.unpacked(theta, len(self.diffusion)).frame
        x = (frame.mean[:, None] + frame.root @ self.probe).T
        return Visit(self.drift, x[:4] if self.drift.slow else x, lambda some: [some])

    def conclude(self, trainer: Trainer, record: Record) -> list[str]:
        report, history, layout = record.report, record.history, self.layout
        report |= {
            "neurons": len(layout["neurons"]),
            "nodes": layout["nodes"],
            "runs": layout["runs"],
        }
        for name in ("mass_error", "moment_gap"):
            report[name] = float(history[name].max()) if trainer.steps else 0.0
        if not trainer.done:
            report["relative_error_estimate"] = math.inf
            if finer := self._finer_run(record):
                return take_over(record, finer)
            raise DivergenceError(_UNFIT.format(trainer.point.t))
        errors = history["time_error"].tolist() or [0.0]
        # Under step control each estimate is that of a lower order, and far too large.
        timing = max(errors) if self.settings.h == "auto" else sum(errors)
        causes = {
            "its mass is off by {:.2g}. " + _LARGER: report["mass_error"],
            "the moments of nodes and density differ by {:.2g}. " + _LARGER: report["moment_gap"],
            "random paths have moments that differ by {:.2g}. " + _SMOOTHER: self._from_paths(
                record
            ),
            "the time steps err by about {:.2g}. Use a smaller h, or h=auto.": timing,
        }
        coarse = timing > self.wanted and self.settings.h != "auto"
        report["relative_error_estimate"] = reached = max(causes.values())
        if reached > self.wanted and not coarse and (finer := self._finer_run(record)):
            return take_over(record, finer)
        found = audit(trainer, lambda segment, theta: self.visit(None, theta), False)
        most = self.options.rtol or _LEEWAY * self.wanted
        missed = {cause: value for cause, value in causes.items() if value > most}
        return found + [
            f"rtol={self.wanted:g} was not met: {k.format(v)}" for k, v in missed.items()
        ]

    def _from_paths(self, record: Record) -> float:
        """An independent check, which sees large errors only."""
        if not record.report["steps"]:
            return 0.0
        d, rho, first = len(self.diffusion), Density(record), self.first
        random, count = (
            torch.Generator().manual_seed(1),
            256 if self.drift.slow else 4 * _PATHS // max(d, 4),
        )
        y = torch.randn(d, count, generator=random, dtype=torch.float64, device="cpu").to(
            first.mean
        )
        x, history = first.mean[:, None] + first.root @ y, record.history
        times, found = [rho.t_start, *history["t"].tolist()], []
        thetas = [theta for segment in record.path for theta in segment.thetas[1:]]
        ends = sampling.paths(self.drift, self.diffusion, x, times, history["rate"].tolist())
        try:
            for k, (theta, x) in enumerate(zip(thetas, ends), 1):
                if (len(thetas) - k) % (1 + len(thetas) // _LOOKS) == 0:
                    frame = Snapshot.unpacked(theta, d).frame
                    found.append(sampling.distance_beyond_noise(frame, x))
        except UserError:  # a path has gone where the drift is not defined
            return math.inf
        return max(found)

    def _finer_run(self, record: Record) -> Record | None:
        layout, terms, options = self.layout, record.history["parameters"], self.options
        work = layout["nodes"] * float((terms * (_TERM + _PAIR * terms)).sum())
        finer, more = copy(self), 1 if options.nodes else _MORE_NODES
        finer.spent = self.spent + work
        needed = work * more * _MORE_NEURONS**2
        if layout["runs"] >= _RUNS or finer.spent + needed > _BUDGETS[bool(options.rtol)]:
            return None
        finer.enter(self.begun | {"nodes": more * layout["nodes"], "runs": layout["runs"] + 1})
        with suppress(DivergenceError):
            key, better = "relative_error_estimate", judged(finer)
            return better if better.report[key] < record.report[key] else None
        return None

    def _normal(self, count: int, which: int) -> tuple[Tensor, Tensor]:
        seed = 2 * self.options.seed + which
        return sampling.normal_points(len(self.diffusion), count, seed, self.diffusion)

    def _is_affine(self) -> bool:
        """Near the start. It decides only how many nodes the first run has."""
        centre = self.first.mean[None]
        for t in self.drift.times:
            with suppress(UserError):
                x = self.drift.probe
                near, far = (
                    self.drift(t, centre + k * (x - centre)) - self.drift(t, centre) for k in (1, 7)
                )
                if not ((far - 7 * near).abs() <= 1e-5 * far.abs().amax(0)).all():
                    return False
        return True
