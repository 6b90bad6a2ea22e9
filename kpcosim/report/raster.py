"""A chart as a PNG image, drawn with Pillow.

Every command writes several. Matplotlib takes ten times as long for each, and a third of a second
to import, which together was half of the time of a whole command. Lengths here are in pixels.
"""

import io
import math
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kpcosim.report import charts
from kpcosim.report.charts import BLACK, Axis, Chart, HeatMap, Mark, Panel
from kpcosim.report.framing import limits, ticks

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFont import FreeTypeFont

_WIDTH = 1200
_PER_INCH = 120
_FONT_SIZE = 16
_LINE = 22  # the height of a line of text
_GAP = 8
_TICK = 5
_OVERHANG = 30  # right of a plot, for the label of its last tick
_X_TICK_ROOM = 95
_Y_TICK_ROOM = 34
_MOST_TICKS = 9
_SLANT = 30  # degrees, of names that do not fit side by side
_SAMPLE = 36  # the width of a mark in the legend
_SCALE_WIDTH = 16  # of a heat map's bar of colours


def png(chart: Chart) -> bytes:
    from PIL import Image

    panels = [panel.printed() for panel in chart.panels]
    columns = min(chart.columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    width = _WIDTH // columns
    height = round(chart.height * _PER_INCH)
    legend = _legend_lines(charts.legend(panels))
    image = Image.new("RGB", (_WIDTH, rows * height + len(legend) * _LINE + 2 * _GAP), "white")

    frames = []
    for number, panel in enumerate(panels):
        frames.append(_Frame(panel, width, height, chart.labels_x(number, columns)))
    for number, frame in enumerate(frames):
        row, column = divmod(number, columns)
        indent = max(other.indent for other in frames[column::columns])
        frame.draw(image, column * width, row * height, indent)
    for number, entries in enumerate(legend):
        _draw_legend_line(image, entries, rows * height + _GAP + number * _LINE)

    data = io.BytesIO()
    image.save(data, "png", compress_level=1)
    return data.getvalue()


@dataclass
class _Frame:
    """A panel in its cell of the image, with its labels around it."""

    panel: Panel
    width: int
    height: int
    labels_x: bool

    def __post_init__(self) -> None:
        panel = self.panel
        self.x_limits = limits(panel, "x")
        self.y_limits = limits(panel, "y")
        x_count = (self.height if panel.square else self.width) // _X_TICK_ROOM
        y_count = (self.height - 3 * _LINE) // _Y_TICK_ROOM
        self.x_ticks = ticks(panel.x, *self.x_limits, min(max(x_count, 3), _MOST_TICKS))
        self.y_ticks = ticks(panel.y, *self.y_limits, min(max(y_count, 3), _MOST_TICKS))
        self.indent = _widest(self.y_ticks) + _TICK + 2 * _GAP + (_LINE if panel.y.label else 0)
        self.heat_map = next((mark for mark in panel.marks if isinstance(mark, HeatMap)), None)

    def draw(self, image: "Image", cell_left: int, cell_top: int, indent: int) -> None:
        from kpcosim.report.raster_marks import PlotArea

        panel = self.panel
        left = cell_left + indent
        top = cell_top + _GAP + (_LINE if panel.title else 0)
        width = self.width - indent - _OVERHANG
        if self.heat_map:
            width -= _SCALE_WIDTH + _GAP + _widest(_scale_ticks(self.heat_map))
        room_of_names = (_widest(self.x_ticks) + _GAP) * len(self.x_ticks)
        is_slanted = bool(panel.x.names) and room_of_names > width
        below = _TICK + _LINE
        if is_slanted:
            below += round(_widest(self.x_ticks) * math.sin(math.radians(_SLANT)))
        height = cell_top + self.height - top - below - (_LINE if self.labels_x else 0)
        width = max(width, _LINE)
        height = max(height, _LINE)
        if panel.square:
            ratio = float(np.ptp(self.x_limits) / np.ptp(self.y_limits))
            side = min(width, round(height * ratio))
            left += (width - side) // 2
            width = side
            height = round(side / ratio)

        area = PlotArea(panel, (width, height), self.x_limits, self.y_limits)
        if not self.heat_map:
            area.grid(list(self.x_ticks), list(self.y_ticks))
        for mark in panel.marks:
            area.draw(mark)
        image.paste(area.finished(), (left, top))

        bottom = top + height
        image.paste(BLACK, (left - 1, top, left, bottom))
        image.paste(BLACK, (left - 1, bottom, left + width, bottom + 1))
        for value, label in self.x_ticks.items():
            x = left + round(area.share("x", value) * (width - 1))
            image.paste(BLACK, (x, bottom, x + 1, bottom + _TICK))
            if is_slanted:
                _write(image, label, (x + _GAP, bottom + _TICK), (1, 0), _SLANT)
            else:
                _write(image, label, (x, bottom + _TICK), (0.5, 0))
        for value, label in self.y_ticks.items():
            y = bottom - round(area.share("y", value) * height)
            image.paste(BLACK, (left - _TICK, y, left, y + 1))
            _write(image, label, (left - _TICK - _GAP // 2, y), (1, 0.5))
        _write(image, panel.title, (left, top - _GAP // 2), (0, 1))
        _write(image, panel.y.label, (left - indent + _GAP // 2, top + height // 2), (0, 0.5), 90)
        if self.labels_x:
            _write(image, panel.x.label, (left + width // 2, bottom + below), (0.5, 0))
        if self.heat_map:
            _draw_scale(image, self.heat_map, left + width + _GAP, top, height)


def _scale_ticks(mark: HeatMap) -> dict[float, str]:
    """Their labels, by their share of the way up the bar of colours."""
    from kpcosim.report.raster_marks import colour_shares

    if mark.classes:
        return {(i + 0.5) / len(mark.classes): name for i, name in enumerate(mark.classes)}
    low = float(np.nanmin(mark.values))
    high = float(np.nanmax(mark.values))
    if math.isclose(low, high):
        return {0.5: f"{low:.4g}"}
    labels = ticks(Axis(log=mark.log), low, high, 5)
    return dict(zip(colour_shares(mark, list(labels)), labels.values(), strict=True))


def _draw_scale(image: "Image", mark: HeatMap, left: int, top: int, height: int) -> None:
    from kpcosim.report.raster_marks import cells

    shares = np.linspace(0, 1, height, endpoint=False)[:, None]
    image.paste(cells(mark, shares, (_SCALE_WIDTH, height)), (left, top))
    for share, label in _scale_ticks(mark).items():
        place = (left + _SCALE_WIDTH + _GAP // 2, top + round((1 - share) * height))
        _write(image, label, place, (0, 0.5))


def _legend_lines(entries: dict[str, Mark]) -> list[dict[str, Mark]]:
    lines: list[dict[str, Mark]] = []
    for label, mark in entries.items():
        if not lines or sum(map(_entry_width, [*lines[-1], label])) > _WIDTH:
            lines.append({})
        lines[-1][label] = mark
    return lines


def _entry_width(label: str) -> int:
    return _SAMPLE + _lettering(label).width + 4 * _GAP


def _draw_legend_line(image: "Image", entries: dict[str, Mark], top: int) -> None:
    from kpcosim.report.raster_marks import sample

    left = max(0, (_WIDTH - sum(map(_entry_width, entries))) // 2 + _GAP)
    for label, mark in entries.items():
        image.paste(sample(mark, (_SAMPLE, _FONT_SIZE)), (left, top + (_LINE - _FONT_SIZE) // 2))
        _write(image, label, (left + _SAMPLE + _GAP, top + _LINE // 2), (0, 0.5))
        left += _entry_width(label)


def _widest(labels: dict[Any, str]) -> int:
    return max((_lettering(label).width for label in labels.values()), default=0)


def _write(
    image: "Image", text: str, at: tuple[int, int], anchor: tuple[float, float], angle: int = 0
) -> None:
    """`anchor` is the point of the text that lies `at` there, in shares of its width and height."""
    from PIL.Image import Resampling

    if not text:
        return
    mask = _lettering(text)
    if angle:
        mask = mask.rotate(angle, Resampling.BICUBIC, expand=True)
    corner = (round(at[0] - anchor[0] * mask.width), round(at[1] - anchor[1] * mask.height))
    image.paste(BLACK, corner, mask)


@lru_cache(maxsize=512)
def _lettering(text: str) -> "Image":
    """One line of text, as a mask."""
    from PIL import Image

    letters = [_letter(character) for character in " ".join(text[:_WIDTH].split())]
    mask = Image.new("L", (math.ceil(sum(advance for _, advance in letters)) + 2, _LINE))
    left = 0.0
    for letter, advance in letters:
        mask.paste(255, (round(left), 0), letter)
        left += advance
    return mask


@cache
def _letter(character: str) -> tuple["Image", float]:
    """Its mask, and how far the next is from it. FreeType would draw it anew for each label."""
    from PIL import Image, ImageDraw

    mask = Image.new("L", (2 * _FONT_SIZE, _LINE))
    ImageDraw.Draw(mask).text((1, 1), character, 255, _font())
    return mask, _font().getlength(character)


@cache
def _font() -> "FreeTypeFont":
    """Matplotlib's, which has the Greek letters and the signs."""
    from PIL import ImageFont

    package = find_spec("matplotlib")
    assert package is not None and package.origin is not None
    path = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    # A distribution's Matplotlib leaves it to the system, where Pillow finds it by its name.
    found = str(path) if path.is_file() else path.name
    return ImageFont.truetype(found, _FONT_SIZE, layout_engine=ImageFont.Layout.BASIC)
