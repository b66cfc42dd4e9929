"""Brings the contents of an older checkpoint into the present format.

The rest of the package reads the present format only, and a key that it lacks is an error. So all
that an older release left out is supplied here. docs/checkpoints.md describes the formats.
"""

import math
from typing import Any

from torch import Tensor

from neuralflow.stepping.path import host_tensor

Header = dict[str, Any]
Tensors = dict[str, Tensor]

#: What release 1's layouts lack, by the kind of result. A null `quadrature` is that of the call
#: that resumes the run, and a null `autonomous` is unknown.
_LAYOUT_DEFAULTS_OF_RELEASE_1: dict[str, dict[str, Any]] = {
    "flow_map": {"quadrature": None, "autonomous": None},
    "pde": {
        "quadrature": None,
        "relaxation": 0.0,
        "masked": True,
        "complex": False,
        "frequency": 0.0,
    },
}


#: The methods that have no tableau, by the kind of result of the adaptive scheme.
_ADAPTIVE_METHODS = {"flow_map": "anchored", "pde": "rosenbrock"}


def migrated(version: int, header: Header, tensors: Tensors) -> tuple[Header, Tensors]:
    """Return the header and tensors in the present format. A cached first fit has no path."""
    if version == 1 and "path.thetas" in tensors:
        header, tensors = _with_segments(header, tensors)
    if "segments" not in header:
        return header, tensors
    _complete_layout_of_release_1(header)
    # Release 2 saved a loaded result of release 1 as version 2, without completing it. So such
    # contents are known by their notes, which hold no digests of the options.
    if "options" not in header["notes"]:
        _complete_release_1(header, tensors)
    # A pickle of release 1 comes here with the present version, so this goes by the key too.
    if "scheme" not in header["report"]:
        _name_scheme_and_method(header)
        _blank_uncomputed_columns(header, tensors)
        _weigh_pde_components_alike(header, tensors)
        _describe_flow_map(header)
    return header, tensors


def _describe_flow_map(header: Header) -> None:
    """Up to format 2, a flow map took plain states, and each link was one composed tanh layer."""
    if header["kind"] != "flow_map":
        return
    ranges = header["segments"][0]["domain"]
    for layout in header["segments"]:
        layout["axes"] = {"names": None, "ranges": ranges, "log": [False] * len(ranges)}
        layout["outputs"] = {"names": None, "matrix": None, "offset": None, "floor": None}
        layout["constraints"] = None
        if "horizon" in layout.get("link", {}):
            layout["link"] |= {"depth": 1, "direct": False}
            layout["check_count"] = None
        else:
            layout["states"] = None
        if "plan" in layout:
            layout["plan"] |= {"direct": 0.0, "points": 0, "damping": 10.0}


def _weigh_pde_components_alike(header: Header, tensors: Tensors) -> None:
    """Up to format 2, a PDE's components shared one scale, and no size was kept for each."""
    if header["kind"] != "pde":
        return
    for layout in header["segments"]:
        layout |= {"scale.relative": [1.0], "scale.weights": [1.0]}
    if tensors.pop("state.control.peak", None) is not None:
        tensors["state.control.peaks"] = host_tensor([0.0])
        tensors["state.control.recent"] = host_tensor([0.0])


def _with_segments(header: Header, tensors: Tensors) -> tuple[Header, Tensors]:
    """Format 1's one path becomes the first segment, and what the subject stored its layout."""
    common = {key: header.pop(key, None) for key in ("kind", "report", "notes", "columns")}
    layout = header.get("packets") or header.get("factors") or header
    if "model" in layout:
        tensors["model.theta"] = tensors["path.thetas"][-1].clone()
    renamed = {}
    for name, tensor in tensors.items():
        if name == "refined":
            name = "state.refined"
        elif name.startswith("path."):
            name = name.replace("path.", "segment.0.")
        elif not name.startswith(("history.", "state.")):
            name = f"segment.0.layout.{name}"
        renamed[name] = tensor
    return common | {"segments": [layout | {"as_before": []}]}, renamed


def _complete_layout_of_release_1(header: Header) -> None:
    """Release 2 kept such a layout even when it resumed the run, so it is known by its keys."""
    defaults = _LAYOUT_DEFAULTS_OF_RELEASE_1.get(header["kind"], {})
    if defaults and defaults.keys().isdisjoint(header["segments"][0]):
        header["segments"][0] |= defaults
    # Of a module's state it stored the tensors alone.
    if "model" in header["segments"][0]:
        header["segments"][0]["model"].setdefault("extra", {})


def _complete_release_1(header: Header, tensors: Tensors) -> None:
    # It had one segment, and no columns that say so.
    points, parameters = tensors["segment.0.thetas"].shape
    for name, value in (("segment", 0.0), ("parameters", parameters)):
        if name not in header["columns"]:
            header["columns"].append(name)
            tensors[f"history.{name}"] = host_tensor([value] * (points - 1))

    # Its bound did not use the linearized flow. A size of 0 is measured when the run is resumed.
    for key in ("bound.slopes", "bound.shape", "bound.mass"):
        tensors.setdefault(f"state.{key}", host_tensor([]))
    tensors.setdefault("state.size", host_tensor(0.0))
    # It stored the fingerprint of the equation at the last step only.
    tensors["state.rhs"] = tensors["state.rhs"].view(-1, 2)


def _name_scheme_and_method(header: Header) -> None:
    """Formats 1 and 2 name neither. The layouts tell the scheme, and the settings the method."""
    kind = header["kind"]
    layout = header["segments"][0]
    is_adaptive = kind == "density" or "sizing" in layout or "horizon" in layout.get("link", {})
    header["report"]["scheme"] = "adaptive" if is_adaptive else "paper"
    if is_adaptive and kind in _ADAPTIVE_METHODS:
        header["report"]["method"] = _ADAPTIVE_METHODS[kind]
    else:
        header["report"]["method"] = _method_of_settings(kind, header["notes"])


def _method_of_settings(kind: str, notes: Header) -> str | None:
    """Return None for a result that release 1 saved from Python, since it noted no settings."""
    settings = notes.get("options") or notes.get("config")
    if settings is None:
        return None
    # The digest of a name is that name in quotes.
    method, h, variant = (str(settings.get(key)).strip("'") for key in ("method", "h", "variant"))
    if method == "auto":
        method = "dopri5" if h == "auto" or kind == "density" else "rk4"
    elif not method.isidentifier():
        method = "tableau"
    return f"strang_{method}" if variant == "strang" else method


def _blank_uncomputed_columns(header: Header, tensors: Tensors) -> None:
    """Formats 1 and 2 hold 0 for a local error that the method does not compute."""
    report = header["report"]
    if report["method"] == "gauss_newton":
        tensors["history.time_error"] = math.nan * tensors["history.time_error"]
    elif report["scheme"] == "adaptive" and header["kind"] != "pde":
        tensors["history.curvature"] = math.nan * tensors["history.curvature"]
