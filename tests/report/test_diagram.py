import itertools

import numpy as np
import pytest

from kpcosim.report.diagram import one_line_diagram
from kpcosim.scenario.schema import ScenarioFile


def scenario(grid, links=(), events=None):
    return ScenarioFile(
        grid={"inductance": 1e-3, "capacitance": 1e-3} | grid,
        controller={"kind": "consensus", "M": 1.0, "K": 1.0, "links": list(links)},
        sampling={"period": 1e-3},
        simulation={"stop_time": 3.0},
        events=events,
    )


MIXED = scenario(
    grid={
        "converter": ["boost", "buck", "buck"],
        "nodes": 3,
        "buses": 2,
        "load_conductance": [0, 0.01, 0, 0.04, 0],
        "lines": [[1, 4], [2, 4], [3, 5], [4, 5], [1, 5]],
    },
    links=[[1, 2], [2, 3]],
    events=[
        {"time": 1, "line_closed": [1, 1, 1, 1, 0], "link_up": [False, True]},
        {"time": 2, "line_closed": 1, "converter_on": [1, 0, 1], "load_power": [0, 0, 0, 0, 9.0]},
    ],
)
SHAPES = {
    "one": (1, []),
    "parallel lines": (2, [[1, 2], [2, 1]]),
    "islands": (5, [[1, 2]]),
    "star": (7, [[1, i] for i in range(2, 8)]),
    "chain": (6, [[i, i + 1] for i in range(1, 6)]),
    "complete": (5, [list(pair) for pair in itertools.combinations(range(1, 6), 2)]),
    "ring": (12, [[i, i % 12 + 1] for i in range(1, 13)]),
}


def test_each_part_of_a_mixed_grid_is_drawn_as_what_it_is():
    diagram = one_line_diagram(MIXED)
    assert [node.converter for node in diagram.nodes] == ["boost", "buck", "buck", "", ""]
    assert [node.number for node in diagram.nodes if node.load_at is not None] == [2, 4, 5]
    assert [node.number for node in diagram.nodes if node.switched] == [2]
    switched = [edge.name for edge in diagram.lines + diagram.links if edge.switched]
    assert switched == ["line 5, from 1 to 5", "link 1, from 1 to 2"]
    assert (diagram.lines[2].start, diagram.lines[2].end) == (
        diagram.nodes[2].at,
        diagram.nodes[4].at,
    )
    assert diagram.caption.startswith(
        "1 boost converter, 2 buck converters, 2 buses, 5 lines, 2 comm"
    )


def test_links_that_only_a_users_law_knows_are_not_drawn():
    cut = [{"time": 1, "link_up": [1, 0]}]
    assert one_line_diagram(scenario({"converter": "buck", "nodes": 3}, events=cut)).links == []
    other = scenario({"converter": "buck", "nodes": 3}, [[1, 2], [2, 3], [1, 3]], cut)
    replaced = other.controller.model_copy(update={"replaced_by": "Mine"})
    assert one_line_diagram(other.model_copy(update={"controller": replaced})).links == []


@pytest.mark.parametrize("shape", SHAPES)
def test_no_symbol_hides_another_or_leaves_the_picture(shape):
    nodes, lines = SHAPES[shape]
    diagram = one_line_diagram(scenario({"converter": "buck", "nodes": nodes, "lines": lines}))
    places = np.array([place for node in diagram.nodes for place in (node.at, node.converter_at)])
    for a, b in itertools.combinations(places, 2):
        assert abs((a - b).real) > 45 or abs((a - b).imag) > 30
    inside = places - diagram.corner
    assert ((inside.real > 25) & (inside.real < diagram.size.real - 25)).all()
    assert len({np.round(line.bend, 1) for line in diagram.lines}) == len(lines)
