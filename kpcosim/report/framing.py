"""The limits of a panel's axes, and their ticks."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.base.signals import Vector
from kpcosim.report.charts import Axis, Band, Bars, Mark, Markers, Panel, ReferenceLine, Trace
from kpcosim.report.content import duration

_LARGEST = 1e100  # a run that diverges may pass this, and an axis cannot
_FLAT = 1e-5  # of a signal's size; less is not magnified, or round-off would fill the panel
_FLAT_DECADES = 0.05  # the same on a logarithmic axis
_PADDING = 0.06  # of the range, so that no curve lies on the frame
_MOST_NAMES = 8  # on an axis of categories
_NARROW_RATIO = 4  # a narrower logarithmic axis has no two of the ticks at 1, 2 and 5
_ROUND_OFF = 1e-9  # of a step, by which a tick may lie beyond a limit


def numbers(values: ArrayLike, log: bool = False) -> Vector:
    """With NaN for each that an axis cannot show."""
    array = np.asarray(values, dtype=float)
    shown = (array < _LARGEST) & (array > (0 if log else -_LARGEST))
    return array if shown.all() else np.where(shown, array, np.nan)


def limits(panel: Panel, which: str) -> tuple[float, float]:
    """Of the axis `x` or `y`."""
    axis = panel.x if which == "x" else panel.y
    if axis.names:
        return -0.5, len(axis.names) - 0.5
    if axis.limits:
        return axis.limits
    low, high = _ends(panel, which, axis.log)
    low = max(low, high - axis.decades)
    if which == "x" and high > low and not axis.log and axis.link:
        return low, high

    least = _FLAT_DECADES if axis.log else _FLAT * max(abs(low), abs(high))
    if not least:  # all is zero
        least = 1.0
    padding = least if high - low < least else _PADDING * (high - low)
    stands_on_zero = which == "y" and any(isinstance(mark, Bars) for mark in panel.marks)
    if not stands_on_zero:
        low -= padding
    high += padding
    return (10.0**low, 10.0**high) if axis.log else (low, high)


def _ends(panel: Panel, which: str, log: bool) -> tuple[float, float]:
    """The lowest and highest value of all marks, or their logarithms. Zeros if there is none."""
    found = []
    for mark in panel.marks:
        for part in _extent(mark, which):
            values = numbers(part, log)
            found.append(np.fmin.reduce(values, None, initial=np.nan))
            found.append(np.fmax.reduce(values, None, initial=np.nan))
    ends = np.log10(found) if log else np.array(found)
    if not np.isfinite(ends).any():
        return 0.0, 0.0
    return float(np.nanmin(ends)), float(np.nanmax(ends))


def _extent(mark: Mark, which: str) -> Iterator[ArrayLike]:
    match mark:
        case Trace(spare=True):
            pass
        case Trace(x, y) | Markers(x, y):
            if which == "x":
                yield x
            elif y is not None:
                yield y
        case Band(x, low, high):
            yield from (x,) if which == "x" else (low, high)
        case Bars(edges, heights):
            yield from (edges,) if which == "x" else (heights, [0])
        case ReferenceLine(axis, value) if axis == which:
            yield [value]


def ticks(axis: Axis, low: float, high: float, most: int) -> dict[float, str]:
    """At most about so many round values between two limits, each with its label."""
    if axis.names:
        stride = math.ceil(len(axis.names) / _MOST_NAMES)
        return {place: axis.names[place] for place in range(0, len(axis.names), stride)}
    if axis.log and high >= _NARROW_RATIO * low:
        values = _logarithmic_ticks(low, high, most)
    else:
        values = _even_ticks(low, high, most)
    if axis.durations:
        return {value: duration(value) for value in values}
    return {value: _tick_label(value) for value in values}


def _even_ticks(low: float, high: float, most: int) -> list[float]:
    least_step = (high - low) / most
    decade = 10.0 ** math.floor(math.log10(least_step))
    step = decade * next(factor for factor in (1, 2, 5, 10, 20) if decade * factor >= least_step)
    first = math.ceil(low / step - _ROUND_OFF)
    last = math.floor(high / step + _ROUND_OFF)
    return [count * step for count in range(first, last + 1)]


def _logarithmic_ticks(low: float, high: float, most: int) -> list[float]:
    decades = math.log10(high) - math.log10(low)
    stride = math.ceil(decades / most)
    mantissas = (1, 2, 5) if decades < 2 else (1,)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    values = [m * 10.0**power for power in powers if power % stride == 0 for m in mantissas]
    return [value for value in values if low <= value <= high]


def _tick_label(value: float) -> str:
    text = f"{value:.10g}"
    if abs(value) >= 1e6 or "e" in text:
        mantissa, power = f"{value:.9e}".split("e")
        text = f"{float(mantissa):.10g}e{int(power)}"
    return text.replace("-", "−")
