"""What of a panel is drawn: the limits of its axes, and the rows that thinning keeps."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kpcosim.base.signals import Vector
from kpcosim.report.charts import Band, Bars, Mark, Markers, Panel, ReferenceLine, Trace

_LARGEST = 1e100  # a run that diverges may pass this, and an axis cannot
_FLAT = 1e-5  # of a signal's size; less is not magnified, or round-off would fill the panel
_FLAT_DECADES = 0.05  # the same on a logarithmic axis
_PADDING = 0.06  # of the range, so that no curve lies on the frame
_PERIOD_SLACK = 1.001  # rows that are a period apart differ by that and their rounding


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


def kept_rows(
    x: Vector, curves: Sequence[Vector], most: int, events: Sequence[float] = ()
) -> NDArray[np.intp]:
    """At most about `most` rows: each curve's lowest and highest in every stretch of x.

    So no peak is lost or moved. Half of the stretches are even. The others follow the events, from
    single rows to ever longer ones. Where x does not rise, the stretches count rows.
    """
    rows = len(x)
    edges = _stretch_starts(x, max(most // (2 * len(curves)), 4), events)
    lengths = np.diff(edges, append=rows)
    kept = [np.array([0, rows - 1])]
    for y in curves:
        for extreme in (np.fmin, np.fmax):
            of_stretch = np.repeat(extreme.reduceat(y, edges), lengths)
            reaching = np.flatnonzero(y == of_stretch)
            # The first in each stretch. Row 0 stands in where the last ones are all NaN.
            kept.append(np.append(reaching, 0)[np.searchsorted(reaching, edges)])
        kept.append(edges[np.isnan(y[edges])])  # so that a gap stays one
    return np.unique(np.concatenate(kept))


def _stretch_starts(x: Vector, count: int, events: Sequence[float]) -> NDArray[np.intp]:
    """The first rows of about `count` stretches."""
    rows = len(x)
    rising = x if (x[1:] >= x[:-1]).all() else np.arange(rows, dtype=float)
    event_rows = np.unique(np.searchsorted(rising, events))
    event_rows = event_rows[event_rows < rows][: count // 16]  # eight stretches for each, at least
    even_count = count // 2 if len(event_rows) else count
    even = np.linspace(rising[0], rising[-1], even_count, endpoint=False)
    starts = [np.searchsorted(rising, even)]
    for first, after in zip(event_rows, [*event_rows[1:], rows], strict=False):
        reach = max((after - first) / 4, 2)
        steps = np.geomspace(1, reach, count // (2 * len(event_rows)))
        # Of the short stretches many fall on one row. The sum makes each at least a row long.
        starts.append(first - 1 + np.arange(len(steps)) + steps.astype(np.intp))
    return np.unique(np.minimum(np.concatenate(starts), rows - 1))


def coordinates(mark: Trace | Band, panel: Panel, most: int) -> tuple[list[Vector], bool]:
    """The mark's x and its one or two curves, and whether they are thinned.

    Steps become corners, but only between rows with no sample missing between them. To hold a
    value across those would look like a slower sampling.
    """
    x = numbers(mark.x, panel.x.log)
    given = (mark.y,) if isinstance(mark, Trace) else (mark.low, mark.high)
    curves = [numbers(y, panel.y.log) for y in given]
    rows = np.arange(len(x))
    most //= points_for_a_row(mark)
    thinned = len(x) > most
    if thinned:
        rows = kept_rows(x, curves, most, panel.x.events)
        x = x[rows]
        curves = [y[rows] for y in curves]
    if isinstance(mark, Trace) and mark.steps:
        is_next_sample = (np.diff(rows) == 1) & (np.diff(x) <= _PERIOD_SLACK * mark.period)
        steps = np.flatnonzero(is_next_sample) + 1
        x = np.insert(x, steps, np.nextafter(x[steps], -np.inf))
        curves = [np.insert(y, steps, y[steps - 1]) for y in curves]
    return [x, *curves], thinned


def points_for_a_row(mark: Trace | Band) -> int:
    return 2 if isinstance(mark, Trace) and mark.steps else 1
