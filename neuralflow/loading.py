"""Open a checkpoint of any kind."""

import os
import warnings
from pathlib import Path

import torch
from torch import nn

from neuralflow import checkpoint, checks
from neuralflow.errors import CheckpointError, InputError, NeuralFlowWarning
from neuralflow.flowmap.flow_map import FlowMap
from neuralflow.gaussians.wave_function import WaveFunction
from neuralflow.lowrank.subject import LowRankSolution
from neuralflow.optimize.descent import Minimum
from neuralflow.pde.solution import PDESolution
from neuralflow.runs.solution import Record, Solution
from neuralflow.threads import threads

_KINDS: dict[str, type[Solution]] = {
    kind.kind: kind for kind in (FlowMap, WaveFunction, Minimum, PDESolution, LowRankSolution)
}


def load(
    path: str | os.PathLike[str],
    model: nn.Module | None = None,
    device: str | torch.device = "cpu",
) -> Solution:
    """The solution in a checkpoint file or a run folder. No code from the file is run.

    A solution that was trained with a model of the user's own needs an instance of it as `model`.
    That instance is copied, and its weights do not matter.
    """
    with threads(1):
        solution = restore(path, model, device)
    if solution.status != "ok":
        reasons = " ".join(solution.report["reasons"])
        warnings.warn(
            f"This run has the status {solution.status}, and reached t = {solution.t_end:g}. "
            + reasons,
            NeuralFlowWarning,
            stacklevel=2,
        )
    return solution


def restore(
    path: str | os.PathLike[str], model: nn.Module | None, device: str | torch.device
) -> Solution:
    path = Path(path).expanduser()
    path = path / "checkpoint.safetensors" if path.is_dir() else path
    place = checks.usable_device(device)
    header, tensors = checkpoint.read(path)
    tensors = {name: tensor.to(place) for name, tensor in tensors.items()}
    try:
        if header["kind"] not in _KINDS:
            raise CheckpointError(f"{path} holds an unknown kind of result. Upgrade neuralflow.")
        return _KINDS[header["kind"]]._restore(Record.of(header, tensors), header, tensors, model)
    except InputError as error:
        raise CheckpointError(f"{path} is refused. {error}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise CheckpointError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None
