"""Flow maps of twelve parameter studies, beside three other surrogates at equal time.

The peers get our run's training inputs, solved at the times at which all are judged, in the same
coordinates. Their time is our run's, less that of those solves.
"""

import json
import math
import statistics
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load_file

import neuralflow as nf
from benchmarks import held_out_studies
from benchmarks.common import header, own_process, row
from benchmarks.study_peers import PEERS, Surrogate
from benchmarks.study_problems import Study, Truth, scales
from neuralflow.flowmap.adaptive.point_sets import training_points
from neuralflow.flowmap.classical_solver import solver_tolerance
from neuralflow.flowmap.family import Family, axes_and_box
from neuralflow.flowmap.options import FlowMapOptions

#: It holds SciPy's solutions, and a line in results.jsonl for each finished study.
FOLDER = Path(__file__).parents[2] / "outputs" / "studies"
GROUPS = {
    "tuned": ["robertson_rates", "hires", "drug_target", "pollu"],
    "loose": ["robertson_rates_loose", "hires_loose", "drug_target_loose"],  # these have no peers
    "held_out": list(held_out_studies.STUDIES),
}
_LOOSE_RTOL = 1e-2
#: The peers' points, if no link of our map reads the inputs directly.
_DEFAULT_POINTS = 2048
#: The peers keep this part of our time, however long their solves take.
_MIN_PEER_SHARE = 0.25


@dataclass
class Result:
    name: str
    rtol: float
    status: str = "failed"
    message: str = ""
    reported: float = math.nan
    error: float = math.inf
    overall_error: float = math.inf
    seconds: float = 0.0
    links: int = 0
    stored: int = 0  # the entries of the checkpoint's tensors
    points: int = _DEFAULT_POINTS
    peer_budget: float = 0.0
    peer_errors: dict[str, float] = field(default_factory=dict)
    peer_seconds: dict[str, float] = field(default_factory=dict)

    @property
    def best_peer(self) -> str:
        return min(self.peer_errors, key=self.peer_errors.__getitem__)

    @property
    def over_best(self) -> float:
        return self.error / self.peer_errors[self.best_peer]


def study_named(name: str) -> Study:
    if name in GROUPS["loose"]:
        return Study.of_experiment(name.removesuffix("_loose"), rtol=_LOOSE_RTOL)
    return held_out_studies.STUDIES.get(name) or Study.of_experiment(name)


def _ours(name: str, truth: Truth) -> Result:
    study = truth.study
    result = Result(name, study.rtol)
    warnings.simplefilter("ignore", nf.NeuralFlowWarning)  # the status is in the table
    began = time.process_time()
    try:
        flow = nf.train_flow_map(**study.arguments)
    except nf.NeuralFlowError as error:
        result.message = str(error)
        return result
    finally:
        result.seconds = time.process_time() - began

    with torch.no_grad():
        found = flow.trajectory(truth.inputs, study.times).numpy()
    report = flow.report
    chain = report["chain"]
    result.status = flow.status
    result.message = " ".join(report["reasons"])
    result.reported = report.get("peak_relative_error") or math.nan
    result.error = truth.error(found)
    result.overall_error = truth.overall_error(found)
    result.links = len(chain)
    result.points = max(link.get("points") or 0 for link in chain) or _DEFAULT_POINTS
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "map.safetensors")
        flow.save(path)
        result.stored = sum(tensor.size for tensor in load_file(path).values())
    return result


class Samples:
    """The peers' data: points `z` (n, m), and `values` (n, times · d) in the units of the error."""

    def __init__(self, study: Study, count: int) -> None:
        options = FlowMapOptions(**study.arguments)
        family = Family(options, *axes_and_box(study.domain, torch.device("cpu"), None))
        solver = family.solver()
        solver.max_failed_fraction = 0.01
        solver.calibrate(0.0, study.t_end)
        z = training_points(family.box, count)
        rows = family.rows_of(torch.from_numpy(study.inputs_at(z.numpy())))
        began = time.process_time()
        solution = solver.solve(rows, solver_tolerance(study.rtol), 0.0, study.t_end)
        states = torch.stack([family.states_of(solution.at(t)) for t in study.times.tolist()])
        self.seconds = time.process_time() - began

        order = torch.randperm(len(z), generator=torch.Generator().manual_seed(0))
        order = order[states.isfinite().all(2).all(0)[order]]
        y = states[:, order].numpy()
        self.floor = study.floor
        self.scales = scales(study, family.states_of(rows[order]).numpy(), y)[:, None]
        u = y if self.floor is None else np.arcsinh(y / self.floor)
        self.z = z[order]
        self.values = torch.from_numpy(u / self.scales).transpose(0, 1).flatten(1)

    def states(self, surrogate: Surrogate, z: np.ndarray) -> np.ndarray:
        """Return a surrogate's states (times, n, d)."""
        values = surrogate(torch.from_numpy(z)).unflatten(1, (len(self.scales), -1))
        u = values.transpose(0, 1).numpy() * self.scales
        return u if self.floor is None else self.floor * np.sinh(u)


def _add_peers(result: Result, truth: Truth) -> None:
    samples = Samples(truth.study, result.points)
    result.peer_budget = max(result.seconds - samples.seconds, _MIN_PEER_SHARE * result.seconds)
    for name, peer in PEERS.items():
        peer(samples.z[:256], samples.values[:256, -8:], 0.1)  # its imports are not to count
        began = time.process_time()
        surrogate = peer(samples.z, samples.values, result.peer_budget)
        result.peer_seconds[name] = time.process_time() - began
        result.peer_errors[name] = truth.error(samples.states(surrogate, truth.z))


def _run(name: str, folder: Path, with_peers: bool) -> Result:
    truth = Truth.of(study_named(name), folder)
    result = _ours(name, truth)
    if with_peers and name not in GROUPS["loose"]:
        _add_peers(result, truth)
    return result


def _print_row(result: Result) -> None:
    peers = [
        f"{error:.1e} ({result.peer_seconds[name]:.0f} s)"
        for name, error in result.peer_errors.items()
    ]
    is_held_out = result.name in GROUPS["held_out"]
    row(
        result.name,
        f"{result.rtol:.0e}",
        result.status,
        f"{result.reported:.1e}",
        f"{result.error:.1e}",
        f"{result.error / result.rtol:.2f}",
        "–" if is_held_out else f"{result.overall_error:.1e}",
        f"{result.seconds:.1f}",
        result.links,
        f"{result.stored:,}",
        f"{result.points} in {result.peer_budget:.0f} s" if peers else "–",
        *(peers or ["–"] * len(PEERS)),
    )


def _print_summary(results: list[Result]) -> None:
    for each in results:
        if each.status != "ok":
            print(f"\n{each.name} is {each.status}: {each.message}")
    ratios = [each.error / each.rtol for each in results if each.status == "ok"]
    if ratios:
        print(f"\nThe worst of {len(ratios)} ok runs has {max(ratios):.2f} times its tolerance.")
    raced = [each for each in results if each.peer_errors]
    if not raced:
        return
    lead = statistics.median(each.peer_errors["Adam"] / each.error for each in raced)
    worst = max(each.over_best for each in raced)
    print(f"\nIn the median of {len(raced)} studies, Adam's error is {lead:.3g} times ours.")
    print(f"At worst, our error is {worst:.3g} times that of the best peer.")
    for each in sorted(raced, key=lambda each: -each.over_best):
        if each.over_best > 1:
            print(f"- {each.name}: {each.over_best:.3g} times behind {each.best_peer}")


def main(only: Sequence[str] = (), with_peers: bool = True, folder: Path = FOLDER) -> None:
    """`only` holds names of studies, or of `GROUPS`."""
    names = [name for word in only or GROUPS for name in GROUPS.get(word, [word])]
    for name in names:
        if not any(name in group for group in GROUPS.values()):
            known = ", ".join([*GROUPS, *GROUPS["tuned"], *GROUPS["loose"]])
            raise SystemExit(f"There is no study {name}. Give a held-out one, or one of {known}.")
    errors = "reported", "measured", "over rtol", "over the whole spread"
    costs = "seconds", "links", "stored numbers"
    header("study", "rtol", "status", *errors, *costs, "the peers' points", *PEERS)
    results = []
    for name in names:
        with own_process() as pool:
            result = pool.submit(_run, name, folder, with_peers).result()
        results.append(result)
        _print_row(result)
        with (folder / "results.jsonl").open("a", encoding="utf-8") as file:
            print(json.dumps({"date": time.strftime("%F %T")} | asdict(result)), file=file)
    _print_summary(results)
