"""PDEs that size themselves. No run is given its reference, so its verdict is its own."""

import sys
import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import neuralflow as nf
from benchmarks.common import header, row, spread
from benchmarks.pde_problems import HELD_OUT, LINES, PLANES, SHARES, WALLS

#: A component's error is relative to its spread, or to this fraction of its largest.
_MIN_SPREAD = 1e-3


@dataclass
class Outcome:
    report: dict[str, Any]
    seconds: float
    relative: float  # of the worst component, at the worst of the times
    error: float  # at the end

    @classmethod
    def of(cls, case: Any, **options: Any) -> "Outcome":
        x, truth, volume = case.truth
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            u = nf.solve_pde(
                case.rhs, case.initial, case.domain, case.t_end, **case.options | options
            )
        seconds = time.perf_counter() - began
        times = [min(share * case.t_end, u.t_end) for share in SHARES]
        true = torch.stack(truth).reshape(len(times), len(x), -1)
        gaps = torch.stack([u(x, t) for t in times]).reshape(true.shape) - true
        errors = gaps.norm(dim=1) / len(x) ** 0.5
        spreads = true.std(1)
        relative = errors / spreads.maximum(_MIN_SPREAD * spreads.amax(0))
        return cls(u.report, seconds, float(relative.max()), float(errors[-1].norm()) * volume**0.5)

    def ratio(self, key: str) -> float:
        """A figure of the report over the error that it stands for."""
        true = self.relative if key.startswith("relative") else self.error
        return (self.report.get(key) or np.nan) / true


def _table(cases: list[tuple[str, Any, dict[str, Any]]]) -> None:
    names = "status", "relative error", "estimate / error", "parameters", "steps", "runs"
    header("problem", *names, "seconds")
    for name, case, options in cases:
        each = Outcome.of(case, **options)
        given = "".join(f", `{k}={v:g}`" for k, v in options.items())
        errors = f"{each.relative:.1e}", f"{each.ratio('relative_error_estimate'):.1f}"
        sizes = (each.report[key] for key in names[3:])
        row(name + given, each.report["status"], *errors, *sizes, f"{each.seconds:.1f}")


def tuned() -> None:
    cases: list[Any] = [(name, case, {}) for name, case in LINES.items()]
    cases += [(*item, {"rtol": rtol}) for item in PLANES.items() for rtol in (1e-4, 1e-5)]
    _table(
        cases + [(name, c, {"rtol": 1e-5} if "disc" in name else {}) for name, c in WALLS.items()]
    )


def held_out() -> None:
    _table([(name, case, {}) for name, case in HELD_OUT.items()])


def honesty() -> None:
    """Each problem at three tolerances, with other seeds than those of the tuning."""
    ratios = "relative_error_estimate", "error_estimate", "error_bound"
    names = "error / rtol", "estimate / error", "the same at the end", "bound / error"
    header("problems", "runs", "ok", *names)
    for group, cases in (("tuned", LINES | PLANES | WALLS), ("held out", HELD_OUT)):
        done = []
        for name, case in cases.items():
            flat = case.truth[0].shape[1] == 1
            rtols = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7) if flat else (1e-2, 1e-3, 1e-4)
            for seed, rtol in enumerate(rtols, 100):
                each = Outcome.of(case, rtol=rtol, seed=seed)
                done.append(each)
                figures = each.relative / rtol, *map(each.ratio, ratios), each.seconds
                print(
                    name,
                    rtol,
                    each.report["status"],
                    *map("{:.2g}".format, figures),
                    file=sys.stderr,
                )
        ok = [each for each in done if each.report["status"] == "ok"]
        columns = [[each.relative / each.report["rtol"] for each in ok]]
        columns += [[each.ratio(key) for each in ok if each.report[key]] for key in ratios]
        row(group, len(done), len(ok), *(spread(column, ".2g") for column in columns))
