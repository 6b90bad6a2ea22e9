"""A chart as a Matplotlib figure: for the PNG files and for `plot()`."""

import io
import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.report import charts
from kpcosim.report.charts import Chart, Mark, Panel
from kpcosim.report.content import duration
from kpcosim.report.framing import coordinates, limits, numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 10.0
_DPI = 120
_POINTS = 4800  # of a trace: four for each column of pixels
_SHAPES = {"dot": "o", "ring": "o", "cross": "x", "plus": "+"}
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "text.parse_math": True,
    "text.usetex": False,
}


def png(chart: Chart) -> bytes:
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas = FigureCanvasAgg(figure := Figure(dpi=_DPI, layout="constrained"))
        _draw(chart, figure)
        canvas.draw()  # type: ignore[no-untyped-call]
    # Not savefig, which draws a figure with a layout twice.
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    image.save(data := io.BytesIO(), "png", compress_level=3)
    return data.getvalue()


def pyplot_figure(chart: Chart) -> "Figure":
    """A figure that `pyplot.show()` and notebooks know of."""
    from matplotlib import pyplot

    with pyplot.rc_context(_STYLE):
        _draw(chart, figure := pyplot.figure(layout="constrained"))
        figure.suptitle(_plain(chart.title))
    return figure


def _plain(text: str) -> str:
    """A dollar sign would else start a formula."""
    return text.replace("$", r"\$")


def _draw(chart: Chart, figure: "Figure") -> None:
    from matplotlib.lines import Line2D

    columns = min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    figure.set_size_inches(_WIDTH, 0.5 + rows * chart.height)
    linked: dict[str, Axes] = {}
    entries: dict[str, Any] = {}
    runs: dict[str, Any] = {}
    for number, panel in enumerate(map(_printed, chart.panels)):
        axes = figure.add_subplot(rows, columns, number + 1, sharex=linked.get(panel.x.link))
        if panel.x.link:
            linked[panel.x.link] = axes
        _frame(axes, panel)
        for mark in panel.marks:
            if isinstance(mark, charts.Trace):
                runs.setdefault(_plain(mark.run), Line2D([], [], ls=mark.dash, color=charts.BLACK))
            entries.setdefault(_plain(mark.label), _mark(axes, panel, mark))
        below = chart.panels[number + columns :][:1]
        if not (panel.x.link and below and below[0].x.link == panel.x.link):
            axes.set_xlabel(_plain(panel.x.label))
    entries |= {run: line for run, line in runs.items() if run not in entries}
    entries.pop("", None)
    if entries:
        across = max(1, 120 // (max(map(len, entries)) + 6))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)


def _printed(panel: Panel) -> Panel:
    marks = (
        m for m in panel.marks if not (isinstance(m, charts.Trace) and (m.page_only or m.spare))
    )
    return replace(panel, marks=list(marks))


def _frame(axes: "Axes", panel: Panel) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    axes.set(title=_plain(panel.title), ylabel=_plain(panel.y.label))
    for which, axis, drawn in (("x", panel.x, axes.xaxis), ("y", panel.y, axes.yaxis)):
        low, high = limits(panel, which)
        if axis.log:
            axes.set(**{f"{which}scale": "log"})
            few = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7)
            drawn.set_major_locator(MaxNLocator(4) if high < 4 * low else few)
            drawn.set_major_formatter("{x:g}")  # powers of ten are slow to typeset
        elif axis.names:
            places = range(0, len(axis.names), math.ceil(len(axis.names) / 8))
            labels = [_plain(axis.names[place]) for place in places]
            slanted = which == "x" and sum(map(len, labels)) > 26
            slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
            drawn.set_ticks(places, labels, **slant)
        elif panel.square or axis.durations:  # whose labels are wide for their room
            drawn.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        if axis.durations:
            drawn.set_major_formatter(lambda value, _: duration(value))
        axes.set(**{f"{which}lim": (low, high)})
    axes.minorticks_off()
    if panel.square:
        axes.set_aspect("equal")


def _mark(axes: "Axes", panel: Panel, mark: Mark) -> Any:
    """Returns what the legend shows for it."""
    style: dict[str, Any] = {"color": mark.colour, "label": _plain(mark.label)}
    match mark:
        case charts.Trace():
            style |= {"ls": mark.dash, "lw": mark.width, "marker": "o" * mark.dots, "ms": 2.5}
            points, _ = coordinates(mark, panel, _POINTS)
            return axes.plot(*points, **style)[0]
        case charts.Markers(x, y, shape):
            if y is None:
                y = np.full(np.size(x), 0.98)
                style["transform"] = axes.get_xaxis_transform()
            style |= {"ms": 5 if np.size(x) < 60 else 3, "mfc": "w" if shape == "ring" else None}
            return axes.plot(numbers(x), numbers(y, panel.y.log), _SHAPES[shape], **style)[0]
        case charts.Band():
            (x, low, high), _ = coordinates(mark, panel, _POINTS)
            return axes.fill_between(x, low, high, alpha=0.25, lw=0.5, **style)
        case charts.ReferenceLine(axis, value, dash):
            return (axes.axvline if axis == "x" else axes.axhline)(value, ls=dash, lw=1, **style)
        case charts.Shade(axis):
            start, end = np.clip([mark.low, mark.high], *limits(panel, axis))
            span = axes.axvspan if axis == "x" else axes.axhspan
            return span(start, end, alpha=0.12, lw=0, **style)
        case charts.Bars(edges, heights):
            left = numbers(edges)[:-1]
            widths = np.diff(edges)
            return axes.bar(left, heights, widths, align="edge", ec="white", lw=0.5, **style)
        case charts.HeatMap():
            return _heat_map(axes, mark)


def _heat_map(axes: "Axes", mark: charts.HeatMap) -> None:
    from matplotlib.colors import ListedColormap

    style: dict[str, Any] = {"norm": "log" if mark.log else None}
    if mark.classes:
        colours = ListedColormap(list(mark.classes.values()))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(mark.classes) - 0.5}
    image = axes.imshow(mark.values, origin="lower", aspect="auto", interpolation="none", **style)
    bar = axes.figure.colorbar(image)
    if mark.classes:
        bar.set_ticks(range(len(mark.classes)), labels=list(mark.classes))
    axes.grid(False)
