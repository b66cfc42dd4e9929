"""Built-in targets and an energy, on [-1, 1]^d."""

import torch
from torch import Tensor


def oscillating(x: Tensor) -> Tensor:
    return torch.sin(8 * x[:, 0] + 4 * x[:, 0] ** 2)


def peaked(x: Tensor) -> Tensor:
    return 1 / (1 + 16 * (x - x.new_tensor([0.2, -0.1])).square().sum(1))


def convex_minimizer(x: Tensor) -> Tensor:
    return 1.5 * torch.sin(4 * x[:, 0]) * torch.exp(-x[:, 0] / 2)


def convex_energy(u: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """∫ ψ(u) − ψ(g) − ψ'(g)(u − g) dx with ψ(s) = s²/2 + log cosh s, for g = `convex_minimizer`.

    Its minimum is 0, at g, and its second derivative lies between μ = 1 and M = 2.
    """
    best = convex_minimizer(x)
    gap, slope = u[:, 0] - best, best.tanh()
    # log(cosh u / cosh g), in a form that keeps its digits as u nears g.
    ratio = torch.log1p(2 * torch.sinh(gap / 2) ** 2 + slope * torch.sinh(gap))
    return weights @ (gap**2 / 2 + ratio - slope * gap)
