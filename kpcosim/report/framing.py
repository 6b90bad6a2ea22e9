"""What of a panel is drawn: the limits of its axes, and the rows that thinning keeps."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kpcosim.base.signals import Vector
from kpcosim.report.charts import Band, Bars, Mark, Markers, Panel, ReferenceLine, Trace

_LARGEST = 1e100  # a run that diverges may pass this, and an axis cannot
_FLAT = 1e-5  # of a signal's size; less is not magnified, or round-off would fill the panel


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
    parts = [numbers(part, axis.log) for mark in panel.marks for part in _extent(mark, which)]
    ends = np.array([f.reduce(p, None, initial=np.nan) for p in parts for f in (np.fmin, np.fmax)])
    ends = np.log10(ends) if axis.log else ends
    low, high = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else (0.0, 0.0)
    low = max(low, high - axis.decades)
    if which == "x" and high > low and not axis.log and axis.link:
        return float(low), float(high)
    least = 0.05 if axis.log else _FLAT * max(abs(low), abs(high)) or 1.0
    room = max(0.06 * (high - low), least * (high - low < least))
    low = low - room * (not _has_bars(panel, which))
    high = high + room
    return (10.0**low, 10.0**high) if axis.log else (float(low), float(high))


def _has_bars(panel: Panel, which: str) -> bool:
    return which == "y" and any(isinstance(mark, Bars) for mark in panel.marks)


def _extent(mark: Mark, which: str) -> Iterator[ArrayLike]:
    match mark:
        case Trace(spare=True):
            pass
        case Trace(x, y) | Markers(x, y):
            yield x if which == "x" else [] if y is None else y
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
    count = max(most // (2 * len(curves)), 4)
    rising = x if (x[1:] >= x[:-1]).all() else np.arange(rows, dtype=float)
    firsts = np.unique(np.searchsorted(rising, events))
    firsts = firsts[firsts < rows][: count // 16]
    even = np.linspace(rising[0], rising[-1], count // (2 if len(firsts) else 1), endpoint=False)
    starts = [np.searchsorted(rising, even)]
    for first, after in zip(firsts, [*firsts[1:], rows], strict=False):
        steps = np.geomspace(1, max((after - first) / 4, 2), count // (2 * len(firsts)))
        # Of the short stretches many fall on one row. The sum makes each at least a row long.
        starts.append(first - 1 + np.arange(len(steps)) + steps.astype(np.intp))
    edges = np.unique(np.minimum(np.concatenate(starts), rows - 1))
    lengths = np.diff(edges, append=rows)
    kept = [np.array([0, rows - 1])]
    for y in curves:
        for extreme in (np.fmin, np.fmax):
            found = np.flatnonzero(y == np.repeat(extreme.reduceat(y, edges), lengths))
            kept.append(np.append(found, 0)[np.searchsorted(found, edges)])
        kept.append(edges[np.isnan(y[edges])])
    return np.unique(np.concatenate(kept))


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
    if thinned := len(x) > most:
        rows = kept_rows(x, curves, most, panel.x.events)
        x = x[rows]
        curves = [y[rows] for y in curves]
    if isinstance(mark, Trace) and mark.steps:
        steps = np.flatnonzero((np.diff(rows) == 1) & (np.diff(x) <= 1.001 * mark.period)) + 1
        x = np.insert(x, steps, np.nextafter(x[steps], -np.inf))
        curves = [np.insert(y, steps, y[steps - 1]) for y in curves]
    return [x, *curves], thinned


def points_for_a_row(mark: Trace | Band) -> int:
    return 2 if isinstance(mark, Trace) and mark.steps else 1
