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
_LEGEND_WIDTH = 120  # characters
_LEGEND_SAMPLE = 6  # characters that an entry needs besides its label
_MOST_NAMES = 8  # on an axis of categories
_MOST_UPRIGHT = 26  # characters of those names, beyond which they are slanted
_MOST_LARGE_MARKERS = 60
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
        figure = Figure(dpi=_DPI, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        _draw(chart, figure)
        canvas.draw()  # type: ignore[no-untyped-call]
    # Not savefig, which draws a figure with a layout twice.
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    data = io.BytesIO()
    image.save(data, "png", compress_level=3)
    return data.getvalue()


def pyplot_figure(chart: Chart) -> "Figure":
    """A figure that `pyplot.show()` and notebooks know of."""
    from matplotlib import pyplot

    with pyplot.rc_context(_STYLE):
        figure = pyplot.figure(layout="constrained")
        _draw(chart, figure)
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
            drawn = _mark(axes, panel, mark)
            entries.setdefault(_plain(mark.label), drawn)
        below = number + columns
        link_below = chart.panels[below].x.link if below < len(chart.panels) else ""
        if not panel.x.link or link_below != panel.x.link:
            axes.set_xlabel(_plain(panel.x.label))
    entries |= {run: line for run, line in runs.items() if run not in entries}
    entries.pop("", None)
    if entries:
        across = max(1, _LEGEND_WIDTH // (max(map(len, entries)) + _LEGEND_SAMPLE))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)


def _printed(panel: Panel) -> Panel:
    def is_printed(mark: Mark) -> bool:
        return not (isinstance(mark, charts.Trace) and (mark.page_only or mark.spare))

    return replace(panel, marks=list(filter(is_printed, panel.marks)))


def _frame(axes: "Axes", panel: Panel) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    axes.set(title=_plain(panel.title), ylabel=_plain(panel.y.label))
    for which, axis, drawn in (("x", panel.x, axes.xaxis), ("y", panel.y, axes.yaxis)):
        low, high = limits(panel, which)
        if axis.log:
            axes.set(**{f"{which}scale": "log"})
            if high < 4 * low:  # too narrow for two of the ticks at 1, 2 and 5
                drawn.set_major_locator(MaxNLocator(4))
            else:
                mantissas = (1, 2, 5) if high < 100 * low else (1,)
                drawn.set_major_locator(LogLocator(subs=mantissas, numticks=7))
            drawn.set_major_formatter("{x:g}")  # powers of ten are slow to typeset
        elif axis.names:
            places = range(0, len(axis.names), math.ceil(len(axis.names) / _MOST_NAMES))
            labels = [_plain(axis.names[place]) for place in places]
            slanted = which == "x" and sum(map(len, labels)) > _MOST_UPRIGHT
            slant: dict[str, Any] = {}
            if slanted:
                slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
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
            marker = "o" if mark.dots else ""
            style |= {"ls": mark.dash, "lw": mark.width, "marker": marker, "ms": 2.5}
            points, _ = coordinates(mark, panel, _POINTS)
            return axes.plot(*points, **style)[0]
        case charts.Markers(x, y, shape):
            if y is None:
                y = np.full(np.size(x), 0.98)
                style["transform"] = axes.get_xaxis_transform()
            style["markersize"] = 5 if np.size(x) < _MOST_LARGE_MARKERS else 3
            style["markerfacecolor"] = "w" if shape == "ring" else None
            return axes.plot(numbers(x), numbers(y, panel.y.log), _SHAPES[shape], **style)[0]
        case charts.Band():
            (x, low, high), _ = coordinates(mark, panel, _POINTS)
            return axes.fill_between(x, low, high, alpha=0.25, lw=0.5, **style)
        case charts.ReferenceLine(axis, value, dash):
            line = axes.axvline if axis == "x" else axes.axhline
            return line(value, ls=dash, lw=1, **style)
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
