"""Flow maps that size themselves. Errors are measured anew, with SciPy at random points."""

import sys
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

import neuralflow as nf
from benchmarks.attractors import Attractor, attractors
from benchmarks.common import PLANE, header, installed, row, spread
from neuralflow.flowmap import fields

_POINTS = 2048
_SHARES = np.array([0.03, 0.37, 0.81, 1.0])


@dataclass
class Outcome:
    flow: nf.FlowMap
    seconds: float
    relative: float  # of the worst component, at the worst of the times
    of_range: float  # the largest error of any component, over its range
    ratio: float  # the bound over the larger of the error here and the one that the run reports

    @classmethod
    def of(
        cls, field: Any, domain: Any, t_end: float, stiff: bool = False, **options: Any
    ) -> "Outcome":
        if isinstance(domain, nf.Cloud):
            x = domain.points[:_POINTS].numpy()
            domain = nf.Cloud(domain.points[_POINTS:])
            volume = 1.0
        else:
            low, high = np.array(domain).T
            x = np.random.default_rng(0).uniform(low, high, (_POINTS, len(low)))
            volume = np.prod(high - low)
        began = time.perf_counter()
        times = t_end * _SHARES
        d = x.shape[1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            flow = nf.train_flow_map(field, domain, t_end, **options)
            seconds = time.perf_counter() - began
            found = flow.trajectory(x, times).numpy()

        def rate(t: float, y: np.ndarray) -> np.ndarray:
            states = torch.from_numpy(y.reshape(x.shape))
            try:
                return np.asarray(field(t, states)).ravel()
            except ValueError:  # it takes one state at a time
                return np.concatenate([field(t, state) for state in states])

        solver = (
            {"method": "LSODA", "lband": d - 1, "uband": d - 1} if stiff else {"method": "DOP853"}
        )
        atol = 1e-12 * np.tile(x.std(0), len(x))
        exact = solve_ivp(
            rate, (0, t_end), x.ravel(), t_eval=times, rtol=1e-12, atol=atol, **solver
        ).y.T.reshape(found.shape)
        squares = ((found - exact) ** 2).mean(1)
        relative = np.sqrt(squares / np.maximum(exact.var(1), x.var(0))).max()
        error = max(flow.error or 0.0, np.sqrt(volume * squares[-1].sum()))
        of_range = (np.abs(found - exact) / np.ptp(x, axis=0)).max()
        return cls(flow, seconds, relative, of_range, (flow.error_bound or np.nan) / error)


def examples() -> None:
    square = PLANE.domain
    kinetics = [(0.5, 1), (0, 4e-5), (0.05, 0.5)]
    cases: dict[str, tuple[Any, Any, float, dict[str, Any]]] = {
        f"Lotka–Volterra, t = {t}": (PLANE.field, square, t, {}) for t in (1, 20, 70)
    }
    cases |= {
        f"the same, t = 1, `rtol={r:g}`": (PLANE.field, square, 1, {"rtol": r})
        for r in (1e-6, 1e-8)
    }
    cases["Robertson, t = 40"] = fields.robertson, kinetics, 40, {"stiff": True}
    cases["Lorenz attractor, t = 1.5"] = fields.lorenz, fields.lorenz_attractor(), 1.5, {}
    for d in (20, 40, 80):
        cloud = fields.lorenz96_attractor(d)
        cases[f"Lorenz-96, d = {d}, t = 0.1, `rtol=0.001`"] = (
            fields.lorenz96,
            cloud,
            0.1,
            {"rtol": 1e-3},
        )
    header(
        "problem",
        "status",
        "relative error",
        "largest / range",
        "bound / error",
        "links",
        "applied",
        "parameters",
        "seconds",
    )
    for name, (field, domain, t_end, options) in cases.items():
        each = Outcome.of(field, domain, t_end, **options)
        report = each.flow.report
        applied = sum(link["repeats"] for link in report["chain"])
        errors = f"{each.relative:.1e}", f"{each.of_range:.1e}", f"{each.ratio:.1f}"
        row(
            name,
            report["status"],
            *errors,
            len(report["chain"]),
            applied,
            report["parameters"],
            f"{each.seconds:.1f}",
        )


def _chaotic(name: str, systems: list[Attractor | None]) -> None:
    """`rtol=1e-4` takes the steps of the default, and differs only in its verdict."""
    done = {}
    failed = {}
    for system in filter(None, systems):
        try:
            done[system.name] = Outcome.of(
                system.field, system.box, system.facts["period"] / 10, rtol=1e-4
            )
            each = done[system.name]
            print(
                system.name,
                each.flow.status,
                each.relative,
                each.ratio,
                each.seconds,
                file=sys.stderr,
            )
        except nf.NeuralFlowError as error:
            failed[system.name] = str(error)
    header(
        "systems",
        "within 1e-4",
        "and in 30 s",
        "relative error",
        "seconds",
        "worst if ok",
        "bound / error",
    )
    outcomes = list(done.values())
    met = [each for each in outcomes if each.relative <= 1e-4]
    row(
        f"{len(done) + len(failed)} {name}",
        len(met),
        sum(each.seconds <= 30 for each in met),
        spread([each.relative for each in outcomes], ".1e"),
        spread([each.seconds for each in outcomes], ".1f"),
        f"{max(each.relative for each in outcomes if each.flow.status == 'ok'):.1e}",
        spread([each.ratio for each in outcomes], ".1f"),
    )
    for key, each in done.items():
        if each.relative > 1e-4 or each.seconds > 30 or each.flow.status != "ok" or each.ratio < 1:
            print(
                f"\n{key}: {each.flow.status}, {each.relative:.1e} in {each.seconds:.0f} s, "
                f"bound / error {each.ratio:.1f}"
            )
    for key, message in failed.items():
        print(f"\n{key}: {message}")
    print(flush=True)


def tuned() -> None:
    examples()
    print()
    if installed("dysts"):
        _chaotic("used in tuning", attractors()[::3])


def held_out() -> None:
    if installed("dysts"):
        _chaotic("held out", [each for n, each in enumerate(attractors()) if n % 3])
