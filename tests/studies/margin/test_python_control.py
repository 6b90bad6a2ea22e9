"""The way to python-control's margins that the manual and the example show gives ours."""

import re
import runpy

import matplotlib
import pytest
from matplotlib import pyplot

import kpcosim
from tests.paths import ROOT


def first_input(scenario, load_time):
    table = kpcosim.margin(scenario, max_period=1e-4).tables["loop-margins"]
    return table[(table["load_time"] == load_time) & (table["input"] == 1)].iloc[0]


def test_the_manual():
    page = (ROOT / "docs/margin.md").read_text(encoding="utf-8")
    (snippet,) = [s for s in re.findall(r"```python\n(.*?)```", page, re.S) if "control.frd" in s]
    exec(snippet, names := {})
    ours = first_input("buck", 1.0)
    assert names["phase_margin"] == pytest.approx(ours["phase_margin"], rel=1e-3)
    assert names["gain_margin"] == pytest.approx(ours["gain_margin"], rel=1e-3)


@pytest.mark.slow
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = runpy.run_path(str(ROOT / "examples/bode_plot.py"))
    pyplot.close("all")
    ours = first_input(ROOT / "examples/battery-grid.toml", 0.0)
    assert names["phase_margin"] == pytest.approx(ours["phase_margin"], rel=1e-3)
