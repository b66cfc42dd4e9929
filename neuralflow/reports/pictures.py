"""The pictures of one run."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw
from torch import Tensor

from neuralflow.flowmap.subject import FlowMapSubject
from neuralflow.gaussians.subject import QuantumSubject
from neuralflow.lowrank.subject import LowRankSubject
from neuralflow.optimize.descent import Descent
from neuralflow.pde.subject import PDESubject
from neuralflow.quadrature import Box
from neuralflow.reports import baselines
from neuralflow.runs.run import Run
from neuralflow.runs.solution import Solution
from neuralflow.runs.subject import Subject


def final(
    subject: Subject, solution: Solution, config: dict[str, Any]
) -> Iterator[tuple[str, Figure]]:
    if isinstance(subject, Descent):
        yield "descent", _descent(subject, solution, config)
        return
    yield _of_subject(subject, solution)
    if len(solution.history["t"]):
        yield "history", _history(solution)


def live(run: Run, with_figures: bool) -> Iterator[tuple[str, np.ndarray]]:
    """A flow map in the plane has a sketch that takes milliseconds. Figures take far longer."""
    subject = run.subject
    if isinstance(subject, FlowMapSubject) and subject.box.dimension == 2:
        yield "flow_and_error", _sketch(subject, run.trainer.point.t, run.trainer.point.theta)
    elif with_figures and not isinstance(subject, Descent):
        name, figure = _of_subject(subject, run.snapshot())
        yield name, pixels(figure)


def pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.0 * count, 4.1), dpi=120, layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def _of_subject(subject: Subject, solution: Solution) -> tuple[str, Figure]:
    with torch.no_grad():
        if isinstance(subject, FlowMapSubject):
            return "flow", _flow(subject, solution)
        if isinstance(subject, QuantumSubject):
            return "density", _wave(subject, solution)
        if isinstance(subject, PDESubject):
            return "solution", _pde(subject, solution)
        assert isinstance(subject, LowRankSubject)
        return "singular_values", _spectrum(subject, solution)


def _np(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _slice(box: Box, size: int) -> tuple[Tensor, np.ndarray]:
    """Reference points on the first two axes through the centre, and the same in the box."""
    axes = [torch.linspace(-1, 1, size, dtype=torch.float64)] * min(box.dimension, 2)
    z = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).to(box.half.device)
    z = torch.nn.functional.pad(z, (0, box.dimension - len(axes)))
    return z.flatten(0, -2), _np(box.from_reference(z))


def _heat(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **labels: Any) -> None:
    mesh = axes.pcolormesh(x, y, values, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(**labels)


def _flow(subject: FlowMapSubject, flow: Solution) -> Figure:
    box, t, (figure, (left, right)) = subject.box, flow.t_end, panels(2)
    z, x = _slice(box, 201 if box.dimension == 1 else 73)
    image, exact = _np(flow(x)), subject.exact(t, z)
    gap = None if exact is None else np.linalg.norm(image - _np(exact).reshape(x.shape), axis=-1)
    if box.dimension == 1:
        left.plot(x, image)
        left.set(xlabel="initial value", ylabel="state", title=f"Flow map at t = {t:.4g}")
        if gap is not None:
            right.plot(x, gap)
        right.set(xlabel="initial value", title="Pointwise error")
        return figure
    for grid, color, label in ((x, "0.75", "start"), (image, "C0", f"t = {t:.4g}")):
        for lines in (grid[::6].transpose(1, 0, 2), grid[:, ::6]):
            drawn = left.plot(lines[..., 0], lines[..., 1], color=color, linewidth=0.8)
        drawn[0].set_label(label)
    left.legend(loc="upper right")
    where = " (slice through the centre)" * (box.dimension > 2)
    left.set(xlabel="$y_0$", ylabel="$y_1$", title=f"Deformed domain{where}")
    if gap is not None:
        labels = {"xlabel": "initial $y_0$", "ylabel": "initial $y_1$", "title": "Pointwise error"}
        _heat(right, x[..., 0], x[..., 1], gap, **labels)
    return figure


def _sketch(subject: FlowMapSubject, t: float, theta: Tensor, size: int = 256) -> np.ndarray:
    """The image of the test grid, beside log₁₀ of its error from 1e-8 (dark) to 1e-2 (bright)."""
    side = math.isqrt(len(subject.test.points))
    z = _np(subject.test.values(theta).T).reshape(side, side, 2)
    low, high = z.min((0, 1)), z.max((0, 1))
    places = ((z - low) / (high - low + 1e-300) * [1, -1] + [0, 1]) * (size - 16) + 8
    image = Image.new("RGB", (2 * size, size), "white")
    draw, chosen = ImageDraw.Draw(image), np.linspace(0, side - 1, 12).round().astype(int)
    for line in (*places[chosen], *places[:, chosen].transpose(1, 0, 2)):
        draw.line(line.ravel().tolist(), "#1f77b4")
    if (exact := subject.exact_on_test(t)) is not None:
        gap = np.linalg.norm(z - _np(subject.box.to_reference(exact)).reshape(z.shape), axis=-1)
        colors = colormaps["viridis"]((np.log10(gap.T[::-1] + 1e-300) + 8) / 6, bytes=True)
        image.paste(
            Image.fromarray(colors).resize((size, size), Image.Resampling.NEAREST), (size, 0)
        )
    return np.asarray(image)


def _wave(subject: QuantumSubject, psi: Solution) -> Figure:
    history, (figure, (left, right)) = psi.history, panels(2)
    times = np.linspace(psi.t_start, psi.t_end, 121)
    origin, scale = _np(subject.origin), _np(subject.scale)
    start = origin + scale * _np(subject.center)
    names = [name for name in history if name.startswith("position_")]
    track = np.stack([_np(history[name]) for name in names], 1) if names else start[None]
    x = np.linspace(track[:, 0].min() - 4 * scale[0], track[:, 0].max() + 4 * scale[0], 201)
    density = []
    for t in times:
        # Along the first axis, through the mean position on the others.
        points = np.tile(track[np.abs(_np(history["t"]) - t).argmin() if names else 0], (len(x), 1))
        points[:, 0] = x
        density.append(_np(psi(points, t).abs() ** 2))
    title = "|ψ|²" + " along $x_0$, through the mean position" * (len(origin) > 1)
    _heat(left, x, times, np.array(density), xlabel="$x_0$", ylabel="t", title=title)
    if names:
        right.plot(history["t"], track[:, 0], label="⟨$x_0$⟩")
        overlap = history["autocorrelation_real"].hypot(history["autocorrelation_imag"])
        right.plot(history["t"], overlap, label="|⟨ψ(0), ψ(t)⟩|")
        right.legend()
    right.set(xlabel="t", title="Position and autocorrelation")
    return figure


def _pde(subject: PDESubject, u: Solution) -> Figure:
    box, t, (figure, (left, right)) = subject.box, u.t_end, panels(2)
    z, x = _slice(box, 401 if box.dimension == 1 else 61)
    points, shape = box.from_reference(z), x.shape[:-1]

    def first_component(values: Tensor) -> np.ndarray:
        return _np(values.reshape(len(z), -1)[:, 0]).reshape(shape)

    last, exact = first_component(u(points)), subject.exact(t, points)
    gap = None if exact is None else last - first_component(exact)
    if box.dimension == 1:
        times = np.linspace(u.t_start, t, 121)
        values = np.array([first_component(u(points, moment)) for moment in times])
        _heat(left, x[:, 0], times, values, xlabel="x", ylabel="t", title="u")
        right.plot(x[:, 0], last if gap is None else gap)
        right.set(xlabel="x", title=f"{'u' if gap is None else 'Error'} at t = {t:.4g}")
        return figure
    labels, where = {"xlabel": "$x_0$", "ylabel": "$x_1$"}, " (slice)" * (box.dimension > 2)
    _heat(left, x[..., 0], x[..., 1], last, title=f"u at t = {t:.4g}{where}", **labels)
    if gap is None:
        gap, title = first_component(u(points, u.t_start)), "u at the start"
    else:
        title = "Error"
    _heat(right, x[..., 0], x[..., 1], gap, title=title, **labels)
    return figure


def _spectrum(subject: LowRankSubject, matrix: Solution) -> Figure:
    figure, (axes,) = panels(1)
    if (exact := subject.exact(matrix.t_end)) is not None:
        values = _np(torch.linalg.svdvals(exact))
        axes.semilogy(range(1, len(values) + 1), values, "o", mfc="none", label="full solution")
    values = _np(torch.linalg.svdvals(matrix()))[: subject.problem.rank]
    axes.semilogy(range(1, len(values) + 1), values, "x", label=f"rank {len(values)}")
    axes.set(xlabel="index", title=f"Singular values at t = {matrix.t_end:.4g}")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def _history(solution: Solution) -> Figure:
    history, (figure, both) = solution.history, panels(2)
    groups = {
        "Control": {"h": "h", "eps": "ε", "delta": "δ"},
        "Errors": {
            "error_bound": "bound",
            "defect_integral": "∫δ dt",
            "energy_error": "energy error",
            "norm_error": "norm error",
        },
    }
    for axes, (title, names) in zip(both, groups.items()):
        for name, label in names.items():
            if name in history and (shown := (history[name] > 0) & (history[name] < 1e200)).any():
                axes.semilogy(history["t"][shown], history[name][shown], label=label)
        if title == "Errors" and solution.error:
            axes.semilogy(solution.t_end, solution.error, "k*", label="measured error")
        axes.set(xlabel="t", title=title)
        if axes.lines:
            axes.legend()
    return figure


def _descent(descent: Descent, solution: Solution, config: dict[str, Any]) -> Figure:
    curves = {}
    if config["compare"] and solution.status != "diverged":
        descent.stop = None
        descent.max_seconds = 2.0  # each of the fourteen runs of the search takes as long again
        curves["neuralflow"] = ours = baselines.our_curve(descent)
        for name, label in (("sgd", "gradient descent"), ("adam", "Adam"), ("lbfgs", "L-BFGS")):
            curve = baselines.best_torch_curve(descent, name, ours.seconds[-1])
            curves[f"{label}, rate {curve.rate:g}"] = curve
    figure, both = panels(2 if curves else 1)
    energies = [curve.energies for curve in curves.values()] or [
        solution.history.get("energy", torch.empty(0)).tolist()
    ]
    # An energy that goes below zero is drawn as its excess over the lowest value seen.
    floor = min(0.0, *(float(min(values, default=0.0)) for values in energies))
    for label, curve in curves.items():
        both[0].loglog(curve.iterations, np.array(curve.energies) - floor, label=label)
        both[1].semilogy(curve.seconds, np.array(curve.energies) - floor)
    if curves:
        both[0].legend()
    else:
        both[0].loglog(solution.history["step"], np.array(energies[0]) - floor)
    for axes, name in zip(both, ("iterations", "seconds")):
        axes.set(xlabel=name, ylabel="V − lowest V" if floor < -1e-14 else "V")
    return figure
