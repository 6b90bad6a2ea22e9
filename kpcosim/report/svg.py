"""A few shapes for a diagram of the page. Their looks are classes of `templates/report.css`."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, tostring

Point = tuple[float, float]
"""In pixels, from the top left."""

_HEAD_LENGTH = 8
_HEAD_HALF_WIDTH = 3.5


class Canvas:
    def __init__(self, label: str, width: float, height: float) -> None:
        """`label` is what a screen reader says."""
        attributes = {
            "class": "sketch",
            "role": "img",
            "aria-label": label,
            "viewBox": f"0 0 {width:.0f} {height:.0f}",
            "width": f"{width:.0f}",
        }
        self._root = Element("svg", attributes)

    def text(self, at: Point, text: str, look: str = "") -> None:
        x, y = at
        self._add("text", look, x=x, y=y).text = text

    def box(self, corner: Point, width: float, height: float, look: str) -> None:
        x, y = corner
        self._add("rect", look, x=x, y=y, width=width, height=height)

    def dot(self, at: Point, radius: float, look: str) -> None:
        x, y = at
        self._add("circle", look, cx=x, cy=y, r=radius)

    def lines(self, lines: Iterable[Iterable[Point]], look: str) -> None:
        """Each goes through its points."""
        courses = ["M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points) for points in lines]
        self._add("path", look).set("d", "".join(courses))

    def arrow(self, points: list[Point], look: str) -> None:
        """Its last piece is horizontal."""
        (before, _), (x, y) = points[-2:]
        base = x - _HEAD_LENGTH if before < x else x + _HEAD_LENGTH
        head = [(base, y - _HEAD_HALF_WIDTH), (x, y), (base, y + _HEAD_HALF_WIDTH)]
        self.lines([points], look)
        self.lines([head], f"{look} head")

    def markup(self) -> str:
        """All text in it is escaped."""
        return tostring(self._root, encoding="unicode")

    def _add(self, tag: str, look: str, **pixels: float) -> Element:
        attributes = {name: f"{value:.1f}" for name, value in pixels.items()}
        return SubElement(self._root, tag, {"class": look, **attributes})
