"""Charts as JSON for the page's script, thinned so far that they fit a number of bytes."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kpcosim.report.charts import Axis, Band, Bars, Chart, HeatMap, Mark, Markers, Panel, Trace
from kpcosim.report.framing import limits, numbers
from kpcosim.report.thinning import outline, points_for_a_row

_MOST_POINTS = 20_000  # of a trace: a browser still pans with ease
_FEWEST_POINTS = 48  # which still give its outline
# Base64 takes 4 bytes for 3. A trace with all of its rows shares its x with others.
_BYTES_OF_X = 8 * 4 / 3
_BYTES_OF_Y = 4 * 4 / 3
_BYTES_OF_MARK = 250
_SPARE_SHARE = 0.5  # of the bytes, for the traces that are drawn only on request
_PROBES = 16  # values that stand for an array: to tell two x apart, and to find a usual y


def chart_data(charts: Sequence[Chart], size: float) -> dict[str, Any]:
    """`size` is in bytes. Equal arrays are stored once, in base64."""
    marks = [mark for chart in charts for panel in chart.panels for mark in panel.marks]
    lines = [mark for mark in marks if isinstance(mark, Trace | Band)]
    spare = [line for line in lines if _is_spare(line)]
    shown = [line for line in lines if not _is_spare(line)]

    spare_points = _points(spare, _SPARE_SHARE * size)
    spare_size = _size(spare, spare_points)
    if spare_size > _SPARE_SHARE * size:
        spare_points = 0
        spare_size = 0.0
    encoder = _Encoder(_points(shown, size - spare_size), spare_points)

    described = []
    for chart in charts:
        panels = [encoder.panel(panel) for panel in chart.panels]
        described.append({"name": chart.name, "height": chart.height, "panels": panels})
    return {"charts": described, "arrays": list(encoder.arrays)}


def _is_spare(mark: Mark) -> bool:
    return isinstance(mark, Trace) and mark.spare


def _points(lines: Sequence[Trace | Band], size: float) -> int:
    """The most that each may keep."""
    points = _MOST_POINTS
    while points > _FEWEST_POINTS and _size(lines, points) > size:
        points = points * 3 // 4
    return points


def _size(lines: Sequence[Trace | Band], points: int) -> float:
    """About how many bytes they take, with at most so many points each."""
    total = 0.0
    stored = set()
    for line in lines:
        x = np.asarray(line.x)
        needed = len(x) * points_for_a_row(line)
        rows = min(needed, points)
        curves = 2 if isinstance(line, Band) else 1
        total += _BYTES_OF_MARK + rows * _BYTES_OF_Y * curves
        fingerprint = (needed, x[:: len(x) // _PROBES + 1].tobytes())
        if needed > points or fingerprint not in stored:
            total += rows * _BYTES_OF_X
        stored.add(fingerprint)
    return total


class _Encoder:
    def __init__(self, points: int, spare_points: int) -> None:
        self.points = points
        self.spare_points = spare_points
        self.arrays: dict[str, int] = {}

    def panel(self, panel: Panel) -> dict[str, Any]:
        marks = [mark for mark in panel.marks if self.spare_points or not _is_spare(mark)]
        return {
            "title": panel.title,
            "square": panel.square,
            "x": _axis(panel.x, limits(panel, "x")),
            "y": _axis(panel.y, limits(panel, "y")),
            "marks": [self._mark(mark, panel) for mark in marks],
        }

    def _mark(self, mark: Mark, panel: Panel) -> dict[str, Any]:
        found = dict(vars(mark))
        match mark:
            case Trace() | Band():
                most = self.spare_points if _is_spare(mark) else self.points
                drawn = outline(mark, panel, most)
                names = ("y",) if isinstance(mark, Trace) else ("low", "high")
                for name, curve in zip(names, drawn.curves, strict=True):
                    found[name] = self._single(curve, panel.y.log)
                found |= {"x": self._double(drawn.x), "thinned": drawn.thinned}
                if len(drawn.boxes):
                    left, right, bottom, top = drawn.boxes.T
                    found["left"] = self._double(left)
                    found["right"] = self._double(right)
                    found["bottom"] = self._single(bottom, panel.y.log)
                    found["top"] = self._single(top, panel.y.log)
            case Markers(x, y):
                found["x"] = self._double(numbers(x, panel.x.log))
                found["y"] = None if y is None else self._double(numbers(y, panel.y.log))
            case Bars(edges, heights):
                found |= {"edges": self._double(edges), "heights": self._double(heights)}
            case HeatMap(values):
                found["values"] = self._double(values)
        # The script takes a missing flag for false.
        stated = {key: value for key, value in found.items() if value is not False}
        return {"kind": type(mark).__name__} | stated

    def _double(self, values: ArrayLike) -> dict[str, Any]:
        return {"array": self._index(np.asarray(values, dtype="<f8").tobytes())}

    def _single(self, values: ArrayLike, log: bool) -> dict[str, Any]:
        """Less an offset, so that microvolts still show on 380 V."""
        array = np.asarray(values)
        known = array[np.isfinite(array)]
        if abs(known).max(initial=0) > np.finfo("f4").max / 4:
            return self._double(array)
        offset = 0.0
        if known.size and not log:
            probes = np.sort(known[:: known.size // _PROBES + 1])
            offset = float(probes[len(probes) // 2])
        return {"array": self._index((array - offset).astype("<f4").tobytes()), "offset": offset}

    def _index(self, data: bytes) -> int:
        return self.arrays.setdefault(base64.b64encode(data).decode(), len(self.arrays))


def _axis(axis: Axis, shown: tuple[float, float]) -> dict[str, Any]:
    drawn = {name: value for name, value in vars(axis).items() if name != "events"}
    ends = [float(end) for end in shown]
    return drawn | {"limits": ends, "stated": bool(axis.limits), "names": list(axis.names)}
