"""Where each part of a grid's one-line diagram lies. `templates/diagram.svg` draws them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kpcosim.plants.grid import LOADS

if TYPE_CHECKING:
    from kpcosim.scenario.schema import ScenarioFile

Points = NDArray[np.complex128]
"""x + iy, in the diagram's pixels."""

_MOST_DETAILED = 24
_MOST_NODES = 1000
_LINE_LENGTH = 150
_CONVERTER_DISTANCE = 62
_LOAD_DISTANCE = 42
_PLAIN_WIDTH = 560  # of a grid with too many nodes for their symbols
_LINK_BOW = 0.25  # of its length, so that a link does not hide the line beside it
_PARALLEL_BOW = 0.3  # more for each further edge between the same nodes
_GOLDEN_ANGLE = 2.4  # rad: its multiples never repeat
_ROUND = 0.1  # the elongation below which a grid has no long side


@dataclass(frozen=True)
class DrawnNode:
    number: int
    converter: str
    """Its kind, or nothing at a bus."""

    at: complex
    converter_at: complex
    load_at: complex | None
    switched: bool
    """An event stops its converter."""


@dataclass(frozen=True)
class DrawnEdge:
    name: str
    start: complex
    bend: complex
    end: complex
    switched: bool
    """An event opens it."""


@dataclass(frozen=True)
class Diagram:
    nodes: list[DrawnNode]
    lines: list[DrawnEdge]
    links: list[DrawnEdge]
    corner: complex
    size: complex
    detailed: bool
    caption: str


def one_line_diagram(scenario: "ScenarioFile") -> Diagram | None:
    """None if it has no grid."""
    grid = scenario.grid
    if grid is None:
        return None
    kinds = np.broadcast_to(grid.converter, grid.nodes).tolist() + [""] * (grid.buses or 0)
    lines = grid.lines
    # The links of a user's law are not in the scenario, though events may cut them.
    links: list[tuple[int, int]] = []
    for controller in scenario.controller_tables.values():
        if not controller.replaced_by:
            links += getattr(controller, "links", None) or []
    caption = _caption(kinds, len(lines), len(links))
    count = len(kinds)
    if count > _MOST_NODES:
        return Diagram([], [], [], 0, 0, False, f"{caption} That is too large to draw.")
    detailed = count <= _MOST_DETAILED
    at = _positions(count, lines)
    at *= _LINE_LENGTH if detailed else _PLAIN_WIDTH / np.ptp(at.real)

    loaded = np.zeros(count, dtype=bool)
    for key in LOADS:
        loaded |= (_stated(scenario, key, count) != 0).any(axis=0)
    stopped = np.pad(_ever_off(scenario, "converter_on", grid.nodes), (0, count - grid.nodes))
    nodes = []
    for i, kind in enumerate(kinds):
        taken = _line_directions(i + 1, lines, at) if detailed else []
        outward = _free_direction(taken, at[i])
        aside = _free_direction([*taken, outward], 1j) if kind else outward
        converter = at[i] + outward * _CONVERTER_DISTANCE if detailed else at[i]
        load = at[i] + aside * _LOAD_DISTANCE if loaded[i] else None
        nodes.append(DrawnNode(i + 1, kind, at[i], converter, load, bool(stopped[i])))

    converters = np.array([node.converter_at for node in nodes])
    opened = _ever_off(scenario, "line_closed", len(lines))
    cut = _ever_off(scenario, "link_up", len(links))
    drawn_lines = _edges("line", lines, at, opened, 0.0)
    drawn_links = _edges("link", links, converters, cut, _LINK_BOW)
    tops = [(link.start + link.end) / 4 + link.bend / 2 for link in drawn_links]
    ends = np.array([*at, *converters, *tops])
    margin = (1 + 1j) * (50 if detailed else 40)
    corner = complex(ends.real.min(), ends.imag.min()) - margin
    size = complex(ends.real.max(), ends.imag.max()) + margin - corner
    return Diagram(nodes, drawn_lines, drawn_links, corner, size, detailed, caption)


def _stated(scenario: "ScenarioFile", key: str, size: int) -> NDArray[np.float64]:
    """A row for `[grid]` and for each event, if it has the key."""
    rows = []
    for table in (scenario.grid, *(scenario.events or ())):
        value = getattr(table, key, None)
        if value is not None and size:
            rows.append(np.broadcast_to(value, size))
    return np.reshape(rows, (len(rows), size))


def _ever_off(scenario: "ScenarioFile", key: str, size: int) -> NDArray[np.bool_]:
    return np.asarray((_stated(scenario, key, size) == 0).any(axis=0))


def _line_directions(node: int, lines: Sequence[Sequence[int]], at: Points) -> list[complex]:
    """From a node, counted from 1, to each of its neighbours."""
    neighbours = [
        second if first == node else first for first, second in lines if node in (first, second)
    ]
    return [at[neighbour - 1] - at[node - 1] for neighbour in neighbours]


def _caption(kinds: list[str], lines: int, links: int) -> str:
    parts = [
        (kinds.count(kind), f"{kind} converter", f"{kind} converters")
        for kind in dict.fromkeys(kinds)
        if kind
    ]
    parts.append((kinds.count(""), "bus", "buses"))
    parts.append((lines, "line", "lines"))
    parts.append((links, "communication link", "communication links"))
    texts = [f"{count:,} {one if count == 1 else many}" for count, one, many in parts if count]
    return ", ".join(texts) + "."


def _positions(count: int, lines: Sequence[Sequence[int]]) -> Points:
    """So that two nodes lie about as far apart as the count of lines between them, widest along x.

    Classical scaling gives a start, and stress majorization improves it.
    """
    from scipy.sparse.csgraph import shortest_path

    if count < 3:
        return np.linspace(1 - count, count - 1, count, dtype=np.complex128) / 2
    joined = np.zeros((count, count))
    for a, b in lines:
        joined[a - 1, b - 1] = 1
    hops = shortest_path(joined, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    squares = hops**2 - (hops**2).mean(axis=0)
    sizes, directions = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    plane = directions[:, -2:] * np.sqrt(abs(sizes[-2:]) / 2)
    nudges = 1e-2 * _turn(_GOLDEN_ANGLE * np.arange(count))  # so that no two nodes coincide
    at = plane[:, 1] + 1j * plane[:, 0] + nudges

    weights = 1 / np.where(hops > 0, hops, np.inf) ** 2
    steps = 200 if count <= 100 else 10  # each costs the square of the count
    for _ in range(steps):
        apart = at[:, None] - at
        wanted = at + hops * apart / np.maximum(abs(apart), 1e-9)
        at = (at + (weights * wanted).sum(axis=1) / weights.sum(axis=1)) / 2

    # A round grid begins at the top left, and a long one lies flat with node 1 on the left.
    at -= at.mean()
    elongation = (at**2).sum()
    if abs(elongation) < _ROUND * (abs(at) ** 2).sum():
        at *= _turn(-np.angle(at[0]) - 0.75 * math.pi)
    else:
        at *= _turn(-np.angle(elongation) / 2)
    return np.asarray(-at if at[0].real > 0 else at)


def _turn(angle: ArrayLike) -> Points:
    """Not by a complex `np.exp`, which needs a function that Wine's C library lacks."""
    return np.asarray(np.cos(angle) + 1j * np.sin(angle))


def _free_direction(taken: list[complex], preferred: complex) -> complex:
    """Of eight, the one that is furthest from those taken. `preferred` decides between equals."""
    choices = _turn(0.25 * math.pi * np.arange(8))
    angles = abs(np.angle(choices[:, None] / np.array(taken, dtype=complex)))
    room = angles.min(axis=1, initial=2.0)  # rad: more is no better
    off_preferred = abs(np.angle(choices / (preferred or -1)))
    return complex(choices[np.argmax(room - 0.05 * off_preferred)])


def _edges(
    kind: str, pairs: Sequence[Sequence[int]], at: Points, switched: NDArray[np.bool_], bow: float
) -> list[DrawnEdge]:
    """They bow outward by this share of their length, and further if they lie in parallel."""
    edges = []
    seen = Counter[frozenset[int]]()
    for number, ((a, b), opens) in enumerate(zip(pairs, switched, strict=True), 1):
        middle = (at[a - 1] + at[b - 1]) / 2
        normal = 1j * (at[b - 1] - at[a - 1])
        outward = middle - 1e-6j  # upwards, for an edge through the centre
        if (normal * np.conj(outward)).real <= 0:
            normal = -normal
        bend = middle + normal * (bow + _PARALLEL_BOW * seen[frozenset((a, b))])
        seen[frozenset((a, b))] += 1
        edges.append(
            DrawnEdge(f"{kind} {number}, from {a} to {b}", at[a - 1], bend, at[b - 1], bool(opens))
        )
    return edges
