"""The order in δ of a gap, fitted only where a power law holds."""

import numpy as np

from kpcosim.signals import Vector
from kpcosim.studies.sweep.summary import OrderFit

_ABOVE_NOISE = 3.0
_BELOW_MARGIN = 0.5
_LEAST_SPAN = 3.0  # the ratio of the longest period in a fit to the shortest
_LEAST_ORDER = 0.25
_LARGEST_ERROR = 0.15  # of the order
# How far a gap may lie from the line, as the logarithm of their ratio. Gaps scatter, since an event
# falls at another place between two samples at each period.
_ON_THE_LINE, _SCATTERED = 0.05, 0.7
_MOST_ENDS = 40


def fitted_order(
    periods: Vector, gaps: Vector, noise: Vector, margin: float | None
) -> OrderFit | None:
    """An order describes δ → 0, so the fit starts at the shortest period that it can.

    Left out are gaps that are NaN or within the solvers' noise, and periods near the margin. None
    if no stretch of the rest rises along a line.
    """
    usable = gaps > _ABOVE_NOISE * noise
    if margin is not None:
        usable &= periods <= _BELOW_MARGIN * margin
    periods, first = np.unique(periods[usable], return_index=True)
    if (count := len(periods)) < 2:
        return None
    x, y = np.log(periods), np.log(gaps[usable][first])
    # Among many points, some three lie on a line by chance.
    fewest = min(count, max(3, (count + 1) // 2), 5)
    span = min(np.log(_LEAST_SPAN), x[-1] - x[0]) - 1e-9
    ends = np.unique(np.linspace(0, count - 1, _MOST_ENDS).round().astype(int))
    for low in ends:
        for high in ends[::-1]:
            if high - low + 1 < fewest or x[high] - x[low] < span:
                break
            if fit := _line(periods[low : high + 1], y[low : high + 1]):
                return fit
    return None


def _line(periods: Vector, y: Vector) -> OrderFit | None:
    """None unless the points lie on it, or scatter about it without a bend."""
    x = np.log(periods) - np.log(periods[0])
    order, offset = np.polyfit(x, y, 1)
    residuals = y - order * x - offset
    squares, furthest = residuals @ residuals, abs(residuals).max()
    error = float(np.sqrt(squares / (len(x) - 2) / np.var(x) / len(x))) if len(x) > 2 else None
    if order < _LEAST_ORDER or furthest > _SCATTERED or (error or 0) > _LARGEST_ERROR:
        return None
    if furthest > _ON_THE_LINE and len(x) > 3:  # three points cannot tell the two apart
        about_a_bend = y - np.polyval(np.polyfit(x, y, 2), x)
        left = about_a_bend @ about_a_bend
        if (squares - left) * (len(x) - 3) > 4 * left:  # by two standard errors
            return None
    return OrderFit(
        order=order,
        standard_error=error,
        gap_at_shortest=np.exp(offset),
        shortest_period=periods[0],
        longest_period=periods[-1],
        points=len(periods),
    )
