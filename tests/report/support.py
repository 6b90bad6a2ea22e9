"""A result of made-up content, so that no test here pays for a simulation."""

import numpy as np
import pandas as pd

from kpcosim.report import charts
from kpcosim.report.charts import Axis, Chart, Panel
from kpcosim.report.result import Result
from kpcosim.report.summary import Summary
from kpcosim.studies.provenance import StatedScenario


class GridSummary(Summary):
    scenario: StatedScenario


class MadeUp(Result):
    file_patterns = "rows.csv more.csv"

    def __init__(self, value=1.0, *, title="A title", scenario=None, attachments=None, **parts):
        """`parts` are the lists that `answer`, `text_tables` and `charts` give."""
        keys = {"command": "run", "name": "made-up", "title": title, "warnings": []}
        summary = GridSummary(scenario=scenario, **keys) if scenario else Summary(**keys)
        super().__init__(summary, {"rows": pd.DataFrame({"time": [value]})}, attachments)
        for name, part in parts.items():
            setattr(self, name, part.copy)


def every_mark(text):
    """A chart with each kind of mark and of axis, and this text wherever text can go."""
    x, names = np.geomspace(1e-4, 1e-1, 50), Axis(text, names=[text, "b"])
    curves = [
        charts.Shade("x", 0, 1e-3, colour=charts.RED),
        charts.Shade("y", 1e-2, np.inf),
        charts.Band(x, x / 2, 2 * x, label="band"),
        charts.Trace(x, x, steps=True, dots=True, label=text),
        charts.ReferenceLine("x", 1e-2, label="line"),
        charts.Markers([1e-3], None, "cross", label="edge", colour=charts.PURPLE),
    ]
    circle = np.exp(1j * np.linspace(0, 2 * np.pi))
    poles = [
        charts.Trace(circle.real, circle.imag),
        charts.Markers([0.5], [0.25], colour=charts.GREEN),
    ]
    panels = [
        Panel(curves, charts.PERIOD_AXIS, Axis(text, log=True), text),
        Panel(poles, Axis("real"), Axis("imaginary"), square=True),
        Panel([charts.Bars([0, 1, 2], [3, 4], colour=charts.ORANGE)], Axis(text), Axis("cases")),
        Panel([charts.HeatMap(np.array([[1.0, np.nan], [3.0, 4.0]]))], names, names, "map"),
    ]
    return Chart("marks", text, text, panels, columns=2)


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }
