"""The panels that show some trajectories of a flow map, and each component's error.

States have the shape (times, trajectories, d), and relative errors (times, d). Names are labels
already, as `as_label` makes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from neuralflow.errors import time_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class PanelRules:
    """What the panels show, and when an axis is logarithmic."""

    times: int = 241
    truth_dot_every: int = 10
    max_components: int = 12
    max_named_errors: int = 6
    max_bars: int = 20
    min_bar_rows: int = 6
    #: Time is logarithmic if a component covers this share of its way within the next share of the
    #: interval. The axis then starts where the first has covered the third share.
    early_way: float = 0.25
    early_time: float = 0.01
    first_way: float = 0.005
    earliest_time: float = 1e-14
    #: Values are logarithmic if the largest is so many times the following quantile of their sizes.
    min_value_ratio: float = 50.0
    low_quantile: float = 0.1
    #: Without `atol` an error is absolute, so values below this share of the largest are linear.
    linear_share: float = 1e-4
    #: An axis needs no linear part if all values are above this share of where that would end.
    log_margin: float = 0.1
    #: Errors are drawn down to this share of the largest, or of the tolerance.
    min_error_share: float = 1e-4


_RULES = PanelRules()
#: It keeps zeros out of divisions and logarithms.
_TINY = 1e-300


class TimeAxis(NamedTuple):
    """The times to draw. A logarithmic axis shows their distance from the start."""

    times: np.ndarray
    t_start: float
    is_log: bool

    @classmethod
    def suiting(
        cls,
        states_at: Callable[[np.ndarray], np.ndarray],
        t_start: float,
        t_end: float,
        rules: PanelRules = _RULES,
    ) -> "TimeAxis":
        """Return the axis on which these solutions' changes are seen best."""

        def times_at(shares: np.ndarray) -> np.ndarray:
            return np.append(t_start + (t_end - t_start) * shares[:-1], t_end)

        evenly = np.linspace(0, 1, rules.times)
        shares = np.union1d(evenly, np.geomspace(rules.earliest_time, 1, rules.times // 4))
        states = states_at(times_at(shares))
        ways = np.abs(np.diff(states, axis=0)).cumsum(0)
        moves = ways[-1] > 1e-9 * np.abs(states).max(0)
        covered = np.median(ways * moves / (ways[-1] + _TINY), axis=1).max(1)
        if not covered[shares[1:] <= rules.early_time][-1] >= rules.early_way:
            return cls(times_at(evenly), t_start, is_log=False)
        first = shares[max(1, int((covered >= rules.first_way).argmax()))]
        return cls(times_at(np.geomspace(first, 1, rules.times)), t_start, is_log=True)

    def places(self, times: np.ndarray) -> np.ndarray:
        return np.abs(times - self.t_start) if self.is_log else times

    def apply_to(self, axes: "Axes") -> None:
        is_plain = not self.is_log or (self.t_start == 0 and self.times[-1] > 0)
        label = "t" if is_plain else f"time from t = {time_text(self.t_start, 4)}"
        axes.set(xlabel=label, xscale="log" if self.is_log else "linear")


class Trajectories(NamedTuple):
    """Some solutions over time, by the map and by a classical solver."""

    axis: TimeAxis
    states: np.ndarray
    truth: np.ndarray  # NaN where the solver failed
    floor: np.ndarray | None  # (d,): atol / rtol


def components_to_show(
    states: np.ndarray,
    floor: np.ndarray | None,
    errors: np.ndarray | None,
    rules: PanelRules = _RULES,
) -> list[int]:
    """Of too many components, take half by their errors, and half by how much they change."""
    worst = [] if errors is None else _worst_first(errors)[: rules.max_components // 2]
    changes = np.ptp(states, axis=0).mean(0)
    if floor is None:
        changes = changes / (np.ptp(states, axis=(0, 1)) + _TINY)
    else:
        changes = np.ptp(np.arcsinh(states / floor), axis=0).mean(0)
    others = [k for k in np.argsort(-changes, kind="stable").tolist() if k not in worst]
    return sorted([*worst, *others][: rules.max_components])


def draw_components(
    panels: list["Axes"],
    trajectories: Trajectories,
    shown: list[int],
    names: list[str],
    rules: PanelRules = _RULES,
) -> None:
    """Draw one component on each panel, and say above them what they show."""
    axis, states, truth, floor = trajectories
    places = axis.places(axis.times)
    every = rules.truth_dot_every
    for panel, k in zip(panels, shown):
        panel.plot(places, states[..., k], linewidth=1.2)
        panel.plot(places[::every], truth[::every, :, k], "k.", markersize=3)
        panel.set_title(names[k])
        axis.apply_to(panel)
        values = np.where(np.isfinite(truth[..., k]), truth[..., k], states[..., k])
        _scale_values(panel, values, states[..., k], None if floor is None else floor[k], rules)
        panel.autoscale_view()  # its margins are still those of the linear scales
    title = f"{states.shape[1]} trajectories of the map (lines), and the true ones (dots)"
    if len(shown) < len(names):
        title += f"\n{len(shown)} of {len(names)} components: the worst, and those that change most"
    panels[0].figure.suptitle(title)


def draw_plane(
    axes: "Axes",
    ends: tuple[np.ndarray, np.ndarray],
    trajectories: Trajectories,
    plane: list[int],
    names: list[str],
    rules: PanelRules = _RULES,
) -> None:
    """Draw states (n, d) at both ends of the interval, and the trajectories, in this plane."""
    i, j = plane
    axis, states, truth, _ = trajectories
    end = f"t = {time_text(axis.times[-1], 4)}"
    for points, color, label in zip(ends, ("0.75", "C0"), ("start", end)):
        axes.plot(points[:, i], points[:, j], ".", color=color, markersize=2, label=label)
    lines = axes.plot(states[..., i], states[..., j], color="C1", linewidth=1)
    lines[0].set_label("map")
    dots = truth[:: rules.truth_dot_every]
    axes.plot(dots[..., i].ravel(), dots[..., j].ravel(), "k.", markersize=3, label="truth")
    axes.set(xlabel=names[i], ylabel=names[j], title="States, and the trajectories")
    axes.legend()


def draw_errors(
    axes: "Axes",
    axis: TimeAxis,
    times: np.ndarray,
    errors: np.ndarray,
    names: list[str],
    rtol: float | None,
    rules: PanelRules = _RULES,
) -> None:
    """Draw each component's error over time, with the names of the worst."""
    ranking = _worst_first(errors)
    places = axis.places(times)
    drawn = np.maximum(errors, _least_drawn(errors, rtol, rules))
    others = ranking[rules.max_named_errors :]
    for rank, k in enumerate(ranking[: rules.max_named_errors]):
        axes.plot(places, drawn[:, k], ".-", color=f"C{rank}", markersize=3, label=names[k])
    if others:
        lines = axes.plot(places, drawn[:, others], color="0.8", linewidth=0.8, zorder=1)
        lines[0].set_label(f"{len(others)} more")
    if rtol:
        axes.axhline(rtol, color="k", linestyle="--", linewidth=1, label="rtol")
    axes.set(yscale="log", title="Relative error over the domain")
    axis.apply_to(axes)
    axes.autoscale_view()
    axes.legend()


def draw_peaks(
    axes: "Axes",
    errors: np.ndarray,
    names: list[str],
    rtol: float | None,
    rules: PanelRules = _RULES,
) -> None:
    """Draw each component's largest error as a bar, in the colours of `draw_errors`."""
    ranking = _worst_first(errors)[: rules.max_bars]
    least = _least_drawn(errors, rtol, rules)
    peaks = np.maximum(errors.max(0)[ranking], least)
    ranks = range(len(ranking))
    colors = [f"C{rank}" if rank < rules.max_named_errors else "0.8" for rank in ranks]
    axes.set_xscale("log")
    axes.barh(ranks, peaks, color=colors)
    axes.set_yticks(ranks, [names[k] for k in ranking], fontsize="small")
    margin = 0.6 + max(0, rules.min_bar_rows - len(ranking)) / 2
    axes.set_ylim(len(ranking) - 1 + margin, -margin)
    if rtol:
        axes.axvline(rtol, color="k", linestyle="--", linewidth=1)
    finite = np.append(peaks[np.isfinite(peaks)], rtol or [])
    if len(finite):
        axes.set_xlim(max(least, finite.min() / 20), 2 * finite.max())
    which = "" if len(ranking) == len(names) else f": the worst {len(ranking)} of {len(names)}"
    axes.set(xlabel="relative error", title=f"Peak over time{which}")


def _worst_first(errors: np.ndarray) -> list[int]:
    """Return the components by their largest errors. NaN counts as larger than any number."""
    return np.argsort(-np.nan_to_num(errors.max(0), nan=np.inf), kind="stable").tolist()


def _least_drawn(errors: np.ndarray, rtol: float | None, rules: PanelRules) -> float:
    """Return the foot of the scale, at which smaller errors are drawn."""
    largest = float(errors[np.isfinite(errors)].max(initial=0.0)) or np.finfo(float).eps
    return rules.min_error_share * min(largest, rtol or largest)


def _scale_values(
    axes: "Axes", values: np.ndarray, drawn: np.ndarray, floor: float | None, rules: PanelRules
) -> None:
    """Make the axis logarithmic if the true values cover decades, and linear close to zero.

    Values of both signs get close to zero by crossing it, which matters only with `atol`.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or (floor is None and values.min() < 0 < values.max()):
        return
    least = rules.linear_share * sizes.max() if floor is None else floor
    if sizes.max() < rules.min_value_ratio * max(np.quantile(sizes, rules.low_quantile), least):
        return
    if min(values.min(), drawn.min()) >= least * rules.log_margin:
        axes.set_yscale("log")
    else:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(max(least, sizes.min()))))
