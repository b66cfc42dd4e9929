"""Three usual surrogates of a parameter study, each of which sizes itself for the time that it has.

Each takes points z (n, k) of [-1, 1]^k in a random order, values (n, outputs) in the units of the
error, and seconds of CPU time. It returns a function of z. All fit the principal components.
"""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

Surrogate = Callable[[Tensor], Tensor]
Term = tuple[int, ...]  # a degree for each axis
Kernel = Callable[[Tensor], Tensor]  # of squared distances

#: Choices are made on one in so many points, which only the last fit uses.
_HELD_OUT = 8
#: A principal component with a smaller standard deviation is the solver's noise.
_MIN_DEVIATION = 1e-6


class _Clock:
    def __init__(self, seconds: float) -> None:
        self.end = time.process_time() + seconds

    @property
    def left(self) -> float:
        return self.end - time.process_time()


class _Components:
    """values ≈ mean + scores @ basis, with orthonormal rows in `basis`."""

    def __init__(self, values: Tensor, max_rank: int | None = None) -> None:
        self.mean = values.mean(0)
        centred = values - self.mean
        variances, vectors = torch.linalg.eigh(centred.T @ centred / len(values))
        self.basis = vectors[:, variances > _MIN_DEVIATION**2].flip(1)[:, :max_rank].T
        self.scores = centred @ self.basis.T

    def values(self, scores: Tensor) -> Tensor:
        return self.mean + scores @ self.basis

    def worst(self, residuals: Tensor) -> float:
        """Return the largest root mean square of any output, for residuals of the scores."""
        return float((residuals @ self.basis).square().mean(0).max().sqrt().nan_to_num(math.inf))


@dataclass(frozen=True)
class ChaosTuning:
    max_terms_per_point: float = 0.75
    total_degree_share: float = 0.3  # of the time; the rest goes to sparse bases
    pruning: float = 0.15  # a round drops this part of the terms,
    growth: float = 0.35  # and adds so many for each that it had,
    setback_growth: float = 0.1  # or only so many,
    setback: float = 1.2  # if its error is this many times that of an earlier round
    patience: int = 20  # rounds without a better fit that end a sequence of bases
    ridge: float = 1e-13


def polynomial_chaos(
    z: Tensor, values: Tensor, seconds: float, tuning: ChaosTuning = ChaosTuning()
) -> Surrogate:
    """Least squares in Legendre polynomials, on the basis that does best on held-out points.

    It tries each total degree, and then sparse bases. These start at degree two, drop their
    smallest terms, and add the successors of their largest.
    """
    clock = _Clock(seconds)
    components = _Components(values)
    scores = components.scores
    held = len(z) // _HELD_OUT
    max_terms = int(tuning.max_terms_per_point * (len(z) - held))
    tried: list[tuple[float, list[Term]]] = []
    costs = {1: 0.0}  # the seconds of a fit, by its number of terms

    def fit(terms: list[Term], first: int) -> Tensor:
        design = _legendre(z[first:], terms)
        gram = design.T @ design
        gram.diagonal().add_(tuning.ridge * float(gram.trace()))
        return torch.cholesky_solve(design.T @ scores[first:], torch.linalg.cholesky(gram))

    def attempt(terms: list[Term]) -> Tensor:
        before = clock.left
        coefficients = fit(terms, held)
        residuals = _legendre(z[:held], terms) @ coefficients - scores[:held]
        tried.append((components.worst(residuals), terms))
        costs[len(terms)] = before - clock.left
        return coefficients

    def can_try(terms: list[Term], since: int, reserve: float) -> bool:
        errors = [error for error, _ in tried[since:]]
        stalls = bool(errors) and len(errors) - np.argmin(errors) > tuning.patience
        largest = max(costs)
        cost = costs[largest] * max(1, len(terms) / largest) ** 2
        return not stalls and len(terms) <= max_terms and 2 * cost + reserve < clock.left

    degrees = _total_degrees(z.shape[1])
    attempt(next(degrees))
    for terms in degrees:
        if not can_try(terms, 0, (1 - tuning.total_degree_share) * seconds):
            break
        attempt(terms)
    since = len(tried)
    terms = tried[min(1, since - 1)][1]
    while can_try(terms, since, 0.0):
        sizes = attempt(terms).norm(dim=1).tolist()
        is_setback = tried[-1][0] > tuning.setback * min(tried[since:])[0]
        growth = tuning.setback_growth if is_setback else tuning.growth
        terms = _adapted(terms, sizes, tuning.pruning, growth)[:max_terms]

    _, best = min(tried)
    coefficients = fit(best, 0)
    return lambda z: components.values(_legendre(z, best) @ coefficients)


def _total_degrees(dimension: int) -> Iterator[list[Term]]:
    terms = {(0,) * dimension}
    while True:
        terms |= {_shifted(term, axis, 1) for term in terms for axis in range(dimension)}
        yield sorted(terms)


def _shifted(term: Term, axis: int, step: int) -> Term:
    return (*term[:axis], term[axis] + step, *term[axis + 1 :])


def _adapted(terms: list[Term], sizes: list[float], pruning: float, growth: float) -> list[Term]:
    """A new term is expected to be as large as the mean of those that are one degree below it."""
    expected: dict[Term, float] = defaultdict(float)
    for (term, size), axis in itertools.product(zip(terms, sizes), range(len(terms[0]))):
        successor = _shifted(term, axis, 1)
        expected[successor] += size / (len(successor) - successor.count(0))
    new = sorted(expected.keys() - set(terms), key=lambda term: -expected[term])
    ranked = [term for _, term in sorted(zip(sizes, terms), reverse=True)]
    kept = ranked[: math.ceil((1 - pruning) * len(terms))]
    return kept + new[: math.ceil(growth * len(terms))]


def _legendre(z: Tensor, terms: list[Term]) -> Tensor:
    """Return (n, terms), orthonormal for uniform z."""
    degrees = torch.tensor(terms)
    top = int(degrees.max())
    table = np.polynomial.legendre.legvander(z.numpy(), top) * np.sqrt(2 * np.arange(top + 1) + 1)
    by_axis = torch.from_numpy(table).permute(1, 2, 0).contiguous()
    design = z.new_ones(len(terms), len(z))
    for polynomials, column in zip(by_axis, degrees.T):
        design *= polynomials[column]
    return design.T


def _gaussian(squares: Tensor) -> Tensor:
    return (-0.5 * squares).exp()


def _matern(squares: Tensor) -> Tensor:
    """Of smoothness 5/2."""
    r = (5 * squares + 1e-30).sqrt()
    return (1 + r + r * r / 3) * (-r).exp()


@dataclass(frozen=True)
class ProcessTuning:
    pilot_points: int = 512  # a fit on so many is timed, to tell what others will cost
    final_share: float = 0.12  # of the time, for one fit on as many points as that allows
    search_share: float = 0.2  # of the time, for the length scales of each kernel
    search_steps: int = 25
    gradient_cost: float = 8  # of one such step, in plain fits
    search_rank: int = 64
    log_lengths: tuple[float, float] = (-2.5, 5.0)
    log_nuggets: tuple[float, float] = (-28.0, -3.0)
    #: On all points, the logarithms of all lengths, or of the nugget, move by these steps.
    length_step: float = 0.25
    nugget_step: float = 2.5


def gaussian_process(
    z: Tensor, values: Tensor, seconds: float, tuning: ProcessTuning = ProcessTuning()
) -> Surrogate:
    """Kriging with a length scale for each axis and a nugget, which all components share.

    For a Gaussian and a Matérn kernel, L-BFGS minimizes the leave-one-out error of a subset. The
    kernel, a common factor of the lengths and the nugget are then chosen on held-out points.
    """
    clock = _Clock(seconds)
    components = _Components(values)
    scores = components.scores
    held = len(z) // _HELD_OUT

    def fit(kernel: Kernel, logs: Tensor, rows: slice) -> Surrogate:
        weights = torch.cholesky_solve(scores[rows], _factor(kernel, logs, z[rows]))
        return lambda new: _covariance(kernel, logs, new, z[rows]) @ weights

    def points_within(allowed: float) -> int:
        """At these sizes the cost grows about as n^2.5."""
        return max(int(tuning.pilot_points * (allowed / pilot_cost) ** 0.4), 128)

    def attempt(kernel: Kernel, logs: Tensor) -> tuple[float, Kernel, Tensor]:
        with suppress(torch.linalg.LinAlgError):
            found = fit(kernel, logs, slice(held, held + count))(z[:held])
            return components.worst(found - scores[:held]), kernel, logs
        return math.inf, kernel, logs

    first = z.new_tensor([0.5] * z.shape[1] + [-12.0])
    before = clock.left
    fit(_matern, first, slice(tuning.pilot_points))
    pilot_cost = before - clock.left
    count = points_within(tuning.final_share * seconds)
    search_seconds = tuning.search_share * seconds
    few = points_within(search_seconds / (tuning.search_steps * tuning.gradient_cost))
    sample = z[held : held + few], scores[held : held + few, : tuning.search_rank]
    tried = []
    kernel: Kernel
    for kernel in (_gaussian, _matern):
        logs = _fitted_logs(kernel, first, *sample, _Clock(search_seconds), tuning)
        before = clock.left
        tried.append(attempt(kernel, logs))
    cost = before - clock.left
    best = min(tried, key=lambda each: each[0])

    lengths = z.new_tensor([tuning.length_step] * z.shape[1] + [0.0])
    nugget = z.new_tensor([0.0] * z.shape[1] + [tuning.nugget_step])
    for move in (-lengths, -nugget, lengths, nugget, -lengths / 2, lengths / 2):
        while 2.4 * cost < clock.left:
            moved = attempt(best[1], best[2] + move)
            if not moved[0] < best[0]:
                break
            best = moved

    _, kernel, logs = best
    while True:
        with suppress(torch.linalg.LinAlgError):
            predict = fit(kernel, logs, slice(count))
            return lambda z: components.values(predict(z))
        logs = logs + nugget


def _covariance(kernel: Kernel, logs: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`logs` holds the logarithms of the length scales, and last that of the nugget."""
    a, b = (points * (-logs[:-1]).exp() for points in (left, right))
    squares = torch.addmm(a.square().sum(1, keepdim=True) + b.square().sum(1), a, b.T, alpha=-2)
    return kernel(squares.clamp_min(0))


def _factor(kernel: Kernel, logs: Tensor, z: Tensor) -> Tensor:
    # In blocks, the kernel's intermediate results stay in the cache.
    covariance = torch.cat([_covariance(kernel, logs, block, z) for block in z.split(64)])
    covariance.diagonal().add_(logs[-1].exp())
    return torch.linalg.cholesky(covariance)


def _fitted_logs(
    kernel: Kernel, first: Tensor, z: Tensor, scores: Tensor, clock: _Clock, tuning: ProcessTuning
) -> Tensor:
    """The residual of point i, when it is left out, is (K⁻¹ y)ᵢ / (K⁻¹)ᵢᵢ."""

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        logs = torch.tensor(x, requires_grad=True)
        inverse = torch.cholesky_inverse(_factor(kernel, logs, z))
        loss = (inverse @ scores / inverse.diagonal()[:, None]).square().sum().log()
        return loss.item(), torch.autograd.grad(loss, logs)[0].numpy()

    reached = [first.numpy()]

    def note(x: np.ndarray) -> None:
        reached.append(x.copy())
        if clock.left < 0:
            raise StopIteration

    bounds = [tuning.log_lengths] * z.shape[1] + [tuning.log_nuggets]
    with suppress(torch.linalg.LinAlgError):
        minimize(objective, reached[0], jac=True, bounds=bounds, callback=note, tol=1e-4)
    return torch.from_numpy(reached[-1])


@dataclass(frozen=True)
class AdamTuning:
    width: int = 96
    depth: int = 3
    batch: int = 128
    rate: float = 1.5e-2
    betas: tuple[float, float] = (0.9, 0.99)
    warm_up: float = 0.03  # of the time


def adam(z: Tensor, values: Tensor, seconds: float, tuning: AdamTuning = AdamTuning()) -> Surrogate:
    """A GELU network in float32, whose rate warms up and then falls on a cosine to zero."""
    clock = _Clock(seconds)
    torch.manual_seed(0)
    components = _Components(values, 2 * tuning.width)
    size = float(components.scores.square().mean().sqrt())
    inputs = z.float()
    targets = (components.scores / size).float()
    widths = [z.shape[1], *[tuning.width] * tuning.depth]
    hidden = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), nn.GELU())]
    network = nn.Sequential(*hidden, nn.Linear(tuning.width, targets.shape[1]))
    optimizer = torch.optim.Adam(network.parameters(), betas=tuning.betas, fused=True)
    epochs = (torch.randperm(len(z)).split(tuning.batch) for _ in itertools.count())
    span = max(clock.left, 1e-3)
    for batch in itertools.chain.from_iterable(epochs):
        share = 1 - clock.left / span
        if share >= 1:
            break
        factor = min(share / tuning.warm_up, (1 + math.cos(math.pi * share)) / 2)
        optimizer.param_groups[0]["lr"] = tuning.rate * factor
        optimizer.zero_grad()
        nn.functional.mse_loss(network(inputs[batch]), targets[batch]).backward()
        optimizer.step()
    network.requires_grad_(False).double()
    return lambda z: components.values(size * network(z))


PEERS: dict[str, Callable[[Tensor, Tensor, float], Surrogate]] = {
    "polynomial chaos": polynomial_chaos,
    "Gaussian process": gaussian_process,
    "Adam": adam,
}
