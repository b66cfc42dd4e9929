"""A flow map at times whose values cannot be read: under `vmap`, or while a graph is recorded.

No choice in Python may then depend on t. So every link is evaluated, and `where` picks among them.
"""

import torch
from torch import Tensor

from neuralflow.flowmap.description.whole import AnyLink, Description


def at_unread_times(description: Description[AnyLink], x: Tensor, t: Tensor) -> Tensor:
    """Return the states (..., d) for inputs (..., m), and times that broadcast against them."""
    if t.ndim:
        return _by_selection(description, x[..., None, :], t)[..., 0, :]
    # vmap cannot index with a tensor that has no axes.
    states = _by_selection(description, x.reshape(-1, x.shape[-1]), t.reshape(1))
    return states.reshape(x.shape[:-1] + states.shape[-1:])


def _by_selection(description: Description[AnyLink], x: Tensor, t: Tensor) -> Tensor:
    """Return (..., n, d) for x (..., n, m) and t (...)."""
    schedule = description.schedule
    tau = (t if schedule.direction > 0 else -t)[..., None, None]
    starts = [span.start for span in schedule.spans]
    start = description.coordinates.entering(x).mT
    states = start
    u = None
    for link, (span, end) in enumerate(zip(schedule.spans, [*starts[1:], schedule.end])):
        if span.is_direct:
            states = start
        # A link's polynomials may overflow far from its span. A time of NaN stays NaN.
        first = tau.new_tensor(span.start)
        own_tau = torch.where((tau < first) | (tau > tau.new_tensor(end)), first, tau)
        link_time = own_tau
        entering = states
        for repeat in range(1, span.repeats):
            states = description.after(link, states)
            shift = tau.new_tensor(repeat * span.period)
            has_started = own_tau >= first + shift
            entering = torch.where(has_started, states, entering)
            link_time = torch.where(has_started, own_tau - shift, link_time)
        image = description.links[link].at_times(entering, link_time[..., 0, 0])
        u = image if u is None else torch.where(tau >= first, image, u)
        if schedule.is_passed_on(link):
            states = description.after(link, states)
    assert u is not None
    return description.leaving(u.mT, x)
