"""Ticks for logarithmic axes that are quick to draw.

Matplotlib's typeset powers and minor ticks take half of the time that a figure needs.
"""

import math

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, SymmetricalLogLocator

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
#: An axis over at most this many decades keeps Matplotlib's own labels.
_MAX_DECADES_WITH_OWN_LABELS = 1
#: An axis over at most this many decades is hard to read without its minor ticks.
_MAX_DECADES_WITH_MINOR_TICKS = 2
#: Only these multiples of a power of ten get a label there, since more would overlap.
_LABELLED_MULTIPLES = (2, 5)
_MAX_SYMLOG_TICKS = 6


def simplify_log_ticks(figure: Figure) -> None:
    """Label each logarithmic axis in plain text, as in 10⁻³, and drop needless minor ticks."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            locator = axis.get_major_locator()
            if isinstance(locator, SymmetricalLogLocator):
                axis.set_major_formatter(_signed_power_of_ten)
                axis.set_minor_locator(NullLocator())
                locator.set_params(numticks=_MAX_SYMLOG_TICKS)
            decades = _decades(axis)
            if decades > _MAX_DECADES_WITH_OWN_LABELS:
                axis.set_major_formatter(_power_of_ten)
                axis.set_minor_formatter(_multiple_of_power)
            if decades > _MAX_DECADES_WITH_MINOR_TICKS:
                axis.set_minor_locator(NullLocator())


def _decades(axis: Axis) -> float:
    """Return the number of decades that an axis shows, or 0 if it is not logarithmic."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and low > 0:
        return math.log10(high / low)
    return 0.0


def _power_of_ten(value: float, position: float) -> str:
    exponent = round(math.log10(value))
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def _signed_power_of_ten(value: float, position: float) -> str:
    if not value:
        return "0"
    return ("−" if value < 0 else "") + _power_of_ten(abs(value), position)


def _multiple_of_power(value: float, position: float) -> str:
    power = 10.0 ** math.floor(math.log10(value))
    multiple = round(value / power)
    return f"{multiple}×{_power_of_ten(power, position)}" if multiple in _LABELLED_MULTIPLES else ""
