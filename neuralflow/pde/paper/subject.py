"""A PDE run under the paper's step, which is taken if the user sets ε, h or a method."""

from dataclasses import replace

from torch import Tensor

from neuralflow.optimize.first_fit import FirstFit
from neuralflow.pde.form import Form
from neuralflow.pde.paper.problem import PaperPDEProblem, large_offsets
from neuralflow.pde.subject import PDESubject
from neuralflow.stepping.path import Layout

#: The first fit's usual margin suffices for a component down to this fraction of the norm.
_MIN_SIZE_OVER_NORM = 0.2


class PaperPDE(PDESubject[PaperPDEProblem]):
    """It keeps one network and one set of nodes, and uses the default trainer."""

    one_scale = True
    why_no_estimate = (
        "The paper's step does not estimate its error: give `reference`, or use scheme=adaptive."
    )

    @property
    def first_fit_options(self) -> FirstFit:
        """The fit's error is relative to the norm, but `rtol` is to the smallest component."""
        problem = self.problem
        fraction = problem.smallest_initial_fraction()
        if self.settings.rtol is None or fraction >= _MIN_SIZE_OVER_NORM:
            return super().first_fit_options
        settings = replace(self.settings, rtol=fraction * self.settings.rtol)
        return (self.options.first_fit or FirstFit()).for_run(settings, problem)

    def offsets_left_out(self, form: Form) -> Tensor:
        return large_offsets(form)

    def problem_for(self, layout: Layout) -> PaperPDEProblem:
        lipschitz = self.settings.growth_rate(self.options.lipschitz)
        sets = self.collocations(layout)
        return PaperPDEProblem(sets, lipschitz, layout["relaxation"], self.settings.rtol)
