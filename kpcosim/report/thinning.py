"""A curve of many rows as few points, with each peak and with no waveform that is not there."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kpcosim.base.signals import Flags, Indices, Matrix, Vector
from kpcosim.report.charts import Band, Panel, Trace
from kpcosim.report.framing import numbers

_PERIOD_SLACK = 1.001  # rows that are a period apart differ by that and their rounding
# A line through a stretch's lowest and highest row would show a slower wave, if the curve turns
_MOST_TURNS = 2  # more often than this there,
_MOST_TRAVEL = 1.5  # and travels so many times its range. Less is small noise on a slope.
_ROUND_OFF = 1e-12  # of a value: a smaller movement is no oscillation


class Outline(NamedTuple):
    x: Vector
    curves: list[Vector]
    """A trace's y, or a band's low and high. NaN leaves a gap."""

    boxes: Matrix
    """Left, right, bottom and top of each stretch that a trace fills, in place of its line."""

    thinned: bool


def outline(mark: Trace | Band, panel: Panel, most: int) -> Outline:
    """At most about `most` points: each curve's lowest and highest row in every stretch of x.

    So no peak is lost or moved. Where a curve oscillates faster than that can show, its range is
    filled, as on an oscilloscope.
    """
    x = numbers(mark.x, panel.x.log)
    given = (mark.y,) if isinstance(mark, Trace) else (mark.low, mark.high)
    curves = [numbers(y, panel.y.log) for y in given]
    rows = np.arange(len(x))
    boxes = np.zeros((0, 4))
    most //= points_for_a_row(mark)
    thinned = len(x) > most
    if thinned:
        count = max(most // (2 * len(curves)), 4)
        stretches = _stretches(x.tobytes(), count, tuple(panel.x.events))
        if isinstance(mark, Trace):
            rows, y, boxes = stretches.of_trace(curves[0])
            curves = [y]
        else:
            rows, curves = stretches.of_band(*curves)
        x = x[rows]
    if isinstance(mark, Trace) and mark.steps:
        x, y = _with_corners(x, curves[0], mark.period, np.diff(rows) == 1)
        curves = [y]
    return Outline(x, curves, boxes, thinned)


def points_for_a_row(mark: Trace | Band) -> int:
    return 2 if isinstance(mark, Trace) and mark.steps else 1


def _with_corners(x: Vector, y: Vector, period: float, adjacent: Flags) -> tuple[Vector, Vector]:
    """A held signal as a line, with a corner before each row that is the very next sample.

    To hold a value across missing samples would look like a slower sampling.
    """
    is_next_sample = adjacent & (np.diff(x) <= _PERIOD_SLACK * period)
    steps = np.flatnonzero(is_next_sample) + 1
    if not len(steps):
        return x, y
    return np.insert(x, steps, np.nextafter(x[steps], -np.inf)), np.insert(y, steps, y[steps - 1])


class _Ranges(NamedTuple):
    """Of one curve, in each stretch."""

    lowest: Vector
    highest: Vector
    oscillates: Flags
    rows: Indices
    """Those at which it is lowest and highest, and those that keep a gap one."""


class _Stretches:
    """Half of them are even. The others follow the events, from single rows to ever longer ones.

    Where x does not rise, they count rows.
    """

    def __init__(self, x: Vector, count: int, events: Sequence[float]) -> None:
        self.x = x
        self.is_rising = bool((x[1:] >= x[:-1]).all())
        rising = x if self.is_rising else np.arange(len(x), dtype=float)
        self.starts = _first_rows(rising, count, events)
        self.lengths = np.diff(self.starts, append=len(x))

    def of_trace(self, y: Vector) -> tuple[Indices, Vector, Matrix]:
        """The rows that are kept, their values, and the boxes."""
        ranges = self._ranges(y)
        filled = ranges.oscillates
        if not filled.any():
            return ranges.rows, y[ranges.rows], np.zeros((0, 4))

        first = self.starts[filled]
        last = np.minimum(first + self.lengths[filled], len(y) - 1)  # so that two boxes touch
        bottom = np.fmin(ranges.lowest[filled], y[last])
        top = np.fmax(ranges.highest[filled], y[last])
        boxes = np.column_stack([self.x[first], self.x[last], bottom, top])

        # The line goes up to each run of boxes, has a gap in it, and goes on at its end.
        is_apart = first[1:] != last[:-1]
        entries = first[np.append(True, is_apart)]
        is_kept = np.zeros(len(y), dtype=bool)
        is_kept[ranges.rows] = ~filled[self._holding(ranges.rows)]
        is_kept[np.concatenate([entries, entries + 1, last[np.append(is_apart, True)]])] = True
        y = y.copy()
        y[entries + 1] = np.nan
        return np.flatnonzero(is_kept), y[is_kept], boxes

    def of_band(self, low: Vector, high: Vector) -> tuple[Indices, list[Vector]]:
        """An edge that oscillates is drawn at its farthest."""
        below = self._ranges(low)
        above = self._ranges(high)
        rows = np.union1d(below.rows, above.rows)
        stretch = self._holding(rows)
        low = np.where(below.oscillates[stretch], below.lowest[stretch], low[rows])
        high = np.where(above.oscillates[stretch], above.highest[stretch], high[rows])
        return rows, [low, high]

    def _holding(self, rows: Indices) -> Indices:
        return np.searchsorted(self.starts, rows, side="right") - 1

    def _ranges(self, y: Vector) -> _Ranges:
        starts = self.starts
        lowest = np.fmin.reduceat(y, starts)
        highest = np.fmax.reduceat(y, starts)
        is_kept = np.zeros(len(y), dtype=bool)
        is_kept[[0, -1]] = True
        is_kept[starts[np.isnan(y[starts])]] = True
        for extreme in (lowest, highest):
            reaching = np.flatnonzero(y == np.repeat(extreme, self.lengths))
            # The first in each stretch. Row 0 stands in where the last ones are all NaN.
            is_kept[np.append(reaching, 0)[np.searchsorted(reaching, starts)]] = True

        moves = np.zeros(len(y))
        moves[:-1] = y[1:] - y[:-1]
        is_turn = np.zeros(len(y), dtype=bool)
        is_turn[1:] = (moves[1:] > 0) != (moves[:-1] > 0)
        turns = np.add.reduceat(is_turn, starts, dtype=np.intp)
        travel = np.add.reduceat(abs(moves), starts)
        span = np.maximum(highest - lowest, _ROUND_OFF * abs(highest))
        oscillates = (turns > _MOST_TURNS) & (travel > _MOST_TRAVEL * span) & self.is_rising
        return _Ranges(lowest, highest, oscillates, np.flatnonzero(is_kept))


@lru_cache(maxsize=1)
def _stretches(x: bytes, count: int, events: tuple[float, ...]) -> _Stretches:
    """The hundreds of traces of a large grid share them."""
    return _Stretches(np.frombuffer(x), count, events)


def _first_rows(x: Vector, count: int, events: Sequence[float]) -> Indices:
    """Of about `count` stretches of a rising x."""
    rows = len(x)
    event_rows = np.unique(np.searchsorted(x, events))
    event_rows = event_rows[event_rows < rows][: count // 16]  # eight stretches for each, at least
    even_count = count // 2 if len(event_rows) else count
    even = np.linspace(x[0], x[-1], even_count, endpoint=False)
    starts = [np.searchsorted(x, even)]
    for first, after in zip(event_rows, [*event_rows[1:], rows], strict=False):
        reach = max((after - first) / 4, 2)
        steps = reach ** np.linspace(0, 1, count // (2 * len(event_rows)))
        # Of the short stretches many fall on one row. The sum makes each at least a row long.
        starts.append(first - 1 + np.arange(len(steps)) + steps.astype(np.intp))
    is_start = np.zeros(rows, dtype=bool)
    is_start[np.minimum(np.concatenate(starts), rows - 1)] = True
    return np.flatnonzero(is_start)
