"""Maps from a box of states on many points, beside solvers at the loosest setting as accurate."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.c_fields import Model, model_in_c
from benchmarks.c_solvers import RK4, stiff_solvers
from benchmarks.common import System, header, installed
from benchmarks.kept_maps import CASES, batch_of, kept_map
from benchmarks.turns import (
    BATCH_SIZES,
    BatchFlow,
    Entry,
    Task,
    loosest,
    print_race,
    quickest_batch,
)

_TOLERANCES = [10 ** (-k / 4) for k in range(12, 41)]
_STEPS = range(1, 1000)


class Solver(NamedTuple):
    name: str
    solve: Callable[[Any, np.ndarray], np.ndarray]  # takes a setting and the states at the start
    settings: Sequence[Any]  # from loose to fine: numbers of steps, or tolerances


def _scipy(system: System, tol: float, x: np.ndarray) -> np.ndarray:
    return system.solve(torch.from_numpy(x), tol).numpy()


def _torchdiffeq(system: System, method: str, setting: float, x: np.ndarray) -> np.ndarray:
    from torchdiffeq import odeint

    even: Any = {"options": {"step_size": system.t_end / setting}}
    options = even if method == "rk4" else {"rtol": setting, "atol": setting}
    times = torch.tensor([0.0, system.t_end], dtype=torch.float64)
    return odeint(system.field, torch.from_numpy(x), times, method=method, **options)[1].numpy()


@cache
def _diffrax(system: System, method: str, has_even_steps: bool) -> Callable[..., np.ndarray]:
    """With even steps the batch is one state. Otherwise each point has its own steps."""
    import diffrax
    import jax

    from benchmarks.jax_peer import field_of

    def solve(setting: Any, y: Any) -> Any:
        term = diffrax.ODETerm(lambda t, y, _: field_of(system)(y))
        first_step = system.t_end / setting if has_even_steps else None
        adaptive = diffrax.PIDController(setting, setting * system.box.half.numpy())
        return diffrax.diffeqsolve(
            *(term, getattr(diffrax, method)(), 0.0, system.t_end, first_step, y),
            stepsize_controller=diffrax.ConstantStepSize() if has_even_steps else adaptive,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys[0]

    def as_one_state(steps: Any, x: Any) -> Any:
        return solve(steps, x.T).T

    compiled = jax.jit(as_one_state if has_even_steps else jax.vmap(solve, (None, 0)))
    return lambda setting, x: np.asarray(compiled(setting, x))


def _in_c(system: System) -> Model:
    """The model's inputs are its initial state."""
    names = [f"y{index}" for index in range(len(system.domain))]
    return model_in_c(lambda t, y, p: system.field(t, y), names, names)


def _solvers(system: System, with_diffrax: bool) -> Iterator[Solver]:
    if system.stiff:
        yield Solver("SciPy LSODA, banded", partial(_scipy, system), _TOLERANCES)
        if with_diffrax:
            yield Solver("diffrax Kvaerno3", _diffrax(system, "Kvaerno3", False), _TOLERANCES)
        return
    rk4 = RK4(_in_c(system))
    yield Solver("RK4 in C", lambda steps, x: rk4.solve(x, system.t_end, steps), _STEPS)
    if with_diffrax:
        yield Solver("diffrax Tsit5, even steps", _diffrax(system, "Tsit5", True), _STEPS)
        yield Solver("diffrax Tsit5", _diffrax(system, "Tsit5", False), _TOLERANCES)
    yield Solver("torchdiffeq rk4", partial(_torchdiffeq, system, "rk4"), _STEPS)
    yield Solver("torchdiffeq dopri5", partial(_torchdiffeq, system, "dopri5"), _TOLERANCES)


@torch.no_grad()
def _race(name: str, folder: Path, with_diffrax: bool) -> None:
    title, system, _ = CASES[name]
    batch = batch_of(name)
    few = batch[: BATCH_SIZES[0] if system.stiff else BATCH_SIZES[1]]
    exact = system.solve(torch.from_numpy(few)).numpy()
    widths = 2 * system.box.half.numpy()

    @np.errstate(all="ignore")  # too few steps overflow
    def error(states: np.ndarray) -> float:
        """The root mean square, with each component over the width of the box."""
        return float(np.sqrt(np.square((states - exact) / widths).sum(-1).mean()))

    def entry(contender: str, setting: str, flow: BatchFlow) -> Entry:
        return Entry(contender, setting, error(flow(few)), quickest_batch(flow, batch))

    def tuned(solver: Solver) -> Entry:
        setting = loosest(solver.settings, lambda each: error(solver.solve(each, few)), goal)
        words = f"{setting} steps" if isinstance(setting, int) else f"tol {setting:.1e}"
        return entry(solver.name, words, partial(solver.solve, setting))

    flow = kept_map(name, folder)
    entries = [
        entry("compiled", "", flow.compiled()),
        entry("torch", "", lambda x: flow(torch.from_numpy(x)).numpy()),
    ]
    goal = entries[0].error
    end = np.array([system.t_end])
    for solver in stiff_solvers(_in_c(system)) if system.stiff else ():
        setting = solver.tune(few, end, error, goal, widths)
        task = Task(partial(solver.solve, few, end), len(few))
        entries.append(Entry(solver.name, setting, error(task.call()), task))
    print_race(title, [*entries, *map(tuned, _solvers(system, with_diffrax))])


def main(folder: Path) -> None:
    with_diffrax = installed("diffrax")
    header("problem", "contender", "setting", "error", "µs for a point", "times compiled")
    for name in CASES:
        _race(name, folder, with_diffrax)
