"""Reports of sweeps whose rows are made up, so that each figure's content is known."""

import json
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

import kpcosim
from kpcosim.studies.sweep.jobs import Reply, Row
from kpcosim.studies.sweep.view import CONDITION_COLOURS


class MadeUp(Executor):
    """The peak deviation is K1 + 10 K2, and a run fails below 0 and diverges above 100.

    The loop is unstable from 22.5 to 200.
    """

    def submit(self, function, sweep, batch, files):
        ((_, values),) = batch
        values = {"controller.K1": 1.0, "controller.K2": 1.0} | values
        peak = values["controller.K1"] + 10 * values["controller.K2"]
        status = "failed" if peak < 0 else "completed" if peak <= 100 else "diverged"
        figures = {"status": status, "peak_deviation": peak, "settling_time": None}
        figures = {f"surrogate.{name}": value for name, value in figures.items()}
        if status != "failed":
            figures["stability"] = "unstable" if 22.5 < peak < 200 else "stable"
        row, future = Row(status, "", figures), Future()
        future.set_result(Reply([row]))
        return future


def sweep(vary, **options):
    gains = {"controller.K1": 1.0, "controller.K2": 1.0}
    return kpcosim.sweep("boost", vary, gains, runs="surrogate", executor=MadeUp(), **options)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_two_keys_give_a_map_with_each_case_in_its_cell():
    result = sweep({"controller.K1": [3, 1, 2], "controller.K2": [20, 1, -1, 2]})
    status, peak = (axes for axes in result.plot()["map"].axes if axes.images)
    assert [label.get_text() for label in peak.get_yticklabels()] == ["-1", "1", "2", "20"]
    assert status.images[0].get_array().tolist() == [[3] * 3, [0] * 3, [0, 0, 2], [1] * 3]
    assert peak.images[0].get_array().tolist() == [
        [None] * 3,
        [11, 12, 13],
        [21, 22, None],
        [None] * 3,
    ]
    assert "6 completed, 3 diverged, 3 failed" in repr(result)


def test_the_boundary_parts_stable_from_unstable_cells_and_only_stable_is_green():
    result = sweep({"controller.K1": [1, 2, 3], "controller.K2": [-1, 1, 2, 3]})
    (chart,) = (chart for chart in result.charts() if chart.name == "stability-map")
    cells, boundary = chart.panels[0].marks
    names = np.array(list(cells.classes))[cells.values.astype(int)]
    assert names.tolist() == [
        ["failed"] * 3,
        ["stable"] * 3,
        ["stable", "stable", "unstable"],
        ["unstable"] * 3,
    ]
    colours = {name: to_rgb(colour) for name, colour in CONDITION_COLOURS.items()}
    assert [name for name, (r, g, b) in colours.items() if g > max(r, b)] == ["stable"]
    edges = np.column_stack([boundary.x, boundary.y]).reshape(-1, 3, 2)[:, :2].mean(axis=1)
    assert sorted(edges.tolist()) == [[0, 2.5], [1, 2.5], [1.5, 2], [2, 1.5]]


@pytest.mark.parametrize(("key", "value"), [("period", 1e-4), ("frequency", 1e4)])
def test_a_period_for_each_converter_gives_rows_and_no_curve(key, value, tmp_path):
    lists = [[value] * 4, [value] * 3 + [2 * value]]
    result = sweep({f"sampling.{key}": lists}, out=tmp_path)
    assert list(map(json.loads, result.cases[f"sampling.{key}"])) == lists
    assert result.summary["curves"] == []


def test_a_collapse_comes_before_stable():
    first, second = sweep({"controller.K2": [1, 30]}).answer()
    assert first.text == "A run diverges in 1 of 2 cases: 2."
    assert "stable for small disturbances" in second.text


def test_tolerances_give_a_histogram_of_every_draw():
    result = sweep({"controller.K2": "tol:10%"}, draws=50)
    (axes,) = result.plot()["histograms"].axes
    assert sum(bar.get_height() for bar in axes.patches) == 50
    assert axes.lines[0].get_xdata()[0] == pytest.approx(
        1 + 10 * np.median(result.cases["controller.K2"])
    )


def test_values_stay_text_in_the_page_and_its_figures(tmp_path):
    titles = ["<script>alert(1)</script>", r"$\nonsense{$"]
    sweep({"title": titles, "controller.K1": [1, 2], "controller.K2": [1, 2]}, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page
    assert "&lt;script&gt;" in page
    assert len(list(tmp_path.glob("merits-*.png"))) == 3
    assert kpcosim.load_result(tmp_path).cases["title"].unique().tolist() == titles
