"""Who samples when: a row for each clock, with its samples and the arrival of their commands."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kpcosim.report.content import Sketch, duration
from kpcosim.report.svg import Canvas
from kpcosim.studies.run.controllers import ClockRecord, ControllerRecord, listed_numbers

_MOST_ROWS = 64
_MOST_TALL_ROWS = 12
_CLOSE_UP_PERIODS = 12  # of the fastest clock
_LONGEST_NAME = 30  # characters that fit beside a row

# In pixels.
_WIDTH = 960
_LEFT = 235
_PLOT_WIDTH = 630
_AXIS_HEIGHT = 30
_TALL_ROW = 38
_SHORT_ROW = 20
_ROOM_FOR_COMMANDS = 14  # between two samples; with less, only the first command is drawn
_ROOM_FOR_SAMPLES = 2  # with less, a bar stands for all


class ClockRow(NamedTuple):
    label: str
    clock: ClockRecord
    delay: float
    """In periods."""

    @property
    def period(self) -> float:
        return self.clock.period * (1 + self.clock.drift)


def timing_charts(controllers: Sequence[ControllerRecord]) -> Iterator[Sketch]:
    """Until each clock's first command has acted for a period, and a close-up if that is long."""
    rows = [
        ClockRow(_label(controller, clock), clock, controller.delay_periods)
        for controller in controllers
        for clock in controller.clocks
    ]
    caption = "A tick is a sample. The line from it ends in a dot where its command begins to act."
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(rows)} clocks."
        rows = rows[:_MOST_ROWS]
    span = max(row.clock.offset + (max(row.delay, 1) + 1) * row.period for row in rows)
    fastest = min(row.period for row in rows)
    is_crowded = _pixels(fastest, span) < _ROOM_FOR_COMMANDS
    if is_crowded:
        caption += " Where the samples are dense, only the first command is drawn."
    yield _chart("timing", "Samples and commands", caption, rows, span)
    if is_crowded:
        close_up = _CLOSE_UP_PERIODS * fastest
        caption = f"The first {duration(close_up)} of the chart above."
        yield _chart("timing-close-up", "The first samples", caption, rows, close_up)


def _label(controller: ControllerRecord, clock: ClockRecord) -> str:
    if len(controller.clocks) == 1:
        return controller.name or controller.kind
    noun = "node" if len(clock.nodes) == 1 else "nodes"
    nodes = f"{noun} {listed_numbers(clock.nodes)}"
    return f"{controller.name}, {nodes}" if controller.name else nodes


def _chart(name: str, title: str, caption: str, rows: Sequence[ClockRow], span: float) -> Sketch:
    row_height = _TALL_ROW if len(rows) <= _MOST_TALL_ROWS else _SHORT_ROW
    bottom = len(rows) * row_height
    canvas = Canvas(title, _WIDTH, bottom + _AXIS_HEIGHT)
    for number in range(0, len(rows), 2):
        canvas.box((0, number * row_height), _WIDTH, row_height, "stripe")
    for time in _axis_times(span):
        x = _LEFT + _pixels(time, span)
        canvas.lines([[(x, 0), (x, bottom + 4)]], "grid")
        canvas.text((x, bottom + _AXIS_HEIGHT / 2 + 2), duration(time), "middle")
    for number, row in enumerate(rows):
        middle = (number + 0.5) * row_height
        label = row.label
        if len(label) > _LONGEST_NAME:
            label = label[: _LONGEST_NAME - 1] + "…"
        canvas.text((_LEFT - 14, middle), label, "end")
        canvas.text((_LEFT + _PLOT_WIDTH + 14, middle), duration(row.clock.period), "note")
        _draw_row(canvas, row, span, middle, row_height)
    return Sketch(name, title, caption, canvas.markup())


def _draw_row(canvas: Canvas, row: ClockRow, span: float, middle: float, height: float) -> None:
    top = middle - 0.38 * height
    command_level = middle + 0.28 * height
    right = _LEFT + _PLOT_WIDTH + 0.5  # round-off must not hide what falls on the edge
    first = _LEFT + _pixels(row.clock.offset, span)
    spacing = _pixels(row.period, span)
    if first > right:
        return
    if spacing < _ROOM_FOR_SAMPLES:
        canvas.box((first, top), right - first, middle - top, "samples")
        samples = [first]
    else:
        samples = np.arange(first, right, spacing).tolist()
        canvas.lines([[(x, top), (x, middle)] for x in samples], "sample")
    if spacing < _ROOM_FOR_COMMANDS:
        samples = [first]
    for x in samples:
        arrival = x + row.delay * spacing
        if arrival <= right:
            canvas.lines([[(x, middle), (arrival, command_level)]], "command")
            canvas.dot((arrival, command_level), 2.8, "command head")
        else:
            share = (right - x) / (arrival - x)
            end = (right, middle + share * (command_level - middle))
            canvas.lines([[(x, middle), end]], "command")


def _pixels(seconds: float, span: float) -> float:
    return seconds / span * _PLOT_WIDTH


def _axis_times(span: float) -> list[float]:
    """At most nine, 1, 2 or 5 times a power of ten apart."""
    least_step = span / 8
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least_step)
    return [count * step for count in range(math.floor(span / step * 1.0001) + 1)]
