"""The standard library's tables, as polynomial pieces."""

import sys
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from kpcosim.backends.embedded.arrays import Array, Scalar, pack, whole_number
from kpcosim.backends.embedded.evaluator import Evaluator
from kpcosim.backends.embedded.problems import (
    Uncovered,
    mistake,
)
from kpcosim.backends.embedded.scalars import Operations, Words, both, choose
from kpcosim.errors import InputError

Floats = npt.NDArray[np.float64]
Smoothness = IntEnum("Smoothness", "LINEAR AKIMA CONSTANT FRITSCH_BUTLAND STEFFEN MODIFIED_AKIMA")
Extrapolation = IntEnum("Extrapolation", "HOLD LAST_TWO_POINTS PERIODIC NONE")

_END_ROUND_OFF = (
    1e-13  # relative, by which a value may lie outside a table that does not extrapolate
)
_EVENT_ROUND_OFF = 1e-14  # relative, by which the time may be short of the event that it is at


class PiecewiseTable:
    """Piece 0 lies before the first row, and piece k begins at row k."""

    def __init__(
        self, rows: Floats, columns: list[int], smoothness: int, extrapolation: int
    ) -> None:
        self.x = rows[:, 0]
        self.edges: list[float] = self.x.tolist()
        self.jumps = smoothness == Smoothness.CONSTANT
        self.extrapolation = extrapolation if len(rows) > 1 else Extrapolation.HOLD
        self.pieces = [self._pieces(rows[:, column - 1], smoothness) for column in columns]
        self.start = 0.0  # s, before which a table in time gives 0
        self.shift = 0.0  # s, by which its rows are late

    def _pieces(self, y: Floats, smoothness: int) -> Floats:
        """A row for each power of the distance from the piece's first point.

        A spline's pieces are Hermite's cubics, through the values and slopes at their ends.
        """
        pieces = np.zeros((4, len(y) + 1))
        pieces[0] = [y[0], *y]
        widths = np.diff(self.x)
        secants = np.divide(np.diff(y), widths, out=np.zeros(len(widths)), where=widths > 0)
        slopes = secants
        if smoothness not in (Smoothness.LINEAR, Smoothness.CONSTANT) and len(y) > 2:
            slopes = _spline_slopes(widths, secants, smoothness)
            pieces[2, 1:-1] = (3 * secants - 2 * slopes[:-1] - slopes[1:]) / widths
            pieces[3, 1:-1] = (slopes[:-1] + slopes[1:] - 2 * secants) / widths**2
        if not self.jumps:
            pieces[1, 1:-1] = slopes[: len(widths)]
        if self.extrapolation == Extrapolation.LAST_TWO_POINTS:
            pieces[1, [0, -1]] = slopes[[0, -1]]
        return pieces

    def laps(self, ops: Operations, u: Scalar) -> Scalar:
        """How far a periodic table has moved on."""
        if self.extrapolation != Extrapolation.PERIODIC:
            return 0
        first = self.edges[0]
        period = self.edges[-1] - self.edges[0]
        return ops.floor((u - first) / period) * period

    def value(self, evaluator: Evaluator, column: Scalar, u: Scalar, laps: Scalar) -> Scalar:
        """By Horner's rule, on the piece in which `u - laps` lies."""
        ops = evaluator.ops
        first = self.edges[0]
        last = self.edges[-1]
        if self.extrapolation == Extrapolation.NONE:
            slack = _END_ROUND_OFF * max(abs(first), abs(last))
            inside = ops.direct(both(u >= first - slack, u <= last + slack))
            where = (
                f" lies outside the table, from {first:g} to {last:g}, which does not extrapolate"
            )
            evaluator.require(inside, Words(u, where))
        u = u - laps
        if self.extrapolation == Extrapolation.PERIODIC:  # round-off must not lead out of it
            piece = ops.rank(self.edges[1:-1], u) + 2
        else:
            piece = ops.rank(self.edges, u) + 1
        distance = u - ops.element([first, *self.edges], piece)
        result: Scalar = 0
        for coefficients in reversed(self.pieces[whole_number(column) - 1]):
            result = result * distance
            if coefficients.any():
                result = result + ops.element(coefficients.tolist(), piece)
        return result


def _spline_slopes(widths: Floats, secants: Floats, smoothness: int) -> Floats:
    """At each row, by the papers of Akima (1970), Fritsch and Butland (1984), Steffen (1990)."""
    if smoothness in (Smoothness.AKIMA, Smoothness.MODIFIED_AKIMA):
        from scipy.interpolate import Akima1DInterpolator

        x = np.cumsum([0, *widths])
        y = np.cumsum([0, *(secants * widths)])
        is_plain = smoothness == Smoothness.AKIMA
        return np.asarray(Akima1DInterpolator(x, y, method="akima" if is_plain else "makima")(x, 1))
    a = secants[:-1]
    b = secants[1:]
    before = widths[:-1]
    after = widths[1:]
    monotone = a * b > 0
    if smoothness == Smoothness.STEFFEN:
        parabola = (a * after + b * before) / (before + after)
        inner = np.sign(a) * np.minimum(2 * np.minimum(abs(a), abs(b)), abs(parabola))
    else:
        weights = (before + 2 * after) * b + (after + 2 * before) * a
        inner = 3 * (before + after) * a * b / np.where(monotone, weights, 1)
    return np.array([secants[0], *np.where(monotone, inner, 0), secants[-1]])


def _matrix(
    evaluator: Evaluator, file: str, name: str, given: Array, layout: Sequence[Scalar]
) -> Floats:
    place = evaluator.ops.place
    delimiter, header = layout or (",", 0)  # of a CSV file, from version 4.1 of the library
    try:
        if name == file == "NoName":
            rows: Floats = given.astype(float)
        else:
            rows = evaluator.model.files.read(file, name, delimiter, header)
    except InputError as error:
        raise mistake(place, str(error)) from error
    if not rows.size or not np.isfinite(rows).all():
        raise mistake(place, "the table is empty, or holds a value that is not finite.")
    return rows


def _table(
    evaluator: Evaluator,
    rows: Floats,
    columns: Iterable[Scalar],
    smoothness: int,
    extrapolation: int,
    may_jump: bool = False,
) -> PiecewiseTable:
    place = evaluator.ops.place
    chosen = [whole_number(column) for column in columns]
    if not all(1 <= column <= rows.shape[1] for column in chosen):
        raise mistake(place, f"the table has {rows.shape[1]} columns, not all of {chosen}.")
    widths = np.diff(rows[:, 0])
    out_of_order = widths < 0 if may_jump else widths <= 0
    if out_of_order.any():
        first = out_of_order.argmax()
        before, after = rows[first : first + 2, 0]
        text = f"the table's points must increase, and {after:g} follows {before:g}."
        raise mistake(place, text)
    if extrapolation == Extrapolation.PERIODIC and len(rows) > 1 and not widths.any():
        raise mistake(place, "a periodic table must span some time.")
    return PiecewiseTable(rows, chosen, smoothness, extrapolation)


def _open(evaluator: Evaluator, *arguments: Scalar) -> PiecewiseTable:
    """The arguments are those of the library's C function, here and in the other constructors."""
    file, name, given, _, _, columns, _, smoothness, extrapolation, _, *layout = arguments
    rows = _matrix(evaluator, file, name, given, layout)
    return _table(evaluator, rows, columns, smoothness, extrapolation)


def _open_in_time(evaluator: Evaluator, *arguments: Scalar) -> PiecewiseTable:
    file, name, given, _, _, start, columns, _, smoothness, extrapolation, shift = arguments[:11]
    rows = _matrix(evaluator, file, name, given, arguments[13:])
    may_jump = smoothness in (Smoothness.LINEAR, Smoothness.CONSTANT)
    table = _table(evaluator, rows, columns, smoothness, extrapolation, may_jump)
    table.start = start
    table.shift = shift
    return table


class _Map(NamedTuple):
    """A table in two dimensions. Each axis gives a position, in rows or columns from 0."""

    axes: list[PiecewiseTable]
    values: Floats


def _open_map(evaluator: Evaluator, *arguments: Scalar) -> _Map:
    file, name, given, _, _, smoothness, extrapolation, _, *layout = arguments
    if smoothness != Smoothness.LINEAR:
        raise Uncovered("tables in two dimensions with another smoothness than LinearSegments")
    rows = _matrix(evaluator, file, name, given, layout)
    if min(rows.shape) < 2:
        raise mistake(evaluator.ops.place, "the table has its two axes, and no values.")
    positions = (np.column_stack([x, range(len(x))]) for x in (rows[1:, 0], rows[0, 1:]))
    axes = [_table(evaluator, axis, [2], smoothness, extrapolation) for axis in positions]
    return _Map(axes, np.pad(rows[1:, 1:], (0, 1), "edge"))


def _map_value(evaluator: Evaluator, table: _Map, u1: Scalar, u2: Scalar) -> Scalar:
    """Bilinear interpolation between the four corners of a cell."""
    ops = evaluator.ops
    cells = []
    shares = []
    for axis, u in zip(table.axes, (u1, u2), strict=True):
        position = _value(evaluator, axis, 1, u)
        with ops.setting(watching=False):
            cells.append(ops.rank(range(1, len(axis.edges) - 1), position))
        fraction = position - cells[-1]
        shares.append((1 - fraction, fraction))
    values = table.values.ravel().tolist()
    width = table.values.shape[1]
    result: Scalar = 0
    for i, j in np.ndindex(2, 2):
        corner = ops.element(values, (cells[0] + i) * width + cells[1] + j + 1)
        result = result + shares[0][i] * shares[1][j] * corner
    return result


def _map_ends(end: int) -> Callable[..., Array]:
    return lambda _, table, out: pack((axis.edges[end] for axis in table.axes), (2,))


def _value(evaluator: Evaluator, table: PiecewiseTable, column: Scalar, u: Scalar) -> Scalar:
    ops = evaluator.ops
    with ops.setting(events=False):
        is_at_the_end = ops.compare("==", u, table.edges[-1])  # which is still the first period
        laps = choose(is_at_the_end, 0, table.laps(ops, u))
    with ops.setting(events=ops.events and table.jumps):
        return table.value(evaluator, column, u, laps)


def _value_in_time(
    evaluator: Evaluator, table: PiecewiseTable, column: Scalar, t: Scalar, *_: Scalar
) -> Scalar:
    """Each row is an event, whatever `timeEvents` says, so the library's own events go unused."""
    ops = evaluator.ops
    started = ops.compare(">=", t, table.start)
    with ops.setting(guard=both(ops.guard, started)):
        t = t - table.shift
        return choose(started, table.value(evaluator, column, t, table.laps(ops, t)), 0)


def _next_event(evaluator: Evaluator, table: PiecewiseTable, t: Scalar) -> Scalar:
    ops = evaluator.ops
    later = t + _EVENT_ROUND_OFF * (ops.absolute(t) + abs(table.shift))
    offset = table.shift + table.laps(ops, later - table.shift)
    edges = [*table.edges, sys.float_info.max]
    row = ops.element(edges, ops.rank(table.edges, later - offset) + 1)
    return choose(ops.compare("<", later, table.start), table.start, row + offset)


FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    "CombiTable1D_init2": _open,
    "CombiTable1D_init3": _open,
    "CombiTable1D_getValue": _value,
    "CombiTable1D_minimumAbscissa": lambda _, table: table.edges[0],
    "CombiTable1D_maximumAbscissa": lambda _, table: table.edges[-1],
    "CombiTable2D_init2": _open_map,
    "CombiTable2D_init3": _open_map,
    "CombiTable2D_getValue": _map_value,
    "CombiTable2D_minimumAbscissa": _map_ends(0),
    "CombiTable2D_maximumAbscissa": _map_ends(-1),
    "CombiTimeTable_init2": _open_in_time,
    "CombiTimeTable_init3": _open_in_time,
    "CombiTimeTable_getValue": _value_in_time,
    "CombiTimeTable_nextTimeEvent": _next_event,
    "CombiTimeTable_minimumTime": lambda _, table: table.edges[0],
    "CombiTimeTable_maximumTime": lambda _, table: table.edges[-1],
}
