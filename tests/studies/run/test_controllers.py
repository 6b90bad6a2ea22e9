"""What a report says and draws of several controllers and clocks."""

import re
from xml.etree.ElementTree import fromstring

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kpcosim
from kpcosim.studies.run.block_diagram import block_diagram
from kpcosim.studies.run.controllers import ClockRecord, ControllerRecord
from kpcosim.studies.run.timing_chart import timing_charts


def controller(name, clocks, drives="u", driven_by=(), delay=0.0):
    """A clock is its period and its offset."""
    records = [
        ClockRecord(nodes=[node], period=period, offset=offset, drift=0.0)
        for node, (period, offset) in enumerate(clocks, 1)
    ]
    return ControllerRecord(
        name=name,
        kind="<law>",
        drives=drives,
        driven_by=list(driven_by),
        delay_periods=delay,
        clocks=records,
    )


def texts(sketch):
    return {text.text: float(text.get("x")) for text in fromstring(sketch.svg).iter("text")}


def test_samples_and_commands_lie_at_their_times():
    (chart,) = timing_charts([controller("a", [(1e-4, 3e-5)], delay=1.5)])
    zero, later = texts(chart)["0 s"], texts(chart)["200 µs"]
    drawing = fromstring(chart.svg)
    ticks = re.findall(r"M([\d.]+)", drawing.find("path[@class='sample']").get("d"))
    dots = [dot.get("cx") for dot in drawing.iter("circle")]
    samples, arrivals = (200 * (np.array(x, float) - zero) / (later - zero) for x in (ticks, dots))
    assert_allclose(samples, [30, 130, 230], atol=0.1)
    assert_allclose(arrivals, [180, 280], atol=0.1)


def test_each_of_forty_clocks_has_its_name():
    (chart,) = timing_charts([controller("", [(2e-4, 5e-6 * i) for i in range(40)])])
    assert texts(chart).keys() >= {f"node {number}" for number in range(1, 41)}


def test_rates_a_million_apart_give_a_small_chart_and_a_close_up():
    charts = list(timing_charts([controller("fast", [(1e-6, 0)]), controller("slow", [(1, 0)])]))
    assert [chart.name for chart in charts] == ["timing", "timing-close-up"]
    assert all(len(chart.svg) < 10_000 for chart in charts)


def test_a_driver_stands_left_of_its_reader_also_in_a_circle():
    clock = [(1e-4, 0.0)]
    outer = controller("outer", clock, "demand", ["middle"])
    middle = controller("middle", clock, "voltage_reference", ["outer"])
    found = texts(block_diagram([outer, middle, controller("inner", clock, "u", ["middle"])]))
    assert found["outer"] < found["demand[1]"] < found["middle"] < found["inner"] < found["plant"]
    assert {"<law>", "+ voltage_reference[1]"} <= found.keys()


@pytest.mark.slow
def test_the_report_of_a_hierarchy(tmp_path):
    result = kpcosim.run("hierarchy", {"simulation.stop_time": 0.03}, runs="sampled", out=tmp_path)
    verdict, margin = (statement.text for statement in list(result.answer())[:2])
    assert verdict.startswith("The loop is stable at its periods of 50 µs to 5 ms.")
    assert "at 2.16 times all its periods, where the shortest is 108.2 µs" in margin
    measures = {each["name"]: each["measures"] for each in result.summary["controllers"]}
    assert (measures["secondary"], measures["current"]) == ({"V": [4]}, {"I": [3]})

    (chart,) = (each for each in result.charts() if each.name == "between-controllers")
    labels = [mark.label for panel in chart.panels for mark in panel.marks]
    assert [label for label in labels if label != "event"] == [
        "secondary[1]",
        "secondary[2]",
        "current_reference[3]",
    ]
    page = (tmp_path / "report.html").read_text()
    assert all(f'<figure id="{name}"' in page for name in ("blocks", "timing", chart.name))
    assert len(list(kpcosim.load_result(tmp_path).sketches())) == 3
