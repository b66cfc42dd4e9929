"""Logarithmic axes that are quick to draw. Typeset powers and minor ticks take half of the time."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: An axis over fewer decades needs its minor ticks.
_DECADES = 2


def plain_powers(figure: Figure) -> None:
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        decades = math.log10(high / low) if axis.get_scale() == "log" and low > 0 else 0.0
        if decades > 1:  # else its minor ticks have labels
            axis.set_major_formatter(
                lambda x, _: f"10{str(round(math.log10(x))).translate(_RAISED)}"
            )
        if decades > _DECADES:
            axis.set_minor_locator(NullLocator())
