"""Checkpoint files: safetensors with a JSON header. docs/checkpoints.md has the format."""

import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from neuralflow.bundles import BUNDLE_INDEX, bundled, needs_bundles, unbundled
from neuralflow.errors import CheckpointError, InputError
from neuralflow.files import atomic_write, strict_json
from neuralflow.migrations import Header, Tensors, migrated

FORMAT_VERSION = 3
_COMPLEX = ":complex"  # safetensors has no complex128, so such a tensor is stored as real pairs


def write(path: str | os.PathLike[str], header: Header, tensors: Tensors) -> None:
    """Write the file atomically. Large tensors go there from where they are, without a copy."""
    stored, metadata = _packed(header, tensors)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(Path(path)) as scratch:
            safetensors.torch.save_file(stored, scratch, metadata)
    except (OSError, safetensors.SafetensorError) as error:
        raise CheckpointError(
            f"Cannot write {path}: {getattr(error, 'strerror', None) or error}. An earlier file of "
            f"that name is unchanged. {_remedy(error)}"
        ) from error


def to_bytes(header: Header, tensors: Tensors) -> bytes:
    """Return what `write` would put in the file."""
    return safetensors.torch.save(*_packed(header, tensors))


def read(source: str | os.PathLike[str] | bytes) -> tuple[Header, Tensors]:
    """Read a file, or its bytes. An older format is converted to the present one."""
    name = "The stored result" if isinstance(source, bytes) else os.fspath(source)
    try:
        if isinstance(source, bytes):
            stored, metadata = _from_bytes(source, name)
        else:
            stored, metadata = _from_file(name)
    except (safetensors.SafetensorError, OSError) as error:
        raise CheckpointError(
            f"{name} is cut off, or is not a safetensors file ({error}). Copy it again from its "
            "source, or use a file that neuralflow wrote."
        ) from None
    text = metadata.get("header", "")
    if metadata.get("crc32") != _checksum(text, stored):
        raise CheckpointError(f"{name} is damaged: its checksum is wrong. Restore it from a copy.")
    with blaming_checkpoint(name):
        if BUNDLE_INDEX in stored:
            text, stored = unbundled(stored)
        tensors = {}
        for key, tensor in stored.items():
            if key.endswith(_COMPLEX):
                tensors[key.removesuffix(_COMPLEX)] = torch.view_as_complex(tensor)
            else:
                tensors[key] = tensor
        return migrated(int(metadata["format_version"]), json.loads(text), tensors)


@contextmanager
def blaming_checkpoint(name: object) -> Iterator[None]:
    """Blame whatever goes wrong within the block on the checkpoint of this name."""
    try:
        yield
    except InputError as error:
        raise CheckpointError(f"{name} is refused. {error}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise CheckpointError(f"{name} is damaged ({error!r}). Restore it from a copy.") from None


def _remedy(error: Exception) -> str:
    """safetensors has one class of error. It passes on those of the system by their text."""
    if isinstance(error, OSError) or re.search("I/O error|IoError", str(error)):
        return "Free some space or choose another place."
    return "The disk is not at fault: safetensors refuses the contents. Try its latest version."


def _from_file(path: str) -> tuple[Tensors, dict[str, str]]:
    if not Path(path).is_file():
        raise CheckpointError(f"There is no checkpoint file at {path}. Check the path.")
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        _check_format(path, metadata)
        # Copies, so that nothing points into a file that may be replaced.
        return {key: file.get_tensor(key).clone() for key in file.keys()}, metadata  # noqa: SIM118


def _from_bytes(data: bytes, name: str) -> tuple[Tensors, dict[str, str]]:
    """The library gives no metadata for bytes. It is in the JSON that follows an 8-byte length."""
    stored = safetensors.torch.load(data)
    length = int.from_bytes(data[:8], "little")
    metadata = json.loads(data[8 : 8 + length]).get("__metadata__", {})
    _check_format(name, metadata)
    return stored, metadata


def _packed(header: Header, tensors: Tensors) -> tuple[Tensors, dict[str, str]]:
    """Return the tensors and the metadata as safetensors takes them."""
    stored = {}
    memory_blocks = set()
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu().resolve_conj().contiguous()
        if tensor.is_complex():
            name += _COMPLEX
            tensor = torch.view_as_real(tensor)
        block = tensor.untyped_storage().data_ptr()
        stored[name] = tensor.clone() if block in memory_blocks else tensor  # none may share memory
        memory_blocks.add(block)
    text = json.dumps(strict_json(header), allow_nan=False)
    if needs_bundles(text, stored):
        stored = bundled(text, stored)
        text = "null"
    metadata = {
        "format": "neuralflow",
        "format_version": str(FORMAT_VERSION),
        "header": text,
        "crc32": _checksum(text, stored),
    }
    return stored, metadata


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


def _checksum(text: str, tensors: Tensors) -> str:
    value = zlib.crc32(text.encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            value = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
