"""Where a link's interval of time, its *slab*, ends, given that t is rounded.

A link that is repeated n times covers n times its slab, and so n times the slab's rounding. At a
large t that may miss the horizon by enough to matter. The slab is then rounded down, and a further
link covers the rest.
"""

import math

#: A gap may be this fraction of the slab, times the target error, without a link of its own.
_NEGLIGIBLE_GAP = 1e-2
#: So may one of this fraction of all the repeats, which any t causes.
_ORDINARY_ROUNDING = 1e-12


def after(t: float, end: float, horizon: float) -> float:
    """Return `end`, or the next time towards the horizon if that has been rounded to t."""
    return math.nextafter(t, horizon) if end == t else end


def most_slabs(t: float, horizon: float, count: int) -> int:
    """Return `count`, or fewer if float64 has not so many times from t to the horizon."""
    spacing = abs(math.nextafter(t, horizon) - t)
    length = abs(horizon - t)
    return count if count * spacing <= length else int(length / spacing)


def end_of_first_repeat(t: float, horizon: float, repeats: int, target: float) -> float:
    """Return the end of the first of so many equal slabs from t to the horizon."""
    end = t + (horizon - t) / repeats
    if abs(end_of_repeats(t, end, horizon, repeats, target) - t) > abs(horizon - t):
        end = math.nextafter(end, t)
    return after(t, end, horizon)


def end_of_repeats(t: float, end: float, horizon: float, repeats: int, target: float) -> float:
    """Return where the repeats of the slab from t to `end` end. Near the horizon, it is there."""
    last = t + repeats * (end - t)
    negligible = max(_NEGLIGIBLE_GAP * target * abs(end - t), _ORDINARY_ROUNDING * abs(horizon - t))
    return horizon if abs(horizon - last) <= negligible else last
