"""A chart in Matplotlib: in a figure of its own, in the user's axes, or as a file for a paper."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.errors import InputError
from kpcosim.report import charts
from kpcosim.report.charts import Chart, Mark, Panel
from kpcosim.report.content import duration
from kpcosim.report.files import write_whole
from kpcosim.report.framing import limits, numbers, ticks
from kpcosim.report.thinning import outline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 10.0  # inches, of a figure on the screen
_POINTS = 4800  # of a trace: four for each column of pixels
_FORMATS = (".pdf", ".svg", ".png")
_SIZES = (1.5, 50.0)  # inches; a figure below has no room for its labels, and one above is in mm
_LEAST_PANEL_WIDTH = 2.2  # inches, below which the panels of a row go under each other
_PAPER_HEIGHT = 0.6  # of a row's height on the screen, for a figure that is a column wide
_LEAST_PAPER_ROW = 1.4  # inches
_LETTER_WIDTH = 0.55 / 72  # inches for each point of the font's size
_LINE_HEIGHT = 1.5 / 72
_LEGEND_SAMPLE = 6  # characters that an entry needs besides its label
_MOST_UPRIGHT = 26  # characters of the names on an x axis, beyond which they are slanted
_LONGEST_CLASS = 12  # characters on one line, beside a map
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
_PAPER_STYLE: dict[Any, Any] = _STYLE | {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.handlelength": 1.6,
    "legend.columnspacing": 1.2,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "savefig.bbox": "standard",  # or the width would not be the one that was asked for
    "savefig.dpi": 300,
}


def pyplot_figure(chart: Chart) -> "Figure":
    """A figure that `pyplot.show()` and notebooks know of."""
    from matplotlib import pyplot

    columns = min(chart.columns, len(chart.panels))
    rows = math.ceil(len(chart.panels) / columns)
    with pyplot.rc_context(_STYLE):
        figure = pyplot.figure(figsize=(_WIDTH, 0.5 + rows * chart.height), layout="constrained")
        _fill(figure, chart, columns)
        figure.suptitle(_plain(chart.title))
    return figure


def part_of(chart: Chart, number: int | None, annotations: bool) -> Chart:
    """With that panel alone, or with all for None."""
    panels = chart.panels
    if number is not None:
        if number not in range(len(panels)):
            raise InputError(
                f"The chart '{chart.name}' has no panel {number}. "
                f"Its panels count from 0 to {len(panels) - 1}."
            )
        panels = [panels[number]]
    if not annotations:
        panels = [_without_annotations(panel) for panel in panels]
    return replace(chart, panels=panels)


def _without_annotations(panel: Panel) -> Panel:
    return replace(panel, marks=[mark for mark in panel.marks if not mark.annotation])


def draw_into(chart: Chart, given: "Axes | Sequence[Axes]") -> list["Axes"]:
    from matplotlib.axes import Axes

    every = list(np.ravel(np.array(given, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in every):
        raise InputError("ax must be Matplotlib axes, such as pyplot.subplots() gives.")
    count = len(chart.panels)
    columns = min(chart.columns, count)
    if len(every) == 1 < count and (place := every[0].get_subplotspec()):
        whole = every[0]
        whole.set_axis_off()
        grid = place.subgridspec(math.ceil(count / columns), columns)
        every = [whole.figure.add_subplot(grid[number]) for number in range(count)]
    if len(every) != count:
        raise InputError(
            f"The chart '{chart.name}' has {count} panel(s), and ax has {len(every)}. "
            "Give axes for each, or choose one with panel=."
        )
    for axes, panel in zip(every, chart.panels, strict=True):
        printed = panel.printed()
        _panel(axes, printed)
        for run, line in charts.legend([printed]).items():
            if isinstance(line, charts.Trace) and line not in printed.marks:
                axes.plot(
                    [], [], ls=line.dash, color=line.colour, label=_plain(run)
                )  # for a legend
    return every


def save(chart: Chart, path: Path, width: float, height: float | None) -> None:
    """The sizes are in inches."""
    import matplotlib
    from matplotlib.figure import Figure

    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{path}: a figure's name ends in one of {', '.join(_FORMATS)}.")
    least, most = _SIZES
    for name, size in (("width", width), ("height", height)):
        if size is not None and not least <= size <= most:
            raise InputError(f"The {name} is {size}. Give it in inches, from {least} to {most:g}.")

    columns = min(chart.columns, len(chart.panels), max(1, int(width / _LEAST_PANEL_WIDTH)))
    rows = math.ceil(len(chart.panels) / columns)
    row_height = max(_PAPER_HEIGHT * chart.height, _LEAST_PAPER_ROW)
    data = io.BytesIO()
    with matplotlib.rc_context(_PAPER_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, rows * row_height), layout="constrained")
        legend_height = _fill(figure, chart, columns)
        figure.set_figheight(height or rows * row_height + legend_height)
        figure.draw_without_rendering()  # the ticks change with the layout, and it with them
        figure.savefig(data, format=suffix[1:])
    try:
        write_whole(path, data.getvalue())
    except OSError as error:
        raise InputError(f"{path}: the figure cannot be written ({error.strerror}).") from error


def _plain(text: str) -> str:
    """A dollar sign would else start a formula."""
    return text.replace("$", r"\$")


def _fill(figure: "Figure", chart: Chart, columns: int) -> float:
    """Returns the height of the legend in inches."""
    from matplotlib import rcParams
    from matplotlib.lines import Line2D

    panels = [panel.printed() for panel in chart.panels]
    rows = math.ceil(len(panels) / columns)
    linked: dict[str, Axes] = {}
    handles: dict[Mark, Any] = {}
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, number + 1, sharex=linked.get(panel.x.link))
        if panel.x.link:
            linked[panel.x.link] = axes
        handles |= _panel(axes, panel)
        if not chart.labels_x(number, columns):
            axes.set_xlabel("")

    entries = {}
    for label, mark in charts.legend(panels).items():
        if isinstance(mark, charts.Trace):
            entries[_plain(label)] = Line2D([], [], ls=mark.dash, lw=mark.width, color=mark.colour)
        else:
            entries[_plain(label)] = handles[mark]
    if not entries:
        return 0.0
    font_size = float(rcParams["font.size"])
    across = _legend_columns(list(entries), figure.get_figwidth() / (_LETTER_WIDTH * font_size))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=across)
    return math.ceil(len(entries) / across) * _LINE_HEIGHT * font_size


def _legend_columns(labels: list[str], letters: float) -> int:
    """The most that fit in a width of so many letters. Matplotlib fills column after column."""
    lengths = np.array([len(label) + _LEGEND_SAMPLE for label in labels])
    for count in range(len(labels), 1, -1):
        if sum(column.max() for column in np.array_split(lengths, count)) <= letters:
            return count
    return 1


def _panel(axes: "Axes", panel: Panel) -> dict[Mark, Any]:
    """Returns what a legend shows for each mark. Only the first of a label is named by it."""
    _frame(axes, panel)
    named = charts.legend([panel]).values()
    handles = {}
    for mark in panel.marks:
        handles[mark] = _mark(axes, panel, mark if mark in named else replace(mark, label=""))
    return handles


def _frame(axes: "Axes", panel: Panel) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    if panel.title:
        axes.set_title(_plain(panel.title), usetex=False)  # TeX would stop at a δ or an underscore
    for which, axis, drawn in (("x", panel.x, axes.xaxis), ("y", panel.y, axes.yaxis)):
        drawn.set_label_text(_plain(axis.label), usetex=False)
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
            names = ticks(axis, low, high, len(axis.names))
            labels = list(map(_plain, names.values()))
            slanted = which == "x" and sum(map(len, labels)) > _MOST_UPRIGHT
            style: dict[str, Any] = {"usetex": False}
            if slanted:
                style |= {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
            drawn.set_ticks(list(names), labels, **style)
        elif panel.square or axis.durations:  # whose labels are wide for their room
            drawn.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        if axis.durations:
            drawn.set_major_formatter(lambda value, _: duration(value))
        axes.set(**{f"{which}lim": (low, high)})
    axes.minorticks_off()
    if panel.square:
        axes.set_aspect("equal")


def _mark(axes: "Axes", panel: Panel, mark: Mark) -> Any:
    from matplotlib.collections import PolyCollection

    style: dict[str, Any] = {"color": mark.colour, "label": _plain(mark.label)}
    match mark:
        case charts.Trace():
            marker = "o" if mark.dots else ""
            style |= {"ls": mark.dash, "lw": mark.width, "marker": marker, "ms": 2.5}
            drawn = outline(mark, panel, _POINTS)
            if len(drawn.boxes):
                left, right, bottom, top = drawn.boxes.T
                corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
                boxes = PolyCollection(
                    list(corners.transpose(2, 0, 1)), color=mark.colour, zorder=2
                )
                axes.add_collection(boxes, autolim=False)
            return axes.plot(drawn.x, *drawn.curves, **style)[0]
        case charts.Markers(x, y, shape):
            if y is None:
                y = np.full(np.size(x), 0.98)
                style["transform"] = axes.get_xaxis_transform()
            style["markersize"] = 5 if np.size(x) < _MOST_LARGE_MARKERS else 3
            style["markerfacecolor"] = "w" if shape == "ring" else None
            return axes.plot(numbers(x), numbers(y, panel.y.log), _SHAPES[shape], **style)[0]
        case charts.Band():
            drawn = outline(mark, panel, _POINTS)
            low, high = drawn.curves
            return axes.fill_between(drawn.x, low, high, alpha=0.25, lw=0.5, **style)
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
    bar = axes.figure.colorbar(image, ax=axes)
    if mark.classes:
        names = [textwrap.fill(name, _LONGEST_CLASS) for name in mark.classes]
        bar.set_ticks(range(len(mark.classes)), labels=names)
    axes.grid(False)
