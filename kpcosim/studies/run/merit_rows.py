"""The figures of merit as the rows of a table. No row holds two meanings of a figure."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kpcosim.analysis.figures.merits import REPORTED, Figure
from kpcosim.report.content import duration, quantity
from kpcosim.studies.run.summary import RunFigures, RunSummary
from kpcosim.studies.wording import by_kind, unit_of

Column = tuple[RunSummary, RunFigures]
"""A run, with the summary that it is part of."""

_LARGEST_ERROR = "largest_regulation_error"


class MeritRow(NamedTuple):
    figure: Figure
    key: str
    label: str
    values: dict[int, float | None]
    """By the number of each column that has this figure with this meaning."""


def by_meaning(summary: RunSummary, run: RunFigures) -> dict[tuple[str, str], float | None]:
    """A run's figures by key and qualifier, which is empty for the usual meaning."""
    qualifiers = summary.meanings_of(run)
    values = {}
    for key, value in run.merits.items():
        if key == _LARGEST_ERROR:
            values["regulation_error", ""] = value
        else:
            values[key, qualifiers.get(key, "")] = value
    return values


def figure_rows(columns: Sequence[Column]) -> Iterator[MeritRow]:
    """A row for each figure, kind of converter and meaning that some column has."""
    split = [by_meaning(summary, run) for summary, run in columns]
    for figure in REPORTED:
        rows: dict[tuple[str, str], MeritRow] = {}
        for number, values in enumerate(split):
            endings = by_kind(figure.name, [key for key, _ in values])
            for (key, qualifier), value in values.items():
                if key not in endings:
                    continue
                label = figure.label + endings[key]
                if qualifier:
                    label += f" ({qualifier})"
                row = rows.setdefault((key, qualifier), MeritRow(figure, key, label, {}))
                row.values[number] = value
        yield from (rows[meaning] for meaning in sorted(rows, key=lambda each: each[1]))


def merit_rows(columns: Sequence[Column]) -> list[list[str]]:
    """Each starts with its label."""
    rows = []
    if any(run.status != "completed" for _, run in columns):
        ends = [f"{run.status} at {duration(run.end_time)}" for _, run in columns]
        rows.append(["status", *ends])
    for row in figure_rows(columns):
        if row.figure.in_range and row.key.startswith("highest"):
            continue  # it is in the row of the lowest
        cells = [merit_cell(row, number, column) for number, column in enumerate(columns)]
        rows.append([row.label, *cells])
    return rows


def merit_cell(row: MeritRow, number: int, column: Column) -> str:
    summary, run = column
    if number not in row.values:
        return quantity(None)
    value = row.values[number]
    if row.key == "settling_time":
        return _settling(run)
    unit = unit_of(row.key, summary.units)
    if row.figure.in_range and value is not None:
        highest = run.merits[row.key.replace("lowest", "highest")]
        return f"{value:.5g} to {quantity(highest, unit, 5)}"
    return quantity(value, unit)


def _settling(run: RunFigures) -> str:
    if run.unrest:
        return "keeps swinging" if run.unrest.kind == "swing" else "on a limit"
    time = run.merits["settling_time"]
    return "not settled" if time is None and run.status == "completed" else duration(time)
