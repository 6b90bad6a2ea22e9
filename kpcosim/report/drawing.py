"""The look that all figures share, and turning a chart into one."""

import io
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.report.content import Chart, duration
from kpcosim.signals import Matrix, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#000000")

_WIDTH, _DPI = 10.0, 120
_COLUMNS = 1200  # of pixels, at most, in any plot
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
    "axes.xmargin": 0,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "text.parse_math": True,
    "text.usetex": False,
}


def plain(text: str) -> str:
    """A user's name for a label, where a dollar sign would else start a formula."""
    return text.replace("$", r"\$")


def thinned(times: Vector, values: Matrix) -> tuple[Vector, Matrix]:
    """No more points than a plot can show, keeping the extremes of each stretch."""
    if len(times) <= 4 * _COLUMNS:
        return times, values
    starts = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _COLUMNS + 1)[:-1]))
    ends = np.append(starts[1:], len(times)) - 1
    lowest, highest = (edge.reduceat(values, starts) for edge in (np.minimum, np.maximum))
    rising = values[ends] >= values[starts]
    pairs = np.stack([np.where(rising, lowest, highest), np.where(rising, highest, lowest)], axis=1)
    return np.column_stack([times[starts], times[ends]]).ravel(), pairs.reshape(
        -1, *values.shape[1:]
    )


def legend(axes: "Axes") -> None:
    """In one row above the plot, where it hides no curve."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        axes.legend(
            handles,
            labels,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(len(handles), 7),
            borderaxespad=0.1,
            columnspacing=1.2,
            handlelength=1.8,
        )


def png(chart: Chart) -> bytes:
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(_WIDTH, chart.height), dpi=_DPI, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        chart.draw(figure)
        canvas.draw()  # type: ignore[no-untyped-call]
    # Not savefig, which draws a figure with a layout twice.
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    image.save(data := io.BytesIO(), "png", compress_level=3)
    return data.getvalue()


def interactive(chart: Chart) -> "Figure":
    """A figure that `pyplot.show()` and notebooks know of."""
    from matplotlib import pyplot

    with pyplot.rc_context(_STYLE):
        figure = pyplot.figure(figsize=(_WIDTH, chart.height + 0.3), layout="constrained")
        chart.draw(figure)
        figure.suptitle(plain(chart.title))
    return figure


def label_periods(axes: "Axes") -> None:
    """For a logarithmic x axis that has its data."""
    from matplotlib.ticker import LogLocator, NullFormatter

    shortest, longest = axes.get_xlim()
    if longest < 50 * shortest:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(lambda value, _: duration(value))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel("sampling period δ")
