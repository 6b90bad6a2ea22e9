"""Thinning, the page's size, and the PNG files."""

import base64
import io
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from kpcosim.report.charts import BLUE, RED, Axis, Band, Chart, Markers, Panel, Trace
from kpcosim.report.framing import limits, ticks
from kpcosim.report.signals import signal_marks
from kpcosim.report.thinning import outline
from tests.report.support import MadeUp, every_mark

TIME = Axis("time (s)", link="time", events=[0.3])


def thinned(mark, most, events=(0.3,)):
    return outline(mark, Panel([mark], replace(TIME, events=events), Axis()), most)


@pytest.mark.parametrize("events", [(), (0.0, 0.3), np.linspace(0, 1, 5000)], ids=len)
def test_thinning_keeps_each_peak_at_its_own_row(events):
    x = np.linspace(0, 1, 300_000)
    y = np.sin(20 * x)
    peaks = np.arange(1234, len(x), 7001)
    y[peaks] = np.resize([50.0, -60.0], len(peaks))
    y[100_000:102_000] = np.nan
    drawn = thinned(Trace(x, y), 2000, events)
    assert len(drawn.x) < 2050
    assert {0, *x[peaks], 1} <= set(drawn.x)
    assert np.isnan(drawn.curves[0]).any()


@pytest.mark.parametrize("cycles", [300, 700, 1100, 1700, 2950, 20_001])
def test_thinning_draws_a_wave_with_all_its_cycles_or_fills_its_range(cycles):
    """Of the 1,000 stretches, those from 0.2 to 0.6 hold the wave."""
    x = np.linspace(0, 1, 400_001)
    y = np.where((x > 0.2) & (x < 0.6), np.sin(2 * np.pi * cycles * x), 0)
    drawn = thinned(Trace(x, y), 2000, events=())
    left, right, bottom, top = drawn.boxes.T
    crests = x[1:-1][(y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]) & (y[1:-1] > 0.9)]
    is_filled = ((left <= crests[:, None]) & (crests[:, None] <= right)).any(axis=1)
    on_the_line = np.interp(crests[~is_filled], drawn.x, drawn.curves[0])
    assert on_the_line == pytest.approx(1, abs=0.02)
    assert is_filled.any() == (cycles > 1000)
    assert (-bottom, top) == (pytest.approx(1, abs=0.02), pytest.approx(1, abs=0.02))
    assert np.isnan(np.interp((left + right) / 2, drawn.x, drawn.curves[0])).all()
    assert np.interp([0.1, 0.9], drawn.x, drawn.curves[0]).tolist() == [0, 0]


def test_a_thinned_band_still_holds_its_oscillating_edges():
    x = np.linspace(0, 1, 100_000)
    wave = np.sin(2 * np.pi * 9000 * x)
    low, high = thinned(Band(x, wave - 2, wave + 2), 400, events=()).curves
    assert (low, high) == (pytest.approx(-3, abs=0.01), pytest.approx(3, abs=0.01))


def test_a_thinned_input_shows_no_step_longer_than_its_period():
    times = np.arange(100_000) / 100_000
    drawn = thinned(Trace(times, times, steps=True), 2000)
    holds = np.diff(drawn.x)[np.diff(drawn.curves[0]) == 0]
    assert drawn.thinned
    assert 100 < len(holds) < len(drawn.x) <= 2000
    assert holds == pytest.approx(1e-5)


def test_an_input_is_held_only_where_no_sample_is_missing():
    drawn = thinned(Trace([0, 1, 2, 12], [5, 6, 7, 8], steps=True, period=1), 2000)
    assert drawn.x == pytest.approx([0, 1, 1, 2, 2, 12])
    assert drawn.curves[0].tolist() == [5, 5, 6, 6, 7, 8]


def test_thinning_keeps_the_detail_after_an_event():
    x = np.arange(1_000_000) * 1e-5
    y = np.where(x < 3, 0, np.exp(-abs(x - 3) * 500) * np.sin((x - 3) * 1e4))
    drawn = thinned(Trace(x, y), 4800, [3.0])
    assert set(x[300_000:300_100]) <= set(drawn.x)
    assert np.nanmax(abs(np.interp(x, drawn.x, drawn.curves[0]) - y)) < 0.03
    assert abs(drawn.boxes[:, 2:]).max(initial=0) < 0.03


@pytest.mark.parametrize(
    ("axis", "low", "high", "labels"),
    [
        (Axis(), -0.25, 0.31, "−0.2 0 0.2"),
        (Axis(), 379.9989, 380.0021, "379.999 380 380.001 380.002"),
        (Axis(), 0, 3e-7, "0 1e−7 2e−7 3e−7"),
        (Axis(log=True), 0.9, 30, "1 2 5 10 20"),
        (Axis(log=True), 1e-9, 1e7, "1e−8 0.0001 1 10000"),
        (Axis(log=True, durations=True), 5e-5, 0.02, "100 µs 1 ms 10 ms"),
    ],
)
def test_ticks_are_round_numbers(axis, low, high, labels):
    assert " ".join(ticks(axis, low, high, 5).values()) == labels


@pytest.mark.parametrize(
    "y", [[380.0, 380.0 + 1e-13], [0.0, 0.0], [np.nan, np.nan], [1.0, np.inf], [1.0, 1e308]]
)
@pytest.mark.parametrize("log", [False, True])
def test_an_axis_has_room_whatever_the_values(y, log):
    low, high = limits(Panel([Trace([0, 1], y)], TIME, Axis(log=log)), "y")
    assert 1e-6 * abs(high) < high - low < 1e3
    assert low > 0 or not log


@pytest.mark.parametrize(("rows", "nodes"), [(1_000_000, 2), (3000, 400)])
def test_a_large_run_gives_a_small_page_that_has_its_peak(rows, nodes):
    values = 380 + np.random.default_rng(0).random((rows, nodes))
    values[rows // 3, nodes // 2] = 391.2345
    table = pd.DataFrame(values, columns=[f"V[{i + 1}]" for i in range(nodes)])
    table["time"] = np.linspace(0, 1, rows)
    marks = signal_marks({"one": table, "other": table}, "V")
    # Each signal of a real run has rows of its own, which the page cannot share.
    panels = [
        Panel([replace(m, y=m.y + k) if isinstance(m, Trace) else m for m in marks], TIME, Axis())
        for k in range(4)
    ]
    result = MadeUp()
    page = result._page({Chart("large", "Large", "", panels): b"x" * 1_000_000})
    assert len(page) < 10e6
    data = json.loads(re.search(rb'id="chart-data">(.*?)</script>', page)[1])
    drawn = [m for m in data["charts"][0]["panels"][0]["marks"] if m["kind"] == "Trace"]
    assert len({mark["label"] for mark in drawn}) == nodes
    (peaked,) = (m for m in drawn if (m["label"], m["run"]) == (f"V[{nodes // 2 + 1}]", "one"))
    assert "spare" not in peaked
    tops = []
    for name in peaked.keys() & {"y", "top"}:
        stored = base64.b64decode(data["arrays"][peaked[name]["array"]])
        tops.append(float(np.nanmax(np.frombuffer(stored, "f4"))) + peaked[name]["offset"])
    assert max(tops) == pytest.approx(391.2345, abs=1e-5)


def test_every_mark_is_in_the_png_in_its_colour(png_drawing):
    chart = every_mark(r"$\nonsense{$")
    pixels = np.asarray(Image.open(io.BytesIO(png_drawing(chart))))[:-60]  # without the legend
    colours = {
        "#{:02X}{:02X}{:02X}".format(*rgb) for rgb in np.unique(pixels[::2].reshape(-1, 3), axis=0)
    }
    opaque = {
        m.colour for p in chart.panels for m in p.marks if type(m).__name__ in ("Markers", "Bars")
    }
    assert colours >= {*opaque, "#FDE725"}  # the top of the heat map's scale


def pixels_of(png, colour):
    """Their rows and columns."""
    image = np.asarray(Image.open(io.BytesIO(png)))
    return np.nonzero((image == list(bytes.fromhex(colour[1:]))).all(axis=2))


@pytest.mark.parametrize("log", [False, True])
def test_the_png_puts_a_point_where_its_axes_say(png_drawing, log):
    ends = [1, 10_000]
    point = (1000, 10) if log else (7500.25, 2500.75)
    marks = [Trace(ends, ends), Markers(point[:1], point[1:], colour=RED)]
    axis = Axis(log=log, limits=tuple(ends))
    png = png_drawing(Chart("point", "", "", [Panel(marks, axis, axis)]))
    rows, columns = pixels_of(png, BLUE)
    row, column = (each.mean() for each in pixels_of(png, RED))
    assert (column - columns.min()) / np.ptp(columns) == pytest.approx(0.75, abs=0.01)
    assert (rows.max() - row) / np.ptp(rows) == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(
    "y", [[], [1.0], [np.nan, np.nan], [0, 1e308], [-1e99, 1e99], [0, -np.inf]]
)
@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("ends", [None, (1, 2)])
def test_a_png_is_drawn_whatever_the_values(png_drawing, y, log, ends):
    x = np.arange(len(y))
    marks = [Trace(x, y, "dashed", dots=True), Band(x, y, y), Markers(x, y, label="a\nb" * 200)]
    chart = Chart("odd", "", "", [Panel(marks, TIME, Axis(log=log, limits=ends))], height=0.8)
    assert Image.open(io.BytesIO(png_drawing(chart))).width == 1200
