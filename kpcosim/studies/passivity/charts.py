"""The figures of `kpcosim check`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.report.content import duration
from kpcosim.report.drawing import COLOURS, legend
from kpcosim.signals import Vector
from kpcosim.studies.passivity.summary import (
    Passivity,
    PointPassivity,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

Runs = Mapping[str, "DataFrame"]

_STYLES: dict[str, dict[str, Any]] = {
    "sampled": {"color": COLOURS[0], "zorder": 3},
    "surrogate": {"color": COLOURS[4]},
    "exact": {"color": COLOURS[2]},
}
_CLOSE_UP = 400  # windows
_MOST_RESPONSES = 4


def moving_runs(summary: Passivity, tables: Mapping[str, "DataFrame"]) -> Runs:
    """The tables of the runs that have something to show, from where they begin to move."""
    runs = {}
    for name, run in summary.runs.items():
        if run.windows > 1 and not run.at_rest and run.largest_storage:
            table = tables[f"dissipation-{name}"]
            storage = table["storage"].to_numpy()
            runs[name] = table[int((storage > 1e-9 * storage.max()).argmax()) :]
    return runs


def balance(table: "DataFrame", figure: "Figure") -> None:
    steps = np.diff(table["time"][:_CLOSE_UP])
    gaps = np.flatnonzero(steps > 3.5 * steps.min(initial=np.inf))
    table = table[: gaps[0] + 1 if gaps.size and gaps[0] > 10 else _CLOSE_UP]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 3))
    top.plot(table["time"], table["storage"], color=COLOURS[0])
    top.set_ylabel("storage S")
    bottom.plot(table["time"], table["supply"], color=COLOURS[2], label="supply Δuᵀz")
    bottom.plot(table["time"], table["dissipation"], color=COLOURS[1], label="dissipation W")
    bottom.plot(table["time"], table["storage_rate"], color=COLOURS[0], label="change ΔS")
    later = table[["supply", "dissipation", "storage_rate"]].to_numpy()[len(table) // 100 :]
    if room := 0.15 * np.ptp(later):  # the fastest modes dwarf all else for a window or two
        bottom.set_ylim(later.min() - room, later.max() + room)
    bottom.set(xlabel="time (s)", ylabel="rate")
    legend(bottom)


def lyapunov(runs: Runs, figure: "Figure") -> None:
    _lyapunov(figure.subplots(), runs)


def residual(runs: Runs, figure: "Figure") -> None:
    _residual(figure.subplots(), runs)


def overview(runs: Runs, figure: "Figure") -> None:
    axes, first = figure.subplots(), next(iter(runs.values()))
    _decades(axes, first, "lyapunov", color="k", label="Lyapunov function")
    _decades(axes, first, "storage", color=COLOURS[6], label="storage")
    _decades(axes, first, "supply", color=COLOURS[2], linewidth=0.6, label="|supply|")
    _decades(axes, first, "dissipation", color=COLOURS[1], label="dissipation")
    for name, table in runs.items():
        label = f"|residual|, {name}"
        _decades(axes, table, "residual", label=label, linewidth=0.6, **_STYLES[name])
    _finish(axes, "", 22)


def load_condition(table: "DataFrame", figure: "Figure") -> None:
    axes = figure.subplots()
    for column, colour in zip(table.columns[1:], COLOURS, strict=False):
        label = f"node {column.partition('[')[2][:-1]}"
        axes.plot(table["time"], table[column], color=colour, label=label)
    axes.axhline(0, color="k", linewidth=0.8)
    axes.set(xlabel="time (s)", ylabel="G − P/V² (S)")
    legend(axes)


def frequency_response(
    points: Sequence[PointPassivity], table: "DataFrame", figure: "Figure"
) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    known = sorted((p for p in points if p.passive is not None), key=lambda p: bool(p.passive))
    for point, colour in zip(known[:_MOST_RESPONSES], COLOURS, strict=False):
        rows = table[(table["time"] == point.time) & (table["gain"] > 0)]
        label = f"loads at {duration(point.time)}"
        top.loglog(rows["frequency"], rows["gain"], color=colour, label=label)
        bottom.semilogx(rows["frequency"], rows["real_part"] / rows["gain"], color=colour)
        for low, high in point.bands:
            ends = (max(low or 0, rows["frequency"].min()), high or rows["frequency"].max())
            bottom.axvspan(*ends, color=colour, alpha=0.15, linewidth=0)
    bottom.axhline(0, color="k", linewidth=0.8)
    bottom.set(xlabel="frequency (Hz)", ylabel="real part over gain")
    top.set_ylabel("gain")
    for axes in (top, bottom):
        axes.minorticks_off()
    legend(top)


def _lyapunov(axes: "Axes", runs: Runs) -> None:
    first = next(iter(runs.values()))
    _decades(axes, first, "storage", color=COLOURS[6], linewidth=0.6, label="storage S")
    for name, table in runs.items():
        _decades(axes, table, "lyapunov", label=name, **_STYLES[name])
    _finish(axes, "Lyapunov function", 16)


def _residual(axes: "Axes", runs: Runs) -> None:
    first = next(iter(runs.values()))
    _decades(axes, first, "dissipation", color=COLOURS[6], linewidth=0.6, label="W")
    for name, table in runs.items():
        _decades(axes, table, "residual", label=name, linewidth=0.6, **_STYLES[name])
    _finish(axes, "residual", 22)


def _decades(axes: "Axes", table: "DataFrame", column: str, **style: Any) -> None:
    """On a linear axis of exponents, which draws several times faster than a logarithmic one."""
    size: Vector = abs(table[column].to_numpy(dtype=float))
    axes.plot(table["time"].to_numpy()[size > 0], np.log10(size[size > 0]), **style)


def _finish(axes: "Axes", label: str, most_decades: int) -> None:
    low, high = axes.get_ylim()
    axes.set_ylim(min(max(low or 0, high - most_decades), np.floor(high) - 1.1), high)
    axes.locator_params(axis="y", integer=True, nbins=6)
    axes.locator_params(axis="x", nbins=6)
    axes.yaxis.set_major_formatter("1e{x:.0f}")
    axes.set(xlabel="time (s)", ylabel=label)
    legend(axes)
