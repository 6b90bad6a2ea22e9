"""The order in δ of a gap, fitted only where a power law holds."""

import numpy as np

from kpcosim.analysis.findings import Summary
from kpcosim.signals import Vector

_ABOVE_NOISE = 3.0
_BELOW_MARGIN = 0.5
_STRAIGHT = 0.1  # how far a gap may lie from the fitted line, as the logarithm of their ratio
_LEAST_SPAN = 3.0  # the ratio of the longest period in a fit to the shortest
_LEAST_ORDER = 0.25
_MOST_ENDS = 40


def fitted_order(
    periods: Vector, gaps: Vector, noise: Vector, margin: float | None
) -> Summary | None:
    """An order describes δ → 0, so the fit is over the shortest periods that lie on a line.

    Left out are gaps that are NaN or within the solvers' noise, and periods near the margin. None
    if no such line rises with δ.
    """
    usable = gaps > _ABOVE_NOISE * noise
    if margin is not None:
        usable &= periods <= _BELOW_MARGIN * margin
    periods, first = np.unique(periods[usable], return_index=True)
    if len(periods) < 2:
        return None
    x, y = np.log(periods), np.log(gaps[usable][first])
    fewest, span = min(3, len(x)), min(np.log(_LEAST_SPAN), x[-1] - x[0]) - 1e-9
    ends = np.unique(np.linspace(0, len(x) - 1, _MOST_ENDS).round().astype(int))
    for low in ends:
        for high in ends[::-1]:
            if high - low + 1 < fewest or x[high] - x[low] < span:
                break
            inside = slice(low, high + 1)
            order, offset = np.polyfit(x[inside], y[inside], 1)
            off_the_line = abs(y[inside] - order * x[inside] - offset).max()
            if off_the_line <= _STRAIGHT and order >= _LEAST_ORDER:
                return {
                    "order": float(order),
                    "shortest_period": float(periods[low]),
                    "longest_period": float(periods[high]),
                    "points": int(high - low + 1),
                    "gap_at_shortest": float(np.exp(order * x[low] + offset)),
                }
    return None
