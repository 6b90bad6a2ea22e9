"""The signals in a run's table, as marks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.base.signals import Matrix, Role, Vector, role_of, signal_of
from kpcosim.report.charts import COLOURS, GREY, Band, Dash, Mark, Trace

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_TRACES = len(COLOURS) - 1

_DASHES: tuple[Dash, ...] = ("solid", "dotted", "dashed", "dashdot")
_ROLES_OF_NODES = (Role.VOLTAGE, Role.CURRENT, Role.INPUT)
_NOTABLE = 4  # elements of many: half of the colours, so that those added by hand have the rest


def signal_columns(table: "DataFrame", name: str) -> list[str]:
    return [column for column in table.columns if signal_of(column) == name]


def signal_times(table: "DataFrame") -> Vector:
    return table["time"].to_numpy(dtype=float)


def signal_values(table: "DataFrame", name: str) -> Matrix:
    """A column for each element. Under PWM, u is its mean over each period."""
    columns = signal_columns(table, name)
    if is_held(name):
        columns = signal_columns(table, f"{name}_mean") or columns
    return table[columns].to_numpy(dtype=float)


def is_held(name: str) -> bool:
    """Whether a signal keeps its value from one sample to the next, and so is drawn in steps."""
    return role_of(name) is Role.INPUT


def notable_elements(values: Matrix) -> list[int]:
    """All of a few. Of many, the highest, the lowest and those that move most."""
    if values.shape[1] <= MOST_TRACES:
        return list(range(values.shape[1]))
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    moving_most = np.argsort(lowest - highest)[:_NOTABLE]
    ranked = dict.fromkeys(map(int, [highest.argmax(), lowest.argmin(), *moving_most]))
    return sorted(list(ranked)[:_NOTABLE])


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
        is_first = number == 0
        if not shown:
            shown = notable_elements(values)
        if is_first and len(shown) < len(labels):
            low = values.min(axis=1)
            high = values.max(axis=1)
            marks.append(Band(times, low, high, label=f"all {len(labels)}", colour=GREY))

        nodes = [_node_number(label) for label in labels]
        colours = _colours(nodes, shown)
        for i, label in enumerate(labels):
            if not (is_first or i in shown):
                continue
            trace = Trace(
                times,
                values[:, i],
                dash=_DASHES[number % len(_DASHES)],
                steps=is_held(name),
                period=period,
                run=run,
                switch=f"node {nodes[i]}" if role_of(name) in _ROLES_OF_NODES else "",
                page_only=number >= printed,
                spare=i not in shown,
                label=label,
                colour=colours[i],
            )
            marks.append(trace)
    return marks


def _node_number(column: str) -> int:
    """2 of `V[2]`, and 1 of a scalar."""
    subscript = column.partition("[")[2].removesuffix("]")
    return int(subscript or 1)


def _colours(nodes: list[int], shown: list[int]) -> list[str]:
    """A node keeps its colour in every panel, while there are enough colours."""
    if max(nodes, default=0) <= MOST_TRACES:
        return [COLOURS[node - 1] for node in nodes]
    colours = [COLOURS[_NOTABLE + i % _NOTABLE] for i in range(len(nodes))]
    for place, i in enumerate(shown):
        if i < len(nodes):
            colours[i] = COLOURS[place]
    return colours
