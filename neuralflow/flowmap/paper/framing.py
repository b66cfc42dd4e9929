"""The choice of a `StateFrame`, for a map that does not start as the identity on its box.

The rule is our own. A state's frame spans its initial values. If it has only one, the frame is
centred there, and is as wide as the solutions ever spread. A constant that comes from a
logarithmic axis is copied, since a network's one absolute error would swamp its low decades.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from neuralflow.errors import Breakdown
from neuralflow.flowmap.family import Family
from neuralflow.flowmap.paper.outlook import Outlook, look_ahead
from neuralflow.flowmap.state_frame import StateFrame
from neuralflow.flowmap.wide_axes import untold_wide_axes


@dataclass(frozen=True)
class FrameRule:
    #: Initial values that differ by less than this share of their size are one, but for rounding.
    rounding: float = 1e-12
    #: Such a state's half width is at least this share of how far it travels.
    min_travel_share: float = 0.01
    #: If it stays where it is, its half width is this share of its value.
    resting_share: float = 1e-3
    #: Constants are looked for at about so many steps of a solve with this tolerance.
    constancy_checks: int = 32
    constancy_tolerance: float = 1e-5
    max_steps: int = 2000
    #: In their own units they move by at most this, which is rounding in the solver.
    max_constant_travel: float = 1e-9


_RULE = FrameRule()


def constant_states(family: Family, t_end: float, rule: FrameRule = _RULE) -> Tensor:
    """Return (d,): which states have the rate zero all along some solutions."""
    ivp = family.ivp(family.trial_rows, (family.options.t_start, t_end))
    steps = list(ivp.steps(rule.constancy_tolerance, rule.max_steps))
    is_constant = torch.ones_like(family.states_of(family.unit), dtype=torch.bool)
    for tau, moved in steps[:: 1 + len(steps) // rule.constancy_checks]:
        with suppress(Breakdown):
            rates = family.states_of(ivp.rate_at(tau, ivp.x + ivp.scale * moved))
            is_constant &= (rates == 0).all(0)
    travel = family.states_of(torch.stack([moved for _, moved in steps])).abs().amax((0, 1))
    return is_constant & (travel <= rule.max_constant_travel)


def moving_wide_axes(family: Family, t_end: float) -> list[int]:
    """Return the axes that are not to be logarithmic by themselves, since their states move.

    On log x the first fit would be harder, and the errors can be many times larger.
    """
    wide_axes = untold_wide_axes(family.options.domain)
    if not wide_axes or family.initial is not None:
        return []
    is_constant = constant_states(family, t_end)
    return [k for k in wide_axes if not is_constant[k]]


def frame_for(family: Family, z: Tensor, t_end: float, rule: FrameRule = _RULE) -> StateFrame:
    """Return the frame for the solutions from the reference points z, up to `t_end`."""
    rows = torch.cat([family.rows_at(z), family.probe])
    states = family.states_of(rows)
    low, high = torch.aminmax(states, dim=0)
    magnitude = states.abs().amax(0)
    is_flat = high - low <= rule.rounding * magnitude
    if_flat = family.states_of(family.unit).maximum(rule.resting_share * magnitude)
    is_copied = _starts_on_logarithmic_axis(family, rows, rule) & ~is_flat
    if is_copied.any():
        is_copied &= constant_states(family, t_end, rule)
    # Without a centre, a copied constant keeps its digits in every decade.
    frame = StateFrame(
        center=torch.where(is_copied, 0.0, (low + high) / 2),
        half=torch.where(is_copied, magnitude, torch.where(is_flat, if_flat, (high - low) / 2)),
        is_copied=is_copied,
    )
    if not is_flat.any():
        return frame
    outlook = outlook_in(frame, family, z, t_end, with_neighbours=False)
    spread = outlook.spread.maximum(rule.min_travel_share * outlook.drift)
    is_widened = is_flat & (spread > rule.rounding)
    return replace(frame, half=torch.where(is_widened, spread * frame.half, frame.half))


def outlook_in(
    frame: StateFrame,
    family: Family,
    z: Tensor,
    t_end: float,
    with_neighbours: bool = True,
    rule: FrameRule = _RULE,
) -> Outlook:
    """Return the outlook from the reference points z, in this frame.

    A neighbour has the same parameters, and lies towards the frame's centre. A state that starts
    there is moved the way that it goes, or else upwards, where the field is likely to be defined.
    """
    t_start = family.options.t_start
    rows = family.rows_at(z)
    v = frame.to_reference(family.states_of(rows))
    rates = family.states_of(family.field(t_start, rows))
    is_centred = v.abs().amax(0) < rule.resting_share
    directions = torch.where(is_centred, torch.where(rates < 0, -1.0, 1.0).to(v), -v)
    directions = torch.where(frame.is_copied | (not with_neighbours), 0.0, directions)
    parameters = rows[:, family.state_count :]
    return look_ahead(family.field, frame, v, (t_start, t_end), directions, parameters)


def _starts_on_logarithmic_axis(family: Family, rows: Tensor, rule: FrameRule) -> Tensor:
    """Return (d,): which initial states are affine in the inputs, and read a logarithmic one."""
    coordinates = family.coordinates
    if coordinates.matrix is None:
        return coordinates.is_log
    states = family.states_of(rows)
    misses = (coordinates.start(family.inputs_of(rows)) - states).abs()
    is_affine = (misses <= rule.rounding * states.abs()).all(0)
    return is_affine & (coordinates.matrix[:, coordinates.is_log] != 0).any(1)
