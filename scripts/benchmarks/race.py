"""Error against total time for a flow map at t = 1, with all pretraining and data included."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import neuralflow as nf
from benchmarks.common import CHAIN, PLANE, System, header, installed, own_process, row, spread
from neuralflow.parametrizations.mlp import mlp
from neuralflow.quadrature import sobol

Flow = Callable[[Tensor], Tensor]
Entry = tuple[str, Callable[..., Flow], dict[str, Any]]


def ours(system: System, seed: int, **options: Any) -> Flow:
    return nf.train_flow_map(system.field, system.domain, seed=seed, **options)


def paper(system: System, seed: int, eps: float, steps: int) -> Flow:
    recipe = {"first_fit": nf.FirstFit(method="paper"), "quadrature": nf.Quadrature(4, 10)}
    return ours(system, seed, eps=eps, h=1 / steps, **recipe)


def scimba(
    system: System,
    seed: int,
    hidden: tuple[int, ...],
    nodes: int,
    epochs: int,
    eps: float,
    steps: int,
) -> Flow:
    """Its natural-gradient projector for the identity, then its RK4 scheme."""
    from benchmarks.scimba_peer import labelled, scheme

    torch.manual_seed(seed)
    galerkin = scheme(system, hidden, sobol(len(system.domain), nodes).points, eps, damping=1e-9)
    galerkin.initialization(epochs=epochs, n_collocation=nodes, silent=True)
    for step in range(steps):
        galerkin.update(step / steps, 1 / steps)
    center = system.box.center
    return lambda x: galerkin.pde.space.evaluate(*labelled(x - center)).w + center


def neurodiffeq(system: System, seed: int, epochs: int, rate: float) -> Flow:
    """A solution bundle over t and the initial values, by Adam with a cosine schedule."""
    from neurodiffeq import diff, generators
    from neurodiffeq.conditions import BundleIVP
    from neurodiffeq.networks import FCNN
    from neurodiffeq.solvers import BundleSolver1D

    def residuals(*variables: Tensor) -> list[Tensor]:
        *states, t = variables
        rates = system.field(t, torch.cat(states, 1)).split(1, 1)
        return [diff(state, t) - rate for state, rate in zip(states, rates)]

    torch.manual_seed(seed)
    d, (low, high) = len(system.domain), zip(*system.domain)
    nets = [FCNN(d + 1, 1, hidden_units=(32, 32)) for _ in range(d)]
    optimizer = torch.optim.Adam([p for net in nets for p in net.parameters()], rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    axes = [generators.Generator1D(256, a, b) for a, b in zip((0.0, *low), (1.0, *high))]
    solver = BundleSolver1D(
        residuals,
        [BundleIVP(0.0, bundle_param_lookup={"u_0": axis}) for axis in range(d)],
        0.0,
        1.0,
        low,
        high,
        nets=nets,
        train_generator=generators.EnsembleGenerator(*axes),
        valid_generator=generators.EnsembleGenerator(*axes),
        optimizer=optimizer,
        n_batches_valid=0,
    )
    solver.fit(epochs, callbacks=[lambda _: schedule.step()], tqdm_file=None)
    solution = solver.get_solution(best=False)
    return lambda x: torch.stack(solution(torch.ones_like(x[:, 0]), *x.T), 1)


def adam(
    system: System, seed: int, hidden: tuple[int, ...], nodes: int, epochs: int, rate: float
) -> Flow:
    """Regression on an ODE solver's results."""
    box, d = system.box, len(system.domain)
    z, model = sobol(d, nodes).points, mlp(d, hidden, d, "tanh", seed)
    target = system.solve(z + box.center, 1e-7) - box.center
    optimizer = torch.optim.Adam(model.parameters(), rate, (0.9, 0.99), fused=True)
    for epoch in range(epochs):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * epoch / epochs)) / 2
        optimizer.zero_grad()
        (model(z) - target).square().mean().backward()
        optimizer.step()
    return lambda x: model(x - box.center) + box.center


def chebyshev(system: System, seed: int, points: int) -> Flow:
    """Tensor interpolation of an ODE solver's results, with `points` on each axis."""
    box, d = system.box, len(system.domain)
    orders = torch.arange(points, dtype=torch.float64)
    angles = math.pi * (orders + 0.5) / points
    values = system.solve(torch.cartesian_prod(*[angles.cos()] * d) + box.center, 1e-9)
    transform = torch.linalg.inv((angles[:, None] * orders).cos())
    for _ in range(d):  # each pass transforms the first axis and moves it to the end
        values = (transform @ values.reshape(points, -1)).T
    coefficients = values.reshape(-1, points).T

    def flow(x: Tensor) -> Tensor:
        basis = ((x - box.center).acos()[..., None] * orders).cos()
        result = basis[:, -1] @ coefficients
        for axis in reversed(range(d - 1)):
            result = (result.view(len(x), -1, points) * basis[:, axis, None]).sum(2)
        return result

    return lambda x: torch.cat([flow(chunk) for chunk in x.split(256)])


def _run(system: System, make: Callable[..., Flow], seed: int, options: Any) -> tuple[float, float]:
    began = time.perf_counter()
    try:
        flow = make(system, seed, **options)
    except (nf.DivergenceError, torch.linalg.LinAlgError):
        return time.perf_counter() - began, math.inf
    elapsed, error = time.perf_counter() - began, system.error(flow)
    return elapsed, math.inf if math.isnan(error) else error


def _race(system: System, entries: list[Entry], seeds: int) -> None:
    needs = {scimba: "scimba_torch", neurodiffeq: "neurodiffeq"}
    absent = [make for make, package in needs.items() if not installed(package)]
    header("contender", "settings", "seconds", "L² error")
    for name, make, options in entries:
        if make not in absent:
            with own_process() as pool:
                # A short first run pays for imports, which no contender is charged with.
                brief = {k: 2 if k in ("epochs", "steps") else v for k, v in options.items()}
                warm = (
                    (ours, {"eps": 0.1, "t_end": 0.01}) if make in (ours, paper) else (make, brief)
                )
                pool.submit(_run, system, warm[0], 0, warm[1]).result()
                runs = [
                    pool.submit(_run, system, make, seed, options).result() for seed in range(seeds)
                ]
            settings = ", ".join(f"{key}={value}" for key, value in options.items()) or "defaults"
            row(name, settings, spread([r[0] for r in runs]), spread([r[1] for r in runs], ".1e"))


def plane() -> None:
    small, wide = {"hidden": (8, 8), "nodes": 256}, {"hidden": (16, 16), "nodes": 256, "rate": 2e-2}
    entries: list[Entry] = [
        ("neuralflow", ours, {"hidden": (8, 8), "tol": 4e-3}),
        ("neuralflow", ours, {"hidden": (4, 4, 4)}),
        ("the paper's recipe", paper, {"eps": 1e-5, "steps": 320}),
        ("ScimBa", scimba, small | {"epochs": 100, "eps": 3e-5, "steps": 80}),
        ("ScimBa", scimba, small | {"epochs": 200, "eps": 3e-5, "steps": 200}),
        ("neurodiffeq", neurodiffeq, {"epochs": 3000, "rate": 1e-2}),
        ("Adam on solver data", adam, wide | {"epochs": 5000}),
        ("Adam on solver data", adam, wide | {"epochs": 25000}),
        ("Chebyshev", chebyshev, {"points": 7}),
        ("Chebyshev", chebyshev, {"points": 14}),
    ]
    _race(PLANE, entries, 3)


def six_dimensions() -> None:
    galerkin = {"hidden": (24,), "nodes": 512, "epochs": 60, "eps": 1e-3, "steps": 30}
    regression = {"hidden": (24,), "nodes": 1024, "epochs": 8000, "rate": 2e-2}
    entries: list[Entry] = [
        ("neuralflow", ours, {"eps": 1e-4}),
        ("ScimBa", scimba, galerkin),
        ("neurodiffeq", neurodiffeq, {"epochs": 600, "rate": 1e-2}),
        ("Adam on solver data", adam, regression),
        ("Chebyshev", chebyshev, {"points": 4}),
        ("Chebyshev", chebyshev, {"points": 6}),
    ]
    _race(CHAIN, entries, 3)
