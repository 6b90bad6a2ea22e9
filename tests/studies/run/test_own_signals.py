"""How a run shows the states and the recorded signals of an own plant, and a law's memory."""

import pytest

import kpcosim
from tests.studies.passivity import converters

MODEL = """
model Filter
  input Real u(unit = "V", start = 1);
  output Real y(unit = "V", start = 0, fixed = true);
  output Real rate(unit = "1/s") = der(y);
equation
  1e-3*der(y) = u - y;
end Filter;
"""


def charts(result):
    return {chart.name: chart for chart in result.charts()}


def test_each_state_has_a_panel_with_its_name(tmp_path):
    scenario = converters.scenario("Cuk", samples=100)
    kpcosim.run(scenario, analyses=False).save(tmp_path)
    shown = charts(kpcosim.load_result(tmp_path))
    labels = [panel.y.label for panel in shown["states"].panels]
    assert labels == ["i1", "i2", "v1", "v2"]
    assert "other-outputs" not in shown
    assert {panel.y.label for panel in shown["close-up-1"].panels} == {"x[1]", "u[1]"}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Seven signals besides y and x, and the law's memory."""
    file = tmp_path_factory.mktemp("filter") / "Filter.mo"
    file.write_text(MODEL)
    signals = {"u": "u", "y": "y", "speed": "rate"} | {f"copy{i}": "y" for i in range(6)}
    signals["x"] = ["y", "rate"]
    law = {"kind": "linear", "numerator": [100.0], "denominator": [1.0, 0.0]}
    scenario = {
        "plant": {"modelica": str(file), "model": "Filter", "signals": signals},
        "controller": law | {"measures": "y", "reference": 2.0},
        "sampling": {"period": 1e-4},
        "simulation": {"stop_time": 0.01, "record_memory": True},
    }
    return kpcosim.run(scenario, analyses=False)


def test_a_recorded_signal_has_the_unit_of_its_fmu(recorded):
    units = recorded.summary["units"]
    assert (units["y"], units["speed"]) == ("V", "1/s")
    labels = [panel.y.label for panel in charts(recorded)["states"].panels]
    assert labels == ["y (V)", "rate (1/s)"]


def test_memory_has_its_own_chart_and_signals_that_are_not_drawn_are_counted(recorded):
    shown = charts(recorded)
    assert all(panel.y.label.startswith("controller.") for panel in shown["memory"].panels)
    assert "These are 6 of 7" in shown["other-outputs"].caption
