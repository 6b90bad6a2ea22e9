"""How each kind of mark in `charts.py` is drawn by Pillow, for `raster.py`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageColor, ImageDraw

from kpcosim.base.signals import Matrix, Vector, stretches
from kpcosim.report import charts
from kpcosim.report.charts import Axis, Dash, HeatMap, Mark, Panel
from kpcosim.report.framing import numbers
from kpcosim.report.thinning import outline

Size = tuple[int, int]

_FINER = 2  # Pillow does not smooth a line, so the area is drawn so many times larger, and reduced
_POINT = _FINER * 120 / 72  # fine pixels in a typographic point, the unit of a line's width
_FARTHEST = 30  # times the area's size: a point further out is moved there, or it could overflow
_LONGEST_DASHED = 4  # times the area's width; a longer, jagged line has its dashes along x
_DASHES = {"dashed": (5, 2.5), "dotted": (1.2, 2), "dashdot": (6, 2, 1.2, 2)}  # points on and off
_MOST_LARGE_MARKERS = 60
_TOP_EDGE = 0.03  # of the height, for markers that have no y
_GRID = "#e6e6e6"
_VIRIDIS = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#fde725")


class PlotArea:
    """What lies inside a panel's axes. Its lengths are in fine pixels, from the top left."""

    def __init__(
        self, panel: Panel, size: Size, x_limits: tuple[float, float], y_limits: tuple[float, float]
    ) -> None:
        self.panel = panel
        self.limits = {"x": x_limits, "y": y_limits}
        self.width = _FINER * size[0]
        self.height = _FINER * size[1]
        self._most_points = 4 * size[0]  # two stretches for each column of pixels
        self.image = Image.new("RGB", (self.width, self.height), "white")
        self.pen = ImageDraw.Draw(self.image)
        self.brush = ImageDraw.Draw(self.image, "RGBA")  # which blends

    def finished(self) -> Image.Image:
        return self.image.reduce(_FINER)

    def share(self, which: str, value: float) -> float:
        """Of the way along the axis `x` or `y`."""
        return float(self._shares(which, value))

    def grid(self, x_ticks: Sequence[float], y_ticks: Sequence[float]) -> None:
        for x in self._x(x_ticks) // _FINER * _FINER:
            self.pen.rectangle((x, 0, x + _FINER - 1, self.height), _GRID)
        for y in self._y(y_ticks) // _FINER * _FINER:
            self.pen.rectangle((0, y, self.width, y + _FINER - 1), _GRID)

    def draw(self, mark: Mark) -> None:
        match mark:
            case charts.Trace():
                self._trace(mark)
            case charts.Markers(x, y, shape):
                across = self._x(numbers(x, self.panel.x.log))
                down = np.full(len(across), _TOP_EDGE * self.height)
                if y is not None:
                    down = self._y(numbers(y, self.panel.y.log))
                radius = 2.8 if len(across) < _MOST_LARGE_MARKERS else 1.7
                self._markers(across, down, shape, radius * _POINT, mark.colour)
            case charts.Band():
                self._band(mark)
            case charts.ReferenceLine("x", value, dash):
                self._line(self._x([value] * 2), np.array([0.0, self.height]), mark.colour, 1, dash)
            case charts.ReferenceLine("y", value, dash):
                self._line(np.array([0.0, self.width]), self._y([value] * 2), mark.colour, 1, dash)
            case charts.Shade(which, low, high):
                ends = self.limits | {which: np.clip([low, high], *self.limits[which])}
                left, right = sorted(self._x(ends["x"]))
                top, bottom = sorted(self._y(ends["y"]))
                self.brush.rectangle((left, top, right, bottom), _translucent(mark.colour, 0.12))
            case charts.Bars(edges, heights):
                sides = self._x(edges)
                for left, right, top in zip(sides, sides[1:], self._y(heights), strict=False):
                    if top < self.height:
                        self.pen.rectangle((left, top, right, self.height), mark.colour, "white")
            case charts.HeatMap(values):
                self.image.paste(cells(mark, colour_shares(mark, values), self.image.size))

    def _shares(self, which: str, values: ArrayLike) -> Vector:
        axis = self.panel.x if which == "x" else self.panel.y
        low, high = _scaled(self.limits[which], axis.log)
        shares: Vector = (_scaled(values, axis.log) - low) / (high - low)
        return shares.clip(-_FARTHEST, _FARTHEST)

    def _x(self, values: ArrayLike) -> Vector:
        return self._shares("x", values) * (self.width - 1)

    def _y(self, values: ArrayLike) -> Vector:
        return (1 - self._shares("y", values)) * (self.height - 1)

    def _trace(self, mark: charts.Trace) -> None:
        drawn = outline(mark, self.panel, self._most_points)
        x = self._x(drawn.x)
        y = self._y(drawn.curves[0])
        self._line(x, y, mark.colour, mark.width, mark.dash)
        if mark.dots:
            self._markers(x, y, "dot", 1.5 * _POINT, mark.colour)
        left, right, bottom, top = drawn.boxes.T
        stroke = round(mark.width * _POINT)
        above = self._y(top).round() - (stroke - 1) // 2
        below = self._y(bottom).round() + stroke // 2
        boxes = [self._x(left), above, self._x(right), below]
        for box in np.column_stack(boxes).tolist():
            self.pen.rectangle(box, mark.colour)

    def _band(self, mark: charts.Band) -> None:
        drawn = outline(mark, self.panel, self._most_points)
        x = self._x(drawn.x)
        low, high = map(self._y, drawn.curves)
        for first, end in stretches(np.isfinite(x + low + high)):
            along = np.column_stack([x, high])[first:end]
            back = np.column_stack([x, low])[first:end][::-1]
            corners = np.concatenate([along, back]).ravel().tolist()
            self.brush.polygon(corners, _translucent(mark.colour, 0.25))
            # A spike may be too narrow to fill a pixel.
            self.brush.line(corners, _translucent(mark.colour, 0.35), _FINER)

    def _line(self, x: Vector, y: Vector, colour: str, points: float, dash: Dash) -> None:
        width = round(points * _POINT)
        for first, end in stretches(np.isfinite(x + y)):
            path = np.column_stack([x, y])[first:end]
            pieces = [path] if dash == "solid" else self._dashes(path, dash)
            for piece in pieces:
                self.pen.line(piece.round().ravel().tolist(), colour, width)

    def _dashes(self, path: Matrix, dash: Dash) -> list[Matrix]:
        dx, dy = np.diff(path, axis=0).T
        lengths = np.hypot(dx, dy)
        if lengths.sum() > _LONGEST_DASHED * self.width:
            lengths = abs(dx)
        along = np.append(0, lengths.cumsum())
        pattern = np.array(_DASHES[dash]) * _POINT
        cuts = np.append(0, np.tile(pattern, int(along[-1] / pattern.sum()) + 1).cumsum())
        at_cuts = np.column_stack([np.interp(cuts, along, values) for values in path.T])
        places = np.searchsorted(along, cuts)
        path = np.insert(path, places, at_cuts, axis=0)
        places += np.arange(len(cuts))
        return [path[on : off + 1] for on, off in zip(places[::2], places[1::2], strict=False)]

    def _markers(self, xs: Vector, ys: Vector, shape: str, radius: float, colour: str) -> None:
        stroke = round(_POINT)
        for x, y in np.column_stack([xs, ys])[np.isfinite(xs + ys)].tolist():
            box = (x - radius, y - radius, x + radius, y + radius)
            left, top, right, bottom = box
            if shape == "cross":
                self.pen.line(box, colour, stroke)
                self.pen.line((left, bottom, right, top), colour, stroke)
            elif shape == "plus":
                self.pen.line((left, y, right, y), colour, stroke)
                self.pen.line((x, top, x, bottom), colour, stroke)
            else:
                self.pen.ellipse(box, "white" if shape == "ring" else colour, colour, stroke)


def sample(mark: Mark, size: Size) -> Image.Image:
    """For a legend."""
    shown: Mark = charts.Band([0, 1], [0.1, 0.1], [0.9, 0.9], colour=mark.colour)
    match mark:
        case charts.Trace():
            shown = charts.Trace([0, 1], [0.5, 0.5], mark.dash, mark.width, colour=mark.colour)
        case charts.ReferenceLine():
            shown = replace(mark, axis="y", value=0.5)
        case charts.Markers():
            shown = replace(mark, x=[0.5], y=[0.5])
    area = PlotArea(Panel([], Axis(), Axis()), size, (0, 1), (0, 1))
    area.draw(shown)
    return area.finished()


def colour_shares(mark: HeatMap, values: ArrayLike) -> Matrix:
    """Where these values lie on the map's scale, from 0 to 1."""
    if mark.classes:
        return (_scaled(values, log=False) + 0.5) / len(mark.classes)
    low, high = _scaled([np.nanmin(mark.values), np.nanmax(mark.values)], mark.log)
    beyond = _scaled(values, mark.log) - low
    shares: Matrix = beyond / (high - low) if high > low else beyond + 0.5
    return shares


def cells(mark: HeatMap, shares: Matrix, size: Size) -> Image.Image:
    """In the colours of a map's scale. The first row is at the bottom, and NaN is white."""
    names = mark.classes.values() if mark.classes else _VIRIDIS
    palette = np.array([ImageColor.getrgb(name) for name in names])
    known = np.nan_to_num(shares)
    if mark.classes:
        colours = palette[(known * len(palette)).astype(int)]
    else:
        stops = np.linspace(0, 1, len(palette))
        colours = np.dstack([np.interp(known, stops, channel) for channel in palette.T])
    colours[np.isnan(shares)] = 255
    return Image.fromarray(colours[::-1].astype(np.uint8)).resize(size, Image.Resampling.NEAREST)


def _scaled(values: ArrayLike, log: bool) -> Vector:
    array = np.asarray(values, dtype=float)
    return np.log10(numbers(array, log)) if log else array


def _translucent(colour: str, opacity: float) -> tuple[int, ...]:
    return (*ImageColor.getrgb(colour), round(255 * opacity))
