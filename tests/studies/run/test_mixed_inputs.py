"""Where u is a duty ratio at one node and volts at another, no figure that is shown has both."""

import pytest

import kpcosim

pytestmark = pytest.mark.usefixtures("runs_only")
PERIOD = 5e-5
GRID = {
    "grid": {
        "converter": ["buck", "boost", "buck"],
        "nodes": 3,
        "inductance": 1e-4,
        "capacitance": 2e-3,
        "resistance": 0.01,
        "source_voltage": [100.0, 24.0, 80.0],
        "load_conductance": 0.1,
        "lines": [[1, 2], [2, 3]],
        "line_resistance": 0.05,
        "line_inductance": 1e-5,
    },
    "controller": {"kind": "droop", "voltage_reference": 48.0, "droop": 0.1}
    | {"voltage_kp": 2.0, "voltage_ki": 200.0, "current_kp": 0.5, "current_ki": 200.0},
    "sampling": {"period": PERIOD},
    "simulation": {"stop_time": 0.02, "record_interval": 0.01},
    "events": [{"time": 0.002, "load_conductance": [0.1, 0.4, 0.1]}],
}
COLUMNS = {"boost": ["u[2]"], "buck": ["u[1]", "u[3]"]}


@pytest.mark.slow
def test_each_kind_has_its_own_range_and_gap():
    result = kpcosim.run(GRID)
    dense = kpcosim.run(GRID, {"simulation.record_interval": PERIOD / 100})
    for kind, columns in COLUMNS.items():
        u, merits = dense.sampled[columns].to_numpy(), result.merits["sampled"]
        assert merits[f"lowest_input[{kind}]"] == pytest.approx(u.min(), rel=1e-6)
        assert merits[f"highest_input[{kind}]"] == pytest.approx(u.max(), rel=1e-6)
        gap = abs(u - dense.continuous[columns].to_numpy()).max()
        assert result.gaps["continuous"][f"u[{kind}]"] == pytest.approx(gap, rel=0.02)

    shown = {row[0]: row[1] for table in result.text_tables() for row in table.rows}
    assert not shown.keys() & {"input range", "in u"}
    for label in ("input range", "in u"):
        assert shown[f"{label}, buck converters"].endswith(" V")
        assert shown[f"{label}, boost converters"][-1].isdigit()
    axes = {chart.name: [panel.y.label for panel in chart.panels] for chart in result.charts()}
    assert axes["inputs"] == ["u (V)", "u"]
    assert axes["gaps"][-2:] == ["gap in u[buck] (V)", "gap in u[boost]"]


def test_compared_scenarios_keep_their_own_units():
    short = {"simulation.stop_time": 0.002}
    table, *_ = kpcosim.compare(["boost", "buck", GRID], short).text_tables()
    shown = {row[0]: [cell[-1] for cell in row[1:]] for row in table.rows}
    assert shown["input range"][0].isdigit()
    assert shown["input range"][1:] == ["V", "–"]
    assert shown["input range, buck converters"] == ["–", "–", "V"]


def test_a_stopped_converter_has_no_gap():
    stop = {"time": 0.002, "converter_on": [1, 1, 0], "line_closed": [1, 0]}
    result = kpcosim.run(GRID | {"events": [stop]}, {"simulation.record_interval": PERIOD / 50})
    apart = abs(result.sampled - result.continuous)
    assert apart["u[3]"].max() > 2 * apart["u[1]"].max()
    assert result.gaps["continuous"]["u[buck]"] == pytest.approx(apart["u[1]"].max(), rel=0.03)
