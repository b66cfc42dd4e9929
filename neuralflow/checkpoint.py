"""Checkpoint files: safetensors with a JSON header. docs/checkpoints.md has the format."""

import json
import math
import os
import secrets
import zlib
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from neuralflow.errors import CheckpointError

FORMAT_VERSION = 1
_COMPLEX = ":complex"  # safetensors has no complex128, so such a tensor is stored as real pairs


def strict(value: Any) -> Any:
    """The value with None for each NaN and infinity, as JSON requires."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_atomically(path: Path, data: bytes) -> None:
    """After any failure or kill, `path` holds either its old bytes or all of the new ones."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    stored = {}
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().resolve_conj()
        if tensor.is_complex():
            name, tensor = name + _COMPLEX, torch.view_as_real(tensor)
        stored[name] = tensor.clone(memory_format=torch.contiguous_format)
    text = json.dumps(strict(header), allow_nan=False)
    metadata = {
        "format": "neuralflow",
        "format_version": str(FORMAT_VERSION),
        "header": text,
        "crc32": _checksum(text, stored),
    }
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(Path(path), safetensors.torch.save(stored, metadata))
    except OSError as error:
        raise CheckpointError(
            f"Cannot write {path}: {error.strerror}. An earlier file of that name is unchanged. "
            "Free some space or choose another place."
        ) from error


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not Path(path).is_file():
        raise CheckpointError(f"There is no checkpoint file at {path}. Check the path.")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            # Copies, so that nothing points into a file that may be replaced.
            stored = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise CheckpointError(
            f"{path} is cut off, or is not a safetensors file ({error}). Copy it again from its "
            "source, or use a file that neuralflow wrote."
        ) from None
    text = metadata.get("header", "")
    if metadata.get("crc32") != _checksum(text, stored):
        raise CheckpointError(f"{path} is damaged: its checksum is wrong. Restore it from a copy.")
    tensors = {
        name.removesuffix(_COMPLEX): torch.view_as_complex(t) if name.endswith(_COMPLEX) else t
        for name, t in stored.items()
    }
    return json.loads(text), tensors


def _check_format(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != "neuralflow" or not version.isdecimal():
        raise CheckpointError(
            f"{path} is a safetensors file, but not a neuralflow checkpoint. Load it with the "
            "program that wrote it."
        )
    if int(version) > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has the newer format version {version}, and this neuralflow reads up to "
            f"{FORMAT_VERSION}. Upgrade neuralflow."
        )


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    value = zlib.crc32(text.encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            value = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
