"""Checkpoint files: safetensors with a JSON header. docs/checkpoints.md has the format."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from neuralflow.errors import CheckpointError
from neuralflow.files import replacing, strict

FORMAT_VERSION = 2
_COMPLEX = ":complex"  # safetensors has no complex128, so such a tensor is stored as real pairs


def write(path: str | os.PathLike[str], header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Large tensors go to the file from where they are, without a copy."""
    stored, metadata = _packed(header, tensors)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as scratch:
            safetensors.torch.save_file(stored, scratch, metadata)
    except (OSError, safetensors.SafetensorError) as error:
        raise CheckpointError(
            f"Cannot write {path}: {getattr(error, 'strerror', error)}. An earlier file of that "
            "name is unchanged. Free some space or choose another place."
        ) from error


def to_bytes(header: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
    """What `write` would put in the file."""
    return safetensors.torch.save(*_packed(header, tensors))


def read(source: str | os.PathLike[str] | bytes) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """From a file, or from its bytes."""
    path = "The stored result" if isinstance(source, bytes) else os.fspath(source)
    if not isinstance(source, bytes) and not Path(source).is_file():
        raise CheckpointError(f"There is no checkpoint file at {path}. Check the path.")
    try:
        if isinstance(source, bytes):
            stored, length = safetensors.torch.load(source), int.from_bytes(source[:8], "little")
            metadata = json.loads(source[8 : 8 + length]).get("__metadata__", {})
            _check_format(path, metadata)
        else:
            with safetensors.safe_open(path, "pt") as file:
                _check_format(path, metadata := file.metadata() or {})
                # Copies, so that nothing points into a file that may be replaced.
                stored = {k: file.get_tensor(k).clone() for k in file.keys()}  # noqa: SIM118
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
    header = json.loads(text)
    old = metadata["format_version"] == "1" and "path.thetas" in tensors
    return _from_format_1(header, tensors) if old else (header, tensors)


def _from_format_1(
    header: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Its one path becomes the first segment, and what the subject stored becomes its layout."""
    common = {key: header.pop(key, None) for key in ("kind", "report", "notes", "columns")}
    layout = header.get("packets") or header.get("factors") or header
    if "model" in layout:
        tensors["model.theta"] = tensors["path.thetas"][-1].clone()
    moved = {}
    for name, tensor in tensors.items():
        if name == "refined":
            name = "state.refined"
        elif name.startswith("path."):
            name = name.replace("path.", "segment.0.")
        elif not name.startswith(("history.", "state.")):
            name = f"segment.0.layout.{name}"
        moved[name] = tensor
    return common | {"segments": [layout]}, moved


def _packed(
    header: dict[str, Any], tensors: dict[str, Tensor]
) -> tuple[dict[str, Tensor], dict[str, str]]:
    stored, seen = {}, set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().resolve_conj().contiguous()
        if tensor.is_complex():
            name, tensor = name + _COMPLEX, torch.view_as_real(tensor)
        memory = tensor.untyped_storage().data_ptr()
        stored[name] = tensor.clone() if memory in seen else tensor  # safetensors shares nothing
        seen.add(memory)
    text = json.dumps(strict(header), allow_nan=False)
    version = {"format": "neuralflow", "format_version": str(FORMAT_VERSION)}
    return stored, version | {"header": text, "crc32": _checksum(text, stored)}


def _check_format(path: str, metadata: dict[str, str]) -> None:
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
