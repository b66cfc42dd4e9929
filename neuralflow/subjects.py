"""Every subject's schemes, by its name in a configuration, and the way to open any result."""

import os
from typing import Any

import torch

from neuralflow.ansatz.subject import ANSATZ
from neuralflow.checkpoint import blaming_checkpoint
from neuralflow.densities.api import DENSITY
from neuralflow.errors import CheckpointError, time_text, warn
from neuralflow.flowmap.api import FLOW_MAP
from neuralflow.gaussians.api import QUANTUM
from neuralflow.lowrank.subject import LOW_RANK
from neuralflow.optimize.api import DESCENT
from neuralflow.pde.api import PDE
from neuralflow.runs.record import Record
from neuralflow.runs.schemes import Schemes
from neuralflow.runs.solution import Solution
from neuralflow.threads import threads

SUBJECTS: dict[str, Schemes] = {
    schemes.name: schemes
    for schemes in (FLOW_MAP, PDE, QUANTUM, DENSITY, DESCENT, LOW_RANK, ANSATZ)
}


def load(
    path: str | os.PathLike[str], model: Any = None, device: str | torch.device = "cpu"
) -> Solution:
    """The solution in a checkpoint file or a run folder. No code from the file is run.

    A solution that was trained with a model of the user's own needs an instance of it as `model`.
    That instance is copied, and its weights do not matter. For `evolve`, `model` is phi.
    """
    with threads(1):
        record = Record.read(path, device)
    kinds = {schemes.Result.kind: schemes.Result for schemes in SUBJECTS.values()}
    with blaming_checkpoint(path):
        if record.kind not in kinds:
            raise CheckpointError(f"{path} holds an unknown kind of result. Upgrade neuralflow.")
        solution = kinds[record.kind](record, model)
    if solution.status != "ok":
        reached = time_text(solution.t_end)
        where = f"This run has the status {solution.status}, and reached t = {reached}."
        warn(" ".join([where, *solution.report["reasons"]]))
    return solution
