"""The maps of a sweep over two keys: its stability with the boundary, and its figures of merit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kpcosim.base.signals import Flags, Matrix, Vector
from kpcosim.report.charts import BLACK, Axis, Chart, HeatMap, Mark, Panel, Trace
from kpcosim.studies.sweep.outages import OUTAGE
from kpcosim.studies.sweep.view import (
    CONDITION_COLOURS,
    Measure,
    SweepView,
    is_number,
    value_label,
    wants_log,
)


def map_keys(view: SweepView) -> list[str]:
    """The two keys of the maps, or none. With two besides the outage, a cell holds all outages."""
    besides_outage = [key for key in view.varied if key != OUTAGE]
    return next((keys for keys in (besides_outage, view.varied) if len(keys) == 2), [])


def map_charts(view: SweepView) -> Iterator[Chart]:
    if not map_keys(view) or not len(view.table):
        return
    cells = _MapCells(view)
    unstable = cells.any(view.stability == "unstable")
    stable = cells.any(view.stability == "stable") & ~unstable
    boundary = _boundary(stable, unstable)
    of_several = ""
    if view.summary.tolerances or len(view.varied) > 2:
        of_several = " Each cell shows the worst of its cases."

    caption = "What became of each case."
    if boundary:
        caption += " The line parts stable cells from unstable ones: the limit is near it."
    marks = [_conditions(view, cells), *boundary]
    title = "Stability map"
    yield Chart("stability-map", title, caption + of_several, [cells.panel(marks, "")], height=5)

    # A figure of a case that has gone wrong would get a colour like any other.
    is_sound = np.isin(view.conditions, ("stable", "stability unknown", "requirements not met"))
    panels = [cells.panel(marks, "status")]
    for measure in (*_decay_rate(view), *view.main_measures()):
        values = cells.worst(np.where(is_sound, measure.values, np.nan), measure.larger_is_better)
        if np.isfinite(values).any():
            heat_map = HeatMap(values, wants_log(values))
            panels.append(cells.panel([heat_map, *boundary], measure.title))
    caption = "A figure is blank where a case is unstable, has lost a load or has not completed."
    if view.runs:
        caption = f"Of the {view.run_label(view.runs[0])} run. {caption}"
    yield Chart("map", "Map", caption + of_several, panels, columns=2)


class _MapCells:
    """Which cell each row of the table lies in. A matrix has a row for each value up the map."""

    def __init__(self, view: SweepView) -> None:
        across_key, up_key = map_keys(view)
        self._across, columns = _sorted_axis(view, across_key)
        self._up, rows = _sorted_axis(view, up_key)
        self._places = (rows, columns)

    def worst(self, values: Vector, larger_is_better: bool = False) -> Matrix:
        """NaN for a cell in which any case has no value."""
        sign = -1.0 if larger_is_better else 1.0
        largest = np.full((len(self._up.names), len(self._across.names)), -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(largest, self._places, sign * values)
        return np.where(np.isfinite(largest), sign * largest, np.nan)

    def any(self, holds: Flags) -> Flags:
        found: Flags = self.worst(holds.astype(float)) == 1
        return found

    def panel(self, marks: list[Mark], title: str) -> Panel:
        return Panel(marks, self._across, self._up, title)


def _sorted_axis(view: SweepView, key: str) -> tuple[Axis, Any]:
    """A key's values, rising if they are numbers, and each row's place among them."""
    values = view.lists[key]
    order = np.arange(len(values))
    if all(map(is_number, values)):
        order = np.argsort(values, kind="stable")
    axis = Axis(key, names=[value_label(key, values[i]) for i in order])
    return axis, np.argsort(order)[view.places[key]]


def _conditions(view: SweepView, cells: _MapCells) -> HeatMap:
    present = [name for name in CONDITION_COLOURS if name in view.conditions]
    codes = np.array([present.index(name) for name in view.conditions], dtype=float)
    return HeatMap(cells.worst(codes), classes={name: CONDITION_COLOURS[name] for name in present})


def _decay_rate(view: SweepView) -> Iterator[Measure]:
    if "decay_rate" in view.table and view.runs:
        rates = view.table["decay_rate"].to_numpy(dtype=float)
        yield Measure("decay rate", "1/s", rates, larger_is_better=True)


def _boundary(stable: Flags, unstable: Flags) -> list[Trace]:
    """The edges between a stable and an unstable cell. Nothing is known between the cases."""
    side = stable.astype(int) - unstable.astype(int)
    gap = (np.nan, np.nan)
    points = []
    for row, column in np.argwhere(side[:, :-1] * side[:, 1:] < 0):
        points += [(column + 0.5, row - 0.5), (column + 0.5, row + 0.5), gap]
    for row, column in np.argwhere(side[:-1] * side[1:] < 0):
        points += [(column - 0.5, row + 0.5), (column + 0.5, row + 0.5), gap]
    if not points:
        return []
    x, y = np.transpose(points)
    return [Trace(x, y, width=2.5, label="stability boundary", colour=BLACK)]
