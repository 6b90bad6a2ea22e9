"""What a chart shows, as plain data. The page, the PNG files and Matplotlib all draw from this.

A chart is a grid of panels, and a panel is two axes with marks. Give a mark all of its rows: the
drawing thins them. All text is shown as it is. Marks with the same label share a legend entry.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.base.signals import Matrix

# Okabe and Ito's palette, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#000000")
BLUE, RED, GREEN, PURPLE, ORANGE, _, GREY, BLACK = COLOURS

Dash = Literal["solid", "dashed", "dotted", "dashdot"]
Shape = Literal["dot", "ring", "cross", "plus"]


@dataclass(frozen=True, eq=False)
class Mark:
    _: KW_ONLY
    label: str = ""
    colour: str = BLUE
    run: str = ""
    """The marks of one run share a dash, and a switch in the page."""

    switch: str = ""
    """Marks with the same switch go on and off together, as V[2] and I[2] do."""

    annotation: bool = False
    """True for an event, a limit, a peak or a margin. The page reads out no value of those."""


@dataclass(frozen=True, eq=False)
class Trace(Mark):
    """A line through points. NaN leaves a gap."""

    x: ArrayLike
    y: ArrayLike
    dash: Dash = "solid"
    width: float = 1.2
    steps: bool = False
    """Each value holds until the next, if that comes within `period`."""

    period: float = np.inf

    dots: bool = False
    page_only: bool = False
    """True for what would crowd a figure that has no switches."""

    spare: bool = False
    """One of very many, which the page draws only when it is chosen from a list."""


@dataclass(frozen=True, eq=False)
class Markers(Mark):
    x: ArrayLike
    y: ArrayLike | None
    """None puts them along the top edge."""

    shape: Shape = "dot"


@dataclass(frozen=True, eq=False)
class Band(Mark):
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike


@dataclass(frozen=True, eq=False)
class ReferenceLine(Mark):
    """Across the whole panel, where the axis named has this value."""

    axis: Literal["x", "y"]
    value: float
    dash: Dash = "dashed"


@dataclass(frozen=True, eq=False)
class Shade(Mark):
    """Across the whole panel, between two values of the axis named. An end may be infinite."""

    axis: Literal["x", "y"]
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Bars(Mark):
    edges: ArrayLike
    heights: ArrayLike


@dataclass(frozen=True, eq=False)
class HeatMap(Mark):
    """`values[j, i]` fills the cell at x = i and y = j. NaN leaves it blank."""

    values: Matrix
    log: bool = False
    classes: dict[str, str] | None = None
    """Colours by name, if the values count these from 0."""


@dataclass(frozen=True)
class Axis:
    label: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    """By default, those of the marks."""

    decades: float = np.inf
    """The most that a logarithmic axis shows, from the top."""

    names: Sequence[str] = ()
    """Of the values 0, 1, 2, ..., on an axis of categories."""

    durations: bool = False
    """The ticks read 100 µs, 1 ms, ..."""

    link: str = ""
    """The x axes that have the same link zoom together. Zoomed out, each has its `limits`."""

    events: Sequence[float] = ()
    """Values of x after which thinning keeps more detail."""


@dataclass(frozen=True)
class Panel:
    marks: Sequence[Mark]
    """Later ones lie on top."""

    x: Axis
    y: Axis
    title: str = ""
    square: bool = False
    """Both axes have the same scale, as a map of poles needs."""

    def printed(self) -> "Panel":
        """Without the traces that only the page shows."""
        return replace(self, marks=[mark for mark in self.marks if _is_printed(mark)])


def _is_printed(mark: Mark) -> bool:
    return not (isinstance(mark, Trace) and (mark.page_only or mark.spare))


@dataclass(frozen=True, eq=False)
class Chart:
    name: str
    """Its file is `NAME.png`."""

    title: str
    caption: str
    panels: Sequence[Panel]
    """Row by row."""

    columns: int = 1
    height: float = 3.2
    """Of one row, in inches at a width of 10."""

    def labels_x(self, number: int, columns: int) -> bool:
        """Whether a printed panel names its x axis: not if the panel below has the same one."""
        link = self.panels[number].x.link
        below = number + columns
        return not link or below >= len(self.panels) or self.panels[below].x.link != link


PERIOD_AXIS = Axis("sampling period δ", log=True, durations=True)


def legend(panels: Sequence[Panel]) -> dict[str, Mark]:
    """A mark for each label, and then a black line for each run if there are several."""
    marks = [mark for panel in panels for mark in panel.marks]
    entries: dict[str, Mark] = {}
    runs: dict[str, Mark] = {}
    for mark in marks:
        is_backdrop = isinstance(entries.get(mark.label), Band | ReferenceLine)
        if mark.label and (mark.label not in entries or (is_backdrop and isinstance(mark, Trace))):
            entries[mark.label] = mark
        if mark.run and isinstance(mark, Trace):
            runs.setdefault(mark.run, Trace([], [], mark.dash, colour=BLACK))
    if len(runs) > 1:
        entries |= {run: line for run, line in runs.items() if run not in entries}
    return entries


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label
