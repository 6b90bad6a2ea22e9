"""Where a plant's parts and their connections lie. `templates/parts.svg` draws them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_CHARACTER_WIDTH = 9  # px, as is all below
_HEIGHT = 36
_PADDING = 24
_ROOM = 130  # between two boxes, for an arrow and its label
_BOW = 0.2  # of an arrow's length, which keeps it apart from the one that comes back
_SELF_LOOP = 70
_LONGEST_LABEL = 16  # characters


@dataclass(frozen=True)
class Box:
    name: str
    at: complex
    size: complex


@dataclass(frozen=True)
class Arrow:
    """All connections from one part to another."""

    label: str
    title: str
    start: complex
    bend: complex
    end: complex


@dataclass(frozen=True)
class PartsDiagram:
    boxes: list[Box]
    arrows: list[Arrow]
    corner: complex
    size: complex


def parts_diagram(
    parts: Sequence[str], connections: Sequence[tuple[str, str, str, str]]
) -> PartsDiagram:
    """On a ring, in their order. A connection is a part, its output, a part and its input."""
    sizes = [complex(_CHARACTER_WIDTH * len(name) + _PADDING, _HEIGHT) for name in parts]
    spacing = max(size.real for size in sizes) + _ROOM
    radius = spacing / (2 * math.sin(math.pi / max(len(parts), 2)))
    boxes = {}
    for i, (name, size) in enumerate(zip(parts, sizes, strict=True)):
        angle = math.pi * (1 + 2 * i / len(parts))
        boxes[name] = Box(name, radius * complex(math.cos(angle), math.sin(angle)), size)

    between: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for source, output, target, fed in connections:
        between.setdefault((source, target), []).append((output, fed))
    arrows = [_arrow(boxes[a], boxes[b], variables) for (a, b), variables in between.items()]

    points = [box.at + side * box.size / 2 for box in boxes.values() for side in (-1, 1)]
    points += [arrow.bend for arrow in arrows]
    margin = complex(_PADDING, _PADDING)
    corner = complex(min(p.real for p in points), min(p.imag for p in points)) - margin
    far = complex(max(p.real for p in points), max(p.imag for p in points)) + margin
    return PartsDiagram(list(boxes.values()), arrows, corner, far - corner)


def _arrow(source: Box, target: Box, variables: list[tuple[str, str]]) -> Arrow:
    label = ", ".join(dict.fromkeys(output for output, _ in variables))
    if len(label) > _LONGEST_LABEL:
        label = label[: _LONGEST_LABEL - 1] + "…"
    title = "; ".join(f"{source.name}.{a} → {target.name}.{b}" for a, b in variables)
    if source is target:
        top = source.at - 0.5j * _HEIGHT
        half = source.size.real / 3
        return Arrow(label, title, top - half, top - 1j * _SELF_LOOP, top + half)
    bend = (source.at + target.at) / 2 - 1j * _BOW * (target.at - source.at)
    return Arrow(label, title, _edge(source, bend), bend, _edge(target, bend))


def _edge(box: Box, towards: complex) -> complex:
    """Where the line from a box's centre leaves it."""
    line = towards - box.at
    return box.at + line / (2 * max(abs(line.real) / box.size.real, abs(line.imag) / box.size.imag))
