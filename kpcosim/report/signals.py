"""The signals in a run's table, as marks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.base.signals import Matrix, Vector
from kpcosim.report.charts import COLOURS, GREY, Band, Dash, Mark, Trace

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_TRACES = len(COLOURS) - 1

_DASHES: tuple[Dash, ...] = ("solid", "dotted", "dashed", "dashdot")
_OF_NODES = ("V", "I", "u")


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
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    ranked = [highest.argmax(), lowest.argmin(), *np.argsort(lowest - highest)[:4]]
    return sorted(list(dict.fromkeys(map(int, ranked)))[:4])


def signal_marks(
    runs: Mapping[str, "DataFrame"], name: str, *, printed: int = 1, period: float = np.inf
) -> list[Mark]:
    """A signal in several runs, by their labels: a colour for each element, a dash for each run.

    Of many elements the first run chooses a few, and a band spans all. The page shows every run,
    and a Matplotlib figure the first `printed`. u is held for `period`.
    """
    marks: list[Mark] = []
    shown: list[int] = []
    for number, (run, table) in enumerate(runs.items()):
        times = signal_times(table)
        values = signal_values(table, name)
        labels = signal_columns(table, name)
        shown = shown or notable_elements(values)
        if not number and len(shown) < len(labels):
            low = values.min(axis=1)
            high = values.max(axis=1)
            marks.append(Band(times, low, high, label=f"all {len(labels)}", colour=GREY))
        # A node keeps its colour in every panel, while there are enough colours.
        numbers = [int(label.partition("[")[2][:-1] or 1) for label in labels]
        places = [shown.index(i) if i in shown else 4 + i % 4 for i in range(len(labels))]
        places = [n - 1 for n in numbers] if max(numbers, default=0) <= MOST_TRACES else places
        marks += [
            Trace(
                times,
                values[:, i],
                dash=_DASHES[number % len(_DASHES)],
                steps=name == "u",
                period=period,
                run=run,
                switch=f"node {numbers[i]}" if name in _OF_NODES else "",
                page_only=number >= printed,
                spare=i not in shown,
                label=label,
                colour=COLOURS[places[i]],
            )
            for i, label in enumerate(labels)
            if i in shown or not number
        ]
    return marks
