"""What a plot against time marks beside its curves: events, required limits and quoted peaks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kpcosim.analysis.figures.merits import FIGURES
from kpcosim.analysis.requirements import Requirement
from kpcosim.base.signals import Role, Vector, role_of
from kpcosim.report.charts import BLACK, GREY, Band, Mark, Markers, Panel, ReferenceLine, Trace
from kpcosim.report.content import duration, quantity
from kpcosim.report.framing import limits

_MET = "#14603A"
_MISSED = "#A3231A"
_MOST_EVENT_LINES = 20  # more would hide the curves, and are ticks along the top
_FARTHEST_LIMIT = 8  # times the curves' range; to show one further off would flatten them
_END = 0.1  # of the run, over which the limit on its final error is drawn
_ON_THE_CURVE = 0.005  # of the plot's height
_ROLES = {
    "lowest_voltage": Role.VOLTAGE,
    "highest_voltage": Role.VOLTAGE,
    "peak_current": Role.CURRENT,
    "lowest_input": Role.INPUT,
    "highest_input": Role.INPUT,
}


@dataclass(frozen=True)
class Annotations:
    """Of one run. Times are in s."""

    event_times: Sequence[float] = ()
    requirements: Sequence[Requirement] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    regulated: str = ""
    """The signal that follows the references and settles."""

    references: Sequence[tuple[Vector, Vector]] = ()
    """The times and values of each course of V*, from the start to the end."""

    last_change: float | None = None
    """From which the settling time counts, if that is known."""

    def events(self) -> list[Mark]:
        times = self.event_times
        if len(times) > _MOST_EVENT_LINES:
            return as_annotations([Markers(times, None, "plus", label="event", colour=GREY)])
        lines = (ReferenceLine("x", time, "dotted", label="event", colour=GREY) for time in times)
        return as_annotations(lines)

    def added_to(self, panel: Panel, signal: str) -> Panel:
        low, high = limits(panel, "y")
        room = _FARTHEST_LIMIT * (high - low)
        near: list[Mark] = []
        far: list[Mark] = []
        for requirement in self.requirements:
            marks = as_annotations(self._limit(requirement, signal, reaches_below_zero=low < 0))
            levels = np.concatenate([[], *map(_levels, marks)])
            if len(levels) and ((levels < low - room) | (levels > high + room)).all():
                far += [replace(mark, label=f"{mark.label}, off the scale") for mark in marks]
            else:
                near += marks
        panel = replace(panel, marks=[*panel.marks, *self.events(), *near])
        if not far:
            return panel
        y = replace(panel.y, limits=limits(panel, "y"))
        return replace(panel, marks=[*panel.marks, *far], y=y)

    def _limit(self, each: Requirement, signal: str, reaches_below_zero: bool) -> Iterator[Mark]:
        name = each.name
        if name not in FIGURES:
            return
        limit = each.limit
        amount = quantity(limit, self.units.get(signal, ""))
        if name == "settling_time":
            amount = duration(limit)
        sign = "≥" if FIGURES[name].larger_is_better else "≤"
        label = f"required: {name.replace('_', ' ')} {sign} {amount}"
        colour = _MET if each.met else _MISSED
        if _ROLES.get(name) is role_of(signal):
            yield ReferenceLine("y", limit, label=label, colour=colour)
            if name == "peak_current" and reaches_below_zero:
                yield ReferenceLine("y", -limit, label=label, colour=colour)
        elif signal == self.regulated:
            if name == "settling_time" and self.last_change is not None:
                yield ReferenceLine("x", self.last_change + limit, label=label, colour=colour)
            for times, values in self._around_references(name, limit):
                yield Trace(times, values, "dashed", 1, label=label, colour=colour)

    def _around_references(self, name: str, limit: float) -> Iterator[tuple[Vector, Vector]]:
        for times, V in self.references:
            if name == "regulation_error":
                times = times[-1] * np.array([1 - _END, 1])
                V = np.full(2, V[-1])
            if name in ("peak_deviation", "regulation_error"):
                yield times, V - limit
                yield times, V + limit
            elif name == "overshoot" and (np.diff(V) >= 0).all():  # else it changes its side
                yield times, V + limit


def as_annotations(marks: Iterable[Mark]) -> list[Mark]:
    return [replace(mark, annotation=True) for mark in marks]


def _levels(mark: Mark) -> Vector:
    """The values of y that a limit's mark takes."""
    if isinstance(mark, Trace):
        return np.asarray(mark.y, dtype=float)
    assert isinstance(mark, ReferenceLine)
    return np.array([mark.value] if mark.axis == "y" else [])


def peak_marks(
    panel: Panel, run: str, signal: str, merits: Mapping[str, float | None], unit: str
) -> list[Mark]:
    """A ring where a run reaches each extreme that its table quotes.

    It is a level line if no curve does, as in a result that was saved without its envelope.
    """
    lowest = merits.get("lowest_voltage")
    highest = merits.get("highest_voltage")
    peak = merits.get("peak_current")
    low, high = limits(panel, "y")
    if role_of(signal) is Role.VOLTAGE and lowest is not None and highest is not None:
        label = f"range: {lowest:.5g} to {quantity(highest, unit, 5)}"
        values = [lowest, highest]
    elif role_of(signal) is Role.CURRENT and peak is not None:
        label = f"peak: {quantity(peak, unit)}"
        values = [-peak if -low > max(high, peak) else peak]
    else:
        return []

    marks: list[Mark] = []
    for value in values:
        nearest = min(_nearest_points(panel, run, value), default=None)
        if nearest and nearest[0] <= _ON_THE_CURVE * (high - low):
            _, time, switch = nearest
            ring = Markers([time], [value], "ring", label=label, colour=BLACK)
            marks.append(replace(ring, run=run, switch=switch))
        else:
            marks.append(ReferenceLine("y", value, "dotted", label=label, colour=BLACK, run=run))
    return as_annotations(marks)


def _nearest_points(panel: Panel, run: str, value: float) -> Iterator[tuple[float, float, str]]:
    """For each curve of the run: how near it comes to the value, when, and its switch."""
    for mark in panel.printed().marks:
        if mark.run != run or not isinstance(mark, Trace | Band):
            continue
        for y in (mark.y,) if isinstance(mark, Trace) else (mark.low, mark.high):
            distances = np.nan_to_num(abs(np.asarray(y) - value), nan=np.inf)
            row = distances.argmin()
            yield float(distances[row]), float(np.asarray(mark.x)[row]), mark.switch
