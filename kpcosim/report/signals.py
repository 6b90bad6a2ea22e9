"""The signals in a run's table, as marks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from kpcosim.base.signals import Matrix, Role, Vector, role_of, signal_of
from kpcosim.report.charts import COLOURS, GREY, Band, Dash, Mark, Trace
from kpcosim.report.envelope import SignalRanges, signal_ranges, unaliased, widened

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_TRACES = len(COLOURS) - 1

_DASHES: tuple[Dash, ...] = ("solid", "dotted", "dashed", "dashdot")
_NOTABLE = 4  # elements of many: half of the colours, so that those added by hand have the rest


def signal_columns(table: "DataFrame", name: str) -> list[str]:
    candidates = (column for column in table.columns.tolist() if column.startswith(name))
    return [column for column in candidates if signal_of(column) == name]


def signal_times(table: "DataFrame") -> Vector:
    return table["time"].to_numpy(dtype=float)


def signal_values(table: "DataFrame", name: str) -> Matrix:
    """A column for each element. Under PWM, u is its mean over each period."""
    columns = signal_columns(table, name)
    if is_held(name):
        columns = signal_columns(table, f"{name}_mean") or columns
    return table[columns].to_numpy(dtype=float)


def line_values(table: "DataFrame", name: str, envelope: "DataFrame | None") -> Matrix:
    """As `signal_values`, but with no wave that the rows make of the ripple."""
    values = unaliased(envelope, signal_columns(table, name), signal_times(table))
    return signal_values(table, name) if values is None else values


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
    runs: Mapping[str, "DataFrame"],
    name: str,
    *,
    printed: int = 1,
    period: float = np.inf,
    envelope: "DataFrame | None" = None,
    of_nodes: bool = False,
) -> list[Mark]:
    """A signal in several runs, by their labels: a colour for each element, a dash for each run.

    Of many elements the first run chooses a few, and a band spans all. The page shows every run,
    and a figure the first `printed`. u is held for `period`. The `envelope` is the first run's.
    `of_nodes` says that the elements are nodes, of a signal whose role does not tell that.
    """
    marks: list[Mark] = []
    shown: list[int] = []
    of_nodes = of_nodes or is_of_nodes(name)
    for number, (run, table) in enumerate(runs.items()):
        times = signal_times(table)
        is_first = number == 0
        values = line_values(table, name, envelope if is_first else None)
        labels = signal_columns(table, name)
        ranges = signal_ranges(envelope, labels) if is_first else None
        if not shown:
            shown = notable_elements(ranges.with_rows(values) if ranges else values)
        if is_first and len(shown) < len(labels):
            spanned = (times, values.min(axis=1), values.max(axis=1))
            if ranges:
                spanned = widened(*spanned, ranges.of(slice(None)))
            marks.append(Band(*spanned, label=f"all {len(labels)}", colour=GREY, run=run))

        colours = _colours([_node_number(label) for label in labels], shown)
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
                switch=node_switch(label) if of_nodes else "",
                page_only=number >= printed,
                spare=i not in shown,
                label=label,
                colour=colours[i],
            )
            marks.append(trace)
            if ranges and i in shown and ranges.has(i):
                marks.append(band_around(trace, ranges.of([i])))
    return sorted(marks, key=lambda mark: isinstance(mark, Trace))


def band_around(trace: Trace, ranges: SignalRanges) -> Band:
    """What its signal does between the rows. It goes on and off with the trace."""
    y = np.asarray(trace.y, dtype=float)
    x, low, high = widened(np.asarray(trace.x, dtype=float), y, y, ranges)
    return Band(
        x, low, high, label=trace.label, colour=trace.colour, run=trace.run, switch=trace.switch
    )


def is_of_nodes(name: str) -> bool:
    """Whether element i of a signal belongs to node i. That of a line or a state does not."""
    return role_of(name) is not Role.OTHER or name == "y"


def node_switch(column: str) -> str:
    return f"node {_node_number(column)}"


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
