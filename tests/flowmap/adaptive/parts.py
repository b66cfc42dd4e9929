"""Small instances of the adaptive scheme's parts."""

import torch

from neuralflow.flowmap.adaptive.candidate import Candidate
from neuralflow.flowmap.adaptive.error_allocation import SlabErrors
from neuralflow.flowmap.adaptive.fit_problem import FitProblem
from neuralflow.flowmap.adaptive.link_layout import LinkAccuracy, LinkTiming, link_entries
from neuralflow.flowmap.adaptive.pilot_solve import PilotSolve, PilotTuning
from neuralflow.flowmap.adaptive.plan import Plan
from neuralflow.flowmap.adaptive.point_sets import PointCounts
from neuralflow.flowmap.adaptive.problem import LinkProblem
from neuralflow.flowmap.adaptive.subject import AdaptiveFlowMap
from neuralflow.flowmap.adaptive.time_slab import ComposedSlab
from neuralflow.flowmap.classical_solver import ClassicalSolver, SolverTuning
from neuralflow.flowmap.options import FlowMapOptions
from neuralflow.intake.field import Field
from neuralflow.quadrature import Box, sobol
from neuralflow.runs.run import Run
from tests.flowmap.closed_form import family_of

FEW_POINTS = PilotTuning(points=PointCounts(max_train=(256,), min_train=64))
UNIT = [(-1.0, 1.0)]
_ALLOWED = SlabErrors(end=1e-4, interior=1e-4)


def rotation(t, y):
    return torch.stack([y[..., 1], -y[..., 0]], -1)


def stiff_rotation(t, y):
    """A rotation, and a third component that follows the first at once."""
    u, v, w = y.unbind(-1)
    return torch.stack([v, -u, v - 1e4 * (w - u)], -1)


def solver_of(function, domain, t_end=1.0, work_limit=80.0, **tuning):
    box = Box(domain)
    probe = box.from_reference(sobol(box.dimension, 16, seed=5).points)
    field = Field(function, probe, box.half, (0.0, t_end), ())
    return ClassicalSolver(field, box.half, work_limit, tuning=SolverTuning(**tuning))


def pilot_of(function, domain, t_end=1.0, work_limit=80.0, **options):
    family = family_of(function, domain, t_end, **options)
    solver = family.solver()
    solver.work_limit = work_limit
    return PilotSolve(family, solver, 0.0, t_end, tuning=FEW_POINTS)


def problem_of(pilot, inputs=None, allowed=_ALLOWED):
    """The fit of one link for the whole interval, by default with one network."""
    slab = ComposedSlab(pilot, 0.0, pilot.horizon, 1, allowed.end)
    if inputs is None:
        inputs = torch.arange(pilot.box.dimension)[None]
    return FitProblem(slab, inputs, allowed)


def run_of(function, domain, t_end=1.0, **options):
    """A run that stands at its empty link."""
    return Run(AdaptiveFlowMap(FlowMapOptions(function, domain, t_end, **options)))


def enter_link(run, length, repeats=1):
    """Start a fitted link of a given length, whatever the planner would choose."""
    context = run.subject.context
    slab = ComposedSlab(context.pilot, 0.0, length, repeats, context.target)
    fit = FitProblem(slab, torch.arange(len(slab.scale))[None], _ALLOWED)
    candidate = Candidate(fit, [8], [0])
    candidate.run_round()
    timing = LinkTiming(0, 0.0, length, repeats * length, repeats, context.pilot.horizon)
    layout = run.subject.layout_entries | link_entries(
        candidate.link, timing, Plan(), LinkAccuracy(fit.eps, 1e-6)
    )
    run.trainer.start_segment(LinkProblem(context, layout), 0 * candidate.theta, layout)
    return candidate
