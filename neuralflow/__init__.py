"""Train networks by integrating their weights in time. docs/api.md describes every name here.

They are loaded on first use, so that `neuralflow --help` needs no torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from neuralflow.public import *  # noqa: F403

__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    # `from neuralflow import checks` asks here first, and must not load everything.
    if name in ("checks", "checkpoint", "limits", "public") or (
        name.startswith("_") and name != "__all__"
    ):
        raise AttributeError(name)
    public = import_module("neuralflow.public")
    globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'neuralflow' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
