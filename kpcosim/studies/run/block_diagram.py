"""What drives what: the controllers, the signals between them, and the plant.

Each controller has a row of its own, and stands to the left of those that it drives. So a line
along a row, or down the gap between two columns, crosses no block.
"""

from collections.abc import Sequence

from kpcosim.report.content import Sketch, duration
from kpcosim.report.svg import Canvas
from kpcosim.studies.run.controllers import ControllerRecord, listed_numbers, ordered_span

_TITLE = "What drives what"
_CAPTION = "A solid arrow is a signal that a controller drives, and a dashed one what it measures."
_LONGEST_TEXT = 30  # characters that fit in a block, or along a gap
_LANES = 4  # side by side in a gap, so that the lines of neighbouring rows stay apart

# In pixels.
_BLOCK_WIDTH = 200
_BLOCK_HEIGHT = 62
_ROW = 84
_GAP = 215
_MARGIN = 40
_PLANT_WIDTH = 80
_LANE = 7


def block_diagram(controllers: Sequence[ControllerRecord]) -> Sketch:
    readers = {
        each.name: [other.name for other in controllers if each.name in other.driven_by]
        for each in controllers
    }
    depths = _depths(controllers, readers)
    deepest = max(depths.values())
    corners = {}
    for row, name in enumerate(_rows(controllers)):
        column = deepest - depths[name]
        corners[name] = (
            _MARGIN + column * (_BLOCK_WIDTH + _GAP),
            row * _ROW + _ROW - _BLOCK_HEIGHT,
        )
    plant_left = _MARGIN + (deepest + 1) * (_BLOCK_WIDTH + _GAP)
    bottom = len(controllers) * _ROW
    canvas = Canvas(_TITLE, plant_left + _PLANT_WIDTH + _MARGIN, bottom + 4)

    top = _ROW - _BLOCK_HEIGHT
    canvas.box((plant_left, top), _PLANT_WIDTH, bottom - top, "plant")
    canvas.text((plant_left + _PLANT_WIDTH / 2, (top + bottom) / 2), "plant", "middle name")
    for number, controller in enumerate(controllers):
        corner = corners[controller.name]
        _draw_block(canvas, controller, corner)
        _draw_measurements(canvas, controller, corner, plant_left)
        targets = [corners[name] for name in readers[controller.name]]
        _draw_output(canvas, controller, corner, targets, plant_left, number % _LANES)
    return Sketch("blocks", _TITLE, _CAPTION, canvas.markup())


def _depths(
    controllers: Sequence[ControllerRecord], readers: dict[str, list[str]]
) -> dict[str, int]:
    """The most controllers that an output passes on its way. A circle is cut where it closes."""
    depths: dict[str, int] = {}

    def depth(name: str, passed: set[str]) -> int:
        if name not in depths:
            onward = [reader for reader in readers[name] if reader not in passed]
            depths[name] = max((1 + depth(each, passed | {each}) for each in onward), default=0)
        return depths[name]

    return {each.name: depth(each.name, {each.name}) for each in controllers}


def _rows(controllers: Sequence[ControllerRecord]) -> list[str]:
    """From the top. A controller comes right after those that drive it."""
    by_name = {each.name: each for each in controllers}
    visited: set[str] = set()
    rows: list[str] = []

    def visit(name: str) -> None:
        if name in visited:
            return
        visited.add(name)
        for driver in by_name[name].driven_by:
            visit(driver)
        rows.append(name)

    for controller in sorted(controllers, key=lambda each: each.drives != "u"):
        visit(controller.name)
    return rows


def _draw_block(canvas: Canvas, controller: ControllerRecord, corner: tuple[int, int]) -> None:
    left, top = corner
    periods = sorted(clock.period for clock in controller.clocks)
    timing = f"every {ordered_span([duration(period) for period in periods])}"
    kind = controller.kind
    if len(controller.clocks) > 1:
        kind += f", on {len(controller.clocks)} clocks"
    canvas.box(corner, _BLOCK_WIDTH, _BLOCK_HEIGHT, "block")
    middle = left + _BLOCK_WIDTH / 2
    canvas.text((middle, top + 14), _shortened(controller.name or "controller"), "middle name")
    canvas.text((middle, top + 32), _shortened(kind), "middle note")
    canvas.text((middle, top + 49), _shortened(timing), "middle note")


def _draw_measurements(
    canvas: Canvas, controller: ControllerRecord, corner: tuple[int, int], plant_left: int
) -> None:
    measures = controller.measures
    if measures == {}:
        return
    text = "outputs"
    if measures is not None:
        text = ", ".join(f"{name}[{listed_numbers(measures[name])}]" for name in measures)
        if len(text) > _LONGEST_TEXT:
            text = ", ".join(measures)
    left, top = corner
    level = top + _BLOCK_HEIGHT - 10
    canvas.arrow([(plant_left, level), (left + _BLOCK_WIDTH, level)], "measured")
    canvas.text((plant_left - 8, level - 10), _shortened(text), "end note")


def _draw_output(
    canvas: Canvas,
    controller: ControllerRecord,
    corner: tuple[int, int],
    reader_corners: Sequence[tuple[int, int]],
    plant_left: int,
    lane: int,
) -> None:
    left, top = corner
    right = left + _BLOCK_WIDTH
    level = top + 20
    nodes = listed_numbers(node for clock in controller.clocks for node in clock.nodes)
    signal = f"{controller.drives}[{nodes}]"
    if controller.signal != controller.drives:  # it adds to a reference
        signal = f"+ {signal}"
    canvas.text((right + 8, level - 10), _shortened(signal))
    if controller.drives == "u":
        canvas.arrow([(right, level), (plant_left, level)], "driven")
    elif not reader_corners:
        canvas.arrow([(right, level), (right + _GAP / 4, level)], "driven")
    for reader_left, reader_top in reader_corners:
        down = reader_left - 14 - lane * _LANE
        entry = reader_top + 20 + lane * _LANE
        points: list[tuple[float, float]] = [(right, level)]
        if reader_left > left:
            points.append((down, level))
        else:  # back, through the room above the reader's row
            above = reader_top - 8 - 2 * lane
            turn = right + _GAP - _MARGIN - _LANE
            points += [(turn, level), (turn, above), (down, above)]
        canvas.arrow([*points, (down, entry), (reader_left, entry)], "driven")


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…"
