"""Between two steps: neurons that fit better, and nodes in place of those that the fit has lost."""

import math

import numpy as np
import torch
from torch import Tensor

from neuralflow.densities.ansatz import CUBE, FOURTH, LOG_COSH, Terms
from neuralflow.densities.problem import DensityProblem, Fit
from neuralflow.linalg.arrays import array

_CANDIDATES, _ADDED = 160, 8
#: The lengths of a log cosh's direction, and that of a power's.
_STEEPNESS, _OF_POWERS = (0.4, 3.0), 2 / 3
#: A neuron stays while it lowers the squared misfit by this share of the squared aim.
_USEFUL = 2e-3
#: A node is lost if the fit misses its log-density by so much.
_LOST = 4.0


def replaced(fit: Fit) -> Tensor | None:
    """θ, in which each lost node has become one half of a heavy one. None if none is lost."""
    if not len(lost := (fit.gaps.abs() > _LOST).nonzero()[: len(fit.gaps) // 4, 0]):
        return None
    table = fit.nodes.table.clone()
    heavy = fit.nodes.weights.index_fill(0, lost, -1.0).topk(len(lost)).indices
    table[-1, heavy] -= math.log(2)
    table[:, lost] = table[:, heavy]
    return table.flatten()


def renewed(problem: DensityProblem, fit: Fit, aim: float, most: int, seed: list[int]) -> Tensor:
    """The best of many new neurons join one by one, and then the least useful leave."""
    d, old = len(fit.nodes.x), problem.terms.neurons
    if not len(old):  # each axis gets its third and fourth power at once
        old = old.new_tensor(
            [[*_OF_POWERS * row, 0, k] for k in (CUBE, FOURTH) for row in np.eye(d)]
        )
    pool = torch.cat([old, _candidates(fit, np.random.default_rng(seed))])
    order = pool[:, -1].argsort(stable=True)
    pool, first = pool[order], len(problem.terms.fixed)
    wide = problem.fit(fit.nodes.table.flatten(), Terms(pool))
    normal = array(wide.gram[:-1, :-1]) + problem.eps**2 * np.eye(len(wide.ease))
    scale = normal.diagonal() ** -0.5
    normal, projected = normal * scale * scale[:, None], array(wide.gram[:-1, -1]) * scale
    chosen = [*range(first), *(first + (order < len(old)).nonzero()[:, 0]).tolist()]
    for _ in range(_ADDED):
        shares = np.linalg.solve(normal[np.ix_(chosen, chosen)], normal[chosen])
        novelty = abs(1 - (normal[chosen] * shares).sum(0)) + 1e-12
        gains = (projected - projected[chosen] @ shares) ** 2 / novelty
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
    while len(chosen) > first + 1:
        inverse = np.linalg.inv(normal[np.ix_(chosen, chosen)])
        losses = ((inverse @ projected[chosen]) ** 2 / inverse.diagonal())[first:]
        if len(losses) <= most and losses.min() > _USEFUL * aim**2:
            break
        del chosen[first + int(losses.argmin())]
    return pool[[k - first for k in sorted(chosen[first:])]]


def _candidates(fit: Fit, random: np.random.Generator) -> Tensor:
    """Most look along few axes, and bend where the fit is poor."""
    frame, y, count = fit.nodes.frame, array(fit.nodes.y), _CANDIDATES
    spread, root = array(frame.spread), array(frame.root)
    axes = random.choice([1, 1, 2, 2, 3, len(y)], (count, 1))
    given = random.normal(size=(count, len(y)))
    # Some are drawn in y, so as to look across a thin density too.
    given[::4] = np.linalg.solve(root.T, given[::4].T).T * spread
    given *= random.random(given.shape).argsort(1) < axes
    kinds = random.choice([CUBE, FOURTH, *[LOG_COSH] * 4], (count, 1))
    steep = np.exp(random.uniform(np.log(_STEEPNESS[0]), np.log(_STEEPNESS[1]), (count, 1)))
    lengths, turned = np.where(kinds == LOG_COSH, steep, _OF_POWERS), given / spread @ root
    given, turned = (
        lengths * w / np.linalg.norm(w, axis=1, keepdims=True) for w in (given, turned)
    )
    need = array(fit.gaps.abs() * fit.nodes.roots**2) + 1e-300
    centres = y[:, random.choice(len(need), count, p=need / need.sum())].T
    shifts = -(turned * centres).sum(1, keepdims=True) * (kinds == LOG_COSH)
    return frame.mean.new_tensor(np.hstack([given, shifts, kinds]))
