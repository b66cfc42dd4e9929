"""A built-in matrix equation."""

import torch
from torch import Tensor


class Lyapunov:
    """Y' = LY + YLᵀ + C: the covariance of heat in a rod that is stirred at random.

    L is advection and diffusion on `size` points. The start has rank 1, the source C has rank 1,
    and the solution's singular values fall quickly but never reach zero.
    """

    def __init__(self, size: int = 20, diffusion: float = 2.0, advection: float = 2.0) -> None:
        shift = torch.diag(torch.ones(size - 1, dtype=torch.float64), 1)
        laplacian = shift + shift.T - 2 * torch.eye(size, dtype=torch.float64)
        self.generator = diffusion * laplacian + advection * (shift.T - shift) / 2
        x = torch.linspace(0, 1, size + 2, dtype=torch.float64)[1:-1]
        bump, source = (torch.exp(-(((x - at) / 0.15) ** 2)) for at in (0.3, 0.6))
        self.initial, self.source = torch.outer(bump, bump), torch.outer(source, source)

    def field(self, t: Tensor, matrix: Tensor) -> Tensor:
        generator = self.generator.to(matrix.device)
        return generator @ matrix + matrix @ generator.T + self.source.to(matrix.device)
