"""Thinning, the page's size, and the Matplotlib figures."""

import base64
import io
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from kpcosim.report.charts import Axis, Chart, Panel, Trace
from kpcosim.report.framing import coordinates, kept_rows, limits
from kpcosim.report.signals import signal_marks
from tests.report.support import MadeUp, every_mark

TIME = Axis("time (s)", link="time", events=[0.3])


@pytest.mark.parametrize("events", [(), (0.0, 0.3), np.linspace(0, 1, 5000)], ids=len)
def test_thinning_keeps_each_peak_at_its_own_row(events):
    x = np.linspace(0, 1, 300_000)
    y = np.random.default_rng(0).normal(size=len(x))
    peaks = np.arange(1234, len(x), 7001)
    y[peaks] = np.resize([50.0, -60.0], len(peaks))
    y[100_000:102_000] = np.nan
    rows = kept_rows(x, [y], 2000, events)
    assert len(rows) < 2050
    assert {0, *peaks, len(x) - 1} <= set(rows)
    assert np.isnan(y[rows]).any()


def test_a_thinned_input_shows_no_step_longer_than_its_period():
    times = np.arange(100_000) / 100_000
    trace = Trace(times, times, steps=True)
    (x, y), thinned = coordinates(trace, Panel([trace], TIME, Axis()), 2000)
    holds = np.diff(x)[np.diff(y) == 0]
    assert thinned
    assert 100 < len(holds) < len(x) <= 2000
    assert holds == pytest.approx(1e-5)


def test_an_input_is_held_only_where_no_sample_is_missing():
    trace = Trace([0, 1, 2, 12], [5, 6, 7, 8], steps=True, period=1)
    (x, y), _ = coordinates(trace, Panel([trace], TIME, Axis()), 2000)
    assert (x, y.tolist()) == (pytest.approx([0, 1, 1, 2, 2, 12]), [5, 5, 6, 6, 7, 8])


def test_thinning_keeps_the_detail_after_an_event():
    x = np.arange(1_000_000) * 1e-5
    y = np.where(x < 3, 0, np.exp(-abs(x - 3) * 500) * np.sin((x - 3) * 1e4))
    rows = kept_rows(x, [y], 4800, [3.0])
    assert set(range(300_000, 300_100)) <= set(rows)
    assert abs(np.interp(x, x[rows], y[rows]) - y).max() < 0.03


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
    assert len(page.encode()) < 10e6
    data = json.loads(re.search(r'id="chart-data">(.*?)</script>', page)[1])
    drawn = [m for m in data["charts"][0]["panels"][0]["marks"] if m["kind"] == "Trace"]
    assert len({mark["label"] for mark in drawn}) == nodes
    (peaked,) = (m for m in drawn if (m["label"], m["run"]) == (f"V[{nodes // 2 + 1}]", "one"))
    x, y = (base64.b64decode(data["arrays"][peaked[name]["array"]]) for name in "xy")
    x, y = np.frombuffer(x), np.frombuffer(y, "f4").astype(float) + peaked["y"]["offset"]
    assert "spare" not in peaked
    assert (x[y.argmax()], y.max()) == (table["time"][rows // 3], pytest.approx(391.2345, abs=1e-5))


def test_every_mark_is_in_the_png_in_its_colour(png_drawing):
    chart = every_mark(r"$\nonsense{$")
    pixels = np.asarray(Image.open(io.BytesIO(png_drawing(chart))))[:-60]  # without the legend
    colours = {
        "#{:02X}{:02X}{:02X}".format(*rgb) for rgb in np.unique(pixels[::2].reshape(-1, 3), axis=0)
    }
    opaque = {
        m.colour for p in chart.panels for m in p.marks if type(m).__name__ in ("Markers", "Bars")
    }
    assert colours >= {*opaque, "#FDE724"}  # the top of the heat map's scale
