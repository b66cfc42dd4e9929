"""The pictures of a wave."""

from typing import Any

import numpy as np
import torch

from neuralflow.linalg.arrays import array
from neuralflow.runs.drawing import Panels, heat

#: The wave is looked for so many widths beyond its mean, and shown down to this share of its top.
_SEARCHED, _FAINT = 60, 1e-3


def draw(subject: Any, psi: Any, panels: Panels) -> str:
    history, (left, right) = psi.history, panels(2)
    x, times, density = _density(subject, psi)
    title = "|ψ|²" + " along $x_0$, through the mean position" * (len(subject.origin) > 1)
    heat(left, x, times, density, xlabel="$x_0$", ylabel="t", title=title)
    if "position_0" in history:
        right.plot(history["t"], history["position_0"], label="⟨$x_0$⟩")
        overlap = history["autocorrelation_real"].hypot(history["autocorrelation_imag"])
        right.plot(history["t"], overlap, label="|⟨ψ(0), ψ(t)⟩|")
        right.legend()
    right.set(xlabel="t", title="Position and autocorrelation")
    return "density"


def observables(subject: Any, psi: Any, panels: Panels) -> str:
    """The spectrum; and where they apply, the Gaussians' number and the share beyond a barrier."""
    history, passed = psi.history, _transmitted(subject, psi)
    first, *others = panels(1 + ("gaussians" in history) + (passed is not None))
    first.plot(*spectrum(psi))
    first.set(xlabel="energy", title="Spectrum of the autocorrelation")
    if "gaussians" in history:
        others[0].step(history["t"], history["gaussians"])
        others[0].set(xlabel="t", title="Number of Gaussians", ylim=(0, None))
    if passed is not None:
        top, times, shares = passed
        others[-1].plot(times, shares)
        title = f"Share beyond the barrier at x = {round(top, 2) + 0:.3g}: {shares[-1]:.3f}"
        others[-1].set(xlabel="t", title=title)
    return "observables"


def spectrum(psi: Any) -> tuple[np.ndarray, np.ndarray]:
    """Energies, and the density of the packet's weight on them, with a cos² window in time."""
    from scipy.interpolate import CubicSpline  # which is slow to import

    history, mean = psi.history, psi.report["energy"]
    t = np.append(0.0, array(history["t"]) - psi.t_start)
    overlap = torch.complex(history["autocorrelation_real"], history["autocorrelation_imag"])
    # Without the mean energy's turn it is smooth enough to interpolate between the steps.
    slow = np.append(1.0, array(overlap)) * np.exp(1j * mean * t)
    slow, t = slow.conj() if t[-1] < 0 else slow, abs(t)
    reach = 5 * max(1 - abs(slow[1]) ** 2, 0.0) ** 0.5 / t[1] + 10 / t[-1]
    fine, step = np.linspace(0, t[-1], min(int(4 * reach * t[-1]), 2**16), retstep=True)
    weighted = CubicSpline(t, slow)(fine) * np.cos(np.pi / 2 * fine / t[-1]) ** 2 * step / np.pi
    weighted[0] /= 2
    shifts = np.fft.fftshift(np.fft.fftfreq(8 * len(fine), step / (2 * np.pi)))
    density = np.fft.fftshift(np.fft.ifft(weighted, len(shifts), norm="forward")).real
    return mean + shifts[abs(shifts) <= reach], density[abs(shifts) <= reach]


def _density(subject: Any, psi: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along the first axis, through the mean position on the others."""
    history, width = psi.history, float(subject.scale[0])
    start = array(subject.origin + subject.scale * subject.center)
    columns = [array(history[name]) for name in history if name.startswith("position_")]
    track = np.vstack([start, *np.transpose(columns)])
    elapsed = np.append(0.0, abs(array(history["t"]) - psi.t_start))

    def along(x: np.ndarray, times: np.ndarray) -> np.ndarray:
        means = np.transpose([np.interp(abs(times - psi.t_start), elapsed, q) for q in track.T])
        points = (np.column_stack([x, np.tile(mean[1:], (len(x), 1))]) for mean in means)
        return np.array([array(psi(each, t).abs() ** 2) for each, t in zip(points, times)])

    times = np.linspace(psi.t_start, psi.t_end, 121)
    x = np.linspace(
        track[:, 0].min() - _SEARCHED * width, track[:, 0].max() + _SEARCHED * width, 801
    )
    rough = np.nan_to_num(along(x, times[::10]))
    seen = x[(rough >= _FAINT * rough.max(1, keepdims=True)).any(0)]
    x = np.linspace(seen[0] - width, seen[-1] + width, 401)
    return x, times, along(x, times)


def _transmitted(subject: Any, psi: Any) -> tuple[float, np.ndarray, np.ndarray] | None:
    """In one dimension: the highest top of V that the wave reaches, and the share beyond it."""
    if len(subject.origin) > 1:
        return None
    x, times, density = _density(subject, psi)
    y = (subject.origin.new_tensor(x)[:, None] - subject.origin) / subject.scale
    values = array(subject.potential(y))
    if not len(
        tops := 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    ):
        return None
    top = tops[values[tops].argmax()]
    before, at, after = values[top - 1 : top + 2]
    place = top + (before - after) / (2 * (before - 2 * at + after) or 1.0)
    side = 1 if y[top, 0] > subject.center[0] else -1
    beyond = np.clip(0.5 + side * (np.arange(len(x)) - place), 0, 1)
    return x[0] + place * (x[1] - x[0]), times, density @ beyond * (x[1] - x[0])
