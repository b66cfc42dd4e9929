"""Stores very many tensors as a few, since safetensors refuses a header of more than 100 MB.

That header holds ours, and an entry for each tensor. Both grow with the number of segments, and a
`subset` run has one for each step. A *bundle* is all tensors of one dtype, flattened and joined.
Our header then goes into a tensor too, as JSON, beside the names and shapes within each bundle.
"""

import json
import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

BUNDLE_INDEX = "bundle.index"
#: Half the library's limit, since the size is only estimated.
_MAX_HEADER_BYTES = 50_000_000
#: What a tensor's dtype, shape and offsets take in that header, beside its name.
_ENTRY_BYTES = 80


def needs_bundles(header_text: str, tensors: dict[str, Tensor]) -> bool:
    entry_bytes = sum(len(name) + _ENTRY_BYTES for name in tensors)
    return len(json.dumps(header_text)) + entry_bytes > _MAX_HEADER_BYTES


def bundled(header_text: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the bundles, and their index with the header."""
    shapes: dict[str, dict[str, list[int]]] = defaultdict(dict)
    for name, tensor in tensors.items():
        dtype = str(tensor.dtype).removeprefix("torch.")
        shapes[f"bundle.{dtype}"][name] = list(tensor.shape)
    bundles = {
        bundle: torch.cat([tensors[name].reshape(-1) for name in members])
        for bundle, members in shapes.items()
    }
    index = bytearray(json.dumps({"header": header_text, "shapes": shapes}).encode())
    return bundles | {BUNDLE_INDEX: torch.from_numpy(np.frombuffer(index, np.uint8))}


def unbundled(bundles: dict[str, Tensor]) -> tuple[str, dict[str, Tensor]]:
    """Return the header's text and the tensors. Each is a copy, aligned like any new tensor."""
    index = json.loads(bundles[BUNDLE_INDEX].numpy().tobytes())
    tensors = {}
    for bundle, members in index["shapes"].items():
        sizes = [math.prod(shape) for shape in members.values()]
        if min(sizes) < 0 or sum(sizes) != len(bundles[bundle]):
            raise ValueError(f"{bundle} does not fit its index")
        for (name, shape), part in zip(members.items(), bundles[bundle].split(sizes)):
            tensors[name] = part.reshape(shape).clone()
    return index["header"], tensors
