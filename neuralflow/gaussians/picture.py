"""The picture of a wave."""

from typing import Any

import numpy as np

from neuralflow.runs.drawing import Panels, array, heat


def draw(subject: Any, psi: Any, panels: Panels) -> str:
    history, (left, right) = psi.history, panels(2)
    times = np.linspace(psi.t_start, psi.t_end, 121)
    origin, scale = array(subject.origin), array(subject.scale)
    start = origin + scale * array(subject.center)
    names = [name for name in history if name.startswith("position_")]
    track = np.stack([array(history[name]) for name in names], 1) if names else start[None]
    x = np.linspace(track[:, 0].min() - 4 * scale[0], track[:, 0].max() + 4 * scale[0], 201)
    density = []
    for t in times:
        # Along the first axis, through the mean position on the others.
        points = np.tile(
            track[np.abs(array(history["t"]) - t).argmin() if names else 0], (len(x), 1)
        )
        points[:, 0] = x
        density.append(array(psi(points, t).abs() ** 2))
    title = "|ψ|²" + " along $x_0$, through the mean position" * (len(origin) > 1)
    heat(left, x, times, np.array(density), xlabel="$x_0$", ylabel="t", title=title)
    if names:
        right.plot(history["t"], track[:, 0], label="⟨$x_0$⟩")
        overlap = history["autocorrelation_real"].hypot(history["autocorrelation_imag"])
        right.plot(history["t"], overlap, label="|⟨ψ(0), ψ(t)⟩|")
        right.legend()
    right.set(xlabel="t", title="Position and autocorrelation")
    return "density"
