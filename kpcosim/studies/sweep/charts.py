"""The figures of any sweep: curves for one key, maps for two, and histograms for tolerances."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.report.content import Chart
from kpcosim.report.drawing import COLOURS, plain
from kpcosim.signals import Matrix, Vector
from kpcosim.studies.sweep.view import Measure, SweepView, is_number, value_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_TROUBLES = {"diverged": ("x", COLOURS[1]), "failed": ("+", COLOURS[7])}
_STATUS_COLOURS = {"completed": "#bfe3d0", "diverged": COLOURS[1], "failed": "#444444"}
_MOST_KEYS = 6
_MOST_TICKS = 6
_LOG_RATIO = 20  # of the greatest value to the least, beyond which an axis is logarithmic


def charts(view: SweepView) -> Iterator[Chart]:
    measures = view.main_measures()
    of_run = f"Of the {view.run_label(view.runs[0])} run, where it completed." if measures else ""
    if len(view.varied) == 2 and len(view.table):
        caption = f"{of_run} A blank cell has no value."
        if view.summary.tolerances:
            caption += " Each cell shows the worst of its draws."
        height = 0.3 + 3.0 * math.ceil((len(measures) + 1) / 2)
        yield Chart("map", "Map", caption.strip(), partial(_maps, view, measures), height)
    if not measures:
        return
    height = 0.5 + 2.5 * math.ceil(len(measures) / 3)
    keys = view.varied[:_MOST_KEYS] if len(view.varied) != 2 else []
    for number, key in enumerate(keys, 1):
        name = "merits" if len(keys) == 1 else f"merits-{number}"
        draw = partial(_against, view, key, measures)
        yield Chart(name, f"Against {key}", f"{of_run} A point for each case.", draw, height)
    if view.summary.tolerances:
        caption = f"{of_run} The dashed line is the median."
        if view.varied:
            caption += f" All values of {' and '.join(view.varied)} are counted together."
        draw = partial(_histograms, measures)
        yield Chart("histograms", "Spread under the tolerances", caption, draw, height)


def mark_troubles(axes: "Axes", x: Vector, status: Any) -> None:
    """Along the top edge, the cases that did not complete."""
    for name, (marker, colour) in _TROUBLES.items():
        if len(at := np.unique(x[status == name])):
            edge = axes.get_xaxis_transform()
            height = np.full(len(at), 0.98)
            axes.plot(at, height, marker, color=colour, label=name, transform=edge, scaley=False)


def _panels(figure: "Figure", count: int, across: int) -> list["Axes"]:
    across = min(across, count)
    return [figure.add_subplot(math.ceil(count / across), across, i + 1) for i in range(count)]


def _wants_log(values: Vector | Matrix) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() > 0 and known.max() > _LOG_RATIO * known.min())


def _ticks(axis: "Axis", key: str, values: Sequence[Any], most: int) -> None:
    """For values that stand at 0, 1, 2, ..."""
    places = range(0, len(values), math.ceil(len(values) / most))
    labels = [plain(value_label(key, values[place])) for place in places]
    axis.set_ticks(places, labels)
    if axis.axis_name == "x" and sum(map(len, labels)) > 26:  # type: ignore[attr-defined]
        axis.set_tick_params(labelrotation=30)
        for label in axis.get_ticklabels():
            label.set_horizontalalignment("right")


def _against(view: SweepView, key: str, measures: list[Measure], figure: "Figure") -> None:
    values = view.lists[key]
    numeric = all(map(is_number, values))
    positions = np.array(values if numeric else range(len(values)), dtype=float)
    x = positions[view.places[key]]
    order = np.argsort(x, kind="stable")
    joined = numeric and len(view.varied) == 1 and not view.summary.tolerances
    for axes, measure in zip(_panels(figure, len(measures), 3), measures, strict=True):
        axes.set_xscale("log" if numeric and _wants_log(positions) else "linear")
        axes.set_yscale("log" if _wants_log(measure.values) else "linear")
        style = "o-" if joined else "o"
        axes.plot(x[order], measure.values[order], style, ms=4 if len(x) < 60 else 2, c=COLOURS[0])
        mark_troubles(axes, x, view.status)
        axes.set_title(measure.title)
        axes.margins(x=0.06, y=0.12)
        if not numeric:
            _ticks(axes.xaxis, key, values, _MOST_TICKS)
        elif axes.get_xscale() == "linear":
            axes.locator_params("x", nbins=4)
    figure.supxlabel(plain(key), fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper right", ncols=len(handles))


def _maps(view: SweepView, measures: list[Measure], figure: "Figure") -> None:
    from matplotlib.colors import ListedColormap

    across, up = view.varied
    (x_values, x), (y_values, y) = (_sorted(view, key) for key in view.varied)

    def worst(values: Vector) -> Matrix:
        """No value for a cell in which any draw has none."""
        cells = np.full((len(y_values), len(x_values)), -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(cells, (y, x), values)
        return np.where(np.isfinite(cells), cells, np.nan)

    style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    first, *rest = panels = _panels(figure, len(measures) + 1, 2)
    codes = np.array([list(_STATUS_COLOURS).index(status) for status in view.status], dtype=float)
    colours = ListedColormap(list(_STATUS_COLOURS.values()))
    image = first.imshow(worst(codes), cmap=colours, vmin=-0.5, vmax=2.5, **style)
    figure.colorbar(image).set_ticks(range(3), labels=list(_STATUS_COLOURS))
    first.set_title("status")
    for axes, measure in zip(rest, measures, strict=True):
        cells = worst(measure.values)
        figure.colorbar(axes.imshow(cells, norm="log" if _wants_log(cells) else None, **style))
        axes.set_title(measure.title)
    for axes in panels:
        axes.grid(False)
        axes.set(xlabel=plain(across), ylabel=plain(up))
        _ticks(axes.xaxis, across, x_values, _MOST_TICKS)
        _ticks(axes.yaxis, up, y_values, 2 * _MOST_TICKS)


def _sorted(view: SweepView, key: str) -> tuple[list[Any], Any]:
    """A key's values, rising if they are numbers, and each row's place among them."""
    values = view.lists[key]
    order = np.argsort(values, kind="stable") if all(map(is_number, values)) else range(len(values))
    return [values[i] for i in order], np.argsort(order)[view.places[key]]


def _histograms(measures: list[Measure], figure: "Figure") -> None:
    for axes, measure in zip(_panels(figure, len(measures), 3), measures, strict=True):
        values = measure.values[np.isfinite(measure.values)]
        low, high = values.min(), values.max()
        if high - low <= 1e-9 * abs(high):
            low, high = low - (0.01 * abs(low) or 0.5), high + (0.01 * abs(high) or 0.5)
        spaced = np.geomspace if _wants_log(values) else np.linspace
        edges = spaced(low, high, 1 + int(np.clip(math.sqrt(2 * len(values)), 5, 40)))
        axes.hist(values, edges.tolist(), color=COLOURS[0], edgecolor="white", linewidth=0.5)
        axes.axvline(float(np.median(values)), color="black", ls="--")
        axes.set(title=measure.title, ylabel="cases")
        axes.margins(x=0.05)
        axes.locator_params("y", integer=True)
        if spaced is np.geomspace:
            axes.set_xscale("log")
        else:
            axes.locator_params("x", nbins=4)
