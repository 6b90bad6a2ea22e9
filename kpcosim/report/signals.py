"""The signals in a run's table, as marks."""

from typing import TYPE_CHECKING

import numpy as np

from kpcosim.report.charts import (
    COLOURS,
    GREY,
    Band,
    Mark,
    Trace,
)
from kpcosim.signals import Matrix, Vector

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_TRACES = len(COLOURS) - 1


def signal_columns(table: "DataFrame", name: str) -> list[str]:
    return [column for column in table.columns if column.partition("[")[0] == name]


def signal_times(table: "DataFrame") -> Vector:
    return table["time"].to_numpy(dtype=float)


def signal_values(table: "DataFrame", name: str) -> Matrix:
    """A column for each element. Under PWM, u is its mean over each period."""
    columns = signal_columns(table, "u_mean") if name == "u" else []
    return table[columns or signal_columns(table, name)].to_numpy(dtype=float)


def notable_elements(values: Matrix) -> list[int]:
    """All of a few. Of many, the highest, the lowest and those that move most."""
    if values.shape[1] <= MOST_TRACES:
        return list(range(values.shape[1]))
    lowest, highest = values.min(axis=0), values.max(axis=0)
    ranked = [highest.argmax(), lowest.argmin(), *np.argsort(lowest - highest)[:4]]
    return sorted(list(dict.fromkeys(map(int, ranked)))[:4])


def signal_marks(table: "DataFrame", name: str) -> list[Mark]:
    """A trace for each notable element, on a band that spans all if there are others."""
    times, values = signal_times(table), signal_values(table, name)
    labels, shown = signal_columns(table, name), notable_elements(values)
    marks: list[Mark] = [
        Trace(times, values[:, i], steps=name == "u", label=labels[i], colour=colour)
        for i, colour in zip(shown, COLOURS, strict=False)
    ]
    if len(shown) < len(labels):
        low, high = values.min(axis=1), values.max(axis=1)
        marks.insert(0, Band(times, low, high, label=f"all {len(labels)}", colour=GREY))
    return marks
