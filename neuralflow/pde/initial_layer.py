"""Which errors of a PDE's solution count, if some of its components start from rough data.

Such a component has an *initial layer* that no network resolves, and the tolerance does not apply
to it there. Every other component is judged at all times.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from neuralflow.pde.measuring import ComponentErrors
from neuralflow.pde.sampling import LAYER_FRACTION
from neuralflow.runs.verdict import Finding, Severity

_LAYER_NOTE = (
    "Near t_start the relative error is larger, {:.2g} or more. The first eighth of the interval "
    "is an initial layer{}, to which the tolerance does not apply."
)
_SPOILT_NEIGHBOUR = (
    "The initial layer of {rough} does not excuse {spoilt}, whose relative error early in the run "
    "is {error:.2g}. Smooth the start of {rough}, or solve uncoupled components apart."
)


@dataclass(frozen=True)
class InitialLayer:
    """Both masks have the shape (m,). A run from smooth data has no entry set."""

    components: Tensor  # those that have a layer
    excused_at_start: Tensor  # those of them whose error at t_start itself does not count either

    def peaks(self, errors: ComponentErrors, rtol: float | None) -> Tensor:
        """Return each component's relative error at its worst time, outside its own layer."""
        is_excused = _is_early(errors)[:, None] & self.components
        is_excused[0] = self.excused_at_start
        is_excused[-1] = False  # the end always counts, even in an interval of no length
        return errors.relative(rtol).where(~is_excused, 0.0).amax(0)

    def findings(self, errors: ComponentErrors, rtol: float | None) -> list[Finding]:
        """Return what the layer hides, and which other components miss `rtol` during it."""
        if not self.components.any():
            return []
        findings = []
        rough = _names(self.components)
        peaks = self.peaks(errors, rtol)
        early = errors.relative(rtol)[_is_early(errors)].amax(0)
        if (early > peaks.clamp_min(rtol or 0.0)).any():
            whose = f" of {rough}" if len(peaks) > 1 else ""
            note = _LAYER_NOTE.format(float(early[self.components].max()), whose)
            findings.append(Finding(Severity.NOTE, note))
        is_spoilt = ~self.components & (early > (rtol or torch.inf))
        if is_spoilt.any():
            error = float(early[is_spoilt].max())
            text = _SPOILT_NEIGHBOUR.format(rough=rough, spoilt=_names(is_spoilt), error=error)
            findings.append(Finding(Severity.EXPLANATION, text))
        return findings


def _is_early(errors: ComponentErrors) -> Tensor:
    """Return (T,): which of the times lie in the layer, or at its start."""
    elapsed = errors.absolute.new_tensor([abs(t - errors.times[0]) for t in errors.times])
    return elapsed <= LAYER_FRACTION * elapsed[-1]


def _names(mask: Tensor) -> str:
    *others, last = (str(index) for index in mask.nonzero()[:, 0].tolist())
    return f"components {', '.join(others)} and {last}" if others else f"component {last}"
