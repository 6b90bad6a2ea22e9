"""The table of a sweep: a row for each case."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.analysis.requirements import OF_THE_RUN
from kpcosim.report.result import frame
from kpcosim.studies.key_values import FREQUENCY, PERIOD
from kpcosim.studies.run.comparison import RUNS
from kpcosim.studies.sweep.cases import Cases
from kpcosim.studies.sweep.jobs import JUDGED, LOST_LOAD, LOST_POWER, MEANINGS, Row
from kpcosim.studies.sweep.requirements import judged, passes

if TYPE_CHECKING:
    from pandas import DataFrame

_GROUPS = [*RUNS, "gap"]


def table(cases: Cases, rows: Mapping[int, Row], has_requirements: bool) -> "DataFrame":
    """The same whichever way the rows came in."""
    numbers = sorted(rows)
    ordered = [rows[case] for case in numbers]
    columns: dict[str, Any] = {"case": np.array(numbers, dtype=int) + 1}
    for key, values in cases.listed.items():
        cells = _cells(values)
        columns[key] = [cells[cases.places(case)[key]] for case in numbers]
    if cases.frequencies:
        cells = _cells(cases.frequencies)
        columns[FREQUENCY] = [cells[cases.places(case)[PERIOD]] for case in numbers]
    for drawn in cases.drawn:
        draws = np.array([np.ravel(drawn.value(draw)) for draw in range(cases.draws)])
        columns |= zip(drawn.columns, draws[(columns["case"] - 1) % cases.draws].T, strict=True)
    columns["status"] = [row.status for row in ordered]
    columns["reason"] = [row.reason for row in ordered]
    names = dict.fromkeys(name for row in ordered for name in row.figures)
    columns["stability"] = [row.figures.get("stability", "unknown") for row in ordered]
    columns["decay_rate"] = np.array([row.figures.get("decay_rate") for row in ordered], float)
    if has_requirements:
        columns |= _requirement_columns(ordered, cases)
    if cases.outages or LOST_LOAD in names:
        columns[LOST_LOAD] = [row.figures.get(LOST_LOAD, "") for row in ordered]
    if LOST_POWER in names:
        columns[LOST_POWER] = np.array([row.figures.get(LOST_POWER) for row in ordered], float)
    others = (name for name in names if name not in (*columns, JUDGED, MEANINGS))
    for name in sorted(others, key=lambda name: _GROUPS.index(name.partition(".")[0])):
        figures = [row.figures.get(name) for row in ordered]
        if name.endswith(".approximate") and not name.startswith("gap."):
            columns[name] = list(map(bool, figures))
        elif any(isinstance(figure, str) for figure in figures):
            columns[name] = [figure or "" for figure in figures]
        else:
            columns[name] = np.array(figures, dtype=float)
    columns["warnings"] = [" ".join(row.warnings) for row in ordered]
    return frame(columns)


def _requirement_columns(rows: list[Row], cases: Cases) -> dict[str, Any]:
    """With the figures of the loop that were asked for. Those of the run have columns anyway."""
    missed = []
    values = []
    for requirements in map(judged, rows):
        missed.append(" ".join(each.name for each in requirements if not each.met))
        values.append({each.name: each.value for each in requirements})
    met = np.array([passes(row, cases) for row in rows], dtype=bool)
    columns = {"requirements_met": met, "requirements_missed": missed}
    for name in dict.fromkeys(name for case in values for name in case):
        if name not in (*OF_THE_RUN, "decay_rate"):
            columns[name] = np.array([case.get(name) for case in values], dtype=float)
    return columns


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _cells(values: list[Any]) -> list[Any]:
    """Numbers or truth values as they are, and any other column as text."""
    kinds = set(map(type, values))
    return values if kinds <= {int, float} or kinds == {bool} else list(map(as_text, values))
