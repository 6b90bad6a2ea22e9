"""Reports of sweeps whose rows are made up, so that each figure's content is known."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest
from matplotlib import pyplot

import kpcosim
from kpcosim.studies.sweep.jobs import Reply, Row


class MadeUp(Executor):
    """The peak deviation is K1 + 10 K2, and a run fails below 0 and diverges above 100."""

    def submit(self, function, sweep, batch, files):
        ((_, values),) = batch
        values = {"controller.K1": 1.0, "controller.K2": 1.0} | values
        peak = values["controller.K1"] + 10 * values["controller.K2"]
        status = "failed" if peak < 0 else "completed" if peak <= 100 else "diverged"
        figures = {"status": status, "peak_deviation": peak, "settling_time": None}
        row, future = Row(status, "", {f"surrogate.{k}": v for k, v in figures.items()}), Future()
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
    assert status.images[0].get_array().tolist() == [[2] * 3, [0] * 3, [0] * 3, [1] * 3]
    assert peak.images[0].get_array().tolist() == [
        [None] * 3,
        [11, 12, 13],
        [21, 22, 23],
        [None] * 3,
    ]
    assert "6 completed, 3 diverged, 3 failed" in repr(result)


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
