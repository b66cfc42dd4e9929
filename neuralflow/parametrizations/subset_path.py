"""All parameters as a function of time, from a path whose steps each moved a subset of them.

Each step is stored as a segment whose θ is its subset alone. `subsets` describes the layouts.
"""

import torch
from torch import Tensor

from neuralflow.stepping.path import Segment
from neuralflow.stored import required


class SubsetPath:
    """A path of subset steps, read as one segment in which θ holds all P parameters.

    Within a step, its subset follows that step's dense output. Every other parameter has the value
    that the last step to move it has left, or else its value at the start. Where a segment's state
    is (θ, w) and stands for Φ(θ) + Φ'(θ) w, as under Rosenbrock steps, w is zero off the subset.
    """

    def __init__(self, path: list[Segment]) -> None:
        segments = [segment for segment in path if segment.steps] or path
        first = segments[0]
        self.layout = path[-1].layout
        self.times = torch.cat([first.times[:1], *(segment.times[1:] for segment in segments)])
        thetas = torch.cat([first.thetas[:1], *(segment.thetas[1:] for segment in segments)])
        # A step does not start where the one before ended, so its start is stored as a fourth row.
        coefficients = [
            torch.cat([segment.dense_coefficients, segment.thetas[None, :1]], 1)[:, :4]
            for segment in segments
            if segment.steps
        ]
        all_coefficients = torch.cat(coefficients or [first.dense_coefficients])
        self._subset_values = Segment(self.layout, self.times, thetas, all_coefficients)

        base = required(self.layout, "subset.base")
        self._parameters = len(base)
        #: (steps, subset): the indices that each step moves.
        self._subsets = torch.stack([required(segment.layout, "subset") for segment in segments])
        #: Every value that a parameter has had, in order: the base, then each step's end.
        self._log = torch.cat([base, thetas[1:, : self._subsets.shape[1]].flatten()])
        self.last = self.at(self.times[-1:])[0]

    def at(self, t: Tensor) -> Tensor:
        """Return (k, P) parameters at k times, or (k, 2P) with w. It is differentiable in t."""
        step = self._subset_values.step_at(t) - 1
        before = self._parameters_before(step)
        subsets = self._subsets[step]
        # θ, and w if there is one.
        parts = self._subset_values.at(t).split(self._subsets.shape[1], 1)
        backgrounds = (before, torch.zeros_like(before))
        filled = [each.scatter(1, subsets, part) for each, part in zip(backgrounds, parts)]
        return torch.cat(filled, 1)

    def monomial_coefficients(self) -> Tensor:
        """Return what a segment's method of this name does, for a path that has no w."""
        of_subsets = self._subset_values.monomial_coefficients()
        steps, terms, _ = of_subsets.shape
        coefficients = of_subsets.new_zeros(steps, terms, self._parameters)
        theta = self._log[: self._parameters].clone()
        for step, subset in enumerate(self._subsets):
            coefficients[step, 0] = theta
            coefficients[step, :, subset] = of_subsets[step]
            theta[subset] = self._subset_values.thetas[min(step + 1, self._subset_values.steps)]
        return coefficients

    def _parameters_before(self, step: Tensor) -> Tensor:
        """Return (k, P): each parameter's latest entry in the log before each of k steps.

        It has no loop over the steps and no branch on them, so that `vmap` can map it over times.
        """
        count = self._parameters
        positions = torch.arange(len(self._log), device=step.device)
        in_base = positions[:count] + torch.zeros_like(step)[:, None]
        step_start = count + self._subsets.shape[1] * step[:, None]
        earlier = torch.where(positions[count:] < step_start, positions[count:], 0)
        # A path without steps has a subset, but has logged nothing.
        moved = self._subsets.view(1, -1)[:, : earlier.shape[1]].expand(len(step), -1)
        return self._log[in_base.scatter_reduce(1, moved, earlier, "amax")]
